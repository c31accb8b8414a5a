"""fit.json, an estimate for other programs, and fit.png, which shows its curves and residuals."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._text import jsonable

from .._describe import TIME, Experiment
from .._estimate import Dataset, Fit, datasets_of, noise_factors_of
from .plots import Scale, scale_for
from .sheet import ABOVE, BAND, BELOW, HEAD, LEFT, MARK, NOMINAL, RIGHT, WORST, Sheet, sheet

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

MOST_ESTIMATES = 16  # under the title; fit.txt has them all
ESTIMATES_PER_LINE = 4
LINE = 0.2  # inches, for a line of estimates
ESTIMATE_NAME = 0.9  # inches, for a parameter's name

LOG_SPAN = 30  # the largest reading over the least, from which the y axis may be logarithmic
LOG_MEDIAN = 0.2  # and only if half of the readings are below this share of the largest
LOG_MARGIN = 2  # the factor by which that axis reaches past the readings
EARLY = 0.05  # of the last time: if half of the readings are earlier, time may be logarithmic

SUBJECT_COLOURS = (
    "#1f5fa8", "#e08214", "#2e8b57", "#8c4fa8", "#8c5a3c", "#d6609a", "#555555", "#17a2b8",
)  # fmt: skip
MARKS = "os^Dv"


def fit_json(fitted: Fit) -> str:
    document = FORMAT | {name: jsonable(getattr(fitted, name)) for name in _FIELDS}
    document["readings"] = [each.readings.path for each in datasets_of(fitted)]
    if factors := noise_factors_of(fitted):
        document["noise_factors"] = factors
    return json.dumps(document, indent=2, allow_nan=False)


class _Style(NamedTuple):
    colour: str
    mark: str
    label: str


class _Curves(NamedTuple):
    """One file's fitted responses along an x axis. Where several inputs vary, the x of each
    response is its own fitted value, so its curve is the diagonal."""

    x_name: str | None  # None where x is the fitted value
    x: Tensor  # of the readings, (N, r)
    grid: Tensor  # the x of the curves, (G, r)
    responses: list[tuple[int, Tensor]]  # for each regimen one of its rows, and its curve, (G, r)
    scale: Scale
    styles: list[_Style]  # of each row


@torch.no_grad()
def fit_picture(fitted: Fit) -> bytes:
    """The estimates, then for each response of each file its readings, fit and residuals."""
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
    lines = math.ceil(min(len(fitted.parameters), MOST_ESTIMATES) / ESTIMATES_PER_LINE)
    legend_top = HEAD + (lines + 1) * LINE
    with sheet(2 * x_pitch, legend_top + HEAD + len(shown) * y_pitch) as page:
        for row, (dataset, residuals, response) in enumerate(shown):
            top = legend_top + HEAD + ABOVE + row * y_pitch
            left = page.chart(LEFT, top, CHART_WIDTH, CHART_HEIGHT)
            right = page.chart(x_pitch + LEFT, top, CHART_WIDTH, CHART_HEIGHT, sharex=left)
            curves = curves_of[dataset]
            _draw_fit(left, curves, dataset, response)
            _draw_residuals(right, curves, response, residuals[:, response])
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
        if len(fitted.parameters) > MOST_ESTIMATES:
            title += f"; {MOST_ESTIMATES} of {len(fitted.parameters)} estimates"
        page.title(title, x_pitch, 0)
        _write_estimates(page, fitted)
        page.legend(page.figure.axes, legend_top)
        return page.png()


def _write_estimates(page: Sheet, fitted: Fit) -> None:
    """Each estimate with its standard error, in centred lines under the title."""
    estimates = zip(
        fitted.parameters, fitted.theta.tolist(), fitted.standard_errors.tolist(), strict=True
    )
    texts = [
        f"{page.fitted(name, ESTIMATE_NAME, lines=1)} = {value:.4g} ± {error:.2g}"
        for name, value, error in list(estimates)[:MOST_ESTIMATES]
    ]
    for line, first in enumerate(range(0, len(texts), ESTIMATES_PER_LINE), 1):
        text = "      ".join(texts[first : first + ESTIMATES_PER_LINE])
        page.caption(text, page.width / 2, HEAD + line * LINE)


def _curves(dataset: Dataset, theta: Tensor) -> _Curves:
    least, most = dataset.settings.aminmax(dim=0)
    styles = _styles(dataset)
    varying = (least < most).nonzero()[:, 0].tolist() or [0]
    if len(varying) > 1:
        predicted = dataset.predict(theta[None])[0][0]
        ends = torch.stack(predicted.nan_to_num().aminmax(dim=0))
        return _Curves(None, predicted, ends, [(0, ends)], Scale(0, 1, None), styles)
    (index,) = varying
    if isinstance(dataset.experiment, Experiment):
        x_name = TIME
        times, last = dataset.settings[:, index], most[index].item()
        scale = scale_for(times, 0, last) if times.median() < EARLY * last else Scale(0, last, None)
    else:
        x_name = list(dataset.experiment.inputs)[index]
        scale = scale_for(dataset.settings[:, index], least[index].item(), most[index].item())
    even = scale.grid(CURVE_POINTS, theta)
    settings = least.repeat(len(even), 1)
    settings[:, index] = even
    settings = torch.cat([settings, dataset.distinct]).unique(dim=0)
    responses = dataset.curves(theta, settings)
    x = dataset.settings[:, varying].expand_as(dataset.values)
    grid = settings[:, varying].expand(-1, x.shape[1])
    return _Curves(x_name, x, grid, responses, scale, styles)


def _styles(dataset: Dataset) -> list[_Style]:
    """Each row's colour and mark, which tell subjects apart until the styles run out."""
    subjects = dataset.readings.subjects or []
    numbers = {label: number for number, label in enumerate(dict.fromkeys(subjects))}
    if len(numbers) < 2:
        return [_Style(MARK, "o", "readings")] * len(dataset.values)
    styles = [
        _Style(colour, mark, "readings, by subject") for mark in MARKS for colour in SUBJECT_COLOURS
    ]
    return [styles[numbers[label] % len(styles)] for label in subjects]


