"""Line 3 of the algorithm: whether a run that has stopped moving is over, and with what status."""

from torch import Generator, Tensor

from ..iterate import Iterate
from ..problem import ABOVE_NOISE, Point
from ..result import Event, Status
from ..state import FIRST_BARRIER, Stuck
from ..step import LEAST_UNIT, LOOSE_GAIN, LOOSE_SLOPE, NEARBY, TO_BOUNDARY, local_errors
from .gradient_check import gradient_fault
from .kinks import passes_kink_test
from .second_order import below_saddle
from .whitening import Verdict, beyond_metric, hides_gain, valley_verdict

_PERTURBATIONS = 3  # per run, so that a noisy f cannot keep it going for ever
_NEIGHBOURHOOD = 1e-2  # in scaled x: far enough to rise above rounding, near enough to be local
_WIDENING = 10.0  # each try to leave an infeasible point goes this much farther
_NEARLY_FEASIBLE = 100  # times tol: a violation that rounding may explain
_WORTH_RESTART = 10  # times the resolution, gained since the last restart, earns another
_KINK_TESTS = 6  # may fail in one run; each that gains something earns another
_ZIGZAG = 30  # iterations between looks for a kink in the constraints
_SHORT_WAY, _JUMP = 3e-2, 0.2  # a smooth gradient changes by the first share, far below the second
_KINK_MARGIN = 3  # times a gain that f declares negligible is what the kink test lets pass
_SAMPLES, _COSTLY_SAMPLES = 12, 3  # per variable: a kink may need a plane for each
_FEW_VARIABLES, _MOST_SAMPLES = 5, 1000  # added to the number of variables; the cap on samples
_CLEARLY_LOWER = 100  # times the resolution, which no error of the inner search explains
_BARRIER_AFTER_SADDLE = 1e-3 * FIRST_BARRIER  # frees x from its bounds without starting over


def final_status(current: Iterate) -> Status | None:
    """The status of the run, or None after a change that lets it go on."""
    state, stuck = current.state, current.state.progress.stuck
    if stuck is Stuck.INFEASIBLE and not _nearly_feasible(current):
        return None if _escapes_infeasibility(current) else Status.INFEASIBLE
    state.restoration.end()
    if current.settings.exchange and current.search():
        return None
    # The kink test may move x, and a costly f cannot afford the thorough search twice.
    early = not current.problem.allowance.spare_gradients and _needs_kink_test(current, stuck)
    early = early and (current.negligible > 0 or _convergence(current, stuck) is None)
    passed = early and _kink_test(current)
    if early and not passed and _restarts(current):
        return None
    if current.search(thorough=True):
        return None
    if any(maximizer.undefined is not None for maximizer in current.problem.maximizers):
        return Status.NON_FINITE
    status = _convergence(current, stuck) or (Status.ACCEPTABLE if passed else None)
    if status is None and not stuck:
        return None  # the search moved the peaks enough to need one more step
    if state.checks.fault and gradient_fault(current.problem, state.point, aside=False):
        return Status.STALLED
    if stuck is not Stuck.UNDEFINED and hides_gain(current):
        return None
    if status is not None and current.errors.kkt > current.settings.tol:
        verdict = valley_verdict(current)
        if verdict is Verdict.GO_ON:
            return None
        status = status if verdict is Verdict.NO_GAIN else None
    doubtful = status is None or (status is Status.ACCEPTABLE and _far_from_optimal(current))
    if doubtful and not passed and _restarts(current):
        return None
    if status is None and not early and _needs_kink_test(current, stuck):
        before = state.point
        passed = _kink_test(current)
        if passed and state.point is not before and current.search(thorough=True):
            return None
        if (passed and hides_gain(current)) or (not passed and _restarts(current)):
            return None
        status = Status.ACCEPTABLE if passed else None
    if status is None:
        return Status.NON_FINITE if stuck is Stuck.UNDEFINED else Status.STALLED
    if not _finds_lower_neighbour(current):
        return status
    return None if state.progress.perturbations <= _PERTURBATIONS else Status.STALLED


def leave_kinked_constraint(current: Iterate) -> None:
    """Newton steps zigzag across a kink in a constraint and never get stuck; planes settle it."""
    state, point = current.state, current.state.point
    if not current.iteration or current.iteration % _ZIGZAG or not point.constrained:
        return
    if not current.problem.allowance.spare_gradients or len(point.x) > _MOST_SAMPLES // _SAMPLES:
        return
    if state.checks.kink_tests < _KINK_TESTS // 2 and _constraint_is_kinked(current):
        passed = _kink_test(current)
        state.restoration.end()
        current.restart_curvature()
        current.set_barrier(0.0 if passed else state.mu)
        if passed:
            current.get_stuck(Stuck.FLAT)


def _constraint_is_kinked(current: Iterate) -> bool:
    """Whether the constraints' gradient changes nearly as much over a short way as a long one."""
    problem, point = current.problem, current.state.point
    weights, generator = current.direction.weights.clone(), Generator("cpu").manual_seed(0)
    weights[: point.sizes[0]] = 0
    step = current.barrier.random_step(point.x, NEARBY, generator)

    def change(share: float) -> float:
        ends = (point.x + current.barrier.clip(point.x, s * step, 0.5) for s in (share, -share))
        ahead, behind = (weights @ problem.jacobian(x, point.cases) for x in ends)
        return float((ahead - behind).norm())

    far = change(1.0)
    return (
        far > _SHORT_WAY * float((weights @ point.jacobian).norm())
        and change(_SHORT_WAY) > _JUMP * far
    )


