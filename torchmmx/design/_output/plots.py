"""One experiment's column of design.png: what is done, and what the responses then do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._describe import Design, StaticDesign, as_values, blocks, matched, repeated, response_names
from .._measure import Dynamics, Regression
from .._problem import Study
from .._run import Clock, replicates
from .bands import Band, band
from .sheet import ABOVE, BAND, BAND_EDGE, BELOW, LEFT, MARK, NOMINAL, OTHER, RIGHT, WORST, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CROWDED = 0.01  # of the range: on a linear axis, marks so near to its start overlap
_NEGLIGIBLE = 1e-12  # of the range: such a setting is the start itself, but for rounding

# Panels for one experiment: of controls and doses, of responses, and of pairs of static inputs.
MOST_INPUTS, MOST_RESPONSES, MOST_PAIRS = 8, 24, 6

EXPERIMENT, PANEL = 7.0, 1.3  # inches: the column's width, and the least height of a panel
LEVEL_MARGIN = 0.15  # keeps a control or a point at its bound off the frame, as a share of it
RESPONSE_SHARE, PAIR_SHARE = 1.6, 2.0  # heights of panels, where a control's is 1
CURVE_POINTS = 300  # about one for every two pixels
JUST_AFTER = 1e-7  # of the horizon: a second point this soon after a dose draws its jump upright
LARGEST_DOT = 220  # square points, for the heaviest setting
MOST_NUMBERED = 30  # settings, beyond which their numbers would crowd the picture
LETTER, LINE = 0.09, 0.17  # inches that a note takes

# Colour, label and line width: at the nominal theta, at the worst case, and at all other cases.
CURVES = ((NOMINAL, "nominal", 1.8), (WORST, "worst case", 1.3), (OTHER, "other bad cases", 1))


class Scale(NamedTuple):
    low: float
    high: float
    decades_from: float | None  # None for a linear axis

    def grid(self, count: int, like: Tensor) -> Tensor:
        """Places for a curve, `count` of them evenly along the axis."""
        shares = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
        ends = like.new_tensor([self.low, self.high])
        if self.decades_from is None:
            return ends[0].lerp(ends[1], shares)
        places = self.decades_from * (self.high / self.decades_from) ** shares
        return torch.cat([ends[:1], places.clamp(self.low, self.high)])

    def apply(self, ax: Axes) -> None:
        """Before anything is drawn. Zero, which no decade reaches, gets a short linear stretch."""
        if self.decades_from is None:
            return
        if self.low > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=self.decades_from)
        # The default labels are formulas, which a sheet does not typeset.
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("e-0", "e-"))
        ax.minorticks_off()


def scale_for(settings: Tensor, low: float, high: float) -> Scale:
    near = settings[settings < _CROWDED * high]
    near = near.where(near > _NEGLIGIBLE * high, low).unique()
    if low < 0 or len(near) < 2:
        return Scale(low, high, None)
    return Scale(low, high, low or 10 ** math.floor(near[near > 0][0].log10().item() - 1))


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


class DynamicPlot:
    """`thetas` get lines of their own, the nominal first. The band must `also` hold these."""

    def __init__(
        self, study: Study, dynamics: Dynamics, design: Design, thetas: Tensor, also: Tensor
    ) -> None:
        self.experiment, self.design, self.end = dynamics.experiment, design, design.horizon or 0.0
        values = as_values(matched([self.experiment], design), thetas)
        self.doses: dict[int, list[tuple[float, float, float]]] = {}  # time, amount and duration
        for each in dynamics.dosing(values[0], thetas[:1]):
            size = (
                each.amount[0, 0].item(),
                0.0 if each.duration is None else each.duration[0, 0].item(),
            )
            starts = (each.times + each.lag[0, 0]).tolist()
            self.doses.setdefault(each.state, []).extend(
                (t, *size) for t in starts if t <= self.end
            )
        self.taken = replicates(design)
        times = {self.end * step / CURVE_POINTS for step in range(CURVE_POINTS + 1)}
        times |= {time for each in self.taken.values() for time, _ in each}
        times |= {time for time in Clock(self.experiment, design).changes if time < self.end}
        for start, _, duration in itertools.chain(*self.doses.values()):
            times |= {start, min(self.end, start + max(duration, JUST_AFTER * self.end))}

        def predict(theta: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
            (own,) = repeated(values, len(theta))
            return dynamics.responses(own, theta, at.expand(len(theta), -1))

        self.band = band(study, predict, thetas.new_tensor(sorted(times)), thetas, also)
        self.names = response_names(self.experiment, self.band.lower.shape[1])
        self.inputs = min(len(self.doses) + len(design.controls), MOST_INPUTS)
        self.least_height = PANEL * (self.inputs + min(len(self.names), MOST_RESPONSES))

    def draw(self, column: Column) -> None:
        names, page = self.names[:MOST_RESPONSES], column.page
        axes = column.panels([1.0] * self.inputs + [RESPONSE_SHARE] * len(names), same_x=True)
        inputs, states = iter(axes[: self.inputs]), list(self.experiment.initial)
        for (state, doses), ax in zip(self.doses.items(), inputs, strict=False):
            _doses(ax, doses, self.end)
            page.name_y(ax, f"dose into {states[state]}")
        for (name, profile), ax in zip(self.design.controls.items(), inputs, strict=False):
            knots = [0.0, *profile["switch_times"].tolist(), self.end]
            levels = profile["levels"].tolist()
            style = "default" if len(levels) == len(knots) else "steps-post"
            ax.plot(knots, (levels + levels[-1:])[: len(knots)], drawstyle=style, color=MARK)
            ax.margins(y=LEVEL_MARGIN)
            page.name_y(ax, name)
        limits = {} if self.experiment.observe else self.experiment.limits or {}
        for index, (name, ax) in enumerate(zip(names, axes[self.inputs :], strict=True)):
            _band(ax, self.band, index)
            for limit in (limit for limit in limits.get(name, ()) if limit is not None):
                ax.axhline(limit, color=MARK, linestyle=":", label="limit")
            taken = self.taken.get(name) or self.taken.get(None, [])
            _samples(ax, self.band, index, taken)
            page.name_y(ax, name)
        page.name_x(axes[-1], "time" + _left_out(self.names))


class StaticPlot:
    """With one input that varies, the responses are curves over it. With more, the settings are
    shown in pairs of inputs, and the responses for each setting in turn."""

    def __init__(
        self, study: Study, regression: Regression, design: StaticDesign, thetas: Tensor
    ) -> None:
        ranges = [b for b in blocks(regression.experiment) if b.is_points]
        self.inputs = list(regression.experiment.inputs)
        self.ranges = [(block.lower[0], block.upper[0]) for block in ranges]
        self.points = torch.stack([design.points[name] for name in self.inputs], dim=1)
        self.weights = design.weights
        self.varying = [i for i, (low, high) in enumerate(self.ranges) if low < high] or [0]
        self.pairs = list(itertools.combinations(self.varying, 2))[:MOST_PAIRS]
        first = self.varying[0]
        self.scale = scale_for(self.points[:, first], *self.ranges[first])

        def predict(theta: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
            settings = self.points
            if not self.pairs:
                settings = settings[:1].repeat(len(at), 1)
                settings[:, first] = at
            return regression.responses(settings.expand(len(theta), -1, -1), theta)

        places = thetas.new_tensor(range(1, len(self.points) + 1))
        if not self.pairs:
            grid = self.scale.grid(CURVE_POINTS, thetas)
            places = torch.cat([grid, self.points[:, first]]).unique()
        self.band = band(study, predict, places, thetas, thetas[:0], refine=not self.pairs)
        self.names = response_names(regression.experiment, self.band.lower.shape[1])
        count = min(len(self.names), MOST_RESPONSES)
        self.shares = [PAIR_SHARE] * len(self.pairs) + [1.0] * (count + (not self.pairs))
        self.least_height = PANEL * sum(self.shares) + BELOW * len(self.shares) * bool(self.pairs)

    def draw(self, column: Column) -> None:
        axes, page = column.panels(self.shares, same_x=not self.pairs), column.page
        if not self.pairs:
            self.scale.apply(axes[0])
        for (across, up), ax in zip(self.pairs, axes, strict=False):
            self._pair(ax, across, up)
            page.name_x(ax, self.inputs[across])
            page.name_y(ax, self.inputs[up])
        settings, weights = self._merged(self.varying[:1])
        panels = axes[len(self.pairs) :] if self.pairs else axes[:-1]
        for index, (name, ax) in enumerate(zip(self.names, panels, strict=False)):
            page.name_y(ax, name)
            if self.pairs:
                _bars(ax, self.band, index)
                page.name_x(ax, "number of the setting" + _left_out(self.names))
            else:
                _band(ax, self.band, index)
                _samples(ax, self.band, index, [(x, 1) for (x,) in settings.tolist()])
        if not self.pairs:
            axes[-1].vlines(settings[:, 0].tolist(), 0, weights.tolist(), color=MARK)
            axes[-1].plot(settings[:, 0].tolist(), weights.tolist(), "o", color=MARK)
            axes[-1].set(ylabel="weight", ylim=(0, (1 + LEVEL_MARGIN) * weights.max().item()))
            page.name_x(axes[-1], self.inputs[self.varying[0]] + _left_out(self.names))

    def _merged(self, inputs: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The distinct settings of these inputs, and their weights."""
        settings, group = self.points[:, inputs].unique(dim=0, return_inverse=True)
        return settings, settings.new_zeros(len(settings)).index_add(0, group, self.weights)

    def _pair(self, ax: Axes, across: int, up: int) -> None:
        settings, weights = self._merged([across, up])
        largest = LARGEST_DOT * min(1, MOST_NUMBERED / len(weights))
        areas = (largest * weights / weights.max()).tolist()
        x, y = settings.T.tolist()
        ax.scatter(x, y, areas, color=MARK, lw=0, label="setting, by weight")
        ax.update_datalim(list(zip(self.ranges[across], self.ranges[up], strict=True)))
        ax.margins(LEVEL_MARGIN)
        if len(self.points) <= MOST_NUMBERED:
            numbers: dict[tuple[float, ...], list[str]] = {}
            for number, point in enumerate(self.points[:, [across, up]].tolist(), 1):
                numbers.setdefault(tuple(point), []).append(str(number))
            notes = [(x, y, ",".join(each)) for (x, y), each in numbers.items()]
            _notes(ax, notes, away=largest**0.5 / 2)


