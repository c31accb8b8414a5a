"""Piecewise-polynomial trajectories, each on a mesh of its own, and the inputs along them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .linalg import gather_last

# `remesh` counts positions in ticks, this many to a new interval. Integers stay exact, where a
# running sum over a long float32 batch would not.
_TICKS = 1024
_KEY_BITS = 61  # of an int64 that sorts by segment, and then by position in it


@dataclass(frozen=True)
class Path:
    """The N intervals of some members of a batch, in one row; a member's are adjacent and in order.

    Intervals are fractions of their segment, so a path stretches with the segments and remains a
    good guess when the edges move. Every segment has at least one interval.
    """

    segment: Tensor  # (N,): member * segments + the segment's index
    start: Tensor  # (N,): the fraction of its segment at which each interval starts
    values: Tensor  # (n, m, N): the states at the nodes
    nodes: tuple[float, ...]  # m fractions of an interval, from 0 to 1
    segments: int  # of each member
    size: int  # members in the whole batch

    def __len__(self) -> int:
        return self.segment.shape[0]

    @cached_property
    def member(self) -> Tensor:
        return self.segment.div(self.segments, rounding_mode="trunc")

    @cached_property
    def opens_member(self) -> Tensor:
        """(N,): whether an interval is its member's first."""
        return self.member.diff(prepend=self.member.new_full((1,), -1)) != 0

    @cached_property
    def closes_segment(self) -> Tensor:
        """(N,): whether an interval is its segment's last."""
        return self.segment.diff(append=self.segment.new_full((1,), -1)) != 0

    @cached_property
    def width(self) -> Tensor:
        """(N,): each interval's length, as a fraction of its segment."""
        return self.start.roll(-1).masked_fill_(self.closes_segment, 1) - self.start

    @cached_property
    def counts(self) -> Tensor:
        """(B,): the number of intervals of each member, which is 0 if it is not in this path."""
        return self.total(torch.ones_like(self.member))

    @cached_property
    def longest(self) -> int:
        """The most intervals that a member has."""
        return int(self.counts.max())

    def total(self, values: Tensor) -> Tensor:
        """(..., N) summed over each member's intervals, as (..., B)."""
        return values.new_zeros(*values.shape[:-1], self.size).index_add_(-1, self.member, values)

    def largest(self, values: Tensor) -> Tensor:
        """The maximum of (..., N) values ≥ 0 over each member's intervals, as (..., B)."""
        zeros = values.new_zeros(*values.shape[:-1], self.size)
        return zeros.scatter_reduce_(-1, self.member.expand_as(values), values, "amax")

    def per_interval(self, values: Tensor) -> Tensor:
        """(..., B) repeated for each member's intervals, as (..., N)."""
        return gather_last(values, self.member)

    def intervals_of(self, members: Tensor) -> Tensor:
        """Indices of the intervals of the members in a (B,) mask."""
        return self.per_interval(members).nonzero().squeeze(1)

    def take(self, index: Tensor) -> Path:
        """The path of the intervals at these indices."""
        segment, start, values = (
            gather_last(x, index) for x in (self.segment, self.start, self.values)
        )
        return replace(self, segment=segment, start=start, values=values)

    def select(self, members: Tensor) -> Path:
        """The path of the members in a (B,) mask."""
        index = self.intervals_of(members)
        return self if len(index) == len(self) else self.take(index)

    def with_values(self, values: Tensor) -> Path:
        path = replace(self, values=values)
        # Everything cached describes the mesh, which has not changed.
        path.__dict__.update({**self.__dict__, "values": values})
        return path

    def split(self, limit: int) -> list[Path]:
        """Whole members, in parts of about `limit` intervals."""
        if len(self) <= limit:
            return [self]
        cuts = [0]
        for first in self.opens_member.nonzero().squeeze(1).tolist():
            if first - cuts[-1] >= limit:
                cuts.append(first)
        columns = (x.tensor_split(cuts[1:], -1) for x in (self.segment, self.start, self.values))
        return [
            replace(self, segment=segment, start=start, values=values)
            for segment, start, values in zip(*columns, strict=True)
        ]

    def remesh(self, wanted: Tensor, nodes: tuple[float, ...]) -> Path:
        """The same trajectories on a mesh with about wanted[k] intervals in place of interval k.

        This equidistributes: old interval k is given a length of wanted[k], and each segment is cut
        into equal parts of length 1 at most. The new intervals have the given `nodes`.
        """
        ticks = (wanted * _TICKS).long().clamp_(min=1)
        old_ends = ticks.cumsum(0)
        segment_ends = old_ends[self.closes_segment]
        lengths = segment_ends.diff(prepend=segment_ends.new_zeros(1))
        counts = (lengths + (_TICKS - 1)) // _TICKS
        # For each new interval: its segment, the intervals left in that, and its start in ticks.
        group = torch.repeat_interleave(counts)
        remaining = counts.cumsum(0)[group] - torch.arange(len(group), device=group.device)
        position = segment_ends[group] - remaining * lengths[group] // counts[group]
        # Back from ticks to fractions of the segment, through the old interval that it starts in.
        old = torch.searchsorted(old_ends, position, right=True)
        inside = 1 - (old_ends[old] - position).to(wanted.dtype) / ticks[old]
        start = torch.addcmul(self.start[old], inside, self.width[old])
        mesh = replace(self, segment=self.segment[old], start=start, nodes=nodes)
        fractions = torch.addcmul(start, start.new_tensor(nodes)[:, None], mesh.width)
        return mesh.with_values(self._interpolate(group, fractions))

    def _interpolate(self, group: Tensor, fractions: Tensor) -> Tensor:
        """The states, (n, m, K), at (m, K) fractions of segments.

        `group`, (K,), gives those segments, counted in their order in this path.
        """
        # One search over integer keys finds the interval that holds each point.
        own_group = self.closes_segment.cumsum(0) - self.closes_segment.long()
        bits = _KEY_BITS - int(own_group[-1]).bit_length()
        keys = (own_group << (bits + 1)) + (self.start * 2.0**bits).long()
        sought = (group << (bits + 1)) + (fractions * 2.0**bits).long()
        old = torch.searchsorted(keys, sought, right=True) - 1
        # Horner's rule on that interval's polynomial, about its midpoint.
        x = ((fractions - self.start[old]) / self.width[old]).nan_to_num_().clamp_(0, 1) - 0.5
        coefficients = self.values.new_tensor(_to_monomials(self.nodes)) @ self.values
        coefficients = gather_last(coefficients, old.flatten()).unflatten(-1, old.shape)
        values, *lower = coefficients.unbind(1)
        for coefficient in lower:
            values = torch.addcmul(coefficient, values, x)
        return values