def _convergence(current: Iterate, stuck: Stuck | None) -> Status | None:
    """Solved, acceptable, or None if x is neither."""
    errors, tol = current.errors, current.settings.tol
    if errors.kkt <= tol:
        return Status.SOLVED
    if not stuck or not _nearly_feasible(current):
        return None
    nearby = _slopes_nearby(current)
    stationarity, predicted_gain = local_errors(current.system, current.direction, errors, nearby)
    if errors.feasible(tol) and max(stationarity, predicted_gain) <= tol:
        return Status.SOLVED
    close = stationarity <= tol**LOOSE_SLOPE and predicted_gain <= tol**LOOSE_GAIN
    return Status.ACCEPTABLE if close else None


def _restarts(current: Iterate) -> bool:
    """Go on with fresh curvature, if enough was gained since the last restart."""
    state = current.state
    if state.point.value >= state.progress.restarted_at - _WORTH_RESTART * current.resolution:
        return False
    current.restart_curvature()
    current.set_barrier(state.mu)
    return True


def _needs_kink_test(current: Iterate, stuck: Stuck | None) -> bool:
    if stuck in (None, Stuck.UNDEFINED) or current.state.checks.kink_tests >= _KINK_TESTS:
        return False
    return current.errors.kkt > current.settings.tol and _nearly_feasible(current)


def _kink_test(current: Iterate) -> bool:
    problem, point = current.problem, current.state.point
    # A steep slope may stand for the size of Φ only where `hides_gain` checks the other directions.
    slope = 0.0 if beyond_metric(current) else min(1.0, current.errors.slope)
    size = max(current.unit, LEAST_UNIT * slope)
    allowed = max(
        current.settings.tol**LOOSE_GAIN * size,
        ABOVE_NOISE * problem.noise(point),
        _KINK_MARGIN * current.negligible,
    )
    per_variable = problem.allowance.kink_samples
    samples = min(per_variable * (len(point.x) + _FEW_VARIABLES), _MOST_SAMPLES)
    if len(point.x) > _MOST_SAMPLES:
        samples = _SAMPLES * _FEW_VARIABLES  # only a kink of few pieces can pass in any case
    current.note(Event.KINK_TEST)
    violation = max(current.settings.tol, _nearly_feasible(current) * point.infeasibility**0.5)
    passed = passes_kink_test(current, allowed, violation, samples) and _nearly_feasible(current)
    current.state.checks.record_kink_test(passed)
    return passed


def _slopes_nearby(current: Iterate) -> Tensor:
    """The size of f around x, which the slope at the start may overstate by any factor."""
    problem, point = current.problem, current.state.point
    x = point.x + current.barrier.random_step(point.x, _NEIGHBOURHOOD, problem.generator)
    slopes = problem.objective.function.jacobian(x, point.cases[0].u[:1]).nan_to_num(0, 0, 0)
    return slopes[0] / problem.scales.searched[0]


def _nearly_feasible(current: Iterate) -> bool:
    return current.errors.feasible(_NEARLY_FEASIBLE * current.settings.tol)


def _far_from_optimal(current: Iterate) -> bool:
    return not current.negligible and current.errors.kkt > current.settings.tol**LOOSE_SLOPE


def _finds_lower_neighbour(current: Iterate) -> bool:
    """Move to a lower neighbour, if any: gradients also vanish at saddles and kinks."""
    state = current.state
    ceiling = state.point.value - _CLEARLY_LOWER * current.resolution
    lower = _random_neighbour(current, ceiling) or below_saddle(current, ceiling)
    if lower is None:
        return False
    state.progress.record_perturbation()
    current.note(Event.PERTURBATION)
    current.move_to(lower)
    current.restart_curvature()
    current.set_barrier(max(state.mu, _BARRIER_AFTER_SADDLE * current.unit))
    return True


def _random_neighbour(current: Iterate, ceiling: float) -> Point | None:
    point = current.state.point
    step = current.barrier.random_step(point.x, _NEIGHBOURHOOD, current.problem.generator)
    for side in (step, current.barrier.clip(point.x, -step, TO_BOUNDARY)):
        trial = current.problem.trial(point, point.x + side, current.resolution, ceiling)
        if trial and trial.point.value < ceiling:
            lower = current.problem.differentiate(trial.point)
            if lower and lower.infeasibility <= point.infeasibility:
                return lower
    return None


def _escapes_infeasibility(current: Iterate) -> bool:
    """Restoration also halts at saddles of ‖g‖², so try again from a few random neighbours."""
    state, point = current.state, current.state.point
    while state.progress.perturbations < _PERTURBATIONS:
        state.progress.record_perturbation()
        size = _WIDENING ** (state.progress.perturbations - 2)
        step = current.barrier.random_step(point.x, size, current.problem.generator)
        trial = current.problem.trial(point, point.x + step, current.resolution)
        moved = trial and current.problem.differentiate(trial.point)
        if moved:
            current.note(Event.PERTURBATION)
            current.move_to(moved)
            current.set_barrier(FIRST_BARRIER)
            state.restoration.begin(moved)
            return True
    return False
