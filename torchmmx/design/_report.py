"""The files of a finished design, and its comparison with the design for the nominal theta."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchmmx._monitor.atomic import replacing
from torchmmx._monitor.text import printable

from ._campaign import Campaign
from ._designs import as_designs
from ._files import save, write_text
from ._journal import Journal
from ._judge import judge
from ._matching import as_values, matched
from ._objective import Score, constant
from ._pictures import NOMINAL, WORST, design_figure, plain_style
from ._result import Result, table
from ._rivals import ANCHORS
from ._schedule import write_schedule
from ._solve import Settings
from ._start import as_start
from ._study import Study, seeded
from ._watch import Watch


class Comparison(NamedTuple):
    """Two designs, the result's and the nominal one, across the set of theta."""

    thetas: Tensor  # (K, p)
    values: list[list[float]]  # for each design, at each theta
    rows: list[list[str]]  # a table of the main figures


@torch.inference_mode(False)
def write_report(result: Result, folder: str | os.PathLike[str], log_dir: Any) -> str:
    out, study = Path(folder), result._study
    out.mkdir(parents=True, exist_ok=True)
    # First what the lab needs, so that nothing that follows can cost it.
    save(result.design, out / "design.json")
    write_schedule(study.experiments, as_designs(result.design), out / "schedule.csv")
    text = result.summary()
    with plain_style():
        figures = {"design": design_figure(result)} if len(result.maximizers) else {}
        if _comparable(result):
            comparison = _compare(result)
            figures["comparison"] = _comparison_figure(result, comparison)
            text = "\n".join([text, "", *table(comparison.rows)])
        for name in ("design", "comparison"):
            _write_figure(figures.get(name), out / f"{name}.png")
        if log_dir is not None:
            with _writer(log_dir) as writer:
                _log(writer, figures, result.iterations + 1)
    write_text(out / "report.txt", text + "\n")
    return text


def _writer(log_dir: Any) -> AbstractContextManager[Any]:
    """A caller's writer stays open. A folder's earlier events stay visible, unlike with `Board`."""
    if hasattr(log_dir, "add_image"):
        return nullcontext(log_dir)
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(os.fspath(log_dir))


def log_figures(writer: Any, result: Result) -> None:
    if len(result.maximizers):
        with plain_style():
            _log(writer, {"design": design_figure(result)}, result.iterations + 1)


def _log(writer: Any, figures: dict[str, Figure], step: int) -> None:
    # add_figure would go through pyplot, and choose the user's backend for them.
    for name, figure in figures.items():
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = torch.frombuffer(bytearray(canvas.buffer_rgba()), dtype=torch.uint8)
        image = pixels.reshape(-1, canvas.get_width_height()[0], 4)[..., :3]
        writer.add_image(f"design/{name}", image, step, dataformats="HWC")


def _write_figure(figure: Figure | None, path: Path) -> None:
    """Without a figure, an earlier report's picture must not pass for this design's."""
    if figure is None:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)


def _comparable(result: Result) -> bool:
    """A run that was cut short should end promptly, and not begin another optimisation."""
    return result.success and not result._study.local and result._study.layout.size > 0


def _compare(result: Result) -> Comparison:
    study = result._study
    local = study.at(study.nominal)
    settings = Settings("collocation", starts=1, max_iter=100)
    watch = Watch(local, (), False, None, {})
    with torch.no_grad():
        campaign = Campaign(local, settings, Journal(None, local, False), watch)
        nominal = campaign.run(as_start(local, result.design))
        other = judge(study, matched(study.experiments, nominal.design), 0, known=None)
        # Only the anchors of a standardized criterion come with their own best designs.
        y = study.sample(ANCHORS if study.criterion.standardized else 160, seeded(0))
        values = [_values(each, y) for each in (result, other)]
    label = study.criterion.label
    plain = local.criterion.label
    at_nominal = [_values(each, study.nominal[None], local)[0] for each in (result, other)]
    medians = [torch.tensor(row, device="cpu").nanmedian().item() for row in values]
    figures = {
        f"worst {label} found": [result.value, other.value],
        f"median {label} over {len(y)} thetas": medians,
        f"{plain} at the nominal theta": at_nominal,
    }
    rows = [[name, *(f"{value:.6g}" for value in pair)] for name, pair in figures.items()]
    return Comparison(
        y[:, : len(study.names)], values, [["", "this design", "nominal design"], *rows]
    )


def _values(result: Result, y: Tensor, study: Study | None = None) -> list[float]:
    study = study or result._study
    design = constant(as_values(matched(study.experiments, result.design), y))
    with torch.no_grad():
        scores = Score(study, "collocation", 1e-6, design)(y[:, :1], y)
    return [study.criterion.reported(score) for score in scores.tolist()]


def _comparison_figure(result: Result, comparison: Comparison) -> Figure:
    study = result._study
    varying = [
        (n, c) for n, c in zip(study.names, comparison.thetas.T, strict=True) if c.max() > c.min()
    ]
    count = 1 + len(varying[:11])
    columns = min(count, 3)
    figure = Figure(figsize=(3.8 * columns, 3.2 * -(-count // columns) + 0.4), layout="constrained")
    axes = figure.subplots(-(-count // columns), columns, sharey=True, squeeze=False).flatten()
    styles = [("this design", NOMINAL), ("design for the nominal theta", WORST)]
    for values, (label, color) in zip(comparison.values, styles, strict=True):
        shares = [100 * index / max(1, len(values) - 1) for index in range(len(values))]
        axes[0].plot(shares, sorted(values), color=color, label=label)
        for ax, (name, column) in zip(axes[1:], varying, strict=False):
            ax.plot(column.tolist(), values, ".", color=color, alpha=0.6)
            ax.set_xlabel(printable(name))
    for ax in axes[count:]:
        ax.remove()
    axes[0].axhline(result.value, color=NOMINAL, linestyle=":", label="its worst case found")
    axes[0].set(xlabel="percentile of the sampled thetas", ylabel=study.criterion.label)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
