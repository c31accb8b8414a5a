"""The chart of a box cut by inequalities that the user gives as a function."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor

from .chart import (
    TINY,
    Chart,
    Face,
    Place,
    sample_normal,
)
from .convex import BoxChart
from .piecewise import Probes, linear_pieces
from .polyhedron import SOFT, Limits, gram_factor, orthonormal, project
from .polytope import Cuts, EmptySetError, PolytopeChart

_NEWTON_STEPS = 40
_STEPS_ON_FACE = 10  # the first ones aim at the active face; later ones accept any feasible point
_MAX_MOVE = 0.5  # per step and coordinate, since a linearised cut holds only nearby
_ACTIVE_SET_ROUNDS = 20  # ends any cycling
_SAMPLE_TRIES = 8  # before the set is taken for empty
_MIN_MARGIN, _MARGIN_ULPS = 1e-12, 4  # points stay this far inside a cut, clear of rounding
_ON_CUT, _NEAR_CUT = 10, 100  # in margins: where retraction ends, and where a cut may be active
_EXTENT_SAMPLES = 32  # show how much of its box a set fills
_LOOSE_BOX = 2e-2  # a set whose y stay below this share of the box's width gets a finer margin
_AROUND = 2  # times the extent of those samples is probed again
_ROUNDING_MARGINS = 8  # a row's margin is this part of `Probes.rounding`, which is pessimistic
_ROOM = 1e3  # in margins: a set thinner than this is flat, and gets no margin
_KINK_REACH, _KINK_TURN = 1e-4, 0.02  # a normal that turns this much so near marks a kink
_FARTHER = 4  # times as far, a smooth normal turns that much more, and one at a kink does not
_KINK_NORMALS, _MAX_KINK_NORMALS = 16, 256  # sampled around a kink: per dimension, and in all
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
    cuts, rounding = linear_pieces(curved.probes, curved.differentiate) or (None, None)
    if cuts is None or rounding is None:
        curved.fit_margin()
        return curved
    chart = _linear_chart(curved, cuts, rounding)
    if curved.margin == _MIN_MARGIN:
        return chart
    # Far probes round too coarsely to place the cuts of a set that lies in a loose box.
    points = chart.sample(_EXTENT_SAMPLES, Generator("cpu").manual_seed(0))
    share = curved.share_of_box(chart.embed(points))
    if not 0 < share < _LOOSE_BOX:
        return chart
    probes = Probes.of(curved.differentiate, curved.lower, curved.upper, place, _AROUND * share)
    near = linear_pieces(probes, curved.differentiate)
    if near is None or not torch.equal(near[0].absolute > 0, cuts.absolute > 0):
        return chart  # some pieces show only farther out
    return _linear_chart(curved, *near)


def _linear_chart(curved: "CutBoxChart", cuts: Cuts, rounding: Tensor) -> Chart:
    lower, upper, place = curved.lower, curved.upper, curved.place
    margin = float((rounding / cuts.lengths().clamp_min(TINY)).median()) / _ROUNDING_MARGINS
    cuts, margin = cuts.simplified(rounding), max(margin, _MIN_MARGIN)
    try:
        PolytopeChart(lower, upper, _shrunk(cuts, _ROOM * margin), place)
    except EmptySetError:
        margin = 0.0
    try:
        return LinearCutChart(curved, _shrunk(cuts, margin))
    except EmptySetError:
        raise ValueError(_EMPTY) from None


class LinearCutChart(PolytopeChart):
    """The polytope that matches `ineq` at every probe. `ineq` itself still has the last word."""

    kind = "CutBoxChart"  # the same set in the same coordinates

    def __init__(self, curved: "CutBoxChart", cuts: Cuts) -> None:
        self.curved, self.mismatched = curved, False
        super().__init__(curved.lower, curved.upper, cuts, curved.place)

    def outline(self) -> list[object]:
        return self.curved.outline()

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        if self.mismatched:
            self.curved.verify(u, gradient, suspect=True)

    def _nearest(self, u: Tensor, limits: Limits | None = None) -> Tensor:
        return self._checked(super()._nearest(u, limits))

    def _members(self, u: Tensor) -> Tensor:
        return super()._members(self._checked(u))

    def _checked(self, u: Tensor) -> Tensor:
        """NaN for the points that a piece cuts off which no probe met."""
        if not len(u):
            return u
        values = self.curved.ineq(self.embed(u.nan_to_num(0))).reshape(len(u), -1)
        outside = (values > _ROOM**0.5 * self.curved.probes.rounding).any(1) & u[:, 0].isfinite()
        self.mismatched |= bool(outside.any())
        return u.masked_fill(outside[:, None], torch.nan)


class CutBoxChart(BoxChart):
    """The points of a box at which every entry of `ineq(y)` is at most zero."""

    def __init__(
        self, lower: Tensor, upper: Tensor, ineq: Callable[[Tensor], Tensor], place: Place
    ) -> None:
        super().__init__(lower, upper, place)
        self.ineq, self.slow = ineq, True
        self.margin = max(_MIN_MARGIN, _MARGIN_ULPS * torch.finfo(place.dtype).eps)
        self.probes = Probes.of(self.differentiate, self.lower, self.upper, place)
        # A cut and its negative are an equation, which has no inside. The first stands for both.
        opposite = self.probes.opposite().triu(1)
        self.kept = ~opposite.any(0)
        self.level = opposite.any(1)[self.kept]

    def fit_margin(self) -> None:
        """Rounding goes with the size of y, which in a loose box is far below the box's width."""
        coarse = self.margin
        if coarse == _MIN_MARGIN:
            return
        u = super().sample(_EXTENT_SAMPLES, Generator("cpu").manual_seed(0))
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
        depth, normals = self._linearize(u)
        touching = (depth > -_NEAR_CUT * self.margin) | self.level
        active, free = touching, self.unblocked(u, gradient)
        for _ in range(_ACTIVE_SET_ROUNDS):
            rows = normals * active[..., None] * free[:, None]
            multipliers = _solve(rows, (rows * gradient[:, None]).sum(2))
            pressing = multipliers.where(self.level, multipliers.clamp_min(0))
            tangent = gradient - (pressing[..., None] * normals).sum(1)
            before, free = (active, free), self.unblocked(u, tangent)
            crossing = (normals * (tangent * free)[:, None]).sum(2) > 0
            active = touching & torch.where(active, multipliers > 0, crossing) | self.level
            if torch.equal(active, before[0]) and torch.equal(free, before[1]):
                break
        rows = normals * active[..., None] * free[:, None]
        multipliers = _solve(rows, (rows * gradient[:, None]).sum(2))
        return Face(
            gradient,
            free,
            partial(self._retract, active=active, free=free),
            orthonormal(rows),
            normals,
            multipliers,
        )

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        moved = self._retract(super().best_vertex(u, gradient, curvature, held))
        return moved.where(moved.isfinite(), u)

    def verify(self, u: Tensor, gradient: Callable[[], Tensor], suspect: bool = False) -> None:
        """At a kink, the gradient of f must be a mixture of the normals all around it."""
        count = min(_KINK_NORMALS * self.dim, _MAX_KINK_NORMALS)
        offsets = self.place.put(sample_normal(count, self.dim, Generator("cpu").manual_seed(0)))
        touching = self._linearize(u[None])[0][0] > -_KINK_REACH
        if not suspect and not touching.any():
            return

        def normals_at(radius: float) -> Tensor:
            return self._linearize((u + radius * offsets).clamp(0, 1))[1][:, touching]

        near, far = (normals_at(r * _KINK_REACH).std(0).norm(dim=1) for r in (1, _FARTHER))
        if not suspect and not ((near > _KINK_TURN) & (2 * near > far)).any():
            return
        radius = torch.finfo(self.place.dtype).eps ** _KINK_RADIUS
        rows = normals_at(radius)
        rows = torch.cat([rows, -rows[:, self.level[touching]]], 1).flatten(0, 1)
        at_lower = torch.cat([u <= radius, rows.new_zeros(len(rows), dtype=torch.bool)])
        at_upper = torch.cat([u >= 1 - radius, rows.new_ones(len(rows), dtype=torch.bool)])
        cone = Limits.of_cone(at_lower, at_upper, u.dtype)
        pull = torch.nn.functional.normalize(gradient().nan_to_num(0, 0, 0), dim=0, eps=TINY)
        target = torch.cat([pull, rows.new_zeros(len(rows))])[None]
        uphill = project(target, cone, rows, SOFT).clamp(*cone)[0, : self.dim]
        inside = (self._linearize(u[None])[0] < -radius).all()
        if uphill.norm() > _STATIONARY and not inside:
            raise ValueError(_KINKED)

    def _retract(
        self, u: Tensor, active: Tensor | None = None, free: Tensor | None = None
    ) -> Tensor:
        """Gauss-Newton steps onto the active and violated cuts; NaN for a row left outside."""
        u = u.clamp(0, 1)
        for step in range(_NEWTON_STEPS + 1):
            depth, normals = self._linearize(u)
            outside = torch.where(self.level, depth.abs() > self.margin, ~(depth <= 0))
            wrong = outside & depth.isfinite()
            active = wrong if active is None else active | wrong
            if step < _STEPS_ON_FACE:
                wrong = wrong | (active & (depth < -_ON_CUT * self.margin))
            if step == _NEWTON_STEPS or not wrong.any():
                break
            near = (wrong | (depth > -_ON_CUT * self.margin)) & wrong.any(1, keepdim=True)
            rows = normals * near[..., None]
            excess = depth.where(self.level, depth + self.margin).where(near, 0)
            if free is not None and step < _STEPS_ON_FACE:
                rows = rows * free[:, None]
            rows = rows * self.unblocked(u, _least_norm_step(rows, excess))[:, None]
            u = (
                u + _least_norm_step(rows, excess).nan_to_num(0).clamp(-_MAX_MOVE, _MAX_MOVE)
            ).clamp(0, 1)
        return u.masked_fill(outside.any(1, keepdim=True), torch.nan)

    def _linearize(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each cut's signed distance (B, k), positive outside, and unit normal (B, k, m)."""
        values, normals = (t[:, self.kept] for t in self.differentiate(u))
        lengths = normals.norm(dim=2).clamp_min(TINY)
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


def _solve(rows: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right[..., None], gram_factor(rows))[..., 0]


def _least_norm_step(rows: Tensor, excess: Tensor) -> Tensor:
    return -(_solve(rows, excess)[..., None] * rows).sum(1)
