"""The chart of a box cut by linear inequalities, in which absolute values may occur.

It serves `Polytope`, `Budget`, and a `Box` whose `ineq` is piecewise linear. Samples and steps come
back to the set by `polyhedron.project`, and the same projection, of the gradient onto the cone of
feasible directions, tells which constraints are active.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._numerics import TINY32, seeded_generator

from .chart import TOUCHING, Face, Place, sample_normal, uniform
from .convex import BoxChart
from .polyhedron import SOFT, STIFF, Limits, orthonormal, project

_FAR = 4.0  # in diameters: points this far away project onto vertices, or nearly
_PARALLEL = 1e-12  # two unit rows whose sum is shorter than this bound one slab
_CENTER_POINTS = 32  # on the boundary, whose mean is the centre
_SAMPLE_WORK = 2**17  # entries of rows, over all the points of a sample that are projected
_LEAST_PROJECTED = 64  # points, however many the rows, or the boundary would hardly be sampled
_ROUNDING_ULPS = 64  # the error of a projection, or of the value of a row
_TIGHTENING_ROUNDS = 8  # a tighter bound on one coordinate can tighten the others in the next round
_LEAST_PADDING = 1e-9  # of the given width, so that a coordinate that the rows fix keeps a width
_PADDING = 0.1  # of its width, by which a bound that the rows imply stays clear of the set


class Cuts(NamedTuple):
    """bottom <= linear·u + absolute·|u - kink| <= top. A row with a kink has no bottom."""

    linear: Tensor  # (k, m)
    absolute: Tensor  # (k, m), not negative
    kink: Tensor  # (m,) in the unit cube
    bottom: Tensor  # (k,)
    top: Tensor  # (k,)

    def lengths(self) -> Tensor:
        """The largest norm that the gradient of each row can have, shape (k,)."""
        return (self.linear.abs() + self.absolute).norm(dim=1)

    def simplified(self, gap: Tensor | float) -> "Cuts":
        """The same set with rows of length one, in which each opposite pair has become one row.

        A row whose bottom and top are within `gap`, in the units of the given row, becomes an
        equation.
        """
        if not len(self.top):
            return self
        lengths = self.lengths()
        lengths = lengths.where(lengths > 0, 1)
        linear, absolute = self.linear / lengths[:, None], self.absolute / lengths[:, None]
        bottom, top = self.bottom / lengths, self.top / lengths

        # Of two opposite rows without kinks, the first takes over the limits of the second.
        smooth = ~absolute.any(1)
        apart = torch.cdist(linear, -linear, compute_mode="donot_use_mm_for_euclid_dist")
        opposite = ((apart < _PARALLEL) & smooth & smooth[:, None]).triu(1)
        implied_bottom = (-top).where(opposite, -torch.inf).amax(1)
        implied_top = (-bottom).where(opposite, torch.inf).amin(1)
        bottom, top = torch.maximum(bottom, implied_bottom), torch.minimum(top, implied_top)
        kept = ~opposite.any(0)

        is_equation = (top - bottom).abs() <= gap / lengths
        middle = (top + bottom) / 2
        bottom, top = middle.where(is_equation, bottom), middle.where(is_equation, top)
        kink = self.kink * absolute.any(0)
        return Cuts(linear[kept], absolute[kept], kink, bottom[kept], top[kept])


class EmptySetError(ValueError):
    """No point of the box satisfies the cuts."""


class PolytopeChart(BoxChart):
    """The points of the unit cube that satisfy `cuts`, which have been simplified.

    Where there are kinks, u - kink is split into a positive and a negative part. In these parts
    every row is linear, so a budget takes one row and not one for each of its 2^m facets.
    A *lifted* point is these n = m or 2m parts, followed by the values of the k rows. `rows` has
    shape (k, n), and `limits` bounds the n + k entries of a lifted point.
    """

    def __init__(self, lower: Tensor, upper: Tensor, cuts: Cuts, place: Place) -> None:
        super().__init__(lower, upper, place)
        self.slow = True
        self.cuts = cuts = Cuts(*map(place.put, cuts))
        self.sides = 2 if cuts.absolute.any() else 1  # parts of each coordinate
        self.touching = max(TOUCHING, _ROUNDING_ULPS * torch.finfo(place.working).eps)
        self.rows = self._joined(cuts.linear + cuts.absolute, cuts.linear - cuts.absolute)
        zero = torch.zeros_like(cuts.kink)
        at_kink = cuts.linear @ cuts.kink
        self.limits = Limits(
            torch.cat([self._joined(zero, -cuts.kink), cuts.bottom - at_kink]),
            torch.cat([self._joined((1 - cuts.kink) * self.wide, zero), cuts.top - at_kink]),
        )
        self.center = self._find_center()

    def outline(self) -> list[object]:
        return [self.lower, self.upper, *self.cuts]

    def sample(self, count: int, generator: Generator) -> Tensor:
        """Projections onto the set, which are costly, and then mixtures of those."""
        projected = min(count // 2 + 1, self._affordable_projections())
        near = super().sample(projected // 2 + 1, generator)
        seeds = self._members(self._nearest(torch.cat([near, self._far(len(near), generator)])))
        seeds = torch.cat([self.center, seeds])
        rest = max(0, count - len(seeds))
        a, b, c = seeds[(uniform(generator, 3, rest) * len(seeds)).long()]
        along, inward = self.place.put(uniform(generator, 2, rest, 1))
        # Half of the mixtures stay on the line between two seeds, which may be on the boundary.
        mixed = a.lerp(b, along).lerp(c, (2 * inward - 1).clamp_min(0))
        return torch.cat([seeds, self._members(mixed)])[:count]

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        """Single changes, and swaps of two coordinates, which keep a sum or a budget."""
        count = min(count, self._affordable_projections())
        pairs = (uniform(generator, count // 2, 2) * self.dim).long().to(u.device)
        swapped = u.repeat(len(pairs), 1).scatter_(1, pairs, u[pairs.flip(1)])
        changed = super().variations(u, count - len(pairs), generator)
        return self._members(self._nearest(torch.cat([changed, swapped])))

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """The constraints that bind when the gradient is projected onto the feasible directions."""
        point = self._lifted(u)
        held_parts, held_rows, order = self._binding(u, point, gradient)
        moves = ~held_parts.unflatten(1, (self.sides, -1))  # (B, sides, m)
        free = moves.any(1)
        side = 2 * moves[:, :1].to(u.dtype) - 1  # 1 above the kink, and -1 below it
        normals = self.cuts.linear[order] + self.cuts.absolute[order] * side
        normals = orthonormal(normals * held_rows[..., None] * free[:, None])

        # A step stays on the face. Along an active row with kinks, that ends at the next kink.
        active = held_rows.new_zeros(len(u), len(self.rows)).scatter_(1, order, held_rows)
        kinked = active.to(u.dtype) @ self.cuts.absolute > 0
        confined = kinked | ~free
        fixed = torch.cat([held_parts & self._joined(confined, confined), active], 1)
        inside = point.clamp(*self.limits)
        limits = Limits(*(inside.where(fixed, limit) for limit in self.limits))
        return Face(gradient, free, partial(self._retract, u, limits), normals)

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        """Projects a far point, in the direction of the model's gain per unit of each coordinate.

        The gradient alone would undervalue every move of a convex f. So the gain is that along the
        model's chord from the kink to the upper or the lower end, whichever is larger.
        """
        kink = self.cuts.kink
        curvature = curvature.clamp_min(0) * ~held
        at_kink = gradient + 2 * curvature * (kink - u)
        gain_up = at_kink + curvature * (1 - kink)
        gain_down = (curvature * kink - at_kink) * (kink > 0)
        direction = torch.where((gain_up >= gain_down) | (kink == 0), gain_up, -gain_down)
        best_at_kink = (kink > 0) & (gain_up < 0) & (gain_down < 0)
        direction = torch.where(best_at_kink, 0, direction) * self.wide
        direction = torch.nn.functional.normalize(direction, dim=1, eps=TINY32)
        reach = _FAR * self.diameter * self.dim**0.5
        moved = self._nearest(u + reach * direction)
        return moved.where(moved.isfinite(), u)

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        """A budget is a fractional knapsack, which the best gains per unit of cost fill in turn."""
        cuts = self.cuts
        if len(cuts.top) != 1 or cuts.linear.any():
            return None
        price = cuts.absolute.clamp_min(TINY32)
        move = torch.where(gradient > 0, 1 - cuts.kink, -cuts.kink) * (gradient != 0)
        order = (gradient.abs() / price).argsort(dim=1, descending=True, stable=True)
        cost = (price * move.abs()).gather(1, order)
        left = cuts.top - (cost.cumsum(1) - cost)
        share = (left / cost.clamp_min(TINY32)).clamp(0, 1)
        return cuts.kink + move * torch.empty_like(share).scatter_(1, order, share)

    def _binding(self, u: Tensor, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which limits of the lifted `point` hold it back, as it moves along `gradient`.

        Only the rows that a point touches matter, and those may be few among many. So this returns
        a mask (B, n) of the parts, a mask (B, t) of t rows, and the numbers (B, t) of those rows.
        """
        n = self.rows.shape[1]
        at_lower = point <= self.limits.lower + self.touching
        at_upper = point >= self.limits.upper - self.touching
        # Away from its kink, a coordinate's part on the other side has to stay zero.
        off_kink = (u - self.cuts.kink).abs() > self.touching
        above = u > self.cuts.kink
        unused = self._joined(off_kink & ~above, off_kink & above)
        at_lower[:, :n] |= unused
        at_upper[:, :n] |= unused

        touched = (at_lower | at_upper)[:, n:]
        order = touched.int().argsort(dim=1, descending=True)[:, : int(touched.sum(1).max())]
        at_lower = torch.cat([at_lower[:, :n], at_lower[:, n:].gather(1, order)], 1)
        at_upper = torch.cat([at_upper[:, :n], at_upper[:, n:].gather(1, order)], 1)

        cone = Limits.of_cone(at_lower, at_upper, u.dtype)
        direction = gradient / gradient.abs().amax(1, keepdim=True).clamp_min(TINY32)
        target = torch.cat([self._joined(direction, direction), u.new_zeros(order.shape)], 1)
        # Unclipped, the projection exceeds each limit that has a positive multiplier.
        unclipped = project(target, cone, self.rows[order], SOFT)
        held = (at_lower & at_upper) | (at_lower & (unclipped < 0)) | (at_upper & (unclipped > 0))
        return held[:, :n], held[:, n:], order

    def _affordable_projections(self) -> int:
        return max(_LEAST_PROJECTED, _SAMPLE_WORK // max(1, self.rows.numel()))

    def _retract(self, start: Tensor, limits: Limits, u: Tensor) -> Tensor:
        """The end u of a step from `start`, cut to a length of `_FAR` and projected on `limits`."""
        step = u - start
        step = step * (_FAR * self.diameter / step.norm(dim=1, keepdim=True)).clamp_max(1)
        return self._nearest(start + step, limits)

    def _nearest(self, u: Tensor, limits: Limits | None = None) -> Tensor:
        """A near point of the set to each row of u, or NaN. `limits` may narrow it to a face."""
        limits = limits or self.limits
        n = self.rows.shape[1]
        offset = u - self.cuts.kink
        parts = self._joined(offset, offset)
        row_values = parts.clamp(limits.lower[..., :n], limits.upper[..., :n]) @ self.rows.T
        point = project(torch.cat([parts, row_values], 1), limits, self.rows, STIFF).clamp(*limits)
        offset = point[:, :n].unflatten(1, (self.sides, -1)).sum(1)
        return (self.cuts.kink + offset).clamp(0, 1)

    def _members(self, u: Tensor) -> Tensor:
        """The rows of u whose projection has not failed."""
        return u[u.isfinite().all(1)]

    def _lifted(self, u: Tensor) -> Tensor:
        """The parts of u - kink, and then the value of each row."""
        offset = u - self.cuts.kink
        parts = self._joined(offset.clamp_min(0), offset.clamp_max(0))
        return torch.cat([parts, parts @ self.rows.T], 1)

    def _joined(self, positive: Tensor, negative: Tensor) -> Tensor:
        """One entry for each part, from those for the positive and for the negative parts."""
        return positive if self.sides == 1 else torch.cat([positive, negative], -1)

    def _far(self, count: int, generator: Generator) -> Tensor:
        """Points far outside the cube, in all directions."""
        directions = self.place.put(sample_normal(count, self.dim, generator))
        return 0.5 + _FAR * directions

    def _find_center(self) -> Tensor:
        """The mean (1, m) of points on the boundary. This is where an empty set shows."""
        far = self._far(_CENTER_POINTS // 2, seeded_generator())
        points = self._nearest(torch.cat([far, 1 - far]))
        points = points[points.isfinite().all(1)]
        if not len(points) or (self.cuts.bottom > self.cuts.top).any():
            raise EmptySetError(
                "the Polytope is empty: no y between lower and upper has A y <= b and "
                "A_eq y == b_eq. Check the signs of the rows, or widen the bounds."
            )
        return points.mean(0, keepdim=True)


def polytope_chart(
    lower: Tensor, upper: Tensor, rows: Tensor, limits: Limits, place: Place
) -> PolytopeChart:
    """The y in a box for which rows·y is within `limits`."""
    lower, upper = _tightened(lower, upper, rows, limits)
    # With y = lower + (upper - lower) u, rows·y = start + linear·u.
    linear = rows * (upper - lower)
    start = rows @ lower
    cuts = Cuts(linear, 0 * linear, 0 * lower, limits.lower - start, limits.upper - start)
    rounding = _ROUNDING_ULPS * torch.finfo(rows.dtype).eps
    gap = rounding * (rows.abs() @ torch.maximum(lower.abs(), upper.abs()))
    return PolytopeChart(lower, upper, cuts.simplified(gap), place)


def budget_chart(center: Tensor, deviation: Tensor, budget: Tensor, place: Place) -> PolytopeChart:
    """With y = center + (2u - 1) deviation, the budget is the row Σ 2 |u - 1/2| <= budget."""
    wide = (deviation > 0).to(center.dtype)[None]
    cuts = Cuts(0 * wide, 2 * wide, wide[0] / 2, budget.new_full((1,), -torch.inf), budget[None])
    return PolytopeChart(center - deviation, center + deviation, cuts.simplified(0.0), place)


def _tightened(lower: Tensor, upper: Tensor, rows: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """A smaller box around the same set. Bounds such as 1e6 for "none" would spoil the scale.

    This is the bound propagation of a presolve: a row's slack at its best corner of the box limits
    how far each coordinate can move from that corner. A bound changes only if that halves a width.
    """
    rows, tops = torch.cat([rows, -rows]), torch.cat([limits.upper, -limits.lower])
    low, high = lower, upper
    for _ in range(_TIGHTENING_ROUNDS if len(rows) else 0):
        slack = tops - torch.minimum(rows * low, rows * high).sum(1)
        reach = slack.clamp_min(0)[:, None] / rows.abs()
        top = torch.minimum(high, low + reach.where(rows > 0, torch.inf).amin(0))
        bottom = torch.maximum(low, high - reach.where(rows < 0, torch.inf).amin(0))
        padding = torch.maximum(_PADDING * (top - bottom), _LEAST_PADDING * (upper - lower))
        worthwhile = 2 * (top - bottom + padding) < high - low
        low = torch.maximum(low, bottom - padding).where(worthwhile, low)
        high = torch.minimum(high, top + padding).where(worthwhile, high)
    return low, high
