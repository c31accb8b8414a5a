"""The logarithmic barrier (2), -μ Σ log(slack), and the multipliers z of the bounds.

The paper has x ≥ 0, so its X is diag(x). Here X stands for the slacks of lower and upper bounds.
"""

import torch
from torch import Generator, Tensor

from torchmmx._sets import uniform

TO_BOUNDARY = 0.9  # the share of a slack that a step without a barrier term may use up
NEARBY = 0.1  # in scaled x, the distance at which a second gradient is sampled

_DRIFT = 1e10  # the factor by which z may differ from μ / slack, as in Ipopt
_FAR = 1e3  # in scaled x, the slack beyond which a bound no longer repels
_LEAST_SLACK = 1e-2  # times eps: keeps μ / slack finite where x rounds onto a bound
_NEARLY_ALL = -1 + 1e-15  # limits the relative change of a slack, so that its logarithm is finite
_REDUCTION = 0.2  # Ipopt's factor on μ
_FAST_REDUCTION = 0.01  # the factor after an inner loop that got stuck


class Barrier:
    """The bounds on x. Slacks and multipliers have shape (2, n): lower bounds, then upper.

    Where there is no bound, the slack is infinite and the multiplier is zero.

    Attributes:
        sides: (2, 1), the derivative of a slack in its variable: 1, then -1.
        present: (2, n), a mask of the bounds that are finite.
        count: how many those are.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.limits = torch.stack([lower, -upper])
        self.sides = lower.new_tensor([[1.0], [-1.0]])
        self.present = self.limits.isfinite()
        self.count = int(self.present.sum())
        self._least_slack = torch.finfo(lower.dtype).eps * _LEAST_SLACK

    def slack(self, x: Tensor) -> Tensor:
        """x - lower and upper - x."""
        return (self.sides * x).sub_(self.limits).clamp_min_(self._least_slack)

    def repelling(self, slack: Tensor) -> Tensor:
        """`slack`, but infinite for a bound so far away that its barrier term is left out.

        That term would otherwise push a variable that f ignores towards infinity.
        """
        return slack.where(slack < _FAR, torch.inf)

    def net(self, duals: Tensor) -> Tensor:
        """Upper less lower, (n,): what these multipliers add to the gradient of the Lagrangian."""
        return duals[1] - duals[0]

    def change(self, slack: Tensor, step: Tensor) -> Tensor:
        """The change of -Σ log(slack) along `step`, free of cancellation."""
        return -(self.sides * step / slack).clamp_min_(_NEARLY_ALL).log1p_().sum()

    def dual_step(self, slack: Tensor, duals: Tensor, step: Tensor, mu: float) -> Tensor:
        """Δz from the last row of (6): z + Δz = (μ - z Δslack) / slack."""
        return (mu - duals * self.sides * step) / slack - duals

    def products(self, slack: Tensor, duals: Tensor, mu: float) -> Tensor:
        """XZe - μe, the last row of (5), with zeros where there is no bound."""
        return torch.where(self.present, slack * duals - mu, 0)

    def clip(self, x: Tensor, step: Tensor, fraction: float) -> Tensor:
        """`step` with no component going more than `fraction` of the way to a bound."""
        room = fraction * self.slack(x)
        return step.clamp(-room[0], room[1])

    def random_step(self, x: Tensor, size: float, generator: Generator) -> Tensor:
        """A step that moves each variable up or down by `size` / 2 to `size`, within the bounds."""
        step = (2 * uniform(generator, len(x)) - 1).to(x.dtype).to(x.device)
        return self.clip(x, size * (step + step.sign()) / 2, TO_BOUNDARY)

    def first_duals(self, x: Tensor, mu: float) -> Tensor:
        """μ / slack, but no more than a scaled gradient, so that one step can leave a bound."""
        return (mu / self.slack(x)).clamp_max_(1)

    def safeguard(self, x: Tensor, duals: Tensor, mu: float) -> Tensor:
        """`duals`, kept within a wide factor of their values on the central path."""
        central = mu / self.slack(x)
        return duals.clamp(central / _DRIFT, central * _DRIFT)


def longest(values: Tensor, step: Tensor, fraction: float) -> Tensor:
    """The fraction-to-the-boundary rule, for `values` that must stay positive.

    Returns the largest α ≤ 1 with values + α step ≥ (1 - fraction) values.
    """
    return fraction / (-step / values).nan_to_num_(0).amax().clamp_min(fraction)


def reduced(mu: float, unit: float, stuck: bool) -> float:
    """Line 11 of the algorithm: the next μ. It falls linearly at first, and then as μ^1.5.

    `unit` is the size of Φ, against which μ counts as small.
    """
    linear = (_FAST_REDUCTION if stuck else _REDUCTION) * mu
    superlinear = mu * (mu / unit) ** 0.5
    return float(min(linear, superlinear))
