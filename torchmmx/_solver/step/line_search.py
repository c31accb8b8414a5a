"""The merit function (3) and its penalty parameter c.

Line 7 of the algorithm: how far to go along a direction.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmx._numerics import TINY

from ..problem import (
    ABOVE_NOISE,
    COARSE,
    Point,
    Problem,
    Trial,
    differentiate_after,
    near_active,
    overlooked,
    renewed,
    violations,
)
from ..result import Event
from .barrier import Barrier, longest
from .curvature import Curvature
from .newton import Direction, NewtonSystem, residual

LEAST_PENALTY = 1.0  # weighs the scaled f and g alike
_PENALTY_DECAY = 10  # the most that c is divided by in one step
_PENALTY_MARGIN = 4  # times the c that (8) needs, so that it need not rise at every step
_CONSISTENT = 0.25  # a full step must at least halve the linearised ‖g‖

_ARMIJO = 1e-4  # the customary share of the promised fall that a step must deliver
_BACKTRACKS = 25  # each at least halves the step
_LEAST_CUT, _MOST_CUT, _BLIND_CUT = 0.5, 0.1, 0.25  # factors on α; the last without a parabola
_LEAST_KEPT, _MOST_KEPT = 1e-6, 1e-2  # a step keeps the share μ of each slack, within these
_FULL_STEP_NOISE = 4  # times the noise is forgiven to a full step, lest rounding block convergence
_LEAST_CORRECTION = 1e-6  # relative to the step; less is not worth a trial point
_CORRECTION_GAIN = 4  # each correction must divide the excess merit by this to earn another
_CURABLE = 0.5  # of the excess merit, which a correction must promise to remove
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 0.1  # the variables are scaled to order one
_RADIUS_GROWTH = 3  # times the last step, so that a far solution is reached in few steps
_MILD_CUT = 0.5  # a step that keeps this much of its length speaks well of H
_SHIFT_DECAY = 0.3  # after such a step, so that fast convergence soon returns
_DEEPEST_CUT = 1e-3  # a deeper one shows a kink, not curvature


@dataclass(frozen=True)
class Merit:
    """Ψ = Φ + c‖g‖²/2 - μ Σ log(slack), as changes from one point along one direction."""

    point: Point
    barrier: Barrier
    slack: Tensor
    mu: float
    penalty: float
    slope: float  # an upper bound on the derivative of Ψ along the direction
    raised: bool  # whether the descent condition (8) failed with the previous c
    consistent: bool  # whether the linearised constraints can be met

    def ceiling(self, step: Tensor, allowed: float) -> float:
        """The Φ + c‖g‖²/2 at the end of `step` with which Ψ changes by `allowed`."""
        logs = float(self.barrier.change(self.slack, step)) if self.barrier.count else 0.0
        return self.level(self.point) - self.mu * logs + allowed

    def level(self, point: Point) -> float:
        return point.value + self.penalty / 2 * point.infeasibility


def merit_for(
    system: NewtonSystem, direction: Direction, curvature: Curvature, mu: float, penalty: float
) -> Merit:
    """Choose c so that the direction meets the descent condition (8).

    The c that (8) needs grows as 1/‖g‖, and would bar the way along curved constraints if it
    stayed. So c also falls again, gradually.
    """
    point, step = system.point, direction.x
    parts = [direction.levels[: point.sizes[0]].max(), system.barrier_gradient @ step]
    parts.append(step @ curvature.times(step))
    if point.constrained:
        now, then = point.violations, violations(direction.levels, point.sizes)
        parts += [then @ then, now @ (now - then)]
    worst, logs, bend, *constraints = torch.stack(parts).tolist()
    remaining, cured = constraints or (0.0, 0.0)
    objective = worst + mu * logs
    needed = (objective + bend / 2) / cured if cured > 0 else 0.0
    raised = needed > penalty
    penalty = max(LEAST_PENALTY, penalty / _PENALTY_DECAY, _PENALTY_MARGIN * needed)
    consistent = remaining <= _CONSISTENT * point.infeasibility
    slope = objective - penalty * cured
    return Merit(point, system.barrier, system.slack, mu, penalty, slope, raised, consistent)


@dataclass(frozen=True)
class Step:
    point: Point
    duals: Tensor
    primal: float
    dual: float
    gain: float  # the fall of the merit function
    event: str = ""


@dataclass(frozen=True)
class NewCases:
    """No step, but the old point with the rows that a rejected trial point showed it to lack."""

    point: Point


class LineSearch:
    def __init__(
        self, problem: Problem, system: NewtonSystem, direction: Direction, merit: Merit
    ) -> None:
        self.problem, self.system, self.direction, self.merit = problem, system, direction, merit
        self.start = system.point.weighted(direction.weights)
        self.noise = problem.noise(self.start)
        self.ascent_error = problem.ascent_error(self.start)
        self.fraction = 1 - min(_MOST_KEPT, max(merit.mu, _LEAST_KEPT))
        self.primal = self.dual = 1.0
        length = direction.x.abs().max()
        if system.barrier.count:
            primal = longest(system.slack, system.barrier.sides * direction.x, self.fraction)
            dual = longest(system.duals, direction.duals, self.fraction)
            self.length, self.primal, self.dual = torch.stack([length, primal, dual]).tolist()
        else:
            self.length = float(length)
        self.duals = system.duals.add(direction.duals, alpha=self.dual)
        self.screened = any(problem.screened_blocks())
        self.defined = False  # whether any trial point had finite values

    def watchdog(self, radius: float) -> Step | None:
        """The longest step, if it lowers ‖F‖², the merit function (12)."""
        alpha = self._first(radius)
        step = alpha * self.direction.x
        trial = self._trial(step, alpha, math.inf)
        point = None if trial is None else self._differentiated(trial)
        if point is None:
            return None
        barrier, mu = self.system.barrier, self.merit.mu
        before = residual(self.start, barrier, self.direction.weights, self.duals, mu)
        if residual(point, barrier, point.weights, self.duals, mu) > (1 - _ARMIJO * alpha) * before:
            return None
        gain = self.merit.ceiling(step, 0) - self.merit.level(point)
        return Step(point, self.duals, alpha, self.dual, gain, Event.WATCHDOG)

    def armijo(self, radius: float, may_add_cases: bool) -> Step | NewCases | None:
        """Backtrack until the merit function (3) falls enough: along an arc, once one is known."""
        alpha, slope = self._first(radius), self.merit.slope
        bend: Tensor | None = None  # the step is α Δx + α² bend
        for attempt in range(_BACKTRACKS):
            if attempt and -alpha * slope <= self.noise and self.defined:
                break
            step = alpha * self.direction.x
            if bend is not None:
                step = step.add(bend, alpha=alpha**2)
                step *= self._to_boundary(step)
            accepted, trial, excess = self._attempt(
                step, alpha, self.ascent_error + (0 if attempt else _FULL_STEP_NOISE * self.noise)
            )
            if accepted is not None:
                return accepted
            if trial is not None and may_add_cases and attempt < 2:
                extended = self._extended(trial)
                if extended is not None:
                    return NewCases(extended)
            if trial is not None and attempt < self.problem.allowance.corrected_lengths:
                accepted, better = self._corrected(trial, step, alpha, excess)
                if accepted is not None:
                    return accepted
                if better is not None:
                    bend = (better - alpha * self.direction.x) / alpha**2
                    alpha *= _LEAST_CUT
                    continue
            if may_add_cases and self.start.age:
                return NewCases(renewed(self.problem, self.system.point))
            drop = -alpha * slope
            if excess > 0 and drop > 0:  # go to the minimum of the parabola through both ends
                alpha *= min(_LEAST_CUT, max(_MOST_CUT, drop / (2 * (excess + drop))))
            else:
                alpha *= _BLIND_CUT
        return None

    def _extended(self, trial: Trial) -> Point | None:
        point = self.system.point
        extended = self.problem.with_cases_of(point, trial.point)
        if extended is None and (rows := overlooked(point, trial.carried)) is not None:
            assert point.skipped is not None
            return self.problem.differentiate(point, rows | ~point.skipped)
        return extended

    def _differentiated(self, trial: Trial) -> Point | None:
        if not self.screened:
            return self.problem.differentiate(trial.point)
        wanted = near_active(self.start, trial.point, trial.carried)
        return differentiate_after(self.problem, self.start, trial.point, wanted)

    def _attempt(
        self, step: Tensor, alpha: float, noise: float, event: str = ""
    ) -> tuple[Step | None, Trial | None, float]:
        """The step if it is accepted, its trial point, and by how much the merit was too high."""
        allowed = _ARMIJO * alpha * min(self.merit.slope, 0) + noise
        ceiling = self.merit.ceiling(step, allowed)
        trial = self._trial(step, alpha, ceiling)
        if trial is None:
            return None, None, 0.0
        excess = self.merit.level(trial.point) - ceiling
        if excess > 0:
            return None, trial, excess
        point = self._differentiated(trial)
        if point is None:
            return None, None, 0.0
        return Step(point, self.duals, alpha, self.dual, -excess - allowed, event), trial, excess

    def _corrected(
        self, trial: Trial, step: Tensor, alpha: float, excess: float
    ) -> tuple[Step | None, Tensor | None]:
        """Second-order corrections, which bend the step along curved constraints and kinks.

        Returns the one that is accepted, or else the last step that did much better than `step`.
        """
        point, direction, better = self.system.point, self.direction, None
        if int(direction.weights.count_nonzero()) < 2 or self._too_long(trial, alpha, excess):
            return None, None
        allowance = self.problem.allowance
        for _ in range(allowance.corrections):
            curved = trial.carried - point.levels - point.jacobian @ step
            curved[: point.sizes[0]] -= point.value
            levels = point.levels + curved.nan_to_num(0, 0, 0) / alpha
            bent = alpha * self.system.direction(self.merit.mu, levels, direction.weights).x
            shift, length = torch.stack([(bent - step).norm(), step.norm()]).tolist()
            if not _LEAST_CORRECTION * length < shift <= length:
                break
            step = bent * self._to_boundary(bent)
            accepted, found, now = self._attempt(step, alpha, self.ascent_error, Event.CORRECTION)
            if found is None or accepted is not None or now > excess / _CORRECTION_GAIN:
                return accepted, better
            trial, excess = found, now
            if allowance.corrected_lengths > 1:
                better = step
        return None, better

    def _too_long(self, trial: Trial, alpha: float, excess: float) -> bool:
        """Whether the Lagrangian itself has risen too far. No correction changes that."""
        rows = torch.add(trial.carried, self.start.levels, alpha=alpha - 1).nan_to_num_(0, 0, 0)
        curable = self.merit.level(trial.point) - float(self.direction.weights @ rows)
        return curable < _CURABLE * excess

    def _trial(self, step: Tensor, alpha: float, ceiling: float) -> Trial | None:
        # The peaks need only be followed closely enough to test this step, and to aim the next.
        promised = alpha * abs(self.merit.slope)
        tolerance = promised * (COARSE if self.screened else self.problem.allowance.follow_accuracy)
        trial = self.problem.trial(self.start, self.start.x + step, tolerance, ceiling)
        self.defined |= trial is not None
        return trial

    def _first(self, radius: float) -> float:
        return min(self.primal, radius / max(self.length, TINY))

    def _to_boundary(self, step: Tensor) -> float:
        barrier = self.system.barrier
        if not barrier.count:
            return 1.0
        return float(longest(self.system.slack, barrier.sides * step, self.fraction))


@dataclass
class StepControl:
    """What one line search hands to the next."""

    penalty: float = LEAST_PENALTY  # c
    radius: float = _FIRST_RADIUS  # no step moves a scaled variable farther
    shift: float = 0.0  # added to the diagonal of H after steps that had to be cut short
    watchdog: bool = False  # whether the watchdog's merit function (12) is in force

    def restart(self) -> None:
        self.radius, self.penalty, self.shift = _FIRST_RADIUS, LEAST_PENALTY, 0.0

    def end_watchdog(self) -> None:
        self.watchdog = False

    def find_step(
        self, search: LineSearch, tol: float, may_add_cases: bool
    ) -> Step | NewCases | None:
        """Try ‖F‖² first once g is nearly zero and (8) fails, or where Ψ is lost in rounding."""
        self.watchdog |= search.merit.raised and search.start.infeasibility <= tol
        if self.watchdog or -search.merit.slope < ABOVE_NOISE * search.noise:
            if step := search.watchdog(self.radius):
                return step
            self.watchdog = False
        return search.armijo(self.radius, may_add_cases)

    def update(self, step: Step, search: LineSearch) -> None:
        """A step that was cut to a fraction shows that H is too low, by about that fraction.

        Shifting H turns the next step as a trust region would, which shortening alone does not.
        """
        reach = _RADIUS_GROWTH * step.primal * search.length
        self.radius = max(reach, self.radius / 2, _LEAST_RADIUS)
        cut = step.primal / search.primal
        if cut >= _MILD_CUT:
            self.shift *= _SHIFT_DECAY
        else:
            curvature = -search.merit.slope / float(search.direction.x.square().sum())
            self.shift = max(self.shift, min(1.0, curvature / max(cut, _DEEPEST_CUT)))
        if step.event != Event.WATCHDOG:
            self.penalty = search.merit.penalty
