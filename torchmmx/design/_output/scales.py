"""The axis of a static input: in decades where its settings would crowd, as dilutions do."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CROWDED = 0.01  # of the range: on a linear axis, marks so near to its start overlap
_NEGLIGIBLE = 1e-12  # of the range: such a setting is the start itself, but for rounding


class Scale(NamedTuple):
    low: float
    high: float
    decades_from: float | None  # None for a linear axis

    def grid(self, count: int, like: Tensor) -> Tensor:
        """Places for a curve, `count` of them evenly along the axis."""
        shares = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
        ends = like.new_tensor([self.low, self.high])
        if self.decades_from is None:
            return ends[0].lerp(ends[1], shares)
        places = self.decades_from * (self.high / self.decades_from) ** shares
        return torch.cat([ends[:1], places.clamp(self.low, self.high)])

    def apply(self, ax: Axes) -> None:
        """Before anything is drawn. Zero, which no decade reaches, gets a short linear stretch."""
        if self.decades_from is None:
            return
        if self.low > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=self.decades_from)
        # The default labels are formulas, which a sheet does not typeset.
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("e-0", "e-"))
        ax.minorticks_off()


def scale_for(settings: Tensor, low: float, high: float) -> Scale:
    near = settings[settings < _CROWDED * high]
    near = near.where(near > _NEGLIGIBLE * high, low).unique()
    if low < 0 or len(near) < 2:
        return Scale(low, high, None)
    return Scale(low, high, low or 10 ** math.floor(near[near > 0][0].log10().item() - 1))
