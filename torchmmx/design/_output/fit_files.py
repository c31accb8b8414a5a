"""fit.json and fit.png: an estimate for other programs, and for the eye."""

from __future__ import annotations

import json
import math
import os
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._describe import TIME, Experiment
from .._estimate import Dataset, Fit, data_of
from .plots import Scale, scale_for
from .sheet import ABOVE, BAND, BELOW, HEAD, LEFT, MARK, NOMINAL, RIGHT, WORST, sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = {"format": "torchmmx.fit", "version": 1}
_FIELDS = (
    "status", "success", "message", "parameters", "theta", "standard_errors", "covariance",
    "information", "unidentifiable", "chi_square", "degrees_of_freedom",
)  # fmt: skip

MOST_ROWS = 24  # of charts, one for each response of each file
WIDTH, HEIGHT = 4.0, 2.0  # of a chart, in inches
CURVE_POINTS = 400  # about one for every pixel
EXPECTED, OUTLYING = 2, 3.3  # deviations: the band of residuals, and beyond it one in a thousand
CROWD = 200  # readings, beyond which their marks shrink


def fit_json(fitted: Fit) -> str:
    document = FORMAT | {name: _strict(getattr(fitted, name)) for name in _FIELDS}
    document["readings"] = [each.readings.path for each in data_of(fitted)]
    return json.dumps(document, indent=2, allow_nan=False)


def _strict(value: object) -> object:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, (Tensor, list)):
        return [_strict(each) for each in (value if isinstance(value, list) else value.tolist())]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@torch.no_grad()
def fit_picture(fitted: Fit) -> bytes:
    data = data_of(fitted)
    measured = [
        (each, residuals, column)
        for each, residuals in zip(data, fitted.residuals, strict=True)
        for column in each.present.any(0).nonzero()[:, 0].tolist()
    ]
    shown = measured[:MOST_ROWS]
    across, down = LEFT + WIDTH + RIGHT, ABOVE + HEIGHT + BELOW
    curves = {each: _curves(each, fitted.theta) for each, _, _ in shown}
    with sheet(2 * across, 2 * HEAD + len(shown) * down) as page:
        for row, (each, residuals, column) in enumerate(shown):
            top = 2 * HEAD + ABOVE + row * down
            left = page.chart(LEFT, top, WIDTH, HEIGHT)
            right = page.chart(across + LEFT, top, WIDTH, HEIGHT, sharex=left)
            name, (setting, x, grid, curve, scale) = each.readings.names[column], curves[each]
            scale.apply(left)
            grid, x = (part.expand(-1, curve.shape[1])[:, column] for part in (grid, x))
            size = 4 if len(x) <= CROWD else 2
            readings = each.values[:, column].tolist()
            left.plot(x.tolist(), readings, "o", color=MARK, ms=size, label="readings")
            left.plot(grid.tolist(), curve[:, column].tolist(), color=NOMINAL, label="fit")
            _residuals(right, x, residuals[:, column], size)
            owner = f" ({os.path.basename(each.readings.path)})" * (len(data) > 1)
            page.name_y(left, name + owner)
            page.name_y(right, "residual, in deviations")
            for ax in (left, right):
                page.name_x(ax, setting or f"fitted {name}")
        figures = f"{fitted.chi_square:.4g} on {fitted.degrees_of_freedom} degrees of freedom"
        cut = f"; {len(shown)} of {len(measured)} responses" * (len(shown) < len(measured))
        page.title(f"Chi-square {figures} ({fitted.status}){cut}", across, 0)
        page.legend(page.figure.axes, HEAD)
        return page.png()


def _curves(data: Dataset, theta: Tensor) -> tuple[str | None, Tensor, Tensor, Tensor, Scale]:
    """The name of the x axis, the readings' x, and the curve's x and responses, each (·, 1 or r);
    and the axis's scale. Where several inputs vary, x is the fitted value itself."""
    least, most = data.settings.aminmax(dim=0)
    varying = (least < most).nonzero()[:, 0].tolist() or [0]
    if len(varying) > 1:
        predicted = data.predict(theta[None])[0][0]
        ends = torch.stack(predicted.nan_to_num().aminmax(dim=0))
        return None, predicted, ends, ends, Scale(0, 1, None)
    (index,) = varying
    if isinstance(data.experiment, Experiment):
        names, scale = [TIME], Scale(0, most[index].item(), None)
    else:
        names = list(data.experiment.inputs)
        scale = scale_for(data.settings[:, index], least[index].item(), most[index].item())
    places = scale.grid(CURVE_POINTS, theta)
    grid = least.repeat(len(places), 1)
    grid[:, index] = places
    grid = torch.cat([grid, data.distinct]).unique(dim=0)
    curve = data.predict(theta[None], grid)[0][0]
    return names[index], data.settings[:, varying], grid[:, varying], curve, scale


def _residuals(ax: Axes, x: Tensor, residuals: Tensor, size: float) -> None:
    ax.axhspan(-EXPECTED, EXPECTED, color=BAND, lw=0, label="95% of the stated noise")
    ax.axhline(0, color=NOMINAL, lw=1)
    far = residuals.abs() > OUTLYING
    ax.plot(x[~far].tolist(), residuals[~far].tolist(), "o", color=MARK, ms=size)
    if far.any():
        ax.plot(
            x[far].tolist(), residuals[far].tolist(), "o", color=WORST, ms=size, label="far out"
        )
