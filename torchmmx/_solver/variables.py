"""The solver's x: the variables that can move, measured from the start in units of their scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .layout import Layout, read_bounds
from .sparse import SparseRows

_PUSH = 1e-4  # how far a start on a bound is moved inside, in units of the scale
_UNITS = 10  # of its scale in the range of a variable, so that a unit step is a modest one
_WIDE = 1000  # scales, beyond which bounds only stand in for infinity


class Variables:
    """The user's variables are `origin + scale * x`; those with equal bounds are left out."""

    def __init__(self, layout: Layout, bounds: object) -> None:
        self.layout = layout
        if not sum(layout.sizes):
            raise ValueError(
                "x0 holds no variables. Give a tensor with at least one entry, or a module with "
                "a parameter that requires grad."
            )
        start = layout.flat()
        if not start.isfinite().all():
            raise ValueError("x0 contains NaN or infinity: give a finite start point.")
        lower, upper = read_bounds(layout, bounds)
        self._all = start.clamp(lower, upper)
        movable = lower < upper
        self._movable = None if movable.all() else movable.nonzero()[:, 0]
        self.lower, self.upper, start = (self._select(v) for v in (lower, upper, self._all))
        self.size = len(start)
        scale = _first_scale(start, self.upper - self.lower)
        on_bound = (start == self.lower) | (start == self.upper)
        push = _PUSH * on_bound * torch.where(start == 0, scale, torch.minimum(scale, start.abs()))
        self.set(start.clamp(self.lower + push, self.upper - push), scale)

    def set(self, origin: Tensor, scale: Tensor) -> None:
        self.origin, self.scale = origin, scale
        self._bound: tuple[Tensor, Any, Sequence[Tensor]] | None = None

    def rescale(self, factors: Tensor) -> None:
        self.set(
            self.origin, torch.minimum(self.scale * factors, (self.upper - self.lower) / _UNITS)
        )

    def limits(self) -> tuple[Tensor, Tensor]:
        """The bounds on the solver's x."""
        return (self.lower - self.origin) / self.scale, (self.upper - self.origin) / self.scale

    def bind(self, x: Tensor) -> tuple[Any, Sequence[Tensor]]:
        if self._bound is None or self._bound[0] is not x:
            self._bound = x, *self.layout.bind(self.flat(x))
        return self._bound[1:]

    def export(self, x: Tensor) -> Any:
        self._bound = None
        return self.layout.export(self.flat(x))

    def flat(self, x: Tensor) -> Tensor:
        """All the user's variables at x."""
        moved = torch.addcmul(self.origin, self.scale, x).clamp(self.lower, self.upper)
        return moved if self._movable is None else self._all.index_put((self._movable,), moved)

    def pull_back(self, gradients: Tensor) -> Tensor:
        return self._select(gradients) * self.scale

    def pull_back_sparse(self, rows: SparseRows) -> SparseRows:
        if self._movable is not None:
            movable = torch.zeros_like(self._all, dtype=torch.bool)
            rows = rows.select(1, movable.index_fill_(0, self._movable, True))
        return rows * self.scale

    def multipliers(self, duals: Tensor) -> Any:
        """The multipliers of one side's bounds, shaped like x, with 0 for a fixed variable."""
        values = duals / self.scale
        if self._movable is not None:
            values = torch.zeros_like(self._all).index_put((self._movable,), values)
        return self.layout.shaped(values)

    def _select(self, values: Tensor) -> Tensor:
        return values if self._movable is None else values[..., self._movable]


def _first_scale(start: Tensor, width: Tensor) -> Tensor:
    """A tenth of the range between the bounds, unless they are too far apart to mean anything."""
    size = (start.abs() / _UNITS).clamp_min(1)
    return torch.where(width <= _WIDE * size, width / _UNITS, size)
