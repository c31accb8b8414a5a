"""Lines 6 to 9 of the algorithm: one step, and the updates that follow it."""

from .iterate import Iterate
from .line_search import Lesson, LineSearch, Step
from .merit import merit_for
from .restoration import restore
from .state import FIRST_RADIUS

_WINDOW = 10  # steps over which progress is judged
_SHORT_WINDOW = 5  # the same for an f that says which gains are negligible
_LESSONS = 3  # per iteration
_DIVERGED = 1e13


def newton_step(current: Iterate) -> None:
    """Step along Δw. If no step can be taken, begin restoration or mark the state as stuck."""
    state = current.state
    for lessons in range(_LESSONS + 1):
        system, direction = current.system, current.direction  # line 6
        merit = merit_for(system, direction, state.curvature, state.mu, state.penalty)
        if not merit.consistent and not current.feasible():
            return current.begin_restoration()
        search = LineSearch(current.problem, system, direction, merit)
        found = _watchdog(current, search) or search.armijo(state.radius, lessons < _LESSONS)
        if not isinstance(found, Lesson):  # line 7
            break
        current.move_to(found.point)
    if isinstance(found, Step):
        _accept(current, found, search)  # line 8
        _review(current, found, search)
    elif current.feasible():
        state.stuck = "no step" if search.defined else "undefined"
    else:
        current.begin_restoration()


def restoration_step(current: Iterate) -> None:
    state = current.state
    found = restore(current.problem, current.barrier, state.point, state.damping)
    current.event += "r"
    if found is None:
        current.set_barrier(0.0)
        state.stuck = "infeasible"
        return
    point, state.damping = found
    current.lengths = (1.0, 0.0)
    current.move_to(point)
    if point.infeasibility <= state.restoring or current.feasible():
        # The multipliers and the curvature from before belong to another place.
        state.restoring = 0.0
        state.duals = current.barrier.first_duals(point.x, state.mu)
        current.move_to(point.weighted(0 * point.weights))
        current.restart_curvature()
        current.set_barrier(state.mu)


def look_around(current: Iterate) -> None:
    """Search all of Y when that is due, and notice an x that runs off to infinity."""
    state, extent = current.state, current.extent
    state.unsearched += 1
    if _search_is_due(current, extent):
        current.search()
    if max(-state.point.value, extent) > _DIVERGED and state.point.value <= state.best.value:
        current.search()
        if current.feasible() and state.point.value < state.first_value:
            current.status = "unbounded"


def _watchdog(current: Iterate, search: LineSearch) -> Step | None:
    """Judge by ‖F‖² once g is nearly zero and (8) fails, or where Ψ is lost in rounding."""
    state, merit = current.state, search.merit
    state.watching |= merit.raised and state.point.infeasibility <= current.settings.tol
    if not (state.watching or -merit.slope < 10 * search.noise):
        return None
    found = search.watchdog(state.radius)
    state.watching &= found is not None
    return found


def _accept(current: Iterate, step: Step, search: LineSearch) -> None:
    state, old, new = current.state, search.start, step.point
    # After a step below the doubt, the gradient shows how well the peaks were climbed and no more.
    if search.doubt <= -step.primal * search.merit.slope:
        # Each weight has passed to its maximiser's new position, so this includes their movement.
        change = new.weights @ new.jacobian - old.weights @ old.jacobian
        state.curvature = state.curvature.updated(new.x - old.x, change)
    state.radius = max(3 * step.primal * search.length, state.radius / 2, FIRST_RADIUS / 10)
    state.shift = _next_shift(state.shift, step.primal / search.primal, search)
    state.duals = step.duals
    if step.event != "w":
        state.penalty = search.merit.penalty
    current.event += step.event
    current.lengths = (step.primal, step.dual)
    current.move_to(new)


def _next_shift(shift: float, cut: float, search: LineSearch) -> float:
    """A step that was cut to a fraction shows that H is too low, by about that fraction.

    Shifting H turns the next step as a trust region would, which shortening alone does not.
    """
    if cut >= 0.5:
        return 0.3 * shift
    bend = -search.merit.slope / float(search.direction.x.square().sum())
    return max(shift, min(1.0, bend / max(cut, 1e-3)))


def _review(current: Iterate, step: Step, search: LineSearch) -> None:
    """End the inner loop, or turn to restoration, when the steps have stopped paying."""
    state, feasible = current.state, current.feasible()
    futile = step.point.infeasibility > 0.8 * search.start.infeasibility and step.primal < 0.1
    state.crawling = state.crawling + 1 if futile and not feasible else 0
    window = _SHORT_WINDOW if current.negligible else _WINDOW
    state.gains = [*state.gains[1 - window :], step.gain]
    if current.errors.kkt < state.least_error / 4 and not current.negligible:
        state.gains, state.least_error = [], current.errors.kkt
    wanted = max(state.mu, 10 * search.noise, current.negligible)
    flat = len(state.gains) == window and sum(state.gains) < wanted
    if state.crawling >= 4 or (flat and not feasible):
        current.begin_restoration()
    elif flat:
        state.stuck = "flat"


def _search_is_due(current: Iterate, extent: float) -> bool:
    state, problem, exchange = current.state, current.problem, current.settings.exchange
    if not exchange and all(maximizer.chart.finite for maximizer in problem.maximizers):
        return False
    # An x that runs away may only be exploiting cases that are missing.
    if extent > 10 * max(10.0, state.searched_extent):
        return True
    return state.unsearched >= problem.objective.effort.period and not (exchange or state.stuck)
