"""What `fit` returns: the estimate, its errors, and its confidence region."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial

import torch
from torch import Tensor

from torchmmx._arguments import as_number
from torchmmx._remedies import warn_caller
from torchmmx._sets import Box, Ellipsoid, UncertaintySet
from torchmmx._text import printable

from .._run import correlation_lines, percent, table
from .dataset import Dataset
from .least_squares import Bounds


class FitStatus(StrEnum):
    FITTED = auto()
    MISFIT = auto()
    UNDETERMINED = auto()
    NOT_CONVERGED = auto()


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate of θ. Its errors follow from the experiment's noise, unless that is estimated.

    Attributes:
        theta: the estimate, (p,).
        covariance: of the estimate, (p, p); infinite for a parameter that is not determined.
        information: the information matrix of the readings at `theta`, (p, p).
        status: "fitted"; or without success "misfit", "undetermined" or "not_converged".
        message: the verdict in words, with all that the user should know of the fit.
        parameters: the names of the entries of theta.
        unidentifiable: the parameters that the readings do not determine at all.
        chi_square: the sum of the squared weighted residuals.
        degrees_of_freedom: the readings, less the parameters that they determine.
        residuals: for each file, in standard deviations: (rows, responses), NaN where missing.
    """

    theta: Tensor
    covariance: Tensor
    information: Tensor
    status: str
    message: str
    parameters: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    chi_square: float
    degrees_of_freedom: int
    residuals: tuple[Tensor, ...] = field(repr=False)
    _root: Tensor = field(repr=False)  # R with RᵀR = information
    _bounds: Bounds = field(repr=False)
    _data: tuple[Dataset, ...] = field(repr=False)
    _noise_factors: dict[str, float] | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status == FitStatus.FITTED

    @property
    def standard_errors(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    def region(self, level: float = 0.95) -> UncertaintySet:
        """The set that holds the true θ with probability `level`, as far as the model is linear
        in θ across it: an `Ellipsoid`, or the part of one that keeps the fit's bounds."""
        if not 0 < as_number(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        noise_freedom = self.degrees_of_freedom if self._noise_factors else None
        radius = region_radius(float(level), self._bounds, noise_freedom)
        half_widths = radius * self.standard_errors  # of the box around the ellipsoid
        lower = (self.theta - half_widths).clamp(*self._bounds)
        upper = (self.theta + half_widths).clamp(*self._bounds)
        endless = (~(upper - lower).isfinite()).tolist()
        if names := [name for name, flag in zip(self.parameters, endless, strict=True) if flag]:
            raise ValueError(
                f"the readings do not determine {', '.join(names)}, so the region has no end; "
                "give fit bounds=(lower, upper) with finite limits for them"
            )
        if self.status in (FitStatus.MISFIT, FitStatus.NOT_CONVERGED):
            warn_caller(f"This region is not to be trusted. {self.message}")
        uncut = lower.equal(self.theta - half_widths) and upper.equal(self.theta + half_widths)
        positive_definite = not torch.linalg.cholesky_ex(self.covariance).info
        if uncut and positive_definite:
            return Ellipsoid(self.theta, self.covariance, radius)
        return Box(lower, upper, ineq=partial(_beyond, self.theta, self._root / radius))

    def summary(self) -> str:
        """The verdict, the estimate and its errors, for a person to read."""
        values, errors = self.theta.tolist(), self.standard_errors.tolist()
        rows = [
            [name, f"{value:.7g}", f"{error:.4g}", percent(error, value)]
            for name, value, error in zip(self.parameters, values, errors, strict=True)
        ]
        lines = [
            f"{self.status}: {self.message}",
            f"Chi-square {self.chi_square:.5g}, on {self.degrees_of_freedom} degrees of freedom",
            "",
            *table([["Parameter", "estimate", "standard error", "relative"], *rows]),
            *correlation_lines(self.parameters, self.covariance),
        ]
        return "\n".join(map(printable, lines))


def region_radius(level: float, bounds: Bounds, noise_freedom: int | None = None) -> float:
    """The radius of the confidence ellipsoid, in standard errors: the root of the chi-square
    quantile at `level`, with one degree of freedom for each parameter that is not fixed.

    If the noise is estimated, on `noise_freedom` degrees of freedom, the quantile is that of F.
    """
    from scipy.special import fdtri, gammaincinv

    freedom = max(1, int((bounds.lower < bounds.upper).sum()))
    if noise_freedom is not None:
        return math.sqrt(freedom * fdtri(freedom, max(1, noise_freedom), level))
    return math.sqrt(2 * gammaincinv(freedom / 2, level))


def datasets_of(fitted: Fit) -> tuple[Dataset, ...]:
    return fitted._data


def noise_factors_of(fitted: Fit) -> dict[str, float] | None:
    return fitted._noise_factors


def _beyond(centre: Tensor, root: Tensor, theta: Tensor) -> Tensor:
    """‖root (θ − centre)‖² − 1 for each θ, (B, p), which is positive outside the ellipsoid.

    A pickled region names this function, so it must keep its name and its module.
    """
    return ((theta - centre.to(theta)) @ root.to(theta).T).square().sum(1) - 1
