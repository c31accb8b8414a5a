"""Gradient ascent for a batch of independent problems, one for each example, within a ball.

`pgd` is projected gradient ascent with a fixed schedule of steps, for training. `adaptive_pgd`
adapts each example's step length, for attacks. Both work on offsets (B, m), in which the ball has
radius 1.
"""

import torch
from torch import Tensor

from torchmmx._inner import member_gradients

from .ball import BallRegion
from .region import Objective, keep_higher, value_at

# Step k of n in `pgd` has the length _FIRST_STEP - _STEP_DECAY k / n.
_FIRST_STEP = 1.25  # with n = 2, the steps add up to the ball's diameter
_STEP_DECAY = 1.0  # with a large n, the last steps are a quarter of the radius

_FIRST_ADAPTIVE_STEP = 2.0  # the diameter, so that one step can cross the ball
_SHRINK = 0.7  # after a step that fails; mild, as a failure at a kink says little about the length
_MOMENTUM = 0.25  # damps zigzags across a ridge


def pgd(objective: Objective, region: BallRegion, offset: Tensor, steps: int) -> Tensor:
    """The offset after ``steps`` projected steps of steepest ascent, of falling length.

    No step is checked, so each pass through the model buys one step. Two steps can cross the
    ball, so a linear model's worst vertex is reached from anywhere.
    """
    for step in range(steps):
        length = _FIRST_STEP - _STEP_DECAY * step / steps
        _, direction = _value_and_direction(objective, region, offset)
        offset = region.project(offset + length * direction)
    return offset


def adaptive_pgd(objective: Objective, region: BallRegion, offset: Tensor, steps: int) -> Tensor:
    """The best offset that projected ascent with momentum visits in ``steps`` steps.

    Each example has its own step length, which shrinks whenever its value fails to rise. Only
    directions of gradients and comparisons of values are used, so the scale of the objective has
    no effect.
    """
    value, direction = _value_and_direction(objective, region, offset)
    best, best_value = offset, value.nan_to_num(-torch.inf)
    length = torch.full_like(offset[:, :1], _FIRST_ADAPTIVE_STEP)
    previous = offset
    for _ in range(steps):
        # Where the objective is NaN there is no direction, so go back to the best point.
        target = torch.where(value.isnan()[:, None], best, offset + length * direction)
        target = region.project(target) + _MOMENTUM * (offset - previous)
        previous, previous_value = offset, value
        offset = region.project(target)
        value, direction = _value_and_direction(objective, region, offset)
        length = torch.where((value > previous_value)[:, None], length, _SHRINK * length)
        best, best_value = keep_higher(best, best_value, offset, value)
    return best


def higher_of_mirror_images(objective: Objective, region: BallRegion, offset: Tensor) -> Tensor:
    """For each example, ``offset`` or its mirror image, whichever has the higher value."""
    mirrored = region.project(-offset)
    value = value_at(objective, region, offset)
    mirrored_value = value_at(objective, region, mirrored)
    return keep_higher(offset, value, mirrored, mirrored_value)[0]


def averaged(objective: Objective, draws: int) -> Objective:
    """The mean of a random objective over ``draws`` calls: expectation over transformation.

    Each draw is differentiated at once, so that only one graph is in memory at a time.
    """

    def mean(inputs: Tensor) -> Tensor:
        if not inputs.requires_grad:
            return torch.stack([objective(inputs).detach() for _ in range(draws)]).mean(0)
        values, gradient = [], torch.zeros_like(inputs)
        for _ in range(draws):
            value = objective(inputs)
            gradient += member_gradients(value, inputs)[0].nan_to_num(0.0) / draws
            values.append(value.detach())
        # This term is 0, and gives the result the mean gradient.
        linear = (gradient * (inputs - inputs.detach())).reshape(len(inputs), -1).sum(1)
        return torch.stack(values).mean(0) + linear

    return mean


def _value_and_direction(
    objective: Objective, region: BallRegion, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """The values at ``offset`` and the directions of steepest ascent."""
    inputs, leaf = region.differentiable_inputs(offset)
    values = objective(inputs)
    return values.detach(), region.steepest(member_gradients(values, leaf)[0], offset)
