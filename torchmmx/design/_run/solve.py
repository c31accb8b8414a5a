"""One call of the solver on a design problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchmmx._api import solve
from torchmmx._arguments import whole
from torchmmx._monitor import Monitors
from torchmmx._ode import ENGINES, FASTEST
from torchmmx._solver import SUCCESS, Options, Record, Saved, Searched, Statement, Status

from .._describe import LIMIT_TOLERANCE
from .._measure import TIGHT
from .._problem import Score, Study, engine_name, state_limits
from .checkpoint import SolveState, record_from_row, record_to_row

NEGLIGIBLE = 3e-4
"""The gain in score over several steps below which a large robust design ends. It would creep along
kinks for a long time, for gains that no lab could see."""

TIE = 1e-4
"""Between scores this close, the design whose solve converged is preferred."""


@dataclass(frozen=True)
class DesignOptions:
    """How `optimize` is to solve. Checked at once, and not only after the screening."""

    engine: str
    starts: int | None
    solver: Options
    max_iter: int | None  # of all solves together

    def __post_init__(self) -> None:
        if self.engine not in (*ENGINES, FASTEST):
            raise ValueError(f"engine must be one of {ENGINES}, not {self.engine!r}")
        if self.starts is not None:
            whole(self.starts, "starts", 1)
        if self.max_iter is not None:
            whole(self.max_iter, "max_iter", 0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a solve ended."""

    x: Tensor
    score: float
    worst: Tensor  # the points y that give the score
    violation: float
    kkt_error: float
    status: Status
    engine: str | None
    history: Sequence[Record]
    warm_start: Saved | None = None  # the solver's last state, for the adjoint solve
    skipped_checks: bool = False  # whether the solver left out checks of optimality as too costly

    @classmethod
    def unsolved(cls, x: Tensor) -> Outcome:
        """For a design that the run was stopped at before any solve had scored it."""
        return cls(x, math.nan, x.new_zeros(0, 0), 0.0, math.nan, Status.INTERRUPTED, None, ())

    @property
    def converged(self) -> bool:
        return self.status in SUCCESS

    def rank(self, violation: float, score: float) -> tuple[float, float]:
        """A key to sort by, larger being better: less violation beyond rounding, then more score.

        The figures are the solver's own or those of the final check.
        """
        return -max(violation, LIMIT_TOLERANCE), score + TIE * self.converged

    def to_state(self) -> SolveState:
        return SolveState(
            x=self.x,
            score=self.score,
            worst=self.worst,
            violation=self.violation,
            kkt_error=self.kkt_error,
            status=self.status.value,
            engine=self.engine,
            history=[record_to_row(record) for record in self.history],
            legacy=self.warm_start,
            skipped_checks=self.skipped_checks,
        )

    @classmethod
    def from_state(cls, state: SolveState, like: Tensor) -> Outcome:
        return cls(
            x=state["x"].to(like),
            score=state["score"],
            worst=state["worst"].to(like),
            violation=state["violation"],
            kkt_error=state["kkt_error"],
            status=Status(state["status"]),
            engine=state["engine"],
            history=[record_from_row(row) for row in state["history"]],
            warm_start=state.get("legacy"),
            # The releases that did not store this never made those checks on a design.
            skipped_checks=state.get("skipped_checks", True),
        )


class UndefinedStart(ValueError):
    """The criterion cannot be computed at the start, for some theta."""


class SolveStart(NamedTuple):
    x: Tensor
    warm_start: Saved | None = None  # the last state of a solve that ended at x
    # Likely worst cases, in the coordinates of the set's chart. Every search also starts from them.
    extra_starts: Tensor | None = None
    closeness: float = 1.0  # see `Options`


def solve_design(
    study: Study,
    start: SolveStart,
    engine: str,
    tolerance: float,
    options: Options,
    monitors: Monitors,
) -> Outcome:
    """Solve the max-min problem, with `engine` integrating to `tolerance`.

    Raises `UndefinedStart` if the start has no score.
    """
    score = Score(study, engine, tolerance)
    score.extra_starts = start.extra_starts
    is_large_and_robust = tolerance > TIGHT and study.dynamic and not study.local
    if options.tol is None and is_large_and_robust:
        score.negligible = NEGLIGIBLE
    limits = state_limits(study, TIGHT)
    for limit in limits:
        limit.grid_penalty = True
    statement = Statement(
        Searched("f", score, study.adversary, sign=-1.0),
        start.x,
        for_all=[(limit, limit.region) for limit in limits],
        **study.layout.constraints(),
    )
    options = replace(options, max_batch=study.max_batch, closeness=start.closeness)
    try:
        solution = solve(statement, options, monitors, start.warm_start)
    except ValueError as error:
        # Only the rank that met the bad theta knows of it.
        failure = next(filter(None, options.group.from_all(score.why_undefined())), None)
        if failure is None:
            raise
        raise UndefinedStart(
            f"the starting design cannot be scored: {failure}. Check the model, narrow the set of "
            "theta or the design's limits, or give a start= at which the model is defined"
        ) from error
    result = solution.result
    return Outcome(
        x=result.x,
        score=result.value,
        worst=result.maximizers,
        violation=result.violation,
        kkt_error=result.kkt_error,
        status=Status(result.status),
        engine=engine_name(score.engines),
        history=result.history,
        warm_start=solution.warm_start if result.success else None,
        skipped_checks=solution.skipped_checks,
    )
