"""Recognising, from their values and gradients at probe points, cuts that are piecewise linear.

A `Box`'s `ineq` is an opaque function. If it agrees with a polytope at every probe, the search uses
that polytope, whose kinks and faces it can follow exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._numerics import TINY32, seeded_generator

from .chart import Place, sample_vertices, uniform
from .polytope import Cuts

Differentiate = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (B, m) of the unit cube to the cuts' values (B, k) and gradients (B, k, m)."""

_PROBES = 512  # at most; they are compared in pairs
_LEAST_PROBES = 16  # however many the dimensions
_PROBE_ENTRIES = 2**16  # coordinates of all the probes together, which bounds their memory
_CORNER = 1e-3  # up to a quarter of the probes lie this near to vertices, and so beyond the kinks
_ROUNDING_ULPS = 16  # the error of a cut, which is a few operations at least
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
        """Probe the box, or with `reach` only where y is within that many widths of zero."""
        dim = len(lower)
        generator = seeded_generator()
        count = min(_PROBES, max(_LEAST_PROBES, _PROBE_ENTRIES // dim))
        u = uniform(generator, count, dim)
        corners = sample_vertices(count // 4, dim, generator)
        u[: len(corners)] = corners.lerp(u[: len(corners)], _CORNER)
        u = place.put(u)
        width = (upper - lower).clamp_min(TINY32)
        largest_y = torch.maximum(lower.abs(), upper.abs()) / width  # in widths
        if reach is not None:
            low, high = ((side - lower / width).clamp(0, 1) for side in (-reach, reach))
            u = low.lerp(high, u)
            largest_y = largest_y.clamp_max(reach)
        values, gradients = differentiate(u)
        # A value is rounded itself, and inherits the rounding of y through its gradient.
        size = values.nan_to_num(0, 0, 0).abs().amax(0) + gradients.abs().amax(0) @ largest_y
        precision = _ROUNDING_ULPS * torch.finfo(place.dtype).eps
        return Probes(u, values, gradients, precision * size, precision)

    def opposite(self) -> Tensor:
        """A (k, k) mask of the pairs of cuts of which one is the negative of the other."""
        columns = self.values.T.contiguous()
        return torch.cdist(columns, -columns, p=torch.inf) <= self.rounding


def linear_pieces(probes: Probes, differentiate: Differentiate) -> tuple[Cuts, Tensor] | None:
    """The cuts as a polytope, and the rounding of each of its rows; None if they are no polytope.

    Each cut has to be a linear function plus absolute values of single coordinates, or else the
    largest of a few linear functions.
    """
    if not probes.values.isfinite().all():
        return None
    linear, absolute, separable = _separable_form(probes)
    kink = _kinks(differentiate, linear, absolute)
    constants = probes.values - probes.u @ linear.T - (probes.u - kink).abs() @ absolute.T
    constant = constants.median(0).values
    fits = separable & ((constants - constant).abs() <= probes.rounding).all(0)

    blocks = [(linear[fits], absolute[fits], -constant[fits], probes.rounding[fits])]
    for row in (~fits).nonzero()[:, 0].tolist():
        if (pieces := _largest_of_few(probes, row)) is None:
            return None
        normals, heights = pieces
        blocks.append((normals, 0 * normals, -heights, probes.rounding[row].expand(len(heights))))
    linear, absolute, top, rounding = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return Cuts(linear, absolute, kink, torch.full_like(top, -torch.inf), top), rounding


def _separable_form(probes: Probes) -> tuple[Tensor, Tensor, Tensor]:
    """`linear` and `absolute` of `Cuts`, and a mask (k,) of the cuts whose gradients fit that form.

    In that form each partial derivative takes two values, linear ± absolute, and the larger one
    wherever its own coordinate is beyond the kink.
    """
    least, most = probes.gradients.aminmax(dim=0)
    tolerance = probes.precision * torch.maximum(most, -least).amax(1, keepdim=True)
    linear, absolute = (most + least) / 2, (most - least) / 2
    two_values = (((probes.gradients - linear).abs() - absolute).abs() <= tolerance).all(0).all(1)
    absolute = absolute * (absolute > tolerance)
    beyond = probes.gradients > linear
    u = probes.u[:, None]
    ordered = u.masked_fill(beyond, 0).amax(0) <= u.masked_fill(~beyond, 1).amin(0)
    separable = two_values & (ordered | (absolute == 0)).all(1)
    return linear, absolute * separable[:, None], separable


def _kinks(differentiate: Differentiate, linear: Tensor, absolute: Tensor) -> Tensor:
    """Where the gradient jumps along each coordinate, by bisection of all of them at once."""
    kinked, row = (absolute > 0).max(0, keepdim=True)
    low, high = torch.zeros_like(linear[:1]), torch.ones_like(linear[:1])
    for _ in range(_BISECTIONS if kinked.any() else 0):
        middle = (low + high) / 2
        beyond = (differentiate(middle)[1][0] > linear).gather(0, row)
        low, high = low.where(beyond, middle), middle.where(beyond, high)
    return (low * kinked)[0]


def _largest_of_few(probes: Probes, row: int) -> tuple[Tensor, Tensor] | None:
    """The gradients and heights at u = 0 of the planes whose maximum is this cut, if few."""
    values, gradients = probes.values[:, row], probes.gradients[:, row]
    heights = values - (gradients * probes.u).sum(1)
    gaps = values[:, None] - (probes.u @ gradients.T + heights)  # probe by plane
    if gaps.min() < -probes.rounding[row]:  # a convex function lies above all its tangent planes
        return None
    tolerance = probes.precision * gradients.abs().max()
    same_plane = torch.cdist(gradients, gradients, p=torch.inf) <= tolerance
    first = same_plane.max(1).indices.unique()  # one probe on each plane
    if _PROBES_PER_PIECE * len(first) > len(values):
        return None
    return gradients[first], heights[first]
