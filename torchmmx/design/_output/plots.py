"""One experiment's column of design.png: what is done, and what the responses then do.

A plot runs the model when it is made, and then knows the height that it needs. It is drawn later,
once the size of the page has been chosen.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._describe import (
    Design,
    StaticDesign,
    Values,
    as_values,
    blocks_of,
    matched,
    repeated,
    response_names,
)
from .._measure import Dynamics, Regression
from .._problem import Study
from .._run import Clock, replicates
from .bands import ResponseBand, response_band
from .sheet import ABOVE, BAND, BAND_EDGE, BELOW, LEFT, MARK, NOMINAL, OTHER, RIGHT, WORST, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most panels for one experiment.
MOST_INPUTS = 8  # of controls and doses
MOST_RESPONSES = 24
MOST_PAIRS = 6  # of static inputs: all the pairs of four

# In inches.
COLUMN_WIDTH = 7.0
PANEL_HEIGHT = 1.3  # at least
NOTE_LETTER_WIDTH = 0.09
NOTE_HEIGHT = 0.17

# The heights of panels, where a control's is 1.
RESPONSE_SHARE = 1.6
PAIR_SHARE = 2.0

FRAME_MARGIN = 0.15  # keeps a control or a point at its bound off the frame, as a share of it
CURVE_POINTS = 300  # about one for every two pixels
JUST_AFTER = 1e-7  # of the horizon: a second point this soon after a dose draws its jump upright
LARGEST_DOT = 220  # square points, for the heaviest setting
MOST_NUMBERED = 30  # settings, beyond which their numbers would crowd the picture

_CROWDED = (
    0.01  # of an input's upper bound: on a linear axis, the marks of smaller settings overlap
)
_NEGLIGIBLE = 1e-12  # of that bound: such a setting is the lower bound itself, but for rounding

# Colour, label and line width: at the nominal theta, at the worst case, and at all other cases.
CURVES = ((NOMINAL, "nominal", 1.8), (WORST, "worst case", 1.3), (OTHER, "other bad cases", 1))


class Scale(NamedTuple):
    """The x axis for a static input or for time, linear or logarithmic."""

    low: float
    high: float
    log_from: float | None  # where the logarithmic part begins; None for a linear axis

    def grid(self, count: int, like: Tensor) -> Tensor:
        """`count` points for a curve, evenly along the axis; if that is logarithmic, also `low`."""
        shares = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
        ends = like.new_tensor([self.low, self.high])
        if self.log_from is None:
            return ends[0].lerp(ends[1], shares)
        points = self.log_from * (self.high / self.log_from) ** shares
        return torch.cat([ends[:1], points.clamp(self.low, self.high)])

    def apply(self, ax: Axes) -> None:
        """Set the x axis, before anything is drawn on it. A logarithmic axis that must reach zero
        begins with a short linear stretch."""
        if self.log_from is None:
            return
        if self.low > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=self.log_from)
        # The default labels are formulas, which a sheet does not typeset.
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("e-0", "e-"))
        ax.minorticks_off()


def scale_for(settings: Tensor, low: float, high: float) -> Scale:
    """A logarithmic axis if two settings would crowd near zero, as dilutions do; else linear."""
    crowded = settings[settings < _CROWDED * high]
    crowded = crowded.where(crowded > _NEGLIGIBLE * high, low).unique()
    if low < 0 or len(crowded) < 2:
        return Scale(low, high, None)
    if low > 0:
        return Scale(low, high, low)
    least_positive = crowded[crowded > 0][0]
    return Scale(low, high, 10 ** math.floor(least_positive.log10().item() - 1))


class Column(NamedTuple):
    """The part of a sheet that shows one experiment."""

    page: Sheet
    left: float
    top: float

    def panels(self, shares: Sequence[float], same_x: bool) -> list[Axes]:
        """Charts that fill the column from the top, with heights in proportion to `shares`."""
        gap = ABOVE if same_x else ABOVE + BELOW
        room = self.page.height - self.top - ABOVE - BELOW - gap * (len(shares) - 1)
        axes: list[Axes] = []
        top = self.top + ABOVE
        width = COLUMN_WIDTH - LEFT - RIGHT
        for share in shares:
            height = room * share / sum(shares)
            shared = {"sharex": axes[0]} if same_x and axes else {}
            axes.append(self.page.chart(self.left + LEFT, top, width, height, **shared))
            top += height + gap
        if same_x:
            for ax in axes[:-1]:
                ax.tick_params(labelbottom=False)
                ax.xaxis.offsetText.set_visible(False)
        return axes


class _GivenDose(NamedTuple):
    """One administration of a dose, at the nominal θ."""

    start: float
    amount: float
    duration: float  # 0 for a bolus


class DynamicPlot:
    """Panels over time: the doses into each state, each control, and each response.

    `thetas` get lines of their own, the nominal first. The band also covers the thetas `extra`.
    """

    def __init__(
        self, study: Study, dynamics: Dynamics, design: Design, thetas: Tensor, extra: Tensor
    ) -> None:
        self.experiment = dynamics.experiment
        self.design = design
        self.horizon = design.horizon or 0.0
        values = as_values(matched([self.experiment], design), thetas)
        self.doses = self._doses_by_state(dynamics, values[0], thetas[:1])
        self.samples = replicates(design)

        def predict(theta: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
            (batch,) = repeated(values, len(theta))
            return dynamics.responses(batch, theta, times.expand(len(theta), -1))

        self.band = response_band(study, predict, thetas.new_tensor(self._times()), thetas, extra)
        self.names = response_names(self.experiment, self.band.lower.shape[1])
        self.input_panels = min(len(self.doses) + len(design.controls), MOST_INPUTS)
        response_panels = min(len(self.names), MOST_RESPONSES)
        self.least_height = PANEL_HEIGHT * (self.input_panels + response_panels)

    def _doses_by_state(
        self, dynamics: Dynamics, values: Values, theta: Tensor
    ) -> dict[int, list[_GivenDose]]:
        """The doses that start within the horizon, by the index of their state."""
        doses: dict[int, list[_GivenDose]] = {}
        for dose in dynamics.dosing(values, theta):
            amount = dose.amount[0, 0].item()
            duration = 0.0 if dose.duration is None else dose.duration[0, 0].item()
            starts = (dose.times + dose.lag[0, 0]).tolist()
            given = [_GivenDose(t, amount, duration) for t in starts if t <= self.horizon]
            doses.setdefault(dose.state, []).extend(given)
        return doses

    def _times(self) -> list[float]:
        """An even grid, the sample times, and every time at which a curve may bend or jump."""
        horizon = self.horizon
        times = {horizon * step / CURVE_POINTS for step in range(CURVE_POINTS + 1)}
        times |= {time for each in self.samples.values() for time, _ in each}
        times |= {time for time in Clock(self.experiment, self.design).changes if time < horizon}
        for dose in itertools.chain(*self.doses.values()):
            end = dose.start + max(dose.duration, JUST_AFTER * horizon)
            times |= {dose.start, min(horizon, end)}
        return sorted(times)

    def draw(self, column: Column) -> None:
        response_panels = min(len(self.names), MOST_RESPONSES)
        shares = [1.0] * self.input_panels + [RESPONSE_SHARE] * response_panels
        axes = column.panels(shares, same_x=True)
        self._draw_inputs(column.page, axes[: self.input_panels])
        self._draw_responses(column.page, axes[self.input_panels :])
        column.page.name_x(axes[-1], "time" + _left_out(self.names))

    def _draw_inputs(self, page: Sheet, axes: Sequence[Axes]) -> None:
        """The doses and then the controls, as far as there are panels."""
        states = list(self.experiment.initial)
        for (state, doses), ax in zip(self.doses.items(), axes, strict=False):
            _draw_doses(ax, doses, self.horizon)
            page.name_y(ax, f"dose into {states[state]}")
        remaining = axes[len(self.doses) :]
        for (name, profile), ax in zip(self.design.controls.items(), remaining, strict=False):
            _draw_control(ax, profile, self.horizon)
            page.name_y(ax, name)

    def _draw_responses(self, page: Sheet, axes: Sequence[Axes]) -> None:
        # Limits are on states, which are the responses only if there is no `observe`.
        limits = {} if self.experiment.observe else self.experiment.limits or {}
        for index, (name, ax) in enumerate(zip(self.names, axes, strict=False)):
            _draw_band(ax, self.band, index)
            for limit in limits.get(name, ()):
                if limit is not None:
                    ax.axhline(limit, color=MARK, linestyle=":", label="limit")
            samples = self.samples.get(name) or self.samples.get(None, [])
            _draw_samples(ax, self.band, index, samples)
            page.name_y(ax, name)


class StaticPlot:
    """With one input that varies, the responses are curves over it. With more, the settings are
    shown in pairs of inputs, and the responses for each setting in turn."""

    def __init__(
        self, study: Study, regression: Regression, design: StaticDesign, thetas: Tensor
    ) -> None:
        experiment = regression.experiment
        self.inputs = list(experiment.inputs)
        self.ranges = [(b.lower[0], b.upper[0]) for b in blocks_of(experiment) if b.is_points]
        self.points = torch.stack([design.points[name] for name in self.inputs], dim=1)
        self.weights = design.weights
        self.varying = [i for i, (low, high) in enumerate(self.ranges) if low < high] or [0]
        self.pairs = list(itertools.combinations(self.varying, 2))[:MOST_PAIRS]
        first = self.varying[0]
        self.scale = scale_for(self.points[:, first], *self.ranges[first])
        self.band = self._find_band(study, regression, thetas)
        self.names = response_names(experiment, self.band.lower.shape[1])

        response_shares = [1.0] * min(len(self.names), MOST_RESPONSES)
        if self.pairs:
            self.shares = [PAIR_SHARE] * len(self.pairs) + response_shares
            x_axes_height = BELOW * len(self.shares)  # each panel has an x axis of its own
        else:
            self.shares = [*response_shares, 1.0]  # the last panel shows the weights
            x_axes_height = 0.0
        self.least_height = PANEL_HEIGHT * sum(self.shares) + x_axes_height

    def _find_band(self, study: Study, regression: Regression, thetas: Tensor) -> ResponseBand:
        """Over the one input that varies, or else over the numbers of the settings."""
        first = self.varying[0]

        def predict(theta: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
            settings = self.points
            if not self.pairs:
                settings = settings[:1].repeat(len(grid), 1)
                settings[:, first] = grid
            return regression.responses(settings.expand(len(theta), -1, -1), theta)

        if self.pairs:
            grid = thetas.new_tensor(range(1, len(self.points) + 1))
        else:
            even = self.scale.grid(CURVE_POINTS, thetas)
            grid = torch.cat([even, self.points[:, first]]).unique()
        return response_band(study, predict, grid, thetas, thetas[:0], refine=not self.pairs)

    def draw(self, column: Column) -> None:
        axes = column.panels(self.shares, same_x=not self.pairs)
        if self.pairs:
            self._draw_several_inputs(column.page, axes)
        else:
            self._draw_one_input(column.page, axes)

    def _draw_one_input(self, page: Sheet, axes: Sequence[Axes]) -> None:
        self.scale.apply(axes[0])
        settings, weights = self._merged(self.varying[:1])
        x = settings[:, 0].tolist()
        *response_axes, weight_ax = axes
        for index, (name, ax) in enumerate(zip(self.names, response_axes, strict=False)):
            page.name_y(ax, name)
            _draw_band(ax, self.band, index)
            _draw_samples(ax, self.band, index, [(setting, 1) for setting in x])
        weight_ax.vlines(x, 0, weights.tolist(), color=MARK)
        weight_ax.plot(x, weights.tolist(), "o", color=MARK)
        weight_ax.set(ylabel="weight", ylim=(0, (1 + FRAME_MARGIN) * weights.max().item()))
        page.name_x(weight_ax, self.inputs[self.varying[0]] + _left_out(self.names))

    def _draw_several_inputs(self, page: Sheet, axes: Sequence[Axes]) -> None:
        for (across, up), ax in zip(self.pairs, axes, strict=False):
            self._draw_pair(ax, across, up)
            page.name_x(ax, self.inputs[across])
            page.name_y(ax, self.inputs[up])
        response_axes = axes[len(self.pairs) :]
        for index, (name, ax) in enumerate(zip(self.names, response_axes, strict=False)):
            page.name_y(ax, name)
            _draw_bars(ax, self.band, index)
            page.name_x(ax, "number of the setting" + _left_out(self.names))

    def _merged(self, inputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The distinct settings of these inputs, and their weights."""
        settings, group = self.points[:, inputs].unique(dim=0, return_inverse=True)
        return settings, settings.new_zeros(len(settings)).index_add(0, group, self.weights)

    def _draw_pair(self, ax: Axes, across: int, up: int) -> None:
        """The settings in the plane of two inputs, as dots with areas in proportion to weight."""
        settings, weights = self._merged([across, up])
        largest = LARGEST_DOT * min(1, MOST_NUMBERED / len(weights))
        areas = (largest * weights / weights.max()).tolist()
        x, y = settings.T.tolist()
        ax.scatter(x, y, areas, color=MARK, lw=0, label="setting, by weight")
        ax.update_datalim(list(zip(self.ranges[across], self.ranges[up], strict=True)))
        ax.margins(FRAME_MARGIN)
        if len(self.points) <= MOST_NUMBERED:
            numbers: dict[tuple[float, ...], list[str]] = {}
            for number, point in enumerate(self.points[:, [across, up]].tolist(), 1):
                numbers.setdefault(tuple(point), []).append(str(number))
            notes = [(x, y, ",".join(each)) for (x, y), each in numbers.items()]
            _draw_notes(ax, notes, away=largest**0.5 / 2)


