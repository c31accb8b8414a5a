"""The chart of a box cut by inequalities that the user gives as a function.

A *cut* is one entry of `ineq`. If all cuts are piecewise linear, the set is searched as a polytope
(`LinearCutChart`). Otherwise points return to it by Gauss-Newton steps, and an active-set iteration
finds their faces (`CutBoxChart`). Either way points keep a *margin* inside the cuts where there is
room, so that rounding does not hand f a y outside the set.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchmmx._numerics import TINY32, seeded_generator

from .chart import Chart, Face, Place, sample_normal
from .convex import BoxChart
from .piecewise import Probes, linear_pieces
from .polyhedron import SOFT, Limits, gram_factor, orthonormal, project
from .polytope import Cuts, EmptySetError, PolytopeChart

# Returning to the set, and finding a face.
_NEWTON_STEPS = 40  # of one retraction, after which a point that is still outside is given up
_STEPS_ON_FACE = 10  # the first ones aim at the active face; later ones accept any feasible point
_MAX_MOVE = 0.5  # per step and coordinate, since a linearised cut holds only nearby
_ACTIVE_SET_ROUNDS = 20  # ends any cycling
_SAMPLE_TRIES = 8  # before the set is taken for empty

# The margin.
_MIN_MARGIN = 1e-12  # the margin in float64, clear of the rounding of the solver's own arithmetic
_MARGIN_ULPS = 4  # the margin in a coarser dtype, clear of the rounding of y
_ON_CUT = 10  # margins: a retraction onto a cut ends this near to it
_NEAR_CUT = 100  # margins: a cut this near may be active, which includes every retracted point
_EXTENT_SAMPLES = 32  # show how much of its box a set fills
_LOOSE_BOX = 2e-2  # a set whose y stay below this share of the box's width gets a finer margin
_AROUND = 2  # times the extent of those samples is probed again, since they may miss the extremes
_ROUNDING_MARGINS = 8  # `Probes.rounding`, which is pessimistic, counts as this many margins
_ROOM = 1e3  # margins: a set thinner than this is flat, and gets no margin
_MISMATCH = _ROOM**0.5  # times `Probes.rounding`: a larger value of ineq is truly outside

# Telling whether an ascent has stopped at a kink.
_KINK_REACH = 1e-4  # the radius within which a kink is looked for
_KINK_TURN = 0.02  # normals that scatter this much within that radius may mark a kink
_FARTHER = 4  # times as far, smooth normals scatter that much more, and those at a kink do not
_KINK_NORMALS = 16  # per dimension are sampled, to meet every piece that ends at the kink
_MAX_KINK_NORMALS = 256  # in all, since each is a row of a projection
_KINK_RADIUS = 3 / 8  # within which they are sampled, as a power of the machine precision
_STATIONARY = 1e-3  # the share of the gradient that those normals may leave unexplained

_EMPTY = (
    "no point of the Box satisfies ineq(y) <= 0. Check the sign of ineq, widen the box, or shrink "
    "it around the region that ineq allows. Give linear equations to Polytope as A_eq."
)
_KINKED = (
    "the search of a Box stopped at a kink of its ineq, or where that has no gradient, so the "
    "worst case may be too low. Use Polytope for linear cuts and equations, Budget for a sum of "
    "absolute values, or Union for alternatives; or give each smooth piece its own column of ineq."
)


def cut_chart(
    lower: Tensor, upper: Tensor, ineq: Callable[[Tensor], Tensor], place: Place
) -> Chart:
    """Cuts that prove to be piecewise linear make a polytope, whose kinks and faces are exact."""
    curved = CutBoxChart(lower, upper, ineq, place)
    pieces = linear_pieces(curved.probes, curved.differentiate)
    if pieces is None:
        curved.fit_margin()
        return curved
    cuts, rounding = pieces
    chart = _linear_chart(curved, cuts, rounding)
    if curved.margin == _MIN_MARGIN:  # float64, which has digits to spare
        return chart
    # Far probes round too coarsely to place the cuts of a set that lies in a loose box.
    points = chart.sample(_EXTENT_SAMPLES, seeded_generator())
    share = curved.share_of_box(chart.embed(points))
    if not 0 < share < _LOOSE_BOX:
        return chart
    probes = Probes.of(curved.differentiate, curved.lower, curved.upper, place, _AROUND * share)
    near = linear_pieces(probes, curved.differentiate)
    if near is None or not torch.equal(near[0].absolute > 0, cuts.absolute > 0):
        return chart  # some pieces show only farther out
    return _linear_chart(curved, *near)


def _linear_chart(curved: "CutBoxChart", cuts: Cuts, rounding: Tensor) -> Chart:
    """The polytope of `cuts`, with a margin to suit the `rounding` (k,) of their values."""
    margin = float((rounding / cuts.lengths().clamp_min(TINY32)).median()) / _ROUNDING_MARGINS
    margin = max(margin, _MIN_MARGIN)
    cuts = cuts.simplified(rounding)
    try:  # whether the set has room for the margin
        PolytopeChart(curved.lower, curved.upper, _shrunk(cuts, _ROOM * margin), curved.place)
    except EmptySetError:
        margin = 0.0
    try:
        return LinearCutChart(curved, _shrunk(cuts, margin))
    except EmptySetError:
        raise ValueError(_EMPTY) from None


class LinearCutChart(PolytopeChart):
    """The polytope that matches `ineq` at every probe. Its points are checked by `ineq` itself."""

    kind = "CutBoxChart"  # the same set in the same coordinates

    def __init__(self, curved: "CutBoxChart", cuts: Cuts) -> None:
        self.curved = curved
        self.mismatched = False  # whether `ineq` has refused a point of the polytope
        super().__init__(curved.lower, curved.upper, cuts, curved.place)

    def outline(self) -> list[object]:
        return self.curved.outline()

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        vertex = super().support(u, gradient)
        return None if vertex is None or self._checked(vertex).isnan().any() else vertex

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        if self.mismatched:
            self.curved.verify(u, gradient, suspect=True)

    def _nearest(self, u: Tensor, limits: Limits | None = None) -> Tensor:
        return self._checked(super()._nearest(u, limits))

    def _members(self, u: Tensor) -> Tensor:
        return super()._members(self._checked(u))

    def _checked(self, u: Tensor) -> Tensor:
        """u, with NaN for the points that `ineq` refuses. It may have pieces that no probe met."""
        if not len(u):
            return u
        values = self.curved.ineq(self.embed(u.nan_to_num(0))).reshape(len(u), -1)
        outside = (values > _MISMATCH * self.curved.probes.rounding).any(1) & u[:, 0].isfinite()
        self.mismatched |= bool(outside.any())
        return u.masked_fill(outside[:, None], torch.nan)


class CutBoxChart(BoxChart):
    """The points of a box at which every entry of `ineq(y)` is at most zero."""

    def __init__(
        self, lower: Tensor, upper: Tensor, ineq: Callable[[Tensor], Tensor], place: Place
    ) -> None:
        super().__init__(lower, upper, place)
        self.ineq = ineq
        self.slow = True
        self.margin = max(_MIN_MARGIN, _MARGIN_ULPS * torch.finfo(place.dtype).eps)
        self.probes = Probes.of(self.differentiate, self.lower, self.upper, place)
        # A cut and its negative are an equation, which has no inside. The first stands for both.
        opposite = self.probes.opposite().triu(1)
        self.kept = ~opposite.any(0)
        self.is_equation = opposite.any(1)[self.kept]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "level" in state:  # the name in released pickles
            self.is_equation = vars(self).pop("level")

    def fit_margin(self) -> None:
        """Narrow the margin if the set fills little of its box, and no sample is lost by that.

        Rounding goes with the size of y, which in a loose box is far below the box's width.
        """
        coarse = self.margin
        if coarse == _MIN_MARGIN:
            return
        u = super().sample(_EXTENT_SAMPLES, seeded_generator())
        points = self._retract(u)
        points = points[points[:, 0].isfinite()]
        share = self.share_of_box(self.embed(points))
        if share < _LOOSE_BOX:
            self.margin = max(_MIN_MARGIN, share * coarse)
            if self._retract(u)[:, 0].isfinite().sum() < len(points):
                self.margin = coarse  # ineq itself rounds more than y does

    def share_of_box(self, y: Tensor) -> float:
        """The largest entry of the points y, in widths of the box; 1 if there is none."""
        shares = (y.abs() / (self.upper - self.lower))[:, self.wide]
        return float(shares.max()) if shares.numel() else 1.0

    def sample(self, count: int, generator: Generator) -> Tensor:
        for _ in range(_SAMPLE_TRIES):
            points = self._retract(super().sample(count, generator))
            points = points[points[:, 0].isfinite()]
            if len(points):
                return points
        raise ValueError(_EMPTY)

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        points = self._retract(super().variations(u, count, generator))
        return points[points[:, 0].isfinite()]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """Alternates between the multipliers of the active cuts and the choice of those cuts.

        A cut is dropped if its multiplier is not positive, and added if the projected gradient
        would cross it. The free coordinates are chosen anew along with them.
        """
        distance, normals = self._linearize(u)
        touching = (distance > -_NEAR_CUT * self.margin) | self.is_equation
        active = touching
        free = self.unblocked(u, gradient)
        for _ in range(_ACTIVE_SET_ROUNDS):
            multipliers = _multipliers(normals * active[..., None] * free[:, None], gradient)
            admissible = multipliers.where(self.is_equation, multipliers.clamp_min(0))
            tangent = gradient - (admissible[..., None] * normals).sum(1)
            next_free = self.unblocked(u, tangent)
            crossing = (normals * (tangent * next_free)[:, None]).sum(2) > 0
            binding = torch.where(active, multipliers > 0, crossing)
            next_active = (touching & binding) | self.is_equation
            if torch.equal(next_active, active) and torch.equal(next_free, free):
                break
            active, free = next_active, next_free
        rows = normals * active[..., None] * free[:, None]
        return Face(
            gradient,
            free,
            retract=partial(self._retract, active=active, free=free),
            normals=orthonormal(rows),
            curved_normals=normals,
            multipliers=_multipliers(rows, gradient),
        )

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        moved = self._retract(super().best_vertex(u, gradient, curvature, held))
        return moved.where(moved.isfinite(), u)

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        return None

    def verify(self, u: Tensor, gradient: Callable[[], Tensor], suspect: bool = False) -> None:
        """Refuse a u at a kink of the cuts that is not a stationary point of f.

        An ascent sees one normal of a cut at a time, so it can stall where the normal jumps. At a
        maximum there, f's gradient is a non-negative combination of the normals all around u.
        With `suspect`, that is tested even if no kink shows.
        """
        distance = self._linearize(u[None])[0][0]
        touching = distance > -_KINK_REACH
        if not suspect and not (touching.any() and self._is_kinked(u, touching)):
            return
        radius = torch.finfo(self.place.dtype).eps ** _KINK_RADIUS
        uphill = self._feasible_ascent(u, gradient(), touching, radius)
        inside = (distance < -radius).all()
        if uphill.norm() > _STATIONARY and not inside:
            raise ValueError(_KINKED)

    def _is_kinked(self, u: Tensor, touching: Tensor) -> bool:
        """Whether the normals of some `touching` cut scatter about as much near u as farther."""
        near = self._normals_around(u, touching, _KINK_REACH).std(0).norm(dim=1)
        far = self._normals_around(u, touching, _FARTHER * _KINK_REACH).std(0).norm(dim=1)
        return bool(((near > _KINK_TURN) & (2 * near > far)).any())

    def _feasible_ascent(
        self, u: Tensor, gradient: Tensor, touching: Tensor, radius: float
    ) -> Tensor:
        """The unit gradient, projected onto the cone that the bounds and normals around u allow."""
        rows = self._normals_around(u, touching, radius)
        rows = torch.cat([rows, -rows[:, self.is_equation[touching]]], 1).flatten(0, 1)
        at_lower = torch.cat([u <= radius, rows.new_zeros(len(rows), dtype=torch.bool)])
        at_upper = torch.cat([u >= 1 - radius, rows.new_ones(len(rows), dtype=torch.bool)])
        cone = Limits.of_cone(at_lower, at_upper, u.dtype)
        direction = torch.nn.functional.normalize(gradient.nan_to_num(0, 0, 0), dim=0, eps=TINY32)
        target = torch.cat([direction, rows.new_zeros(len(rows))])[None]
        return project(target, cone, rows, SOFT).clamp(*cone)[0, : self.dim]

    def _normals_around(self, u: Tensor, touching: Tensor, radius: float) -> Tensor:
        """The normals (points, cuts, m) of the `touching` cuts, at fixed offsets times `radius`."""
        count = min(_KINK_NORMALS * self.dim, _MAX_KINK_NORMALS)
        offsets = self.place.put(sample_normal(count, self.dim, seeded_generator()))
        return self._linearize((u + radius * offsets).clamp(0, 1))[1][:, touching]

    def _retract(
        self, u: Tensor, active: Tensor | None = None, free: Tensor | None = None
    ) -> Tensor:
        """Gauss-Newton steps onto the active and violated cuts; NaN for a row left outside.

        The masks `active` (B, k) and `free` (B, m) give the face at which the first steps aim.
        """
        u = u.clamp(0, 1)
        for step in range(_NEWTON_STEPS + 1):
            on_face = step < _STEPS_ON_FACE
            distance, normals = self._linearize(u)
            # A cut that is NaN counts as outside, but gives no direction to step in.
            outside = torch.where(self.is_equation, distance.abs() > self.margin, ~(distance <= 0))
            unmet = outside & distance.isfinite()
            active = unmet if active is None else active | unmet
            if on_face:
                unmet = unmet | (active & (distance < -_ON_CUT * self.margin))
            if step == _NEWTON_STEPS or not unmet.any():
                break
            # A point that has to move also stays on the cuts that it touches.
            aimed_at = (unmet | (distance > -_ON_CUT * self.margin)) & unmet.any(1, keepdim=True)
            rows = normals * aimed_at[..., None]
            residual = distance.where(self.is_equation, distance + self.margin).where(aimed_at, 0)
            if free is not None and on_face:
                rows = rows * free[:, None]
            # The step is solved for twice: the first shows which coordinates a bound would stop.
            rows = rows * self.unblocked(u, _least_norm_step(rows, residual))[:, None]
            move = _least_norm_step(rows, residual).nan_to_num(0).clamp(-_MAX_MOVE, _MAX_MOVE)
            u = (u + move).clamp(0, 1)
        return u.masked_fill(outside.any(1, keepdim=True), torch.nan)

    def _linearize(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each cut's signed distance (B, k), positive outside, and unit normal (B, k, m)."""
        values, normals = (t[:, self.kept] for t in self.differentiate(u))
        lengths = normals.norm(dim=2).clamp_min(TINY32)
        return values / lengths, normals / lengths[..., None]

    def differentiate(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B, k) of ineq, and their gradients (B, k, m) in u."""
        with torch.enable_grad():
            leaf = u.detach().requires_grad_()
            values = self.ineq(self.embed(leaf))
            if not isinstance(values, Tensor) or values.shape[:1] != u.shape[:1]:
                raise ValueError(
                    "a Box's ineq must map y of shape (B, m) to a tensor of shape (B,) or (B, k). "
                    "Index components as y[:, j], and reduce over dim=1 only."
                )
            if not values.requires_grad:
                raise ValueError("a Box's ineq is cut off from autograd: write it in torch.")
            values = values.reshape(len(u), -1)
            rows = [torch.autograd.grad(c.sum(), leaf, retain_graph=True)[0] for c in values.T]
        return values.detach().to(u.dtype), torch.stack(rows, 1).nan_to_num(0, 0, 0)


def _shrunk(cuts: Cuts, margin: float) -> Cuts:
    """The inequalities moved inward, so that rounding leaves no point outside."""
    inward = ((cuts.top - cuts.bottom) / 2).clamp(0, margin) * (cuts.lengths() > 0)
    return cuts._replace(bottom=cuts.bottom + inward, top=cuts.top - inward)


def _solve_gram(rows: Tensor, right: Tensor) -> Tensor:
    """Solve (rows rowsᵀ) d = right, for rows (B, k, m) and right (B, k)."""
    return torch.cholesky_solve(right[..., None], gram_factor(rows))[..., 0]


def _multipliers(rows: Tensor, gradient: Tensor) -> Tensor:
    """The least-squares solution λ, shape (B, k), of rowsᵀ λ = gradient."""
    return _solve_gram(rows, (rows * gradient[:, None]).sum(2))


def _least_norm_step(rows: Tensor, residual: Tensor) -> Tensor:
    """The shortest step, shape (B, m), with rows·step = -residual."""
    return -(_solve_gram(rows, residual)[..., None] * rows).sum(1)