def _draw_marks(ax: Axes, x: Tensor, y: Tensor, styles: Sequence[_Style], **options: Any) -> None:
    """The marks at (x, y), both (N,). There is none where y is NaN."""
    points: dict[_Style, list[tuple[float, float]]] = {}
    for style, *point in zip(styles, x.tolist(), y.tolist(), strict=True):
        if not math.isnan(point[1]):
            points.setdefault(style, []).append((point[0], point[1]))
    size = 4 if len(x) <= MOST_LARGE_MARKS else 2.5
    for (colour, mark, label), own in points.items():
        look = {"color": colour, "marker": mark, "label": label, "ms": size, "ls": ""} | options
        ax.plot(*zip(*own, strict=True), **look)


def _draw_fit(ax: Axes, curves: _Curves, dataset: Dataset, response: int) -> None:
    curves.scale.apply(ax)
    x, readings = curves.x[:, response], dataset.values[:, response]
    _scale_readings(ax, readings[readings.isfinite()])
    censored = torch.zeros_like(x) if dataset.sides is None else dataset.sides[:, response]
    _draw_marks(ax, x, readings.where(censored == 0, math.nan), curves.styles)
    limits = readings.where(censored != 0, math.nan)
    _draw_marks(ax, x, limits, curves.styles, mfc="none", label="censored, at the limit")
    grid = curves.grid[:, response].tolist()
    for row, responses in curves.responses:
        look: dict[str, Any] = {"color": NOMINAL}
        if len(curves.responses) > 1:
            look = {"color": curves.styles[row].colour, "lw": 0.7}
        ax.plot(grid, responses[:, response].tolist(), label="fit", **look)


def _scale_readings(ax: Axes, readings: Tensor) -> None:
    """A logarithmic y axis, if a linear one would press many positive readings against zero."""
    least, most = readings.min().item(), readings.max().item()
    is_skewed = readings.median() < LOG_MEDIAN * most
    if least > 0 and most > LOG_SPAN * least and is_skewed:
        ax.set_yscale("log")
        ax.set_ylim(least / LOG_MARGIN, most * LOG_MARGIN)  # a curve may start from zero
        # The default labels are formulas, which a sheet does not typeset.
        ax.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("e-0", "e-"))
        ax.minorticks_off()


def _draw_residuals(ax: Axes, curves: _Curves, response: int, residuals: Tensor) -> None:
    ax.axhspan(-EXPECTED, EXPECTED, color=BAND, lw=0, label="95% of the noise")
    ax.axhline(0, color=NOMINAL, lw=1)
    x = curves.x[:, response]
    _draw_marks(ax, x, residuals, curves.styles, label="_")
    if (far := residuals.abs() > OUTLYING).any():
        ring: dict[str, Any] = {"color": WORST, "mfc": "none", "ms": 8, "label": "far out"}
        ax.plot(x[far].tolist(), residuals[far].tolist(), "o", **ring)
