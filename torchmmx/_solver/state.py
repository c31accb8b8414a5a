"""Whether the steps still pay, and what has been tried since they stopped.

When to search all of Y again, instead of only following the known maximisers.

What a run is told, and what it remembers.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor

from .problem import Point, Problem
from .step import Curvature, Restoration, StepControl

_WINDOW = 10  # steps over which gains are summed, so that one poor step ends nothing
_SHORT_WINDOW = 5  # the same for a costly f that declares which gains are negligible
_CONVERGING = 4  # a KKT error that falls by this factor is progress, whatever the gains

_GROWTH = 10.0  # an x that runs away by this factor may be exploiting cases that are missing
_NEAR = 10.0  # up to this distance from the start, x is not running away

FIRST_BARRIER = 1e-2  # small beside the scaled gradient, which is of order one


class Stuck(StrEnum):
    """Why the inner loop cannot go on. The values are stored in checkpoints."""

    NO_STEP = "no step"  # the line search failed
    UNDEFINED = "undefined"  # no trial point had finite values
    FLAT = "flat"  # the latest steps gained next to nothing
    INFEASIBLE = "infeasible"  # restoration is at a stationary point of the violation


@dataclass
class Progress:
    gains: list[float] = field(default_factory=list)  # in merit, of the latest steps at this μ
    least_error: float = math.inf  # the KKT error when `gains` was last emptied
    stuck: Stuck | None = None
    restarted_at: float = math.inf  # Φ at the last restart of the curvature
    perturbations: int = 0  # random moves away from points that may be saddles

    def reset(self) -> None:
        self.stuck, self.gains = None, []

    def record(self, gain: float, error: float, negligible: float) -> float:
        """Note a step. Returns the gain over the window, or infinity until that is full."""
        window = _SHORT_WINDOW if negligible else _WINDOW
        self.gains = [*self.gains[1 - window :], gain]
        if error < self.least_error / _CONVERGING and not negligible:
            self.gains, self.least_error = [], error
        return sum(self.gains) if len(self.gains) == window else math.inf


@dataclass
class SearchSchedule:
    steps: int = 0  # since the last global search
    extent: float = 0.0  # how far x was from the start then

    def is_due(self, problem: Problem, extent: float, exchange: bool, stuck: bool) -> bool:
        if not exchange and all(maximizer.chart.finite for maximizer in problem.maximizers):
            return False  # every trial point has already scored all of Y
        if extent > _GROWTH * max(_NEAR, self.extent):
            return True
        return self.steps >= problem.objective.effort.period and not (exchange or stuck)


@dataclass(frozen=True)
class Settings:
    tol: float
    dense: bool  # whether H is a full matrix
    exchange: bool  # whether Y is searched only between whole solves
    automatic: bool = True  # whether `dense` may be overruled, as the user did not ask for it


@dataclass
class Checks:
    """What the tests of optimality have found and cost so far."""

    whitenings: int = 0  # changes of coordinates
    whitened_at: float = math.inf  # Φ at the last of them
    fruitless: int = 0  # how many in a row followed one that gained nothing
    kink_tests: int = 0  # that failed
    fault: str = ""  # what is wrong with the gradients


@dataclass
class State:
    """Everything that one iteration hands to the next."""

    point: Point
    duals: Tensor  # z
    curvature: Curvature  # H
    best: Point
    first_value: float  # Φ at the start
    mu: float = FIRST_BARRIER
    control: StepControl = field(default_factory=StepControl)
    restoration: Restoration = field(default_factory=Restoration)
    progress: Progress = field(default_factory=Progress)
    schedule: SearchSchedule = field(default_factory=SearchSchedule)
    checks: Checks = field(default_factory=Checks)
