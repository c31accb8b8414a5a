"""Whitened coordinates, for problems that no scaling of single variables makes well conditioned.

The solver's x: the variables that can move, measured from the start in units of their scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .layout import VariableLayout, read_bounds
from .sparse import Jacobian, SparseRows

_PUSH = 1e-4  # how far a start on a bound is moved inside, in units of the scale
_UNITS = 10  # of its scale in the range of a variable, so that a unit step is a modest one
_WIDE = 1000  # scales, beyond which bounds only stand in for infinity


@dataclass(frozen=True)
class Basis:
    """The solver's x is `triangle @ v`, for the scaled variables v, with both taken in `order`.

    The first `mixed` variables are combined freely. The others are *held*: each keeps a coordinate
    of its own, so that the barrier can guard its bounds. Triangular solves lose no more digits of
    f than rounding the variables does, which a product with the inverse would.
    """

    triangle: Tensor  # (n, n), upper
    order: Tensor  # (n,)
    mixed: int

    @staticmethod
    def whitening(root: Tensor, held: Tensor) -> "Basis":
        """Coordinates in which ‖root @ v‖ is the plain length, as far as `held` allows."""
        order, mixed = held.int().argsort(stable=True), int((~held).sum())
        triangle = torch.linalg.qr(root[:, order], mode="r").R
        triangle[mixed:, mixed:] = triangle[mixed:, mixed:].norm(dim=0).diag()
        return Basis(triangle, order, mixed)

    @property
    def matrix(self) -> Tensor:
        """x = matrix @ v."""
        back = self.order.argsort()
        return self.triangle[back][:, back]

    @property
    def held(self) -> Tensor:
        return self.order.argsort() >= self.mixed

    @property
    def factors(self) -> Tensor:
        """x / v of each held variable."""
        return self.triangle.diagonal()[self.order.argsort()].abs()

    def expand(self, x: Tensor) -> Tensor:
        """The v of x."""
        v = torch.linalg.solve_triangular(self.triangle, x[self.order, None], upper=True)
        return v[self.order.argsort(), 0]

    def pull_back(self, gradients: Tensor) -> Tensor:
        """Rows of gradients in v as gradients in x."""
        rows = gradients[:, self.order].to(self.triangle.dtype)
        rows = torch.linalg.solve_triangular(self.triangle, rows, upper=True, left=False)
        return rows[:, self.order.argsort()]


class Variables:
    """The user's variables are `origin + scale * x`; those with equal bounds are left out.

    Once there is a `basis`, x passes through it first.
    """

    def __init__(self, layout: VariableLayout, bounds: object) -> None:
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
        self.bounded = bool((self.lower.isfinite() | self.upper.isfinite()).any())
        scale = _first_scale(start, self.upper - self.lower)
        on_bound = (start == self.lower) | (start == self.upper)
        push = _PUSH * on_bound * torch.where(start == 0, scale, torch.minimum(scale, start.abs()))
        self.set(start.clamp(self.lower + push, self.upper - push), scale)

    def set(self, origin: Tensor, scale: Tensor, basis: Basis | None = None) -> None:
        self.origin, self.scale, self.basis = origin, scale, basis
        self._bound: tuple[Tensor, Any, Sequence[Tensor]] | None = None

    def rescale(self, factors: Tensor) -> None:
        self.set(
            self.origin, torch.minimum(self.scale * factors, (self.upper - self.lower) / _UNITS)
        )

    def rebase(self, x: Tensor, basis: Basis) -> None:
        """Make x the origin of new coordinates."""
        self.set(self._select(self.flat(x)), self.scale, basis)

    def limits(self) -> tuple[Tensor, Tensor]:
        """The bounds on the solver's x. Those of variables that a basis mixes are left out."""
        lower, upper = ((side - self.origin) / self._units() for side in (self.lower, self.upper))
        if self.basis is None:
            return lower, upper
        return lower.where(self.basis.held, -torch.inf), upper.where(self.basis.held, torch.inf)

    def share_to_bounds(self, x: Tensor, step: Tensor) -> Tensor:
        """How much of `step` takes each variable to a bound that `limits` leaves out."""
        assert self.basis is not None
        here, move = self._select(self.flat(x)), self.scale * self.basis.expand(step)
        room = torch.where(move > 0, self.upper - here, here - self.lower)
        return (room / move.abs()).where(~self.basis.held & (move != 0), torch.inf)

    def bind(self, x: Tensor) -> tuple[Any, Sequence[Tensor]]:
        if self._bound is None or self._bound[0] is not x:
            self._bound = x, *self.layout.bind(self.flat(x))
        return self._bound[1:]

    def export(self, x: Tensor) -> Any:
        self._bound = None
        return self.layout.export(self.flat(x))

    def flat(self, x: Tensor) -> Tensor:
        """All the user's variables at x."""
        x = x if self.basis is None else self.basis.expand(x)
        moved = torch.addcmul(self.origin, self.scale, x).clamp(self.lower, self.upper)
        return moved if self._movable is None else self._all.index_put((self._movable,), moved)

    def pull_back(self, gradients: Tensor) -> Tensor:
        scaled = self._select(gradients) * self.scale
        return scaled if self.basis is None else self.basis.pull_back(scaled)

    def pull_back_sparse(self, rows: SparseRows) -> Jacobian:
        if self.basis is not None:
            return self.pull_back(rows.to_dense())
        if self._movable is not None:
            movable = torch.zeros_like(self._all, dtype=torch.bool)
            rows = rows.select(1, movable.index_fill_(0, self._movable, True))
        return rows * self.scale

    def multipliers(self, duals: Tensor) -> Any:
        """The multipliers of one side's bounds, shaped like x, with 0 for a fixed variable."""
        values = duals / self._units()
        if self._movable is not None:
            values = torch.zeros_like(self._all).index_put((self._movable,), values)
        return self.layout.shaped(values)

    def _units(self) -> Tensor:
        """The user's units in one of x, for each variable that has a coordinate of its own."""
        return self.scale if self.basis is None else self.scale / self.basis.factors

    def _select(self, values: Tensor) -> Tensor:
        return values if self._movable is None else values[..., self._movable]


def _first_scale(start: Tensor, width: Tensor) -> Tensor:
    """A tenth of the range between the bounds, unless they are too far apart to mean anything."""
    size = (start.abs() / _UNITS).clamp_min(1)
    return torch.where(width <= _WIDE * size, width / _UNITS, size)
