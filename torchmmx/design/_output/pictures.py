"""design.png, with the controls, the responses and the worst cases, and comparison.png."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchmmx._ode import FASTEST

from .._describe import (
    AnyDesign,
    Design,
    StaticDesign,
    as_designs,
    as_values,
    blocks,
    matched,
    repeated,
)
from .._measure import Dynamics, Regression
from .._problem import Study, seeded
from .._run import Comparison, Result, replicates
from .sheet import ABOVE, BELOW, HEAD, LEFT, MARK, NOMINAL, OTHER, RIGHT, WORST, Sheet, sheet

MOST_PANELS = 6
"""For the controls and for the responses of one experiment."""

MOST_PARAMETERS = 11
"""With a panel of their own in the comparison, which then has four rows of three."""

# In inches: the widths of an experiment's column and of the worst cases', and the least height of
# the page, of a panel with its margin, and of a parameter's two lines of text.
EXPERIMENT, CASES, PAGE, PANEL, PARAMETER = 7.0, 4.0, 7.0, 1.3, 0.36


class Column(NamedTuple):
    """The part of a sheet that shows one experiment."""

    page: Sheet
    left: float
    top: float

    def panels(self, shares: Sequence[float], same_x: bool) -> list[Axes]:
        gap = ABOVE if same_x else ABOVE + BELOW
        room = self.page.height - self.top - ABOVE - BELOW - gap * (len(shares) - 1)
        axes, top = list[Axes](), self.top + ABOVE
        for share in shares:
            width, height = EXPERIMENT - LEFT - RIGHT, room * share / sum(shares)
            shared = {"sharex": axes[0]} if same_x and axes else {}
            axes.append(self.page.chart(self.left + LEFT, top, width, height, **shared))
            top += height + gap
        for ax in axes[:-1] if same_x else ():
            ax.tick_params(labelbottom=False)
            ax.xaxis.offsetText.set_visible(False)
        return axes


@torch.no_grad()
def design_picture(result: Result) -> bytes:
    study, designs = result._study, as_designs(result.design)
    thetas = torch.cat([study.nominal[None], result.maximizers[: 0 if study.local else 8]])
    simulations: Sequence[Any] = study.sensitivities(FASTEST, 1e-5).simulations
    responses = [
        _responses(simulation, design, thetas) if isinstance(design, Design) else None
        for simulation, design in zip(simulations, designs, strict=True)
    ]
    top = HEAD * (3 if study.several else 2)
    needs = [*map(_least_height, designs, responses)]
    needs += [PARAMETER * len(study.names)] * (not study.local)
    width = EXPERIMENT * len(designs) + CASES * (not study.local)
    with sheet(width, max(PAGE, top + ABOVE + max(needs) + BELOW)) as page:
        for index, design in enumerate(designs):
            column = Column(page, EXPERIMENT * index, top)
            if isinstance(design, Design):
                _dynamic(column, simulations[index].experiment, design, responses[index])
            else:
                _static(column, simulations[index], design, thetas)
            if study.several:
                page.title(
                    f"Experiment {index + 1}", column.left + EXPERIMENT / 2, top - 1.3 * HEAD
                )
        if not study.local:
            _worst_cases(Column(page, width - CASES, top), study, thetas)
        worst = "" if study.local else "worst "
        heading = f"{worst}{study.criterion.label} = {result.value:.6g} ({result.status})"
        page.title(heading, width / 2, 0)
        page.legend(page.figure.axes, HEAD)
        return page.png()


def comparison_picture(result: Result, comparison: Comparison) -> bytes:
    study = result._study
    columns = zip(study.names, comparison.thetas.T, strict=True)
    varying = [(name, c.tolist()) for name, c in columns if c.max() > c.min()][:MOST_PARAMETERS]
    count, width, height, gap = 1 + len(varying), 3.1, 2.3, 2 * RIGHT
    across, pitch = min(count, 3), ABOVE + height + BELOW
    page_width = LEFT + max(across, 2) * (width + gap) - RIGHT  # the legend needs two charts' width
    with sheet(page_width, HEAD + -(-count // across) * pitch) as page:
        axes: list[Axes] = []
        for row, place in (divmod(index, across) for index in range(count)):
            left, top = LEFT + place * (width + gap), HEAD + ABOVE + row * pitch
            axes.append(page.chart(left, top, width, height, **{"sharey": axes[0]} if axes else {}))
            if place:
                axes[-1].tick_params(labelleft=False)
                axes[-1].yaxis.offsetText.set_visible(False)
            else:
                page.name_y(axes[-1], study.criterion.label)
        styles = [("this design", NOMINAL), ("design for the nominal theta", WORST)]
        for values, (label, color) in zip(comparison.values, styles, strict=True):
            shares = [100 * index / max(1, len(values) - 1) for index in range(len(values))]
            axes[0].plot(shares, sorted(values), color=color, label=label)
            for ax, (_, column) in zip(axes[1:], varying, strict=True):
                ax.plot(column, values, ".", color=color, alpha=0.6)
        axes[0].axhline(
            result.value, color=NOMINAL, linestyle=":", label="this design's worst case"
        )
        names = ["percentile of the sampled thetas", *(name for name, _ in varying)]
        for ax, name in zip(axes, names, strict=True):
            page.name_x(ax, name)
        page.legend(axes, 0.05)
        return page.png()


def _responses(dynamics: Dynamics, design: Design, thetas: Tensor) -> tuple[list[float], Tensor]:
    """Times that include every sample and switch, and the responses then: (thetas, times, r)."""
    end = design.horizon or 0.0
    values = repeated(as_values(matched([dynamics.experiment], design), thetas), len(thetas))[0]
    taken = [time for time, _ in replicates(design)]
    switches = [time for p in design.controls.values() for time in p["switch_times"].tolist()]
    times = sorted({*taken, *switches, *(end * step / 300 for step in range(301))})
    return times, dynamics.responses(values, thetas, thetas.new_tensor([times] * len(thetas)))[0]


def _least_height(design: AnyDesign, responses: Any) -> float:
    if isinstance(design, StaticDesign):
        return (PANEL + BELOW) * min(len(design.points), MOST_PANELS)
    counts = len(design.controls), responses[1].shape[-1]
    return PANEL * sum(min(count, MOST_PANELS) for count in counts)


def _dynamic(column: Column, experiment: Any, design: Design, responses: Any) -> None:
    (times, curves), end = responses, design.horizon or 0.0
    taken, counts = zip(*replicates(design), strict=True)
    names = list(experiment.initial) if experiment.observe is None else _numbered(curves)
    controls, names = list(design.controls.items())[:MOST_PANELS], names[:MOST_PANELS]
    axes = column.panels([1.0] * len(controls) + [1.6] * len(names), same_x=True)
    for ax, (name, profile) in zip(axes, controls, strict=False):
        knots, levels = [0.0, *profile["switch_times"].tolist(), end], profile["levels"].tolist()
        style = "default" if len(levels) == len(knots) else "steps-post"
        ax.plot(knots, (levels + levels[-1:])[: len(knots)], drawstyle=style, color=MARK)
        ax.margins(y=0.15)
        column.page.name_y(ax, name)
    for ax, name, curve in zip(axes[len(controls) :], names, curves.unbind(-1), strict=False):
        _curves(ax, [(times, row) for row in curve.tolist()])
        _marks(ax, taken, [curve[0, times.index(time)].item() for time in taken], counts)
        limits = (experiment.limits or {}).get(name, ()) if experiment.observe is None else ()
        for limit in (limit for limit in limits if limit is not None):
            ax.axhline(limit, color=MARK, linestyle=":")
        column.page.name_y(ax, name)
    column.page.name_x(axes[-1], "time")


def _static(column: Column, regression: Regression, design: StaticDesign, thetas: Tensor) -> None:
    inputs = list(design.points.items())[:MOST_PANELS]
    single = len(design.points) == 1
    axes = column.panels([1] * (len(inputs) + single), same_x=single)
    for ax, (name, points) in zip(axes[int(single) :], inputs, strict=True):
        settings, group = points.unique(return_inverse=True)
        weights = torch.zeros_like(settings).index_add(0, group, design.weights)
        ax.vlines(settings.tolist(), 0, weights.tolist(), color=MARK)
        ax.plot(settings.tolist(), weights.tolist(), "o", color=MARK)
        ax.set(ylabel="weight", ylim=(0, None))
        column.page.name_x(ax, name)
    if single:
        ((name, points),) = inputs
        block = blocks(regression.experiment)[0]
        grid = torch.linspace(
            block.lower[0], block.upper[0], 300, dtype=points.dtype, device=points.device
        )
        both = torch.cat([grid, points])[None, :, None].expand(len(thetas), -1, -1)
        curves = regression.responses(both, thetas)[0]
        _curves(axes[0], [(grid.tolist(), row) for row in curves[:, :300, 0].tolist()])
        _marks(axes[0], points.tolist(), curves[0, 300:, 0].tolist(), [1] * len(points))
        column.page.name_y(axes[0], _numbered(curves)[0])


def _numbered(curves: Tensor) -> list[str]:
    count = curves.shape[-1]
    return ["response"] if count == 1 else [f"response {index + 1}" for index in range(count)]


def _curves(ax: Axes, curves: Sequence[tuple[Any, Any]], marker: str = "") -> None:
    """The nominal curve comes first, and then the worst cases in order."""
    styles = [(NOMINAL, "nominal", 1.8), (WORST, "worst case", 1.3), (OTHER, "other bad cases", 1)]
    for index, (x, y) in enumerate(curves):
        color, label, width = styles[min(index, 2)]
        ax.plot(x, y, color=color, lw=width, marker=marker, zorder=-index, label=label)


def _marks(ax: Axes, x: Sequence[float], y: Sequence[float], counts: Sequence[int]) -> None:
    ax.plot(x, y, "o", color=MARK, markersize=5, label="samples")
    for *point, count in zip(x, y, counts, strict=True):
        if count > 1:
            ax.annotate(f"×{count}", (point[0], point[1]), (4, 5), textcoords="offset points")


def _worst_cases(column: Column, study: Study, thetas: Tensor) -> None:
    """Each theta as a line through its place in the range of every parameter."""
    page, count, margin = column.page, len(study.names), 1.75  # inches, for a name or a range
    least, most = torch.cat([study.sample(256, seeded(0))[:, :count], thetas]).aminmax(dim=0)
    places = ((thetas - least) / (most - least)).nan_to_num(0.5)
    width, height = CASES - margin - RIGHT, page.height - column.top - ABOVE - BELOW
    ax = page.chart(column.left + margin, column.top + ABOVE, width, height)
    _curves(ax, [(row, range(count)) for row in places.tolist()], marker="o")
    lines = 2 if height / count > 1.5 * PARAMETER else 1
    labels = [
        f"{page.fitted(name, margin - 0.15, lines)}\n{low:.4g} to {high:.4g}"
        for name, low, high in zip(study.names, least.tolist(), most.tolist(), strict=True)
    ]
    ax.set_yticks(range(count), labels)
    ax.set_xticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    ax.set(xlabel="place in the parameter's range", xlim=(-0.08, 1.08), ylim=(count - 0.5, -0.5))
    page.title("Worst cases", column.left + margin + width / 2, column.top - HEAD / 2)
