"""TensorBoard curves, layout and hyperparameters for one run."""

from __future__ import annotations

import io
import math
import os
import time
import warnings
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from textwrap import indent
from typing import TYPE_CHECKING

from torch import Tensor

from torchmmx._solver import Record, Result, Status

from .events import withdraw
from .landscape import Landscape

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_MAX_MEMBER_CURVES = 16  # more are unreadable in one chart
_MAX_COORDINATES = 8  # of a worst case, as curves and as text, where they then fit on a line
_MAX_LISTED_CASES = 16  # in the text of the outcome, which then fits on a screen
_BETWEEN_PICTURES = 10.0  # the least seconds, so that a short run draws only its last picture
_SHARE_OF_TIME = 0.05  # that a run may spend on pictures
_RGB = 3  # TensorBoard's code for the colour space

# The fields of the result that are logged once, and are the metrics of the HParams tab.
FINAL_FIGURES = ("value", "kkt_error", "violation", "iterations", "f_calls", "success")

# The tag of each curve, and its field of the record.
CURVES = {
    "objective/worst_case": "value",
    "objective/maximizers": "maximizers",
    "convergence/kkt_error": "kkt_error",
    "convergence/violation": "violation",
    "parameters/barrier": "barrier",
    "parameters/penalty": "penalty",
    "steps/primal": "primal_step",
    "steps/dual": "dual_step",
}

# These also get a curve of their log10, since TensorBoard cannot be told to use a log scale.
LOGARITHMS = ("kkt_error", "violation", "barrier")

# Section, chart, and a pattern for the tags that share the chart.
LAYOUT = {
    "Progress": {
        "Worst case, and members": ["Multiline", ["objective/worst_case", "members/.*"]],
        "log10 of KKT error, violation, barrier": ["Multiline", ["log10/.*"]],
        "Coordinates of the worst y": ["Multiline", ["worst_y/.*"]],
    },
    "Solver": {
        "Number of maximisers": ["Multiline", ["objective/maximizers"]],
        "Step lengths": ["Multiline", ["steps/.*"]],
        "Barrier and penalty": ["Multiline", ["parameters/.*"]],
    },
}

# The HParams tab takes its columns from a single run, so every run declares those of all kinds of
# run, with their types.
COLUMNS: dict[str, type] = {
    "status": str,
    "variables": float,
    "tol": float,
    "criterion": str,
    "engine": str,
    "method": str,
    "seed": float,
    "effort": float,
    "hessian": str,
    "standardized": bool,
    "starts": float,
}
_OPEN_COLUMNS = 5  # so many of the first are marked as differing, which makes the tab show them


class Board:
    """A callback that writes each record to TensorBoard.

    Given a folder, it withdraws what an earlier run wrote there from ``first_step`` on, so that a
    resumed run shows no step twice. A caller's own writer keeps its layout and is left open.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | SummaryWriter,
        first_step: int = 0,
        hparams: Mapping[str, object] | None = None,
        landscape: Landscape | None = None,
    ) -> None:
        self._landscape = landscape
        self._due = time.monotonic() + _BETWEEN_PICTURES  # of the next picture
        self._owns_writer = isinstance(log_dir, str | os.PathLike)
        self._hparams = dict(hparams or {})
        if isinstance(log_dir, str | os.PathLike):
            self.writer = _open_writer(os.fspath(log_dir), first_step)
        elif hasattr(log_dir, "add_scalar"):
            self.writer = log_dir
        else:
            raise TypeError(
                f"log_dir must be a path or a SummaryWriter, not {type(log_dir).__name__}"
            )

    def __call__(self, record: Record) -> None:
        scalars = {tag: getattr(record, field) for tag, field in CURVES.items()}
        scalars |= _members(record) | _logarithms(record) | _worst_y(record)
        finite = {tag: v for tag, v in scalars.items() if math.isfinite(v)}
        if self._owns_writer:
            # All in one event, since each event costs a checksum and a write.
            values = [{"tag": tag, "simple_value": value} for tag, value in finite.items()]
            _add_values(self.writer, values, record.iteration)
        else:
            for tag, value in finite.items():
                self.writer.add_scalar(tag, value, record.iteration)
        if record.points is not None and time.monotonic() >= self._due:
            self._draw(record.x, record.points[: max(1, record.maximizers)], record.iteration)
        # Written before the checkpoint is, or a kill would leave a gap in the curves.
        self.writer.flush()

    def finish(self, result: Result, text: str | None = None) -> None:
        """Record the outcome and the settings, in the same run as the curves."""
        # At the step where a resumed run would begin, which then replaces all this.
        step = result.iterations + 1
        # add_hparams opens a second event file, and TensorBoard then stops following the first.
        for summary in _hparams(self._hparams | {"status": result.status}):
            self.writer._get_file_writer().add_summary(summary, step)
        for field in FINAL_FIGURES:
            self.writer.add_scalar(f"final/{field}", float(getattr(result, field)), step)
        if proof := getattr(result, "certificate", None):
            for field in ("lower", "upper", "tight"):
                self.writer.add_scalar(f"certificate/{field}", float(getattr(proof, field)), step)
        # Indented, it is shown as it is and not read as Markdown.
        self.writer.add_text("final/outcome", indent(text or _outcome(result), "    "), step)
        if self._landscape is not None:
            # An interrupted run should end at once, and f may be slow.
            self._draw(result.x, result.maximizers, step, result.status != Status.INTERRUPTED)

    def _draw(self, x: object, worst: Tensor, step: int, with_f: bool = True) -> None:
        """Log a picture of the points `worst`. After one failure, no more are tried."""
        if self._landscape is None or not len(worst):
            return
        began = time.monotonic()
        try:
            png = self._landscape.png(x, worst, with_f)
        except Exception as error:  # a picture must not cost a result
            warnings.warn(f"TensorBoard gets no picture of Y: {error!r}", stacklevel=1)
            self._landscape = None
            return
        add_png(self.writer, "objective/worst_cases", png, step)
        self._due = began + max(_BETWEEN_PICTURES, (time.monotonic() - began) / _SHARE_OF_TIME)

    def close(self) -> None:
        if self._owns_writer:
            self.writer.close()
        else:
            self.writer.flush()


def add_png(writer: SummaryWriter, tag: str, png: bytes, step: int) -> None:
    """Log a picture that is already encoded. A subclass or stand-in of the writer gets pixels."""
    import numpy
    from PIL import Image
    from torch.utils.tensorboard import SummaryWriter

    picture = Image.open(io.BytesIO(png))
    if type(writer) is SummaryWriter:
        shape = {"height": picture.height, "width": picture.width, "colorspace": _RGB}
        _add_values(writer, [{"tag": tag, "image": shape | {"encoded_image_string": png}}], step)
    else:
        writer.add_image(tag, numpy.array(picture.convert("RGB")), step, dataformats="HWC")


def _add_values(writer: SummaryWriter, values: list[dict[str, object]], step: int) -> None:
    """Write one event that holds all `values`, each given as the fields of a `Summary.Value`."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    writer._get_file_writer().add_summary(Summary(value=values), step)


