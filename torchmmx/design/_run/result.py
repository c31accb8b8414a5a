"""What `optimize` and `evaluate` return, and its summary in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._ranks import Group
from torchmmx._solver import SUCCESS, Record
from torchmmx._text import printable

from .._describe import StaticExperiment, as_designs, of_experiment
from .._problem import Study
from .wording import USELESS, correlation_lines, design_lines, percent, table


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
        efficiency_bound: for static experiments, the least efficiency that the equivalence theorem
            leaves this design beside the best one with any number of points; otherwise None.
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
    _score: float = field(repr=False)  # `value` on the solver's scale
    _worst_errors: Tensor = field(repr=False)  # the standard errors at the worst theta
    iterations: int = 0
    kkt_error: float = float("nan")
    f_calls: int = 0
    history: tuple[Record, ...] = field(default=(), repr=False)
    efficiency_bound: float | None = None
    _lacking: tuple[Tensor, ...] = field(default=(), repr=False)  # each experiment's best new point
    _near_limits: tuple[Tensor, ...] = field(default=(), repr=False)  # a theta for each limit
    # The value and the standard error of each entry of a target, at the nominal theta.
    _target_errors: tuple[tuple[float, float], ...] = field(default=(), repr=False)

    @property
    def success(self) -> bool:
        return self.status in SUCCESS

    @property
    def standard_errors(self) -> Tensor:
        """Predicted, at the nominal theta, in each parameter's own unit."""
        return self.covariance.diagonal().sqrt()

    def summary(self) -> str:
        """The outcome, the design and the predicted errors, for a person to read."""
        study = self._study
        lines = [f"{self.status}: {self.message}", *self._value_lines(), *self._bound_lines()]
        for index, design in enumerate(as_designs(self.design)):
            lines += ["", f"Experiment {index + 1}" if study.several else "Design"]
            lines += (f"  {line}" for line in design_lines(study.experiments[index], design))
        if self._target_errors:
            lines += ["", *self._target_lines()]
        if self.covariance.isfinite().all():
            lines += ["", *self._error_lines(), *correlation_lines(study.names, self.covariance)]
        return "\n".join(map(printable, lines))

    def _value_lines(self) -> Iterator[str]:
        study = self._study
        label = study.criterion.label
        if study.local:
            yield f"{label} = {self.value:.7g} at {study.describe(study.nominal.tolist())}"
        elif len(self.maximizers):
            yield f"Worst {label} found: {self.value:.7g}"
            yield f"  at {study.describe(self.maximizers[0].tolist())}"

    def _bound_lines(self) -> Iterator[str]:
        if self.efficiency_bound is None:
            return
        least = math.floor(10_000 * self.efficiency_bound) / 100  # a bound is rounded down
        yield f"By the equivalence theorem, it is at least {least:g}% as efficient as any design."
        experiments = self._study.experiments
        for index, (experiment, points) in enumerate(zip(experiments, self._lacking, strict=True)):
            assert isinstance(experiment, StaticExperiment)
            for point in points.tolist():
                pairs = zip(experiment.inputs, point, strict=True)
                where = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
                yield f"  {of_experiment(index, experiments)}a further point gains most at {where}"

    def _target_lines(self) -> Iterator[str]:
        rows = [["Target", "nominal", "standard error", "relative"]]
        for number, (value, error) in enumerate(self._target_errors, start=1):
            rows.append([str(number), f"{value:.4g}", f"{error:.4g}", percent(error, value)])
        return table(rows)

    def _error_lines(self) -> Iterator[str]:
        """The standard errors at the nominal and the worst theta, and as shares of each."""
        study = self._study
        nominal = study.nominal.tolist()
        header = ["Parameter", "nominal", "standard error", "relative"]
        cases = [_StandardErrors("", nominal, self.standard_errors.tolist())]
        if not study.local:
            header += ["at the worst case", "relative"]
            worst = self.maximizers[0].tolist()
            cases.append(_StandardErrors(" at the worst case", worst, self._worst_errors.tolist()))
        rows = [header]
        for index, name in enumerate(study.names):
            row = [name, f"{nominal[index]:.4g}"]
            for _, theta, errors in cases:
                row += [f"{errors[index]:.4g}", percent(errors[index], theta[index])]
            rows.append(row)
        yield from table(rows)
        yield from _useless_estimates(study.names, cases)
        if any(isinstance(each, StaticExperiment) and not each.runs for each in study.experiments):
            yield "These are the errors of one run; those of N runs are smaller by the root of N."


class _StandardErrors(NamedTuple):
    """The standard errors at one theta."""

    where: str  # names that theta in a sentence
    theta: list[float]
    errors: list[float]


def _useless_estimates(names: Sequence[str], cases: Sequence[_StandardErrors]) -> Iterator[str]:
    """A sentence for each parameter whose error is too large, at the first case where it is."""
    for index, name in enumerate(names):
        for where, theta, errors in cases:
            if errors[index] > USELESS * abs(theta[index]) > 0:
                yield (
                    f"The estimate of {name} would be useless{where}: its standard error is "
                    f"{percent(errors[index], theta[index])} of its value."
                )
                break


def as_on_first_rank(group: Group, result: Result) -> Result:
    """The first rank's result, with this rank's study, which holds the user's functions."""
    figures = {f.name: getattr(result, f.name) for f in fields(result) if f.name != "_study"}
    return replace(result, **group.as_first(figures, result.covariance.device))


def study_of(result: Result) -> Study:
    return result._study


def near_limits(result: Result) -> Tensor:
    """The thetas that take a state closest to its limit, or furthest past it: (k, p)."""
    return torch.cat([result.maximizers[:0], *(theta[None] for theta in result._near_limits)])


def lacks_points(result: Result) -> bool:
    return any(map(len, result._lacking))


def score_of(result: Result) -> float:
    """The worst case on the solver's scale, where larger is better for every criterion."""
    return result._score
