"""A robust design beside the design for the nominal theta, across the set of theta."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._monitor import Monitors, Stop
from torchmmx._ode import FASTEST, interruptible
from torchmmx._solver import Options, Record

from .._describe import LIMIT_TOLERANCE, Numbers, as_values, matched
from .._problem import Score, Study, fixed_design, seeded
from .._search import LOCAL_DESIGNS, as_start, choose_start
from .final_check import final_check
from .result import Result, study_of
from .rounding import rounded
from .solve import SolveStart, solve_design

TOLERANCE = 1e-6
"""Of the integration: the table shows six digits."""

ITERATIONS = 100
"""The most for the nominal design, which serves only for comparison."""

THETAS = 160
"""Enough for a steady median, and few enough to be told apart in the picture."""

SETTLED = 3e-4
"""The nominal design is final once its latest scores are this close. Going on can double its cost,
to gain hundredths of a percent in efficiency."""

WINDOW = 6
"""The number of those scores, so that a few short steps do not end the solve."""


class Comparison(NamedTuple):
    thetas: Tensor  # (K, p)
    values: list[list[float]]  # for each design, at each theta
    rows: list[list[str]]  # a table of the main figures


def is_comparable(result: Result) -> bool:
    """Whether a robust design was found. A run that was cut short should begin no other solve."""
    study = study_of(result)
    return result.success and not study.local and study.layout.size > 0


@torch.no_grad()
def compare(result: Result, stop: Stop) -> Comparison:
    """Solve for the nominal design, and score both designs over the set of theta.

    Raises `Halt` as soon as `stop` has a reason.
    """
    study = study_of(result)
    local = study.at(study.nominal)
    with interruptible(stop.check):
        nominal = _nominal_design(local, result, stop)
        checked = final_check(study, nominal, 0, known=None, confirm=False)
        designs = matched(study.experiments, result.design), nominal
        # An efficiency needs the best design for its theta, which only the first points have.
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
    rows = [["", "this design", "nominal design"]]
    rows += [[name, *(f"{value:.6g}" for value in pair)] for name, pair in figures.items()]
    if checked.broken_limits:
        rows.append(["keeps the limits for every theta found", "yes", "no"])
    return Comparison(y[:, : len(study.names)], values, rows)


def _nominal_design(local: Study, result: Result, stop: Stop) -> list[Numbers]:
    """One solve of the `local` study, as a rule from the robust design."""
    recent: deque[Record] = deque(maxlen=WINDOW)

    def settled(record: Record) -> bool:
        recent.append(record)
        return _has_settled(recent)

    stop.check()
    start = SolveStart(_start(local, result))
    monitors = Monitors(stop, ITERATIONS, callbacks=[settled])
    outcome = solve_design(local, start, FASTEST, TOLERANCE, Options(), monitors)
    stop.check()
    return rounded(local, outcome.x, outcome.worst)


def _start(local: Study, result: Result) -> Tensor:
    """The design itself, unless it is a static one with more points than the experiment's."""
    designs = matched(local.experiments, result.design)
    if all(len(designs[s.experiment][s.block.key]) <= len(s.block) for s in local.layout.slots):
        return as_start(local, result.design)
    return choose_start(local, None, seed=0)[0]


def _has_settled(recent: Sequence[Record]) -> bool:
    scores = [record.value for record in recent]
    is_still = len(scores) == WINDOW and max(scores) - min(scores) < SETTLED
    last = recent[-1]
    # A high barrier also holds the score still, short of its optimum.
    return is_still and last.barrier < SETTLED and last.violation <= LIMIT_TOLERANCE


def _values(study: Study, design: Sequence[Numbers], y: Tensor) -> list[float]:
    """A design's criterion at each point y, in the units that users see."""
    score = Score(study, FASTEST, TOLERANCE, fixed_design(as_values(design, y)))
    batches = y.split(study.max_batch or len(y))
    scores = torch.cat([score(batch[:, :1], batch) for batch in batches])  # x is ignored
    return [study.criterion.reported(value) for value in scores.tolist()]
