"""Which rows are worth a backward pass, where each costs one."""

import torch
from torch import Tensor

from .point import Point

_REACH = 2.0  # times the largest rise of a row in the last step, within which a row counts as near


def near_active(old: Point, new: Point, carried: Tensor) -> Tensor:
    """The rows of `new` that have weight, or that a step like the one from `old` could make active.

    `carried` holds the value at `new` of each row of `old`.
    """
    levels = carried.clone()
    levels[: old.sizes[0]] -= new.value
    rises = (levels - old.levels).nan_to_num(0, 0, 0).clamp_min_(0).split_with_sizes(old.sizes)
    # The rows of eq and ineq keep their places, while a working set is sorted and pruned.
    reach = [
        rise if block in (1, 2) else rise.max().expand(size)
        for block, (rise, size) in enumerate(zip(rises, new.sizes, strict=True))
    ]
    reach[1] = torch.full_like(reach[1], torch.inf)  # an equality is active on both sides
    return (new.levels >= -_REACH * torch.cat(reach)) | (new.weights != 0)


def overlooked(old: Point, carried: Tensor) -> Tensor | None:
    """The rows that have no gradient at `old`, and got in the way of a step from there."""
    if old.skipped is None:
        return None
    count = old.sizes[0]
    limits = torch.zeros_like(carried)
    limits[:count] = carried[:count].masked_fill(old.skipped[:count], -torch.inf).max()
    found = old.skipped & (carried > limits)
    return found if found.any() else None
