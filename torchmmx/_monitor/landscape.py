"""A picture of the worst cases: on f over Y in one or two dimensions, and else as coordinates."""

from __future__ import annotations

import io
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmmx._identity import values_at
from torchmmx._numerics import seeded_generator
from torchmmx._sets import Place, chart_of
from torchmmx._solver import Searched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_POINTS = {1: 512, 2: 2048}  # by dimension: enough to look continuous
_RANGE_POINTS = 64  # in more dimensions, to find the range of each coordinate
_BATCH = 128  # less than the search's own batches, which have fitted in memory
_MOST_COORDINATES = 32  # more would not be legible along one axis
_MOST_CASES = 64  # more would hide each other
_SIZE = (6.0, 4.0)  # inches
_DPI = 100  # which makes 600 by 400 pixels
_DOT = 5  # the area in pt² of a point on a curve, small enough for the points to form a line
_TILE = 60  # that of a point that stands alone, large enough to show its colour
_STAR = 300  # that of a worst case, which stands out from both
_SPARSE = 64  # up to so many points on a line stand alone
_DENSE = 1024  # with more points, a plane is drawn as an image
_PIXELS = 96  # along each side of that image, which gives a point a few pixels
_REACH = 1.8  # of a point in that image, in mean spacings: enough to close the gaps of a sample
_MARK = "#d62728"  # a red that the default colour map lacks


class Landscape:
    """Draws the pictures of one run, all on the same sample of Y."""

    def __init__(
        self, objective: Searched, place: Place, max_batch: int | None, may_call: bool
    ) -> None:
        """`may_call` is False for an f that one rank cannot call alone."""
        self._objective = objective
        self._place = place
        self._may_call = may_call
        self._batch = min(int(max_batch or _BATCH), _BATCH)

    def png(self, x: object, worst: Tensor, with_f: bool) -> bytes:
        """f(x, ·), with the points `worst` marked.

        Only their coordinates are drawn if y has over two entries, if f fails, or without `with_f`.
        """
        from matplotlib.figure import Figure

        figure = Figure(figsize=_SIZE, dpi=_DPI)
        figure.subplots_adjust(left=0.15, right=0.95, bottom=0.13, top=0.91)
        axes = figure.add_subplot(title="The worst cases found")
        worst = worst[:_MOST_CASES]
        y = torch.cat([self._sample, worst])
        values = None
        if with_f and self._may_call and worst[0].numel() in _POINTS:
            values = values_at(partial(self._objective.f, x), y, self._batch)
        rows = y.reshape(len(y), -1)[:, :_MOST_COORDINATES].cpu().double()
        count = len(self._sample)
        if values is None:
            _coordinates(axes, rows, count)
        else:
            values = values.where(values.isfinite(), torch.nan)
            draw = _curve if rows.shape[1] == 1 else _map
            draw(axes, rows, values, count)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI)
        return buffer.getvalue()

    @cached_property
    def _sample(self) -> Tensor:
        """Points of the set itself, and no grid, so that its holes and edges show."""
        chart = chart_of(self._objective.y, self._place)

        def sample(count: int) -> Tensor:
            return chart.embed(chart.sample(count, seeded_generator()))

        few = sample(_RANGE_POINTS)
        return sample(_POINTS[few[0].numel()]) if few[0].numel() in _POINTS else few


def _curve(axes: Axes, y: Tensor, values: Tensor, count: int) -> None:
    """f over a line. The first `count` rows of y are the sample, and the rest are worst cases."""
    size = _DOT if count > _SPARSE else _TILE
    axes.scatter(y[:count, 0].tolist(), values[:count].tolist(), s=size, linewidths=0)
    _mark(axes, y[count:, 0], values[count:])
    axes.set(xlabel="y", ylabel="f(x, y)")


def _map(axes: Axes, y: Tensor, values: Tensor, count: int) -> None:
    """Like `_curve`, for f as colours over a plane."""
    points, shades = y[:count], values[:count]
    low, high = points.aminmax(dim=0)
    tiles: ScalarMappable
    if count > _DENSE and (low < high).all():
        extent = (float(low[0]), float(high[0]), float(low[1]), float(high[1]))
        pixels = _raster((points - low) / (high - low), shades).numpy()
        tiles = axes.imshow(pixels, origin="lower", extent=extent, aspect="auto")
    else:
        across, up = points.T.tolist()
        tiles = axes.scatter(across, up, c=shades.tolist(), s=_TILE, linewidths=0)
    axes.figure.colorbar(tiles, ax=axes, label="f(x, y)")
    _mark(axes, *y[count:].T)
    axes.set(xlabel="y[0]", ylabel="y[1]")


def _raster(points: Tensor, values: Tensor) -> Tensor:
    """Each pixel of the unit square takes its nearest point's value, and NaN outside the set."""
    side = torch.linspace(0, 1, _PIXELS, device="cpu", dtype=torch.float32)
    rows = torch.cartesian_prod(side, side).flip(1).split(_PIXELS)
    nearest = [torch.cdist(row, points.float()).min(1) for row in rows]
    reach = _REACH / len(points) ** 0.5
    return torch.stack([values[index].where(apart < reach, torch.nan) for apart, index in nearest])


def _mark(axes: Axes, across: Tensor, up: Tensor) -> None:
    axes.scatter(
        across.tolist(),
        up.tolist(),
        _STAR,
        _MARK,
        marker="*",
        edgecolors="white",
        clip_on=False,
        zorder=3,
    )


def _coordinates(axes: Axes, y: Tensor, count: int) -> None:
    """The worst cases y[count:] in parallel coordinates, each scaled to its range in y."""
    low, high = y.aminmax(dim=0)
    shares = ((y[count:] - low) / (high - low)).nan_to_num(0.5)
    axes.plot(shares.T.tolist(), marker="o", alpha=0.7)
    axes.set_yticks([0, 1], ["least", "largest"])
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="coordinate of y, with a line for each worst case", ylim=(-0.05, 1.05))
