"""The algorithm of Žaković, Rustem and Pistikopoulos (2005), with its line numbers as comments.

`Run` does lines 1 and 2. A phase that can end the run returns its status, or None to go on.
"""

from collections.abc import Iterator

from .iterate import Iterate
from .problem import ABOVE_NOISE
from .result import Event, Status
from .state import Stuck
from .step import LineSearch, NewCases, Step, merit_for, reduced
from .termination import final_status, hold_blocked, leave_kinked_constraint, whiten_if_slow

_RETRIES = 3  # of one step with newly found cases; each costs a new Newton system
_FLAT = 1e-3  # a broken constraint whose scaled value and gradient are below this gets a new scale
_DIVERGED = 1e13  # in scaled units, beyond which float64 has hardly a digit left for a step
_LAST_SEARCHES = 5  # before "unbounded", since x may only be exploiting a case that is hard to find


def iterations(current: Iterate) -> Iterator[None]:
    """Yield after each iteration, when `current.state` is complete, until there is a status."""
    state = current.state
    while current.status is None:  # 3
        while current.status is None and not current.centered():  # 5
            _rescale_if_flat(current)
            if state.restoration.active:
                _restoration_step(current)
            else:
                whiten_if_slow(current)
                hold_blocked(current)
                _newton_step(current)  # 6 to 8
            leave_kinked_constraint(current)
            _search_if_due(current)
            current.conclude(_unbounded_status(current))
            yield  # 9
        if current.status is not None:
            return
        if state.mu > current.least_barrier() and current.errors.kkt > current.settings.tol:
            stuck = state.progress.stuck is not None
            current.set_barrier(reduced(state.mu, current.unit, stuck))  # 11
        else:
            current.conclude(final_status(current))
            if current.status is None:
                yield


def _newton_step(current: Iterate) -> None:
    """Step along Δw. If no step can be taken, begin restoration or mark the state as stuck.

    A rejected trial point may show cases that the working set lacks. They join it, and the
    direction is computed again.
    """
    state = current.state
    for retries in range(_RETRIES + 1):
        system, direction = current.system, current.direction  # line 6
        merit = merit_for(system, direction, state.curvature, state.mu, state.control)
        if not merit.consistent and not current.feasible():
            state.restoration.begin(state.point)
            return
        search = LineSearch(current.problem, system, direction, merit)
        found = state.control.find_step(search, current.settings.tol, retries < _RETRIES)  # line 7
        if not isinstance(found, NewCases):
            break
        current.move_to(found.point)
    if isinstance(found, Step):
        current.accept(found, search)  # line 8
        _check_progress(current, found, search)
    elif current.feasible():
        current.get_stuck(Stuck.NO_STEP if search.defined else Stuck.UNDEFINED)
    else:
        state.restoration.begin(state.point)


def _check_progress(current: Iterate, step: Step, search: LineSearch) -> None:
    """End the inner loop, or turn to restoration, when the steps have stopped paying."""
    state, feasible = current.state, current.feasible()
    futile = state.restoration.is_needed_after(search.start, step.point, step.primal, feasible)
    gained = state.progress.record_step(step.gain, current.errors.kkt, current.negligible)
    flat = gained < max(state.mu, ABOVE_NOISE * search.noise, current.negligible)
    if futile or (flat and not feasible):
        state.restoration.begin(state.point)
    elif flat:
        current.get_stuck(Stuck.FLAT)


def _rescale_if_flat(current: Iterate) -> None:
    """After a start on a steep wall, a broken constraint can look met at its first scale."""
    errors = current.errors
    scale_is_large = errors.violation < _FLAT * errors.raw_violation
    is_flat = errors.violation < _FLAT * min(1.0, errors.distance)
    if scale_is_large and is_flat and not current.feasible():
        current.rescale_constraints()


def _restoration_step(current: Iterate) -> None:
    """Lower the violation alone. Where that is stationary, go straight to termination."""
    point = current.state.restoration.step(current.problem, current.barrier, current.state.point)
    current.note(Event.RESTORATION)
    if point is None:
        current.set_barrier(0.0)
        current.get_stuck(Stuck.INFEASIBLE)
    else:
        current.accept_restoration(point)


def _search_if_due(current: Iterate) -> None:
    schedule, stuck = current.state.schedule, current.state.progress.stuck
    schedule.record_step()
    if stuck is Stuck.NO_STEP and current.peaks_lag():
        current.search(thorough=True)  # since the lag may be all that stopped the line search
    elif schedule.is_due(current.problem, current.extent, current.settings.exchange, bool(stuck)):
        current.search()


def _unbounded_status(current: Iterate) -> Status | None:
    """UNBOUNDED if x or -Φ has run off to infinity, and no search finds a case that stops it."""
    state = current.state
    diverged = max(-state.point.value, current.extent) > _DIVERGED
    if not diverged or state.point.value > state.best.value:
        return None
    for _ in range(_LAST_SEARCHES):
        current.search(thorough=True)
        if not (current.feasible() and state.point.value < state.first_value):
            return None
    return Status.UNBOUNDED
