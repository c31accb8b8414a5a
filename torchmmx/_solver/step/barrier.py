"""The logarithmic barrier (2), for lower and upper bounds, and its multipliers z."""

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

_DRIFT = 1e10  # how far z may stray from μ / slack
_LEAST_SLACK = 1e-2  # times eps: keeps μ / slack finite where x rounds onto a bound
_NEARLY_ALL = -1 + 1e-15  # the most relative loss of slack whose logarithm is finite
_REDUCTION, _FAST_REDUCTION = 0.2, 0.01  # of μ: Ipopt's factor, and one for when steps fail
TO_BOUNDARY = 0.9  # the share of a slack that a step without a barrier term may use up

NEARBY = 0.1  # in scaled x, the distance at which a second gradient is sampled


class Barrier:
    """Slacks and multipliers have shape (2, n): lower bounds, then upper.

    Where there is no bound, the slack is infinite and the multiplier is zero.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.limits = torch.stack([lower, -upper])
        self.sides = lower.new_tensor([[1.0], [-1.0]])
        self.present = self.limits.isfinite()
        self.count = int(self.present.sum())
        self._least = torch.finfo(lower.dtype).eps * _LEAST_SLACK

    def slack(self, x: Tensor) -> Tensor:
        return (self.sides * x).sub_(self.limits).clamp_min_(self._least)

    def net(self, forces: Tensor) -> Tensor:
        """What non-negative forces from both sides add to the gradient of the Lagrangian."""
        return forces[1] - forces[0]

    def change(self, slack: Tensor, step: Tensor) -> Tensor:
        """The change of -Σ log(slack) along `step`, free of cancellation."""
        return -(self.sides * step / slack).clamp_min_(_NEARLY_ALL).log1p_().sum()

    def dual_step(self, slack: Tensor, duals: Tensor, step: Tensor, mu: float) -> Tensor:
        """Δz from the last row of (6)."""
        return (mu - duals * self.sides * step) / slack - duals

    def products(self, slack: Tensor, duals: Tensor, mu: float) -> Tensor:
        """XZe - μe, the last row of (5)."""
        return torch.where(self.present, slack * duals - mu, 0)

    def clip(self, x: Tensor, step: Tensor, fraction: float) -> Tensor:
        """`step` with no component going more than `fraction` of the way to a bound."""
        room = fraction * self.slack(x)
        return step.clamp(-room[0], room[1])

    def random_step(self, x: Tensor, size: float, generator: Generator) -> Tensor:
        """A step that moves each variable by between half of `size` and all of it, or as far as
        the bounds allow."""
        step = (2 * uniform(generator, len(x)) - 1).to(x.dtype).to(x.device)
        return self.clip(x, size * (step + step.sign()) / 2, TO_BOUNDARY)

    def first_duals(self, x: Tensor, mu: float) -> Tensor:
        """μ / slack, but no more than a scaled gradient, so that one step can leave a bound."""
        return (mu / self.slack(x)).clamp_max_(1)

    def safeguard(self, x: Tensor, duals: Tensor, mu: float) -> Tensor:
        central = mu / self.slack(x)
        return duals.clamp(central / _DRIFT, central * _DRIFT)


def longest(values: Tensor, step: Tensor, fraction: float) -> Tensor:
    """The step length, at most 1, that uses up no more than `fraction` of any positive value."""
    return fraction / (-step / values).nan_to_num_(0).amax().clamp_min(fraction)


def reduced(mu: float, unit: float, stuck: bool) -> float:
    """Line 11 of the algorithm: linear at first, then superlinear; faster where steps failed."""
    return float(min((_FAST_REDUCTION if stuck else _REDUCTION) * mu, mu * (mu / unit) ** 0.5))
