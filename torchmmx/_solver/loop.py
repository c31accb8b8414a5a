"""The paper's algorithm. The comments give its line numbers; `Run` does lines 1 and 2."""

from collections.abc import Iterator

from .barrier import reduced
from .conditioning import hold_blocked, whiten_if_slow
from .iterate import Iterate
from .steps import newton_step, restoration_step, search_if_due
from .termination import final_status, leave_kinked_constraint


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
