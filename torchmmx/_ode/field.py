"""A model's right-hand side and its derivatives, with components first.

y is (n, *batch), theta (p, *batch), and the drive (1 + q, *batch) holds the time and the controls.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .linalg import product

Model = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def _gradients(total: Tensor, inputs: list[Tensor], keep_graph: bool) -> tuple[Tensor, ...]:
    if not total.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    return torch.autograd.grad(total, inputs, create_graph=keep_graph, materialize_grads=True)


class Field:
    """Derivatives by autograd, which suits any model."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def rate(self, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
        """f, as (n, *batch)."""
        return self._call(y, theta, drive)

    def linearize(self, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
        """[∂f/∂y | f | ∂f/∂θ], as (n, n + 1 + p, *batch)."""
        with torch.enable_grad():
            return self._linearize(y.detach(), theta.detach(), drive, keep_graph=False).detach()

    def joint_rate(self, state: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
        """The rate of [y | S], which is [f | ∂f/∂y S + ∂f/∂θ], as (n, 1 + p, *batch)."""
        linear, n = self.linearize(state[:, 0], theta, drive), len(state)
        rates = product(linear[:, :n], state[:, 1:], linear[:, n + 1 :])
        return torch.cat([linear[:, n : n + 1], rates], 1)

    def pull_rate(self, y: Tensor, theta: Tensor, drive: Tensor, weights: Tensor) -> Tensor:
        """The gradient of ⟨weights, f⟩ in (y, theta, drive), as (n + p + 1 + q, *batch)."""
        with torch.enable_grad():
            inputs = self._leaves(y, theta, drive)
            return torch.cat(_gradients((self._call(*inputs) * weights).sum(), inputs, False))

    def pull_sensitivity(
        self, y: Tensor, theta: Tensor, drive: Tensor, sensitivity: Tensor, weights: Tensor
    ) -> Tensor:
        """The same for ⟨weights, ∂f/∂y S + ∂f/∂θ⟩, where S and weights are (n, p, *batch)."""
        with torch.enable_grad():
            inputs = self._leaves(y, theta, drive)
            linear, n = self._linearize(*inputs, keep_graph=True), len(y)
            by_state = (weights.unsqueeze(1) * sensitivity).sum(2)
            total = (linear[:, :n] * by_state).sum() + (linear[:, n + 1 :] * weights).sum()
            return torch.cat(_gradients(total, inputs, False))

    @staticmethod
    def _leaves(y: Tensor, *others: Tensor) -> list[Tensor]:
        return [x.detach().expand(-1, *y.shape[1:]).requires_grad_() for x in (y, *others)]

    def _call(self, y: Tensor, theta: Tensor, drive: Tensor) -> Tensor:
        batch = y.shape[1:]
        state, theta, drive = (x.expand(-1, *batch).flatten(1).T for x in (y, theta, drive))
        rate = self.model(drive[:, 0], state, drive[:, 1:], theta)
        if not isinstance(rate, Tensor):
            raise TypeError(f"model must return dy/dt as a tensor, not {type(rate).__name__}")
        if rate.shape != state.shape:
            raise ValueError(
                f"model returned shape {tuple(rate.shape)} for y of shape {tuple(state.shape)}: "
                "index components as y[..., i] and join them with torch.stack([...], dim=-1)"
            )
        return rate.to(y.dtype).T.reshape(y.shape)

    def _linearize(self, y: Tensor, theta: Tensor, drive: Tensor, keep_graph: bool) -> Tensor:
        """One backward pass over n copies of the batch, of which copy i gives row i."""
        n, batch = len(y), y.shape[1:]
        inputs = [x.unsqueeze(1).expand(-1, n, *batch).requires_grad_() for x in (y, theta)]
        rate = self._call(inputs[0], inputs[1], drive.unsqueeze(1))
        rows = torch.eye(n, dtype=y.dtype, device=y.device).view(n, n, *[1] * len(batch))
        by_state, by_theta = _gradients((rate * rows).sum(), inputs, keep_graph)
        return torch.cat([by_state.transpose(0, 1), rate[:, :1], by_theta.transpose(0, 1)], 1)
