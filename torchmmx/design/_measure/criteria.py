"""Scalar measures of an information matrix, computed from its square root.

With the weighted sensitivities stacked as rows Q, the matrix (13) is M = QᵀQ. Forming M would
square the condition number, so everything here uses the triangle of a QR factorisation of Q,
with columns scaled to unit length so that the unit of a parameter makes no difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmmx._ode import poll

from .._describe import placed
from .jacobian import with_jacobian

RIDGE = 1e-12
"""Keeps the scaled triangle invertible: a singular M is then a very bad finite value."""

UNIDENTIFIABLE = 1e7
"""A parameter whose standard error grows this much because of the others cannot be estimated."""

_DEPENDENT = 1e-10  # a target's equilibrated Jacobian loses rank with a smaller singular value
_LEAST_SQUARE = 1e-200  # gives a column of zeros a length to divide by
_LARGEST_EXPONENT = 709  # math.exp raises an error beyond it
_WORK_PER_POLL = 2**30  # multiplications between two chances to stop: a fraction of a second


def triangle(rows: Tensor) -> tuple[Tensor, Tensor]:
    """R, (B, p, p), and the column lengths d, (B, p), with M = diag(d) RᵀR diag(d).

    Neither has a gradient, since the orthogonal factor is never formed.
    """
    rows = rows.detach()
    lengths = (rows.square().sum(1) + _LEAST_SQUARE).sqrt()
    ridge = torch.diag_embed(torch.full_like(lengths, RIDGE))
    return torch.linalg.qr(torch.cat([rows / lengths[:, None], ridge], dim=1), mode="r").R, lengths


def covariance_root(factor: Tensor, lengths: Tensor) -> Tensor:
    """The upper triangular F, (B, p, p), with M⁻¹ = F Fᵀ, from the results of `triangle`."""
    identity = torch.diag_embed(torch.ones_like(lengths))
    return torch.linalg.solve_triangular(factor, identity, upper=True) / lengths[..., None]


def inflation(rows: Tensor) -> Tensor:
    """Each parameter's standard error, over what it would be were the others known: (B, p).

    This is the square root of the variance inflation factor.
    """
    factor, lengths = triangle(rows)
    return covariance_root(factor, torch.ones_like(lengths)).norm(dim=-1)


@dataclass(frozen=True)
class Criterion:
    """D, A or E for the parameters in `subset`; the others are estimated but of no interest.

    The score is a logarithm, and larger is better: ln det M, −ln trace M⁻¹ or ln λmin(M), where
    M is the inverse of the subset's covariance. With a `target`, its covariance takes that place,
    and `subset` only counts its entries.
    """

    name: str
    subset: tuple[int, ...]
    standardized: bool
    target: Target | None = None

    def score(self, rows: Tensor, theta: Tensor | None = None) -> Tensor:
        """(B,) from rows (B, N, p), and for a target their theta; NaN where they are not finite."""
        _, readings, count = rows.shape
        members = max(1, _WORK_PER_POLL // ((readings + count) * count**2))
        if len(rows) > members:
            scores = []
            for some in (slice(first, first + members) for first in range(0, len(rows), members)):
                poll()
                scores.append(self.score(rows[some], None if theta is None else theta[some]))
            return torch.cat(scores)
        if self.target is None:
            return _Score.apply(self.subset_last(rows), self.name, len(self.subset))
        assert theta is not None
        return _TargetScore.apply(rows, self.target.jacobian(theta), self.name)

    def of_interest(self, root: Tensor, theta: Tensor) -> Tensor:
        """From a root of the covariance of θ, (B, p, ·), one of the subset's or the target's."""
        return root[:, self.subset] if self.target is None else self.target.jacobian(theta) @ root

    def is_inestimable(self, rows: Tensor, theta: Tensor) -> Tensor:
        """Whether something of interest cannot be estimated: (B,)."""
        factor, lengths = triangle(rows)
        alone = self.of_interest(torch.diag_embed(1 / lengths), theta).norm(dim=2)
        errors = self.of_interest(covariance_root(factor, lengths), theta).norm(dim=2)
        return (errors > UNIDENTIFIABLE * alone).any(1)

    def fingerprint(self, theta: Tensor) -> list[object]:
        """What checkpoints hold. A target counts by its Jacobian at one theta, to six digits."""
        known: list[object] = [self.name, self.subset, self.standardized]
        if self.target is not None:
            jacobian = self.target.jacobian(theta[None])
            known += [f"{entry:.6g}" for entry in jacobian.flatten().tolist()]
        return known

    def subset_last(self, rows: Tensor) -> Tensor:
        """The columns reordered so that the last block of the triangle is the factor of the
        subset's Schur complement."""
        others = [index for index in range(rows.shape[-1]) if index not in self.subset]
        return rows[..., [*others, *self.subset]] if others and self.target is None else rows

    @property
    def degree(self) -> int:
        """How much the score rises when M grows by a factor e."""
        return len(self.subset) if self.name == "D" else 1

    def reported(self, score: float) -> float:
        """A score, or for a standardized design a difference of two, in the units users expect."""
        if self.standardized:
            return _exp(score / self.degree)
        return {"D": score, "A": _exp(-score), "E": _exp(score)}[self.name]

    @property
    def label(self) -> str:
        if self.standardized:
            return f"{self.name}-efficiency"
        if self.target is not None:
            labels = {"D": "ln det", "A": "trace of the inverse", "E": "least eigenvalue"}
            single = self.name == "A" and len(self.subset) == 1
            return "target's variance" if single else f"{labels[self.name]} of the target's M"
        return {"D": "ln det M", "A": "trace of inverse M", "E": "least eigenvalue of M"}[self.name]


