"""Simulated annealing among the vertices of a set, for an f that is convex along coordinates.

Such an f has a local maximum at a large share of the vertices, where every ascent ends at once.
Its gradient and its curvature along each coordinate still predict the gain of a jump.
"""

import torch
from torch import Generator, Tensor

from torchmmx._sets import TINY, Chart, uniform

from .ascent import Slopes

_LEAST_CONVEX = 3  # coordinates; fewer have so few vertices that a pool holds them all
_PROBES_PER_DIMENSION, _MAX_PROBES = 2, 2048
_PRESSING = 1e-3  # of the usual gradient: a peak with less is not held by the boundary
_HOT, _COLD = 2.0, 0.15  # the noise on a slope, relative to its spread over random vertices
_QUENCH = 0.85  # the share of the jumps after which there is no noise
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.8  # of the coordinates that jump at once; all would oscillate


def curvatures(slopes: Slopes, chart: Chart, u: Tensor, generator: Generator) -> Tensor | None:
    """Half of f's second derivative along each coordinate, by secants from the one point u.

    None if the set has no vertices to search, if u is a peak inside it, or if f is concave along
    almost every coordinate.
    """
    pull = chart.place.put(uniform(generator, 1, chart.dim)) - 0.5
    pulls, pair = torch.cat([pull, -pull]), u.expand(2, -1)
    if torch.equal(chart.best_vertex(pair, pulls, 0 * pulls, pulls.isnan()), pair):
        return None
    others = chart.variations(u, min(_PROBES_PER_DIMENSION * chart.dim, _MAX_PROBES), generator)
    gradient = slopes(torch.cat([u[None], others]))[1].nan_to_num(0, 0, 0)
    # At a kink inside the set the gradient is not zero either, but no boundary takes it up.
    face = chart.face(u[None], gradient[:1])
    if (face.gradient - face.slope()).norm() < _PRESSING * gradient.norm(dim=1).median():
        return None
    steps, changes = others - u, gradient[1:] - gradient[0]
    lengths = steps.square().sum(0)
    curvature = (steps * changes).sum(0) / (2 * lengths).clamp_min(TINY)
    rounding = torch.finfo(chart.place.dtype).eps ** 0.5 * gradient.abs().amax(0)
    curvature = curvature * (curvature.abs() > rounding)
    if ((curvature >= 0) & (lengths > 0)).sum() < _LEAST_CONVEX:
        return None
    return curvature.where(lengths > 0, curvature[lengths > 0].median())


def anneal(
    slopes: Slopes, chart: Chart, u: Tensor, curvature: Tensor, jumps: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The highest point that each walker from a row of u has visited, and its value."""

    def noise() -> Tensor:
        # Single precision is several times quicker to draw.
        return chart.place.put(
            torch.randn(u.shape, generator=generator, dtype=torch.float32, device="cpu")
        )

    curvature = curvature.expand_as(u)
    u = chart.best_vertex(u, noise(), 0 * curvature, curvature < 0)
    value, gradient = _finite(slopes, u)
    # What the other coordinates do to a slope, which is what traps an ascent.
    spread = (gradient - 2 * curvature * u).std(0, correction=0)
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * uniform(generator, len(u), 1)
    best, highest = u, value
    for jump in range(jumps):
        progress = jump / (_QUENCH * jumps)
        if progress < 1:
            gradient = gradient.addcmul(noise(), spread, value=_HOT + (_COLD - _HOT) * progress)
        held = (uniform(generator, *u.shape) > share).to(u.device)
        u = chart.best_vertex(u, gradient, curvature, held)
        value, gradient = _finite(slopes, u)
        best, highest = u.where((value > highest)[:, None], best), torch.maximum(value, highest)
    return best, highest


def _finite(slopes: Slopes, u: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = slopes(u)
    return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), gradient.nan_to_num(0, 0, 0)
