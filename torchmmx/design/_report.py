"""The files of a finished design, and its pictures in TensorBoard."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch

from torchmmx._monitor import Halt, StopRequest, add_png, replacing, stop_requests
from torchmmx._ode import interruptible

from ._describe import as_designs, as_dict, save, write_text
from ._output import write_schedule
from ._run import Result, compare, is_comparable, table

PICTURES = ("design", "comparison")
CAUSES = {"interrupted": "the run was interrupted", "time_limit": "the time was up"}

GRACE = 1.5
"""Seconds for which design.png may still integrate once the run should end: it is worth a wait."""

# A run draws its design for TensorBoard, and the report needs the same picture. Each is kept with
# the numbers that it shows, since a caller can change a design in place.
_DRAWN: WeakKeyDictionary[Result, tuple[object, bytes]] = WeakKeyDictionary()


def write_plan(result: Result, folder: Path) -> None:
    """What the lab needs, which takes no time."""
    folder.mkdir(parents=True, exist_ok=True)
    save(result.design, folder / "design.json")
    write_schedule(result._study.experiments, as_designs(result.design), folder / "schedule.csv")
    # An earlier report must not pass for this design's, if the new one is never finished.
    for name in ("report.txt", *(f"{picture}.png" for picture in PICTURES)):
        (folder / name).unlink(missing_ok=True)


@torch.inference_mode(False)
def write_findings(
    result: Result,
    folder: Path,
    log_dir: Any,
    deadline: float = math.inf,
    logged: Collection[str] = (),
) -> str:
    """The pictures and report.txt. The comparison is given up at a signal, or at `deadline` on the
    monotonic clock. `logged` names the pictures that `log_dir` already has."""
    from ._output.pictures import comparison_picture

    lines, pictures = [result.summary()], {}
    with stop_requests() as stop:
        try:
            if len(result.maximizers):
                pictures["design"] = _design_picture(result, _check(stop, deadline, GRACE))
        except Halt as halt:
            lines += ["", f"The design was not drawn: {CAUSES[halt.status]}."]
        if is_comparable(result):
            try:
                comparison = compare(result, _check(stop, deadline))
            except Halt as halt:
                lines += [
                    "",
                    f"No comparison with the nominal design was made: {CAUSES[halt.status]}.",
                ]
            else:
                lines += ["", *table(comparison.rows)]
                pictures["comparison"] = comparison_picture(result, comparison)
        text = "\n".join(lines)
        write_text(folder / "report.txt", text + "\n")
        for name, png in pictures.items():
            with replacing(folder / f"{name}.png") as file:
                file.write(png)
        new = {name: png for name, png in pictures.items() if name not in logged}
        if log_dir is not None and new:
            with _writer(log_dir) as writer:
                for name, png in new.items():
                    add_png(writer, f"design/{name}", png, result.iterations + 1)
    return text


def log_figures(writer: Any, result: Result) -> None:
    deadline = -math.inf if result.status == "time_limit" else math.inf
    with stop_requests() as stop, suppress(Halt):
        if len(result.maximizers):
            png = _design_picture(result, _check(stop, deadline, GRACE))
            add_png(writer, "design/design", png, result.iterations + 1)


def _design_picture(result: Result, check: Callable[[], None]) -> bytes:
    from ._output.pictures import design_picture

    numbers = [as_dict(design) for design in as_designs(result.design)]
    if result not in _DRAWN or _DRAWN[result][0] != numbers:
        with interruptible(check):
            _DRAWN[result] = numbers, design_picture(result)
    return _DRAWN[result][1]


def _check(stop: StopRequest, deadline: float, grace: float = 0.0) -> Callable[[], None]:
    """A function that raises from `grace` seconds after it first sees a signal or the deadline."""
    end = math.inf

    def check() -> None:
        nonlocal end
        now = time.monotonic()
        if stop.made or now >= deadline:
            end = min(end, now + grace)
        if now >= end:
            raise Halt("interrupted" if stop.made else "time_limit")

    return check


def _writer(log_dir: Any) -> AbstractContextManager[Any]:
    """A caller's writer stays open. A folder's earlier events stay visible, unlike with `Board`."""
    if hasattr(log_dir, "add_image"):
        return nullcontext(log_dir)
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(log_dir))
