"""Projection onto polyhedra, for a batch of points at once, by Newton's method on the dual."""

from typing import NamedTuple

import torch
from torch import Tensor

from .chart import TINY

STIFF = 1.0  # makes a projection quick, where any metric will do
SOFT = 1e-2  # makes it as good as Euclidean
_STEPS, _STEPS_PER_ROW = 30, 3  # most projections take under ten; each step may settle one row only
_CONVERGED_ULPS, _ACCEPTED_ULPS = 16, 1e4  # of the residual, relative to the target's length
_DAMPING = 1e-2  # times the relative residual: Levenberg's term, for rows that are dependent
_LEAST_DAMPING = 2 / 3  # as a power of the machine precision
_RIDGE_ULPS = 1e3  # keeps the Gram matrix of dependent or zero rows definite
_MAX_ENTRIES = 2**22  # of the rows of all the points that are projected together
_NEVER = 1e18  # a step length that stands for infinity, and whose square float32 still holds


class Limits(NamedTuple):
    """Lower and upper limits, which may be infinite or equal."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def of_cone(at_lower: Tensor, at_upper: Tensor, dtype: torch.dtype) -> "Limits":
        """The limits on a direction from a point that touches these of its own limits."""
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
    parts = torch.arange(len(target), device=target.device).split(_MAX_ENTRIES // (k * n) + 1)
    solved = [
        _newton(
            target[part] * scale,
            Limits(lower[part], upper[part]),
            rows if rows.ndim == 2 else rows[part],
            stiffness,
        )
        for part in parts
    ]
    return torch.cat(solved) / scale


def gram_factor(rows: Tensor) -> Tensor:
    """The Cholesky factor of the Gram matrix of (B, k, m) rows, which may be dependent."""
    gram = rows @ rows.mT
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE_ULPS * torch.finfo(rows.dtype).eps)
    return torch.linalg.cholesky_ex(gram).L


def orthonormal(rows: Tensor) -> Tensor:
    """A basis of the span of (B, k, m) rows, padded with zeros."""
    return torch.linalg.solve_triangular(gram_factor(rows), rows, upper=False)


def _newton(point: Tensor, limits: Limits, rows: Tensor, stiffness: float) -> Tensor:
    """Move `point` across the plane s = stiffness·rows·v until its clipped copy lies on that."""
    (k, n), eps = rows.shape[-2:], torch.finfo(point.dtype).eps
    size = 1 + point.norm(dim=1)
    solved, index = torch.full_like(point, torch.nan), torch.arange(len(point), device=point.device)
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
    matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
    if right.shape[1] == 1:
        return right / matrix[:, 0]
    return torch.cholesky_solve(right[..., None], torch.linalg.cholesky_ex(matrix).L)[..., 0]


def _exact_length(point: Tensor, move: Tensor, limits: Limits, slope: Tensor) -> Tensor:
    """Where the dual's slope reaches zero. Each entry lowers it while it is within its limits."""
    a, b = (((point - side) / move).nan_to_num(0).clamp(0, _NEVER) for side in limits)
    rate = move.square() * (a != b)
    times, order = torch.cat([torch.minimum(a, b), torch.maximum(a, b)], 1).sort(1)
    rates = torch.cat([rate, -rate], 1).gather(1, order).cumsum(1)[:, :-1].clamp_min(0)
    drops = rates * times.diff(dim=1)
    left = slope[:, None] - drops.cumsum(1)
    # The slope may level off at zero, which rounding must not hide.
    reached = left <= torch.finfo(point.dtype).eps ** 0.5 * slope[:, None]
    found, at = reached.max(1, keepdim=True)
    before = torch.cat([slope[:, None], left], 1).gather(1, at)
    length = times.gather(1, at) + before / rates.gather(1, at).clamp_min(TINY)
    return torch.minimum(length, times.gather(1, at + 1)).where(found, 1)
