"""design.png, with the controls, the responses and the worst cases, and comparison.png."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, interruptible

from .._describe import StaticDesign, as_designs, as_dict
from .._problem import Study, seeded
from .._run import Comparison, Result, near_limits, study_of
from .plots import COLUMN_WIDTH, Column, DynamicPlot, StaticPlot, draw_curves
from .sheet import ABOVE, BELOW, HEAD, LEFT, NOMINAL, RIGHT, WORST, Sheet, sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The layout of design.png, in inches.
LEAST_PAGE_HEIGHT = 7.0
CASES_WIDTH = 4.0  # of the column of worst cases
NAMES_WIDTH = 1.75  # of that column, for the parameters' names and ranges
TICK_ROOM = 0.15  # of that again, for the tick and its padding
PARAMETER_HEIGHT = 0.36  # at least, for the two lines of a name and a range
TWO_LINE_NAME = 1.5 * PARAMETER_HEIGHT  # the height in which a name may wrap above its range
TITLE_RISE = 1.3 * HEAD  # an experiment's title clears the power of ten on its first panel

# The layout of comparison.png.
CHART_WIDTH = 3.1  # inches
CHART_HEIGHT = 2.3
CHARTS_PER_ROW = 3
MOST_PARAMETER_CHARTS = 11  # with the chart of percentiles, these fill four rows

MOST_CASES = 8  # more curves of bad cases would hide one another
TOLERANCE = 1e-5  # of the integration: far below a pixel
RANGE_THETAS = 256  # a sample that reaches the ends of each parameter's range
RANGE_DIGITS = range(4, 10)  # tried in turn, until the two ends of a range read differently
RANGE_LETTERS = 24  # that fit in NAMES_WIDTH

# A run draws its design for TensorBoard, and the report needs the same picture. Each is kept with
# the numbers that it shows, since a caller can change a design in place.
_DRAWN: WeakKeyDictionary[Result, tuple[object, bytes]] = WeakKeyDictionary()


def design_png(result: Result, check: Callable[[], None]) -> bytes:
    """`design_picture`, drawn once. `check` is called often, and ends the work by raising."""
    numbers = [as_dict(design) for design in as_designs(result.design)]
    if result not in _DRAWN or _DRAWN[result][0] != numbers:
        with interruptible(check):
            _DRAWN[result] = numbers, design_picture(result)
    return _DRAWN[result][1]


@torch.no_grad()
def design_picture(result: Result) -> bytes:
    """A column for each experiment, and unless θ is a single point, one for the worst cases."""
    study = study_of(result)
    robust = not study.local
    cases = result.maximizers[: MOST_CASES if robust else 0]
    thetas = torch.cat([study.nominal[None], cases])
    plots = _plots(result, thetas)

    top = HEAD * (3 if study.several else 2)  # the title, the legend, and the experiments' titles
    width = COLUMN_WIDTH * len(plots)
    height = max(plot.least_height for plot in plots)
    if robust:
        width += CASES_WIDTH
        height = max(height, PARAMETER_HEIGHT * len(study.names))
    with sheet(width, max(LEAST_PAGE_HEIGHT, top + ABOVE + height + BELOW)) as page:
        for index, plot in enumerate(plots):
            column = Column(page, COLUMN_WIDTH * index, top)
            plot.draw(column)
            if study.several:
                centre = column.left + COLUMN_WIDTH / 2
                page.title(f"Experiment {index + 1}", centre, top - TITLE_RISE)
        if robust:
            _draw_worst_cases(Column(page, width - CASES_WIDTH, top), study, thetas)
        label = f"worst {study.criterion.label}" if robust else study.criterion.label
        page.title(f"{label} = {result.value:.6g} ({result.status})", width / 2, 0)
        page.legend(page.figure.axes, HEAD)
        return page.png()


def _plots(result: Result, thetas: Tensor) -> list[StaticPlot | DynamicPlot]:
    study = study_of(result)
    simulations: Sequence[Any] = study.sensitivities(FASTEST, TOLERANCE).simulations
    extra = near_limits(result)
    return [
        StaticPlot(study, simulation, design, thetas)
        if isinstance(design, StaticDesign)
        else DynamicPlot(study, simulation, design, thetas, extra)
        for simulation, design in zip(simulations, as_designs(result.design), strict=True)
    ]


def _draw_worst_cases(column: Column, study: Study, thetas: Tensor) -> None:
    """Parallel coordinates: each theta is a line through its place in every parameter's range."""
    page = column.page
    count = len(study.names)
    sample = study.sample(RANGE_THETAS, seeded(0))[:, :count]
    least, most = torch.cat([sample, thetas]).aminmax(dim=0)
    places = ((thetas - least) / (most - least)).nan_to_num(0.5)
    width = CASES_WIDTH - NAMES_WIDTH - RIGHT
    height = page.height - column.top - ABOVE - BELOW
    ax = page.chart(column.left + NAMES_WIDTH, column.top + ABOVE, width, height)
    draw_curves(ax, [(row, range(count)) for row in places.tolist()], marker="o")
    lines = 2 if height / count > TWO_LINE_NAME else 1
    labels = [
        f"{page.fitted(name, NAMES_WIDTH - TICK_ROOM, lines)}\n{_range_text(low, high)}"
        for name, low, high in zip(study.names, least.tolist(), most.tolist(), strict=True)
    ]
    ax.set_yticks(range(count), labels)
    ax.set_xticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    ax.set(xlabel="place in the parameter's range", xlim=(-0.08, 1.08), ylim=(count - 0.5, -0.5))
    page.title("Worst cases", column.left + NAMES_WIDTH + width / 2, column.top - HEAD / 2)


