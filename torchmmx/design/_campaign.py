"""The solves of one design run: from several starts, then again if the final check disagrees."""

from __future__ import annotations

import dataclasses
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._api import maximin
from torchmmx._solver.record import Record

from ._blocks import LIMIT_TOLERANCE
from ._information import TIGHT
from ._journal import Journal
from ._judge import judge
from ._objective import Score
from ._result import Result
from ._screening import next_start
from ._state_limits import state_limits
from ._study import Study, seeded
from ._tidy import tidied
from ._watch import Watch

OVERSTATED = 2e-3
"""If the final check finds a score lower than the solver's by this much, the solver runs again."""

MOST_SCENARIOS = 8


@dataclass(frozen=True)
class Settings:
    engine: str
    starts: int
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
    message: str
    engine: str | None
    history: list[list[Any]]


class Campaign:
    def __init__(self, study: Study, settings: Settings, journal: Journal, watch: Watch) -> None:
        self.study, self.settings, self.journal, self.watch = study, settings, journal, watch
        self.outcomes: list[Outcome] = []
        self.stop: tuple[str, str] | None = None  # status and message of a run that is cut short

    def run(self, first: Tensor) -> Result:
        tolerance = max(TIGHT, min(1e-6, 100 * (self.settings.tol or 1.0)))
        self._solve("solve 1", first, tolerance)
        for number in range(2, self.settings.starts + 1):
            if self._may_go_on():
                self._solve(f"solve {number}", self._next_start(number), tolerance)
        best = self._ranked()[0]
        result = self._judged(best)
        if self._doubtful(best, result) and self._may_go_on():
            again = self._solve(
                f"polish {self.settings.starts}", best.x, max(TIGHT, tolerance / 100)
            )
            if again is not None and _merit(second := self._judged(again)) > _merit(result):
                best, result = again, second
        return self._completed(result, best)

    def _may_go_on(self) -> bool:
        limit = self.settings.max_iter
        if self.stop is None and limit is not None and len(self.watch.history) > limit:
            self.stop = "iteration_limit", "Stopped at the iteration limit."
        return self.stop is None

    def _ranked(self) -> list[Outcome]:
        return sorted(self.outcomes, key=lambda o: (max(o.violation, LIMIT_TOLERANCE), -o.score))

    def _next_start(self, number: int) -> Tensor:
        def screened() -> Tensor:
            ranked = self._ranked()
            # The best design's worst cases first, and then the very worst of each other design.
            worst = torch.cat([ranked[0].worst[:6], *(other.worst[:1] for other in ranked[1:])])
            size = worst.abs().amax(0)
            same = ((worst[:, None] - worst).abs() <= 0.03 * size).all(2).tril(-1).any(1)
            found = torch.stack([outcome.x for outcome in ranked])
            generator = seeded(self.settings.seed, number)
            return next_start(self.study, found, worst[~same][:MOST_SCENARIOS], generator)

        return self.journal.once(f"start {number}", screened).to(self.study.nominal)

    def _solve(self, stage: str, start: Tensor, tolerance: float) -> Outcome | None:
        saved = self.journal.finished(stage)
        if saved is None:
            saved = self._maximin(start, tolerance)
            if self.stop is None:
                self.journal.finish(stage, saved)
        if not saved:
            return None
        like = self.study.nominal
        outcome = Outcome(**saved | {"x": saved["x"].to(like), "worst": saved["worst"].to(like)})
        self.outcomes.append(outcome)
        self.watch.extend([Record(*row) for row in outcome.history])
        return outcome

    def _maximin(self, start: Tensor, tolerance: float) -> dict[str, Any]:
        """The fields of an `Outcome`; none if a later start cannot be integrated."""
        study, settings = self.study, self.settings
        engine = self.outcomes[-1].engine if self.outcomes else None  # a handover holds for all
        score = Score(study, engine or settings.engine, tolerance)
        try:
            result = maximin(
                score,
                start,
                study.adversary,
                for_all=[(limit, limit.region) for limit in state_limits(study, TIGHT)],
                **study.layout.constraints(),
                **self._options(),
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
        budgeted = settings.max_iter is not None or settings.starts == 1
        if result.status in ("interrupted", "time_limit") or (
            result.status == "iteration_limit" and budgeted
        ):
            self.stop = result.status, result.message
        names = [engine.name for engine in score.engines]
        return Outcome(
            result.x,
            result.value,
            result.maximizers,
            result.violation,
            result.kkt_error,
            result.status,
            result.message,
            max(names, key="collocation".__eq__, default=None),
            [list(vars(record).values()) for record in result.history],
        )._asdict()

    def _options(self) -> dict[str, Any]:
        settings, done = self.settings, len(self.watch.history)
        max_iter, max_time = settings.max_iter, settings.max_time
        spent = time.monotonic() - settings.began
        return {
            "method": settings.method,
            "tol": settings.tol,
            "max_iter": None if max_iter is None else max_iter - done,
            "max_time": None if max_time is None else max(0.0, max_time - spent),
            "seed": settings.seed + len(self.outcomes),
            "checkpoint": self.journal if self.journal.file else None,
            "callbacks": [self.watch],
            "distributed": settings.distributed,
        }

    def _judged(self, outcome: Outcome) -> Result:
        numbers = tidied(self.study, outcome.x, outcome.worst)
        seed = self.settings.seed + len(self.outcomes)
        return judge(self.study, numbers, seed, known=outcome.worst)

    def _doubtful(self, outcome: Outcome, result: Result) -> bool:
        """Whether the solver missed a worst case, used integration error, or fell just short."""
        rounded = any(getattr(experiment, "runs", None) for experiment in self.study.experiments)
        lower = result._score < outcome.score - OVERSTATED and not rounded
        missed = result.status == "infeasible" and outcome.status != "infeasible"
        doubt = (lower and result.success) or missed or outcome.status == "stalled"
        return self.stop is None and self.journal.once(
            f"doubt {self.settings.starts}", lambda: doubt
        )

    def _completed(self, result: Result, best: Outcome) -> Result:
        status, message = self.stop or (best.status, best.message)
        if not result.success and self.stop is None:
            status, message = result.status, result.message
        history = tuple(self.watch.history)
        return dataclasses.replace(
            result,
            status=status,
            message=_MESSAGES.get(status, message),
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
    "iteration_limit": f"Stopped at the iteration limit; raise max_iter. {_GO_ON}",
    "time_limit": f"Stopped at the time limit. {_GO_ON}",
    "interrupted": f"Interrupted. {_GO_ON}",
}
