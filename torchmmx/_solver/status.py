"""Why a run ends. Users get the status as a plain string."""

from enum import StrEnum, auto


class Status(StrEnum):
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


SUCCESS = (Status.SOLVED, Status.ACCEPTABLE)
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
