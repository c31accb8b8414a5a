"""Newton's method on all intervals of all members at once, each member on an adaptive mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..accuracy import Accuracy
from ..interrupts import poll
from .error_control import (
    for_error,
    for_stability,
    joint_scale,
    relative,
    state_scale,
    with_accumulation,
)
from .linalg import pick, product, scan
from .path import Batch, Intervals, Path, join


class Step(NamedTuple):
    """Every interval's solution, linearised in its start.

    At the m nodes, [y | S] = gain [δ | S₀] + offset, where δ corrects the start state and S₀ is
    the sensitivity there.
    """

    gain: Tensor  # (n, n, m, N)
    offset: Tensor  # (n, 1 + p, m, N), or (n, 1, m, N) for the states alone


class Scheme(Protocol):
    nodes: tuple[float, ...]
    order: int  # the error estimate falls as the interval's length to this power
    sharp_estimate: bool  # whether it is the local error itself, sign included, or only a bound
    lasting_target: float  # a mesh aimed at this share of the allowed error survives small moves
    per_guess_step: float  # intervals to start with, for each step of the sequential guess
    most_intervals: int  # for one member

    def allowance(self, tolerance: float) -> float:
        """The local error estimate that keeps the solution's error near the tolerance."""

    def footprint(self, n: int, p: int) -> int:
        """About how many numbers a sweep holds for one interval."""

    def stiffness(self, path: Path, batch: Batch) -> Tensor | None:
        """Each interval's length over the longest stable one, or None if any length is stable."""

    def correct(self, values: Tensor, intervals: Intervals) -> Step:
        """Linearise the states alone, about their values (n, m, N) at the nodes."""

    def step(self, values: Tensor, intervals: Intervals) -> tuple[Step, Callable[[Tensor], Tensor]]:
        """The same with sensitivities, and a map from [y | S] to local errors (n, 1 + p, N)."""

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """The gradient of a loss in each interval's inputs, at [y | S] of shape (n, 1 + p, m, N).

        `weights` (n, p, N) is the loss's total derivative in S at the intervals' ends. That in y
        depends on it: `chain` takes the derivative of ⟨weights, S⟩ in each interval's start state,
        (n, N), and returns the total derivative in y at the ends.
        """


_MOST_MESHES, _SMOOTH_MESHES = 20, 5  # for one member; after the first few, a kink is suspected
_AT_A_KINK, _SPLIT = 0.5, 8  # an interval with this share of the allowed error is then split so
_MOST_SWEEPS, _DAMPED_SWEEPS = 22, 15  # of Newton's method on one mesh
_DAMPED_FALL = 0.3  # the share of a positive state that a damped sweep leaves at least
_LAST_CORRECTION = 3  # in tolerances
_MOST_STABILIZING = 5  # a member that needs so many times its intervals has gone astray
_REMESH = 0.7  # a kept mesh is replaced above this share of the error, or under this of its size
# A relative correction this large may have moved a front, and with it the stiff intervals.
_FAR = 0.05
_WORKSPACE = 2**22  # numbers at a time
# A large model runs many operations, which need some width to be worth their overhead. It may
# stretch the workspace this much, to reach this many intervals.
_MOST_STRETCH, _USEFUL_WIDTH = 4, 1024
# A member is worked on whole. Its mesh may ask for this many numbers, or have this many intervals.
_MEMBER_WORKSPACE, _MEMBER_INTERVALS = 2**26, 2000


class Solved(NamedTuple):
    """Members that have converged, on meshes that meet the tolerance."""

    path: Path
    solution: Tensor  # (n, 1 + p, m, N): [y | S] at the nodes
    gain: Tensor  # (n, n, N): each interval's ∂end/∂start
    error: Tensor  # (N,): the local error over the allowed one

    def select(self, members: Tensor) -> Solved:
        index = self.path.locate(members)
        if len(index) == len(self.path):
            return self
        return Solved(self.path.take(index), *(pick(x, index) for x in self[1:]))


def merge(parts: list[Solved]) -> Solved:
    if len(parts) == 1:
        return parts[0]
    paths, *columns = zip(*parts, strict=True)
    return Solved(join(paths), *(torch.cat(column, -1) for column in columns))


def capacity(scheme: Scheme, batch: Batch) -> int:
    """How many intervals to work on at a time, so that memory does not grow with the batch."""
    fitting = _WORKSPACE // scheme.footprint(len(batch.initial), len(batch.theta))
    return max(1, fitting, min(_MOST_STRETCH * fitting, _USEFUL_WIDTH))


