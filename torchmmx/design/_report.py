"""The files of a finished design or fit, and its pictures in TensorBoard."""

from __future__ import annotations

import os
import time
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchmmx._monitor import Halt, Stop, add_png, replacing
from torchmmx._solver import Status

from ._describe import as_designs, save, write_text
from ._estimate import Fit
from ._output import (
    comparison_picture,
    design_png,
    fit_json,
    fit_picture,
    write_blanks,
    write_schedule,
)
from ._run import LogDir, Result, compare, is_comparable, study_of, table

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

PICTURES = ("design", "comparison")  # each is a .png file, and an image in TensorBoard
CAUSES = {Status.INTERRUPTED: "the run was interrupted", Status.TIME_LIMIT: "the time was up"}

GRACE = 1.5
"""Seconds for which design.png may go on integrating after a signal or the deadline. The picture
is usually quick, and a run that was stopped should still have it."""


def report(result: Result | Fit, folder: str | os.PathLike[str], log_dir: LogDir = None) -> str:
    """Write design.json, schedule.csv, a blank readings.csv, design.png and report.txt, and
    return the report's text. For the result of `fit`, write fit.json, fit.png and fit.txt.

    A robust design is also compared with the design for the nominal theta, in the text and in
    comparison.png, which takes one more optimisation. With `log_dir`, a folder or a SummaryWriter,
    the pictures also go to TensorBoard. Ctrl-C or SIGTERM ends the report without the comparison.
    """
    if isinstance(result, Fit):
        return _write_fit(result, Path(folder), log_dir)
    _write_plan(result, Path(folder))  # first, so that it is there even if the rest fails
    return _write_findings(result, Path(folder), log_dir, Stop())


@torch.inference_mode(False)
def _write_fit(fitted: Fit, folder: Path, log_dir: LogDir) -> str:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "fit.png").unlink(missing_ok=True)
    text = fitted.summary()
    write_text(folder / "fit.json", fit_json(fitted) + "\n")
    write_text(folder / "fit.txt", text + "\n")
    png = fit_picture(fitted)
    with replacing(folder / "fit.png") as file:
        file.write(png)
    if log_dir is not None:
        with _writer(log_dir) as writer:
            add_png(writer, "design/fit", png, 0)
    return text


def _write_plan(result: Result, folder: Path) -> None:
    """The quick half of a design's report: design.json, schedule.csv and the blank readings.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    save(result.design, folder / "design.json")
    study = study_of(result)
    designs = as_designs(result.design)
    write_schedule(study.experiments, designs, folder / "schedule.csv")
    write_blanks(study.experiments, designs, study.nominal, folder)
    # An earlier report must not pass for this design's, if the new one is never finished.
    for name in ("report.txt", *(f"{picture}.png" for picture in PICTURES)):
        (folder / name).unlink(missing_ok=True)


@torch.inference_mode(False)
def _write_findings(
    result: Result,
    folder: Path,
    log_dir: LogDir,
    stop: Stop,
    logged: Collection[str] = (),
) -> str:
    """The slow half of a design's report: the pictures and report.txt, whose text is returned.

    `logged` names the pictures that `log_dir` already has.
    """
    with stop.listening():
        text, pictures = _findings(result, stop)
        write_text(folder / "report.txt", text + "\n")
        for name, png in pictures.items():
            with replacing(folder / f"{name}.png") as file:
                file.write(png)
        unlogged = {name: png for name, png in pictures.items() if name not in logged}
        if log_dir is not None and unlogged:
            with _writer(log_dir) as writer:
                for name, png in unlogged.items():
                    add_png(writer, f"design/{name}", png, result.iterations + 1)
    return text


def _findings(result: Result, stop: Stop) -> tuple[str, dict[str, bytes]]:
    """The report's text, and its pictures by name. The text says what `stop` has cut short."""
    lines = [result.summary()]
    pictures = {}
    if len(result.maximizers):
        try:
            pictures["design"] = _drawn(result, stop)
        except Halt as halt:
            lines += ["", f"The design was not drawn: {CAUSES[halt.status]}."]
    if is_comparable(result):
        try:
            comparison = compare(result, stop)
        except Halt as halt:
            lines += ["", f"No comparison with the nominal design was made: {CAUSES[halt.status]}."]
        else:
            lines += ["", *table(comparison.rows)]
            pictures["comparison"] = comparison_picture(result, comparison)
    return "\n".join(lines), pictures


def log_pictures(writer: SummaryWriter, result: Result) -> None:
    """What a run shows in TensorBoard at its end. The comparison is left to `report`."""
    stop = Stop(max_time=0 if result.status == Status.TIME_LIMIT else None)
    with stop.listening(), suppress(Halt):
        if len(result.maximizers):
            add_png(writer, "design/design", _drawn(result, stop), result.iterations + 1)


def _drawn(result: Result, stop: Stop) -> bytes:
    """design.png, or `Halt`. It gets its `GRACE` however long ago the run was stopped."""
    first_check = cache(time.monotonic)
    return design_png(result, lambda: stop.check(GRACE, since=first_check()))


def _writer(log_dir: Any) -> AbstractContextManager[SummaryWriter]:
    """The caller's own writer, which stays open, or a new one for a folder. Unlike `Board`, the new
    one leaves the folder's earlier events visible."""
    if hasattr(log_dir, "add_image"):
        return nullcontext(log_dir)
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(log_dir))
