"""design.png: the controls, the predicted responses with their samples, and the worst cases."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchmmx._monitor.text import printable

from ._designs import AnyDesign, Design, StaticDesign, as_designs
from ._experiment import blocks
from ._matching import as_values, matched, repeated
from ._result import Result, replicates
from ._simulation import Dynamics, Regression
from ._study import Study, seeded

NOMINAL, WORST, OTHER, MARK = "#1f5fa8", "#c8382d", "#e8a49b", "#222222"
MOST_PANELS = 6
"""For the controls and for the responses of one experiment."""


@contextmanager
def plain_style() -> Iterator[None]:
    """Names are shown as they are written, dollar signs included."""
    settings: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 9}
    settings |= {"axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(settings | {"axes.formatter.use_mathtext": False}):
        yield


def design_figure(result: Result) -> Figure:
    study, designs = result._study, as_designs(result.design)
    figure = Figure(figsize=(7 * len(designs) + 4 * (not study.local), 7), layout="constrained")
    worst = "" if study.local else "worst "
    figure.suptitle(f"{worst}{study.criterion.label} = {result.value:.6g} ({result.status})")
    widths = [7] * len(designs) + [4] * (not study.local)
    columns = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    thetas = torch.cat([study.nominal[None], result.maximizers[: 0 if study.local else 8]])
    simulations = study.sensitivities("collocation", 1e-5).simulations
    with torch.no_grad():
        for index, (simulation, design) in enumerate(zip(simulations, designs, strict=True)):
            _experiment(columns[index], simulation, design, thetas)
            if study.several:
                columns[index].suptitle(f"Experiment {index + 1}")
    if not study.local:
        _worst_cases(columns[-1].subplots(), study, thetas)
    return figure


def _experiment(column: Any, simulation: Any, design: AnyDesign, thetas: Tensor) -> None:
    if isinstance(design, Design):
        _dynamic(column, simulation, design, thetas)
    else:
        _static(column, simulation, design, thetas)


def _dynamic(column: Any, dynamics: Dynamics, design: Design, thetas: Tensor) -> None:
    experiment, end = dynamics.experiment, design.horizon or 0.0
    values = repeated(as_values(matched([experiment], design), thetas), len(thetas))[0]
    taken, counts = zip(*replicates(design), strict=True)
    switches = [time for p in design.controls.values() for time in p["switch_times"].tolist()]
    times = sorted({*taken, *switches, *(end * step / 300 for step in range(301))})
    curves = dynamics.responses(values, thetas, thetas.new_tensor([times] * len(thetas)))[0]
    names = list(experiment.initial) if experiment.observe is None else _numbered(curves)
    controls, names = list(design.controls.items())[:MOST_PANELS], names[:MOST_PANELS]
    heights = [1] * len(controls) + [2] * len(names)
    axes = column.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for ax, (name, profile) in zip(axes, controls, strict=False):
        knots, levels = [0.0, *profile["switch_times"].tolist(), end], profile["levels"].tolist()
        style = "default" if len(levels) == len(knots) else "steps-post"
        ax.plot(knots, (levels + levels[-1:])[: len(knots)], drawstyle=style, color=MARK)
        ax.set_ylabel(printable(name))
        ax.margins(y=0.15)
    for ax, name, curve in zip(axes[len(controls) :], names, curves.unbind(-1), strict=False):
        _curves(ax, times, curve, name)
        _marks(ax, taken, [curve[0, times.index(time)].item() for time in taken], counts)
        limits = (experiment.limits or {}).get(name, ()) if experiment.observe is None else ()
        for limit in (limit for limit in limits if limit is not None):
            ax.axhline(limit, color=MARK, linestyle=":")
    axes[len(controls)].legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    axes[-1].set_xlabel("time")


def _static(column: Any, regression: Regression, design: StaticDesign, thetas: Tensor) -> None:
    inputs = list(design.points.items())[:MOST_PANELS]
    single = len(design.points) == 1
    axes = column.subplots(len(inputs) + single, sharex=single, squeeze=False)[:, 0]
    for ax, (name, points) in zip(axes[int(single) :], inputs, strict=True):
        settings, group = points.unique(return_inverse=True)
        weights = torch.zeros_like(settings).index_add(0, group, design.weights)
        ax.vlines(settings.tolist(), 0, weights.tolist(), color=MARK)
        ax.plot(settings.tolist(), weights.tolist(), "o", color=MARK)
        ax.set(xlabel=printable(name), ylabel="weight", ylim=(0, None))
    if single:
        ((name, points),) = inputs
        block = blocks(regression.experiment)[0]
        grid = torch.linspace(
            block.lower[0], block.upper[0], 300, dtype=points.dtype, device=points.device
        )
        both = torch.cat([grid, points])[None, :, None].expand(len(thetas), -1, -1)
        curves = regression.responses(both, thetas)[0]
        _curves(axes[0], grid.tolist(), curves[:, :300, 0], _numbered(curves)[0])
        _marks(axes[0], points.tolist(), curves[0, 300:, 0].tolist(), [1] * len(points))
        axes[0].legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))


def _numbered(curves: Tensor) -> list[str]:
    count = curves.shape[-1]
    return ["response"] if count == 1 else [f"response {index + 1}" for index in range(count)]


def _curves(ax: Axes, x: Sequence[float], curves: Tensor, name: str) -> None:
    """The nominal curve comes first, and then the worst cases in order."""
    styles = [(NOMINAL, "nominal", 1.8), (WORST, "worst case", 1.3), (OTHER, "other bad cases", 1)]
    for index, curve in enumerate(curves.tolist()):
        color, label, width = styles[min(index, 2)]
        ax.plot(x, curve, color=color, lw=width, zorder=-index, label=label if index < 3 else None)
    ax.set_ylabel(printable(name))


def _marks(ax: Axes, x: Sequence[float], y: Sequence[float], counts: Sequence[int]) -> None:
    ax.plot(x, y, "o", color=MARK, markersize=5, label="samples")
    for *point, count in zip(x, y, counts, strict=True):
        if count > 1:
            ax.annotate(f"×{count}", (point[0], point[1]), (4, 5), textcoords="offset points")


def _worst_cases(ax: Axes, study: Study, thetas: Tensor) -> None:
    """Each theta as a line through its place in the range of every parameter."""
    count = len(study.names)
    least, most = torch.cat([study.sample(256, seeded(0))[:, :count], thetas]).aminmax(dim=0)
    places = ((thetas - least) / (most - least)).nan_to_num(0.5)
    _curves(ax, range(count), places, "place in the parameter's range")
    for line in ax.lines:
        line.set_marker("o")
    ranges = zip(study.names, least.tolist(), most.tolist(), strict=True)
    labels = [f"{printable(name)}\n{low:.3g} to\n{high:.3g}" for name, low, high in ranges]
    ax.set_xticks(range(count), labels, fontsize=9 if count <= 6 else 6)
    ax.set_yticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    ax.set(title="Worst cases", xlim=(-0.4, count - 0.6), ylim=(-0.05, 1.05))
