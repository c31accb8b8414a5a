"""What the solver tells its callbacks."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from torch import Tensor


class Event(StrEnum):
    SEARCH = "g"
    CORRECTION = "s"
    WATCHDOG = "w"
    RESTORATION = "r"
    PERTURBATION = "n"
    RESTART = "h"
    WHITENING = "c"
    KINK_TEST = "k"


@dataclass(frozen=True)
class Record:
    """One iteration. Iteration 0 is the start point.

    `event` has a letter for each special thing that happened: g, a global search of Y; s, a
    second-order correction; w, a watchdog step; r, a restoration step; n, a random nudge that led
    to a better point; h, a restart of the curvature; c, a change of coordinates; k, a test with
    sampled gradients; and in a design run p, a round of the population search.

    Callbacks also get the iterate `x`, the working set `points` and f at each in `values`.
    These three are None in `Result.history`.
    """

    iteration: int
    value: float  # the worst case found at this iterate
    kkt_error: float
    violation: float
    barrier: float  # μ, for the scaled problem
    penalty: float  # c, for the scaled problem
    primal_step: float
    dual_step: float
    maximizers: int  # how many cases have weight
    f_calls: int
    seconds: float
    event: str
    x: Any = None
    points: Tensor | None = None
    values: Tensor | None = None
