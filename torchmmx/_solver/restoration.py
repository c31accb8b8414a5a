"""Restoration: Levenberg-Marquardt steps on ‖g‖² alone, for when the Newton step is of no use."""

import torch
from torch import Tensor

from .barrier import Barrier
from .point import Point, violations
from .problem import Problem
from .weights import WeightProblem

_TO_BOUNDARY = 0.9


def restore(
    problem: Problem, barrier: Barrier, point: Point, damping: float
) -> tuple[Point, float] | None:
    """A less infeasible point and the next damping; None at a local minimum of ‖g‖².

    The damping is relative to ‖g‖, which makes the steps Newton's as g vanishes.
    """
    least = 1e-9 * point.infeasibility
    # If even a nearly undamped step promises nothing, there is no slope to follow.
    if abs(_promising(barrier, point, 1e-6)[1]) <= 100 * least:
        return None
    for _ in range(25):
        step, promised = _promising(barrier, point, damping)
        if 0 <= promised <= least and damping > 1:
            break
        trial = problem.trial(point, point.x + step, 1e-3 * promised) if promised > 0 else None
        gained = point.infeasibility - trial.point.infeasibility if trial else 0.0
        accepted = trial and gained > 1e-2 * promised and problem.differentiate(trial.point)
        if accepted:
            return accepted, damping * (0.2 if gained > 0.7 * promised else 1.5)
        damping = max(5 * damping, 1e-6)
    return None


def _promising(barrier: Barrier, point: Point, damping: float) -> tuple[Tensor, float]:
    """A step inside the bounds, and the fall of ‖g‖² that the linearisation promises for it."""
    weights = point.x.new_full((len(point.x),), damping * point.infeasibility**0.5)
    taken = torch.zeros_like(point.x)
    for _ in range(4):
        wanted = taken + _step(point, point.levels + point.jacobian @ taken, weights)
        step = barrier.clip(point.x, wanted, _TO_BOUNDARY)
        blocked = step != wanted
        if not blocked.any():
            break
        # What a bound blocks stays there, and the other variables make up for it.
        weights = weights.masked_fill(blocked, torch.inf)
        taken = step * weights.isinf()
    linear = violations(point.levels + point.jacobian @ step, point.sizes)
    return step, point.infeasibility - float(linear @ linear)


def _step(point: Point, levels: Tensor, damping: Tensor) -> Tensor:
    """Minimise ‖linearised g‖² + Σ damping·Δx², through its dual."""
    skipped, plain = point.sizes[0], point.sizes[1] + point.sizes[2]
    rows, levels = point.jacobian[skipped:], levels[skipped:]
    # The rows of one for_all constraint share one violation, that of the worst.
    blocks = [rows.new_ones(size, size) for size in point.sizes[3:]]
    softness = torch.block_diag(rows.new_ones(plain).diag(), *blocks)
    responses = rows / damping
    problem = WeightProblem(rows @ responses.T + softness, 0, point.sizes[1])
    return -problem.solve(torch.zeros_like(levels), levels)[0] @ responses
