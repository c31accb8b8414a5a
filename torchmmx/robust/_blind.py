"""Random search, for a model whose gradients are of no use.

Like the Square attack (Andriushchenko et al., 2020), it stays on the ball's boundary and changes
one window at a time, since neighbouring components tend to act together. It takes any shape.
"""

import math
import random

import torch
from torch import Tensor

from ._ascent import Objective, value_at
from ._region import Region

_FIRST_SHARE = 0.3  # of an input, in the first window; the last is one component
_MOST_CHANNELS = 4  # beyond this, a second dimension is taken for places and not for colours


class RandomSearch:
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
        return region.outermost(signs.expand(-1, *self._shape).flatten(1))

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
            return region.outermost(trial.flatten(1))
        # A trial that would change nothing is turned round. A clipped component may rest at 0.
        patch.copy_(signs)
        same = (
            (region.project(trial.flatten(1)) == offset).all(1).view(-1, *(1,) * len(self._shape))
        )
        patch.copy_(signs.where(~same, -signs))
        return region.project(trial.flatten(1))

    def _signs(self, like: Tensor, *shape: int) -> Tensor:
        return like.new_empty(len(like), *shape).bernoulli_(generator=self._generator) * 2 - 1
