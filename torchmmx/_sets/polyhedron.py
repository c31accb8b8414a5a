"""Projection onto polyhedra, for a batch of points at once, by Newton's method on the dual.

The polyhedron {v : limits on v, limits on R v} is written with slacks s = R v, so that it is a box
in (v, s) cut by a plane. For multipliers λ of that plane, the nearest point of the box is a clipped
copy of the target, shifted along the plane's normals by λ. The dual function is then concave and
piecewise quadratic, and its gradient is the residual R v - s of that point. A semismooth Newton
method with an exact line search drives the residual to zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._numerics import TINY32

# Values of `stiffness`, the weight of the slacks in the distance.
STIFF = 1.0  # converges quickly, for when any near point of the set will do
SOFT = 1e-2  # the slacks hardly count, so the projection of v is as good as Euclidean

_STEPS = 30  # of Newton's method; most projections take under ten
_STEPS_PER_ROW = 3  # are allowed on top, since a step may settle one row only
_CONVERGED_ULPS = 16  # a residual this small, relative to the target's length, is rounding
_ACCEPTED_ULPS = 1e4  # after the last step, this much is still better than no point
_DAMPING = 1e-2  # times the relative residual: Levenberg's term, for rows that are dependent
_LEAST_DAMPING = 2 / 3  # as a power of the machine precision; keeps Newton's matrix definite
_RIDGE_ULPS = 1e3  # keeps the Gram matrix of dependent or zero rows definite
_MAX_ENTRIES = 2**22  # of the rows of all the points in one batch, which bounds its memory
_NEVER = 1e18  # a step length that stands for infinity, and whose square float32 still holds


class Limits(NamedTuple):
    """Lower and upper limits, which may be infinite or equal."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of_cone(at_lower: Tensor, at_upper: Tensor, dtype: torch.dtype) -> "Limits":
        """The feasible directions: at least 0 where `at_lower`, at most 0 where `at_upper`."""
        endless = torch.full_like(at_lower, torch.inf, dtype=dtype)
        return Limits((-endless).masked_fill(at_lower, 0), endless.masked_fill(at_upper, 0))


def project(target: Tensor, limits: Limits, rows: Tensor, stiffness: float) -> Tensor:
    """The point (v, s) within `limits`, with s = rows·v, that is nearest to `target`.

    Points have shape (B, n + k), and `rows`, of length one or zero, (k, n) or (B, k, n). The
    distance in s counts `stiffness` times. The result is not yet clipped to the limits: by how much
    it exceeds one is that limit's multiplier. It is NaN where there seems to be no such point.
    """
    k, n = rows.shape[-2:]
    if not k:
        return target
    scale = torch.cat([target.new_ones(n), target.new_full((k,), stiffness)])
    lower, upper = ((side * scale).expand_as(target) for side in limits)
    batches = torch.arange(len(target), device=target.device).split(_MAX_ENTRIES // (k * n) + 1)
    solved = []
    for batch in batches:
        own_limits = Limits(lower[batch], upper[batch])
        own_rows = rows if rows.ndim == 2 else rows[batch]
        solved.append(_newton(target[batch] * scale, own_limits, own_rows, stiffness))
    return torch.cat(solved) / scale


def gram_factor(rows: Tensor) -> Tensor:
    """The Cholesky factor of the Gram matrix of (B, k, m) rows, which may be dependent."""
    gram = rows @ rows.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE_ULPS * torch.finfo(rows.dtype).eps)
    return torch.linalg.cholesky_ex(gram).L


def orthonormal(rows: Tensor) -> Tensor:
    """An orthonormal basis of the span of (B, k, m) rows. A dependent row becomes about zero."""
    return torch.linalg.solve_triangular(gram_factor(rows), rows, upper=False)


