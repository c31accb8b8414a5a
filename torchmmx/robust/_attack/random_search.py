"""Maximisers that need no gradient: each trial changes the best offset so far at random."""

import math
import random
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .ball import BallRegion
from .region import Objective, Region, value_at
from .set_region import SetRegion

R = TypeVar("R", bound=Region)

_FIRST_WINDOW_SHARE = 0.3  # of the positions, in the Square attack's first window
_MAX_CHANNELS = 4  # an example's first dimension holds colours up to this size, else positions

# Lengths of the random steps in a set, as shares of its diameter.
_FIRST_STEP = 0.5  # reaches any point from the centre
_LAST_STEP = 0.02  # about the width of a plateau, where a shift is rounded to whole pixels


class RandomSearch(ABC, Generic[R]):
    def __init__(self, generator: torch.Generator) -> None:
        self._generator = generator

    def improve(
        self, objective: Objective, region: R, offset: Tensor, progress: list[float]
    ) -> Tensor:
        """The best offsets after one trial for each entry of ``progress``.

        The entries say how far the run has come, from 0 to 1, and so set the sizes of the changes.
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

    @abstractmethod
    def start(self, region: R) -> Tensor:
        """An offset from which to begin a fresh run."""

    @abstractmethod
    def _trial(self, region: R, offset: Tensor, done: float) -> Tensor: ...


class RandomSteps(RandomSearch[SetRegion]):
    """Steps in random directions within a set, whose length falls geometrically."""

    def start(self, region: SetRegion) -> Tensor:
        return region.random(self._generator)

    def _trial(self, region: SetRegion, offset: Tensor, done: float) -> Tensor:
        share = _FIRST_STEP ** (1 - done) * _LAST_STEP**done
        return region.members.nearby(offset, share, self._generator)


class SquareAttack(RandomSearch[BallRegion]):
    """Random search after the Square attack (Andriushchenko et al., 2020), for any shape of input.

    It stays on the ball's boundary, and each trial changes one window of the input, since
    neighbouring components tend to act together. The windows shrink as a run goes on. They are
    drawn on the host and are the same for all examples, while the signs in them differ.
    """

    def __init__(self, shape: torch.Size, generator: torch.Generator) -> None:
        """``shape`` is that of one example."""
        super().__init__(generator)
        self._host_generator = random.Random(generator.initial_seed())
        # An example is viewed as (channels, *positions), with at least one dimension of positions.
        has_channels = len(shape) > 2 and shape[0] <= _MAX_CHANNELS
        self._shape = tuple(shape) if has_channels else (1, *(shape or (1,)))

    def start(self, region: BallRegion) -> Tensor:
        """Random vertical stripes in each channel, against which networks are weak."""
        inner = (1,) * (len(self._shape) - 2)
        signs = self._signs(region.origin(), self._shape[0], *inner, self._shape[-1])
        return region.to_boundary(signs.expand(-1, *self._shape).flatten(1))

    def _trial(self, region: BallRegion, offset: Tensor, done: float) -> Tensor:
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
