"""The primal-dual system (5) and (6)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .barrier import Barrier
from .curvature import Solve
from .gram import Bands, gram_of
from .point import Point
from .weights import WeightProblem

_PASSES = 3  # of each refinement below; what three do not mend, more will not
_LARGE_CHANGE = 10  # of the weights, which are of order one in the scaled problem
_SUM_ROUNDING = 1e-14  # by which the sum of β may miss 1


@dataclass(frozen=True)
class Direction:
    x: Tensor  # Δx
    duals: Tensor  # Δz
    weights: Tensor  # β and the multipliers of the constraints after a full step
    levels: Tensor  # of the rows after a full step, to first order


class NewtonSystem:
    """System (6) at one point, with Δz eliminated: factored once, and solved many times.

    With M = H + X⁻¹Z, R the rows' Jacobian and w their weights, Δx = -M⁻¹(Rᵀw - μX⁻¹e).
    """

    def __init__(
        self,
        point: Point,
        barrier: Barrier,
        slack: Tensor,
        duals: Tensor,
        solve: Solve,
        bands: Bands | None = None,
    ) -> None:
        self.point, self.barrier, self.duals = point, barrier, duals
        self.slack = slack
        self.barrier_gradient = barrier.net(self.slack.reciprocal())  # for μ = 1
        self._inverse = solve
        self._weights: WeightProblem | None = None
        if len(point.levels) > 1:
            gram, self._response = gram_of(point.jacobian, point.sizes[0], solve, bands or Bands())
            self._weights = WeightProblem(gram, *point.sizes[:2])

    def direction(
        self, mu: float, levels: Tensor | None = None, weights: Tensor | None = None
    ) -> Direction:
        """Δw for the weights that solve (10). With one maximiser β = 1, which is direction (9).

        Other `levels` than the point's own give a second-order correction.
        """
        point = self.point
        levels = point.levels if levels is None else levels
        weights = _on_simplex(point.weights, point.sizes[0]) if weights is None else weights
        aim = levels
        for _ in range(_PASSES):
            step, found, settled = self._solve(mu, aim, weights)
            if settled:
                break
            # Dependent constraints whose linearisations disagree drive their multipliers to
            # infinity. Asking only for what can be reached keeps them in range.
            aim = aim - _unmet(aim + point.jacobian @ step, point.sizes)
        duals = self.duals
        if self.barrier.count:
            duals = self.barrier.dual_step(self.slack, self.duals, step, mu)
        return Direction(step, duals, found, levels + point.jacobian @ step)

    def _solve(self, mu: float, levels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Δx and the weights, and whether the weights have stopped changing by large amounts."""
        jacobian, simplex = self.point.jacobian, self.point.sizes[0]
        step = -self._inverse((weights @ jacobian).add_(self.barrier_gradient, alpha=mu)[None])[0]
        if self._weights is None:
            return step, weights, True
        for _ in range(_PASSES):
            change, free = self._weights.solve(weights, levels + jacobian @ step)
            weights, step = (weights + change) * free, step - self._response(change)
            facts = [change.abs().max(), self._weights.size, weights[:simplex].sum()]
            moved, size, total = torch.stack(facts).tolist()
            if abs(total - 1) > _SUM_ROUNDING:
                weights = _on_simplex(weights, simplex)
            # Another pass recovers the digits that a nearly singular H costs a large change.
            if moved < _LARGE_CHANGE and size * moved < _LARGE_CHANGE:
                break
        return step, weights, moved < _LARGE_CHANGE


def _unmet(levels: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The violation of each row: none for f, signed for eq, and the positive part otherwise."""
    unmet = levels.clamp_min(0)
    unmet[: sizes[0]] = 0
    unmet[sizes[0] : sizes[0] + sizes[1]] = levels[sizes[0] : sizes[0] + sizes[1]]
    return unmet


def lagrangian_gradient(point: Point, barrier: Barrier, weights: Tensor, duals: Tensor) -> Tensor:
    """The first row of (5)."""
    return barrier.net(duals) + weights @ point.jacobian


def gap(point: Point, weights: Tensor) -> Tensor:
    """The weight on rows that are not active: zero exactly when β lies on true maximisers."""
    return (weights * point.levels).abs().sum()


def residual(point: Point, barrier: Barrier, weights: Tensor, duals: Tensor, mu: float) -> float:
    """‖F‖² of (12), with the gap as one more component."""
    gradient = lagrangian_gradient(point, barrier, weights, duals)
    products = barrier.products(barrier.slack(point.x), duals, mu)
    total = gradient.square().sum() + products.square().sum() + gap(point, weights).square()
    return float(total) + point.infeasibility


def _on_simplex(weights: Tensor, count: int) -> Tensor:
    """Make β sum to 1. What is missing (at first, or after pruning) goes to the worst case."""
    total = weights[:count].sum()
    weights[0] += torch.threshold(1 - total, _SUM_ROUNDING, 0)
    weights[:count] /= total.clamp_min(1)
    return weights
