"""The stages of a design run: solves from several starts, the final check, and one more solve if
that check disagrees."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._monitor.signals import stop_requests
from torchmmx._solver.record import Record

from ._blocks import LIMIT_TOLERANCE
from ._cube import from_cube
from ._information import TIGHT
from ._journal import Journal
from ._judge import judge
from ._population import ROUNDS, Breeder, Population
from ._result import MESSAGES, SUCCESSES, Result
from ._solve import Outcome, Settings, UndefinedStart, solve
from ._study import Study, seeded
from ._tidy import tidied
from ._watch import Watch

SMALL = 8
"""Up to this many free numbers, one screened start is the default."""

BRIEF = 20
"""Iterations for a first design that only seeds the population."""

GENERATIONS = 3

OVERSTATED = 2e-3
"""If the final check finds a score lower than the solver's by this much, the solver runs again."""

TIE = 1e-4
"""Between scores this close, the design whose solve converged is preferred."""


class Campaign:
    def __init__(self, study: Study, settings: Settings, journal: Journal, watch: Watch) -> None:
        self.study, self.settings, self.journal, self.watch = study, settings, journal, watch
        self.small = study.layout.size <= SMALL
        self.starts = settings.starts or (1 if self.small else 2)
        self.outcomes: list[Outcome] = []
        self.contenders: list[Outcome] = []  # designs that no solve has vouched for
        self.stop: str | None = None  # the status of a run that is cut short

    def run(self, first: Tensor) -> Result:
        tolerance, brief = self._tolerance(), self.starts > 1 and not self.small
        self._solve("parent" if brief else "solve 1", first, tolerance, brief)
        for number in range(2, self.starts + 1):
            if (start := self._next_start(number)) is not None:
                self._solve(f"solve {number}", start, tolerance)
        judged = [self._judged(outcome) for outcome in (self._ranked()[0], *self.contenders)]
        if self._doubtful(*judged[0]) and self._may_go_on():
            stage, x = f"polish {self.starts}", judged[0][0].x
            if again := self._solve(stage, x, max(TIGHT, tolerance / 10)):
                judged.append(self._judged(again))
        return self._completed(*max(judged, key=_merit))

    def _tolerance(self) -> float:
        """Of the integration. The criterion is flat at its optimum, so the design has about half
        as many correct digits; a small problem can afford to get them all."""
        if self.settings.tol is not None:
            return max(TIGHT, min(1e-6, 100 * self.settings.tol))
        return TIGHT if self.small else 1e-6

    def _may_go_on(self) -> bool:
        limit = self.settings.max_iter
        if self.stop is None and limit is not None and len(self.watch.history) > limit:
            self.stop = "iteration_limit"
        return self.stop is None

    def _ranked(self) -> list[Outcome]:
        return sorted(self.outcomes, key=lambda o: _rank(o.violation, o.score, o), reverse=True)

    def _solve(
        self, stage: str, start: Tensor, tolerance: float, brief: bool = False
    ) -> Outcome | None:
        """None if a later start cannot be integrated, which does not end the run."""
        saved = self.journal.finished(stage)
        if saved is None:
            saved = self._fresh_solve(start, tolerance, brief)
            if self.stop is None:
                self.journal.finish(stage, saved)
        if not saved:
            return None
        like = self.study.nominal
        outcome = Outcome(**saved | {"x": saved["x"].to(like), "worst": saved["worst"].to(like)})
        self.outcomes.append(outcome)
        self.watch.extend([Record(*row) for row in outcome.history])
        return outcome

    def _fresh_solve(self, start: Tensor, tolerance: float, brief: bool) -> dict[str, Any]:
        given, earlier = self.settings, self.outcomes
        left = None if given.max_iter is None else given.max_iter - len(self.watch.history)
        brief = brief and (left is None or left > BRIEF)
        engine = (earlier and earlier[-1].engine) or given.engine  # a handover holds for all
        settings = replace(
            given, engine=engine, max_iter=BRIEF if brief else left, seed=given.seed + len(earlier)
        )
        store = self.journal if self.journal.file else None
        try:
            outcome = solve(self.study, start, settings, tolerance, store, self.watch)
        except UndefinedStart:
            if not earlier:
                raise
            return {}
        # The solver's own iteration limit ends only that start, if there are others.
        exhausted = not brief and (left is not None or self.starts == 1)
        if outcome.status in ("interrupted", "time_limit", exhausted and "iteration_limit"):
            self.stop = outcome.status
        return outcome._asdict()

    def _next_start(self, number: int) -> Tensor | None:
        """The best design of a population search; None if the run stops before it is solved."""
        if not self._may_go_on():
            return None
        breeder, ranked = Breeder(self.study), self._ranked()
        found = torch.stack([outcome.x for outcome in ranked])
        # Now and then a population starts from nothing, or all would share one ancestor.
        population = breeder.founded(found[: 0 if number % 3 == 1 else 3])
        for index in range(len(ROUNDS) * (1 if self.small else GENERATIONS)):
            advance = partial(self._round, breeder, population, number, index)
            *fields, row = self.journal.once(f"start {number}, round {index + 1}", advance)
            population = Population(*(field.to(found) for field in fields))
            self.watch.extend([Record(*row)])
            if not self._may_go_on():
                x, worst = self._leader(population)
                self.contenders.append(ranked[0]._replace(x=x, worst=worst, status=""))
                return None
        converged = [i for i, outcome in enumerate(ranked) if outcome.status in SUCCESSES]
        return breeder.novel(population, [found[index] for index in converged])

    def _leader(self, population: Population) -> tuple[Tensor, Tensor]:
        x = from_cube(self.study.layout, population.z[:1])[0]
        return x, self.study.chart.embed(population.u[0])

    def _round(self, breeder: Breeder, before: Population, number: int, index: int) -> list[Any]:
        """One round of the search counts as an iteration, so it is shown and can be stopped."""
        began = time.monotonic()
        after = breeder.advanced(before, index, seeded(self.settings.seed, number, index))
        record = replace(
            self.watch.history[-1],
            iteration=0,
            value=after.scores.min().item(),
            primal_step=0.0,
            dual_step=0.0,
            f_calls=breeder.screen.calls,
            seconds=time.monotonic() - began,
            event="p",
        )
        x, points = self._leader(after)
        asked = self.watch(replace(record, x=x, points=points, values=after.scores))
        with stop_requests() as signal:
            late = self.settings.time_left() == 0
            stop = "interrupted" if asked or signal.made else "time_limit" if late else None
        self.stop = self.journal.agreed(stop)
        return [*after, list(vars(record).values())]

    def _judged(self, outcome: Outcome) -> tuple[Outcome, Result]:
        numbers = tidied(self.study, outcome.x, outcome.worst)
        seed = self.settings.seed + len(self.outcomes)
        return outcome, judge(self.study, numbers, seed, known=outcome.worst)

    def _doubtful(self, outcome: Outcome, result: Result) -> bool:
        """Whether the solver missed a worst case, used integration error, or fell short."""
        rounded = any(getattr(experiment, "runs", None) for experiment in self.study.experiments)
        lower = result.success and result._score < outcome.score - OVERSTATED and not rounded
        missed = result.status == "infeasible" and outcome.status != "infeasible"
        doubt = lower or missed or outcome.status in ("stalled", "iteration_limit")
        return self.stop is None and self.journal.agreed(doubt)

    def _completed(self, best: Outcome, result: Result) -> Result:
        status = self.stop or best.status
        if self.stop is None and status in ("infeasible", "iteration_limit"):
            status = "stalled"  # unless the final check has worse to say
        message = MESSAGES[status]
        if not result.success:
            status = self.stop or result.status
            message = f"{message} {result.message}" if self.stop else result.message
        history = tuple(self.watch.history)
        return replace(
            result,
            status=status,
            message=message,
            engine=self.outcomes[-1].engine,
            iterations=len(history) - 1,
            kkt_error=best.kkt_error,
            f_calls=history[-1].f_calls,
            history=history,
        )


def _rank(violation: float, score: float, outcome: Outcome) -> tuple[float, float]:
    return -max(violation, LIMIT_TOLERANCE), score + TIE * (outcome.status in SUCCESSES)


def _merit(judged: tuple[Outcome, Result]) -> tuple[bool, float, float]:
    outcome, result = judged
    return result.success, *_rank(result.violation, result._score, outcome)
