"""A picture of the worst cases: on f over Y in one or two dimensions, and else as coordinates."""

from __future__ import annotations

import io
from functools import cached_property, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmmx._inner import in_batches, values_of
from torchmmx._sets import Place, chart_of
from torchmmx._solver import Searched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_POINTS = {1: 512, 2: 2048}  # by dimension: enough to look continuous
_RANGE_POINTS = 64  # in more dimensions, to find the range of each coordinate
_BATCH = 128  # less than the search's own batches, which have fitted in memory
_MOST_COORDINATES, _MOST_CASES = 32, 64
_SIZE, _DPI = (6.0, 4.0), 100
_DOT, _TILE, _STAR, _SPARSE = 5, 60, 300, 64  # areas in pt², and the count of a sparse set
_DENSE, _PIXELS = 1024, 96  # from so many points on, a plane is drawn as an image of this side
_REACH = 1.8  # of a point in that image, in mean spacings: enough to close the gaps of a sample
_MARK = "#d62728"


class Landscape:
    def __init__(
        self, objective: Searched, place: Place, max_batch: int | None, may_call: bool
    ) -> None:
        """`may_call` is False for an f that one rank cannot call alone."""
        self._objective, self._place, self._may_call = objective, place, may_call
        self._batch = min(int(max_batch or _BATCH), _BATCH)

    def png(self, x: object, worst: Tensor, with_f: bool) -> bytes:
        """f(x, ·), with the points `worst` marked."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=_SIZE, dpi=_DPI)
        figure.subplots_adjust(left=0.15, right=0.95, bottom=0.13, top=0.91)
        axes = figure.add_subplot(title="The worst cases found")
        worst = worst[:_MOST_CASES]
        y, values = torch.cat([self._sample, worst]), None
        if with_f and self._may_call and worst[0].numel() in _POINTS:
            f = partial(self._objective.f, x)
            values = values_of(partial(in_batches, f, y, self._batch))
        rows, count = y.reshape(len(y), -1)[:, :_MOST_COORDINATES].cpu().double(), len(self._sample)
        if values is None:
            _coordinates(axes, rows, count)
        else:
            values = values.where(values.isfinite(), torch.nan)
            (_curve if rows.shape[1] == 1 else _map)(axes, rows, values, count)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI)
        return buffer.getvalue()

    @cached_property
    def _sample(self) -> Tensor:
        """Points of the set itself, and no grid, so that its holes and edges show."""
        chart = chart_of(self._objective.y, self._place)

        def sample(count: int) -> Tensor:
            return chart.embed(chart.sample(count, torch.Generator("cpu").manual_seed(0)))

        few = sample(_RANGE_POINTS)
        return sample(_POINTS[few[0].numel()]) if few[0].numel() in _POINTS else few


def _curve(axes: Axes, y: Tensor, values: Tensor, count: int) -> None:
    size = _DOT if count > _SPARSE else _TILE
    axes.scatter(y[:count, 0].tolist(), values[:count].tolist(), s=size, linewidths=0)
    _mark(axes, y[count:, 0], values[count:])
    axes.set(xlabel="y", ylabel="f(x, y)")


def _map(axes: Axes, y: Tensor, values: Tensor, count: int) -> None:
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
    low, high = y.aminmax(dim=0)
    shares = ((y[count:] - low) / (high - low)).nan_to_num(0.5)
    axes.plot(shares.T.tolist(), marker="o", alpha=0.7)
    axes.set_yticks([0, 1], ["least", "largest"])
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="coordinate of y, with a line for each worst case", ylim=(-0.05, 1.05))
