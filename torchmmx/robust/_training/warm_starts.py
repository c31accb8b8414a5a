"""Training's search: warm starts that a model cannot learn, and an effort set by audits."""

import warnings
from collections import OrderedDict
from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._attack import Objective, Region, higher_of_mirror_images, keep_higher, pgd, value_at

# A model that meets the same perturbation at every visit learns that one, and leaves the search
# on a low peak. So this share of a warm start is drawn anew, for each step of effort.
_REDRAWN, _MOST_REDRAWN = 0.1, 0.5
# A batch in which more than this share has no warm start gets one more step. A single step from a
# random point can miss a third of the gain, which costs more accuracy than its speed wins back.
_COLD = 0.1

_AUDIT_EVERY = 32  # calls; an audit then adds about a quarter of a step to each
_AUDIT_STEPS = 8  # or twice the search's own, if that is more
_BEHIND, _LEVEL = 0.15, 0.06  # gaps above which a step is added, and below which one is dropped
_LOSS_SHARE = 0.5  # of the gap in the loss counts, since a few examples make most of that
_LEAST_LOSS = 0.05  # per example: a smaller gain is not worth more steps
_PATIENCE = 4  # level audits in a row before a step is dropped
_MOST_EXTRA = 7  # steps; with them the search is an ordinary PGD loop
_USER_FRAME = 6  # above an audit: the search, forward, and two of Module.__call__

_BOOKKEEPING = 200  # bytes that Python spends on one entry, beside its data
_INT8_MAX = 127
_ON_TRIAL = 1024  # examples that are stored before any has come back
_PER_RETURN = 16  # new examples that each return makes room for
_SAVINGS = 3  # the most room, per example that is stored
# SplitMix64's increment, first multiplier and shifts. Stored keys depend on them.
_GAMMA, _MIX, _SHIFTS = -0x61C8864680B583EB, -0x40A7B892E31B1A47, (30, 27)


def example_keys(inputs: Tensor, targets: Tensor) -> list[int]:
    """One 64-bit hash per example. Integer arithmetic makes it the same in any batch."""
    rows = torch.cat([part.reshape(len(inputs), -1).float() for part in (inputs, targets)], 1)
    width = rows.shape[1]
    # Weights linear in the position would let shifted images collide.
    weights = torch.arange(width, 2 * width, device=rows.device) * _GAMMA
    weights = (weights ^ (weights >> _SHIFTS[0])) * _MIX
    weights = (weights ^ (weights >> _SHIFTS[1])) | 1
    return ((rows.view(torch.int32).long() + 1) * weights).sum(1).tolist()


