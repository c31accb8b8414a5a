"""The Jacobian in θ of a user's function, for a batch, by one backward pass for each output."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._remedies import with_remedy


def with_jacobian(
    function: Callable[[Tensor], Tensor], theta: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """`function(δ)` at δ = 0, (..., r), and its Jacobian in δ, (..., r, p); δ is shaped like θ.

    The function takes a shift δ, and not θ itself, so that both results stay differentiable in θ
    and in whatever else it closes over. Members of the batch must not depend on each other.
    `name` is the function's name in error messages.
    """
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        shift = torch.zeros_like(theta, requires_grad=True)
        with with_remedy():
            given = function(shift)
        values = _as_responses(given, theta, name)
        values = values + 0 * shift[..., :1]  # a response may ignore θ altogether
        rows = [
            torch.autograd.grad(value.sum(), shift, retain_graph=True, create_graph=differentiable)
            for value in values.unbind(-1)
        ]
    jacobian = torch.stack([row for (row,) in rows], dim=-2)
    return (values if differentiable else values.detach()), jacobian


def scalar_with_jacobian(
    function: Callable[[Tensor], Tensor], theta: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """A scalar function of θ alone, (B, 1), and its Jacobian, (B, 1, p)."""
    value, jacobian = with_jacobian(lambda shift: function(theta + shift), theta, name)
    if value.shape[1] != 1:
        raise ValueError(f"{name} must give one number for each theta, as theta[..., 0]")
    return value, jacobian


def _as_responses(values: object, theta: Tensor, name: str) -> Tensor:
    """What a user's function returned, checked and given a last dimension: (..., r)."""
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