class _Score(torch.autograd.Function):
    """The score of the last `size` parameters, with its gradient in closed form.

    Let M⁻¹ = F Fᵀ with F upper triangular, G the last `size` columns of F, and H the last rows of
    G, so that H Hᵀ is the subset's covariance. The score's derivative in M is then (G W)(G W)ᵀ,
    where W is the identity for D, Hᵀ / ‖H‖ for A, and H's first right singular vector for E.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, name: str, size: int) -> Tensor:
        failed = ~rows.square().sum((1, 2)).isfinite()
        rows = rows.masked_fill(failed[:, None, None], 1.0)
        factor, lengths = triangle(rows)
        ctx.name, ctx.size = name, size
        ctx.save_for_backward(rows, factor, lengths, failed)
        factor, lengths = factor[:, -size:, -size:], lengths[:, -size:]
        if name == "D":
            score = 2 * (factor.diagonal(dim1=1, dim2=2).abs() * lengths).log().sum(1)
        elif name == "A":
            score = -covariance_root(factor, lengths).square().sum((1, 2)).log()
        else:
            score = -2 * torch.linalg.svdvals(covariance_root(factor, lengths))[:, 0].log()
        return score.masked_fill_(failed, math.nan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        rows, factor, lengths, failed = ctx.saved_tensors
        root = covariance_root(factor, lengths)[..., -ctx.size :]
        own = root[:, -ctx.size :]
        if ctx.name == "A":
            root = root @ (own.mT / own.norm(dim=(1, 2), keepdim=True))
        elif ctx.name == "E":
            root = root @ torch.linalg.svd(own).Vh[:, :1].mT
        return _by_rows(rows, root, weights, failed), None, None


class _TargetScore(torch.autograd.Function):
    """The score of functions of θ with the Jacobian G, whose covariance is H Hᵀ for H = G F.

    A direction that M does not see makes a column of F huge, and G cancels it if the target can be
    estimated. The score's derivative in the covariance is −L Lᵀ, so that in M is R Rᵀ for
    R = F Hᵀ L, and that in G is −2 L Rᵀ.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, jacobian: Tensor, name: str) -> Tensor:
        failed = ~(rows.square().sum((1, 2)) + jacobian.sum((1, 2))).isfinite()
        rows, jacobian = (x.masked_fill(failed[:, None, None], 1.0) for x in (rows, jacobian))
        root = covariance_root(*triangle(rows))
        own = jacobian @ root
        identity = torch.diag_embed(torch.ones_like(own[..., 0]))
        if name == "D":
            right, factor = torch.linalg.qr(own.mT)
            score = -2 * factor.diagonal(dim1=1, dim2=2).abs().log().sum(1)
            left = torch.linalg.solve_triangular(factor, identity, upper=True)
        elif name == "A":
            size = own.norm(dim=(1, 2), keepdim=True)
            score, left, right = -2 * size[:, 0, 0].log(), identity / size, own.mT / size
        else:
            left, spread, right = torch.linalg.svd(own, full_matrices=False)
            score = -2 * spread[:, 0].log()
            left, right = left[..., :1] / spread[:, :1, None], right[:, :1].mT
        # A target that stands still at some θ is known there as well as can be, and never worst.
        still = score == math.inf
        ctx.save_for_backward(rows, left, root @ right, failed | still)
        return score.masked_fill_(still, _LARGEST_EXPONENT).masked_fill_(failed, math.nan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, Tensor, None]:
        rows, left, root, flat = ctx.saved_tensors
        by_slopes = (-2 * weights[:, None, None] * left) @ root.mT
        by_slopes.masked_fill_(flat[:, None, None], 0.0)
        return _by_rows(rows, root, weights, flat), by_slopes, None