def _range_text(low: float, high: float) -> str:
    """A range with the digits that tell its ends apart. If too long, as its start and width."""
    for digits in RANGE_DIGITS:
        # The exponent loses its plus sign and leading zeros: 1e+05 becomes 1e5.
        ends = [re.sub(r"e\+?(-?)0*", r"e\1", f"{end:.{digits}g}") for end in (low, high)]
        if low == high or ends[0] != ends[1]:
            break
    text = " to ".join(dict.fromkeys(ends))
    return text if len(text) <= RANGE_LETTERS else f"{low:.3g} + {high - low:.0e}"


def comparison_picture(result: Result, comparison: Comparison) -> bytes:
    """The criterion at sampled thetas, for this design and for the nominal one: by percentile, and
    against each parameter that varies."""
    study = study_of(result)
    columns = zip(study.names, comparison.thetas.T, strict=True)
    varying = [(name, column.tolist()) for name, column in columns if column.max() > column.min()]
    varying = varying[:MOST_PARAMETER_CHARTS]
    with _grid_of_charts(1 + len(varying), study.criterion.label) as (page, axes):
        percentile_ax, *parameter_axes = axes
        styles = [("this design", NOMINAL), ("design for the nominal theta", WORST)]
        for values, (label, color) in zip(comparison.values, styles, strict=True):
            percentiles = [100 * index / max(1, len(values) - 1) for index in range(len(values))]
            percentile_ax.plot(percentiles, sorted(values), color=color, label=label)
            for ax, (_, column) in zip(parameter_axes, varying, strict=True):
                ax.plot(column, values, ".", color=color, alpha=0.6)
        percentile_ax.axhline(
            result.value, color=NOMINAL, linestyle=":", label="this design's worst case"
        )
        page.name_x(percentile_ax, "percentile of the sampled thetas")
        for ax, (name, _) in zip(parameter_axes, varying, strict=True):
            page.name_x(ax, name)
        page.legend(axes, 0.05)
        return page.png()


@contextmanager
def _grid_of_charts(count: int, y_name: str) -> Iterator[tuple[Sheet, list[Axes]]]:
    """A page of `count` charts that share a y axis, which is labelled at the start of each row."""
    per_row = min(count, CHARTS_PER_ROW)
    x_pitch = CHART_WIDTH + 2 * RIGHT
    y_pitch = ABOVE + CHART_HEIGHT + BELOW
    width = LEFT + max(per_row, 2) * x_pitch - RIGHT  # the legend needs two charts' width
    with sheet(width, HEAD + math.ceil(count / per_row) * y_pitch) as page:
        axes: list[Axes] = []
        for index in range(count):
            row, column = divmod(index, per_row)
            left = LEFT + column * x_pitch
            top = HEAD + ABOVE + row * y_pitch
            shared = {"sharey": axes[0]} if axes else {}
            ax = page.chart(left, top, CHART_WIDTH, CHART_HEIGHT, **shared)
            if column == 0:
                page.name_y(ax, y_name)
            else:
                ax.tick_params(labelleft=False)
                ax.yaxis.offsetText.set_visible(False)
            axes.append(ax)
        yield page, axes
