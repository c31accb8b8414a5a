"""The chart of a box cut by smooth inequalities."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor

from .chart import TINY, Face, Place
from .convex import BoxChart

_NEWTON_STEPS = 40
_STEPS_ON_FACE = 10  # the first ones aim at the active face; later ones accept any feasible point
_MAX_MOVE = 0.5  # per step and coordinate, since a linearised cut holds only nearby
_ACTIVE_SET_ROUNDS = 20  # ends any cycling
_SAMPLE_TRIES = 8  # before the set is taken for empty
_MIN_MARGIN, _MARGIN_ULPS = 1e-12, 4  # points stay this far inside a cut, clear of rounding
_ON_CUT, _NEAR_CUT = 10, 100  # in margins: where retraction ends, and where a cut may be active
_RIDGE_ULPS = 1e3  # keeps the Gram matrix of dependent or zero normals definite


class CutBoxChart(BoxChart):
    """The points of a box at which every entry of `ineq(y)` is at most zero."""

    def __init__(
        self, lower: Tensor, upper: Tensor, ineq: Callable[[Tensor], Tensor], place: Place
    ) -> None:
        super().__init__(lower, upper, place)
        self.ineq = ineq
        self.margin = max(_MIN_MARGIN, _MARGIN_ULPS * torch.finfo(place.dtype).eps)

    def sample(self, count: int, generator: Generator) -> Tensor:
        for _ in range(_SAMPLE_TRIES):
            points = self._retract(super().sample(count, generator))
            points = points[points[:, 0].isfinite()]
            if len(points):
                return points
        raise ValueError(
            "no point of the Box satisfies ineq(y) <= 0. Check the sign of ineq, widen the box, "
            "or shrink it around the region that ineq allows."
        )

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        points = self._retract(super().variations(u, count, generator))
        return points[points[:, 0].isfinite()]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        depth, normals = self._linearize(u)
        touching = depth > -_NEAR_CUT * self.margin
        active, free = touching, self.unblocked(u, gradient)
        for _ in range(_ACTIVE_SET_ROUNDS):
            rows = normals * active[..., None] * free[:, None]
            multipliers = _solve(rows, (rows * gradient[:, None]).sum(2))
            tangent = gradient - (multipliers.clamp_min(0)[..., None] * normals).sum(1)
            before, free = (active, free), self.unblocked(u, tangent)
            crossing = (normals * (tangent * free)[:, None]).sum(2) > 0
            active = touching & torch.where(active, multipliers > 0, crossing)
            if torch.equal(active, before[0]) and torch.equal(free, before[1]):
                break
        rows = normals * active[..., None] * free[:, None]
        multipliers = _solve(rows, (rows * gradient[:, None]).sum(2))
        basis = torch.linalg.solve_triangular(_factor(rows), rows, upper=False)
        return Face(
            gradient,
            free,
            partial(self._retract, active=active, free=free),
            basis,
            normals,
            multipliers,
        )

    def _retract(
        self, u: Tensor, active: Tensor | None = None, free: Tensor | None = None
    ) -> Tensor:
        """Gauss-Newton steps onto the active and violated cuts; NaN for a row left outside."""
        u = u.clamp(0, 1)
        for step in range(_NEWTON_STEPS + 1):
            depth, normals = self._linearize(u)
            wrong = depth > 0
            active = wrong if active is None else active | wrong
            if step < _STEPS_ON_FACE:
                wrong = wrong | (active & (depth < -_ON_CUT * self.margin))
            if step == _NEWTON_STEPS or not wrong.any():
                break
            near = (wrong | (depth > -_ON_CUT * self.margin)) & wrong.any(1, keepdim=True)
            rows, excess = normals * near[..., None], (depth + self.margin).where(near, 0)
            if free is not None and step < _STEPS_ON_FACE:
                rows = rows * free[:, None]
            rows = rows * self.unblocked(u, _least_norm_step(rows, excess))[:, None]
            u = (
                u + _least_norm_step(rows, excess).nan_to_num(0).clamp(-_MAX_MOVE, _MAX_MOVE)
            ).clamp(0, 1)
        return u.where((depth <= 0).all(1, keepdim=True), torch.nan)

    def _linearize(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each cut's signed distance (B, k), positive outside, and unit normal (B, k, m)."""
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
        normals = torch.stack(rows, 1).nan_to_num(0, 0, 0)
        lengths = normals.norm(dim=2).clamp_min(TINY)
        return values.detach() / lengths, normals / lengths[..., None]


def _factor(rows: Tensor) -> Tensor:
    gram = rows @ rows.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE_ULPS * torch.finfo(rows.dtype).eps)
    return torch.linalg.cholesky_ex(gram).L


def _solve(rows: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right[..., None], _factor(rows))[..., 0]


def _least_norm_step(rows: Tensor, excess: Tensor) -> Tensor:
    return -(_solve(rows, excess)[..., None] * rows).sum(1)
