"""Takes single rows' gradients, each by a backward pass that spares `.grad`, and condenses them.

A gradient is pooled over the ranks one parameter at a time, so a sharded model is never held whole.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._models import widened
from . import adam
from .compiled import donating_nodes, keeping_activations
from .estimates import GradientSketches
from .pace import RowExtent
from .rows import summed_over_ranks
from .shards import beside, is_sharded, whole


def measure(
    optimizer: Optimizer, rows: Tensor, seeds: Tensor, size: Tensor, sketches: GradientSketches
) -> tuple[Tensor, RowExtent]:
    """The sketches (k, width) and the extents of k rows' gradients, equal on all ranks.

    Each of the `seeds` (k, n) is the loss scale at one row, and 0 elsewhere. It is all 0 on a rank
    that lacks that row. `size` is `adam.metric_size`.
    """
    metric = adam.metric(optimizer, size)
    lengths = [part.root.numel() for part in metric]
    starts = list(accumulate(lengths[:-1], initial=0))
    # The metric's shape takes the sketch's signs once, which saves each row a pass over it.
    for part, signs in zip(metric, sketches.signs(sum(lengths)).split(lengths), strict=True):
        signs = signs.view(part.root.size()).to(part.root.device)
        part.shape.mul_(beside(signs, part.root))
    # Dividing by this averages over the ranks that have the row, and undoes the loss scale.
    divisors = summed_over_ranks(seeds.sum(1))
    folded, sums = [], []
    for gradients, divisor in zip(_row_gradients(optimizer, rows, seeds), divisors, strict=True):
        row_sketch, row_sums = seeds.new_zeros(()), seeds.new_zeros(())
        for gradient, part, start in zip(gradients, metric, starts, strict=True):
            pooled = summed_over_ranks(widened(adam.dense(gradient))).flatten()
            root, share, signed_shape = (whole(tensor).flatten() for tensor in part)
            row_sketch = row_sketch + sketches.fold(pooled * signed_shape, start) / divisor
            magnitude = pooled.abs().div_(divisor.to(pooled))
            row_sums = row_sums + RowExtent.sums(magnitude, root, share).to(seeds)
        folded.append(row_sketch)
        sums.append(row_sums)
    return torch.stack(folded), RowExtent.from_sums(torch.stack(sums), sum(lengths))


def _row_gradients(optimizer: Optimizer, rows: Tensor, seeds: Tensor) -> Iterator[Sequence[Tensor]]:
    """For each seed, the gradient of seed · rows in each trained parameter."""
    parameters = [parameter for _, parameter in adam.trained(optimizer)]
    compiled = donating_nodes(rows)
    for seed in seeds.to(rows.dtype):
        with keeping_activations(compiled):
            if any(map(is_sharded, parameters)):
                gradients = _sharded_gradients(optimizer, rows, seed)
            else:
                gradients = torch.autograd.grad(
                    rows, parameters, seed, retain_graph=True, materialize_grads=True
                )
        yield gradients


def _sharded_gradients(optimizer: Optimizer, rows: Tensor, seed: Tensor) -> tuple[Tensor, ...]:
    """As `torch.autograd.grad`, which would find zeros under FSDP.

    The graph holds gathered copies of the parameters, and FSDP's hooks write the shards' `.grad`.
    """
    held = {p: p.grad for group in optimizer.param_groups for p in group["params"]}
    for parameter in held:
        parameter.grad = None
    try:
        rows.backward(seed, retain_graph=True)
        if all(parameter.grad is None for parameter in held):
            raise RuntimeError(
                "the sharded parameters got no gradient; under FSDP, MinimaxOptimizer needs "
                "set_requires_gradient_sync(True) in every backward"
            )
        trained = [parameter for _, parameter in adam.trained(optimizer)]
        return tuple(torch.zeros_like(p) if p.grad is None else p.grad for p in trained)
    finally:
        for parameter, gradient in held.items():
            parameter.grad = gradient
