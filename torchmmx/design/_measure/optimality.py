"""D-, A- and E-optimality, as functions of a root of a covariance matrix.

The k quantities of interest have the covariance C = H Hᵀ, where the root H is (..., k, p). All that
differs between the criteria is in this file. The score of a design, the trials of a moved sample
and the tangents of the equivalence theorem are built on it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

LARGEST_EXPONENT = 709  # math.exp raises an error beyond it


class Optimality(ABC):
    """A criterion Φ = exp(score / degree). It must be concave in C⁻¹, and proportional to it."""

    label: str  # of the reported value, for parameters

    @abstractmethod
    def target_label(self, size: int) -> str:
        """The label of the reported value, for a target with `size` entries."""

    @abstractmethod
    def score(self, root: Tensor) -> Tensor:
        """A logarithm, of which larger is better: (...,). It is NaN where H is."""

    @abstractmethod
    def gradient_roots(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """L, (..., k, j), with ∂score/∂C = −L Lᵀ, and Hᵀ L, (..., p, j), for a finite H.

        The second comes straight from a factorisation, since the product would lose digits.
        """

    @abstractmethod
    def reported(self, score: float) -> float:
        """The value that users see."""

    def degree(self, size: int) -> int:
        """How much the score of `size` quantities rises when C shrinks by a factor e."""
        return 1


class DOptimality(Optimality):
    """The score is −ln det C. With Hᵀ = Q R, that is −2 Σ ln |Rᵢᵢ|, and L = R⁻¹."""

    label = "ln det M"

    def target_label(self, size: int) -> str:
        return "ln det of the target's M"

    def score(self, root: Tensor) -> Tensor:
        factor = torch.linalg.qr(root.mT, mode="r").R
        return -2 * factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    def gradient_roots(self, root: Tensor) -> tuple[Tensor, Tensor]:
        orthogonal, factor = torch.linalg.qr(root.mT)
        return torch.linalg.solve_triangular(factor, _identity(root), upper=True), orthogonal

    def reported(self, score: float) -> float:
        return score

    def degree(self, size: int) -> int:
        return size


class AOptimality(Optimality):
    """The score is −ln trace C. That is −2 ln ‖H‖ in the Frobenius norm, and L = I / ‖H‖."""

    label = "trace of inverse M"

    def target_label(self, size: int) -> str:
        return "target's variance" if size == 1 else "trace of the inverse of the target's M"

    def score(self, root: Tensor) -> Tensor:
        return -root.square().sum((-2, -1)).log()

    def gradient_roots(self, root: Tensor) -> tuple[Tensor, Tensor]:
        norm = root.norm(dim=(-2, -1), keepdim=True)
        return _identity(root) / norm, root.mT / norm

    def reported(self, score: float) -> float:
        return exp_or_inf(-score)


class EOptimality(Optimality):
    """The score is −ln λmax(C). With H v = σ u for the largest singular value σ, L = u / σ."""

    label = "least eigenvalue of M"

    def target_label(self, size: int) -> str:
        return "least eigenvalue of the target's M"

    def score(self, root: Tensor) -> Tensor:
        # Forming C costs its largest eigenvalue no digits. `eigvalsh` may raise an error at a NaN,
        # so the trace carries any NaN past it.
        trace = root.square().sum((-2, -1))
        unit = (root / trace.sqrt()[..., None, None]).nan_to_num(0, 0, 0)
        return -(trace * torch.linalg.eigvalsh(unit @ unit.mT)[..., -1]).log()

    def gradient_roots(self, root: Tensor) -> tuple[Tensor, Tensor]:
        left, singular_values, right = torch.linalg.svd(root, full_matrices=False)
        return left[..., :1] / singular_values[..., :1, None], right[..., :1, :].mT

    def reported(self, score: float) -> float:
        return exp_or_inf(score)


OPTIMALITIES: dict[str, Optimality] = {"D": DOptimality(), "A": AOptimality(), "E": EOptimality()}


def exp_or_inf(value: float) -> float:
    return math.inf if value > LARGEST_EXPONENT else math.exp(value)


def _identity(root: Tensor) -> Tensor:
    """(..., k, k)."""
    return torch.diag_embed(torch.ones_like(root[..., 0]))
