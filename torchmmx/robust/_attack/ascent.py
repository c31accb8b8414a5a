"""Maximisers for a batch of independent problems, one for each example, within a `Region`.

`pgd` is projected gradient ascent with a fixed schedule of steps, for training. `adaptive_pgd`
adapts each example's step length, for attacks. `SquareAttack` needs no gradients. All work on
offsets (B, m), in which the ball has radius 1.
"""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor

from torchmmx._inner import member_gradients

from .region import Region

Objective = Callable[[Tensor], Tensor]
"""Maps perturbed inputs (B, ...) to one value per example (B,)."""

# Step k of n in `pgd` has the length _FIRST_STEP - _STEP_DECAY k / n.
_FIRST_STEP = 1.25  # with n = 2, the steps add up to the ball's diameter
_STEP_DECAY = 1.0  # with a large n, the last steps are a quarter of the radius

_FIRST_ADAPTIVE_STEP = 2.0  # the diameter, so that one step can cross the ball
_SHRINK = 0.7  # after a step that fails; mild, as a failure at a kink says little about the length
_MOMENTUM = 0.25  # damps zigzags across a ridge

_FIRST_WINDOW_SHARE = 0.3  # of the positions, in the Square attack's first window
_MAX_CHANNELS = 4  # an example's first dimension holds colours up to this size, else positions


def pgd(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
    """The offset after ``steps`` projected steps of steepest ascent, of falling length.

    No step is checked, so each pass through the model buys one step. Two steps can cross the
    ball, so a linear model's worst vertex is reached from anywhere.
    """
    for step in range(steps):
        length = _FIRST_STEP - _STEP_DECAY * step / steps
        _, direction = _value_and_direction(objective, region, offset)
        offset = region.project(offset + length * direction)
    return offset


def adaptive_pgd(objective: Objective, region: Region, offset: Tensor, steps: int) -> Tensor:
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


def higher_of_mirror_images(objective: Objective, region: Region, offset: Tensor) -> Tensor:
    """For each example, ``offset`` or its mirror image, whichever has the higher value."""
    mirrored = region.project(-offset)
    value = value_at(objective, region, offset)
    mirrored_value = value_at(objective, region, mirrored)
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
    objective: Objective, region: Region, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """The values at ``offset`` and the directions of steepest ascent."""
    inputs = region.inputs(offset).requires_grad_()
    values = objective(inputs)
    return values.detach(), region.steepest(member_gradients(values, inputs)[0], offset)


class SquareAttack:
    """Random search after the Square attack (Andriushchenko et al., 2020), for any shape of input.

    It stays on the ball's boundary, and each trial changes one window of the input, since
    neighbouring components tend to act together. The windows shrink as a run goes on. They are
    drawn on the host and are the same for all examples, while the signs in them differ.
    """

    def __init__(self, shape: torch.Size, generator: torch.Generator) -> None:
        """``shape`` is that of one example."""
        self._generator = generator
        self._host_generator = random.Random(generator.initial_seed())
        # An example is viewed as (channels, *positions), with at least one dimension of positions.
        has_channels = len(shape) > 2 and shape[0] <= _MAX_CHANNELS
        self._shape = tuple(shape) if has_channels else (1, *(shape or (1,)))

    def improve(
        self, objective: Objective, region: Region, offset: Tensor, progress: list[float]
    ) -> Tensor:
        """The best offsets after one trial for each entry of ``progress``.

        The entries say how far the run has come, from 0 to 1, and so set the windows' sizes.
        """
        value = value_at(objective, region, offset).nan_to_num(-torch.inf)
        for done in progress:
            trial = self._trial(region, offset, done)
            trial_value = value_at(objective, region, trial)
            # A tie is accepted, to cross the plateaus of a model that rounds.
            accepted = trial_value >= value
            offset = trial.where(accepted[:, None], offset)
            value = trial_value.where(accepted, value)
        return offset

    def stripes(self, region: Region) -> Tensor:
        """A start of random vertical stripes in each channel, against which networks are weak."""
        inner = (1,) * (len(self._shape) - 2)
        signs = self._signs(region.origin(), self._shape[0], *inner, self._shape[-1])
        return region.to_boundary(signs.expand(-1, *self._shape).flatten(1))

    def _trial(self, region: Region, offset: Tensor, done: float) -> Tensor:
        """``offset`` with one window moved up or down, at random for each example and channel."""
        channels, *positions = self._shape
        # The window's share of the positions falls geometrically, to a single one.
        share = _FIRST_WINDOW_SHARE ** (1 - done) / math.prod(positions) ** done
        trial = offset.reshape(-1, *self._shape).clone()
        patch = trial[self._window(share)]  # a view, through which the trial is changed
        signs = self._signs(offset, channels, *(1,) * len(positions))
        if not region.is_cube:
            patch += signs * math.sqrt(share / patch[0].numel())  # a change of norm √share
            return region.to_boundary(trial.flatten(1))
        # Where the signs would change nothing, take the opposite ones. The comparison comes after
        # the projection, since `clip` may hold a component short of ±1.
        patch.copy_(signs)
        unchanged = (region.project(trial.flatten(1)) == offset).all(1)
        unchanged = unchanged.view(-1, *(1,) * len(self._shape))
        patch.copy_(signs.where(~unchanged, -signs))
        return region.project(trial.flatten(1))

    def _window(self, share: float) -> tuple[slice, ...]:
        """An index of all examples and channels, and a random box of ``share`` of the positions."""
        positions = self._shape[1:]
        dimensions = max(1, sum(size > 1 for size in positions))
        window = [slice(None), slice(None)]
        for size in positions:
            side = max(1, round(size * share ** (1 / dimensions)))
            first = self._host_generator.randint(0, size - side)
            window.append(slice(first, first + side))
        return tuple(window)

    def _signs(self, like: Tensor, *shape: int) -> Tensor:
        """Random entries of ±1, of shape (len(like), *shape)."""
        return like.new_empty(len(like), *shape).bernoulli_(generator=self._generator) * 2 - 1
