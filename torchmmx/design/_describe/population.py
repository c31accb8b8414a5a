"""How θ varies between the subjects of an experiment."""

from __future__ import annotations

import torch
from torch import Tensor

from .arguments import as_tensor, symmetric_matrix

# Eigenvalues of the correlation matrix: one computed in float32 may be negative down to the
# first, and below the second one is float64 rounding.
_NEGATIVE_EIGENVALUE, _ZERO_EIGENVALUE = -1e-6, 1e-14


def variability_root(variability: object, like: Tensor) -> Tensor | None:
    """R, (p, k), such that R Rᵀ is the covariance Ω of ln θ, of rank k; None if none is given."""
    if variability is None:
        return None
    given = as_tensor("variability", variability, like).detach()
    if given.ndim not in (1, 2) or not given.numel():
        raise ValueError(
            "variability must list the variance of ln theta for each parameter, with 0 for one "
            "that all subjects share, or be their covariance matrix"
        )
    unit, scale = symmetric_matrix("variability", given.diag() if given.ndim == 1 else given, like)
    eigenvalues, vectors = torch.linalg.eigh(unit)
    if eigenvalues[0] < _NEGATIVE_EIGENVALUE:
        raise ValueError("variability holds a negative variance, or is not a covariance matrix")
    kept = eigenvalues > _ZERO_EIGENVALUE
    return scale[:, None] * vectors[:, kept] * eigenvalues[kept].sqrt()
