"""Whitened coordinates, for problems that no scaling of single variables makes well conditioned."""

from dataclasses import dataclass

import torch
from torch import Tensor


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
