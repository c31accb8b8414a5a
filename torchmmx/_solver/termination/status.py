"""Line 3 of the algorithm: whether a run that has stopped moving is over, and with what status.

Every f goes through the same three stages, and any of them may send the run back to its steps.

1. Remedies. A run that is stuck above `tol` may be in bad coordinates, in a flat valley, or at a
   kink, where no gradient vanishes.
2. The search. A thorough search of every set must find no worse case.
3. Checks. A success is a KKT error within `tol` or a passed kink test, and nothing else. Even
   then the gradients must be right, small in the problem's own metric, and not those of a saddle.
"""

from enum import Enum, auto

from ..iterate import Iterate
from ..problem import Point
from ..result import Event, Status
from ..state import FIRST_BARRIER, Stuck
from ..step import TO_BOUNDARY
from .gradient_check import gradient_fault
from .kinks import kink_test, needs_kink_test
from .second_order import descent_by_curvature, follow_valley
from .whitening import beyond_precision, whiten_if_decrement_is_large

_PERTURBATIONS = 3  # of each kind in a run, so that a noisy f cannot keep it going for ever
_FIRST_ESCAPE = 0.1  # in scaled x, the first try to leave an infeasible point
_WIDENING = 10.0  # each further try goes this much farther
_WORTH_RESTART = 10  # times the resolution, gained since the last restart, earns another
_NEIGHBOURHOOD = 1e-2  # in scaled x: far enough to rise above rounding, near enough to be local
_CLEARLY_LOWER = 100  # times the resolution, which no error of the inner search explains
_BARRIER_AFTER_SADDLE = 1e-3 * FIRST_BARRIER  # frees x from its bounds without starting over


class _Remedy(Enum):
    APPLIED = auto()  # so the run goes on
    KINK_TEST_PASSED = auto()
    NONE = auto()  # none is needed, or none is left


def final_status(current: Iterate) -> Status | None:
    """The status of the run, or None after a change that lets it go on."""
    stuck = current.state.progress.stuck
    if stuck is Stuck.INFEASIBLE and not current.nearly_feasible():
        return None if _escape_infeasibility(current) else Status.INFEASIBLE
    remedy = _remedies(current)
    if remedy is _Remedy.APPLIED:
        return None
    if current.search(thorough=True):
        return None
    return _checks(current, stuck, remedy is _Remedy.KINK_TEST_PASSED)


def _remedies(current: Iterate) -> _Remedy:
    current.state.restoration.end()
    if current.settings.exchange and current.search():
        return _Remedy.APPLIED
    if not needs_kink_test(current):
        return _Remedy.NONE
    current.complete_jacobian()
    if whiten_if_decrement_is_large(current) or follow_valley(current):
        return _Remedy.APPLIED
    if kink_test(current):
        return _Remedy.KINK_TEST_PASSED
    return _Remedy.APPLIED if _restart(current) else _Remedy.NONE


def _checks(current: Iterate, stuck: Stuck | None, kink_test_passed: bool) -> Status | None:
    if current.problem.met_undefined_value():
        return Status.NON_FINITE
    solved = current.errors.kkt <= current.settings.tol
    if not solved and not stuck:
        return None  # the search moved the peaks enough to need one more step
    if _gradients_are_wrong(current):
        return Status.STALLED
    if (solved or stuck is not Stuck.UNDEFINED) and whiten_if_decrement_is_large(current):
        return None
    if not (solved or kink_test_passed):
        return None if _restart(current) else _failure(current, stuck)
    if _dtype_is_too_coarse(current):
        return Status.STALLED
    if _move_to_lower_neighbour(current):
        return None if current.state.progress.perturbations <= _PERTURBATIONS else Status.STALLED
    return Status.SOLVED if solved else Status.ACCEPTABLE


def _failure(current: Iterate, stuck: Stuck | None) -> Status:
    if _dtype_is_too_coarse(current) or stuck is not Stuck.UNDEFINED:
        return Status.STALLED
    return Status.NON_FINITE


def _gradients_are_wrong(current: Iterate) -> bool:
    state = current.state
    # At a solution f may vary with y by no more than its rounding, which would look like a fault.
    # So gradients in y are looked at again only if something was wrong at the start.
    in_y = bool(state.checks.fault)
    state.checks.record_fault(gradient_fault(current.problem, state.point, aside=False, in_y=in_y))
    return bool(state.checks.fault)


def _dtype_is_too_coarse(current: Iterate) -> bool:
    """Whether the dtype cannot resolve the problem. If so, the message will say why."""
    if cause := beyond_precision(current):
        current.remark(cause)
    return bool(cause)


def _restart(current: Iterate) -> bool:
    """Go on with fresh curvature, if enough was gained since the last restart."""
    state = current.state
    if state.point.value >= state.progress.restarted_at - _WORTH_RESTART * current.resolution:
        return False
    current.restart_curvature()
    current.set_barrier(state.mu)
    return True


def _move_to_lower_neighbour(current: Iterate) -> bool:
    """Move to a lower point, if one is found: a gradient also vanishes at saddles and maxima."""
    state = current.state
    ceiling = state.point.value - _CLEARLY_LOWER * current.resolution
    lower = _random_neighbour(current, ceiling) or descent_by_curvature(current, ceiling)
    if lower is None:
        return False
    state.progress.record_perturbation()
    current.note(Event.PERTURBATION)
    current.move_to(lower)
    current.restart_curvature()
    current.set_barrier(max(state.mu, _BARRIER_AFTER_SADDLE * current.unit))
    return True


def _random_neighbour(current: Iterate, ceiling: float) -> Point | None:
    """A point below `ceiling` on either side of x, along one random direction."""
    problem, point = current.problem, current.state.point
    step = current.barrier.random_step(point.x, _NEIGHBOURHOOD, problem.generator)
    for side in (step, current.barrier.clip(point.x, -step, TO_BOUNDARY)):
        trial = problem.trial(point, point.x + side, current.resolution, ceiling)
        if trial and trial.point.value < ceiling:
            lower = problem.differentiate(trial.point)
            if lower and lower.infeasibility <= point.infeasibility:
                return lower
    return None


def _escape_infeasibility(current: Iterate) -> bool:
    """Restoration also halts at saddles of ‖g‖², so try again from a few random neighbours."""
    problem, state, point = current.problem, current.state, current.state.point
    while state.progress.escapes < _PERTURBATIONS:
        size = _FIRST_ESCAPE * _WIDENING**state.progress.escapes
        state.progress.record_escape()
        step = current.barrier.random_step(point.x, size, problem.generator)
        trial = problem.trial(point, point.x + step, current.resolution)
        moved = trial and problem.differentiate(trial.point)
        if moved:
            current.note(Event.PERTURBATION)
            current.move_to(moved)
            current.set_barrier(FIRST_BARRIER)
            state.restoration.begin(moved)
            return True
    return False
