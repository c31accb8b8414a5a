"""What a run is told, and what it remembers."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from .curvature import Curvature
from .merit import LEAST_PENALTY
from .point import Point

FIRST_BARRIER = 1e-2
FIRST_RADIUS = 1.0


@dataclass(frozen=True)
class Settings:
    tol: float
    dense: bool
    exchange: bool


@dataclass
class State:
    """Everything that one iteration hands to the next."""

    point: Point
    duals: Tensor  # z
    curvature: Curvature  # H
    best: Point
    first_value: float  # Φ at the start
    mu: float = FIRST_BARRIER
    penalty: float = LEAST_PENALTY  # c
    radius: float = FIRST_RADIUS  # no step moves a scaled variable farther
    shift: float = 0.0  # added to the diagonal of H after steps that had to be cut short
    watching: bool = False  # whether the watchdog's merit function (12) is in force
    restoring: float = 0.0  # the ‖g‖² at which restoration ends; zero outside restoration
    damping: float = 1.0  # of the restoration steps
    crawling: int = 0  # steps in a row that were short and left x infeasible
    gains: list[float] = field(default_factory=list)  # of the latest steps, for this μ
    least_error: float = math.inf  # the KKT error when `gains` was last emptied
    stuck: str = ""  # why the inner loop cannot go on, if it cannot
    restarted_at: float = math.inf  # Φ at the last restart of the curvature
    nudges: int = 0
    unsearched: int = 0  # steps since the last global search
    searched_extent: float = 0.0  # how far x was from the start then