@cache
def _to_monomials(nodes: tuple[float, ...]) -> list[list[float]]:
    """The matrix from values at the nodes to coefficients of powers of x − ½, highest first."""
    return np.linalg.inv(np.vander(np.array(nodes) - 0.5)).tolist()


def join(paths: Sequence[Path]) -> Path:
    """One path of the members of several, which must have the same nodes."""
    if len(paths) == 1:
        return paths[0]
    return replace(
        paths[0],
        segment=torch.cat([path.segment for path in paths]),
        start=torch.cat([path.start for path in paths]),
        values=torch.cat([path.values for path in paths], -1),
    )


class Intervals(NamedTuple):
    """What each interval of a mesh is integrated with, or a gradient in those inputs."""

    theta: Tensor  # (p, N)
    drive: Tensor  # (1 + q, N): the time and the controls at the interval's start
    change: Tensor  # (1 + q, N): their change across it

    @property
    def duration(self) -> Tensor:
        return self.change[0]

    def at(self, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """theta as (p, 1, N) and the drive as (1 + q, m, N), at m fractions of each interval."""
        drive = torch.addcmul(self.drive[:, None], self.change[:, None], fractions[:, None])
        return self.theta[:, None], drive


@dataclass(frozen=True)
class MeshBatch:
    """The inputs of one call: B initial-value problems, with all their segments in one row."""

    theta: Tensor  # (p, B)
    initial: Tensor  # (n, 1 + p, B): [y | ∂y/∂θ]
    drive: Tensor  # (1 + q, B S): the time and the controls at each segment's start
    change: Tensor  # (1 + q, B S): their change across it

    @property
    def size(self) -> int:
        return self.theta.shape[1]

    @property
    def segments(self) -> int:
        return self.drive.shape[1] // self.size

    def intervals(self, path: Path) -> Intervals:
        change = gather_last(self.change, path.segment)
        drive = torch.addcmul(gather_last(self.drive, path.segment), change, path.start)
        return Intervals(path.per_interval(self.theta), drive, change * path.width)

    def well_posed(self) -> Tensor:
        """Which members have finite inputs and ascending edges."""
        drive, change = self.by_member(self.drive), self.by_member(self.change)
        table = torch.cat([self.theta, *(x.flatten(0, 1) for x in (self.initial, drive, change))])
        return table.isfinite().all(0) & (change[0] >= 0).all(0)

    def by_member(self, per_segment: Tensor) -> Tensor:
        """(k, B S) as (k, S, B)."""
        return per_segment.reshape(len(per_segment), self.size, -1).transpose(1, 2)
