"""The solves of one design run: from several starts, then again if the final check disagrees."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._api import maximin
from torchmmx._monitor.signals import stop_requests
from torchmmx._solver.record import Record

from ._blocks import LIMIT_TOLERANCE
from ._cube import from_cube
from ._information import TIGHT
from ._journal import Journal
from ._judge import judge
from ._objective import Score
from ._population import ROUNDS, Breeder, Population
from ._result import Result
from ._state_limits import state_limits
from ._study import Study, seeded
from ._tidy import tidied
from ._watch import Watch

OVERSTATED = 2e-3
"""If the final check finds a score lower than the solver's by this much, the solver runs again."""

SMALL = 8
"""Up to this many free numbers, the screening of the first start finds the best optimum."""

BRIEF, GENERATIONS = 20, 3


@dataclass(frozen=True)
class Settings:
    engine: str
    starts: int | None
    method: str
    tol: float | None
    max_iter: int | None
    max_time: float | None
    seed: int
    distributed: bool
    began: float = dataclasses.field(default_factory=time.monotonic)


class Outcome(NamedTuple):
    """One solve, as plain data that a checkpoint can hold."""

    x: Tensor
    score: float
    worst: Tensor
    violation: float
    kkt_error: float
    status: str
    engine: str | None
    history: list[list[Any]]


