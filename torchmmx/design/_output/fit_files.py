"""fit.json, an estimate for other programs, and fit.png, which shows its curves and residuals."""

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchmmx._text import jsonable

from .._describe import TIME, Experiment
from .._estimate import Dataset, Fit, datasets_of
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
CHART_WIDTH = 4.0  # inches
CHART_HEIGHT = 2.0
CURVE_POINTS = 400  # about one for every pixel
EXPECTED = 2  # standard deviations: the shaded band, which should hold 95% of the residuals
OUTLYING = 3.3  # standard deviations: one residual in a thousand should lie further out
MOST_LARGE_MARKS = 200  # with more readings, their marks shrink


def fit_json(fitted: Fit) -> str:
    document = FORMAT | {name: jsonable(getattr(fitted, name)) for name in _FIELDS}
    document["readings"] = [each.readings.path for each in datasets_of(fitted)]
    return json.dumps(document, indent=2, allow_nan=False)


class _Curves(NamedTuple):
    """One file's fitted responses along an x axis. Where several inputs vary, the x of each
    response is its own fitted value, so its curve is the diagonal."""

    x_name: str | None  # None where x is the fitted value
    x: Tensor  # of the readings, (N, r)
    grid: Tensor  # the x of the curves, (G, r)
    responses: Tensor  # (G, r)
    scale: Scale


@torch.no_grad()
def fit_picture(fitted: Fit) -> bytes:
    """A row for each response of each file: its readings with the fit, and its residuals."""
    data = datasets_of(fitted)
    measured = [
        (dataset, residuals, response)
        for dataset, residuals in zip(data, fitted.residuals, strict=True)
        for response in dataset.present.any(0).nonzero()[:, 0].tolist()
    ]
    shown = measured[:MOST_ROWS]
    curves_of = {dataset: _curves(dataset, fitted.theta) for dataset, _, _ in shown}
    x_pitch = LEFT + CHART_WIDTH + RIGHT
    y_pitch = ABOVE + CHART_HEIGHT + BELOW
    with sheet(2 * x_pitch, 2 * HEAD + len(shown) * y_pitch) as page:
        for row, (dataset, residuals, response) in enumerate(shown):
            top = 2 * HEAD + ABOVE + row * y_pitch
            left = page.chart(LEFT, top, CHART_WIDTH, CHART_HEIGHT)
            right = page.chart(x_pitch + LEFT, top, CHART_WIDTH, CHART_HEIGHT, sharex=left)
            curves = curves_of[dataset]
            _draw_fit(left, curves, response, dataset.values[:, response])
            _draw_residuals(right, curves.x[:, response], residuals[:, response])
            name = dataset.readings.names[response]
            file = os.path.basename(dataset.readings.path)
            page.name_y(left, f"{name} ({file})" if len(data) > 1 else name)
            page.name_y(right, "residual, in deviations")
            for ax in (left, right):
                page.name_x(ax, curves.x_name or f"fitted {name}")
        figures = f"{fitted.chi_square:.4g} on {fitted.degrees_of_freedom} degrees of freedom"
        title = f"Chi-square {figures} ({fitted.status})"
        if len(shown) < len(measured):
            title += f"; {len(shown)} of {len(measured)} responses"
        page.title(title, x_pitch, 0)
        page.legend(page.figure.axes, HEAD)
        return page.png()


def _curves(dataset: Dataset, theta: Tensor) -> _Curves:
    least, most = dataset.settings.aminmax(dim=0)
    varying = (least < most).nonzero()[:, 0].tolist() or [0]
    if len(varying) > 1:
        predicted = dataset.predict(theta[None])[0][0]
        ends = torch.stack(predicted.nan_to_num().aminmax(dim=0))
        return _Curves(None, x=predicted, grid=ends, responses=ends, scale=Scale(0, 1, None))
    (index,) = varying
    if isinstance(dataset.experiment, Experiment):
        x_name = TIME
        scale = Scale(0, most[index].item(), None)
    else:
        x_name = list(dataset.experiment.inputs)[index]
        scale = scale_for(dataset.settings[:, index], least[index].item(), most[index].item())
    even = scale.grid(CURVE_POINTS, theta)
    settings = least.repeat(len(even), 1)
    settings[:, index] = even
    settings = torch.cat([settings, dataset.distinct]).unique(dim=0)
    responses = dataset.curves(theta, settings)[0][1]
    x = dataset.settings[:, varying].expand_as(dataset.values)
    return _Curves(x_name, x, settings[:, varying].expand_as(responses), responses, scale)


def _mark_size(count: int) -> int:
    return 4 if count <= MOST_LARGE_MARKS else 2


def _draw_fit(ax: Axes, curves: _Curves, response: int, readings: Tensor) -> None:
    curves.scale.apply(ax)
    x = curves.x[:, response].tolist()
    ax.plot(x, readings.tolist(), "o", color=MARK, ms=_mark_size(len(x)), label="readings")
    grid = curves.grid[:, response].tolist()
    ax.plot(grid, curves.responses[:, response].tolist(), color=NOMINAL, label="fit")


def _draw_residuals(ax: Axes, x: Tensor, residuals: Tensor) -> None:
    ax.axhspan(-EXPECTED, EXPECTED, color=BAND, lw=0, label="95% of the stated noise")
    ax.axhline(0, color=NOMINAL, lw=1)
    size = _mark_size(len(x))
    far = residuals.abs() > OUTLYING
    ax.plot(x[~far].tolist(), residuals[~far].tolist(), "o", color=MARK, ms=size)
    if far.any():
        ax.plot(
            x[far].tolist(), residuals[far].tolist(), "o", color=WORST, ms=size, label="far out"
        )
