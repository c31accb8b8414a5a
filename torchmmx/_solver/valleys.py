"""The gain along a flat valley, where there are too many variables for `conditioning`'s metric.

A run that is stuck is judged by the slopes around x. One very steep direction makes those large,
and would excuse the gradient in all the others. Lanczos's method tells the two kinds apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .errors import full_duals
from .iterate import Iterate
from .kkt import lagrangian_gradient
from .metric import hessian_times, krylov

_PRODUCTS, _STAGES = 12, 3  # with the Hessian in each stage; the steep directions show first
_RESOLVED = 1 / 3  # a power of eps: below this share of the largest, a curvature may be its error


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
