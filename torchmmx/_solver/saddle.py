"""The way down from a saddle or a maximum, where a symmetric start such as zero can hold a run.

Random neighbours miss it if most directions curve upward, or if it falls too gently to show nearby.
"""

import torch
from torch import Tensor

from .barrier import TO_BOUNDARY
from .iterate import Iterate
from .metric import Survey, krylov
from .point import Point

_KRYLOV = 20  # products with the Hessian; its extreme eigenvalues show first
_MOST_ENTRIES = 1e6  # of a Jacobian, since each product costs one
_NEGATIVE = 1e-4  # of the largest curvature: differences of gradients err by less in float64
_NEGATIVE_ULPS = 1e4  # and by less than this in float32
_DEPENDENT = 1e-6  # a vector that orthogonalising shrinks to this share adds no direction
_LENGTHS = [10.0**power for power in range(-2, 7)]  # in scaled x, tried until Φ rises
_CORRECTIONS = 8  # of one step, back onto curved constraints


def below_saddle(current: Iterate, ceiling: float) -> Point | None:
    """A feasible point with Φ below `ceiling`, along negative curvature of the Lagrangian."""
    problem, point = current.problem, current.state.point.weighted(current.direction.weights)
    if problem.objective.costly or not isinstance(point.jacobian, Tensor):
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
