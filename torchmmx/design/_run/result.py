"""What `optimize` and `evaluate` return, and its summary in words."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmmx._solver import Record
from torchmmx._text import printable

from .._describe import AnyDesign, AnyExperiment, Design, StaticDesign, StaticExperiment, as_designs
from .._problem import Study
from .status import SUCCESSES

CORRELATED = 0.99
"""Beyond this correlation, the summary says that two estimates are hard to tell apart."""


@dataclass(frozen=True, eq=False)
class Result:
    """A design and its worst case, as found by a fresh search at a tight integration tolerance.

    Attributes:
        design: a `Design` or `StaticDesign`; a tuple of them for a list of experiments.
        value: the worst ln det M (D), trace of M⁻¹ (A) or least eigenvalue of M (E); with
            `standardized=True` the worst efficiency.
        maximizers: the worst cases, (k, p), the very worst first.
        covariance: the predicted covariance of the estimates at the nominal theta, (p, p).
        unidentifiable: the parameters that the design cannot tell apart.
        broken_limits: a sentence for each limit that the design breaks by more than rounding.
        violation: the largest excess over any limit.
        engine: the ODE engine of the solve that gave the design, or else of the final check;
            None for static experiments.
    """

    design: Any
    value: float
    status: str
    message: str
    maximizers: Tensor
    covariance: Tensor
    unidentifiable: tuple[str, ...]
    broken_limits: tuple[str, ...]
    violation: float
    engine: str | None
    _study: Study = field(repr=False)
    _score: float = field(repr=False)
    _worst_errors: Tensor = field(repr=False)
    iterations: int = 0
    kkt_error: float = float("nan")
    f_calls: int = 0
    history: tuple[Record, ...] = field(default=(), repr=False)

    @property
    def success(self) -> bool:
        return self.status in SUCCESSES

    @property
    def standard_errors(self) -> Tensor:
        """Predicted, at the nominal theta, in each parameter's own unit."""
        return self.covariance.diagonal().sqrt()

    def summary(self) -> str:
        """The outcome, the design and the predicted errors, for a person to read."""
        study = self._study
        lines = [f"{self.status}: {self.message}"]
        label = study.criterion.label
        if study.local:
            lines.append(f"{label} = {self.value:.7g} at {study.describe(study.nominal.tolist())}")
        elif len(self.maximizers):
            lines.append(f"Worst {label} found: {self.value:.7g}")
            lines.append(f"  at {study.describe(self.maximizers[0].tolist())}")
        for index, design in enumerate(as_designs(self.design)):
            lines += ["", f"Experiment {index + 1}" if study.several else "Design"]
            lines += _design_lines(study.experiments[index], design)
        if self.covariance.isfinite().all():
            lines += ["", *self._error_lines(), *self._correlation_lines()]
        return "\n".join(map(printable, lines))

    def _error_lines(self) -> Iterator[str]:
        study = self._study
        columns = [study.nominal, self.standard_errors]
        header = ["Parameter", "nominal", "standard error"]
        if not study.local:
            columns.append(self._worst_errors)
            header.append("at the worst case")
        rows = [
            [name, *(f"{number:.4g}" for number in numbers)]
            for name, numbers in zip(study.names, torch.stack(columns, 1).tolist(), strict=True)
        ]
        yield from table([header, *rows])

    def _correlation_lines(self) -> Iterator[str]:
        errors = self.standard_errors
        correlation = (self.covariance / errors / errors[:, None]).tolist()
        for (i, first), (j, second) in itertools.combinations(enumerate(self._study.names), 2):
            if abs(correlation[i][j]) > CORRELATED:
                figure = f"correlation {correlation[i][j]:.4f}"
                yield f"{first} and {second} are hard to tell apart ({figure})."


def study_of(result: Result) -> Study:
    return result._study


def score_of(result: Result) -> float:
    """The worst case on the solver's scale, where larger is better for every criterion."""
    return result._score


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def replicates(design: Design) -> list[tuple[float, int]]:
    """Each distinct sample time, and how many samples are taken then."""
    groups = itertools.groupby(design.sample_times.tolist(), key=lambda time: f"{time:.9g}")
    return [(float(time), len(list(group))) for time, group in groups]


def _design_lines(experiment: AnyExperiment, design: AnyDesign) -> Iterator[str]:
    if isinstance(design, StaticDesign):
        assert isinstance(experiment, StaticExperiment)
        header, columns = [*design.points, "weight"], [*design.points.values(), design.weights]
        if experiment.runs:
            header, columns = [*header, "runs"], [*columns, design.counts(experiment.runs)]
        rows = [[f"{v:.6g}" for v in row] for row in torch.stack(columns, 1).tolist()]
        yield from (f"  {line}" for line in table([header, *rows]))
        return
    if design.initial:
        yield "  initial: " + ", ".join(f"{name} = {v:.6g}" for name, v in design.initial.items())
    yield "  samples: " + ", ".join(
        f"{time:.6g}" + (f" ({count} replicates)" if count > 1 else "")
        for time, count in replicates(design)
    )
    for name, profile in design.controls.items():
        levels, switches = _listed(profile["levels"]), _listed(profile["switch_times"])
        yield f"  {name}: {levels}; switches at {switches}" if switches else f"  {name}: {levels}"
    yield f"  horizon: {design.horizon:.6g}"


def _listed(numbers: Tensor) -> str:
    return ", ".join(f"{number:.6g}" for number in numbers.tolist())
