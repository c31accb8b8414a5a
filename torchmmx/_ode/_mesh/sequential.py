"""The adjoint engine for many states: S rides in the state, and intervals are taken in turn.

Each sweep of Newton's method needs every interval's n × n transition matrix, and the last one an
adjoint for each state. Here an interval simply starts where the one before it ended, and all
members advance together: in turn k, each crosses its k-th interval. The steps, the meshes, the
limits on errors and the gradient are those of multiple shooting.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._model import Formula, rates
from ..accuracy import Accuracy
from ..interrupts import poll
from .error_control import (
    MOST_REFINEMENT,
    joint_scale,
    relative_size,
    state_scale,
    with_global_error,
)
from .linalg import spectral_radius
from .newton import Newton, Solved
from .path import Intervals, MeshBatch, Path
from .shooting import RICHARDSON, STABLE_LENGTH, Shooting

# Numbers that a sweep holds at a time. A turn costs much the same for one member as for ten.
_WORKSPACE = 2**24
_COPIES = 8  # of [y | S], that a sweep holds for each interval
_PIECE = 2**17  # numbers in a tensor of work on many intervals at once, so that it stays in a cache
_RUNAWAY = 2  # an interval of so many times the longest stable one magnifies errors 400-fold
_FEEDING_LINKS = 8  # an interval evaluates the model so often, and so passes through so many states


def _pieces(numbers: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The (..., N) tensors cut alike, for work that holds so many numbers for each interval."""
    return zip(*(x.split(1 + _PIECE // numbers, -1) for x in tensors), strict=True)


class Sequential(Shooting):
    """The steps of `Shooting`, for a sweep that holds nothing of size n² for every interval."""

    def numbers_per_interval(self, n: int, p: int) -> int:
        return _COPIES * n * (1 + p)

    def capacity(self, batch: MeshBatch) -> int:
        """Leaves room for the transition matrices of a backward pass."""
        n, p = len(batch.initial), len(batch.theta)
        return 1 + _WORKSPACE // max(self.numbers_per_interval(n, p), 2 * n * n)

    def solver(self, batch: MeshBatch, accuracy: Accuracy, target: float) -> Newton:
        return SequentialSweeps(self, batch, accuracy, target)

    def step_through(self, path: Path, batch: MeshBatch) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """y at the nodes, z at each interval's two ends, and z's local and global errors.

        They are (n, m, N), (n, 1 + p, 2, N) and twice (n, 1 + p, N). Each member has three copies
        in the batch. The first is the solution. The second runs at twice the speed, so that its
        first step crosses the interval, for Richardson's estimate of the local error. The third has
        those estimates added as it goes, and so drifts from the first by the global error.
        """
        first = path.opens_member.nonzero().squeeze(1)
        members = path.member[first]
        turns = torch.arange(path.longest, device=first.device)[:, None]
        # A member that has run out of intervals writes to a spare one, which is dropped.
        index = torch.where(turns < path.counts[members], first + turns, len(path))
        theta, drive, change = (
            x[:, index.clamp_max(len(path) - 1)].transpose(0, 1) for x in batch.intervals(path)
        )
        tables = [theta] * 3, [drive] * 3, [change, 2 * change, change]

        z = corrected = batch.initial[..., members]
        n, columns, _ = z.shape
        middles = z.new_empty(len(path) + 1, n)
        records = z.new_empty(len(path) + 1, 4, n, columns)
        for places, *inputs in zip(index, *(torch.cat(x, -1) for x in tables), strict=True):
            poll()
            copies = torch.cat([z, z, corrected], -1)
            _, halfway, after = self.forward(
                rates.unit_time_sensitivities, copies, Intervals(*inputs), self.nodes
            )
            middle, coarse, _ = halfway.chunk(3, -1)
            end, _, corrected = after.chunk(3, -1)
            local_error = (end - coarse) / RICHARDSON
            corrected = corrected + local_error
            middles[places] = middle[:, 0].T
            records[places] = torch.stack([z, end, local_error, corrected - end]).movedim(-1, 0)
            z = end
        by_kind = records[:-1].permute(2, 3, 1, 0)
        values = torch.stack([by_kind[:, 0, 0], middles[:-1].T, by_kind[:, 0, 1]], 1)
        return values, by_kind[:, :, :2].contiguous(), by_kind[:, :, 2], by_kind[:, :, 3]

    def jacobians(self, path: Path, batch: MeshBatch) -> Iterator[tuple[Tensor, Tensor]]:
        """h J at the intervals' starts, (n, n, K), and their `values`, K intervals at a time."""
        pieces = _pieces(len(path.values) ** 2, path.values, *batch.intervals(path))
        for values, theta, drive, change in pieces:
            yield self.field(rates.jacobian, values[:, 0], theta, drive)[:, :-1] * change[0], values

    def stiffness(self, path: Path, batch: MeshBatch) -> Tensor:
        return torch.cat([_stiffness(jacobian) for jacobian, _ in self.jacobians(path, batch)])

    def transition(self, solved: Solved, intervals: Intervals) -> Tensor:
        """Computed only now, since the sweeps had no need of it."""
        path = solved.path
        n = len(path.values)
        result = path.values.new_empty(n, n, len(path))
        for part, values, *inputs in _pieces(n * n, result, path.values, *intervals):
            poll()
            part.copy_(self.linearize_states(values, Intervals(*inputs)).transition[:, :, -1])
        return result

    def adjoint(
        self, formula: Formula, start: Tensor, intervals: Intervals, count: int, weights: Tensor
    ) -> tuple[Tensor, ...]:
        results = []
        for z, weight, *inputs in _pieces(2 * start[..., 0].numel(), start, weights, *intervals):
            poll()
            results.append(super().adjoint(formula, z, Intervals(*inputs), count, weight))
        return tuple(torch.cat(parts, -1) for parts in zip(*results, strict=True))


def _stiffness(jacobian: Tensor) -> Tensor:
    """An interval's length over the longest stable one, from h J."""
    return spectral_radius(jacobian).nan_to_num_(0, torch.inf) / STABLE_LENGTH


def _fed(jacobian: Tensor, size: Tensor) -> Tensor:
    """About |transition| size, from h J, by the series of exp |h J| off the diagonal.

    A state that relaxes fast holds only so much of what feeds it.
    """
    links = jacobian.permute(2, 0, 1).nan_to_num(0, 0, 0).abs_().contiguous()
    diagonal = links.diagonal(dim1=1, dim2=2)
    damping = 1 + diagonal[..., None]
    diagonal.zero_()
    total = term = size.T[..., None].contiguous()
    for link in range(1, _FEEDING_LINKS + 1):
        term = links @ term / (link * damping)
        total = total + term
    return total[..., 0].T


@dataclass(frozen=True)
class SequentialSweeps(Newton):
    """Refines meshes as `Newton` does. One sweep solves a member, whatever its guessed states."""

    scheme: Sequential

    def _sweep_states(self, path: Path) -> list[Path]:
        return [path] if len(path) else []

    def _last_sweep(self, path: Path) -> tuple[Solved, Tensor]:
        """The correction is zero, unless a member's steps have blown up or were very unstable.

        Then it is how far they left the guess, relative to the peaks. What follows such steps says
        nothing about where to refine, so a member that went far needs a better guess.
        """
        values, solution, local_error, global_error = self.scheme.step_through(path, self.batch)
        guess, path = path.values, path.with_values(values)
        stiffness, fed = [], []
        for jacobian, states in self.scheme.jacobians(path, self.batch):
            stiffness.append(_stiffness(jacobian))
            fed.append(_fed(jacobian, states.abs().amax(1)))
        size, tolerance = values.abs().amax(1), self.accuracy.tolerance
        scale = state_scale(size, torch.cat(fed, 1), path, self.batch, self.accuracy)
        scale = joint_scale(solution, scale, path, self.accuracy)
        error = relative_size(local_error, scale) / self.scheme.allowance(tolerance)
        error = with_global_error(error, global_error, scale, path, tolerance)
        # The estimate cannot be trusted on an unstable interval, so that counts as too coarse.
        instability = torch.cat(stiffness)
        error = torch.maximum(error, instability.where(instability > 1, 0))
        # The results gain an order from the estimate, which the limits above keep small.
        solution[:, :, -1] += global_error.nan_to_num(0, 0, 0)
        peak = path.per_interval(path.largest(size))
        moved = path.largest(relative_size(values - guess, peak[:, None]))
        blown_up = path.total((~size.isfinite().all(0)).long()) > 0
        correction = moved.where(blown_up | (path.largest(instability) > _RUNAWAY), 0)
        no_transition = size[:0]  # `Sequential.transition` makes it, if a gradient is wanted
        return Solved(path, solution, no_transition, error), correction

    def _wanted_intervals(self, solved: Solved) -> Tensor:
        """Limited, since after an unstable step the states may suggest any stiffness."""
        return super()._wanted_intervals(solved).clamp_(max=MOST_REFINEMENT)
