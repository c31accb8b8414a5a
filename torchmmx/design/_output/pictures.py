"""design.png, with the controls, the responses and the worst cases, and comparison.png."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, interruptible

from .._describe import (
    AnyDesign,
    Design,
    Experiment,
    StaticDesign,
    as_designs,
    as_dict,
    as_values,
    blocks,
    matched,
    repeated,
)
from .._measure import Dynamics, Regression
from .._problem import Study, seeded
from .._run import Comparison, Result, replicates, study_of
from .sheet import ABOVE, BELOW, HEAD, LEFT, MARK, NOMINAL, OTHER, RIGHT, WORST, Sheet, sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 6
"""For the controls and for the responses of one experiment."""

MOST_PARAMETERS = 11
"""With a panel of their own in the comparison, which then has four rows of three."""

# In inches: the widths of an experiment's column and of the worst cases', and the least height of
# the page, of a panel with its margin, and of a parameter's two lines of text.
EXPERIMENT, CASES, PAGE, PANEL, PARAMETER = 7.0, 4.0, 7.0, 1.3, 0.36
CHART_WIDTH, CHART_HEIGHT, ACROSS = 3.1, 2.3, 3  # the comparison's charts, and how many to a row
NAMES = 1.75  # inches beside the worst cases, for a parameter's name or range
TICK_ROOM = 0.15  # of those inches, for the tick and its padding
TWO_LINE_NAME = 1.5 * PARAMETER  # the height in which a name may wrap above its range
TITLE_RISE = 1.3 * HEAD  # an experiment's title clears the power of ten on its first panel
LEVEL_MARGIN = 0.15  # keeps a control at its bound off the frame, as a share of the panel
RESPONSE_SHARE = 1.6  # the height of a response's panel, where a control's is 1

MOST_CASES = 8  # more curves of bad cases would hide one another
TOLERANCE = 1e-5  # of the integration: far below a pixel
CURVE_POINTS = 300  # about one for every two pixels
RANGE_THETAS = 256  # a sample that reaches the ends of each parameter's range

# Colour, label and line width: at the nominal theta, at the worst case, and at all other cases.
CURVES = ((NOMINAL, "nominal", 1.8), (WORST, "worst case", 1.3), (OTHER, "other bad cases", 1))

Responses = tuple[list[float], Tensor]
"""Times, and the responses then: (thetas, times, r)."""

# A run draws its design for TensorBoard, and the report needs the same picture. Each is kept with
# the numbers that it shows, since a caller can change a design in place.
_DRAWN: WeakKeyDictionary[Result, tuple[object, bytes]] = WeakKeyDictionary()


class Column(NamedTuple):
    """The part of a sheet that shows one experiment."""

    page: Sheet
    left: float
    top: float

    def panels(self, shares: Sequence[float], same_x: bool) -> list[Axes]:
        gap = ABOVE if same_x else ABOVE + BELOW
        room = self.page.height - self.top - ABOVE - BELOW - gap * (len(shares) - 1)
        axes: list[Axes] = []
        top = self.top + ABOVE
        for share in shares:
            width, height = EXPERIMENT - LEFT - RIGHT, room * share / sum(shares)
            shared = {"sharex": axes[0]} if same_x and axes else {}
            axes.append(self.page.chart(self.left + LEFT, top, width, height, **shared))
            top += height + gap
        for ax in axes[:-1] if same_x else ():
            ax.tick_params(labelbottom=False)
            ax.xaxis.offsetText.set_visible(False)
        return axes


def design_png(result: Result, check: Callable[[], None]) -> bytes:
    """`design_picture`, drawn once. `check` is called often, and ends the work by raising."""
    numbers = [as_dict(design) for design in as_designs(result.design)]
    if result not in _DRAWN or _DRAWN[result][0] != numbers:
        with interruptible(check):
            _DRAWN[result] = numbers, design_picture(result)
    return _DRAWN[result][1]


@torch.no_grad()
def design_picture(result: Result) -> bytes:
    study, designs = study_of(result), as_designs(result.design)
    thetas = torch.cat([study.nominal[None], result.maximizers[: 0 if study.local else MOST_CASES]])
    simulations: Sequence[Any] = study.sensitivities(FASTEST, TOLERANCE).simulations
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
            if isinstance(design, StaticDesign):
                _static(column, simulations[index], design, thetas)
            elif curves := responses[index]:
                _dynamic(column, simulations[index].experiment, design, curves)
            if study.several:
                page.title(
                    f"Experiment {index + 1}", column.left + EXPERIMENT / 2, top - TITLE_RISE
                )
        if not study.local:
            _worst_cases(Column(page, width - CASES, top), study, thetas)
        worst = "" if study.local else "worst "
        heading = f"{worst}{study.criterion.label} = {result.value:.6g} ({result.status})"
        page.title(heading, width / 2, 0)
        page.legend(page.figure.axes, HEAD)
        return page.png()


def comparison_picture(result: Result, comparison: Comparison) -> bytes:
    study = study_of(result)
    columns = zip(study.names, comparison.thetas.T, strict=True)
    varying = [(name, c.tolist()) for name, c in columns if c.max() > c.min()][:MOST_PARAMETERS]
    count, width, height, gap = 1 + len(varying), CHART_WIDTH, CHART_HEIGHT, 2 * RIGHT
    across, pitch = min(count, ACROSS), ABOVE + height + BELOW
    page_width = LEFT + max(across, 2) * (width + gap) - RIGHT  # the legend needs two charts' width
    with sheet(page_width, HEAD + math.ceil(count / across) * pitch) as page:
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


def _responses(dynamics: Dynamics, design: Design, thetas: Tensor) -> Responses:
    """On a grid that includes every sample and switch."""
    end = design.horizon or 0.0
    values = repeated(as_values(matched([dynamics.experiment], design), thetas), len(thetas))[0]
    taken = [time for time, _ in replicates(design)]
    switches = [time for p in design.controls.values() for time in p["switch_times"].tolist()]
    times = sorted(
        {*taken, *switches, *(end * step / CURVE_POINTS for step in range(CURVE_POINTS + 1))}
    )
    return times, dynamics.responses(values, thetas, thetas.new_tensor([times] * len(thetas)))[0]


def _least_height(design: AnyDesign, responses: Responses | None) -> float:
    if isinstance(design, StaticDesign):
        return (PANEL + BELOW) * min(len(design.points), MOST_PANELS)
    assert responses is not None
    counts = len(design.controls), responses[1].shape[-1]
    return PANEL * sum(min(count, MOST_PANELS) for count in counts)


def _dynamic(column: Column, experiment: Experiment, design: Design, responses: Responses) -> None:
    (times, curves), end = responses, design.horizon or 0.0
    taken, counts = zip(*replicates(design), strict=True)
    names = list(experiment.initial) if experiment.observe is None else _numbered(curves)
    controls, names = list(design.controls.items())[:MOST_PANELS], names[:MOST_PANELS]
    axes = column.panels([1.0] * len(controls) + [RESPONSE_SHARE] * len(names), same_x=True)
    for ax, (name, profile) in zip(axes, controls, strict=False):
        knots, levels = [0.0, *profile["switch_times"].tolist(), end], profile["levels"].tolist()
        style = "default" if len(levels) == len(knots) else "steps-post"
        ax.plot(knots, (levels + levels[-1:])[: len(knots)], drawstyle=style, color=MARK)
        ax.margins(y=LEVEL_MARGIN)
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
            block.lower[0], block.upper[0], CURVE_POINTS, dtype=points.dtype, device=points.device
        )
        both = torch.cat([grid, points])[None, :, None].expand(len(thetas), -1, -1)
        curves = regression.responses(both, thetas)[0]
        _curves(axes[0], [(grid.tolist(), row) for row in curves[:, :CURVE_POINTS, 0].tolist()])
        _marks(axes[0], points.tolist(), curves[0, CURVE_POINTS:, 0].tolist(), [1] * len(points))
        column.page.name_y(axes[0], _numbered(curves)[0])


def _numbered(curves: Tensor) -> list[str]:
    count = curves.shape[-1]
    return ["response"] if count == 1 else [f"response {index + 1}" for index in range(count)]


def _curves(
    ax: Axes, curves: Sequence[tuple[Sequence[float], Sequence[float]]], marker: str = ""
) -> None:
    """The nominal curve comes first, and then the worst cases in order."""
    for index, (x, y) in enumerate(curves):
        color, label, width = CURVES[min(index, 2)]
        ax.plot(x, y, color=color, lw=width, marker=marker, zorder=-index, label=label)


def _marks(ax: Axes, x: Sequence[float], y: Sequence[float], counts: Sequence[int]) -> None:
    ax.plot(x, y, "o", color=MARK, markersize=5, label="samples")
    for *point, count in zip(x, y, counts, strict=True):
        if count > 1:
            ax.annotate(f"×{count}", (point[0], point[1]), (4, 5), textcoords="offset points")


def _worst_cases(column: Column, study: Study, thetas: Tensor) -> None:
    """Each theta as a line through its place in the range of every parameter."""
    page, count = column.page, len(study.names)
    least, most = torch.cat([study.sample(RANGE_THETAS, seeded(0))[:, :count], thetas]).aminmax(
        dim=0
    )
    places = ((thetas - least) / (most - least)).nan_to_num(0.5)
    width, height = CASES - NAMES - RIGHT, page.height - column.top - ABOVE - BELOW
    ax = page.chart(column.left + NAMES, column.top + ABOVE, width, height)
    _curves(ax, [(row, range(count)) for row in places.tolist()], marker="o")
    lines = 2 if height / count > TWO_LINE_NAME else 1
    labels = [
        f"{page.fitted(name, NAMES - TICK_ROOM, lines)}\n{low:.4g} to {high:.4g}"
        for name, low, high in zip(study.names, least.tolist(), most.tolist(), strict=True)
    ]
    ax.set_yticks(range(count), labels)
    ax.set_xticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    ax.set(xlabel="place in the parameter's range", xlim=(-0.08, 1.08), ylim=(count - 0.5, -0.5))
    page.title("Worst cases", column.left + NAMES + width / 2, column.top - HEAD / 2)
