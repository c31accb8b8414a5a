"""Designs and errors as lines of text, for the summaries."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._describe import AnyDesign, AnyExperiment, Design, Experiment, StaticDesign, StaticExperiment
from .bench import Clock, dosages, replicates

CORRELATED = 0.99
"""Beyond this correlation, the summary says that two estimates are hard to tell apart."""

USELESS = 0.5
"""With a larger relative standard error, an estimate does not even tell its parameter's sign."""


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(error: float, value: float) -> str:
    """A relative standard error; a value of zero has none."""
    share = 100 * error / abs(value) if value else math.inf
    return f"{float(f'{share:.3g}'):g}%" if math.isfinite(share) else "-"


def correlation_lines(names: Sequence[str], covariance: Tensor) -> Iterator[str]:
    errors = covariance.diagonal().sqrt()
    correlation = (covariance / errors / errors[:, None]).tolist()
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        if abs(correlation[i][j]) > CORRELATED:
            figure = f"correlation {correlation[i][j]:.4f}"
            yield f"{first} and {second} are hard to tell apart ({figure})."


def design_lines(experiment: AnyExperiment, design: AnyDesign) -> Iterator[str]:
    if isinstance(experiment, Experiment):
        assert isinstance(design, Design)
        return _dynamic_lines(experiment, design)
    assert isinstance(design, StaticDesign)
    return _static_lines(experiment, design)


def _static_lines(experiment: StaticExperiment, design: StaticDesign) -> Iterator[str]:
    header, columns = [*design.points, "weight"], [*design.points.values(), design.weights]
    if experiment.runs:
        header, columns = [*header, "runs"], [*columns, design.counts(experiment.runs)]
    rows = [[f"{v:.6g}" for v in row] for row in torch.stack(columns, 1).tolist()]
    return table([header, *rows])


def _dynamic_lines(experiment: Experiment, design: Design) -> Iterator[str]:
    clock = Clock(experiment, design)
    if experiment.subjects > 1:
        yield f"subjects: {experiment.subjects}"
    if design.initial:
        yield "initial: " + ", ".join(f"{name} = {v:.6g}" for name, v in design.initial.items())
    for dose in dosages(experiment, design):
        words = [f"dose: {_size(dose.amount, 'an amount')} into {dose.state}"]
        words += [f"over {_size(dose.duration, 'a time')}"] * bool(dose.duration)
        words += [f"at {', '.join(map(clock, dose.times))}"]
        yield " ".join(words) + f"; it acts after {_size(dose.lag, 'a lag')}" * bool(dose.lag)
    for name, taken in replicates(design).items():
        times = (clock(time) + f" ({count} replicates)" * (count > 1) for time, count in taken)
        yield f"samples{'' if name is None else f' of {name}'}: {', '.join(times)}"
    for name, profile in design.controls.items():
        levels = ", ".join(f"{level:.6g}" for level in profile["levels"].tolist())
        switches = ", ".join(map(clock, profile["switch_times"].tolist()))
        yield f"{name}: {levels}" + f"; switches at {switches}" * bool(switches)
    yield f"horizon: {clock(design.horizon or 0.0)}"


def _size(number: float, what: str) -> str:
    return f"{what} that depends on theta" if math.isnan(number) else f"{number:.6g}"
