"""Recent solutions, kept as first guesses for later members with similar inputs.

An optimiser moves its design and θ little between calls, so an earlier trajectory and its mesh are
usually a few Newton iterations from the new solution.
"""

from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from .path import MeshBatch, Path

# A wider batch shares the cost of a sequential guess so well that warm starts gain nothing.
_WIDEST_BATCH = 96
_MOST_ENTRIES = 128  # trajectories; each call measures its distance to all of them
_MOST_NUMBERS = 2**22  # in all trajectories together, since they go into every checkpoint
# A solution whose inputs are this close to those of its warm start takes that one's place.
_REPLACING_DISTANCE = 0.01


class _Entry(NamedTuple):
    key: Tensor  # the member's inputs
    segment: Tensor  # (K,): of each of its K intervals, counted within the member
    table: Tensor  # (1 + n m, K): the intervals' starts, then the states at the nodes


class StoredPath(TypedDict):
    """An entry as a checkpoint stores it."""

    key: Tensor
    segment: Tensor
    table: Tensor


def _keys(batch: MeshBatch) -> Tensor:
    """A row for each member: θ, y0, and the drive at the start and at the end of each segment."""
    drives = [batch.by_member(x).flatten(0, 1) for x in (batch.drive, batch.drive + batch.change)]
    return torch.cat([batch.theta, batch.initial[:, 0], *drives]).T


class WarmStarts:
    """One trajectory for each of the members seen last, found again by its inputs."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def recall(self, batch: MeshBatch, members: Tensor, nodes: tuple[float, ...]) -> Path | None:
        """The nearest stored path for each of the members, given by index, if any fits.

        An entry that is very near is dropped, since the new solution will take its place.
        """
        if not self.accepts(batch):
            return None
        nearest = self._nearest(batch, members, 1 + len(batch.initial) * len(nodes))
        if not nearest:
            return None
        entries = [entry for entry, _ in nearest]
        counts = members.new_tensor([len(entry.segment) for entry in entries])
        segment = torch.cat([entry.segment for entry in entries]).to(members.device)
        segment += (members * batch.segments).repeat_interleave(counts, output_size=len(segment))
        table = torch.cat([entry.table for entry in entries], 1).to(batch.theta)
        replaced = {id(entry) for entry, distance in nearest if distance < _REPLACING_DISTANCE}
        self._entries = [entry for entry in self._entries if id(entry) not in replaced]
        values = table[1:].unflatten(0, (-1, len(nodes)))
        return Path(segment, table[0], values, nodes, batch.segments, batch.size)

    def _nearest(self, batch: MeshBatch, members: Tensor, rows: int) -> list[tuple[_Entry, float]]:
        """For each member, the nearest entry with a table of so many rows, and its distance.

        The distance is the sum of the inputs' relative differences.
        """
        keys = _keys(batch)[members]
        fitting = [
            e for e in self._entries if (e.key.shape[0], e.table.shape[0]) == (keys.shape[1], rows)
        ]
        if not fitting:
            return []
        stored = torch.stack([entry.key.to(keys) for entry in fitting])
        scale = torch.cat([keys, stored]).abs().amax(0).clamp_(min=torch.finfo(keys.dtype).tiny)
        # Each segment is only a part of the experiment, while theta acts on all of it.
        scale[len(batch.theta) + len(batch.initial) :] *= batch.segments
        distance, index = torch.cdist(keys / scale, stored / scale, p=1).min(1)
        return [(fitting[i], d) for i, d in zip(index.tolist(), distance.tolist(), strict=True)]

    def accepts(self, batch: MeshBatch) -> bool:
        """Whether warm starts are used for this batch, and kept from it."""
        return batch.size <= _WIDEST_BATCH

    def store(self, batch: MeshBatch, path: Path) -> None:
        """Keep each member's trajectory, and drop the oldest ones that then pass the limits."""
        members = path.member[path.opens_member]
        counts = path.counts[members].tolist()
        segments = (path.segment - path.member * path.segments).split(counts)
        tables = torch.cat([path.start[None], path.values.flatten(0, 1)]).split(counts, 1)
        for parts in zip(_keys(batch)[members], segments, tables, strict=True):
            # Copies, so that one entry does not keep its whole batch alive.
            self._entries.append(_Entry(*(part.clone() for part in parts)))
        del self._entries[:-_MOST_ENTRIES]
        numbers = sum(entry.table.numel() for entry in self._entries)
        while numbers > _MOST_NUMBERS:
            numbers -= self._entries.pop(0).table.numel()

    def state_dict(self) -> list[StoredPath]:
        return [StoredPath(key=e.key, segment=e.segment, table=e.table) for e in self._entries]

    def load_state_dict(self, state: list[StoredPath]) -> None:
        self._entries = [_Entry(e["key"], e["segment"], e["table"]) for e in state]
