"""Scalar measures of an information matrix, computed from its square root.

With the weighted sensitivities stacked as rows Q, the paper's matrix (13) is M = QᵀQ. Forming M
would square the condition number, so everything here uses the triangle of a QR factorisation of Q,
with columns scaled to unit length so that the unit of a parameter makes no difference.

That gives F with M⁻¹ = F Fᵀ. If the quantities of interest have the Jacobian G in θ, then H = G F
is a root of their covariance, which an `Optimality` scores. For a subset of the parameters, G is
some rows of the identity. A direction that M does not see makes a column of F huge, and G cancels
it if the quantities can still be estimated.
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
from .optimality import LARGEST_EXPONENT, OPTIMALITIES, Optimality, exp_or_inf

RIDGE = 1e-12
"""Keeps the scaled triangle invertible: a singular M is then a very bad finite value."""

UNIDENTIFIABLE = 1e7
"""A parameter whose standard error grows this much because of the others cannot be estimated."""

_DEPENDENT = 1e-10  # a target's equilibrated Jacobian loses rank with a smaller singular value
_LEAST_SQUARE = 1e-200  # gives a column of zeros a length to divide by
_WORK_PER_POLL = 2**30  # multiplications between two chances to stop: a fraction of a second


def scaled_qr_factor(rows: Tensor) -> tuple[Tensor, Tensor]:
    """R, (B, p, p), and the column lengths d, (B, p), with M = diag(d) RᵀR diag(d).

    Neither has a gradient, since the orthogonal factor is never formed.
    """
    rows = rows.detach()
    lengths = (rows.square().sum(1) + _LEAST_SQUARE).sqrt()
    ridge = torch.diag_embed(torch.full_like(lengths, RIDGE))
    return torch.linalg.qr(torch.cat([rows / lengths[:, None], ridge], dim=1), mode="r").R, lengths


def covariance_root(factor: Tensor, lengths: Tensor) -> Tensor:
    """The upper triangular F, (B, p, p), with M⁻¹ = F Fᵀ, from what `scaled_qr_factor` gives."""
    identity = torch.diag_embed(torch.ones_like(lengths))
    return torch.linalg.solve_triangular(factor, identity, upper=True) / lengths[..., None]


def inflation(rows: Tensor) -> Tensor:
    """Each parameter's standard error, over what it would be were the others known: (B, p).

    This is the square root of the variance inflation factor.
    """
    factor, lengths = scaled_qr_factor(rows)
    return covariance_root(factor, torch.ones_like(lengths)).norm(dim=-1)


@dataclass(frozen=True)
class Criterion:
    """D, A or E for the parameters in `subset`; the others are estimated but of no interest.

    The score is a logarithm, and larger is better: ln det M, −ln trace M⁻¹ or ln λmin(M), where
    M is the inverse of the subset's covariance. With a `target`, its covariance takes that place,
    and `subset` only counts its entries. Checkpoints and pickles hold the names of the fields,
    and those of this class and of `Target`.
    """

    name: str
    subset: tuple[int, ...]
    standardized: bool
    target: Target | None = None

    @property
    def optimality(self) -> Optimality:
        return OPTIMALITIES[self.name]

    def score(self, rows: Tensor, theta: Tensor | None = None) -> Tensor:
        """(B,) from rows (B, N, p), and for a target their theta; NaN where they are not finite."""
        _, readings, count = rows.shape
        members = max(1, _WORK_PER_POLL // ((readings + count) * count**2))
        if len(rows) <= members:
            return _ScoreOfRows.apply(rows, self._jacobian(rows, theta), self.optimality)
        scores = []
        for first in range(0, len(rows), members):
            poll()
            some = slice(first, first + members)
            scores.append(self.score(rows[some], None if theta is None else theta[some]))
        return torch.cat(scores)

    def tangent(self, rows: Tensor, theta: Tensor, unit_scores: Tensor) -> Tensor:
        """R, (B, p, ·), with Φ(M′) ≤ trace(RᵀM′R) for all M′, and equality at M = rowsᵀrows.

        Φ = exp((score − unit_scores) / degree) is concave in M and proportional to it, so R Rᵀ is
        its gradient. R is not finite where a target's Jacobian is zero.
        """
        root = covariance_root(*scaled_qr_factor(rows))
        of_interest = self.of_interest(root, theta)
        value = ((self.optimality.score(of_interest) - unit_scores) / self.degree).exp()
        _, right = self.optimality.gradient_roots(of_interest)
        return root @ right * (value / self.degree).sqrt()[:, None, None]

    def of_interest(self, root: Tensor, theta: Tensor) -> Tensor:
        """From a root of the covariance of θ, (B, p, ·), one of the subset's or the target's."""
        return root[:, self.subset] if self.target is None else self.target.jacobian(theta) @ root

    def _jacobian(self, rows: Tensor, theta: Tensor | None) -> Tensor:
        """G, (B, k, p), for the members of `rows`, (B, ·, p)."""
        if self.target is not None:
            assert theta is not None
            return self.target.jacobian(theta)
        identity = torch.diag(rows.new_ones(rows.shape[2]))
        return identity[list(self.subset)].expand(len(rows), -1, -1)

    def is_inestimable(self, rows: Tensor, theta: Tensor) -> Tensor:
        """Whether something of interest cannot be estimated: (B,)."""
        factor, lengths = scaled_qr_factor(rows)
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

    @property
    def degree(self) -> int:
        """How much the score rises when M grows by a factor e."""
        return self.optimality.degree(len(self.subset))

    def reported(self, score: float) -> float:
        """A score, or for a standardized design a difference of two, in the units users expect."""
        if self.standardized:
            return exp_or_inf(score / self.degree)
        return self.optimality.reported(score)

    @property
    def label(self) -> str:
        if self.standardized:
            return f"{self.name}-efficiency"
        if self.target is not None:
            return self.optimality.target_label(len(self.subset))
        return self.optimality.label


class _ScoreOfRows(torch.autograd.Function):
    """The score from the rows Q and the Jacobian G, with its gradients in closed form.

    The score's gradient in the covariance H Hᵀ is −L Lᵀ. So for W = F Hᵀ L, its gradient in M is
    W Wᵀ, that in Q is 2 Q W Wᵀ, and that in G is −2 L Wᵀ.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, jacobian: Tensor, optimality: Optimality) -> Tensor:
        failed = ~(rows.square().sum((1, 2)) + jacobian.sum((1, 2))).isfinite()
        rows = rows.masked_fill(failed[:, None, None], 1.0)
        root = covariance_root(*scaled_qr_factor(rows))
        of_interest = jacobian.masked_fill(failed[:, None, None], 1.0) @ root
        score = optimality.score(of_interest)
        # Where a target's Jacobian vanishes it has no variance, so that θ is never the worst.
        exact = score == math.inf
        ctx.optimality = optimality
        ctx.save_for_backward(rows, root, of_interest, failed | exact)
        return score.masked_fill_(exact, LARGEST_EXPONENT).masked_fill_(failed, math.nan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_score: Tensor) -> tuple[Tensor, Tensor | None, None]:
        rows, root, of_interest, without_gradient = ctx.saved_tensors
        without_gradient = without_gradient[:, None, None]
        factor = 2 * by_score[:, None, None]
        left, right = ctx.optimality.gradient_roots(of_interest)
        gradient_root = root @ right  # W
        # Multiplying the rows first keeps the condition number from being squared.
        by_rows = (rows @ gradient_root) @ gradient_root.mT
        # The ridge scales with the columns' lengths. At a singular M only this term is nonzero.
        by_rows.addcmul_(rows, (RIDGE * gradient_root).square().sum(2)[:, None])
        by_rows.mul_(factor).masked_fill_(without_gradient, 0.0)
        if not ctx.needs_input_grad[1]:
            return by_rows, None, None
        by_jacobian = ((-factor * left) @ gradient_root.mT).masked_fill_(without_gradient, 0.0)
        return by_rows, by_jacobian, None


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
