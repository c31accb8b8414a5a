"""Functions of θ that a design is to pin down, in place of θ itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._describe import placed
from .jacobian import with_jacobian

_DEPENDENT = 1e-10  # a singular value of the slopes, with rows and columns of unit length


@dataclass(frozen=True, eq=False)
class Target:
    function: Callable[[Tensor], Tensor]
    relative: bool

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The values, (B, k), and their derivatives in θ, (B, k, p)."""
        return with_jacobian(lambda shift: self.function(theta + shift), theta, "target")

    def slopes(self, theta: Tensor) -> Tensor:
        """The derivatives on the scale of M: if that is relative, so are they."""
        values, slopes = self(theta)
        return slopes * theta[:, None] / values[..., None] if self.relative else slopes


def checked_target(
    function: object, relative: bool, criterion: str, thetas: Tensor
) -> tuple[Target, int]:
    """The target and its number of entries, tried at some `thetas`, (B, p)."""
    if not callable(function):
        raise TypeError("target must be a function of theta, like lambda theta: 1 / theta[..., 0]")
    target = Target(placed(function, thetas), relative)
    with torch.no_grad():
        # With as many points as parameters, theta[0] would pass for theta[..., 0].
        slopes = target.slopes(thetas.repeat(1 + (len(thetas) == thetas.shape[1]), 1))
    if not slopes.isfinite().all():
        why = "is zero, which relative=True divides by, or " * relative
        raise ValueError(f"target {why}has no finite derivative for some theta in the set")
    if not slopes.any(2).any(0).all():
        raise ValueError("an entry of target does not depend on theta; compute it with torch")
    for dim in (2, 1, 2):
        slopes = (slopes / slopes.norm(dim=dim, keepdim=True)).nan_to_num()
    count = slopes.shape[1]
    if criterion == "D" and torch.linalg.matrix_rank(slopes, atol=_DEPENDENT).max() < count:
        raise ValueError(
            f"the {count} entries of target depend on each other, so their determinant is zero "
            'for every design; leave some out, or use the criterion "A" or "E"'
        )
    return target, count
