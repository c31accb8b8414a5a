"""Newton's method on all intervals of all members at once, each member on an adaptive mesh.

In one *sweep*, a `Scheme` linearises every interval's solution in its start state, and a prefix
scan then makes each interval start where the one before it ends. Sweeps on the states alone come
first. A last one adds the sensitivities, which are linear, and estimates the local errors. A member
whose errors are too large gets a finer mesh, and goes round again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import AnyField
from ..accuracy import Accuracy
from ..interrupts import poll
from .error_control import (
    intervals_for_error,
    intervals_for_stability,
    joint_scale,
    relative_size,
    state_scale,
    with_global_error,
)
from .linalg import gather_last, product, scan
from .path import Intervals, MeshBatch, Path, join

_MOST_MESHES = 20  # for one member, before it is given up
_SMOOTH_MESHES = 5  # a smooth solution needs no more, so after these a kink is suspected
_KINK_ERROR = 0.5  # an interval with this fraction of the allowed error may then hold the kink
_KINK_SPLIT = 8  # and is cut into so many, to close in on it
_MOST_SWEEPS = 22  # on one mesh, before a member is given up
_DAMPED_SWEEPS = 15  # the later ones are free, for a state that really changes sign
_DAMPED_FALL = 0.3  # the fraction of a positive state that a damped sweep leaves at least
_LAST_CORRECTION = 3  # in tolerances; the error that it leaves is about its square
_MOST_STABILIZING = 5  # a member that needs so many times its intervals for stability has diverged
# A relative correction this large may have moved a front, and with it the stiff intervals.
_LARGE_CORRECTION = 0.05
_REMESH_ERROR = 0.7  # a mesh with this fraction of the allowed error would not survive a move
_REMESH_SIZE = 0.7  # a mesh is replaced too if this fraction of its intervals would do

_WORKSPACE = 2**22  # numbers that a sweep holds at a time
# A large model runs many operations, which need this many intervals to be worth their overhead.
_USEFUL_INTERVALS = 1024
_MOST_STRETCH = 4  # of the workspace, to reach those
# A member is worked on whole. It fails if its mesh needs more than this many numbers,
_MEMBER_WORKSPACE = 2**26
_MEMBER_INTERVALS = 2000  # unless it has no more intervals than this


class IntervalMaps(NamedTuple):
    """Every interval's solution, linearised in its start.

    At the m nodes, [y | S] = transition [δ | S₀] + offset, where δ corrects the start state and S₀
    is the sensitivity there.
    """

    transition: Tensor  # (n, n, m, N)
    offset: Tensor  # (n, 1 + p, m, N), or (n, 1, m, N) for the states alone


class Scheme(ABC):
    """A method of crossing one interval, as Newton's method and the gradient need it."""

    field: AnyField  # evaluates the model
    explicit: bool  # whether stability limits the length of an interval
    nodes: tuple[float, ...]  # the m fractions of an interval at which its states are kept
    order: int  # the error estimate falls as the interval's length to this power
    signed_estimate: bool  # whether it is the local error itself, sign included, or only a bound
    reuse_target: float  # a mesh aimed at this fraction of the allowed error survives small moves
    intervals_per_guess_step: float  # in the first mesh, for each step of the sequential guess
    most_intervals: int  # for one member

    @abstractmethod
    def allowance(self, tolerance: float) -> float:
        """The local error estimate that keeps the solution's error near the tolerance."""

    @abstractmethod
    def numbers_per_interval(self, n: int, p: int) -> int:
        """About how many numbers a sweep holds for one interval."""

    def capacity(self, batch: MeshBatch) -> int:
        """How many intervals to work on at a time, so that memory does not grow with the batch."""
        fitting = _WORKSPACE // self.numbers_per_interval(len(batch.initial), len(batch.theta))
        return max(1, fitting, min(_MOST_STRETCH * fitting, _USEFUL_INTERVALS))

    def solver(self, batch: MeshBatch, accuracy: Accuracy, target: float) -> Newton:
        """The iteration that solves the batch by this scheme."""
        return Newton(self, batch, accuracy, target)

    def transition(self, solved: Solved, intervals: Intervals) -> Tensor:
        """Each interval's ∂end/∂start, (n, n, N)."""
        return solved.transition

    @abstractmethod
    def stiffness(self, path: Path, batch: MeshBatch) -> Tensor | None:
        """Each interval's length over the longest stable one, or None if any length is stable."""

    @abstractmethod
    def linearize_states(self, values: Tensor, intervals: Intervals) -> IntervalMaps:
        """Linearise the states alone, about their values (n, m, N) at the nodes."""

    @abstractmethod
    def linearize(
        self, values: Tensor, intervals: Intervals
    ) -> tuple[IntervalMaps, Callable[[Tensor], Tensor]]:
        """Linearise y and S. Also gives a map from [y | S] to the local errors, (n, 1 + p, N)."""

    @abstractmethod
    def pull_back(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        state_adjoint: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """The gradient of a loss in each interval's inputs, at [y | S] of shape (n, 1 + p, m, N).

        `weights` (n, p, N) is the loss's total derivative in S at the intervals' ends. That in y
        depends on it: `state_adjoint` takes the derivative of ⟨weights, S⟩ in each interval's start
        state, (n, N), and returns the total derivative in y at the ends.
        """


class Solved(NamedTuple):
    """Some members after a sweep with sensitivities and error estimates.

    A sequential sweep keeps only the first and last nodes of `solution`, and no `transition`.
    """

    path: Path
    solution: Tensor  # (n, 1 + p, m, N): [y | S] at the nodes
    transition: Tensor  # (n, n, N): each interval's ∂end/∂start
    error: Tensor  # (N,): the local error over the allowed one

    def select(self, members: Tensor) -> Solved:
        index = self.path.intervals_of(members)
        if len(index) == len(self.path):
            return self
        return Solved(self.path.take(index), *(gather_last(x, index) for x in self[1:]))


def merge(parts: list[Solved]) -> Solved:
    if len(parts) == 1:
        return parts[0]
    paths, *columns = zip(*parts, strict=True)
    return Solved(join(paths), *(torch.cat(column, -1) for column in columns))


@dataclass(frozen=True)
class Newton:
    """Solves members of one batch, from guesses of their paths."""

    scheme: Scheme
    batch: MeshBatch
    accuracy: Accuracy
    target: float  # the fraction of the allowed error that a new mesh aims at

    def converge(self, guess: Path) -> Iterator[Solved]:
        """Yields members as they meet the tolerance. Those that never do are left out."""
        for meshes in range(_MOST_MESHES):
            unfinished = []
            for path in self._nearly_converged(guess):
                solved, correction = self._last_sweep(path)
                too_coarse = path.largest(solved.error) > 1
                done = (correction <= _LAST_CORRECTION * self.accuracy.tolerance) & ~too_coarse
                finished = solved.select(done)
                if len(finished.path):
                    yield finished
                if len(finished.path) < len(path):
                    rest = solved.select(~done & self._worth_refining(solved, correction))
                    unfinished.append(self._refine(rest, too_coarse, meshes < _SMOOTH_MESHES))
            if not any(map(len, unfinished)):
                return
            guess = join(unfinished)

    def _nearly_converged(self, guess: Path) -> Iterator[Path]:
        """The members whose states converge on their meshes, in parts that fit the workspace."""
        n, p = len(self.batch.initial), len(self.batch.theta)
        affordable = max(
            _MEMBER_INTERVALS, _MEMBER_WORKSPACE // self.scheme.numbers_per_interval(n, p)
        )
        limit = self.scheme.capacity(self.batch)
        for part in guess.select(guess.counts <= affordable).split(limit):
            if converged := self._sweep_states(part):
                yield from join(converged).split(2 * limit)

    def _sweep_states(self, path: Path) -> list[Path]:
        """Iterate on the states alone, until the next correction should meet the tolerance.

        Returns the members that got so far, in the groups in which they did.
        """
        converged = []
        far_from_solution = True
        for sweep in range(_MOST_SWEEPS):
            poll()
            if far_from_solution:
                path = self._stabilize(path)
            if not len(path):
                break
            maps = self.scheme.linearize_states(path.values, self.batch.intervals(path))
            solution, _, correction = self._connect(maps, path)
            far_from_solution = float(correction.max()) > _LARGE_CORRECTION
            values = solution[:, 0]
            if far_from_solution and sweep < _DAMPED_SWEEPS:
                values = _damp(values, path, correction > _LARGE_CORRECTION)
            path = path.with_values(values)
            # Convergence is quadratic, so the next correction is about the square of this one.
            close = correction <= 2 * self.accuracy.tolerance**0.5
            converged.append(path.select(close))
            if len(converged[-1]) == len(path):
                break
            path = path.select(~close & (correction < torch.inf))
        return [part for part in converged if len(part)]

    def _last_sweep(self, path: Path) -> tuple[Solved, Tensor]:
        """A sweep with sensitivities and error estimates, and each member's relative correction."""
        poll()
        maps, estimate_error = self.scheme.linearize(path.values, self.batch.intervals(path))
        solution, scale, correction = self._connect(maps, path)
        transition = maps.transition[:, :, -1].contiguous()
        local_error = estimate_error(solution)
        scale = joint_scale(solution, scale, path, self.accuracy)
        tolerance = self.accuracy.tolerance
        error = relative_size(local_error, scale) / self.scheme.allowance(tolerance)
        if self.scheme.signed_estimate:
            # The global error follows e[k] = transition[k] e[k-1] + local_error[k].
            total = scan(transition.masked_fill(path.opens_member, 0), local_error, path.longest)
            error = with_global_error(error, total, scale, path, tolerance)
        return Solved(path.with_values(solution[:, 0]), solution, transition, error), correction

    def _connect(self, maps: IntervalMaps, path: Path) -> tuple[Tensor, Tensor, Tensor]:
        """Start each interval where the one before it ends, and a member's first at its z₀.

        Returns the solution at the nodes, (n, columns, m, N), the states' scale, (n, N), and each
        member's largest relative correction, (B,).
        """
        first = path.opens_member
        transition = maps.transition[:, :, -1]
        # [δ | S₀] of interval k is transition[k-1] [δ | S₀][k-1] + offset[k-1] − [y₀[k] | 0].
        initial = path.per_interval(self.batch.initial[:, : maps.offset.shape[1]])
        offset = torch.where(first, initial, maps.offset[:, :, -1].roll(1, -1))
        offset[:, 0].sub_(path.values[:, 0])
        starts = scan(transition.roll(1, -1).masked_fill_(first, 0), offset, path.longest)
        solution = product(maps.transition, starts[:, :, None], maps.offset)
        size = solution[:, 0].abs().amax(1)
        scale = state_scale(size, (transition.abs() * size).sum(1), path, self.batch, self.accuracy)
        change = relative_size(solution[:, 0] - path.values, scale[:, None])
        return solution, scale, path.largest(change)

    def _worth_refining(self, solved: Solved, correction: Tensor) -> Tensor:
        """(B,): the members that another round may bring to the tolerance."""
        path = solved.path
        has_room = path.counts <= self.scheme.most_intervals
        # Where no interval's error is finite, nothing shows where to refine.
        has_estimate = path.total(solved.error.isfinite().long()) > 0
        return has_room & has_estimate & (correction < _LARGE_CORRECTION)

    def _refine(self, solved: Solved, too_coarse: Tensor, assume_smooth: bool) -> Path:
        """The paths for the next round, with new meshes for the members that are `too_coarse`."""
        path = solved.path
        if not len(path):
            return path
        too_coarse = path.per_interval(too_coarse)
        if not too_coarse.any():
            return path
        if assume_smooth:
            return path.remesh(self._wanted_intervals(solved).where(too_coarse, 1), path.nodes)
        # The error has not fallen at the scheme's order, so close in on a kink or a jump.
        wanted = torch.ones_like(solved.error).masked_fill_(solved.error > _KINK_ERROR, _KINK_SPLIT)
        return path.remesh(wanted, path.nodes)

    def _wanted_intervals(self, solved: Solved) -> Tensor:
        """(N,): how many intervals should replace each, for accuracy and for stability."""
        stiffness = self.scheme.stiffness(solved.path, self.batch)
        wanted = intervals_for_error(solved.error / self.target, self.scheme.order)
        return intervals_for_stability(wanted, stiffness)

    def _stabilize(self, path: Path) -> Path:
        """Refine where an explicit step would be unstable, and drop members that have diverged."""
        stiffness = self.scheme.stiffness(path, self.batch) if len(path) else None
        if stiffness is None or (stiffness <= 1).all():
            return path
        unstable = path.per_interval(path.largest(stiffness) > 1)
        wanted = intervals_for_stability(torch.ones_like(stiffness), stiffness).where(unstable, 1)
        index = path.intervals_of(path.total(wanted) <= _MOST_STABILIZING * path.counts)
        kept = path.take(index)
        return kept.remesh(wanted[index], path.nodes) if len(kept) else kept

    def path_to_keep(self, solved: Solved) -> Path:
        """The warm start for later calls.

        A mesh stays as long as it suits, because on one mesh the results are smooth in the inputs.
        """
        path = solved.path

        def oversized(wanted: Tensor) -> Tensor:
            # Each segment may round its number of intervals up by one.
            return path.total(wanted) + path.segments < _REMESH_SIZE * path.counts

        near_limit = path.largest(solved.error) > _REMESH_ERROR
        # The errors alone settle most calls, and save the cost of estimating the stiffness.
        for_error = intervals_for_error(solved.error / self.target, self.scheme.order)
        if not (near_limit | oversized(for_error)).any():
            return path
        wanted = self._wanted_intervals(solved)
        unsuited = near_limit | oversized(wanted)
        if not unsuited.any():
            return path
        return path.remesh(wanted.where(path.per_interval(unsuited), 1), path.nodes)


def _damp(values: Tensor, path: Path, members: Tensor) -> Tensor:
    """The new `values`, limited so that a state that was nowhere negative does not cross zero.

    Rate laws have poles and roots just below zero, and a linearisation overshoots into them. Only
    the `members`, a (B,) mask, are damped.
    """
    nowhere_negative = path.largest((-path.values.amin(1)).clamp_(min=0)) == 0
    damped = path.per_interval(nowhere_negative & members)[:, None]
    return torch.where(damped, torch.maximum(values, _DAMPED_FALL * path.values), values)
