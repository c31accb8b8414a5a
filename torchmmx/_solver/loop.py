"""The paper's algorithm: two nested loops."""

from collections.abc import Iterator

from .barrier import reduced
from .stepper import Stepper
from .verdict import judge


def iterate(run: Stepper) -> Iterator[None]:
    """Yield after each iteration, with `run.state` complete. Sets `run.status` at the end."""
    state = run.state
    while run.status is None:  # line 3
        while not run.centered():  # line 5
            run.step()  # lines 6 to 9
            yield
            if run.status is not None:
                return
        if state.mu > run.least_barrier() and not run.errors.kkt <= run.settings.tol:
            run.set_barrier(reduced(state.mu, run.errors.unit, bool(state.stuck)))  # line 11
        else:
            run.status = judge(run)
            if run.status is None:
                yield
