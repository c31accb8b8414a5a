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

VERSION = 1

Row = dict[str, Any]

_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would compute a heading that begins so


def write_schedule(
    experiments: Sequence[AnyExperiment], designs: Sequence[AnyDesign], path: os.PathLike[str]
) -> None:
    """A user's name appears only in a heading and after a word of ours, so that no spreadsheet
    takes it for a formula."""
    rows = [
        {"experiment": number, **row}
        for number, (experiment, design) in enumerate(zip(experiments, designs, strict=True), 1)
        for row in (
            _runs(design, getattr(experiment, "runs", None))
            if isinstance(design, StaticDesign)
            else _timed(experiment, design)
        )
    ]
    used = dict.fromkeys(heading for row in rows for heading in row)
    leading = [name for name in ("experiment", "time", "action", "count") if name in used]
    headings = [*dict.fromkeys([*leading, *used]), "version"]
    rows[0]["version"] = VERSION
    cells = [[cell(row.get(heading, "")) for heading in headings] for row in rows]
    write_table(path, [list(map(printable, headings)), *cells])


def write_table(path: os.PathLike[str], rows: Sequence[Sequence[str]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    # Spreadsheets need the byte-order mark to read anything beyond ASCII.
    write_text(path, text.getvalue(), "utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _timed(experiment: AnyExperiment, design: Design) -> list[Row]:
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
    samples: dict[float, Row] = {}
    for response, taken in replicates(design).items():
        for time, count in taken:
            samples.setdefault(time, {})["count" if response is None else f"sample {response}"] = (
                count
            )
    for time, counts in samples.items():
        yield {"time": time, "action": "sample", **counts}
    for dose in dosages(experiment, design):
        over = {"duration": dose.duration} if dose.duration else {}
        for time in dose.times:
            yield {"time": time, "action": "dose", f"dose {dose.state}": dose.amount, **over}
    for name, profile in design.controls.items():
        times, later = profile["switch_times"].tolist(), profile["levels"].tolist()[1:]
        linear = len(later) > len(times)
        for time, level in zip([*times, design.horizon], later, strict=False):
            yield {"time": time, "action": "reach" if linear else "set", f"control {name}": level}
    yield {"time": design.horizon, "action": "end"}


def _runs(design: StaticDesign, runs: int | None) -> Iterator[Row]:
    columns = {f"input {name}": column for name, column in design.points.items()}
    columns["weight"] = design.weights
    if runs is not None:
        columns["count"] = design.counts(runs)
    for index in range(len(design.weights)):
        yield {"action": "run", **{name: column[index].item() for name, column in columns.items()}}


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "depends on theta" if math.isnan(value) else f"{value:.9g}"


def write_blanks(
    experiments: Sequence[AnyExperiment], designs: Sequence[AnyDesign], theta: Tensor, folder: Path
) -> None:
    """A file that may hold readings is never replaced: the blank gets another name."""
    for number, (experiment, design) in enumerate(zip(experiments, designs, strict=True), 1):
        columns = columns_of(experiment, theta)
        leading, rows = _rows(experiment, design, columns)
        names = map(printable, [*leading, *columns.responses])
        headings = ["'" * name.lstrip().startswith(_FORMULA) + name for name in names]
        stem = "readings" if len(designs) == 1 else f"readings-{number}"
        path, tries = folder / f"{stem}.csv", 0
        while path.exists() and not is_unfilled(path, columns):
            tries += 1
            path = folder / f"{stem}.blank{tries if tries > 1 else ''}.csv"
        write_table(path, [headings, *([*row, *[""] * len(columns.responses)] for row in rows)])


def _rows(
    experiment: AnyExperiment, design: AnyDesign, columns: Columns
) -> tuple[list[str], list[list[str]]]:
    """The headings and the cells of the columns that come filled in."""
    if isinstance(design, StaticDesign):
        runs = getattr(experiment, "runs", None)
        counts = design.counts(min(runs, MAX_ROWS)).tolist() if runs else [1] * len(design.weights)
        points = zip(*(design.points[name].tolist() for name in columns.settings), strict=True)
        pairs = zip(points, counts, strict=True)
        return [*columns.settings], [[*map(cell, x)] for x, count in pairs for _ in range(count)]
    assert isinstance(experiment, Experiment) and isinstance(design, Design)
    clock, taken = Clock(experiment, design), Counter[float]()
    for each in replicates(design).values():
        taken |= Counter(dict(each))
    times = [clock(time) for time in sorted(taken.elements())]
    if experiment.subjects == 1:
        return [*columns.settings], [[time] for time in times]
    subjects = range(1, min(experiment.subjects, MAX_ROWS // len(times)) + 1)
    return [*columns.settings, SUBJECT], [[t, str(each)] for each in subjects for t in times]
