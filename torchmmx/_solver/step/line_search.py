"""Line 7 of the algorithm: how far to go along a direction.

`merit_for` chooses the penalty c of the merit function (3), so that the direction descends.
`LineSearch` then backtracks until that function falls enough, with second-order corrections
against the Maratos effect. Near a solution the paper's watchdog judges by ‖F‖² instead.
`StepControl` chooses between the two, and limits the next step by how this one went.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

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
from .newton import Direction, NewtonSystem, squared_residual

# The penalty c.
_LEAST_PENALTY = 1.0  # weighs the scaled f and g alike
_PENALTY_DECAY = 10  # the most that c is divided by in one step
_PENALTY_MARGIN = 4  # times the c that (8) needs, so that it need not rise at every step
_CONSISTENT = 0.25  # of ‖g‖²: a full step must at least halve the linearised ‖g‖

# Backtracking.
_ARMIJO = 1e-4  # the customary share of the promised fall that a step must deliver
_BACKTRACKS = 25  # each at least halves the step
_LEAST_CUT = 0.5  # the largest factor on α after a rejection
_MOST_CUT = 0.1  # the smallest, since a parabola fits a steep wall badly
_BLIND_CUT = 0.25  # the factor where no parabola can be fitted
_FULL_STEP_NOISE = 4  # times the noise is forgiven to a full step, lest rounding block convergence
_EXTENDED_LENGTHS = 2  # so many of the first trial points may add rows to the old point
# A step keeps the share μ of each slack and each multiplier, within these limits.
_LEAST_KEPT = 1e-6  # so that rounding does not put x on a bound
_MOST_KEPT = 1e-2  # the customary 99% of the way

# Second-order corrections.
_LEAST_CORRECTION = 1e-6  # relative to the step; less is not worth a trial point
_CORRECTION_GAIN = 4  # each correction must divide the excess merit by this to earn another
_CURABLE = 0.5  # of the excess merit, which a correction must promise to remove

# The limit on a step, and the shift of H.
_FIRST_RADIUS = 1.0  # the variables are scaled to order one
_LEAST_RADIUS = 0.1  # so that a few short steps do not hold back a good direction
_RADIUS_GROWTH = 3  # times the last step, so that a far solution is reached in few steps
_MILD_CUT = 0.5  # a step that keeps this share of its length shows that H is about right
_SHIFT_DECAY = 0.3  # the factor on the shift after such a step, so that fast convergence returns
_DEEPEST_CUT = 1e-3  # a step that keeps less has met a kink, and not curvature


@dataclass(frozen=True)
class Merit:
    """Ψ = Φ + c‖g‖²/2 - μ Σ log(slack), along one direction from `point`.

    The barrier term is only ever computed as a change, which loses fewer digits. So a trial point
    is judged by comparing its `penalised` value with a `ceiling`.
    """

    point: Point
    barrier: Barrier
    slack: Tensor  # at `point`
    mu: float
    penalty: float  # c
    slope: float  # an upper bound on the derivative of Ψ along the direction
    raised: bool  # whether the descent condition (8) failed with the previous c
    consistent: bool  # whether a full step removes most of the linearised violation

    def penalised(self, point: Point) -> float:
        """Φ + c‖g‖²/2."""
        return point.value + self.penalty / 2 * point.infeasibility

    def ceiling(self, step: Tensor, allowed: float) -> float:
        """The `penalised` value at the end of `step` with which Ψ changes by `allowed`."""
        barrier_change = float(self.barrier.change(self.slack, step)) if self.barrier.count else 0.0
        return self.penalised(self.point) - self.mu * barrier_change + allowed


@torch.inference_mode()
def merit_for(
    system: NewtonSystem,
    direction: Direction,
    curvature: Curvature,
    mu: float,
    control: "StepControl",
) -> Merit:
    """The merit function with a c that meets the descent condition (8).

    Let a be the change of the linearised Φ - μ Σ log(slack) over a full step, g⁺ the linearised
    violation after it, and b = gᵀ(g - g⁺). The slope of Ψ is at most a - c b, and (8) reads

        a - c b + ΔxᵀH Δx / 2 ≤ 0.

    The c that this needs grows as 1/‖g‖, and would bar the way along curved constraints if it
    stayed. So c also falls again, gradually.
    """
    point, step = system.point, direction.x
    scalars = [
        direction.levels[point.f_rows].max(),
        system.barrier_gradient @ step,
        step @ curvature.times(step),
    ]
    if point.constrained:
        before, after = point.violations, violations(direction.levels, point.sizes)
        scalars += [after @ after, before @ (before - after)]
    phi_change, barrier_slope, quadratic, *of_constraints = torch.stack(scalars).tolist()
    infeasibility_after, violation_fall = of_constraints or (0.0, 0.0)

    objective_change = phi_change + mu * barrier_slope
    needed = (objective_change + quadratic / 2) / violation_fall if violation_fall > 0 else 0.0
    decayed = max(_LEAST_PENALTY, control.least_penalty, control.penalty / _PENALTY_DECAY)
    new_penalty = max(decayed, _PENALTY_MARGIN * needed)
    return Merit(
        point=point,
        barrier=system.barrier,
        slack=system.barrier.repelling(system.slack),
        mu=mu,
        penalty=new_penalty,
        slope=objective_change - new_penalty * violation_fall,
        raised=needed > control.penalty,
        consistent=infeasibility_after <= _CONSISTENT * point.infeasibility,
    )


@dataclass(frozen=True)
class Step:
    """A step that has been accepted."""

    point: Point  # where it ends, with the Jacobian
    duals: Tensor  # z there
    primal: float  # the step length α of x
    dual: float  # that of z
    gain: float  # the fall of Ψ
    event: str = ""  # its letter in the history, unless it is an ordinary step


@dataclass(frozen=True)
class NewCases:
    """No step, but the old point with the cases or gradients that it was seen to lack.

    The caller must compute the direction again from there.
    """

    point: Point


class _Attempt(NamedTuple):
    """What came of one trial step."""

    accepted: Step | None = None
    trial: Trial | None = None  # None if a value or a gradient is not finite there
    excess: float = 0.0  # by how much Ψ was above what Armijo's condition allows


class LineSearch:
    """The trial points along one direction.

    Attributes:
        start: the point that the steps begin at, with the weights of the direction.
        noise: the error to expect in Φ there.
        ascent_error: the error of the Lagrangian there, from maximisers that have not converged.
        length: max |Δx|.
        primal, dual: the longest step lengths, at most 1, that the bounds allow to x and to z.
        duals: z after its step, which is the same for every trial point.
        defined: whether any trial point so far had finite values.
    """

    def __init__(
        self, problem: Problem, system: NewtonSystem, direction: Direction, merit: Merit
    ) -> None:
        self.problem = problem
        self.system = system
        self.direction = direction
        self.merit = merit
        self.start = system.point.weighted(direction.weights)
        self.noise = problem.noise(self.start)
        self.ascent_error = problem.ascent_error(self.start)
        self.defined = False
        self._screened = any(problem.screened_blocks())

        self._fraction = 1 - min(_MOST_KEPT, max(merit.mu, _LEAST_KEPT))
        length = direction.x.abs().max()
        if system.barrier.count:
            primal = longest(system.slack, system.barrier.sides * direction.x, self._fraction)
            dual = longest(system.duals, direction.duals, self._fraction)
            self.length, self.primal, self.dual = torch.stack([length, primal, dual]).tolist()
        else:
            self.length = float(length)
            self.primal = self.dual = 1.0
        self.duals = system.duals.add(direction.duals, alpha=self.dual)

    def watchdog(self, radius: float) -> Step | None:
        """The longest step within `radius`, if it lowers ‖F‖², the merit function (12)."""
        alpha = self._first_length(radius)
        step = alpha * self.direction.x
        trial = self._trial(step, alpha, math.inf)
        point = None if trial is None else self._differentiated(trial)
        if point is None:
            return None
        barrier, mu = self.system.barrier, self.merit.mu
        before = squared_residual(self.start, barrier, self.direction.weights, self.duals, mu)
        after = squared_residual(point, barrier, point.weights, self.duals, mu)
        if after > (1 - _ARMIJO * alpha) * before:
            return None
        gain = self.merit.ceiling(step, 0) - self.merit.penalised(point)
        return Step(point, self.duals, alpha, self.dual, gain, Event.WATCHDOG)

    def armijo(self, radius: float, may_add_cases: bool) -> Step | NewCases | None:
        """Backtrack until the merit function (3) falls enough. None if it never does.

        Before a rejected step is shortened, three other causes are looked into: the point may
        lack a row, the rows may be curved, or their gradients may be out of date. A correction
        that helps, but not enough, turns the line into the arc α Δx + α² `arc`.
        """
        alpha = self._first_length(radius)
        arc: Tensor | None = None
        noise = self.ascent_error + _FULL_STEP_NOISE * self.noise
        for backtracks in range(_BACKTRACKS):
            step = self._step(alpha, arc)
            attempt = self._attempt(step, alpha, noise)
            if attempt.accepted is not None:
                return attempt.accepted

            may_extend = may_add_cases and backtracks < _EXTENDED_LENGTHS
            if may_extend and (extended := self._with_missing_rows(attempt)):
                return NewCases(extended)
            improved = None
            if backtracks < self.problem.allowance.corrected_lengths:
                accepted, improved = self._corrected(attempt, step, alpha)
                if accepted is not None:
                    return accepted

            if improved is not None:
                arc = (improved - alpha * self.direction.x) / alpha**2
                alpha *= _LEAST_CUT
            elif may_add_cases and self.start.age:
                return NewCases(renewed(self.problem, self.system.point))
            else:
                alpha *= _backtracking_factor(-alpha * self.merit.slope, attempt.excess)
            if self.defined and -alpha * self.merit.slope <= self.noise:
                break  # the gain of so short a step could not be told from noise
            noise = self.ascent_error
        return None

    def _first_length(self, radius: float) -> float:
        """The largest α that respects the bounds, and moves no variable farther than `radius`."""
        return min(self.primal, radius / max(self.length, TINY))

    def _step(self, alpha: float, arc: Tensor | None) -> Tensor:
        step = alpha * self.direction.x
        return step if arc is None else self._within_bounds(step.add(arc, alpha=alpha**2))

    def _within_bounds(self, step: Tensor) -> Tensor:
        """`step`, shortened if it would use up too much of a slack."""
        barrier = self.system.barrier
        if not barrier.count:
            return step
        return step * float(longest(self.system.slack, barrier.sides * step, self._fraction))

    def _attempt(self, step: Tensor, alpha: float, noise: float, event: str = "") -> _Attempt:
        """Test `step` by Armijo's condition for the length α, which is loosened by `noise`."""
        allowed = _ARMIJO * alpha * min(self.merit.slope, 0) + noise
        ceiling = self.merit.ceiling(step, allowed)
        trial = self._trial(step, alpha, ceiling)
        if trial is None:
            return _Attempt()
        excess = self.merit.penalised(trial.point) - ceiling
        if excess > 0:
            return _Attempt(None, trial, excess)
        point = self._differentiated(trial)
        if point is None:
            return _Attempt()
        gain = -excess - allowed
        return _Attempt(Step(point, self.duals, alpha, self.dual, gain, event), trial, excess)

    def _trial(self, step: Tensor, alpha: float, ceiling: float) -> Trial | None:
        # The peaks need only be followed closely enough to test this step, and to aim the next.
        promised = alpha * abs(self.merit.slope)
        accuracy = COARSE if self._screened else self.problem.allowance.follow_accuracy
        trial = self.problem.trial(self.start, self.start.x + step, promised * accuracy, ceiling)
        self.defined |= trial is not None
        return trial

    def _differentiated(self, trial: Trial) -> Point | None:
        if not self._screened:
            return self.problem.differentiate(trial.point)
        wanted = near_active(self.start, trial.point, trial.carried)
        return differentiate_after(self.problem, self.start, trial.point, wanted)

    def _with_missing_rows(self, rejected: _Attempt) -> Point | None:
        """The old point with the new cases, or else the skipped rows, that spoilt a step."""
        point, trial = self.system.point, rejected.trial
        if trial is None:
            return None
        extended = self.problem.with_cases_of(point, trial.point)
        if extended is None and (rows := overlooked(point, trial.carried)) is not None:
            assert point.skipped is not None
            return self.problem.differentiate(point, rows | ~point.skipped)
        return extended

    def _corrected(
        self, rejected: _Attempt, step: Tensor, alpha: float
    ) -> tuple[Step | None, Tensor | None]:
        """Second-order corrections, which bend `step` along curved constraints and kinks.

        Returns the corrected step if one is accepted. The second result is for an arc: the last
        corrected step that did much better than the one before it, if there is any.
        """
        _, trial, excess = rejected
        if trial is None or not self._correction_may_help(trial, alpha, excess):
            return None, None
        allowance = self.problem.allowance
        improved = None
        for _ in range(allowance.corrections):
            corrected = self._correction(trial, step, alpha)
            difference, length = torch.stack([(corrected - step).norm(), step.norm()]).tolist()
            if not _LEAST_CORRECTION * length < difference <= length:
                break
            step = self._within_bounds(corrected)
            attempt = self._attempt(step, alpha, self.ascent_error, Event.CORRECTION)
            if attempt.accepted is not None:
                return attempt.accepted, improved
            if attempt.trial is None or attempt.excess > excess / _CORRECTION_GAIN:
                break
            trial, excess = attempt.trial, attempt.excess
            if allowance.corrected_lengths > 1:
                improved = step
        return None, improved

    def _correction(self, trial: Trial, step: Tensor, alpha: float) -> Tensor:
        """The step of length α for rows that depart from their linearisations as at `trial`."""
        point = self.system.point
        remainder = trial.carried - point.levels - point.jacobian @ step
        remainder[point.f_rows] -= point.value
        levels = point.levels + remainder.nan_to_num(0, 0, 0) / alpha
        return alpha * self.system.direction(self.merit.mu, levels, self.direction.weights).x

    def _correction_may_help(self, trial: Trial, alpha: float, excess: float) -> bool:
        """Whether there are active rows to realign, and doing so could remove much of `excess`.

        A correction takes the active rows to (1 - α) times their old levels, and leaves the
        Lagrangian as it is. So Φ can at best fall to wᵀ(carried - (1 - α) levels).
        """
        if int(self.direction.weights.count_nonzero()) < 2:
            return False
        rows = torch.add(trial.carried, self.start.levels, alpha=alpha - 1).nan_to_num_(0, 0, 0)
        curable = self.merit.penalised(trial.point) - float(self.direction.weights @ rows)
        return not curable < _CURABLE * excess


