"""The Newton direction (6) for the optimality conditions (5), and the errors in those conditions.

With R the Jacobian of the rows of a `Point`, w their weights, and z the multipliers of the bounds,
the conditions F = 0 are

    Rᵀw - z = 0,    g = 0,    XZe = μe,    wᵢ levelᵢ = 0 in every row.

The last is not in the paper, which puts weight on exact maximisers alone.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Point, Problem
from .barrier import Barrier
from .curvature import Solve
from .gram import Bands, gram_of
from .weights import WeightProblem

_PASSES = 3  # of each refinement of a direction; what three do not mend, more will not
_LARGE_CHANGE = 10  # of the weights, which are of order one in the scaled problem
_SUM_ROUNDING = 1e-14  # by which the sum of β may miss 1

LEAST_UNIT = 1e-2  # in scaled units, the size of Φ to assume where its optimum is zero
_ETA = 10.0  # the paper's η: an inner loop ends once the errors are within ημ
_DISTANCE_MARGIN = 100  # the distance to the feasible set is only an estimate, so ask more of it
_ZERO_DISTANCE = 1e-10  # in scaled x: a Φ that so short a step could cancel counts as zero
_ZERO_ULPS = 20  # and so does one that a step of this many roundings could
_ALL_BOUNDS = 10  # all bounds together may cost this many times what one may


@dataclass(frozen=True)
class Direction:
    x: Tensor  # Δx, (n,)
    duals: Tensor  # Δz, (2, n)
    weights: Tensor  # (rows,) the weights after a full step, and not their change
    levels: Tensor  # (rows,) levels + R Δx: those after a full step, to first order


class NewtonSystem:
    """System (6) at one point, with Δz eliminated: factored once, and solved many times.

    With M = H + X⁻¹Z, the step Δx solves the quadratic program

        minimise  t + ΔxᵀM Δx / 2 - μ eᵀX⁻¹Δx
        where     levels + R Δx  is ≤ t in the rows of f, = 0 in those of eq, and ≤ 0 in the rest.

    Its dual is problem (10), which gives the weights w. Then Δx = -M⁻¹(Rᵀw - μX⁻¹e).

    The arithmetic runs in inference mode, which makes each operation cheaper. A `Direction` is
    copied as it leaves that mode, since its parts reach autograd and the results.
    """

    @torch.inference_mode()
    def __init__(
        self,
        point: Point,
        barrier: Barrier,
        slack: Tensor,
        duals: Tensor,
        solve: Solve,
        bands: Bands | None = None,
    ) -> None:
        """`solve` applies M⁻¹ to rows. `bands` is a cache that may outlive this system."""
        self.point = point
        self.barrier = barrier
        self.slack = slack
        self.duals = duals
        # The gradient of -Σ log(slack), which is the paper's -X⁻¹e.
        self.barrier_gradient = barrier.net(barrier.repelling(slack).reciprocal())
        self._inverse = solve
        self._weight_problem: WeightProblem | None = None  # a single row has β = 1
        if len(point.levels) > 1:
            gram, self._response = gram_of(point.jacobian, point.f_count, solve, bands or Bands())
            self._weight_problem = WeightProblem(gram, point.f_count, point.eq_count)

    def direction(
        self, mu: float, levels: Tensor | None = None, weights: Tensor | None = None
    ) -> Direction:
        """The direction for the weights that solve (10). With one maximiser it is that of (9).

        Other `levels` than the point's own give a second-order correction. `weights` is the guess
        from which (10) is solved, with Σβ = 1; by default the point's own.
        """
        with torch.inference_mode():
            parts = self._direction(mu, levels, weights)
        return Direction(*(part.clone() for part in parts))

    def _direction(
        self, mu: float, levels: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        point = self.point
        if levels is None:
            levels = point.levels
        if weights is None:
            weights = _onto_simplex(point.weights, point.f_count)
        relaxed = levels
        for _ in range(_PASSES):
            step, new_weights, settled = self._solve(mu, relaxed, weights)
            if settled:
                break
            # Dependent constraints whose linearisations disagree drive their multipliers to
            # infinity. Asking only for what this step reached keeps them in range.
            relaxed = relaxed - _row_violations(point, relaxed + point.jacobian @ step)
        dual_step = self.duals  # zeros, if there is no bound
        if self.barrier.count:
            dual_step = self.barrier.dual_step(self.slack, self.duals, step, mu)
        return step, dual_step, new_weights, levels + point.jacobian @ step

    def _solve(self, mu: float, levels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Δx and the weights, and whether the weights have stopped changing by large amounts."""
        jacobian, f_count = self.point.jacobian, self.point.f_count
        gradient = (weights @ jacobian).add_(self.barrier_gradient, alpha=mu)
        step = -self._inverse(gradient[None])[0]
        problem = self._weight_problem
        if problem is None:
            return step, weights, True
        for _ in range(_PASSES):
            change, free = problem.solve(weights, levels + jacobian @ step)
            weights = (weights + change) * free
            step = step - self._response(change)
            scalars = [change.abs().max(), problem.size, weights[:f_count].sum()]
            largest_change, gram_size, beta_sum = torch.stack(scalars).tolist()
            if abs(beta_sum - 1) > _SUM_ROUNDING:
                weights = _onto_simplex(weights, f_count)
            # A large change loses digits of Δx, the more so if a nearly singular H makes Q large.
            # Another pass, from the new weights, recovers them.
            if largest_change < _LARGE_CHANGE and gram_size * largest_change < _LARGE_CHANGE:
                break
        return step, weights, largest_change < _LARGE_CHANGE


