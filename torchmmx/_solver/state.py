"""What a run is told, and what it remembers."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from .curvature import Curvature
from .line_search import StepControl
from .point import Point
from .progress import Progress
from .restoration import Restoration
from .schedule import SearchSchedule

FIRST_BARRIER = 1e-2  # small beside the scaled gradient, which is of order one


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
