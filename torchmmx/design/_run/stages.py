"""The stages of a design run: solves from several starts, the final check, one more solve if
that check disagrees, and the closing solve on the adjoint engine."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._monitor import Halt, Relay, stop_requests
from torchmmx._ode import FASTEST
from torchmmx._solver import Record

from .._describe import LIMIT_TOLERANCE
from .._measure import TIGHT
from .._problem import Study, from_cube, repair, seeded
from .._search import ROUNDS, Population, PopulationSearch
from .checkpoint import Journal
from .deadline import CHECK, Deadline, NoDeadline
from .final_check import judge, unchecked
from .progress import Watch
from .result import MESSAGES, SUCCESSES, Result
from .rounding import as_numbers, tidied
from .solve import Outcome, Settings, UndefinedStart, solve

SMALL = 8
"""Up to this many free numbers, one screened start is the default."""

FEW_SENSITIVITIES = 24
"""Up to this many states times parameters, a search of the set is cheap at any tolerance."""

BRIEF = 1
"""Iterations for a first design that only seeds the population, which climbs far more cheaply."""

GENERATIONS = 3

OVERSTATED = 2e-3
"""If the final check finds a score lower than the solver's by this much, the solver runs again."""

TIE = 1e-4
"""Between scores this close, the design whose solve converged is preferred."""


Judged = tuple[Outcome, Result]


def count_starts(study: Study, settings: Settings) -> int:
    return settings.starts or (1 if study.layout.size <= SMALL else 2)


def closes_on_adjoint(study: Study, settings: Settings) -> bool:
    """Whether the fastest engine does the searching, and the adjoint engine the last solve."""
    return study.dynamic and settings.engine == "adjoint" and settings.starts != 1


