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
    for _ in range(25):
        step = _step(barrier, point, damping * point.infeasibility**0.5)
        linear = violations(point.levels + point.jacobian @ step, point.sizes)
        promised = point.infeasibility - float(linear.square().sum())
        trial = None
        if promised > 1e-9 * point.infeasibility:
            trial = problem.trial(point, point.x + step, 1e-3 * promised)
        elif promised >= 0 and damping > 1e-6:
            # Either the damping hides a gentle slope, or there is none.
            gentle = _step(barrier, point, 1e-6 * point.infeasibility**0.5)
            linear = violations(point.levels + point.jacobian @ gentle, point.sizes)
            if float(linear.square().sum()) > (1 - 1e-6) * point.infeasibility:
                return None
            trial = problem.trial(point, point.x + gentle, 1e-9 * point.infeasibility)
        gained = point.infeasibility - trial.point.infeasibility if trial else -1.0
        if trial and gained > max(1e-2 * promised, 1e-9 * point.infeasibility):
            accepted = problem.differentiate(trial.point)
            if accepted is not None:
                return accepted, damping * (0.2 if gained > 0.7 * promised else 1.5)
        damping = max(5 * damping, 1e-6)
    return None


def _step(barrier: Barrier, point: Point, damping: float) -> Tensor:
    """Minimise ‖linearised g‖² + ΔxᵀDΔx, where D also slows a variable that nears a bound."""
    skipped, plain = point.sizes[0], point.sizes[1] + point.sizes[2]
    rows, levels = point.jacobian[skipped:], point.levels[skipped:]
    # The rows of one for_all constraint share one violation, that of the worst.
    blocks = [rows.new_ones(size, size) for size in point.sizes[3:]]
    softness = torch.block_diag(rows.new_ones(plain).diag(), *blocks)
    firsts = point.x.new_tensor(point.sizes[3:]).long()
    leading = torch.cat(
        [torch.arange(plain, device=rows.device), plain + firsts.cumsum(0) - firsts]
    )
    gradient = point.violations @ rows[leading]
    slack = barrier.slack(point.x)
    responses = rows / (damping + gradient.abs() / torch.where(gradient > 0, slack[0], slack[1]))
    problem = WeightProblem(rows @ responses.T + softness, 0, point.sizes[1])
    weights, _ = problem.solve(torch.zeros_like(levels), levels)
    return barrier.clip(point.x, -weights @ responses, _TO_BOUNDARY)