def _row_violations(point: Point, levels: Tensor) -> Tensor:
    """The violation of each row at `levels`: none for f, signed for eq, else the positive part."""
    violations = levels.clamp_min(0)
    violations[point.f_rows] = 0
    violations[point.equalities] = levels[point.equalities]
    return violations


def _onto_simplex(weights: Tensor, f_count: int) -> Tensor:
    """Make β sum to 1, in place. Weight that is missing, as at first, goes to the worst case."""
    total = weights[:f_count].sum()
    weights[0] += torch.threshold(1 - total, _SUM_ROUNDING, 0)
    weights[:f_count] /= total.clamp_min(1)
    return weights


def full_duals(system: NewtonSystem, direction: Direction) -> Tensor:
    """z after a full step, with negative entries raised to zero."""
    return (system.duals + direction.duals).clamp_min_(0) if system.barrier.count else system.duals


# The errors.


def lagrangian_gradient(point: Point, barrier: Barrier, weights: Tensor, duals: Tensor) -> Tensor:
    """∇L = Rᵀw - z, the first row of (5)."""
    return barrier.net(duals) + weights @ point.jacobian


def _gap(point: Point, weights: Tensor) -> Tensor:
    """Σ |wᵢ levelᵢ|, which is zero exactly when only active rows have weight."""
    return (weights * point.levels).abs().sum()


def squared_residual(
    point: Point, barrier: Barrier, weights: Tensor, duals: Tensor, mu: float
) -> float:
    """‖F‖² of (12), with the gap as one more component."""
    gradient = lagrangian_gradient(point, barrier, weights, duals)
    products = barrier.products(barrier.slack(point.x), duals, mu)
    total = gradient.square().sum() + products.square().sum() + _gap(point, weights).square()
    return float(total) + point.infeasibility


@dataclass(frozen=True)
class Errors:
    """The parts of F at one point, in the scaled problem. The *gap* is Σ |wᵢ levelᵢ|.

    Attributes:
        stationarity: max |∇Lⱼ|.
        far_stationarity: max |∇Lⱼ| max(1, |xⱼ|), which a gradient that only fades as x runs away
            does not make small.
        predicted_gain: how far Φ may yet fall. It is the largest of |∇LᵀΔx|, the gap, and any one
            bound's slack times its multiplier.
        total_gain: a tenth of the sum of those products over all bounds, divided by max(1, |Φ|).
        centrality: the larger of max |XZe - μe| and the gap.
        violation: max |gᵢ|.
        raw_violation: the same in the user's units.
        distance: from x to the feasible set, estimated as the largest |gᵢ| / max |∇gᵢ|.
        unit: see `unit_of`.
        gradient_size: the largest entry of any row's gradient times its weight. It is the size of
            the terms that cancel in ∇L.
    """

    stationarity: float
    far_stationarity: float
    predicted_gain: float
    total_gain: float
    centrality: float
    violation: float
    raw_violation: float
    distance: float
    unit: float
    gradient_size: float

    @property
    def kkt(self) -> float:
        """The error that `tol` bounds."""
        optimality = max(self.far_stationarity, self.predicted_gain, self.total_gain) / self.unit
        return max(optimality, self.violation, self.raw_violation)

    def centered(self, mu: float) -> bool:
        """Line 5 of the algorithm: whether F is within ημ."""
        return max(self.stationarity, self.centrality, self.violation * self.unit) < _ETA * mu

    def feasible(self, tol: float) -> bool:
        """Also true if x is very near the feasible set, as g in large units may never reach tol."""
        return min(max(self.violation, self.raw_violation), _DISTANCE_MARGIN * self.distance) <= tol


