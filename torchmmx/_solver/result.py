"""What a run reports: a record of each iteration, and a result with a status and a message."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from torch import Tensor


class Status(StrEnum):
    """Why a run ends. Users get it as a plain string."""

    SOLVED = auto()
    ACCEPTABLE = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    NON_FINITE = auto()
    UNPROVED = auto()
    # Only the final check of a design gives these three.
    EVALUATED = auto()
    SINGULAR = auto()
    UNCONFIRMED = auto()


SUCCESS = (Status.SOLVED, Status.ACCEPTABLE, Status.EVALUATED)
MESSAGES = {
    Status.SOLVED: "Solved: x meets the optimality conditions, and a fresh search found no worse "
    "case.",
    Status.ACCEPTABLE: "Solved to a looser tolerance: rounding, noise or a kink in f limits the "
    "digits, and the gradients at and around x show no further gain.",
    Status.INFEASIBLE: "The constraints cannot be met: x is a local minimum of their violation. "
    "Check them for conflicts with each other and with the bounds, or try another x0.",
    Status.UNBOUNDED: "The problem seems unbounded: x or the worst case runs off to infinity. "
    "Add bounds on x, or check the sign of f.",
    Status.STALLED: "Stalled: no step improves x, yet the optimality conditions do not hold. Check "
    "that f is continuous in x and that no part of it is detached; otherwise loosen tol or try "
    "another x0.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit. Raise max_iter, or go on from "
    "result.x.",
    Status.TIME_LIMIT: "Stopped at the time limit. Raise max_time, or go on from result.x. If "
    "f is noisy, as an integrator's result is, keep tol above that noise.",
    Status.INTERRUPTED: "Interrupted. Run again with the same checkpoint, or go on from result.x.",
    Status.UNPROVED: "The solver has converged, but its worst case could not be proved: see "
    "result.certificate for the bounds. Give max_time more seconds, or call certify with a looser "
    "tol. An infinite bound means that a function may be undefined somewhere in its set.",
    Status.NON_FINITE: "A function is NaN or infinite at or next to x. Add bounds that keep x "
    "where the functions are defined, or shrink the set.",
}


class Event(StrEnum):
    """The letters of `Record.event`."""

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
    second-order correction; w, a watchdog step; r, a restoration step; n, a move to a neighbouring
    point; h, a restart of the curvature; c, a change of coordinates; k, a test with
    sampled gradients; and in a design run p, a round of the search among optima.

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


@dataclass(frozen=True)
class Certificate:
    """lower <= max f(x, ·) <= upper, in real arithmetic. `lower` is attained and `upper` proved.

    From `maximin` the bounds are on the least f: `lower` is proved, and `upper` attained.

    Attributes:
        maximizers: the y at which the attained bound is, as a batch of one.
        tight: whether upper - lower <= tol * max(1, |the attained bound|).
        for_all: in a solver's result, a certificate for each `for_all` constraint.
    """

    lower: float
    upper: float
    maximizers: Tensor
    tight: bool
    for_all: tuple["Certificate", ...] = ()


@dataclass(frozen=True)
class Result:
    """The outcome of `minimax` or `maximin`. Without success, x is the best point of the run."""

    x: Any
    value: float  # the worst case found at x
    maximizers: Tensor  # the active worst cases, worst first
    weights: Tensor  # the paper's β for each
    status: str
    message: str
    iterations: int
    kkt_error: float
    violation: float  # the largest of any constraint
    multipliers: dict[str, Any] = field(repr=False)  # eq, ineq, for_all, lower, upper
    violators: tuple[Tensor, ...]  # the worst y found for each for_all constraint
    f_calls: int
    history: tuple[Record, ...] = field(repr=False)
    certificate: Certificate | None = None  # with certify=True, once the run has converged

    @property
    def success(self) -> bool:
        return self.status in SUCCESS