class Campaign:
    def __init__(
        self,
        study: Study,
        settings: Settings,
        journal: Journal,
        watch: Watch,
        deadline: Deadline | None = None,
    ) -> None:
        self.study, self.settings, self.journal, self.watch = study, settings, journal, watch
        self.deadline = deadline or NoDeadline()
        self.small = study.layout.size <= SMALL
        self.starts = count_starts(study, settings)
        self.closing = closes_on_adjoint(study, settings)
        # By its own name the compiled engine would explain a fallback in every solve.
        self.engine = FASTEST if self.closing or settings.engine == "compiled" else settings.engine
        self.outcomes: list[Outcome] = []
        self.contenders: list[Outcome] = []  # designs that no solve has vouched for
        self.suspects: Tensor | None = None  # the scenarios of the latest population's leader
        self.stop: str | None = None  # the status of a run that is cut short

    def run(self, first: Tensor) -> Result:
        tolerance, brief = self._tolerance(), self.starts > 1 and not self.small
        self.watch.enter("solving from start 1")
        self._solve("parent" if brief else "solve 1", first, tolerance, brief)
        for number in range(2, self.starts + 1):
            if (start := self._next_start(number)) is not None:
                self.watch.enter(f"solving from start {number}")
                self._solve(f"solve {number}", start, tolerance)
        self.watch.enter("checking the best design" if self.closing else "final check")
        outcomes = (*self._ranked()[:1], *self.contenders)
        judged = [self._judged(outcome, not self.closing) for outcome in outcomes]
        if self._doubtful(*judged[0]) and self._may_go_on():
            self.watch.enter("polishing", new=False)
            stage, x = f"polish {self.starts}", judged[0][0].x
            if again := self._solve(stage, x, max(TIGHT, tolerance / 10)):
                judged.append(self._judged(again, not self.closing))
                tolerance = max(TIGHT, tolerance / 10) if _best(judged)[0] is again else tolerance
        best = _best(judged)
        if self.closing and self.stop is None and self.journal.agreed(best[1].success):
            best = self._closed(best, tolerance)
        return self._completed(*best)

    def abandon(self, x: Tensor, status: str) -> Result:
        """The result of a run that was stopped before its first solve."""
        self.stop = status
        self.watch.enter("final check", new=False)
        return self._completed(*self._judged(self._unsolved(x), confirm=False))

    def _closed(self, best: Judged, tolerance: float) -> Judged:
        """The design of a solve on the adjoint engine that begins where the best has ended."""
        parent, last = best[0], None
        # The checkpoint of an earlier release may hold solves on the adjoint engine.
        if parent.engine != "adjoint" and self._may_go_on():
            self.watch.enter("solving on the adjoint engine")
            last = self._solve(f"adjoint {self.starts}", parent.x, tolerance, parent=parent)
        if self.stop is not None:
            return best
        self.watch.enter("final check")
        if last is not None:
            closed = self._judged(last, confirm=True)
            succeeded = closed[1].success and (last.status in SUCCESSES or parent.legacy is None)
            if self.stop is not None:
                return best
            if self.journal.agreed(succeeded):
                return closed
        return self._judged(parent, confirm=True)

    def _tolerance(self) -> float:
        """Of the integration. The criterion is flat at its optimum, so the design has about half
        as many correct digits; a small problem can afford to get them all."""
        if self.settings.tol is not None:
            return max(TIGHT, min(1e-6, 100 * self.settings.tol))
        study = self.study
        states = sum(len(getattr(experiment, "initial", ())) for experiment in study.experiments)
        cheap = study.local or states * len(study.names) <= FEW_SENSITIVITIES
        return TIGHT if self.small and cheap else 1e-6

    def _may_go_on(self) -> bool:
        limit = self.settings.max_iter
        if self.stop is None and limit is not None and len(self.watch.history) > limit:
            self.stop = "iteration_limit"
        return self.stop is None

    def _ranked(self) -> list[Outcome]:
        return sorted(self.outcomes, key=lambda o: _rank(o.violation, o.score, o), reverse=True)

    def _solve(
        self,
        stage: str,
        start: Tensor,
        tolerance: float,
        brief: bool = False,
        parent: Outcome | None = None,
    ) -> Outcome | None:
        """None if a later start cannot be integrated, which does not end the run, or if the run
        stops before the start is scored. A solve with a `parent` is on the adjoint engine."""
        saved = self.journal.finished(stage)
        if saved is None:
            try:
                saved = self._fresh_solve(start, tolerance, brief, parent)
            except Halt as halt:
                self.stop = halt.status
                self.contenders += [] if self.outcomes else [self._unsolved(start)]
            if self.stop is None:
                self.journal.finish(stage, saved)
        if not saved:
            return None
        like = self.study.nominal
        outcome = Outcome(**saved | {"x": saved["x"].to(like), "worst": saved["worst"].to(like)})
        self.outcomes.append(outcome)
        self.watch.extend([Record(*row) for row in outcome.history])
        return outcome

    def _fresh_solve(
        self, start: Tensor, tolerance: float, brief: bool, parent: Outcome | None
    ) -> dict[str, Any]:
        given, earlier = self.settings, self.outcomes
        left = None if given.max_iter is None else given.max_iter - len(self.watch.history)
        brief = brief and (left is None or left > BRIEF)
        settings = replace(given, max_iter=BRIEF if brief else left, seed=given.seed + len(earlier))
        relay = Relay(
            self.journal if self.journal.file else None, parent.legacy if parent else None
        )
        engines = self._engines(parent)
        for engine in engines:
            settings = replace(settings, engine=engine)
            suspects = self.suspects if parent is None else None
            work = partial(
                solve, self.study, start, settings, tolerance, relay, self.watch, suspects
            )
            try:
                outcome = self.deadline.solving(work)
                break
            except UndefinedStart:
                if engine == engines[-1] and not earlier:
                    raise
        else:
            return {}
        # The solver's own iteration limit ends only that start, if there are others.
        exhausted = not brief and (left is not None or self.starts == 1)
        if outcome.status in ("interrupted", "time_limit", exhausted and "iteration_limit"):
            self.stop = outcome.status
        self.stop = self.deadline.halted or self.stop
        wanted = self.closing and parent is None
        return outcome._replace(legacy=outcome.legacy if wanted else None)._asdict()

    def _engines(self, parent: Outcome | None) -> tuple[str, ...]:
        """Those to try on a start, in order."""
        if parent is not None:
            return ("adjoint",)
        if self.engine == "adjoint" and self.outcomes:  # a handover holds for all
            return (self.outcomes[-1].engine or self.engine,)
        if self.engine in ("adjoint", "collocation") or self.outcomes or not self.study.dynamic:
            return (self.engine,)
        return self.engine, "collocation"

    def _unsolved(self, x: Tensor) -> Outcome:
        return Outcome(x, math.nan, x.new_zeros(0, 0), 0.0, math.nan, "", None, [])

    def _next_start(self, number: int) -> Tensor | None:
        """The best design of a population search; None if the run stops before it is solved."""
        if not self._may_go_on():
            return None
        breeder, ranked = PopulationSearch(self.study), self._ranked()
        found = torch.stack([outcome.x for outcome in ranked])
        # Now and then a population starts from nothing, or all would share one ancestor.
        population = breeder.founded(found[: 0 if number % 3 == 1 else 3])
        rounds = len(ROUNDS) * (1 if self.small else GENERATIONS)
        for index in range(rounds):
            self.watch.enter(f"population search, round {index + 1}/{rounds}", new=index == 0)
            advance = partial(self._round, breeder, population, number, index)
            try:
                *fields, row = self.journal.once(f"start {number}, round {index + 1}", advance)
            except Halt as halt:
                self.stop = halt.status
            else:
                population = Population(*(field.to(found) for field in fields))
                self.watch.extend([Record(*row)])
            if not self._may_go_on():
                if len(population.scores):
                    x, worst = self._leader(population)
                    leader = self._unsolved(x)._replace(worst=worst, engine=ranked[0].engine)
                    self.contenders.append(leader)
                return None
        self.suspects = population.u[0]
        converged = [i for i, outcome in enumerate(ranked) if outcome.status in SUCCESSES]
        return breeder.novel(population, [found[index] for index in converged])

    def _leader(self, population: Population) -> tuple[Tensor, Tensor]:
        x = from_cube(self.study.layout, population.z[:1])[0]
        return x, self.study.chart.embed(population.u[0])

    def _round(
        self, breeder: PopulationSearch, before: Population, number: int, index: int
    ) -> list[Any]:
        """One round of the search counts as an iteration, so it is shown and can be stopped."""
        began = time.monotonic()
        generator = seeded(self.settings.seed, number, index)
        after = self.deadline.attempt(partial(breeder.advanced, before, index, generator))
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

    def _judged(self, outcome: Outcome, confirm: bool) -> Judged:
        study, known = self.study, outcome.worst if len(outcome.worst) else None
        seed = self.settings.seed + len(self.outcomes)
        plain = as_numbers(study, repair(study.layout, outcome.x[None])[0])

        def check() -> Result:
            numbers = plain if known is None else tidied(study, outcome.x, known)
            # A run that has been stopped is no success in any case.
            return judge(study, numbers, seed, known, confirm and self.stop is None)

        try:
            return outcome, self.deadline.attempt(check, CHECK)
        except Halt as halt:
            self.stop = self.stop or halt.status
            return outcome, unchecked(study, plain, outcome.score, known)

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
            engine=best.engine or result.engine,
            iterations=max(0, len(history) - 1),
            kkt_error=best.kkt_error,
            f_calls=history[-1].f_calls if history else 0,
            history=history,
        )


def _rank(violation: float, score: float, outcome: Outcome) -> tuple[float, float]:
    return -max(violation, LIMIT_TOLERANCE), score + TIE * (outcome.status in SUCCESSES)


def _best(judged: list[Judged]) -> Judged:
    return max(judged, key=_merit)


def _merit(judged: Judged) -> tuple[bool, bool, float, float]:
    outcome, result = judged
    violation = outcome.violation if math.isnan(result.violation) else result.violation
    return result.success, not math.isnan(result._score), *_rank(violation, result._score, outcome)
