"""A model's right-hand side and its derivatives by autograd, with components first.

y is (n, *batch), theta (p, *batch), and the drive (1 + q, *batch) holds the time and the controls.
These are the formulas that a Field runs or traces.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

Model = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""A user's dy/dt = f(t, y, u, θ), as (B, n), from t (B,), y (B, n), u (B, q) and θ (B, p)."""


def gradients(total: Tensor, inputs: Sequence[Tensor], keep_graph: bool) -> tuple[Tensor, ...]:
    """Of a scalar, with zeros for inputs that it does not use. `keep_graph` allows a second."""
    if not total.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    return torch.autograd.grad(total, inputs, create_graph=keep_graph, materialize_grads=True)


def rate(model: Model, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
    """f, as (n, *batch)."""
    state, theta, drive = (x.expand(-1, *y.shape[1:]).flatten(1).T for x in (y, theta, drive))
    result = model(drive[:, 0], state, drive[:, 1:], theta)
    if not isinstance(result, Tensor):
        raise TypeError(f"model must return dy/dt as a tensor, not {type(result).__name__}")
    if result.shape != state.shape:
        raise ValueError(
            f"model returned shape {tuple(result.shape)} for y of shape {tuple(state.shape)}: "
            "index components as y[..., i] and join them with torch.stack([...], dim=-1)"
        )
    return result.to(y.dtype).T.reshape(y.shape)


def linearize(model: Model, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
    """[∂f/∂y | f | ∂f/∂θ], as (n, n + 1 + p, *batch).

    One backward pass runs over n copies of the batch, of which copy i gives row i.
    """
    n, batch = len(y), y.shape[1:]
    keep_graph = torch.is_grad_enabled()
    identity = torch.eye(n, dtype=y.dtype, device=y.device).view(n, n, *[1] * len(batch))
    with torch.enable_grad():
        copies = [x.unsqueeze(1).expand(-1, n, *batch).requires_grad_() for x in (y, theta)]
        f = rate(model, copies[0], copies[1], drive.unsqueeze(1))
        by_state, by_theta = gradients((f * identity).sum(), copies, keep_graph)
    return torch.cat([by_state.transpose(0, 1), f[:, :1], by_theta.transpose(0, 1)], 1)


def jacobian(model: Model, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
    """[∂f/∂y | f], as (n, n + 1, *batch)."""
    return linearize(model, y, theta, drive)[:, : len(y) + 1]


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product of (n, k, *batch) and (k, j, *batch)."""
    return reduce(torch.add, (left[:, k, None] * row for k, row in enumerate(right)))


def with_sensitivities(model: Model, state: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
    """The rate of [y | S] for S = ∂y/∂θ, which is [f | ∂f/∂y S + ∂f/∂θ], as (n, 1 + p, *batch)."""
    n = len(state)
    linear = linearize(model, state[:, 0], theta, drive)
    rates = _times(linear[:, :n], state[:, 1:]) + linear[:, n + 1 :]
    return torch.cat([linear[:, n : n + 1], rates], 1)


def with_transition_matrix(model: Model, state: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
    """The rate of [y | G] for G = ∂y/∂y₀, which is [f | ∂f/∂y G], as (n, 1 + n, *batch)."""
    n = len(state)
    linear = linearize(model, state[:, 0], theta, drive)
    return torch.cat([linear[:, n : n + 1], _times(linear[:, :n], state[:, 1:])], 1)


def _over_unit_time(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The same rate, in a time t that runs from 0 to 1 while the drive changes by `change`."""

    def scaled(
        model: Model, state: Tensor, theta: Tensor, drive: Tensor, change: Tensor, t: Tensor
    ) -> Tensor:
        return formula(model, state, theta, drive + t * change) * change[0]

    return scaled


unit_time_states = _over_unit_time(rate)
unit_time_transition = _over_unit_time(with_transition_matrix)
unit_time_sensitivities = _over_unit_time(with_sensitivities)
