"""The kernel as one differentiable torch function. It runs on the host, in float64."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..failures import ILL_POSED, stuck_at
from ..floors import Accuracy
from .blocks import Blocks
from .cache import Kernel
from .storage import Failure


class Integration(NamedTuple):
    solution: Tensor  # (B, S + 1, n, columns): z at the edges
    failure: str | None  # why the last member that is NaN failed


def integrate(
    kernel: Kernel,
    accuracy: Accuracy,
    theta: Tensor,
    initial: Tensor,
    edges: Tensor,
    u_start: Tensor,
    u_end: Tensor,
) -> Integration:
    """`initial` is (B, n, columns): [y | S], or y alone. The rest is as in `Engine.solve`."""
    inputs = theta, initial, edges, u_start, u_end
    taped = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    with np.errstate(all="ignore"):
        blocks = _run(kernel, accuracy, taped, *map(_on_host, inputs))
    return Integration(_AtEdges.apply(blocks, *inputs), _why_failed(blocks))


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().to("cpu", torch.float64).numpy()


def _run(kernel: Kernel, accuracy: Accuracy, taped: bool, *arrays: np.ndarray) -> Blocks:
    theta, initial, edges, u_start, u_end = arrays
    drive = [edges[:, :-1, None], u_start, np.diff(edges)[..., None], u_end - u_start]
    inputs = np.concatenate([theta, np.concatenate(drive, 2).reshape(len(theta), -1)], 1)
    return Blocks(kernel, inputs, initial.transpose(0, 2, 1), accuracy, taped)


def _why_failed(blocks: Blocks) -> str | None:
    if not len(failed := blocks.failures.nonzero()[0]):
        return None
    # A member that could not even start says less about the model than one that got stuck.
    stuck = failed[blocks.failures[failed] != Failure.ILL_POSED]
    return stuck_at(blocks.times[stuck[-1]]) if len(stuck) else ILL_POSED


class _AtEdges(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Blocks, theta: Tensor, initial: Tensor, *_: Tensor) -> Tensor:
        ctx.blocks, ctx.parameters = blocks, theta.shape[1]
        z = np.concatenate([_on_host(initial)[:, None], blocks.ends().transpose(0, 1, 3, 2)], 1)
        z[blocks.failures > 0] = np.nan
        return torch.from_numpy(z).to(initial)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, given: Tensor) -> tuple[Tensor | None, ...]:
        weights, failed = _on_host(given), ctx.blocks.failures > 0
        size, edges, n, _ = weights.shape
        by_inputs, by_initial = ctx.blocks.pull_back(weights[:, 1:].transpose(0, 1, 3, 2))
        with np.errstate(all="ignore"):
            by_initial = by_initial.reshape(size, -1, n).transpose(0, 2, 1) + weights[:, 0]
            by_inputs[failed], by_initial[failed] = 0, 0
            by_segment = by_inputs[:, ctx.parameters :].reshape(size, edges - 1, 2, -1)
            by_start, by_end = by_segment[:, :, 0] - by_segment[:, :, 1], by_segment[:, :, 1]
            by_edges = np.zeros((size, edges))
            by_edges[:, :-1] = by_start[..., 0]
            by_edges[:, 1:] += by_end[..., 0]
        by_theta = by_inputs[:, : ctx.parameters]
        gradients = by_theta, by_initial, by_edges, by_start[..., 1:], by_end[..., 1:]
        return None, *(torch.from_numpy(gradient).to(given) for gradient in gradients)
