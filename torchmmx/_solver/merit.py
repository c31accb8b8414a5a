"""The merit function (3) and its penalty parameter c."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .barrier import Barrier
from .curvature import Curvature
from .kkt import Direction, NewtonSystem
from .point import Point, violations

LEAST_PENALTY = 1.0  # weighs the scaled f and g alike
_PENALTY_DECAY = 10  # the most that c is divided by in one step
_PENALTY_MARGIN = 4  # times the c that (8) needs, so that it need not rise at every step
_CONSISTENT = 0.25  # a full step must at least halve the linearised ‖g‖


@dataclass(frozen=True)
class Merit:
    """Ψ = Φ + c‖g‖²/2 - μ Σ log(slack), as changes from one point along one direction."""

    point: Point
    barrier: Barrier
    slack: Tensor
    mu: float
    penalty: float
    slope: float  # an upper bound on the derivative of Ψ along the direction
    raised: bool  # whether the descent condition (8) failed with the previous c
    consistent: bool  # whether the linearised constraints can be met

    def ceiling(self, step: Tensor, allowed: float) -> float:
        """The Φ + c‖g‖²/2 at the end of `step` with which Ψ changes by `allowed`."""
        logs = float(self.barrier.change(self.slack, step)) if self.barrier.count else 0.0
        return self.level(self.point) - self.mu * logs + allowed

    def level(self, point: Point) -> float:
        return point.value + self.penalty / 2 * point.infeasibility


def merit_for(
    system: NewtonSystem, direction: Direction, curvature: Curvature, mu: float, penalty: float
) -> Merit:
    """Choose c so that the direction meets the descent condition (8).

    The c that (8) needs grows as 1/‖g‖, and would bar the way along curved constraints if it
    stayed. So c also falls again, gradually.
    """
    point, step = system.point, direction.x
    parts = [direction.levels[: point.sizes[0]].max(), system.barrier_gradient @ step]
    parts.append(step @ curvature.times(step))
    if point.constrained:
        now, then = point.violations, violations(direction.levels, point.sizes)
        parts += [then @ then, now @ (now - then)]
    worst, logs, bend, *constraints = torch.stack(parts).tolist()
    remaining, cured = constraints or (0.0, 0.0)
    objective = worst + mu * logs
    needed = (objective + bend / 2) / cured if cured > 0 else 0.0
    raised = needed > penalty
    penalty = max(LEAST_PENALTY, penalty / _PENALTY_DECAY, _PENALTY_MARGIN * needed)
    consistent = remaining <= _CONSISTENT * point.infeasibility
    slope = objective - penalty * cured
    return Merit(point, system.barrier, system.slack, mu, penalty, slope, raised, consistent)
