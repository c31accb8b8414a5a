"""One batch's losses and constraints as a vector of *rows*, of which some may be missing.

A row that is NaN, such as the mean 0 / 0 of an absent group, must stay out of the gradient. A
weight of zero is not enough, since the backward pass of that division computes 0 / 0 again. So
hooks on the last operations that made the rows pass a zero gradient on as zero.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.graph import Node

from torchmmx._inner import graph_nodes
from torchmmx._ranks import in_group

from .shards import is_sharded, whole
from .weighting import RowCounts

Rows = Tensor | Sequence[Tensor]
Gradients = tuple[Tensor | None, ...]

# Entrywise operations whose backward pass multiplies or divides by a value of the forward pass.
_NONLINEAR = {
    *("Div", "Mul", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Log1P", "Exp", "Expm1"),
    *("Abs", "Sigmoid", "Tanh", "Softplus"),
}
# Operations that pass zeros on by themselves. One in neither set, such as a sum over the batch,
# belongs to the model and not to the rows, and the search for operations to hook ends there.
_ZERO_PRESERVING = {
    *("Add", "Sub", "Rsub", "Neg", "Cat", "Stack", "Where", "MaskedFill", "Clone", "ToCopy"),
    *("View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "T"),
    *("Select", "Slice", "Index", "Unbind", "Split", "Relu", "Clamp", "ClampMin"),
}
_MAX_NAMED = 5  # rows in a message


def row_names(counts: RowCounts) -> list[str]:
    """Each row as the caller of `backward` knows it, such as ``ineq[0]``."""
    return [f"{kind}[{i}]" for kind, count in counts._asdict().items() for i in range(count)]


def listed(rows: list[str]) -> str:
    """The first few of `rows`, for a message."""
    more = f" and {len(rows) - _MAX_NAMED} more" if len(rows) > _MAX_NAMED else ""
    return ", ".join(rows[:_MAX_NAMED]) + more


@torch.enable_grad()  # `backward` may be called from a hook, where autograd is off
def stack_rows(
    losses: Rows, eq: Rows | None, ineq: Rows | None, device: torch.device
) -> tuple[Tensor, RowCounts]:
    """The checked arguments of `backward` as one vector, and how many rows each has."""
    loss_parts = _flat_parts("losses", losses, device)
    eq_parts = _flat_parts("eq", eq, device)
    ineq_parts = _flat_parts("ineq", ineq, device)
    counts = RowCounts(*(sum(map(len, parts)) for parts in (loss_parts, eq_parts, ineq_parts)))
    if not counts.losses:
        raise ValueError("losses must hold at least one number")
    _require_gradient("eq", eq_parts)
    _require_gradient("ineq", ineq_parts)
    rows = torch.cat(loss_parts + eq_parts + ineq_parts)
    # The losses may be constant if a constraint has a gradient.
    _require_gradient("losses", [rows])
    if not rows.requires_grad:  # every row is missing, and the backward pass will do nothing
        rows.requires_grad_()
    return rows, counts


def _flat_parts(name: str, given: Rows | None, device: torch.device) -> list[Tensor]:
    """One argument of `backward` as a list of vectors on `device`."""
    if given is None:
        return []
    parts: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(part, Tensor) and part.is_floating_point() for part in parts):
        raise TypeError(
            f"{name} must be a floating-point tensor computed from the parameters, or a list "
            "of such tensors"
        )
    return [whole(part).flatten().to(device) for part in parts]


def _require_gradient(name: str, parts: list[Tensor]) -> None:
    """Refuse rows that are all constant, which no step could change, unless all are missing."""
    is_constant = not any(part.requires_grad for part in parts)
    if is_constant and not all(part.isnan().all() for part in parts):
        raise ValueError(f"{name} has no gradient; compute it without detach() or no_grad()")


def pool_rows(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pool this rank's `values` (n,) with those of the other ranks.

    Returns:
        Each row's mean over the ranks that have it; NaN or infinite if none has.
        The factor on each row in this rank's backward pass; 0 where this rank lacks the row.
        Whether every rank has every row.
    """
    present = values.abs() < torch.inf
    if not in_group():
        return values, present, present.all()
    ranks = dist.get_world_size()
    totals = torch.stack([values.where(present, 0), present.to(values)])
    dist.all_reduce(totals)
    sums, counts = totals
    # DDP divides the gradient by the number of all ranks, and not of those that have the row.
    factors = present.to(values) * ranks / counts.clamp_min(1)
    return sums / counts, factors, (counts == ranks).all()


def summed_over_ranks(tensor: Tensor) -> Tensor:
    if is_sharded(tensor):  # FSDP has taken the mean already
        return whole(tensor) * dist.get_world_size()
    if in_group():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(tensor)
    return tensor


@contextmanager
def keeping_zero_gradients(rows: Tensor) -> Iterator[None]:
    """Within this, the last operations that made `rows` pass a zero gradient on as zero."""
    handles = [node.register_hook(_keep_zeros) for node in _last_nonlinear_nodes(rows)]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def _last_nonlinear_nodes(rows: Tensor) -> list[Node]:
    def operation(node_name: str) -> str:
        return node_name.partition("Backward")[0]

    def keeps_zeros(node_name: str) -> bool:
        return operation(node_name) in _NONLINEAR or operation(node_name) in _ZERO_PRESERVING

    nodes = graph_nodes(rows, beyond=keeps_zeros)
    return [node for node in nodes if operation(node.name()) in _NONLINEAR]


def _keep_zeros(outgoing: Gradients, incoming: Gradients) -> Gradients:
    """A node's hook: where the gradient that it received is 0, so are those that it passes on."""
    (received,) = incoming
    if received is None:
        return outgoing

    def masked(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or gradient.shape != received.shape:
            return gradient
        return gradient.masked_fill(received == 0, 0)

    return tuple(map(masked, outgoing))