class Campaign:
    def __init__(self, study: Study, settings: Settings, journal: Journal, watch: Watch) -> None:
        self.study, self.settings, self.journal, self.watch = study, settings, journal, watch
        self.small = study.layout.size <= SMALL
        self.starts = settings.starts or (1 if self.small else 2)
        self.outcomes: list[Outcome] = []
        self.stop: str | None = None  # the status of a run that is cut short

    def run(self, first: Tensor) -> Result:
        tolerance = self._tolerance()
        # With more starts to come, the first design is only a parent, and need not be exact.
        parent = self.starts > 1 and not self.small
        self._solve("parent" if parent else "solve 1", first, tolerance, parent)
        for number in range(2, self.starts + 1):
            if (start := self._next_start(number)) is not None and self._may_go_on():
                self._solve(f"solve {number}", start, tolerance)
        best = self._ranked()[0]
        result = self._judged(best)
        if self._doubtful(best, result) and self._may_go_on():
            again = self._solve(f"polish {self.starts}", best.x, max(TIGHT, tolerance / 10))
            if again is not None and _merit(second := self._judged(again)) > _merit(result):
                best, result = again, second
            elif again is not None and best.status == "iteration_limit":
                best = best._replace(status="stalled")
        return self._completed(result, best)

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
        return sorted(self.outcomes, key=lambda o: (max(o.violation, LIMIT_TOLERANCE), -o.score))

    def _next_start(self, number: int) -> Tensor | None:
        """The best design of a population search; None if the run stops before that is over."""
        like, breeder, ranked = self.study.nominal, Breeder(self.study), self._ranked()
        found = torch.stack([outcome.x for outcome in ranked])
        # Now and then a population starts from nothing, or all would share one ancestor.
        population = breeder.founded(found[: 0 if number % 3 == 1 else 3])
        for index in range(len(ROUNDS) * (1 if self.small else GENERATIONS)):
            if not self._may_go_on():
                return None
            advance = partial(self._round, breeder, population, number, index)
            *fields, row = self.journal.once(f"start {number}, round {index + 1}", advance)
            population = Population(*(field.to(like) for field in fields))
            self.watch.extend([Record(*row)])
        unfinished = ranked.index(self.outcomes[0]) if not self.small else len(ranked)
        return breeder.novel(population, torch.cat([found[:unfinished], found[unfinished + 1 :]]))

    def _round(self, breeder: Breeder, before: Population, number: int, index: int) -> list[Any]:
        """One round of the search counts as an iteration, so it is shown and can be stopped."""
        began, generator = time.monotonic(), seeded(self.settings.seed, number, index)
        after = breeder.advanced(before, index, generator)
        points = self.study.chart.embed(after.u[0, :1])
        record = Record(
            0, after.score.item(), self.watch.history[-1].kkt_error, 0.0, 0.0, 0.0, 0.0, 0.0, 1,
            breeder.screen.calls, time.monotonic() - began, "p",
        )  # fmt: skip
        x = from_cube(self.study.layout, after.z[:1])[0]
        asked = self.watch(
            dataclasses.replace(record, x=x, points=points, values=after.score[None])
        )
        with stop_requests() as signal:
            late = self._time_left() == 0
            stop = "interrupted" if asked or signal.made else "time_limit" if late else None
        self.stop = self.journal.agreed(stop)
        return [*after, list(vars(record).values())]

    def _solve(
        self, stage: str, start: Tensor, tolerance: float, brief: bool = False
    ) -> Outcome | None:
        saved = self.journal.finished(stage)
        if saved is None:
            saved = self._maximin(start, tolerance, brief)
            if self.stop is None:
                self.journal.finish(stage, saved)
        if not saved:
            return None
        like = self.study.nominal
        outcome = Outcome(**saved | {"x": saved["x"].to(like), "worst": saved["worst"].to(like)})
        self.outcomes.append(outcome)
        self.watch.extend([Record(*row) for row in outcome.history])
        return outcome

    def _maximin(self, start: Tensor, tolerance: float, brief: bool) -> dict[str, Any]:
        """The fields of an `Outcome`; none if a later start cannot be integrated."""
        study, settings = self.study, self.settings
        engine = self.outcomes[-1].engine if self.outcomes else None  # a handover holds for all
        score = Score(study, engine or settings.engine, tolerance)
        left = None if settings.max_iter is None else settings.max_iter - len(self.watch.history)
        brief = brief and (left is None or left > BRIEF)
        try:
            result = maximin(
                score,
                start,
                study.adversary,
                for_all=[(limit, limit.region) for limit in state_limits(study, TIGHT)],
                **study.layout.constraints(),
                method=settings.method,
                tol=settings.tol,
                max_iter=BRIEF if brief else left,
                max_time=self._time_left(),
                seed=settings.seed + len(self.outcomes),
                checkpoint=self.journal if self.journal.file else None,
                callbacks=[self.watch],
                distributed=settings.distributed,
            )
        except ValueError as error:
            if (failure := score.why_undefined()) is None:
                raise
            if self.outcomes:
                return {}
            raise ValueError(
                f"the starting design cannot be scored: {failure}. Check the model, narrow the set "
                "of theta or the design's limits, or give a start= at which the model is defined"
            ) from error
        final = not brief and (left is not None or self.starts == 1)
        if result.status in ("interrupted", "time_limit", "iteration_limit" * final):
            self.stop = result.status
        names = [engine.name for engine in score.engines]
        return Outcome(
            result.x,
            result.value,
            result.maximizers,
            result.violation,
            result.kkt_error,
            result.status,
            max(names, key="collocation".__eq__, default=None),
            [list(vars(record).values()) for record in result.history],
        )._asdict()

    def _time_left(self) -> float | None:
        limit = self.settings.max_time
        return None if limit is None else max(0.0, limit - time.monotonic() + self.settings.began)

    def _judged(self, outcome: Outcome) -> Result:
        numbers = tidied(self.study, outcome.x, outcome.worst)
        seed = self.settings.seed + len(self.outcomes)
        return judge(self.study, numbers, seed, known=outcome.worst)

    def _doubtful(self, outcome: Outcome, result: Result) -> bool:
        """Whether the solver missed a worst case, used integration error, or fell just short."""
        rounded = any(getattr(experiment, "runs", None) for experiment in self.study.experiments)
        lower = result._score < outcome.score - OVERSTATED and not rounded
        missed = result.status == "infeasible" and outcome.status != "infeasible"
        doubt = (
            (lower and result.success) or missed or outcome.status in ("stalled", "iteration_limit")
        )
        return self.stop is None and self.journal.once(f"doubt {self.starts}", lambda: doubt)

    def _completed(self, result: Result, best: Outcome) -> Result:
        status = self.stop or best.status
        if status == "infeasible":  # the solver gave up on limits that the final check finds kept
            status = "stalled"
        message = _MESSAGES[status]
        if not result.success:
            status = self.stop or result.status
            message = f"{message} {result.message}" if self.stop else result.message
        history = tuple(self.watch.history)
        return dataclasses.replace(
            result,
            status=status,
            message=message,
            engine=self.outcomes[-1].engine,
            iterations=len(history) - 1,
            kkt_error=best.kkt_error,
            f_calls=history[-1].f_calls,
            history=history,
        )


def _merit(result: Result) -> tuple[float, bool, float]:
    return -max(result.violation, LIMIT_TOLERANCE), result.success, result._score


_GO_ON = "Run again with the same checkpoint, or with start=result.design."
_MESSAGES = {
    "solved": "The design is a local optimum, and a fresh search found no worse case.",
    "acceptable": "The design has stopped improving, within the accuracy of the integration.",
    "stalled": "No step improves the design, yet it is not shown to be optimal. Check that the "
    "model is smooth, or try more starts.",
    "non_finite": "The model cannot be integrated at or next to this design, for some theta. "
    "Narrow the design's limits or the set of theta, or add limits on the states.",
    "unbounded": "The criterion grows without bound. Check that the noise stays positive.",
    "iteration_limit": f"Stopped at the iteration limit; raise max_iter. {_GO_ON}",
    "time_limit": f"Stopped at the time limit. {_GO_ON}",
    "interrupted": f"Interrupted. {_GO_ON}",
}
