"""The way down from a saddle or a maximum, where a symmetric start such as zero can hold a run.

Random neighbours miss it if most directions curve upward, or if it falls too gently to show nearby.

The gain along a flat valley, where there are too many variables for `conditioning`'s metric.

A run that is stuck is judged by the slopes around x. One very steep direction makes those large,
and would excuse the gradient in all the others. Lanczos's method tells the two kinds apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..iterate import Iterate
from ..problem import Point
from ..step import TO_BOUNDARY, full_duals, lagrangian_gradient
from .metric import Survey, hessian_times, krylov

_KRYLOV = 20  # products with the Hessian; its extreme eigenvalues show first
_MOST_ENTRIES = 1e6  # of a Jacobian, since each product costs one
_NEGATIVE = 1e-4  # of the largest curvature: differences of gradients err by less in float64
_NEGATIVE_ULPS = 1e4  # and by less than this in float32
_DEPENDENT = 1e-6  # a vector that orthogonalising shrinks to this share adds no direction
_LENGTHS = [10.0**power for power in range(-2, 7)]  # in scaled x, tried until Φ rises
_CORRECTIONS = 8  # of one step, back onto curved constraints

_PRODUCTS, _STAGES = 12, 3  # with the Hessian in each stage; the steep directions show first
_RESOLVED = 1 / 3  # a power of eps: below this share of the largest, a curvature may be its error


def below_saddle(current: Iterate, ceiling: float) -> Point | None:
    """A feasible point with Φ below `ceiling`, along negative curvature of the Lagrangian."""
    problem, point = current.problem, current.state.point.weighted(current.direction.weights)
    if not problem.allowance.spare_gradients or not isinstance(point.jacobian, Tensor):
        return None
    if not 0 < point.jacobian.numel() <= _MOST_ENTRIES:
        return None
    free = ~(current.state.duals > current.barrier.slack(point.x)).any(0)
    rows = point.jacobian[point.weights != 0] * free
    # The cases of f need only stay level with each other.
    cases = int((point.cases[0].weight != 0).sum())
    rows = torch.cat([rows[1:cases] - rows[:1], rows[cases:]])
    _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
    normals = vectors[values > _DEPENDENT * values[:1]]
    room = int(free.sum()) - len(normals)
    if room <= 0:
        return None
    way = _downward(Survey(problem, current.barrier, point), free, normals, min(room, _KRYLOV))
    if way is None:
        return None
    return _descend(current, way, free, ceiling) or _descend(current, -way, free, ceiling)


def _downward(survey: Survey, free: Tensor, normals: Tensor, count: int) -> Tensor | None:
    """The sum of the Ritz vectors with negative curvature, orthogonal to `normals`."""
    if survey.linear:
        return None
    start = survey.step * free
    basis, products = krylov(
        lambda v: survey.hessian_times(v) * free, start, normals, count, _DEPENDENT
    )
    if not len(basis):
        return None
    reduced = (products @ basis.T).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(reduced + reduced.T)
    negative = values < -max(_NEGATIVE, _NEGATIVE_ULPS * survey.eps) * values.abs().max()
    if not negative.any():
        return None
    way = vectors[:, negative].sum(1) @ basis
    return way / way.abs().max()


def _descend(current: Iterate, way: Tensor, free: Tensor, ceiling: float) -> Point | None:
    for length in _LENGTHS:
        moved = _feasible_step(current, length * way, free)
        if moved is None or moved.value > current.state.point.value + current.resolution:
            return None
        if moved.value < ceiling:
            # The step may be long, and only seem to gain because it left the known cases behind.
            moved = current.problem.search(moved, current.resolution)
            if moved.value < ceiling and _feasible(current, moved):
                return current.problem.differentiate(moved)
            return None
    return None


def _feasible_step(current: Iterate, step: Tensor, free: Tensor) -> Point | None:
    """The point after `step`, with chord corrections that keep the active constraints level."""
    point = current.state.point
    active = current.direction.weights != 0
    active[: point.sizes[0]] = False
    inverse = torch.linalg.pinv(point.jacobian.to_dense()[active] * free)
    for _ in range(_CORRECTIONS):
        x = point.x + current.barrier.clip(point.x, step, TO_BOUNDARY)
        trial = current.problem.trial(point, x, current.resolution)
        if trial is None:
            return None
        drift = trial.carried[active]
        if float(drift.norm()) <= current.settings.tol:
            break
        step = step - inverse @ drift
    return trial.point if trial and _feasible(current, trial.point) else None


def _feasible(current: Iterate, point: Point) -> bool:
    return point.infeasibility <= max(current.state.point.infeasibility, current.settings.tol**2)


@dataclass(frozen=True)
class Valley:
    gain: float  # of a Newton step within the directions
    directions: Tensor  # (k, n), flattest first
    curvatures: Tensor  # (k,)


def find_valley(current: Iterate) -> Valley | None:
    """None if the gradient of the Lagrangian vanishes in the variables that no bound holds."""
    barrier, point = current.barrier, current.state.point
    duals = full_duals(current.system, current.direction)
    free = ~(duals > current.unit * barrier.slack(point.x)).any(0)
    gradient = lagrangian_gradient(point, barrier, current.direction.weights, duals) * free
    least = torch.finfo(current.problem.objective.chart.place.dtype).eps ** _RESOLVED
    directions, values, times = gradient[None][:0], gradient[:0], _stiffened_hessian(current, free)
    # Each stage leaves out the steep directions so far, whose errors would drown the flat ones.
    for stage in range(1, _STAGES + 1):
        basis, products = krylov(times, gradient, directions, _PRODUCTS, dependent=0.0)
        if not len(basis):
            break
        # Only the lower triangle is read. The upper has the rounding along steep directions.
        found, vectors = torch.linalg.eigh((basis @ products.T).nan_to_num(0, 0, 0))
        kept = found.abs() >= least * found.abs().max() * (stage < _STAGES)
        directions = torch.cat([directions, vectors.T[kept] @ basis])
        values = torch.cat([values, found.abs()[kept]])
        if kept.all():
            break
    slopes = (directions @ gradient).abs()
    # Where there is no curvature, a step may go as far as x is from its origin.
    values, order = torch.maximum(values, slopes / (1 + point.x.norm())).sort()
    values, order = values[values > 0], order[values > 0]
    gain = float((slopes[order].square() / values).sum()) / 2
    return Valley(gain, directions[order], values) if len(values) else None


def enter_valley(current: Iterate, valley: Valley) -> None:
    """Go on with the curvature that was measured, and its least value in every other direction."""
    state = current.state
    curvature = state.curvature.restarted(float(valley.curvatures[0]))
    # A matrix takes its scale from its first step, and limited memory from its last.
    for index in (0, *range(1, len(valley.directions)), 0):
        direction = valley.directions[index]
        curvature = curvature.updated(direction, valley.curvatures[index] * direction)
    current.restart_curvature(curvature)
    current.set_barrier(state.mu)


def _stiffened_hessian(current: Iterate, free: Tensor) -> Callable[[Tensor], Tensor]:
    """Products with the Lagrangian's Hessian, plus a term that keeps the active rows level."""
    point, unit = current.state.point.weighted(current.direction.weights), current.unit
    first, *others = cases = [c[c.weight != 0] for c in point.cases]
    weights = torch.cat([first.weight, point.multipliers, *(c.weight for c in others)])
    # A change of a row by its own size costs `unit`.
    stiffness = (point.weights != 0).to(weights) * unit
    stiffness[: point.sizes[0]] /= unit**2

    def times(v: Tensor) -> Tensor:
        product = hessian_times(current.problem, current.barrier, point.x, cases, weights, v)
        return free * (product + (stiffness * (point.jacobian @ v)) @ point.jacobian)

    return times
