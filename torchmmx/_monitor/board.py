"""TensorBoard curves, layout and hyperparameters for one run."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from torchmmx._solver import Record, Result

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

MAX_MEMBER_CURVES = 16  # more are unreadable in one chart
_RGB = 3  # TensorBoard's code for the colour space
FINAL_FIGURES = ("value", "kkt_error", "violation", "iterations", "f_calls", "success")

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

# Section, chart, and a pattern for the tags that share the chart.
LAYOUT = {
    "Objective": {
        "Worst case and members": ["Multiline", ["objective/worst_case", "members/.*"]],
        "Maximisers": ["Multiline", ["objective/maximizers"]],
    },
    "Solver": {
        "KKT error and violation": ["Multiline", ["convergence/.*"]],
        "Barrier and penalty": ["Multiline", ["parameters/.*"]],
        "Step lengths": ["Multiline", ["steps/.*"]],
    },
}


class Board:
    """A callback that writes each record to TensorBoard.

    Given a folder, it hides whatever an earlier run wrote there from ``first_step`` on, so that a
    resumed run shows no step twice. A caller's own writer keeps its layout and is left open.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | SummaryWriter,
        first_step: int = 0,
        hparams: Mapping[str, object] | None = None,
    ) -> None:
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
        finite = {tag: v for tag, v in (scalars | _members(record)).items() if math.isfinite(v)}
        if self._owns_writer:
            # All in one event, since each event costs a checksum and a write.
            values = [{"tag": tag, "simple_value": value} for tag, value in finite.items()]
            _add_values(self.writer, values, record.iteration)
        else:
            for tag, value in finite.items():
                self.writer.add_scalar(tag, value, record.iteration)
        # Written before the checkpoint is, or a kill would leave a gap in the curves.
        self.writer.flush()

    def finish(self, result: Result) -> None:
        """Record the settings with the final figures, in the same run as the curves."""
        from torch.utils.tensorboard.summary import hparams

        settings = {
            name: value if isinstance(value, bool | int | float) else str(value)
            for name, value in self._hparams.items()
        }
        metrics = {f"final/{field}": float(getattr(result, field)) for field in FINAL_FIGURES}
        # At the step where a resumed run would begin, which then replaces these figures.
        step = result.iterations + 1
        # add_hparams opens a second event file, and TensorBoard then stops following the first.
        for summary in hparams(settings, metrics):
            self.writer._get_file_writer().add_summary(summary, step)
        for tag, value in metrics.items():
            self.writer.add_scalar(tag, value, step)

    def close(self) -> None:
        if self._owns_writer:
            self.writer.close()
        else:
            self.writer.flush()


def add_png(writer: SummaryWriter, tag: str, png: bytes, step: int) -> None:
    """Log a picture that is already encoded. Only a writer of another kind needs its pixels."""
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
    from tensorboard.compat.proto.summary_pb2 import Summary

    writer._get_file_writer().add_summary(Summary(value=values), step)


def _open_writer(folder: str, first_step: int) -> SummaryWriter:
    # Imported here because it is slow, and most runs write no events.
    from torch.utils.tensorboard import SummaryWriter

    writer = SummaryWriter(folder, purge_step=first_step)
    writer.add_custom_scalars(LAYOUT)
    return writer


def _members(record: Record) -> dict[str, float]:
    """f at each member of a small ``Finite(k)``, whose points are indices."""
    points, values = record.points, record.values
    if points is None or values is None or points.ndim != 1 or points.is_floating_point():
        return {}
    if len(points) > MAX_MEMBER_CURVES or (points >= MAX_MEMBER_CURVES).any():
        return {}
    return {
        f"members/{i}": value for i, value in zip(points.tolist(), values.tolist(), strict=True)
    }
