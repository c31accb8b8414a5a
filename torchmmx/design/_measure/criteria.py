"""Scalar measures of an information matrix, computed from its square root.

With the weighted sensitivities stacked as rows Q, the matrix (13) is M = QᵀQ. Forming M would
square the condition number, so everything here uses the triangle of a QR factorisation of Q,
with columns scaled to unit length so that the unit of a parameter makes no difference.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmmx._ode import poll

RIDGE = 1e-12
"""Keeps the scaled triangle invertible: a singular M is then a very bad finite value."""

UNIDENTIFIABLE = 1e7
"""A parameter whose standard error grows this much because of the others cannot be estimated."""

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
    """F with M⁻¹ = F Fᵀ."""
    identity = torch.diag_embed(torch.ones_like(lengths))
    return torch.linalg.solve_triangular(factor, identity, upper=True) / lengths[..., None]


def inflation(rows: Tensor) -> Tensor:
    """Each parameter's standard error, over what it would be were the others known: (B, p)."""
    factor, lengths = triangle(rows)
    return covariance_root(factor, torch.ones_like(lengths)).norm(dim=-1)


@dataclass(frozen=True)
class Criterion:
    """D, A or E for the parameters in `subset`; the others are estimated but of no interest.

    The score is a logarithm, and larger is better: ln det M, −ln trace M⁻¹ or ln λmin(M), where
    M is the inverse of the subset's covariance.
    """

    name: str
    subset: tuple[int, ...]
    standardized: bool

    def score(self, rows: Tensor) -> Tensor:
        """(B,) from rows (B, N, p); NaN for a member whose rows are not finite."""
        _, readings, count = rows.shape
        members = max(1, _WORK_PER_POLL // ((readings + count) * count**2))
        if len(rows) > members:
            scores = []
            for some in rows.split(members):
                poll()
                scores.append(self.score(some))
            return torch.cat(scores)
        return _Score.apply(self.subset_last(rows), self.name, len(self.subset))

    def subset_last(self, rows: Tensor) -> Tensor:
        """The columns reordered so that the last block of the triangle is the factor of the
        subset's Schur complement."""
        others = [index for index in range(rows.shape[-1]) if index not in self.subset]
        return rows[..., [*others, *self.subset]] if others else rows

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
        # Multiplying the rows first keeps the condition number from being squared.
        gradient = (rows @ root) @ root.mT
        # The ridge scales with the columns' lengths. At a singular M only this term is nonzero.
        gradient.addcmul_(rows, (RIDGE * root).square().sum(2)[:, None])
        gradient.mul_(2 * weights[:, None, None])
        return gradient.masked_fill_(failed[:, None, None], 0.0), None, None


def _exp(value: float) -> float:
    return math.inf if value > _LARGEST_EXPONENT else math.exp(value)