@dataclass(frozen=True)
class Newton:
    scheme: Scheme
    batch: Batch
    accuracy: Accuracy
    target: float  # the share of the allowed error that a new mesh aims at

    def converge(self, guess: Path) -> Iterator[Solved]:
        """Yields members as they converge. Those that do not are left out."""
        limit = capacity(self.scheme, self.batch)
        for meshes in range(_MOST_MESHES):
            again = []
            for part in self._affordable(guess).split(limit):
                for path in self._settle(part, limit):
                    solved, correction = self._finish(path)
                    coarse = path.largest(solved.error) > 1
                    done = (correction <= _LAST_CORRECTION * self.accuracy.tolerance) & ~coarse
                    if len((finished := solved.select(done)).path):
                        yield finished
                    if len(finished.path) < len(path):
                        fits = path.counts <= self.scheme.most_intervals
                        # Where no interval's error is finite, nothing shows where to refine.
                        measured = path.total(solved.error.isfinite().long()) > 0
                        rest = solved.select(~done & fits & measured & (correction < _FAR))
                        again.append(self._refine(rest, coarse, meshes < _SMOOTH_MESHES))
            if not any(map(len, again)):
                return
            guess = join(again)

    def _affordable(self, path: Path) -> Path:
        footprint = self.scheme.footprint(len(self.batch.initial), len(self.batch.theta))
        return path.select(path.counts <= max(_MEMBER_INTERVALS, _MEMBER_WORKSPACE // footprint))

    def _settle(self, path: Path, limit: int) -> list[Path]:
        """Iterate on the states alone, until the next correction should meet the tolerance."""
        settled, far = [], True
        for sweep in range(_MOST_SWEEPS):
            poll()
            path = self._stabilize(path) if far else path
            if not len(path):
                break
            step = self.scheme.correct(path.values, self.batch.intervals(path))
            solution, _, correction = self._chain(step, path)
            far = float(correction.max()) > _FAR
            values = solution[:, 0]
            if far and sweep < _DAMPED_SWEEPS:
                values = _damp(values, path, correction > _FAR)
            path, close = path.with_values(values), correction <= 2 * self.accuracy.tolerance**0.5
            settled.append(path.select(close))
            if len(settled[-1]) == len(path):
                break
            path = path.select(~close & (correction < torch.inf))
        settled = [part for part in settled if len(part)]
        return join(settled).split(2 * limit) if settled else []

    def _finish(self, path: Path) -> tuple[Solved, Tensor]:
        """A last correction, with the sensitivities and the error estimate; and its size."""
        poll()
        step, estimate = self.scheme.step(path.values, self.batch.intervals(path))
        solution, scale, correction = self._chain(step, path)
        gain, local = step.gain[:, :, -1].contiguous(), estimate(solution)
        scale = joint_scale(solution, scale, path, self.accuracy)
        error = relative(local, scale) / self.scheme.allowance(self.accuracy.tolerance)
        if self.scheme.sharp_estimate:
            error = with_accumulation(error, local, gain, scale, path, self.accuracy.tolerance)
        return Solved(path.with_values(solution[:, 0]), solution, gain, error), correction

    def _chain(self, step: Step, path: Path) -> tuple[Tensor, Tensor, Tensor]:
        """Start each interval where the one before it ends.

        Returns the solution at the nodes, the states' scale and each member's relative correction.
        """
        first, gain = path.opens_member, step.gain[:, :, -1]
        initial = path.spread(self.batch.initial[:, : step.offset.shape[1]])
        offset = torch.where(first, initial, step.offset[:, :, -1].roll(1, -1))
        offset[:, 0].sub_(path.values[:, 0])
        starts = scan(gain.roll(1, -1).masked_fill_(first, 0), offset, path.longest)
        solution = product(step.gain, starts[:, :, None], step.offset)
        scale = state_scale(solution[:, 0], gain, path, self.batch, self.accuracy)
        change = relative(solution[:, 0] - path.values, scale[:, None])
        return solution, scale, path.largest(change)

    def _refine(self, solved: Solved, coarse: Tensor, smooth: bool) -> Path:
        path = solved.path
        if not len(path) or not (coarse := path.spread(coarse)).any():
            return path
        if smooth:
            return path.remesh(self._wanted(solved).where(coarse, 1), path.nodes)
        # The error has not fallen at the scheme's order, so close in on a kink or a jump.
        wanted = torch.ones_like(solved.error).masked_fill_(solved.error > _AT_A_KINK, _SPLIT)
        return path.remesh(wanted, path.nodes)

    def _wanted(self, solved: Solved) -> Tensor:
        stiffness = self.scheme.stiffness(solved.path, self.batch)
        return for_stability(for_error(solved.error / self.target, self.scheme.order), stiffness)

    def _stabilize(self, path: Path) -> Path:
        """Refine where an explicit step would be unstable, and drop members gone far astray."""
        stiffness = self.scheme.stiffness(path, self.batch) if len(path) else None
        if stiffness is None or (stiffness <= 1).all():
            return path
        crowded = path.spread(path.largest(stiffness) > 1)
        wanted = for_stability(torch.ones_like(stiffness), stiffness).where(crowded, 1)
        index = path.locate(path.total(wanted) <= _MOST_STABILIZING * path.counts)
        return (
            path.take(index).remesh(wanted[index], path.nodes) if len(index) else path.take(index)
        )

    def for_later(self, solved: Solved) -> Path:
        """The path to remember. A mesh stays as long as it suits, which keeps results smooth."""
        path, ideal = solved.path, for_error(solved.error / self.target, self.scheme.order)
        wasteful = path.total(ideal) + path.segments < _REMESH * path.counts
        if not (wasteful | (tight := path.largest(solved.error) > _REMESH)).any():
            return path
        wanted = self._wanted(solved)
        unsuited = tight | (path.total(wanted) + path.segments < _REMESH * path.counts)
        if not unsuited.any():
            return path
        return path.remesh(wanted.where(path.spread(unsuited), 1), path.nodes)


def _damp(values: Tensor, path: Path, members: Tensor) -> Tensor:
    """Keep a state that was positive throughout from crossing zero in one early sweep.

    Rate laws have poles and roots just below zero, and a linearisation overshoots into them. A
    state that really changes sign gets its way after the first sweeps.
    """
    positive = path.largest((-path.values.amin(1)).clamp_(min=0)) == 0
    damped = path.spread(positive & members)[:, None]
    return torch.where(damped, torch.maximum(values, _DAMPED_FALL * path.values), values)
