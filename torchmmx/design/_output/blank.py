"""A blank readings.csv, with a row for each sample or run of a design."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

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
)
from .._estimate import columns_of
from .._run import Clock, replicates
from .schedule import cell, write_table

_FORMULA = ("=", "+", "-", "@")  # a spreadsheet would compute a heading that begins so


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
