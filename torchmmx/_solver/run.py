"""A run as a stream of records, which can be stopped and taken up again after any of them."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

from .finish import move_to_best, result_of
from .iterate import Iterate
from .loop import iterations
from .problem import FINE, Problem
from .result import SUCCESS, Record, Result, Status
from .snapshot import Saved, resume, snapshot, warm_start
from .start import first_curvature, first_point, inherited_state, search_lightly
from .state import FIRST_BARRIER, Settings, State
from .step import Barrier
from .termination import gradient_fault

_TO_CALLER = 5  # frames from a new run up to the call of `minimax`
_SEARCHED = (*SUCCESS, Status.UNPROVED, Status.UNBOUNDED)  # these follow a thorough search at x


class Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        saved: Saved | None,
        inherited: Saved | None = None,
    ) -> None:
        """`saved` is this run's own `snapshot`, and `inherited` the `legacy` of another run."""
        self.problem, self.settings = problem, settings
        self.began = time.perf_counter()
        self.history: list[Record] = []
        # Sees a success before it is reported, and may change the status or clear it.
        self.last_check: Callable[[Iterate], None] = lambda current: None
        if inherited is not None:
            search_lightly(problem)
        if saved is None and inherited is not None:
            state = inherited_state(problem, inherited)
        elif saved is None:
            point = first_point(problem)
            duals = Barrier(*problem.variables.limits()).first_duals(point.x, FIRST_BARRIER)
            curvature = first_curvature(problem, point, settings)
            state = State(point, duals, curvature, point, point.value)
            state.checks.fault = gradient_fault(problem, point, aside=True)
            if state.checks.fault:
                warnings.warn(state.checks.fault, stacklevel=_TO_CALLER)
        else:
            state, self.history = resume(problem, settings, saved)
        self.earlier = self.history[-1].seconds if self.history else 0.0
        self.current = Iterate(problem, settings, state)
        self.current.iteration = max(0, len(self.history) - 1)

    def records(self) -> Iterator[None]:
        """Iterate, with `history` one record longer each time."""
        current = self.current
        if not self.history:
            self._record()
            yield
        current.event = ""
        if not len(current.state.point.x):
            self._solve_at_fixed_x()
        while True:
            for _ in iterations(current):
                self._record()
                yield
            if current.status in SUCCESS:
                self.last_check(current)
            if current.status is not None:
                return
            self._record()
            yield

    def latest(self) -> Record:
        """The last record, with the tensors that only callbacks get."""
        point, objective = self.current.state.point, self.problem.objective
        cases = point.cases[0]
        return replace(
            self.history[-1],
            x=self.problem.variables.export(point.x),
            points=objective.chart.embed(cases.u),
            values=(objective.function.sign * cases.value).to(objective.chart.place.dtype),
        )

    def snapshot(self) -> Saved:
        return snapshot(self.problem, self.settings, self.current.state, self.history)

    def restore(self, saved: Saved) -> None:
        """Go to a snapshot of this run. `records` must then be called anew."""
        state, self.history = resume(self.problem, self.settings, saved)
        self.current = Iterate(self.problem, self.settings, state)
        self.current.iteration = len(self.history) - 1

    def legacy(self) -> Saved:
        """What lets another run on the same problem begin where this one has ended."""
        return warm_start(self.problem, self.current.state)

    def finish(self, reason: str | None, at_once: bool = False) -> Result:
        """The result. `reason` is why the caller stopped the run; `at_once` forbids calls of f."""
        status = self.current.status or Status(str(reason))
        if at_once:
            self.current.move_to(self.current.state.best)
        elif status not in _SEARCHED and len(self.current.state.point.x):
            move_to_best(self.current, status)
        return result_of(self.current, status, self.history)

    def _record(self) -> None:
        current, state, objective = self.current, self.current.state, self.problem.objective
        movable = len(state.point.x) > 0
        weights = current.direction.weights[: state.point.sizes[0]] if movable else None
        record = Record(
            iteration=len(self.history),
            value=objective.function.sign * state.point.value * self.problem.scales.searched[0],
            kkt_error=current.errors.kkt if movable else 0.0,
            violation=current.errors.raw_violation if movable else 0.0,
            barrier=state.mu,
            penalty=state.control.penalty,
            primal_step=current.lengths[0],
            dual_step=current.lengths[1],
            maximizers=1 if weights is None else int(weights.count_nonzero()),
            f_calls=objective.function.calls,
            seconds=self.earlier + time.perf_counter() - self.began,
            event=current.event,
        )
        self.history.append(record)
        current.iteration = record.iteration
        current.event, current.lengths = "", (0.0, 0.0)
        self.problem.forget()

    def _solve_at_fixed_x(self) -> None:
        """When the bounds fix every variable, only the inner problem is left."""
        current = self.current
        point = self.problem.search(current.state.point, FINE * current.resolution, thorough=True)
        current.state.point = point
        feasible = point.infeasibility <= self.settings.tol**2
        current.status = Status.SOLVED if feasible else Status.INFEASIBLE
