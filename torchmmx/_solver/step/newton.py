"""The primal-dual system (5) and (6).

How far a point is from solving (5), and whether that is near enough.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem import Point, Problem
from .barrier import Barrier
from .curvature import Solve
from .gram import Bands, gram_of
from .weights import WeightProblem

_PASSES = 3  # of each refinement below; what three do not mend, more will not
_LARGE_CHANGE = 10  # of the weights, which are of order one in the scaled problem
_SUM_ROUNDING = 1e-14  # by which the sum of β may miss 1

ETA = 10.0  # the paper's η
_DISTANCE_MARGIN = 100  # the distance to the feasible set is only an estimate, so ask more of it
LEAST_UNIT = 1e-2  # of the first slope: the size of Φ to assume where its optimum is zero
_ALL_BOUNDS = 10  # all bounds together may cost this many times what one may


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


@dataclass(frozen=True)
class Errors:
    """The parts of F at one point, all in units of the scaled f."""

    stationarity: float
    far_stationarity: float  # times the distance from x0, for slopes that fade far away
    predicted_gain: float  # the fall of Φ left in the step, the gap or one bound's slack
    total_gain: float  # that of all bounds together, relative to Φ where Φ is large
    centrality: float
    violation: float  # scaled
    raw_violation: float  # in the user's units
    distance: float  # to the feasible set, to first order
    unit: float  # see `unit_of`
    slope: float  # the largest of any weighted row

    @property
    def kkt(self) -> float:
        """The error that `tol` bounds."""
        optimality = max(self.far_stationarity, self.predicted_gain, self.total_gain) / self.unit
        return max(optimality, self.violation, self.raw_violation)

    def centered(self, mu: float) -> bool:
        """Line 5 of the algorithm."""
        return max(self.stationarity, self.centrality, self.violation * self.unit) < ETA * mu

    def feasible(self, tol: float) -> bool:
        """Also true if x is very near the feasible set, as g in large units may never reach tol."""
        return min(max(self.violation, self.raw_violation), _DISTANCE_MARGIN * self.distance) <= tol


def unit_of(problem: Problem, point: Point) -> float:
    """The size that errors in Φ are relative to.

    The first gradient alone would allow too much after a steep start, and |Φ| alone nothing
    where the optimum is zero.
    """
    return min(1.0, max(abs(point.value), min(LEAST_UNIT, 1 / problem.scales.searched[0])))


def full_duals(system: NewtonSystem, direction: Direction) -> Tensor:
    return (system.duals + direction.duals).clamp_min_(0) if system.barrier.count else system.duals


def measure(problem: Problem, system: NewtonSystem, direction: Direction, mu: float) -> Errors:
    """The errors of the point with the multipliers of a full step, which fit it best."""
    point, barrier, weights = system.point, system.barrier, direction.weights
    duals = full_duals(system, direction)
    gradient = lagrangian_gradient(point, barrier, weights, duals)
    sizes, slopes = gradient.abs(), point.jacobian.abs().amax(1)
    parts = [
        sizes.max(),
        (sizes * point.x.abs().clamp_min_(1)).max(),
        gradient @ direction.x,
        gap(point, weights),
        (slopes * weights).abs().max(),
    ]
    of_bounds = of_constraints = [point.x.new_zeros(())] * 3
    if barrier.count:
        products = barrier.products(system.slack, duals, 0)
        deviation = torch.sub(products, barrier.present.to(products.dtype), alpha=mu)
        of_bounds = [products.max(), products.sum(), deviation.abs().max()]
    if point.constrained:
        _, eq, ineq, *others = slopes.split_with_sizes(point.sizes)
        steepness = torch.cat([eq, ineq, *(block[:1] for block in others)])
        broken = point.violations.abs()
        kinds = [broken, problem.violation(point), (broken / steepness).nan_to_num(0)]
        of_constraints = list(torch.stack(kinds).amax(1).unbind())
    read = _read([*parts, *of_bounds, *of_constraints])
    stationarity, far_stationarity, descent, gaps, slope, largest, total, off_center = read[:-3]
    violation, raw, distance = read[-3:]
    return Errors(
        stationarity=stationarity,
        far_stationarity=far_stationarity,
        predicted_gain=max(gaps, largest, descent),
        total_gain=total / _ALL_BOUNDS / max(1.0, abs(point.value)),
        centrality=max(off_center, gaps),
        violation=violation,
        raw_violation=raw,
        distance=distance,
        unit=unit_of(problem, point),
        slope=slope,
    )


def _read(scalars: list[Tensor]) -> list[float]:
    """Magnitudes, in one transfer. An overflow counts as infinitely bad."""
    return [abs(v) if v == v else math.inf for v in torch.stack(scalars).tolist()]