class PerturbationCache:
    """Directions of worst cases, one byte per component, in host memory of bounded size.

    Room for new examples is earned by those that come back, so a stream that never repeats,
    as under random augmentation, stores only its first few.
    When it is full, the example that was visited longest ago is forgotten.
    """

    _room = _ON_TRIAL

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._rows: OrderedDict[int, bytes] = OrderedDict()
        self._size = 0

    def unseen(self, keys: list[int]) -> list[int]:
        """The places in ``keys`` for which nothing is stored."""
        return [index for index, key in enumerate(keys) if key not in self._rows]

    def recall(self, keys: list[int], like: Tensor) -> Tensor:
        """The stored directions, shaped ``like``; 0 where none is stored."""
        blank = bytes(like.shape[1])
        rows = b"".join(self._rows.get(key, blank) for key in keys)
        return _as_tensor(rows).to(like).view_as(like)

    def store(self, keys: list[int], offsets: Tensor) -> None:
        """Remember the direction of each row of ``offsets``."""
        returns = sum(key in self._rows for key in keys)
        # Bounded, so that a long run cannot save up for an augmentation that begins later.
        most = _ON_TRIAL + _SAVINGS * len(self._rows)
        self._room = min(self._room + _PER_RETURN * returns, most)
        if not self._room:
            return  # and none has returned. This spares a copy to the host.
        largest = offsets.abs().amax(1, keepdim=True).clamp_min(torch.finfo(offsets.dtype).tiny)
        packed = (offsets / largest * _INT8_MAX).round().to(torch.int8).cpu().numpy()
        for key, row in zip(keys, packed, strict=True):
            if key in self._rows or self._room:
                self._room -= key not in self._rows
                self._put(key, row.tobytes())

    def state_dict(self) -> dict[str, Tensor]:
        """Keys, row lengths and the rows end to end, oldest first."""
        lengths = [len(row) for row in self._rows.values()]
        return {
            "keys": torch.tensor(list(self._rows), dtype=torch.int64, device="cpu"),
            "lengths": torch.tensor(lengths, dtype=torch.int64, device="cpu"),
            "directions": _as_tensor(b"".join(self._rows.values())),
            "room": torch.tensor(self._room, device="cpu"),
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Replace the contents with those of ``state_dict()``."""
        data = state["directions"].cpu().numpy().tobytes()
        keys, lengths = state["keys"].tolist(), state["lengths"].tolist()
        self._rows, self._size = OrderedDict(), 0
        self._room = int(state.get("room", _ON_TRIAL))
        for key, length, end in zip(keys, lengths, accumulate(lengths), strict=True):
            self._put(key, data[end - length : end])

    def _put(self, key: int, row: bytes) -> None:
        if self._rows.pop(key, None) is None:
            self._size += len(row) + _BOOKKEEPING
        self._rows[key] = row
        while self._size > self.capacity:
            self._size -= len(self._rows.popitem(last=False)[1]) + _BOOKKEEPING


def _as_tensor(data: bytes) -> Tensor:
    if not data:
        return torch.empty(0, dtype=torch.int8, device="cpu")
    return torch.frombuffer(bytearray(data), dtype=torch.int8)


class WarmStartedPGD:
    """Follows each example's worst case from visit to visit, as the model changes."""

    def __init__(self, steps: int, memory: PerturbationCache, mirror: bool) -> None:
        self._steps, self._memory, self._mirror = steps, memory, mirror
        self._extra, self._level_audits = 0, 0
        self.steps_taken = 0
        self.gap: float | None = None
        """The share of the audit's gain that the last search missed. None if it had no audit."""

    def search(
        self,
        objective: Objective,
        region: Region,
        targets: Tensor,
        generator: torch.Generator,
        call: int | None,
        log_odds: bool,
    ) -> Tensor:
        """The worst offsets. ``call`` counts the training calls; with None nothing is learnt.

        ``log_odds`` says that the loss is the softplus of the objective.
        """
        keys = example_keys(region.center, targets)
        unseen = self._memory.unseen(keys)
        start = self._start(region, keys, unseen, generator)
        steps = self._steps + self._extra + (len(unseen) > _COLD * len(keys))
        offset = self._climb(objective, region, start, steps)
        if call is not None:
            self.steps_taken, self.gap = steps, None
            if call % _AUDIT_EVERY == 0:
                offset = self._audit(objective, region, offset, generator, log_odds)
            self._memory.store(keys, offset)
        return offset

    def state_dict(self) -> dict[str, Any]:
        effort = {"extra_steps": self._extra, "level_audits": self._level_audits}
        return effort | self._memory.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._memory.load_state_dict(state)
        self._extra, self._level_audits = state.get("extra_steps", 0), state.get("level_audits", 0)

    def _start(
        self, region: Region, keys: list[int], unseen: list[int], generator: torch.Generator
    ) -> Tensor:
        """Each example's last worst case with a share drawn anew; all of it, if it is unseen."""
        if len(unseen) == len(keys):
            return region.random(generator)
        share = min(_REDRAWN * (1 + self._extra), _MOST_REDRAWN)
        redrawn = region.origin().uniform_(generator=generator) < share
        redrawn[unseen] = True
        last = region.to_boundary(self._memory.recall(keys, region.origin()))
        return region.project(region.random(generator).where(redrawn, last))

    def _climb(self, objective: Objective, region: Region, start: Tensor, steps: int) -> Tensor:
        if self._mirror:
            # A regression loss peaks on both sides. Training on one alone would bias the model.
            start = higher_of_mirror_images(objective, region, start)
        return pgd(objective, region, start, steps)

    def _audit(
        self,
        objective: Objective,
        region: Region,
        offset: Tensor,
        generator: torch.Generator,
        log_odds: bool,
    ) -> Tensor:
        """Search afresh and harder, set the effort by the gap, and keep the better offsets."""
        clean = value_at(objective, region, region.origin())
        inputs = region.inputs(offset).requires_grad_()
        values = objective(inputs)
        gradient = None
        if values.requires_grad:
            (gradient,) = torch.autograd.grad(values.sum(), inputs, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "the loss has no gradient in the inputs, so no worst case can be searched for; "
                "remove detach(), no_grad() and other steps autograd cannot follow from the model "
                "and the loss"
            )
        own, flat = values.detach(), ~gradient.any()
        steps = max(_AUDIT_STEPS, 2 * self.steps_taken)
        fresh = self._climb(objective, region, region.random(generator), steps)
        offset, best = keep_higher(offset, own, fresh, value_at(objective, region, fresh))
        levels = torch.stack([clean, own, best])
        gap = _share_missed(levels)
        if log_odds:
            # A confident model's log odds rise a long way before its loss does.
            gap = gap.maximum(
                _LOSS_SHARE * _share_missed(F.softplus(levels), _LEAST_LOSS * len(own))
            )
        missed, dead = torch.stack([gap, flat & (own != clean).any()]).tolist()
        if dead:
            warnings.warn(
                "the model's gradient in the inputs is 0, so it is being trained on random noise "
                "and not on worst cases; give rounding a gradient, as x + (x.round() - x).detach(),"
                " or if the model has collapsed to a constant, let eps grow from zero",
                stacklevel=_USER_FRAME,
            )
        self.gap = missed
        self._adapt(missed)
        return offset

    def _adapt(self, gap: float) -> None:
        self._level_audits = self._level_audits + 1 if gap < _LEVEL else 0
        if gap > _BEHIND:
            self._extra = min(self._extra + int(gap / _BEHIND), _MOST_EXTRA)
        elif self._level_audits >= _PATIENCE:
            self._extra, self._level_audits = max(self._extra - 1, 0), 0


def _share_missed(levels: Tensor, least: float = 0.0) -> Tensor:
    """Of the best gain, or of `least`, from the rows: clean, the search's own, and the best."""
    clean, own, best = levels
    # An ignored or overflowing example says nothing.
    missed, possible = (
        torch.stack([best - own, best.maximum(clean) - clean]).nan_to_num(0, 0, 0).sum(1)
    )
    return (missed / possible.clamp_min(least)).nan_to_num(0, 0, 0).clamp_max(1)
