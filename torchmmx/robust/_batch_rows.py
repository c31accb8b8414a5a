"""One batch's losses and constraints as a vector of rows, pooled over the ranks."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchmmx._inner import in_group

from ._weighting import Sizes

Rows = Tensor | Sequence[Tensor]


def stacked(arguments: dict[str, Rows | None], device: torch.device) -> tuple[Tensor, Sizes]:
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
    sizes = Sizes(*(sum(part.numel() for part in parts) for parts in kinds))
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


def pooled(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
