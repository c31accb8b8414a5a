"""How a design run can end."""

from enum import StrEnum, auto

from torchmmx._solver import SUCCESS


class Status(StrEnum):
    """The solver's statuses, and after them those that only the final check gives."""

    SOLVED = auto()
    ACCEPTABLE = auto()
    STALLED = auto()
    INFEASIBLE = auto()
    NON_FINITE = auto()
    UNBOUNDED = auto()
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    EVALUATED = auto()
    SINGULAR = auto()
    UNCONFIRMED = auto()


SUCCESSES = (*SUCCESS, Status.EVALUATED)

_GO_ON = "Run again with the same checkpoint, or with start=result.design."
MESSAGES = {
    Status.SOLVED: "The design is a local optimum.",
    Status.ACCEPTABLE: "The design has stopped improving, and no nearby one promises more.",
    Status.STALLED: "No step improves the design, yet it is not shown to be optimal. Check that "
    "the model is smooth, or try more starts.",
    Status.NON_FINITE: "The model cannot be integrated at or next to this design, for some theta. "
    "Narrow the design's limits or the set of theta, or add limits on the states.",
    Status.UNBOUNDED: "The criterion grows without bound. Check that the noise stays positive.",
    Status.ITERATION_LIMIT: f"Stopped at the iteration limit; raise max_iter. {_GO_ON}",
    Status.TIME_LIMIT: f"Stopped at the time limit. {_GO_ON}",
    Status.INTERRUPTED: f"Interrupted. {_GO_ON}",
}