def unit_of(problem: Problem, point: Point) -> float:
    """The size that errors in Φ are relative to: the scaled |Φ|, between a floor and 1.

    1 is the size of the first gradient, which alone would allow too much after a steep start.
    |Φ| alone would allow nothing where the optimum is zero. The floor is never above 1 in the
    user's units.

    Where several cases balance, their gradients stay away from zero, and tell the size of f near x
    better than the first one does. A squared error of 1e-9 is then not taken for zero, unless the
    rounding of x alone could explain it.
    """
    size = abs(point.value)
    floor = min(LEAST_UNIT, 1 / problem.scales.of_f)
    if size < floor:
        gradient_size = problem.balanced_gradient_size(point)
        if size > max(_ZERO_ULPS * problem.eps, _ZERO_DISTANCE) * gradient_size:
            floor = min(floor, LEAST_UNIT * gradient_size)
    return min(1.0, max(size, floor))


class _Magnitudes(NamedTuple):
    """The numbers that `Errors` is made from. Those of absent bounds or constraints are zero."""

    stationarity: float
    far_stationarity: float
    descent: float
    gap: float
    gradient_size: float
    largest_product: float = 0.0
    sum_of_products: float = 0.0
    off_centre: float = 0.0
    violation: float = 0.0
    raw_violation: float = 0.0
    distance: float = 0.0

    @staticmethod
    def read(scalars: dict[str, Tensor]) -> "_Magnitudes":
        """In one transfer from the device. A NaN, as after an overflow, counts as infinite."""
        values = torch.stack(list(scalars.values())).tolist()
        sizes = [math.inf if math.isnan(value) else abs(value) for value in values]
        return _Magnitudes(**dict(zip(scalars, sizes, strict=True)))


@torch.inference_mode()
def measure(problem: Problem, system: NewtonSystem, direction: Direction, mu: float) -> Errors:
    """The errors of the point with the multipliers of a full step, which fit it best."""
    point, weights = system.point, direction.weights
    duals = full_duals(system, direction)
    gradient = lagrangian_gradient(point, system.barrier, weights, duals)
    sizes = gradient.abs()
    row_norms = point.jacobian.abs().amax(1)
    scalars = {
        "stationarity": sizes.max(),
        "far_stationarity": (sizes * point.x.abs().clamp_min_(1)).max(),
        "descent": gradient @ direction.x,
        "gap": _gap(point, weights),
        "gradient_size": (row_norms * weights).abs().max(),
    }
    if system.barrier.count:
        scalars |= _errors_of_bounds(system, duals, mu)
    if point.constrained:
        scalars |= _errors_of_constraints(problem, point, row_norms)
    found = _Magnitudes.read(scalars)
    return Errors(
        stationarity=found.stationarity,
        far_stationarity=found.far_stationarity,
        predicted_gain=max(found.gap, found.largest_product, found.descent),
        total_gain=found.sum_of_products / _ALL_BOUNDS / max(1.0, abs(point.value)),
        centrality=max(found.off_centre, found.gap),
        violation=found.violation,
        raw_violation=found.raw_violation,
        distance=found.distance,
        unit=unit_of(problem, point),
        gradient_size=found.gradient_size,
    )


def _errors_of_bounds(system: NewtonSystem, duals: Tensor, mu: float) -> dict[str, Tensor]:
    barrier = system.barrier
    products = barrier.products(system.slack, duals, 0)
    deviations = torch.sub(products, barrier.present.to(products.dtype), alpha=mu)
    return {
        "largest_product": products.max(),
        "sum_of_products": products.sum(),
        "off_centre": deviations.abs().max(),
    }


def _errors_of_constraints(problem: Problem, point: Point, row_norms: Tensor) -> dict[str, Tensor]:
    _, eq, ineq, *for_all = row_norms.split_with_sizes(point.sizes)
    # The violation of a for_all constraint is that of its worst case, which is its first row.
    norms = torch.cat([eq, ineq, *(block[:1] for block in for_all)])
    scaled = point.violations.abs()
    kinds = torch.stack([scaled, problem.violation(point), (scaled / norms).nan_to_num(0)])
    violation, raw_violation, distance = kinds.amax(1).unbind()
    return {"violation": violation, "raw_violation": raw_violation, "distance": distance}