def _backtracking_factor(promised: float, excess: float) -> float:
    """The factor on α after a step that `promised` a fall of Ψ, and ended `excess` too high.

    It leads to the minimum of the parabola with that slope at the start and that value at the end.
    """
    if excess > 0 and promised > 0:
        return min(_LEAST_CUT, max(_MOST_CUT, promised / (2 * (excess + promised))))
    return _BLIND_CUT


@dataclass
class StepControl:
    """What one line search hands to the next."""

    penalty: float = _LEAST_PENALTY  # c
    radius: float = _FIRST_RADIUS  # the first trial step moves no entry of x farther
    shift: float = 0.0  # added to the diagonal of H after steps that had to be cut short
    watchdog: bool = False  # whether the watchdog's merit function (12) is in force
    least_penalty: float = 0.0  # below which c does not fall until there is a new best point

    def restart(self) -> None:
        self.penalty = _LEAST_PENALTY
        self.radius = _FIRST_RADIUS
        self.shift = 0.0
        self.least_penalty = 0.0

    def end_watchdog(self) -> None:
        self.watchdog = False

    def find_step(
        self, search: LineSearch, tol: float, may_add_cases: bool
    ) -> Step | NewCases | None:
        """The watchdog's step where that is due and succeeds, and otherwise Armijo's.

        As in the paper, the watchdog takes over once (8) fails at a nearly feasible point. It also
        judges any step whose gain in Ψ would be lost in noise.
        """
        self.watchdog |= search.merit.raised and search.start.infeasibility <= tol
        lost_in_noise = -search.merit.slope < ABOVE_NOISE * search.noise
        if self.watchdog or lost_in_noise:
            if step := search.watchdog(self.radius):
                return step
            self.watchdog = False
        return search.armijo(self.radius, may_add_cases)

    def update(self, step: Step, search: LineSearch, tol: float, is_best: bool) -> None:
        """Set the radius, the shift and the penalty after an accepted step.

        `is_best` says whether the step has led to the best point so far.

        A step that was cut to a fraction of its length shows that H is too low, by about that
        fraction. Shifting H turns the next step as a trust region would, which shortening alone
        does not.
        """
        reach = _RADIUS_GROWTH * step.primal * search.length
        self.radius = max(reach, self.radius / 2, _LEAST_RADIUS)
        kept = step.primal / search.primal
        if kept >= _MILD_CUT:
            self.shift *= _SHIFT_DECAY
        else:
            # The slope of a Newton direction is about -ΔxᵀH Δx.
            curvature = -search.merit.slope / float(search.direction.x.square().sum())
            self.shift = max(self.shift, min(1.0, curvature / max(kept, _DEEPEST_CUT)))
        if step.event != Event.WATCHDOG:
            self.penalty = search.merit.penalty
        # A c that falls and rises again can lead out of the feasible set and back for ever. So if
        # a way back has needed a higher c and has ended at no better point, that c stays.
        came_back = search.start.infeasibility > tol and step.point.infeasibility <= tol**2
        if is_best:
            self.least_penalty = 0.0
        elif came_back:
            self.least_penalty = max(search.merit.penalty, _PENALTY_MARGIN * self.least_penalty)
