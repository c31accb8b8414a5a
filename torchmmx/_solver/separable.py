"""A diagonal H, for as long as the steps show that each variable has a curvature of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .curvature import Curvature, Solve, Woodbury

_FIT = 0.1  # the relative error within which the diagonal must have foretold a change of gradient
_STILL = 1e-4  # of the longest move; a variable that moves less says little of its curvature
_FLATTEST = 1e-9  # of the largest curvature: stands in for none


@dataclass(frozen=True)
class SeparableCurvature:
    """Costs that are sums over the variables are the rule under sparse constraints.

    Their Hessian is known after one step, where BFGS would need about one for each variable.
    """

    general: Curvature  # in force while the diagonal is not trusted
    diagonal: Tensor
    trusted: bool = False

    def times(self, v: Tensor) -> Tensor:
        return self.diagonal * v if self.trusted else self.general.times(v)

    def factor(self, diagonal: Tensor) -> Solve | None:
        if not self.trusted:
            return self.general.factor(diagonal)
        return Woodbury.of_diagonal(1 / (self.diagonal + diagonal))

    def updated(self, step: Tensor, change: Tensor) -> "SeparableCurvature":
        error = change - self.diagonal * step
        still = (_STILL * step.abs().max()).square()
        diagonal = self.diagonal + error * step / (step.square() + still)
        diagonal = diagonal.clamp_min(_FLATTEST * diagonal.max())
        sound = diagonal.sum().isfinite() & (diagonal.max() > 0)
        trusted = bool(sound & (error.norm() < _FIT * change.norm()))
        general = self.general.updated(step, change)
        return SeparableCurvature(general, diagonal.where(sound, self.diagonal), trusted)

    def restarted(self, size: float) -> "SeparableCurvature":
        general = self.general.restarted(size)
        return SeparableCurvature(general, torch.full_like(self.diagonal, size))
