"""What is random in a reading: measurement noise, and the variability of θ between subjects.

With Σ the covariance of one sample's noise and J the Jacobian of its responses in θ, the sample
adds the rows Σ^(-1/2) J to Q, and the information matrix is QᵀQ. See (14) in the paper.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchmmx._arguments import as_tensor, semidefinite_root, symmetric_matrix

NoiseLevel = float | Sequence[float | Sequence[float]] | Tensor | Callable[[Tensor], Tensor] | None
Function = TypeVar("Function")


def placed(function: Function, like: Tensor) -> Function:
    """A user's function, ready for the dtype and device of `like`. A module with weights is copied
    and frozen, so that the user's own stays as it is."""
    if isinstance(function, nn.Module) and function.state_dict():
        return copy.deepcopy(function).to(like).requires_grad_(False)
    return function


class Noise:
    """The measurement noise of one sample's r responses; different samples are independent.

    Attributes:
        name: the argument that the user gave, which tells whether the noise level is a variance or
            a standard deviation.
        function: from the responses to their noise level, or None if that is constant.
        level: the constant noise level, () or (r,).
        whitener: if a covariance Σ = L Lᵀ was given, the lower triangular L⁻¹, (r, r).
    """

    def __init__(self, variance: NoiseLevel, std: NoiseLevel, like: Tensor) -> None:
        if variance is not None and std is not None:
            raise ValueError("give noise_variance or noise_std, not both")
        self.name = "noise_variance" if std is None else "noise_std"
        given = next(level for level in (std, variance, 1.0) if level is not None)
        self.function = placed(given, like) if callable(given) else None
        self.level = like.new_ones(()) if callable(given) else as_tensor(given, self.name, like)
        self.whitener: Tensor | None = None
        if self.level.ndim == 2 and std is None:
            self.whitener = self._whitener(self.level)
            self.level = self.level.diagonal()
        if self.level.ndim > 1 or not (self.level > 0).all():
            raise ValueError(
                f"{self.name} must be a positive number, or one for each response; "
                "correlated noise goes in noise_variance, as a covariance matrix"
            )

    def _whitener(self, covariance: Tensor) -> Tensor:
        correlation, scale = symmetric_matrix(covariance, self.name, covariance)
        factor, failed = torch.linalg.cholesky_ex(correlation)
        if failed:
            raise ValueError(f"{self.name} is not positive definite, so it is not a covariance")
        return torch.linalg.solve_triangular(factor, torch.diag(1 / scale), upper=False)

    @property
    def correlated(self) -> bool:
        return self.whitener is not None and bool(self.whitener.tril(-1).any())

    def weigh(self, responses: Tensor, jacobian: Tensor) -> Tensor:
        """Σ^(-1/2) J, for the responses, (..., r), and their Jacobian J, (..., r, p). It is NaN
        where the noise is not positive."""
        level = self._level(responses)
        if self.whitener is not None:
            return self.whitener @ jacobian
        return jacobian / self._std(level)[..., None]

    def deviations(self, responses: Tensor, which: Tensor | None = None) -> Tensor:
        """The standard deviation of each response, (..., r), or of the responses with the indices
        `which`, (..., k). It is NaN where it is not positive."""
        level = self._level(responses).expand_as(responses)
        return self._std(level if which is None else level.gather(-1, which))

    def _std(self, level: Tensor) -> Tensor:
        std = level if self.name == "noise_std" else level.sqrt()
        return torch.where(std > 0, std, torch.nan)

    def _level(self, responses: Tensor) -> Tensor:
        """The noise level at these responses, (..., r), in a shape that broadcasts to theirs."""
        level = self.level if self.function is None else self.function(responses)
        count = responses.shape[-1]
        if not isinstance(level, Tensor):
            raise TypeError(f"{self.name} must return a tensor shaped like the responses")
        if self.function is not None and level.shape != responses.shape:
            raise ValueError(
                f"{self.name} returned shape {tuple(level.shape)} for responses of shape "
                f"{tuple(responses.shape)}; return one value for each response"
            )
        if level.ndim and level.shape[-1] != count:
            raise ValueError(f"{self.name} covers {len(level)} responses, but there are {count}")
        return level


def variability_root(variability: object, like: Tensor) -> Tensor | None:
    """R, (p, k), such that R Rᵀ is the covariance Ω of the effects, of rank k; None without any."""
    if variability is None:
        return None
    given = as_tensor(variability, "variability", like).detach()
    if given.ndim not in (1, 2) or not given.numel():
        raise ValueError(
            "variability must list the variance of ln theta for each parameter, with 0 for one "
            "that all subjects share, or be their covariance matrix"
        )
    covariance = given.diag() if given.ndim == 1 else given
    complaint = "holds a negative variance, or is not a covariance matrix"
    scale, vectors, lengths = semidefinite_root(covariance, "variability", like, complaint)
    kept = lengths > 0
    root = scale[:, None] * vectors[:, kept] * lengths[kept]
    return root * (covariance.diagonal() > 0)[:, None]  # exact zeros for a shared parameter


def lognormal_effects(random_effects: object, root: Tensor | None) -> list[bool]:
    """For each row of the variability's `root`, whether its effect is log-normal, θ exp(η), and
    not additive, θ + η."""
    kinds = random_effects if isinstance(random_effects, (list, tuple)) else [random_effects]
    if not all(kind in ("lognormal", "additive") for kind in kinds):
        raise ValueError(
            'random_effects must be "lognormal" or "additive", or a list with one of them for '
            f"each parameter; got {random_effects!r}"
        )
    if root is None:
        return []
    if isinstance(random_effects, str):
        kinds = [random_effects] * len(root)
    if len(kinds) != len(root):
        raise ValueError(
            f"random_effects has {len(kinds)} entries, but variability covers {len(root)} "
            "parameters; give one for each"
        )
    return [kind == "lognormal" for kind in kinds]