def _by_rows(rows: Tensor, root: Tensor, weights: Tensor, failed: Tensor) -> Tensor:
    """The gradient of a score whose derivative in M is root rootᵀ."""
    # Multiplying the rows first keeps the condition number from being squared.
    gradient = (rows @ root) @ root.mT
    # The ridge scales with the columns' lengths. At a singular M only this term is nonzero.
    gradient.addcmul_(rows, (RIDGE * root).square().sum(2)[:, None])
    gradient.mul_(2 * weights[:, None, None])
    return gradient.masked_fill_(failed[:, None, None], 0.0)


def _exp(value: float) -> float:
    return math.inf if value > _LARGEST_EXPONENT else math.exp(value)


@dataclass(frozen=True, eq=False)
class Target:
    """k functions of θ that the experiment is to estimate well, in place of θ itself."""

    function: Callable[[Tensor], Tensor]
    relative: bool

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (B, k), and their Jacobian in θ, (B, k, p)."""
        return with_jacobian(lambda shift: self.function(theta + shift), theta, "target")

    def jacobian(self, theta: Tensor) -> Tensor:
        """The Jacobian on the scale of M: if that is relative, of ln(values) in ln θ."""
        values, jacobian = self(theta)
        return jacobian * theta[:, None] / values[..., None] if self.relative else jacobian


def checked_target(
    function: object, relative: bool, criterion: str, thetas: Tensor
) -> tuple[Target, int]:
    """The target and its number of entries, tried at some `thetas`, (B, p)."""
    if not callable(function):
        raise TypeError("target must be a function of theta, like lambda theta: 1 / theta[..., 0]")
    target = Target(placed(function, thetas), relative)
    if len(thetas) == thetas.shape[1]:
        # With as many points as parameters, a mistaken theta[0] has the shape of theta[..., 0].
        thetas = thetas.repeat(2, 1)
    with torch.no_grad():
        jacobian = target.jacobian(thetas)
    if not jacobian.isfinite().all():
        why = "is zero, which relative=True divides by, or " if relative else ""
        raise ValueError(f"target {why}has no finite derivative for some theta in the set")
    if not jacobian.any(2).any(0).all():
        raise ValueError("an entry of target does not depend on theta; compute it with torch")
    for dim in (2, 1, 2):  # scale rows and columns to unit length, so that units do not matter
        jacobian = (jacobian / jacobian.norm(dim=dim, keepdim=True)).nan_to_num()
    count = jacobian.shape[1]
    if criterion == "D" and torch.linalg.matrix_rank(jacobian, atol=_DEPENDENT).max() < count:
        raise ValueError(
            f"the {count} entries of target depend on each other, so their determinant is zero "
            'for every design; leave some out, or use the criterion "A" or "E"'
        )
    return target, count