def draw_curves(
    ax: Axes, curves: Sequence[tuple[Sequence[float], Sequence[float]]], marker: str = ""
) -> None:
    """Draw each (x, y). The nominal curve comes first, and then the worst cases in order."""
    for index, (x, y) in enumerate(curves):
        color, label, width = CURVES[min(index, 2)]
        ax.plot(x, y, color=color, lw=width, marker=marker, zorder=-index, label=label)


def _left_out(names: Sequence[str]) -> str:
    more = len(names) - MOST_RESPONSES
    return f" ({more} more responses are not shown)" if more > 0 else ""


def _band_label(band: ResponseBand) -> str:
    return "range found over theta" + ("" if band.complete else ", where the model runs")


def _draw_band(ax: Axes, band: ResponseBand, index: int) -> None:
    """The curves of response `index`, and behind them its band."""
    draw_curves(ax, [(band.grid, row) for row in band.curves[..., index].tolist()])
    if len(band.curves) > 1:
        edges = band.lower[:, index].tolist(), band.upper[:, index].tolist()
        style = {"facecolor": BAND, "edgecolor": BAND_EDGE, "lw": 0.6, "zorder": -len(band.curves)}
        ax.fill_between(band.grid, *edges, label=_band_label(band), **style)  # type: ignore[arg-type]


