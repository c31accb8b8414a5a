"""Recognising, from their values and gradients at probe points, cuts that are piecewise linear."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .chart import (
    TINY,
    Place,
    sample_vertices,
    uniform,
)
from .polytope import Cuts

Differentiate = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (B, m) of the unit cube to the cuts' values (B, k) and gradients (B, k, m)."""

_PROBES, _LEAST_PROBES = 512, 16
_PROBE_ENTRIES = 2**16  # coordinates of all the probes together
_CORNER = 1e-3  # a quarter of the probes lie this near to vertices, and so beyond every kink
_ROUNDING_ULPS = 16
_PROBES_PER_PIECE = 4  # on average; with fewer, many pieces would have gone unseen
_BISECTIONS = 54  # to the last bit of a kink's place


class Probes(NamedTuple):
    """The cuts at fixed points all over the box."""

    u: Tensor  # (P, m)
    values: Tensor  # (P, k)
    gradients: Tensor  # (P, k, m)
    rounding: Tensor  # (k,) a bound on the error of a value
    precision: float  # and one on the relative error of a gradient

    @staticmethod
    def of(
        differentiate: Differentiate,
        lower: Tensor,
        upper: Tensor,
        place: Place,
        reach: float | None = None,
    ) -> "Probes":
        """With `reach`, only where y is within that many widths of the box from zero."""
        dim, generator = len(lower), Generator("cpu").manual_seed(0)
        count = min(_PROBES, max(_LEAST_PROBES, _PROBE_ENTRIES // dim))
        u = uniform(generator, count, dim)
        corners = sample_vertices(count // 4, dim, generator)
        u[: len(corners)] = corners.lerp(u[: len(corners)], _CORNER)
        u, width = place.put(u), (upper - lower).clamp_min(TINY)
        offset = torch.maximum(lower.abs(), upper.abs()) / width
        if reach is not None:
            low, high = ((side - lower / width).clamp(0, 1) for side in (-reach, reach))
            u, offset = low.lerp(high, u), offset.clamp_max(reach)
        values, gradients = differentiate(u)
        size = values.nan_to_num(0, 0, 0).abs().amax(0) + gradients.abs().amax(0) @ offset
        precision = _ROUNDING_ULPS * torch.finfo(place.dtype).eps
        return Probes(u, values, gradients, precision * size, precision)

    def opposite(self) -> Tensor:
        """A (k, k) mask of the pairs of cuts of which one is the negative of the other."""
        columns = self.values.T.contiguous()
        return torch.cdist(columns, -columns, p=torch.inf) <= self.rounding


def linear_pieces(probes: Probes, differentiate: Differentiate) -> tuple[Cuts, Tensor] | None:
    """The cuts as a polytope, and the rounding of each of its rows; None if they are none.

    Each cut has to be a linear function plus absolute values of single coordinates, or else the
    largest of a few linear functions.
    """
    if not probes.values.isfinite().all():
        return None
    least, most = probes.gradients.aminmax(dim=0)
    slack = probes.precision * torch.maximum(most, -least).amax(1, keepdim=True)
    linear, absolute = (most + least) / 2, (most - least) / 2
    two_slopes = (((probes.gradients - linear).abs() - absolute).abs() <= slack).all(0).all(1)
    absolute = absolute * (absolute > slack)
    # The slope may depend on its own coordinate alone, and has to rise with it.
    rising, u = probes.gradients > linear, probes.u[:, None]
    ordered = u.masked_fill(rising, 0).amax(0) <= u.masked_fill(~rising, 1).amin(0)
    separable = two_slopes & (ordered | (absolute == 0)).all(1)
    absolute = absolute * separable[:, None]
    kink = _kinks(differentiate, linear, absolute)
    constants = probes.values - probes.u @ linear.T - (probes.u - kink).abs() @ absolute.T
    constant = constants.median(0).values
    fits = separable & ((constants - constant).abs() <= probes.rounding).all(0)

    blocks = [(linear[fits], absolute[fits], -constant[fits], probes.rounding[fits])]
    for row in (~fits).nonzero()[:, 0].tolist():
        if (pieces := _largest_of_few(probes, row)) is None:
            return None
        slopes, heights = pieces
        blocks.append((slopes, 0 * slopes, -heights, probes.rounding[row].expand(len(heights))))
    linear, absolute, top, rounding = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return Cuts(linear, absolute, kink, torch.full_like(top, -torch.inf), top), rounding


def _kinks(differentiate: Differentiate, linear: Tensor, absolute: Tensor) -> Tensor:
    """Where the slope jumps along each coordinate, by bisection of all of them at once."""
    kinked, row = (absolute > 0).max(0, keepdim=True)
    low, high = torch.zeros_like(linear[:1]), torch.ones_like(linear[:1])
    for _ in range(_BISECTIONS if kinked.any() else 0):
        middle = (low + high) / 2
        beyond = (differentiate(middle)[1][0] > linear).gather(0, row)
        low, high = low.where(beyond, middle), middle.where(beyond, high)
    return (low * kinked)[0]


def _largest_of_few(probes: Probes, row: int) -> tuple[Tensor, Tensor] | None:
    """The slopes and heights of the planes whose upper envelope is this cut, if they are few."""
    values, gradients = probes.values[:, row], probes.gradients[:, row]
    heights = values - (gradients * probes.u).sum(1)
    gaps = values[:, None] - (probes.u @ gradients.T + heights)  # probe by plane
    if gaps.min() < -probes.rounding[row]:
        return None
    slack = probes.precision * gradients.abs().max()
    first = (torch.cdist(gradients, gradients, p=torch.inf) <= slack).max(1).indices.unique()
    if _PROBES_PER_PIECE * len(first) > len(values):
        return None
    return gradients[first], heights[first]
