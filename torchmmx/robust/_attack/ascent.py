"""Projected ascent on one independent problem per example."""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor

from .region import Region

Objective = Callable[[Tensor], Tensor]
"""Maps perturbed inputs (B, ...) to one value per example (B,)."""

_DIAMETER = 2.0  # the first step can cross the unit ball
_SHRINK = 0.7  # mild, as a failure at a kink says little about the step length
_FIRST_STEP, _FALL = 1.25, 1.0  # of `climb`: two steps add up to the diameter, many end short
_MOMENTUM = 0.25  # damps zigzags across a ridge

_FIRST_SHARE = 0.3  # of an input, in the first window; the last is one component
_MOST_CHANNELS = 4  # beyond this, a second dimension is taken for places and not for colours


def pgd(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
    """Take ever shorter steps, unchecked: the most ascent per pass, for training.

    Two can cross the ball, so a linear model's worst vertex is reached from anywhere.
    """
    for step in range(steps):
        size = _FIRST_STEP - _FALL * step / steps
        offset = region.project(offset + size * _probe(objective, region, offset)[1])
    return offset


def adaptive_pgd(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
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


def higher_of_mirror_images(objective: Objective, region: Region, offset: Tensor) -> Tensor:
    """For each example, ``offset`` or its mirror image, whichever has the higher value."""
    mirrored = region.project(-offset)
    value, mirrored_value = (value_at(objective, region, each) for each in (offset, mirrored))
    return keep_higher(offset, value, mirrored, mirrored_value)[0]


def value_at(objective: Objective, region: Region, offset: Tensor) -> Tensor:
    """The objective at ``offset``, with no graph."""
    # Not under no_grad: a model may differentiate inside, and attention takes another path there.
    return objective(region.inputs(offset)).detach()


def keep_higher(
    offset: Tensor, value: Tensor, trial: Tensor, trial_value: Tensor
) -> tuple[Tensor, Tensor]:
    """For each example, the offset with the higher value, and that value. A NaN trial loses."""
    higher = trial_value > value
    return torch.where(higher[:, None], trial, offset), torch.where(higher, trial_value, value)


def input_gradient(values: Tensor, inputs: Tensor) -> Tensor:
    """Each value's gradient in its row of ``inputs``; 0 if autograd finds no path."""
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(values.sum(), inputs, materialize_grads=True)[0]


def averaged(objective: Objective, draws: int) -> Objective:
    """The mean of a random objective and of its gradient, with one graph in memory at a time."""

    def mean(inputs: Tensor) -> Tensor:
        if not inputs.requires_grad:
            return torch.stack([objective(inputs).detach() for _ in range(draws)]).mean(0)
        values, gradient = [], torch.zeros_like(inputs)
        for _ in range(draws):
            value = objective(inputs)
            gradient += input_gradient(value, inputs).nan_to_num(0.0) / draws
            values.append(value.detach())
        linear = (gradient * (inputs - inputs.detach())).reshape(len(inputs), -1).sum(1)
        return torch.stack(values).mean(0) + linear

    return mean


def _probe(objective: Objective, region: Region, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The values at ``offset`` and the directions of steepest ascent."""
    inputs = region.inputs(offset).requires_grad_()
    values = objective(inputs)
    return values.detach(), region.steepest(input_gradient(values, inputs), offset)


class SquareAttack:
    """Draws the trials. Windows are drawn on the host, and are the same for all examples."""

    def __init__(self, shape: torch.Size, generator: torch.Generator) -> None:
        self._generator, self._host = generator, random.Random(generator.initial_seed())
        colours = len(shape) > 2 and shape[0] <= _MOST_CHANNELS
        self._shape = tuple(shape) if colours else (1, *(shape or (1,)))

    def improve(
        self,
        objective: Objective,
        region: Region,
        offset: Tensor,
        value: Tensor,
        progress: list[float],
    ) -> tuple[Tensor, Tensor]:
        """One trial for each entry of ``progress``, which runs from 0 to 1 over a whole search."""
        for done in progress:
            trial = self._trial(region, offset, done)
            found = value_at(objective, region, trial)
            # A tie is taken, to cross the plateaus of a model that rounds.
            taken = found >= value
            offset, value = trial.where(taken[:, None], offset), found.where(taken, value)
        return offset, value

    def stripes(self, region: Region) -> Tensor:
        """A start that varies along the last dimension only: networks are weak against those."""
        inner = (1,) * (len(self._shape) - 2)
        signs = self._signs(region.origin(), self._shape[0], *inner, self._shape[-1])
        return region.to_boundary(signs.expand(-1, *self._shape).flatten(1))

    def _trial(self, region: Region, offset: Tensor, done: float) -> Tensor:
        places = self._shape[1:]
        share = _FIRST_SHARE ** (1 - done) / math.prod(places) ** done
        window = [slice(None), slice(None)]
        for size in places:
            side = max(1, round(size * share ** (1 / max(1, sum(n > 1 for n in places)))))
            first = self._host.randint(0, size - side)
            window.append(slice(first, first + side))
        trial = offset.reshape(-1, *self._shape).clone()
        patch = trial[tuple(window)]
        signs = self._signs(offset, self._shape[0], *(1,) * len(places))
        if not region.is_cube:
            patch += signs * math.sqrt(share / patch[0].numel())
            return region.to_boundary(trial.flatten(1))
        # A trial that would change nothing is turned round. A clipped component may rest at 0.
        patch.copy_(signs)
        same = (
            (region.project(trial.flatten(1)) == offset).all(1).view(-1, *(1,) * len(self._shape))
        )
        patch.copy_(signs.where(~same, -signs))
        return region.project(trial.flatten(1))

    def _signs(self, like: Tensor, *shape: int) -> Tensor:
        return like.new_empty(len(like), *shape).bernoulli_(generator=self._generator) * 2 - 1
