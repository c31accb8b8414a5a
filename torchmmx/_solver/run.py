"""A run as a stream of records, which can be stopped and taken up again after any of them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from torchmmx._remedies import warn_caller

from .finish import move_to_best, result_of
from .iterate import Iterate
from .loop import iterations
from .problem import FINE, Options, Problem
from .result import SUCCESS, Event, Record, Result, Status
from .snapshot import Saved, resume, snapshot, warm_start
from .start import first_state, search_lightly, warm_started_state
from .state import Settings
from .step import is_dense

_DEFAULT_TOL = {torch.float64: 1e-8, torch.float32: 1e-5}  # what a gradient can still resolve
_SEARCHED = (*SUCCESS, Status.UNPROVED, Status.UNBOUNDED)  # these follow a thorough search at x

LastCheck = Callable[[Iterate, Status], Status | None]
"""Sees a success before it is reported. Returns the status, or None to let the run go on."""


class Run:
    """One solve: iterate over `records`, and then call `finish`.

    Attributes:
        current: the iterate.
        history: a record for the start point, and one for each iteration since.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        saved: Saved | None,
        warm_start: Saved | None = None,
    ) -> None:
        """`saved` is this run's own `snapshot`, and `warm_start` another run's `warm_start`."""
        self.problem = problem
        self.settings = settings = _settings(problem, options)
        self.began = time.perf_counter()
        self.history: list[Record] = []
        self.last_check: LastCheck = lambda current, success: success
        if warm_start is not None:
            search_lightly(problem)
        if saved is not None:
            state, self.history = resume(problem, settings, saved)
        elif warm_start is not None:
            state = warm_started_state(problem, warm_start)
        else:
            state = first_state(problem, settings, options.closeness)
            if state.checks.fault:
                warn_caller(state.checks.fault)
        self.earlier_seconds = self.history[-1].seconds if self.history else 0.0
        self.current = Iterate(problem, settings, state, max(0, len(self.history) - 1))

    def records(self) -> Iterator[None]:
        """Iterate until there is a status, and yield each time that `history` has grown."""
        current = self.current
        if not self.history:
            current.note(Event.SEARCH)  # the one that found the first working set
            self._record()
            yield
        if not len(current.state.point.x):
            current.conclude(self._status_at_fixed_x())
        while True:
            for _ in iterations(current):
                self._record()
                yield
            if (status := current.status) in SUCCESS:
                # The success stands only once the check is through, which a Ctrl-C may prevent.
                current.reopen()
                current.conclude(self.last_check(current, status))
            if current.status is not None:
                return
            self._record()
            yield

    def latest(self) -> Record:
        """The last record, with the tensors that only callbacks get."""
        point = self.current.state.point
        objective = self.problem.objective
        cases = point.cases[0]
        return replace(
            self.history[-1],
            x=self.problem.variables.export(point.x),
            points=objective.chart.embed(cases.u),
            values=(objective.function.sign * cases.value).to(self.problem.dtype),
        )

    def snapshot(self) -> Saved:
        return snapshot(self.problem, self.settings, self.current.state, self.history)

    def restore(self, saved: Saved) -> None:
        """Go to a snapshot of this run. `records` must then be called anew."""
        state, self.history = resume(self.problem, self.settings, saved)
        self.current = Iterate(self.problem, self.settings, state, len(self.history) - 1)

    def warm_start(self) -> Saved:
        """What lets another run on the same problem begin where this one has ended."""
        return warm_start(self.problem, self.current.state)

    def finish(self, reason: Status | None, at_once: bool = False) -> Result:
        """The result. `reason` is why the caller stopped the run; `at_once` forbids calls of f."""
        status = self.current.status or reason
        assert status is not None
        if at_once:
            self.current.stop_calling_f()
        may_move = status not in _SEARCHED and len(self.current.state.point.x) > 0
        if may_move and at_once:
            self.current.move_to(self.current.state.best)
        elif may_move:
            move_to_best(self.current, status)
        return result_of(self.current, status, self.history)

    def _record(self) -> None:
        current = self.current
        state = current.state
        objective = self.problem.objective
        # With every variable fixed there is no Newton system to take these from.
        kkt_error = violation = 0.0
        maximizers = 1
        if len(state.point.x):
            kkt_error = current.errors.kkt
            violation = current.errors.raw_violation
            maximizers = int(current.direction.weights[: state.point.sizes[0]].count_nonzero())
        record = Record(
            iteration=len(self.history),
            value=objective.function.sign * state.point.value * self.problem.scales.of_f,
            kkt_error=kkt_error,
            violation=violation,
            barrier=state.mu,
            penalty=state.control.penalty,
            primal_step=current.lengths[0],
            dual_step=current.lengths[1],
            maximizers=maximizers,
            f_calls=objective.function.calls,
            seconds=self.earlier_seconds + time.perf_counter() - self.began,
            event=current.event,
        )
        self.history.append(record)
        current.begin_iteration(record.iteration)
        self.problem.forget()

    def _status_at_fixed_x(self) -> Status:
        """When the bounds fix every variable, only the inner problem is left."""
        current = self.current
        point = self.problem.search(current.state.point, FINE * current.resolution, thorough=True)
        current.adopt(point)
        if self.problem.met_undefined_value():
            return Status.NON_FINITE
        feasible = point.infeasibility <= self.settings.tol**2
        return Status.SOLVED if feasible else Status.INFEASIBLE


def _settings(problem: Problem, options: Options) -> Settings:
    """The options that the iterations read, with the defaults that depend on the problem."""
    place = problem.variables.layout.place
    return Settings(
        tol=float(options.tol or _DEFAULT_TOL[place.dtype]),
        dense=is_dense(options.hessian, problem.variables.size, place.device),
        exchange=options.exchange,
        automatic=options.hessian == "auto",
    )
