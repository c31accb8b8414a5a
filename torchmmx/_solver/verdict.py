"""Line 3 of the algorithm: whether a run that has come to rest is over, and with what status."""

from torch import Tensor

from .errors import local_errors
from .iterate import Iterate
from .start import nudge
from .state import FIRST_BARRIER

_NUDGES = 3


def judge(current: Iterate) -> str | None:
    """The status of the run, or None after a change that lets it go on."""
    state = current.state
    if state.stuck == "infeasible" and not current.errors.feasible(100 * current.settings.tol):
        return None if _escapes_infeasibility(current) else "infeasible"
    stuck, state.restoring = state.stuck, 0.0
    if (current.settings.exchange and current.search()) or current.search(thorough=True):
        return None
    if any(maximizer.undefined is not None for maximizer in current.problem.maximizers):
        return "non_finite"
    status = _quality(current, stuck)
    if status is None and not stuck:
        return None  # the search moved the peaks enough to need one more step
    doubtful = status is None or (status == "acceptable" and _far_from_optimal(current))
    if doubtful and state.point.value < state.restarted_at - 10 * current.resolution:
        current.restart_curvature()
        current.set_barrier(state.mu)
        return None
    if status is None:
        return "non_finite" if stuck == "undefined" else "stalled"
    if not _finds_lower_neighbour(current):
        return status
    return None if state.nudges <= _NUDGES else "stalled"


def _quality(current: Iterate, stuck: str) -> str | None:
    errors, tol = current.errors, current.settings.tol
    if errors.kkt <= tol:
        return "solved"
    if not stuck or not errors.feasible(100 * tol):
        return None
    nearby = _slopes_nearby(current)
    stationarity, promise = local_errors(current.system, current.direction, errors, nearby)
    if errors.feasible(tol) and max(stationarity, promise) <= tol:
        return "solved"
    # An f that declares its own noise may have kinks, where no gradient vanishes.
    noisy = current.problem.objective.noise(0) > 0 and stuck != "undefined"
    return "acceptable" if noisy or (stationarity <= tol**0.5 and promise <= tol**0.75) else None


def _slopes_nearby(current: Iterate) -> Tensor:
    """The size of f around x, which the slope at the start may overstate by any factor."""
    problem, point = current.problem, current.state.point
    x = point.x + nudge(problem, current.barrier, point.x, 1e-2)
    slopes = problem.objective.function.jacobian(x, point.cases[0].u[:1]).nan_to_num(0, 0, 0)
    return slopes[0] / problem.scales.searched[0]


def _far_from_optimal(current: Iterate) -> bool:
    return not current.negligible and current.errors.kkt > current.settings.tol**0.5


def _finds_lower_neighbour(current: Iterate) -> bool:
    """Test by values what the gradients claim: they also vanish at saddles and at some kinks."""
    state, point = current.state, current.state.point
    step = nudge(current.problem, current.barrier, point.x, 1e-2)
    ceiling = point.value - 100 * current.resolution
    for side in (step, current.barrier.clip(point.x, -step, 0.9)):
        trial = current.problem.trial(point, point.x + side, current.resolution, ceiling)
        if trial and trial.point.value < ceiling:
            lower = current.problem.differentiate(trial.point)
            if lower and lower.infeasibility <= point.infeasibility:
                state.nudges += 1
                current.event += "n"
                current.move_to(lower)
                current.restart_curvature()
                current.set_barrier(max(state.mu, 1e-3 * FIRST_BARRIER * current.unit))
                return True
    return False


def _escapes_infeasibility(current: Iterate) -> bool:
    """Restoration also halts at saddles of ‖g‖², so try again from a few random neighbours."""
    state, point = current.state, current.state.point
    while state.nudges < _NUDGES:
        state.nudges += 1
        step = nudge(current.problem, current.barrier, point.x, 10.0 ** (state.nudges - 2))
        trial = current.problem.trial(point, point.x + step, current.resolution)
        moved = trial and current.problem.differentiate(trial.point)
        if moved:
            current.event += "n"
            current.move_to(moved)
            current.set_barrier(FIRST_BARRIER)
            current.begin_restoration()
            return True
    return False
