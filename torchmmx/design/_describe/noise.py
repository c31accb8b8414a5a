"""From predicted responses to the rows of Q in (14): derivatives in θ, weighted by the noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function")


def placed(function: Function, like: Tensor) -> Function:
    """A module with weights as a frozen float64 copy on the device; the user's stays as it is."""
    if isinstance(function, nn.Module) and function.state_dict():
        return copy.deepcopy(function).to(like).requires_grad_(False)
    return function


def with_jacobian(
    function: Callable[[Tensor], Tensor], theta: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """`function(δ)` at δ = 0, (..., r), and its derivative in δ, (..., r, p); δ is shaped like θ.

    Both stay differentiable in whatever `function` closes over.
    """
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        shift = torch.zeros_like(theta, requires_grad=True)
        values = _as_responses(function(shift), theta, name)
        values = values + 0 * shift[..., :1]  # a response may ignore θ altogether
        rows = [
            torch.autograd.grad(value.sum(), shift, retain_graph=True, create_graph=differentiable)
            for value in values.unbind(-1)
        ]
    jacobian = torch.stack([row for (row,) in rows], dim=-2)
    return (values if differentiable else values.detach()), jacobian


def _as_responses(values: Any, theta: Tensor, name: str) -> Tensor:
    batch = theta.shape[:-1]
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(values).__name__}")
    if values.shape == batch:
        return values[..., None]
    if values.shape[:-1] != batch:
        raise ValueError(
            f"{name} returned shape {tuple(values.shape)} for a batch of shape {tuple(batch)}; "
            "keep the leading dimensions and put components last, as in theta[..., 0]"
        )
    return values


def symmetric_matrix(name: str, value: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """A checked symmetric matrix as (C, d), with unit diagonal in C and the matrix d C d."""
    matrix = as_tensor(name, value, like)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(matrix.shape)}")
    scale = matrix.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    unit = matrix / scale / scale[:, None]
    if not torch.allclose(unit, unit.T, rtol=1e-6, atol=1e-7):
        raise ValueError(f"{name} is not symmetric: entry (i, j) must equal entry (j, i)")
    return (unit + unit.T) / 2, scale


def as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or a list of numbers, not {value!r}") from None
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    return tensor.clone()


class Noise:
    """The measurement noise of one sample; different samples are independent."""

    def __init__(self, variance: Any, std: Any, like: Tensor) -> None:
        if variance is not None and std is not None:
            raise ValueError("give noise_variance or noise_std, not both")
        self.name = "noise_variance" if std is None else "noise_std"
        given = std if std is not None else 1.0 if variance is None else variance
        self.function = placed(given, like) if callable(given) else None
        self.level = like.new_ones(()) if callable(given) else as_tensor(self.name, given, like)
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
        correlation, scale = symmetric_matrix(self.name, covariance, covariance)
        factor, failed = torch.linalg.cholesky_ex(correlation)
        if failed:
            raise ValueError(f"{self.name} is not positive definite, so it is not a covariance")
        return torch.linalg.solve_triangular(factor, torch.diag(1 / scale), upper=False)

    def weigh(self, responses: Tensor, jacobian: Tensor) -> Tensor:
        """Σ^(-1/2) times the Jacobian, (..., r, p); NaN where the noise is not positive."""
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
        if self.whitener is not None:
            return self.whitener @ jacobian
        std = level if self.name == "noise_std" else level.sqrt()
        return jacobian / torch.where(std > 0, std, torch.nan)[..., None]
