"""Anti-windup: limits the multiplier of a badly violated constraint on a few of many parameters.

Adam moves a parameter by about lr at most, so a row has a *top speed*. A multiplier beyond the one
that reaches it closes the row no faster. It only drowns the losses in the row's parameters, which
then all move alike, and it swells Adam's mean squares, which hold those parameters still for
hundreds of steps afterwards.

`damping` limits a correction by the size of the whole gradient, which is far too much for a row on
a few parameters. Such a row gets only its part of that limit, or an *allowance* in proportion to
the gradient in its own parameters if that is more. The allowance grows while the row closes well
below its top speed, as when the losses pull against it, and shrinks again when it keeps pace.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The least allowance, in units of `RowExtent.matching_weight`. It is below 1, so that the losses
# still decide which parameters give way, and since the correction itself adds to that unit.
_MIN_ALLOWANCE = 0.6
_MAX_ALLOWANCE = 1e3  # so that a long stall is forgotten within a few hundred steps
_PACE = 0.3  # the share of its top speed below which a row closes too slowly
_DOUBLING_STEPS = 20  # of the allowance of a row that stands still; twice the lag of the momentum


class RowExtent(NamedTuple):
    """How the gradients a of some rows lie among the N parameters. Each field is (rows,).

    Every sum counts a parameter by its share of the largest lr.
    """

    top_speed: Tensor  # Σ |a|: how far a step can move the row, per unit of lr
    coverage: Tensor  # (Σ |a|)² / (N Σ a²): the share of the parameters that it depends on
    # Σ |a| √v / Σ a²: the weight at which the row's gradient is as large as Adam's usual one, √v.
    matching_weight: Tensor

    @staticmethod
    def sums(magnitude: Tensor, root: Tensor, share: Tensor) -> Tensor:
        """(Σ |a|, Σ a², Σ |a| √v) over some of the parameters, from |a| and `root` = √v."""
        counted = magnitude * share
        return torch.stack([counted.sum(), counted @ magnitude, counted @ root])

    @classmethod
    def from_sums(cls, sums: Tensor, parameters: int) -> "RowExtent":
        absolute, squares, products = sums.unbind(1)
        return cls(absolute, absolute.square() / (parameters * squares), products / squares)


class Pace:
    """Each row's last measured extent, and its allowance."""

    # Keys of the optimizer's state_dict.
    STATE = (*RowExtent._fields, "allowance", "distance")

    def __init__(self, count: int, like: Tensor) -> None:
        # Until it is measured, a row counts as one on all parameters.
        self.top_speed = like.new_zeros(count)
        self.coverage = like.new_ones(count)
        self.matching_weight = like.new_zeros(count)
        self.allowance = like.new_full((count,), _MIN_ALLOWANCE)
        self.distance = like.new_zeros(count)  # from the row's limit, at the last tuning

    @property
    def allowed_weight(self) -> Tensor:
        """What a correction may add to each row's weight, however few its parameters."""
        return self.allowance * self.matching_weight

    def update(self, rows: Tensor, extent: RowExtent) -> None:
        """Take in the `extent` of the rows numbered `rows`, unless it is not finite."""
        usable = torch.stack(extent).isfinite().all(0)
        # The highest speed stays, or a row could keep pace by flattening out short of its limit.
        extent = extent._replace(top_speed=extent.top_speed.maximum(self.top_speed[rows]))
        for name, new in extent._asdict().items():
            known = getattr(self, name)
            known.index_copy_(0, rows, new.where(usable, known[rows]))

    def adapt(self, distance: Tensor, steps: int, lr: float) -> None:
        """Grow or shrink the allowances, by each row's progress in the last `steps`.

        `distance` is the size of each row's residual, and 0 for an inactive row.
        """
        expected = _PACE * self.distance.clamp_max(steps * lr * self.top_speed)
        progress = self.distance - distance
        # 1 for a row that stands still, 0 at the expected pace, and -1 at twice that or at rest.
        shortfall = (1 - progress / expected).where(expected > 0, -1).clamp(-1, 1)
        allowance = self.allowance * torch.exp2(shortfall * (steps / _DOUBLING_STEPS))
        self.allowance = allowance.clamp(_MIN_ALLOWANCE, _MAX_ALLOWANCE)
        self.distance = distance