def draw_curves(
    ax: Axes, curves: Sequence[tuple[Sequence[float], Sequence[float]]], marker: str = ""
) -> None:
    """The nominal curve comes first, and then the worst cases in order."""
    for index, (x, y) in enumerate(curves):
        color, label, width = CURVES[min(index, 2)]
        ax.plot(x, y, color=color, lw=width, marker=marker, zorder=-index, label=label)


def _left_out(names: Sequence[str]) -> str:
    more = len(names) - MOST_RESPONSES
    return f" ({more} more responses are not shown)" if more > 0 else ""


def _band_label(band: Band) -> str:
    return "range found over theta" + ("" if band.whole else ", where the model runs")


def _band(ax: Axes, band: Band, index: int) -> None:
    draw_curves(ax, [(band.places, row) for row in band.curves[..., index].tolist()])
    if len(band.curves) > 1:
        edges = band.lower[:, index].tolist(), band.upper[:, index].tolist()
        style = {"facecolor": BAND, "edgecolor": BAND_EDGE, "lw": 0.6, "zorder": -len(band.curves)}
        ax.fill_between(band.places, *edges, label=_band_label(band), **style)  # type: ignore[arg-type]


def _bars(ax: Axes, band: Band, index: int) -> None:
    from matplotlib.ticker import MaxNLocator

    if len(band.curves) > 1:
        edges = band.lower[:, index].tolist(), band.upper[:, index].tolist()
        ax.vlines(band.places, *edges, color=BAND_EDGE, lw=6, label=_band_label(band))
    for row, (color, label, _) in zip(band.curves[:2, :, index].tolist(), CURVES, strict=False):
        ax.plot(band.places, row, "_", color=color, ms=10, mew=2, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _doses(ax: Axes, doses: Sequence[tuple[float, float, float]], end: float) -> None:
    """A bolus is a line as high as its amount, and an infusion a box as wide as it lasts."""
    times, amounts, _ = zip(*doses, strict=True) if doses else ((), (), ())
    ax.vlines(times, 0, amounts, color=MARK)
    if boluses := [(time, amount) for time, amount, duration in doses if not duration]:
        ax.plot(*zip(*boluses, strict=True), "v", color=MARK, ms=5)
    corners = [
        corner
        for time, amount, duration in doses
        if duration
        for stop in [min(end, time + duration)]
        for corner in ((time, 0), (time, amount), (stop, amount), (stop, 0))
    ]
    if corners:
        ax.fill(*zip(*corners, strict=True), color=MARK, alpha=0.35, lw=0, label="infusion")
    ax.margins(y=LEVEL_MARGIN)


def _samples(ax: Axes, band: Band, index: int, taken: Sequence[tuple[float, int]]) -> None:
    nominal = dict(zip(band.places, band.curves[0, :, index].tolist(), strict=True))
    x = [place for place, _ in taken]
    ax.plot(x, [nominal[place] for place in x], "o", color=MARK, markersize=5, label="samples")
    _notes(ax, [(at, nominal[at], f"×{count}") for at, count in taken if count > 1], away=4)


def _notes(ax: Axes, notes: Sequence[tuple[float, float, str]], away: float) -> None:
    """Text `away` points from each place, unless an earlier note is in the way."""
    if not notes:
        return
    ax.autoscale_view()
    inches = ax.transData.transform([note[:2] for note in notes]) / ax.figure.dpi
    placed: list[tuple[float, float, float]] = []
    for (x, y, text), (left, low) in zip(notes, inches.tolist(), strict=True):
        right = left + LETTER * len(text)
        if all(left > end or right < start or abs(low - at) > LINE for start, end, at in placed):
            placed.append((left, right, low))
            ax.annotate(text, (x, y), (away, away), textcoords="offset points")
