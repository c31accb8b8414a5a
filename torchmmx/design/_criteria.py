"""Scalar measures of an information matrix, computed from its square root.

With the weighted sensitivities stacked as rows Q, the matrix (13) is M = QᵀQ. Forming M would
square the condition number, so everything here uses the triangle of a QR factorisation of Q,
with columns scaled to unit length so that the unit of a parameter makes no difference.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

RIDGE = 1e-12
"""Keeps the scaled triangle invertible: a singular M is then a very bad finite value."""

UNIDENTIFIABLE = 1e7
"""A parameter whose standard error grows this much because of the others cannot be estimated."""


def triangle(rows: Tensor) -> tuple[Tensor, Tensor]:
    """R, (B, p, p), and the column lengths d, (B, p), with M = diag(d) RᵀR diag(d)."""
    lengths = (rows.square().sum(1) + 1e-200).sqrt()
    ridge = torch.diag_embed(torch.full_like(lengths, RIDGE))
    return torch.linalg.qr(torch.cat([rows / lengths[:, None], ridge], dim=1)).R, lengths


def covariance_root(factor: Tensor, lengths: Tensor) -> Tensor:
    """F with M⁻¹ = F Fᵀ."""
    return (
        torch.linalg.solve_triangular(factor, _identity(lengths), upper=True) / lengths[..., None]
    )


def inflation(rows: Tensor) -> Tensor:
    """Each parameter's standard error, over what it would be were the others known: (B, p)."""
    factor, lengths = triangle(rows)
    return covariance_root(factor, torch.ones_like(lengths)).norm(dim=-1)


def _identity(like: Tensor) -> Tensor:
    return torch.diag_embed(torch.ones_like(like))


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
        finite = rows.detach().square().sum((1, 2)).isfinite()
        rows = torch.where(finite[:, None, None], rows, 1.0)
        others = [index for index in range(rows.shape[-1]) if index not in self.subset]
        if others:
            rows = torch.stack([rows[..., index] for index in (*others, *self.subset)], dim=-1)
        # With the subset last, the triangle's last block is the factor of its Schur complement.
        factor, lengths = triangle(rows)
        first = len(others)
        score = self._of_factor(factor[:, first:, first:], lengths[:, first:])
        return torch.where(finite, score, math.nan)

    def _of_factor(self, factor: Tensor, lengths: Tensor) -> Tensor:
        if self.name == "D":
            return 2 * (factor.diagonal(dim1=1, dim2=2).abs().log() + lengths.log()).sum(1)
        root = covariance_root(factor, lengths)
        if self.name == "A":
            return -root.square().sum((1, 2)).log()
        return -2 * torch.linalg.svdvals(root)[:, 0].log()

    @property
    def degree(self) -> int:
        """How much the score rises when M grows by a factor e."""
        return len(self.subset) if self.name == "D" else 1

    def reported(self, score: float) -> float:
        """A score, or for a standardized design a difference of two, in the units users expect."""
        if self.standardized:
            return _exp(score / self.degree)
        return score if self.name == "D" else _exp(-score if self.name == "A" else score)

    @property
    def label(self) -> str:
        if self.standardized:
            return f"{self.name}-efficiency"
        return {"D": "ln det M", "A": "trace of inverse M", "E": "least eigenvalue of M"}[self.name]


def _exp(value: float) -> float:
    return math.inf if value > 709 else math.exp(value)
