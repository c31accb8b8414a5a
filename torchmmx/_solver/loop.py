"""The paper's algorithm. The comments give its line numbers; `Run` does lines 1 and 2.

Lines 6 to 9 of the algorithm: one step, and the updates that follow it.
"""

from collections.abc import Iterator

from .iterate import Iterate
from .problem import ABOVE_NOISE
from .result import Event, Status
from .state import Stuck
from .step import LineSearch, NewCases, Step, merit_for, reduced
from .termination import final_status, hold_blocked, leave_kinked_constraint, whiten_if_slow

_RETRIES = 3  # of one step with newly found cases; each costs a new Newton system
_DIVERGED = 1e13  # in scaled units, beyond which float64 has hardly a digit left for a step
_LAST_SEARCHES = 5  # a runaway x may only be exploiting a case that is hard to find


def iterations(current: Iterate) -> Iterator[None]:
    """Yield after each iteration, when `current.state` is complete, until there is a status."""
    state = current.state
    while current.status is None:  # 3
        while current.status is None and not current.centered():  # 5
            if state.restoration.active:
                restoration_step(current)
            else:
                whiten_if_slow(current)
                hold_blocked(current)
                newton_step(current)  # 6 to 8
            leave_kinked_constraint(current)
            search_if_due(current)
            yield  # 9
        if current.status is not None:
            return
        if state.mu > current.least_barrier() and current.errors.kkt > current.settings.tol:
            stuck = state.progress.stuck is not None
            current.set_barrier(reduced(state.mu, current.unit, stuck))  # 11
        else:
            current.status = final_status(current) or current.status
            if current.status is None:
                yield


def newton_step(current: Iterate) -> None:
    """Step along Δw. If no step can be taken, begin restoration or mark the state as stuck."""
    state = current.state
    for retries in range(_RETRIES + 1):
        system, direction = current.system, current.direction  # line 6
        merit = merit_for(system, direction, state.curvature, state.mu, state.control.penalty)
        if not merit.consistent and not current.feasible():
            return state.restoration.begin(state.point)
        search = LineSearch(current.problem, system, direction, merit)
        found = state.control.find_step(search, current.settings.tol, retries < _RETRIES)  # line 7
        if not isinstance(found, NewCases):
            break
        current.move_to(found.point)
    if isinstance(found, Step):
        _accept(current, found, search)  # line 8
        _check_progress(current, found, search)
    elif current.feasible():
        state.progress.stuck = Stuck.NO_STEP if search.defined else Stuck.UNDEFINED
    else:
        state.restoration.begin(state.point)


def restoration_step(current: Iterate) -> None:
    state = current.state
    point = state.restoration.step(current.problem, current.barrier, state.point)
    current.event += Event.RESTORATION
    if point is None:
        current.set_barrier(0.0)
        state.progress.stuck = Stuck.INFEASIBLE
        return
    current.lengths = (1.0, 0.0)
    current.move_to(point)
    if point.infeasibility <= state.restoration.target or current.feasible():
        state.restoration.end()
        # The multipliers and the curvature from before belong to another place.
        state.duals = current.barrier.first_duals(point.x, state.mu)
        current.move_to(point.weighted(0 * point.weights))
        current.restart_curvature()
        current.set_barrier(state.mu)


def search_if_due(current: Iterate) -> None:
    """Search all of Y when that is due, and notice an x that runs off to infinity."""
    state, extent = current.state, current.extent
    state.schedule.steps += 1
    stuck = state.progress.stuck is not None
    if state.schedule.is_due(current.problem, extent, current.settings.exchange, stuck):
        current.search()
    if max(-state.point.value, extent) > _DIVERGED and state.point.value <= state.best.value:
        for _ in range(_LAST_SEARCHES):
            current.search(thorough=True)
            if not (current.feasible() and state.point.value < state.first_value):
                return
        current.status = Status.UNBOUNDED


def _accept(current: Iterate, step: Step, search: LineSearch) -> None:
    state, old, new = current.state, search.start, step.point
    # If the step gains less than the maximisers' error, the change of gradient is mostly error.
    if search.ascent_error <= -step.primal * search.merit.slope:
        # Each weight has passed to its maximiser's new position, so this includes their movement.
        change = new.weights @ new.jacobian - old.weights @ old.jacobian
        state.curvature = state.curvature.updated(new.x - old.x, change)
    state.control.update(step, search)
    state.duals = step.duals
    current.event += step.event
    current.lengths = (step.primal, step.dual)
    current.move_to(new)


def _check_progress(current: Iterate, step: Step, search: LineSearch) -> None:
    """End the inner loop, or turn to restoration, when the steps have stopped paying."""
    state, feasible = current.state, current.feasible()
    futile = state.restoration.is_needed_after(search.start, step.point, step.primal, feasible)
    gained = state.progress.record(step.gain, current.errors.kkt, current.negligible)
    flat = gained < max(state.mu, ABOVE_NOISE * search.noise, current.negligible)
    if futile or (flat and not feasible):
        state.restoration.begin(state.point)
    elif flat:
        state.progress.stuck = Stuck.FLAT