def _open_writer(folder: str, first_step: int) -> SummaryWriter:
    # Imported here because it is slow, and most runs write no events.
    from torch.utils.tensorboard import SummaryWriter

    withdraw(Path(folder), first_step)
    writer = SummaryWriter(folder, purge_step=first_step)
    writer.add_custom_scalars(LAYOUT)
    return writer


def _members(record: Record) -> dict[str, float]:
    """f at each member of a small ``Finite(k)``, whose points are indices."""
    points, values = record.points, record.values
    if points is None or values is None or points.ndim != 1 or points.is_floating_point():
        return {}
    if len(points) > _MAX_MEMBER_CURVES or (points >= _MAX_MEMBER_CURVES).any():
        return {}
    return {
        f"members/{i}": value for i, value in zip(points.tolist(), values.tolist(), strict=True)
    }


def _logarithms(record: Record) -> dict[str, float]:
    values = {name: getattr(record, name) for name in LOGARITHMS}
    return {f"log10/{name}": math.log10(value) for name, value in values.items() if value > 0}


def _worst_y(record: Record) -> dict[str, float]:
    if record.points is None or not len(record.points):
        return {}
    coordinates = record.points[0].flatten()[:_MAX_COORDINATES].tolist()
    return {f"worst_y/{i}": float(value) for i, value in enumerate(coordinates)}


def _outcome(result: Result) -> str:
    """The result as text: its status, its figures, and the worst cases with their weights."""
    lines = [
        f"{result.status}: {result.message}",
        f"Worst case found: {result.value:.10g}, after {result.iterations} iterations",
        f"KKT error {result.kkt_error:.1e}, violation {result.violation:.1e}",
        "",
        "weight  y",
    ]
    for weight, y in zip(result.weights[:_MAX_LISTED_CASES], result.maximizers, strict=False):
        entries = [f"{entry:.6g}" for entry in y.flatten()[:_MAX_COORDINATES].tolist()]
        if y.numel() > _MAX_COORDINATES:
            entries.append("...")
        lines.append(f"{weight:.4f}  {', '.join(entries)}")
    return "\n".join(lines)


def _hparams(given: Mapping[str, object]) -> list[object]:
    """The summaries of the table's columns, and of this run's row."""
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
    from torch.utils.tensorboard.summary import hparams

    settings = {name: _cell(value) for name, value in given.items() if value is not None}
    metrics = {f"final/{field}": 0.0 for field in FINAL_FIGURES}
    columns = {name: kind() for name, kind in COLUMNS.items()} | settings
    # `hparams` gives three summaries: the columns, the start of a row, and its end.
    table = hparams(columns, metrics)[0]
    stored = table.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(stored.content)
    for column in content.experiment.hparam_infos[:_OPEN_COLUMNS]:
        column.differs = True
    stored.content = content.SerializeToString()
    return [table, *hparams(settings, metrics)[1:]]


def _cell(value: object) -> float | str:
    if isinstance(value, bool):
        return value
    return float(value) if isinstance(value, Real) else str(value)
