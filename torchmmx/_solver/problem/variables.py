"""The solver's coordinates: one flat vector x, which is zero at the start and of order one.

    the user's variables = origin + scale * v,    x = B v

Variables whose bounds are equal are fixed, and are left out of v and x. B is the identity until a
problem shows itself so ill conditioned that no scaling of single variables will do. It is then
*whitened*: B becomes a `Basis` in which the problem's own metric is near the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .layout import VariableLayout, read_bounds
from .sparse import Jacobian, SparseRows

_PUSH = 1e-4  # how far a start on a bound is moved inside, in units of the scale
_UNITS = 10  # a variable's range is this many times its scale, so that a unit step is a modest one
_WIDE = 1000  # bounds more than this many scales apart only stand in for infinity


@dataclass(frozen=True)
class Basis:
    """The map from the scaled variables v to the solver's x: x[order] = triangle @ v[order].

    The first `mixed` variables in `order` are combined freely. The others are *held*: each has a
    coordinate that is a multiple of it alone, so that the barrier can guard its bounds.

    The inverse is applied by triangular solves. Those lose no more digits of f than rounding the
    variables does, while a product with the inverse matrix would.
    """

    triangle: Tensor  # (n, n), upper, and diagonal in the rows of the held variables
    order: Tensor  # (n,), the mixed variables and then the held ones
    mixed: int

    @staticmethod
    def whitening(root: Tensor, held: Tensor) -> "Basis":
        """Coordinates with ‖x‖ = ‖root @ v‖, as far as the mask `held`, (n,), allows."""
        order = held.int().argsort(stable=True)
        mixed = int((~held).sum())
        triangle = torch.linalg.qr(root[:, order], mode="r").R
        triangle[mixed:, mixed:] = triangle[mixed:, mixed:].norm(dim=0).diag()
        return Basis(triangle, order, mixed)

    @property
    def matrix(self) -> Tensor:
        """B, (n, n), with x = B v."""
        position = self.order.argsort()
        return self.triangle[position][:, position]

    @property
    def held(self) -> Tensor:
        """A mask, (n,), of the held variables."""
        return self.order.argsort() >= self.mixed

    @property
    def factors(self) -> Tensor:
        """x / v, (n,). Only the entries of the held variables mean that."""
        return self.triangle.diagonal()[self.order.argsort()].abs()

    def expand(self, x: Tensor) -> Tensor:
        """v = B⁻¹x."""
        v = torch.linalg.solve_triangular(self.triangle, x[self.order, None], upper=True)
        return v[self.order.argsort(), 0]

    def pull_back(self, gradients: Tensor) -> Tensor:
        """Gradients in v, (k, n), as gradients in x: `gradients` @ B⁻¹."""
        rows = gradients[:, self.order].to(self.triangle.dtype)
        rows = torch.linalg.solve_triangular(self.triangle, rows, upper=True, left=False)
        return rows[:, self.order.argsort()]


class Variables:
    """Maps the solver's x to the user's variables, and their gradients back.

    Attributes:
        layout: turns a flat vector of all the user's variables into a tensor, a dict or a module.
        size: n, the number of variables that are not fixed.
        lower, upper: (n,), their bounds, in the user's units.
        bounded: whether any of those is finite.
        origin, scale: (n,), in the user's units.
        basis: B, or None for the identity.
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
        self._start = start.clamp(lower, upper)  # also holds the values of the fixed variables
        movable = lower < upper
        self._movable = None if movable.all() else movable.nonzero()[:, 0]
        self.lower = self._without_fixed(lower)
        self.upper = self._without_fixed(upper)
        start = self._without_fixed(self._start)
        self.size = len(start)
        self.bounded = bool((self.lower.isfinite() | self.upper.isfinite()).any())

        scale = _first_scale(start, self.upper - self.lower)
        # The barrier needs a start strictly inside the bounds. A tiny start gets a tiny push.
        on_bound = (start == self.lower) | (start == self.upper)
        push = _PUSH * on_bound * torch.where(start == 0, scale, torch.minimum(scale, start.abs()))
        self.set(start.clamp(self.lower + push, self.upper - push), scale)

    def set(self, origin: Tensor, scale: Tensor, basis: Basis | None = None) -> None:
        """Take up other coordinates. Any x from before then means another point."""
        self.origin = origin
        self.scale = scale
        self.basis = basis
        self._binding: tuple[Tensor, Any, Sequence[Tensor]] | None = None  # see `bind`

    def rescale(self, factors: Tensor) -> None:
        """Multiply each scale by its factor, but keep it within a tenth of the variable's range."""
        largest = (self.upper - self.lower) / _UNITS
        self.set(self.origin, torch.minimum(self.scale * factors, largest))

    def rebase(self, x: Tensor, basis: Basis) -> None:
        """Make x the origin of new coordinates."""
        self.set(self._without_fixed(self.flat(x)), self.scale, basis)

    def limits(self) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds on x. They are infinite for variables that a basis mixes."""
        lower, upper = ((side - self.origin) / self._units() for side in (self.lower, self.upper))
        if self.basis is None:
            return lower, upper
        return lower.where(self.basis.held, -torch.inf), upper.where(self.basis.held, torch.inf)

    def share_to_bounds(self, x: Tensor, step: Tensor) -> Tensor:
        """The multiple of `step` that takes each mixed variable to a bound; inf for a held one."""
        assert self.basis is not None
        here = self._without_fixed(self.flat(x))
        move = self.scale * self.basis.expand(step)
        room = torch.where(move > 0, self.upper - here, here - self.lower)
        return (room / move.abs()).where(~self.basis.held & (move != 0), torch.inf)

    def flat(self, x: Tensor) -> Tensor:
        """All the user's variables at x as one vector, fixed ones included, within their bounds."""
        v = x if self.basis is None else self.basis.expand(x)
        moved = torch.addcmul(self.origin, self.scale, v).clamp(self.lower, self.upper)
        return moved if self._movable is None else self._start.index_put((self._movable,), moved)

    def bind(self, x: Tensor) -> tuple[Any, Sequence[Tensor]]:
        """The argument for the user's functions at x, and its leaves for autograd.

        The same tensor x gets the same leaves, by which the functions recognise a cached graph.
        """
        if self._binding is None or self._binding[0] is not x:
            self._binding = x, *self.layout.bind(self.flat(x))
        return self._binding[1:]

    def export(self, x: Tensor) -> Any:
        """x in the form of the user's x0, for a result or a callback."""
        self._binding = None
        return self.layout.export(self.flat(x))

    def pull_back(self, gradients: Tensor) -> Tensor:
        """Gradients in all the user's variables, one in each row, as gradients in x, (k, n)."""
        scaled = self._without_fixed(gradients) * self.scale
        return scaled if self.basis is None else self.basis.pull_back(scaled)

    def pull_back_sparse(self, rows: SparseRows) -> Jacobian:
        """Like `pull_back`. The rows stay sparse unless there is a basis, which fills them in."""
        if self.basis is not None:
            return self.pull_back(rows.to_dense())
        if self._movable is not None:
            movable = torch.zeros_like(self._start, dtype=torch.bool)
            rows = rows.take_columns(movable.index_fill_(0, self._movable, True))
        return rows * self.scale

    def linear_terms(self, x: Tensor, jacobian: Jacobian) -> Tensor:
        """For each row, the largest |∂row/∂vⱼ · vⱼ| over the user's variables v at x.

        Rounding v changes the row by about eps times this.
        """
        if self.basis is not None:
            jacobian = jacobian @ self.basis.matrix
        return (jacobian.abs() * (self._without_fixed(self.flat(x)) / self.scale).abs()).amax(1)

    def multipliers(self, duals: Tensor) -> Any:
        """One side's `duals`, (n,), per user's unit and shaped like x0; 0 for a fixed variable."""
        values = duals / self._units()
        if self._movable is not None:
            values = torch.zeros_like(self._start).index_put((self._movable,), values)
        return self.layout.shaped(values)

    def _units(self) -> Tensor:
        """How far a unit step in x moves each variable that has a coordinate of its own."""
        return self.scale if self.basis is None else self.scale / self.basis.factors

    def _without_fixed(self, values: Tensor) -> Tensor:
        return values if self._movable is None else values[..., self._movable]


def _first_scale(start: Tensor, width: Tensor) -> Tensor:
    """A tenth of the `width` between the bounds; if that is too wide, max(1, |start| / 10)."""
    size = (start.abs() / _UNITS).clamp_min(1)
    return torch.where(width <= _WIDE * size, width / _UNITS, size)
