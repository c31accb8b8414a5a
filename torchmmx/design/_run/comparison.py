"""A robust design beside the design for the nominal theta, across the set of theta."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._monitor import Relay
from torchmmx._ode import FASTEST, interruptible
from torchmmx._solver import Record

from .._describe import LIMIT_TOLERANCE, Numbers, as_values, matched
from .._problem import Score, Study, fixed_design, seeded
from .._search import LOCAL_DESIGNS, as_start, choose_start
from .final_check import final_check
from .result import Result, study_of
from .rounding import rounded
from .solve import Settings, solve

TOLERANCE = 1e-6
"""Of the integration: the table shows six digits."""

ITERATIONS = 100
"""The most for the nominal design, which is only a yardstick."""

THETAS = 160
"""Enough for a steady median, and few enough to be told apart in the picture."""

WINDOW, SETTLED = 6, 3e-4
"""The nominal design is final once this many iterates have scores this close. Going on can double
its cost, to gain hundredths of a percent in efficiency."""


class Comparison(NamedTuple):
    thetas: Tensor  # (K, p)
    values: list[list[float]]  # for each design, at each theta
    rows: list[list[str]]  # a table of the main figures


def is_comparable(result: Result) -> bool:
    """A run that was cut short should end promptly, and not begin another optimisation."""
    study = study_of(result)
    return result.success and not study.local and study.layout.size > 0


@torch.no_grad()
def compare(result: Result, check: Callable[[], None]) -> Comparison:
    """`check` is called often, and ends the work by raising."""
    study = study_of(result)
    local = study.at(study.nominal)
    settings = Settings(FASTEST, max_iter=ITERATIONS)
    recent: deque[Record] = deque(maxlen=WINDOW)

    def settled(record: Record) -> bool:
        check()
        recent.append(record)
        return _has_settled(recent)

    with interruptible(check):
        check()
        start = _start(local, result)
        outcome = solve(local, start, settings, TOLERANCE, Relay(None), settled)
        check()
        nominal = rounded(local, outcome.x, outcome.worst)
        checked = final_check(study, nominal, 0, known=None, confirm=False)
        designs = matched(study.experiments, result.design), nominal
        # Only the anchors of a standardized criterion come with their own best designs.
        y = study.sample(LOCAL_DESIGNS if study.criterion.standardized else THETAS, seeded(0))
        values = [_values(study, design, y) for design in designs]
        at_nominal = [_values(local, design, study.nominal[None])[0] for design in designs]
    label = study.criterion.label
    medians = [torch.tensor(row, device="cpu").nanmedian().item() for row in values]
    figures = {
        f"worst {label} found": [result.value, checked.value],
        f"median {label} over {len(y)} thetas": medians,
        f"{local.criterion.label} at the nominal theta": at_nominal,
    }
    rows = [[name, *(f"{value:.6g}" for value in pair)] for name, pair in figures.items()]
    if checked.broken_limits:
        rows.append(["keeps the limits for every theta found", "yes", "no"])
    return Comparison(
        y[:, : len(study.names)], values, [["", "this design", "nominal design"], *rows]
    )


def _start(local: Study, result: Result) -> Tensor:
    """The design itself, unless it is a static one with more points than the experiment's."""
    designs = matched(local.experiments, result.design)
    if all(len(designs[s.experiment][s.block.key]) <= len(s.block) for s in local.layout.slots):
        return as_start(local, result.design)
    return choose_start(local, None, seed=0)[0]


def _has_settled(recent: Sequence[Record]) -> bool:
    """A high barrier also holds the score still, short of its optimum."""
    scores, last = [record.value for record in recent], recent[-1]
    still = len(scores) == WINDOW and max(scores) - min(scores) < SETTLED
    return still and last.barrier < SETTLED and last.violation <= LIMIT_TOLERANCE


def _values(study: Study, design: Sequence[Numbers], y: Tensor) -> list[float]:
    score = Score(study, FASTEST, TOLERANCE, fixed_design(as_values(design, y)))
    scores = torch.cat([score(part[:, :1], part) for part in y.split(study.max_batch or len(y))])
    return [study.criterion.reported(value) for value in scores.tolist()]