def _newton(point: Tensor, limits: Limits, rows: Tensor, stiffness: float) -> Tensor:
    """Shift `point` along the normals of the plane s = stiffness·rows·v, until its clipped copy
    lies on that plane. Points leave the batch as they converge, and are NaN if they never do."""
    k, n = rows.shape[-2:]
    eps = torch.finfo(point.dtype).eps
    size = 1 + point.norm(dim=1)
    solved = torch.full_like(point, torch.nan)
    index = torch.arange(len(point), device=point.device)  # in `solved`, of the points still live
    last = _STEPS + _STEPS_PER_ROW * k
    for step in range(last + 1):
        clipped = point.clamp(*limits)
        residual = _times(rows, clipped[:, :n]) - clipped[:, n:] / stiffness
        error = residual.abs().amax(1) / size
        done = error <= eps * (_ACCEPTED_ULPS if step == last else _CONVERGED_ULPS)
        live = ~done & error.isfinite()
        if not live.all():
            solved[index[done]] = point[done]
            if not live.any():
                break
            index, point, clipped, residual, error, size = (
                t[live] for t in (index, point, clipped, residual, error, size)
            )
            limits = Limits(limits.lower[live], limits.upper[live])
            rows = rows if rows.ndim == 2 else rows[live]
        free = (point > limits.lower) & (point < limits.upper)
        damping = (_DAMPING * error).clamp_min(eps**_LEAST_DAMPING)[:, None]
        dual = _solve(rows, free[:, :n], free[:, n:] / stiffness**2 + damping, residual)
        move = torch.cat([_times(rows.mT, dual), -dual / stiffness], 1)
        point = point - _exact_length(point, move, limits, (dual * residual).sum(1)) * move
    return solved


def _times(rows: Tensor, vectors: Tensor) -> Tensor:
    """rows·vector for each of (B, n) vectors, with shared rows (k, n) or their own (B, k, n)."""
    return vectors @ rows.T if rows.ndim == 2 else (rows @ vectors[..., None])[..., 0]


def _solve(rows: Tensor, free: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
    """Solve (R Rᵀ + diagonal) d = right, where R is the free columns of the rows."""
    k, n = rows.shape[-2:]
    kept = rows * free[:, None]
    if k <= 2 * n:
        return _cholesky_solve(kept @ rows.mT, diagonal, right)
    # Woodbury's identity, so that the cost grows only linearly with many rows.
    weighted = kept.mT / diagonal[:, None]
    inner = _cholesky_solve(weighted @ kept, right.new_ones(()), _times(weighted, right))
    return (right - _times(kept, inner)) / diagonal


def _cholesky_solve(matrix: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
    """Solve (matrix + diagonal) d = right. This overwrites `matrix`."""
    matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
    if right.shape[1] == 1:
        return right / matrix[:, 0]
    return torch.cholesky_solve(right[..., None], torch.linalg.cholesky_ex(matrix).L)[..., 0]


def _exact_length(point: Tensor, move: Tensor, limits: Limits, derivative: Tensor) -> Tensor:
    """The t, shape (B, 1), at which the dual is largest along point - t·move; 1 if it has no top.

    The dual's derivative in t starts at `derivative` and is piecewise linear: an entry lowers it at
    the rate move² while that entry is within its limits. So the times at which entries cross their
    limits are sorted, and the zero is found in the first interval that ends at or below it.
    """
    to_lower, to_upper = (((point - side) / move).nan_to_num(0).clamp(0, _NEVER) for side in limits)
    enters, leaves = torch.minimum(to_lower, to_upper), torch.maximum(to_lower, to_upper)
    rate = move.square() * (to_lower != to_upper)
    times, order = torch.cat([enters, leaves], 1).sort(1)
    rates = torch.cat([rate, -rate], 1).gather(1, order).cumsum(1)[:, :-1].clamp_min(0)
    at_ends = derivative[:, None] - (rates * times.diff(dim=1)).cumsum(1)
    # The derivative may level off at zero, which rounding must not hide.
    reached = at_ends <= torch.finfo(point.dtype).eps ** 0.5 * derivative[:, None]
    found, interval = reached.max(1, keepdim=True)
    at_start = torch.cat([derivative[:, None], at_ends], 1).gather(1, interval)
    length = times.gather(1, interval) + at_start / rates.gather(1, interval).clamp_min(TINY32)
    return torch.minimum(length, times.gather(1, interval + 1)).where(found, 1)
