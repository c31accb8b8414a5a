"""What a run is told, and what it remembers from one iteration to the next.

Only `Iterate` assigns to the fields of `State`. Each part of the state changes through its own
methods.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor

from .problem import Point, Problem
from .step import Curvature, Restoration, StepControl

FIRST_BARRIER = 1e-2  # μ at the start: small beside the scaled gradient, which is of order one

_WINDOW = 10  # steps over which gains are summed, so that one poor step ends nothing
_SHORT_WINDOW = 5  # the same for an f that declares which gains are negligible
_CONVERGING = 4  # a KKT error that falls by this factor is progress, whatever the gains

_GROWTH = 10.0  # an x that runs away by this factor may be exploiting cases that are missing
_NEAR = 10.0  # up to this distance from the start, x is not running away


@dataclass(frozen=True)
class Settings:
    tol: float
    dense: bool  # whether H is a full matrix
    exchange: bool  # whether Y is searched only between whole solves
    automatic: bool = True  # whether `dense` may be overruled, as the user did not ask for it


class Stuck(StrEnum):
    """Why the inner loop cannot go on. The values are stored in checkpoints."""

    NO_STEP = "no step"  # the line search failed
    UNDEFINED = "undefined"  # no trial point had finite values
    FLAT = "flat"  # the latest steps gained next to nothing
    INFEASIBLE = "infeasible"  # restoration is at a stationary point of the violation


@dataclass
class Progress:
    """Whether the steps still pay, and what has been tried since they stopped."""

    gains: list[float] = field(default_factory=list)  # in merit, of the latest steps at this μ
    least_error: float = math.inf  # the KKT error when `gains` was last emptied
    stuck: Stuck | None = None
    restarted_at: float = math.inf  # Φ at the last restart of the curvature
    perturbations: int = 0  # moves away from stationary points that were not minima
    escapes: int = 0  # moves away from stationary points of the violation

    def reset(self) -> None:
        self.stuck = None
        self.gains = []

    def get_stuck(self, why: Stuck) -> None:
        self.stuck = why

    def record_step(self, gain: float, error: float, negligible: float) -> float:
        """Note a step. Returns the gain over the window, or infinity until that is full."""
        window = _SHORT_WINDOW if negligible else _WINDOW
        self.gains = [*self.gains[1 - window :], gain]
        if error < self.least_error / _CONVERGING and not negligible:
            self.gains = []
            self.least_error = error
        return sum(self.gains) if len(self.gains) == window else math.inf

    def record_restart(self, value: float) -> None:
        self.restarted_at = value

    def record_perturbation(self) -> None:
        self.perturbations += 1

    def record_escape(self) -> None:
        self.escapes += 1


@dataclass
class SearchSchedule:
    """When to search all of Y again, instead of only following the known maximisers."""

    steps: int = 0  # since the last global search
    extent: float = 0.0  # how far x was from the start then

    def record_step(self) -> None:
        self.steps += 1

    def is_due(self, problem: Problem, extent: float, exchange: bool, stuck: bool) -> bool:
        if not exchange and all(maximizer.chart.finite for maximizer in problem.maximizers):
            return False  # every trial point has already scored all of Y
        if extent > _GROWTH * max(_NEAR, self.extent):
            return True
        if exchange or stuck:
            return False  # the end of the inner loop brings a search of its own
        return self.steps >= problem.objective.effort.period


@dataclass
class Checks:
    """What the checks of optimality have found and cost so far."""

    whitened_at: float = math.inf  # Φ when a check last changed the coordinates or the curvature
    fruitless: int = 0  # how many such changes in a row followed one that gained nothing
    failed_kink_tests: int = 0
    fault: str = ""  # what is wrong with the gradients

    def record_whitening(self, value: float, gained: bool) -> None:
        """`gained` says whether Φ, which is now `value`, has fallen since the last one."""
        self.fruitless = 0 if gained else self.fruitless + 1
        self.whitened_at = value

    def record_fault(self, fault: str) -> None:
        self.fault = fault

    def record_kink_test(self, passed: bool) -> None:
        self.failed_kink_tests += not passed


@dataclass
class State:
    """Everything that one iteration hands to the next."""

    point: Point
    duals: Tensor  # z, (2, n): the multipliers of the lower and the upper bounds
    curvature: Curvature  # H
    best: Point  # what a run without success reports
    first_value: float  # Φ at the start
    mu: float = FIRST_BARRIER
    control: StepControl = field(default_factory=StepControl)
    restoration: Restoration = field(default_factory=Restoration)
    progress: Progress = field(default_factory=Progress)
    schedule: SearchSchedule = field(default_factory=SearchSchedule)
    checks: Checks = field(default_factory=Checks)
