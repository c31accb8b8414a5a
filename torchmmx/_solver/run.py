"""A run as a stream of records, which can be stopped and taken up again after any of them."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from .barrier import Barrier
from .curvature import identity
from .loop import iterate
from .problem import Problem
from .record import Record
from .result import SUCCESS, Result, result_of, settle
from .snapshot import resume, snapshot
from .start import first_point
from .state import FIRST_BARRIER, Settings, State
from .stepper import Stepper


class Run:
    def __init__(self, problem: Problem, settings: Settings, saved: dict[str, Any] | None) -> None:
        self.problem, self.settings = problem, settings
        self.began = time.perf_counter()
        self.history: list[Record] = []
        if saved is None:
            point = first_point(problem)
            duals = Barrier(*problem.variables.limits()).first_duals(point.x, FIRST_BARRIER)
            state = State(point, duals, identity(point.x, settings.dense), point, point.value)
        else:
            state, self.history = resume(problem, settings, saved)
        self.earlier = self.history[-1].seconds if self.history else 0.0
        self.stepper = Stepper(problem, settings, state)

    def records(self) -> Iterator[None]:
        """Iterate, with `history` one record longer each time."""
        stepper = self.stepper
        if not self.history:
            yield self._record()
        stepper.event = ""
        if not len(stepper.state.point.x):
            return self._judge_fixed_point()
        for _ in iterate(stepper):
            yield self._record()

    def latest(self) -> Record:
        """The last record, with the tensors that only callbacks get."""
        point, objective = self.stepper.state.point, self.problem.objective
        cases = point.cases[0]
        return replace(
            self.history[-1],
            x=self.problem.variables.export(point.x),
            points=objective.chart.embed(cases.u),
            values=(objective.function.sign * cases.value).to(objective.chart.place.dtype),
        )

    def snapshot(self) -> dict[str, Any]:
        return snapshot(self.problem, self.settings, self.stepper.state, self.history)

    def finish(self, reason: str | None, at_once: bool = False) -> Result:
        """The result. `reason` is why the caller stopped the run; `at_once` forbids calls of f."""
        status = self.stepper.status or reason
        assert status is not None
        if at_once:
            self.stepper.move_to(self.stepper.state.best)
        elif status not in SUCCESS and len(self.stepper.state.point.x):
            settle(self.stepper, thorough=status != "interrupted")
        return result_of(self.stepper, status, self.history)

    def _record(self) -> None:
        stepper, state, objective = self.stepper, self.stepper.state, self.problem.objective
        movable = len(state.point.x) > 0
        weights = stepper.direction.weights[: state.point.sizes[0]] if movable else None
        record = Record(
            iteration=len(self.history),
            value=objective.function.sign * state.point.value * self.problem.scales.searched[0],
            kkt_error=stepper.errors.kkt if movable else 0.0,
            violation=stepper.errors.raw_violation if movable else 0.0,
            barrier=state.mu,
            penalty=state.penalty,
            primal_step=stepper.lengths[0],
            dual_step=stepper.lengths[1],
            maximizers=1 if weights is None else int(weights.count_nonzero()),
            f_calls=objective.function.calls,
            seconds=self.earlier + time.perf_counter() - self.began,
            event=stepper.event,
        )
        self.history.append(record)
        stepper.event = ""
        self.problem.forget()

    def _judge_fixed_point(self) -> None:
        """When the bounds fix every variable, only the inner problem is left."""
        stepper = self.stepper
        point = self.problem.search(stepper.state.point, 1e-3 * stepper.resolution, thorough=True)
        stepper.state.point = point
        stepper.status = "solved" if point.infeasibility <= self.settings.tol**2 else "infeasible"
