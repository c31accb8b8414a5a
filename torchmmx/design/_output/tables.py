"""The CSV files for the lab: schedule.csv, and a blank readings.csv."""

from __future__ import annotations

import csv
import io
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchmmx._text import printable

from .._describe import (
    MAX_ROWS,
    SUBJECT,
    TIME,
    AnyDesign,
    AnyExperiment,
    Columns,
    Design,
    Experiment,
    StaticDesign,
    is_unfilled,
    write_text,
)
from .._estimate import columns_of
from .._run import Clock, dosages, replicates

SCHEDULE_VERSION = 1

Row = dict[str, Any]
"""A row of schedule.csv, by heading. It leaves out the columns that do not concern it."""

_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would compute a heading that begins so


def write_schedule(
    experiments: Sequence[AnyExperiment], designs: Sequence[AnyDesign], path: os.PathLike[str]
) -> None:
    """Write what to do in the lab: a row for each step, in time order, or for each static setting.

    A user's name appears only in a heading and after a word of ours, so that no spreadsheet takes
    it for a formula.
    """
    rows: list[Row] = []
    for number, (experiment, design) in enumerate(zip(experiments, designs, strict=True), 1):
        if isinstance(design, StaticDesign):
            steps = list(_runs(design, getattr(experiment, "runs", None)))
        else:
            steps = _steps_in_time_order(experiment, design)
        rows += [{"experiment": number, **step} for step in steps]
    used = dict.fromkeys(heading for row in rows for heading in row)
    leading = [name for name in ("experiment", "time", "action", "count") if name in used]
    headings = [*dict.fromkeys([*leading, *used]), "version"]
    rows[0]["version"] = SCHEDULE_VERSION
    cells = [[_cell(row.get(heading, "")) for heading in headings] for row in rows]
    _write_table(path, [list(map(printable, headings)), *cells])


def _write_table(path: os.PathLike[str], rows: Sequence[Sequence[str]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    # Spreadsheets need the byte-order mark to read anything beyond ASCII.
    write_text(path, text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _steps_in_time_order(experiment: AnyExperiment, design: Design) -> list[Row]:
    assert isinstance(experiment, Experiment)
    clock = Clock(experiment, design)
    steps = [step | {"time": clock(step["time"])} for step in _steps(experiment, design)]
    return sorted(steps, key=lambda step: float(step["time"]))


def _steps(experiment: Experiment, design: Design) -> Iterator[Row]:
    """Steps at one time stay in this order, so a sample precedes a dose or a change of controls."""
    initial = {f"initial {name}": value for name, value in design.initial.items()}
    levels = {f"control {name}": p["levels"][0].item() for name, p in design.controls.items()}
    subjects = {"subjects": experiment.subjects} if experiment.subjects > 1 else {}
    yield {"time": 0.0, "action": "start", **subjects, **initial, **levels}
    yield from _sample_steps(design)
    yield from _dose_steps(experiment, design)
    yield from _control_steps(design)
    yield {"time": design.horizon, "action": "end"}


def _sample_steps(design: Design) -> Iterator[Row]:
    """One row for each time, with the number of replicates of each response."""
    counts_at: dict[float, Row] = {}
    for response, samples in replicates(design).items():
        heading = "count" if response is None else f"sample {response}"
        for time, count in samples:
            counts_at.setdefault(time, {})[heading] = count
    for time, counts in counts_at.items():
        yield {"time": time, "action": "sample", **counts}


def _dose_steps(experiment: Experiment, design: Design) -> Iterator[Row]:
    for dose in dosages(experiment, design):
        duration = {"duration": dose.duration} if dose.duration else {}
        for time in dose.times:
            yield {"time": time, "action": "dose", f"dose {dose.state}": dose.amount, **duration}


def _control_steps(design: Design) -> Iterator[Row]:
    """A constant piece is set at its start. A linear one reaches its level at its end."""
    for name, profile in design.controls.items():
        switches = profile["switch_times"].tolist()
        later_levels = profile["levels"].tolist()[1:]
        action = "reach" if len(later_levels) > len(switches) else "set"
        for time, level in zip([*switches, design.horizon], later_levels, strict=False):
            yield {"time": time, "action": action, f"control {name}": level}


def _runs(design: StaticDesign, runs: int | None) -> Iterator[Row]:
    columns = {f"input {name}": column for name, column in design.points.items()}
    columns["weight"] = design.weights
    if runs is not None:
        columns["count"] = design.counts(runs)
    for index in range(len(design.weights)):
        yield {"action": "run", **{name: column[index].item() for name, column in columns.items()}}


def _cell(value: object) -> str:
    """A value as text. NaN stands for an amount or a duration that is a function of θ."""
    if not isinstance(value, float):
        return str(value)
    return "depends on theta" if math.isnan(value) else f"{value:.9g}"


def write_blanks(
    experiments: Sequence[AnyExperiment], designs: Sequence[AnyDesign], theta: Tensor, folder: Path
) -> None:
    """Write a readings.csv for each experiment, with a row for each sample or run to fill in."""
    for number, (experiment, design) in enumerate(zip(experiments, designs, strict=True), 1):
        columns = columns_of(experiment, theta)
        if isinstance(design, StaticDesign):
            planned, rows = _planned_runs(design, getattr(experiment, "runs", None), columns)
        else:
            planned, rows = _planned_samples(experiment, design)
        headings = [_heading(name) for name in (*planned, *columns.responses)]
        empty = [""] * len(columns.responses)
        stem = "readings" if len(designs) == 1 else f"readings-{number}"
        _write_table(_free_path(folder, stem, columns), [headings, *(row + empty for row in rows)])


def _heading(name: str) -> str:
    """A leading apostrophe makes a spreadsheet show as text what it would otherwise compute."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(_FORMULA) else name


def _free_path(folder: Path, stem: str, columns: Columns) -> Path:
    """The first of STEM.csv, STEM.blank.csv, STEM.blank2.csv and so on that is absent or holds
    only a plan. A file that may hold readings is never replaced."""
    path = folder / f"{stem}.csv"
    tries = 0
    while path.exists() and not is_unfilled(path, columns):
        tries += 1
        path = folder / f"{stem}.blank{tries if tries > 1 else ''}.csv"
    return path


def _planned_runs(
    design: StaticDesign, runs: int | None, columns: Columns
) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows of the columns that come filled in, for a static design."""
    counts = design.counts(min(runs, MAX_ROWS)).tolist() if runs else [1] * len(design.weights)
    points = zip(*(design.points[name].tolist() for name in columns.settings), strict=True)
    rows = []
    for point, count in zip(points, counts, strict=True):
        rows += [[_cell(value) for value in point]] * count
    return list(columns.settings), rows


def _planned_samples(
    experiment: AnyExperiment, design: Design
) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows of the columns that come filled in, for a dynamic design."""
    assert isinstance(experiment, Experiment)
    # Responses share rows, so a time needs as many as the most replicates of any response.
    rows_at = Counter[float]()
    for samples in replicates(design).values():
        rows_at |= Counter(dict(samples))
    clock = Clock(experiment, design)
    times = [clock(time) for time in sorted(rows_at.elements())]
    if experiment.subjects == 1:
        return [TIME], [[time] for time in times]
    subjects = range(1, min(experiment.subjects, MAX_ROWS // len(times)) + 1)
    return [TIME, SUBJECT], [[time, str(subject)] for subject in subjects for time in times]
