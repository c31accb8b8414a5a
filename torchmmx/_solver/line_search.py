"""Line 7 of the algorithm: how far to go along a direction."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .barrier import longest
from .kkt import Direction, NewtonSystem, residual
from .merit import Merit
from .point import Point
from .problem import Problem, Trial

_ARMIJO = 1e-4
_BACKTRACKS = 25


@dataclass(frozen=True)
class Step:
    point: Point
    duals: Tensor
    primal: float
    dual: float
    gain: float  # the fall of the merit function
    event: str = ""


@dataclass(frozen=True)
class Lesson:
    """No step, but the old point with the worst cases that a rejected trial brought to light."""

    point: Point


class LineSearch:
    def __init__(
        self, problem: Problem, system: NewtonSystem, direction: Direction, merit: Merit
    ) -> None:
        self.problem, self.system, self.direction, self.merit = problem, system, direction, merit
        self.start = system.point.weighted(direction.weights)
        self.noise = problem.noise(self.start)
        self.doubt = problem.doubt(self.start)
        self.fraction = 1 - min(1e-2, max(merit.mu, 1e-6))
        self.primal = self._to_boundary(direction.x)
        self.dual = 1.0
        if system.barrier.count:
            self.dual = float(longest(system.duals, direction.duals, self.fraction))
        self.duals = system.duals.add(direction.duals, alpha=self.dual)
        self.length = float(direction.x.abs().max())
        self.defined = False  # whether any trial point had finite values

    def watchdog(self, radius: float) -> Step | None:
        """The longest step, if it lowers ‖F‖², the merit function (12)."""
        alpha = self._first(radius)
        step = alpha * self.direction.x
        trial = self._trial(step, alpha, math.inf)
        point = None if trial is None else self.problem.differentiate(trial.point)
        if point is None:
            return None
        barrier, mu = self.system.barrier, self.merit.mu
        before = residual(self.start, barrier, self.direction.weights, self.duals, mu)
        if residual(point, barrier, point.weights, self.duals, mu) > (1 - _ARMIJO * alpha) * before:
            return None
        gain = self.merit.ceiling(step, 0) - self.merit.level(point)
        return Step(point, self.duals, alpha, self.dual, gain, "w")

    def armijo(self, radius: float, may_learn: bool) -> Step | Lesson | None:
        """Backtrack until the merit function (3) falls enough."""
        alpha, slope = self._first(radius), self.merit.slope
        for attempt in range(_BACKTRACKS):
            if attempt and -alpha * slope <= self.noise and self.defined:
                break
            step = alpha * self.direction.x
            accepted, trial, excess = self._attempt(
                step, alpha, self.doubt + (0 if attempt else 4 * self.noise)
            )
            if accepted is not None:
                return accepted
            if trial is not None and may_learn and attempt < 2:
                wiser = self.problem.learn(self.system.point, trial.point)
                if wiser is not None:
                    return Lesson(wiser)
            if trial is not None and attempt == 0:
                accepted = self._corrected(trial, alpha, excess)
                if accepted is not None:
                    return accepted
            # The minimum of the parabola through both ends, within safe limits.
            drop = -alpha * slope
            alpha *= min(0.5, max(0.1, drop / (2 * (excess + drop)))) if excess > 0 < drop else 0.25
        return None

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
        point = self.problem.differentiate(trial.point)
        if point is None:
            return None, None, 0.0
        return Step(point, self.duals, alpha, self.dual, -excess - allowed, event), trial, excess

    def _corrected(self, trial: Trial, alpha: float, excess: float) -> Step | None:
        """Second-order corrections, which bend the step along curved constraints and kinks."""
        point, direction = self.system.point, self.direction
        if int(direction.weights.count_nonzero()) < 2:
            return None
        step = alpha * direction.x
        for _ in range(1 if self.problem.objective.costly else 3):
            curved = trial.carried - point.levels - point.jacobian @ step
            curved[: point.sizes[0]] -= point.value
            levels = point.levels + curved.nan_to_num(0, 0, 0) / alpha
            bent = alpha * self.system.direction(self.merit.mu, levels, direction.weights).x
            shift, length = torch.stack([(bent - step).norm(), step.norm()]).tolist()
            if not 1e-6 * length < shift <= length:
                break
            step = bent * self._to_boundary(bent)
            accepted, found, now = self._attempt(step, alpha, self.doubt, "s")
            if found is None or accepted is not None or now > excess / 4:
                return accepted
            trial, excess = found, now
        return None

    def _trial(self, step: Tensor, alpha: float, ceiling: float) -> Trial | None:
        # The peaks need only be followed closely enough to judge this step, and to aim the next.
        promised = alpha * abs(self.merit.slope)
        tolerance = promised * (1e-2 if self.problem.objective.costly else 1e-3)
        trial = self.problem.trial(self.start, self.start.x + step, tolerance, ceiling)
        self.defined |= trial is not None
        return trial

    def _first(self, radius: float) -> float:
        return min(self.primal, radius / max(self.length, 1e-300))

    def _to_boundary(self, step: Tensor) -> float:
        barrier = self.system.barrier
        if not barrier.count:
            return 1.0
        return float(longest(self.system.slack, barrier.sides * step, self.fraction))
