"""Projected ascent on one independent problem per example."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._region import Region

Objective = Callable[[Tensor], Tensor]
"""Maps perturbed inputs (B, ...) to one value per example (B,)."""

_DIAMETER = 2.0  # the first step can cross the unit ball
_SHRINK = 0.7  # mild, as a failure at a kink says little about the step length
_MOMENTUM = 0.25  # damps zigzags across a ridge


def climb(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
    """Take steps of length eps, unchecked: the most ascent per pass, for training."""
    for _ in range(steps):
        _, direction = _probe(objective, region, offset)
        offset = region.project(offset + direction)
    return offset


def maximize(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
    """The best offset visited, with a step length for each example that shrinks on a failure.

    Only directions of gradients and comparisons of values are used, so the scale of the
    objective has no effect.
    """
    value, direction = _probe(objective, region, offset)
    best, best_value = offset, value.nan_to_num(-torch.inf)
    size = torch.full_like(offset[:, :1], _DIAMETER)
    previous = offset
    for _ in range(steps):
        # Where the objective is NaN there is no direction, so go back to the best point.
        target = region.project(
            torch.where(value.isnan()[:, None], best, offset + size * direction)
        )
        previous, offset = offset, region.project(target + _MOMENTUM * (offset - previous))
        last, (value, direction) = value, _probe(objective, region, offset)
        size = torch.where((value > last)[:, None], size, _SHRINK * size)
        best, best_value = keep_higher(best, best_value, offset, value)
    return best


@torch.no_grad()
def higher_side(objective: Objective, region: Region, offset: Tensor) -> Tensor:
    """For each example, ``offset`` or its mirror image, whichever has the higher value."""
    mirrored = region.project(-offset)
    value, mirrored_value = (objective(region.inputs(each)) for each in (offset, mirrored))
    return keep_higher(offset, value, mirrored, mirrored_value)[0]


def keep_higher(
    offset: Tensor, value: Tensor, trial: Tensor, trial_value: Tensor
) -> tuple[Tensor, Tensor]:
    """For each example, the offset with the higher value, and that value. A NaN trial loses."""
    higher = trial_value > value
    return torch.where(higher[:, None], trial, offset), torch.where(higher, trial_value, value)


def _probe(objective: Objective, region: Region, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The values at ``offset`` and the directions of steepest ascent."""
    inputs = region.inputs(offset).requires_grad_()
    values = objective(inputs)
    gradient = None
    if values.requires_grad:
        (gradient,) = torch.autograd.grad(values.sum(), inputs, allow_unused=True)
    if gradient is None:
        raise ValueError(
            "the loss has no gradient in the inputs, so no worst case can be searched for; "
            "remove detach(), no_grad() and other steps autograd cannot follow from the model "
            "and the loss"
        )
    return values.detach(), region.steepest(gradient, offset)
