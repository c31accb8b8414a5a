"""The status and the message with which a design run ends."""

from torchmmx._solver import SUCCESS, Status

from .final_check import ONE_ENGINE
from .result import Result, lacks_points
from .solve import Outcome

_SHOWN_OPTIMAL = 0.9999
"""A stalled design is acceptable if its efficiency is shown to be above this. The equivalence
theorem's bound is sharpened only a little further."""

# The solver's checks for wrong gradients, and for saddles and flat valleys, in a lab's words.
_SKIPPED = (
    "Skipped to save time: checks of the model's derivatives, and of whether changing several "
    "settings together would still gain."
)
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


def status_of_run(stopped: Status | None, outcome: Outcome, checked: Result) -> tuple[Status, str]:
    """With its message. A stop of the run comes first, then a failed check, then the solver's.

    `outcome` is that of the best solve, and `checked` what the final check made of its design.
    """
    if stopped is not None:
        message = MESSAGES[stopped]
        return stopped, message if checked.success else f"{message} {checked.message}"
    if not checked.success:
        return Status(checked.status), checked.message
    status = outcome.status
    # The design keeps its limits and the run had iterations left, whatever one solve says.
    if status in (Status.INFEASIBLE, Status.ITERATION_LIMIT):
        status = Status.STALLED
    # No solver converges on a singular design, but the equivalence theorem can show it optimal.
    if status == Status.STALLED and (checked.efficiency_bound or 0) > _SHOWN_OPTIMAL:
        status = Status.ACCEPTABLE
    sentences = [MESSAGES[status]]
    if lacks_points(checked):
        sentences.append("More points or runs may improve it: see its efficiency_bound.")
    if ONE_ENGINE in checked.message:
        sentences.append(ONE_ENGINE)
    if status in SUCCESS and outcome.skipped_checks:
        sentences.append(_SKIPPED)
    return status, " ".join(sentences)
