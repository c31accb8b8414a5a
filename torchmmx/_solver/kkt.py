"""The primal-dual system (5) and (6)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .barrier import Barrier
from .curvature import Solve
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
        self, point: Point, barrier: Barrier, slack: Tensor, duals: Tensor, solve: Solve
    ) -> None:
        self.point, self.barrier, self.duals = point, barrier, duals
        self.slack = slack
        self.barrier_gradient = barrier.net(self.slack.reciprocal())  # for μ = 1
        self._inverse = solve
        # β keeps its sum, so only differences between its rows matter. What the rows share would
        # drown those in rounding.
        rows = point.jacobian.clone()
        rows[: point.sizes[0]] -= rows[: point.sizes[0]].mean(0)
        self._responses = solve(rows) if len(rows) > 1 else rows
        self._weights = WeightProblem(rows @ self._responses.T, *point.sizes[:2])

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
            aim = aim - _unmet(torch.addmv(aim, point.jacobian, step), point.sizes)
        duals = self.duals
        if self.barrier.count:
            duals = self.barrier.dual_step(self.slack, self.duals, step, mu)
        return Direction(step, duals, found, torch.addmv(levels, point.jacobian, step))

    def _solve(self, mu: float, levels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Δx and the weights, and whether the weights have stopped changing by large amounts."""
        descent = torch.addmv(
            self.barrier_gradient, self.point.jacobian.T, weights, beta=-mu, alpha=-1
        )
        step = self._inverse(descent[None])[0]
        moved = 0.0
        for _ in range(_PASSES if len(levels) > 1 else 0):
            after = torch.addmv(levels, self.point.jacobian, step)
            change, free = self._weights.solve(weights, after)
            weights = _on_simplex((weights + change) * free, self.point.sizes[0])
            step = torch.addmv(step, self._responses.T, change, alpha=-1)
            moved = float(change.abs().max())
            # Another pass recovers the digits that a nearly singular H costs a large change.
            if moved < _LARGE_CHANGE and self._weights.size * moved < _LARGE_CHANGE:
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
    return torch.addmv(barrier.net(duals), point.jacobian.T, weights)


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
    total = float(weights[:count].sum())
    if abs(total - 1) > _SUM_ROUNDING:
        weights[0] += max(0.0, 1 - total)
        weights[:count] /= max(1.0, total)
    return weights
