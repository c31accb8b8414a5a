"""One batch's losses and constraints as a vector of rows, pooled over the ranks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.graph import Node

from torchmmx._inner import in_group

from .weighting import RowCounts

Rows = Tensor | Sequence[Tensor]

# Entrywise operations whose backward pass multiplies or divides by a value of the forward pass.
_NONLINEAR = {"Div", "Mul", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Log1P", "Exp", "Expm1"}
_NONLINEAR |= {"Abs", "Sigmoid", "Tanh", "Softplus"}
# Operations that pass zeros on by themselves. Any other, such as a sum over the batch, ends the
# arithmetic on the rows.
_HARMLESS = {"Add", "Sub", "Rsub", "Neg", "Cat", "Stack", "Where", "MaskedFill", "Clone", "ToCopy"}
_HARMLESS |= {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "T"}
_HARMLESS |= {"Select", "Slice", "Index", "Unbind", "Split", "Relu", "Clamp", "ClampMin"}

Gradients = tuple[Tensor | None, ...]


def stack_rows(arguments: dict[str, Rows | None], device: torch.device) -> tuple[Tensor, RowCounts]:
    """All rows in one vector, and how many there are of each kind."""
    kinds = []
    for name, given in arguments.items():
        parts: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        parts = [] if given is None else parts
        if not all(isinstance(part, Tensor) and part.is_floating_point() for part in parts):
            raise TypeError(
                f"{name} must be a floating-point tensor computed from the parameters, or a list "
                "of such tensors"
            )
        kinds.append([part.flatten().to(device) for part in parts])
    sizes = RowCounts(*(sum(part.numel() for part in parts) for parts in kinds))
    if not sizes.losses:
        raise ValueError("losses must hold at least one number")
    for name, parts in zip(arguments, kinds, strict=True):
        # A constant is refused unless it is NaN: it could never be minimised or met.
        constant = name != "losses" and not any(part.requires_grad for part in parts)
        if constant and not all(part.isnan().all() for part in parts):
            raise ValueError(f"{name} has no gradient; compute it without detach() or no_grad()")
    rows = torch.cat([part for parts in kinds for part in parts])
    if not rows.requires_grad:
        if not rows.isnan().all():
            raise ValueError("losses has no gradient; compute it without detach() or no_grad()")
        rows.requires_grad_()
    return rows, sizes


def pool_rows(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's mean over the ranks that have it, and this rank's share in it.

    Last comes whether every rank has every row. A row that none has stays NaN or infinite.
    """
    mine = values.abs() < torch.inf
    if not in_group():
        return values, mine, mine.all()
    totals, ranks = torch.stack([values.where(mine, 0), mine.to(values)]), dist.get_world_size()
    dist.all_reduce(totals)
    sums, counts = totals
    # DDP divides the gradient by the number of all ranks.
    return sums / counts, mine.to(values) * ranks / counts.clamp_min(1), (counts == ranks).all()


@contextmanager
def keeping_zero_gradients(rows: Tensor) -> Iterator[None]:
    """Within this, the last operations that made `rows` pass a zero gradient on as zero."""
    handles = [node.register_hook(_keep_zeros) for node in _last_operations(rows)]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def _last_operations(rows: Tensor) -> Iterator[Node]:
    waiting, seen = [rows.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        name = node.name().partition("Backward")[0]
        if name in _NONLINEAR:
            yield node
        if name in _NONLINEAR or name in _HARMLESS:
            waiting.extend(source for source, _ in node.next_functions)


def _keep_zeros(outgoing: Gradients, incoming: Gradients) -> Gradients:
    (received,) = incoming
    if received is None:
        return outgoing
    return tuple(
        part.masked_fill(received == 0, 0)
        if part is not None and part.shape == received.shape
        else part
        for part in outgoing
    )
