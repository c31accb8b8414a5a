"""The primal-dual system (5) and (6)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .barrier import Barrier
from .curvature import Solve
from .point import Point
from .weights import WeightProblem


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

    def __init__(self, point: Point, barrier: Barrier, duals: Tensor, solve: Solve) -> None:
        self.point, self.barrier, self.duals = point, barrier, duals
        self.slack = barrier.slack(point.x)
        self.push = barrier.net(1 / self.slack)  # the barrier's gradient, for μ = 1
        solved = solve(torch.cat([point.jacobian, self.push[None]]))
        self._responses, self._push_response = solved[:-1], solved[-1]
        gram = point.jacobian @ self._responses.T
        self._weights = WeightProblem((gram + gram.T) / 2, *point.sizes[:2])

    def direction(
        self, mu: float, levels: Tensor | None = None, weights: Tensor | None = None
    ) -> Direction:
        """Δw for the weights that solve (10). With one maximiser β = 1, which is direction (9).

        Other `levels` than the point's own give a second-order correction.
        """
        point = self.point
        levels = point.levels if levels is None else levels
        weights = _on_simplex(point.weights, point.sizes[0]) if weights is None else weights
        step = -(weights @ self._responses + mu * self._push_response)
        # A second pass recovers the digits that a nearly singular H costs the first.
        for _ in range(2 if len(levels) > 1 else 0):
            change, free = self._weights.solve(weights, levels + point.jacobian @ step)
            weights, step = (weights + change) * free, step - change @ self._responses
        duals = self.barrier.dual_step(self.slack, self.duals, step, mu)
        return Direction(step, duals, weights, levels + point.jacobian @ step)


def lagrangian_gradient(point: Point, barrier: Barrier, weights: Tensor, duals: Tensor) -> Tensor:
    """The first row of (5)."""
    return weights @ point.jacobian + barrier.net(duals)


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
    """Mend β where weighted cases were lost, or none was set yet, in favour of the worst case."""
    weights = weights.clone()
    weights[0] += (1 - weights[:count].sum()).where(weights[:count].sum() < 0.5, 0)
    weights[:count] /= weights[:count].sum()
    return weights