def _draw_bars(ax: Axes, band: ResponseBand, index: int) -> None:
    """The band of response `index` as a bar for each setting, marked at the first two thetas."""
    from matplotlib.ticker import MaxNLocator

    if len(band.curves) > 1:
        edges = band.lower[:, index].tolist(), band.upper[:, index].tolist()
        ax.vlines(band.grid, *edges, color=BAND_EDGE, lw=6, label=_band_label(band))
    for row, (color, label, _) in zip(band.curves[:2, :, index].tolist(), CURVES, strict=False):
        ax.plot(band.grid, row, "_", color=color, ms=10, mew=2, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_control(ax: Axes, profile: Mapping[str, Tensor], horizon: float) -> None:
    knots = [0.0, *profile["switch_times"].tolist(), horizon]
    levels = profile["levels"].tolist()
    if len(levels) == len(knots):  # linear pieces
        ax.plot(knots, levels, color=MARK)
    else:
        ax.plot(knots, [*levels, levels[-1]], drawstyle="steps-post", color=MARK)
    ax.margins(y=FRAME_MARGIN)


def _draw_doses(ax: Axes, doses: Sequence[_GivenDose], horizon: float) -> None:
    """A bolus is a line as high as its amount, and an infusion a box as wide as it lasts."""
    ax.vlines([dose.start for dose in doses], 0, [dose.amount for dose in doses], color=MARK)
    boluses: list[tuple[float, float]] = []
    corners: list[tuple[float, float]] = []
    for start, amount, duration in doses:
        if duration:
            end = min(horizon, start + duration)
            corners += [(start, 0), (start, amount), (end, amount), (end, 0)]
        else:
            boluses.append((start, amount))
    if boluses:
        ax.plot(*zip(*boluses, strict=True), "v", color=MARK, ms=5)
    if corners:
        ax.fill(*zip(*corners, strict=True), color=MARK, alpha=0.35, lw=0, label="infusion")
    ax.margins(y=FRAME_MARGIN)


def _draw_samples(
    ax: Axes, band: ResponseBand, index: int, samples: Sequence[tuple[float, int]]
) -> None:
    """A dot on the nominal curve of response `index` for each (x, number of replicates)."""
    nominal = dict(zip(band.grid, band.curves[0, :, index].tolist(), strict=True))
    xs = [x for x, _ in samples]
    ax.plot(xs, [nominal[x] for x in xs], "o", color=MARK, markersize=5, label="samples")
    _draw_notes(ax, [(x, nominal[x], f"×{count}") for x, count in samples if count > 1], away=4)


def _draw_notes(ax: Axes, notes: Sequence[tuple[float, float, str]], away: float) -> None:
    """Write each (x, y, text) `away` points from its place, unless an earlier one is in the way."""
    if not notes:
        return
    ax.autoscale_view()
    inches = ax.transData.transform([note[:2] for note in notes]) / ax.figure.dpi
    written: list[tuple[float, float, float]] = []  # the left, right and bottom of each note
    for (x, y, text), (left, bottom) in zip(notes, inches.tolist(), strict=True):
        right = left + NOTE_LETTER_WIDTH * len(text)
        is_clear = all(
            left > other_right or right < other_left or abs(bottom - other_bottom) > NOTE_HEIGHT
            for other_left, other_right, other_bottom in written
        )
        if is_clear:
            written.append((left, right, bottom))
            ax.annotate(text, (x, y), (away, away), textcoords="offset points")
