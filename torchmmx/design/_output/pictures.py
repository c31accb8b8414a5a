"""design.png, with the controls, the responses and the worst cases, and comparison.png."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, interruptible

from .._describe import (
    StaticDesign,
    as_designs,
    as_dict,
)
from .._problem import Study, seeded
from .._run import Comparison, Result, near_limits, study_of
from .plots import EXPERIMENT, Column, DynamicPlot, StaticPlot, draw_curves
from .sheet import ABOVE, BELOW, HEAD, LEFT, NOMINAL, RIGHT, WORST, sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PARAMETERS = 11
"""With a panel of their own in the comparison, which then has four rows of three."""

# In inches: the width of the worst cases' column, and the least height of the page and of a
# parameter's two lines of text.
CASES, PAGE, PARAMETER = 4.0, 7.0, 0.36
CHART_WIDTH, CHART_HEIGHT, ACROSS = 3.1, 2.3, 3  # the comparison's charts, and how many to a row
NAMES = 1.75  # inches beside the worst cases, for a parameter's name or range
TICK_ROOM = 0.15  # of those inches, for the tick and its padding
TWO_LINE_NAME = 1.5 * PARAMETER  # the height in which a name may wrap above its range
TITLE_RISE = 1.3 * HEAD  # an experiment's title clears the power of ten on its first panel

MOST_CASES = 8  # more curves of bad cases would hide one another
TOLERANCE = 1e-5  # of the integration: far below a pixel
RANGE_THETAS = 256  # a sample that reaches the ends of each parameter's range
RANGE_DIGITS, RANGE_LETTERS = range(4, 10), 24  # that the ends of a range may have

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
    study, designs = study_of(result), as_designs(result.design)
    thetas = torch.cat([study.nominal[None], result.maximizers[: 0 if study.local else MOST_CASES]])
    simulations: Sequence[Any] = study.sensitivities(FASTEST, TOLERANCE).simulations
    also = near_limits(result)
    plots = [
        StaticPlot(study, each, design, thetas)
        if isinstance(design, StaticDesign)
        else DynamicPlot(study, each, design, thetas, also)
        for each, design in zip(simulations, designs, strict=True)
    ]
    top = HEAD * (3 if study.several else 2)
    needs = [plot.least_height for plot in plots]
    needs += [PARAMETER * len(study.names)] * (not study.local)
    width = EXPERIMENT * len(designs) + CASES * (not study.local)
    with sheet(width, max(PAGE, top + ABOVE + max(needs) + BELOW)) as page:
        for index, plot in enumerate(plots):
            column = Column(page, EXPERIMENT * index, top)
            plot.draw(column)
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


def _range(low: float, high: float) -> str:
    """With the digits that tell the ends apart, in the room of `NAMES`."""
    for digits in RANGE_DIGITS:
        ends = [re.sub(r"e\+?(-?)0*", r"e\1", f"{end:.{digits}g}") for end in (low, high)]
        if low == high or ends[0] != ends[1]:
            break
    text = " to ".join(dict.fromkeys(ends))
    return text if len(text) <= RANGE_LETTERS else f"{low:.3g} + {high - low:.0e}"


def _worst_cases(column: Column, study: Study, thetas: Tensor) -> None:
    """Each theta as a line through its place in the range of every parameter."""
    page, count = column.page, len(study.names)
    least, most = torch.cat([study.sample(RANGE_THETAS, seeded(0))[:, :count], thetas]).aminmax(
        dim=0
    )
    places = ((thetas - least) / (most - least)).nan_to_num(0.5)
    width, height = CASES - NAMES - RIGHT, page.height - column.top - ABOVE - BELOW
    ax = page.chart(column.left + NAMES, column.top + ABOVE, width, height)
    draw_curves(ax, [(row, range(count)) for row in places.tolist()], marker="o")
    lines = 2 if height / count > TWO_LINE_NAME else 1
    labels = [
        f"{page.fitted(name, NAMES - TICK_ROOM, lines)}\n{_range(low, high)}"
        for name, low, high in zip(study.names, least.tolist(), most.tolist(), strict=True)
    ]
    ax.set_yticks(range(count), labels)
    ax.set_xticks([0, 0.5, 1], ["lowest", "middle", "highest"])
    ax.set(xlabel="place in the parameter's range", xlim=(-0.08, 1.08), ylim=(count - 0.5, -0.5))
    page.title("Worst cases", column.left + NAMES + width / 2, column.top - HEAD / 2)
