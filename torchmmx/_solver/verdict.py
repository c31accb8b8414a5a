"""Line 3 of the algorithm: whether a run that has come to rest is over, and with what status."""

from .start import nudge
from .state import FIRST_BARRIER
from .stepper import Stepper

_NUDGES = 3


def judge(run: Stepper) -> str | None:
    """The status of the run, or None after a change that lets it go on."""
    state = run.state
    run.lengths = (0.0, 0.0)
    if state.stuck == "infeasible" and not run.errors.feasible(100 * run.settings.tol):
        return None if _escapes_infeasibility(run) else "infeasible"
    stuck, state.restoring = state.stuck, 0.0
    if (run.settings.exchange and run.search()) or run.search(thorough=True):
        return None
    if any(maximizer.undefined is not None for maximizer in run.problem.maximizers):
        return "non_finite"
    status = _quality(run, stuck)
    if status is None and not stuck:
        return None  # the search moved the peaks enough to need one more step
    if status is None and state.point.value < state.restarted_at - 100 * run.resolution:
        run.restart_curvature()
        run.set_barrier(state.mu)
        return None
    if status is None:
        return "non_finite" if stuck == "undefined" else "stalled"
    if not _finds_lower_neighbour(run):
        return status
    return None if state.nudges <= _NUDGES else "stalled"


def _quality(run: Stepper, stuck: str) -> str | None:
    errors, tol = run.errors, run.settings.tol
    if errors.kkt <= tol:
        return "solved"
    if not stuck or not errors.feasible(100 * tol):
        return None
    if errors.feasible(tol) and errors.settled(tol, tol):
        return "solved"
    # An f that declares its own noise may have kinks, where no gradient vanishes.
    noisy = run.problem.objective.noise(0) > 0 and stuck != "undefined"
    return "acceptable" if noisy or errors.settled(tol**0.5, tol**0.75) else None


def _finds_lower_neighbour(run: Stepper) -> bool:
    """Test by values what the gradients claim: they also vanish at saddles and at some kinks."""
    state, point = run.state, run.state.point
    step = nudge(run.problem, run.barrier, point.x, 1e-2)
    ceiling = point.value - 100 * run.resolution
    for side in (step, run.barrier.clip(point.x, -step, 0.9)):
        trial = run.problem.trial(point, point.x + side, run.resolution, ceiling)
        if trial and trial.point.value < ceiling:
            lower = run.problem.differentiate(trial.point)
            if lower and lower.infeasibility <= point.infeasibility:
                state.nudges += 1
                run.event += "n"
                run.move_to(lower)
                run.restart_curvature()
                run.set_barrier(max(state.mu, 1e-3 * FIRST_BARRIER * run.unit))
                return True
    return False


def _escapes_infeasibility(run: Stepper) -> bool:
    """Restoration also halts at saddles of ‖g‖², so try again from a few random neighbours."""
    state, point = run.state, run.state.point
    while state.nudges < _NUDGES:
        state.nudges += 1
        step = nudge(run.problem, run.barrier, point.x, 10.0 ** (state.nudges - 2))
        trial = run.problem.trial(point, point.x + step, run.resolution)
        moved = trial and run.problem.differentiate(trial.point)
        if moved:
            run.event += "n"
            run.move_to(moved)
            run.set_barrier(FIRST_BARRIER)
            run.begin_restoration()
            return True
    return False
