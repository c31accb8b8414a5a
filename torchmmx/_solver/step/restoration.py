"""Restoration: Levenberg-Marquardt steps on ‖g‖² alone, for when the Newton step is of no use."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmx._numerics import TINY

from ..problem import FINE, Point, Problem, renewed, rows_beside, violations
from .barrier import TO_BOUNDARY, Barrier
from .curvature import Woodbury
from .gram import Bands, gram_of
from .weights import WeightProblem

_REDUCTION = 1e-4  # of ‖g‖², after which the Newton step gets another chance
_FUTILE = 0.8  # a step that leaves more of ‖g‖² than this has done little for feasibility
_SHORT = 0.1  # a step length below this shows that the linearisation is poor
_PATIENCE = 4  # short, futile steps in a row before restoration takes over
_NO_GAIN = 1e-9  # a relative fall of ‖g‖² that is not worth a trial point
_NO_SLOPE = 100  # times that, promised by a nearly undamped step, marks a stationary point
_LEAST_DAMPING = 1e-6  # keeps the step finite where the Jacobian loses rank
_ATTEMPTS = 25  # enough to raise the damping from its least until the step vanishes
_FAIR, _GOOD = 1e-2, 0.7  # actual / promised gain at which a step is taken, and trusted
_AFTER_GOOD, _AFTER_FAIR, _AFTER_FAILURE = 0.2, 1.5, 5  # factors on the damping
_HEAVY = 1e-3  # damping, beside squared slopes of order one, that may hold a variable back
_LINEAR = 1e-6  # slopes that change by less than this share over a step are constant
_CLIPPING_PASSES = 4  # each costs a solve, and most bounds show in the first


@dataclass
class Restoration:
    target: float = 0.0  # the ‖g‖² at which restoration ends; zero outside restoration
    damping: float = 1.0  # relative to ‖g‖, which makes the steps Newton's as g vanishes
    futile_steps: int = 0  # Newton steps in a row that were short and left x infeasible

    @property
    def active(self) -> bool:
        return bool(self.target)

    def begin(self, point: Point) -> None:
        self.target = max(_REDUCTION * point.infeasibility, TINY)
        self.damping, self.futile_steps = 1.0, 0

    def end(self) -> None:
        self.target = 0.0

    def is_needed_after(self, old: Point, new: Point, length: float, feasible: bool) -> bool:
        """Note a Newton step, and say whether too many in a row have been futile."""
        futile = new.infeasibility > _FUTILE * old.infeasibility and length < _SHORT
        self.futile_steps = self.futile_steps + 1 if futile and not feasible else 0
        return self.futile_steps >= _PATIENCE

    def step(self, problem: Problem, barrier: Barrier, point: Point) -> Point | None:
        """A less infeasible point; None at a stationary point of ‖g‖²."""
        point = renewed(problem, point)
        least, damping = _NO_GAIN * point.infeasibility, self.damping
        if abs(_bounded_step(barrier, point, _LEAST_DAMPING)[1]) <= _NO_SLOPE * least:
            return None
        heavy = damping * point.infeasibility**0.5 > _HEAVY and problem.allowance.spare_gradients
        shares = _damping_shares(problem, barrier, point, damping) if heavy else 1.0
        for _ in range(_ATTEMPTS):
            step, promised = _bounded_step(barrier, point, damping * shares)
            if 0 <= promised <= least and damping > 1:
                break
            trial = problem.trial(point, point.x + step, FINE * promised) if promised > 0 else None
            gained = point.infeasibility - trial.point.infeasibility if trial else 0.0
            if trial and gained > _FAIR * promised and (new := problem.differentiate(trial.point)):
                self.damping = damping * (_AFTER_GOOD if gained > _GOOD * promised else _AFTER_FAIR)
                return new
            damping = max(_AFTER_FAILURE * damping, _LEAST_DAMPING)
        return None


def _damping_shares(problem: Problem, barrier: Barrier, point: Point, damping: float) -> Tensor:
    """Marquardt's scaling, for the variables that enter the broken constraints linearly.

    The damping that the other variables need would make one with small slopes crawl.
    """
    idle = point.levels <= 0
    idle[: point.sizes[0] + point.sizes[1]] = False
    idle[: point.sizes[0]] = True
    ahead = problem.jacobian(point.x + _bounded_step(barrier, point, damping)[0], point.cases)
    slopes, changes = (
        rows.abs().masked_fill(idle[:, None], 0).amax(0)
        for rows in (point.jacobian, ahead - point.jacobian)
    )
    shares = (slopes / slopes.max()).square().clamp_min(_LEAST_DAMPING)
    return shares.where(changes < _LINEAR * slopes, 1)


def _bounded_step(barrier: Barrier, point: Point, damping: float | Tensor) -> tuple[Tensor, float]:
    """A step inside the bounds, and the fall of ‖g‖² that the linearisation promises for it."""
    weights = torch.full_like(point.x, point.infeasibility**0.5) * damping
    taken, bands = torch.zeros_like(point.x), Bands()
    for _ in range(_CLIPPING_PASSES):
        wanted = taken + _step(point, point.levels + point.jacobian @ taken, weights, bands)
        step = barrier.clip(point.x, wanted, TO_BOUNDARY)
        blocked = step != wanted
        if not blocked.any():
            break
        # What a bound blocks stays there, and the other variables make up for it.
        weights = weights.masked_fill(blocked, torch.inf)
        taken = step * weights.isinf()
    linear = violations(point.levels + point.jacobian @ step, point.sizes)
    return step, point.infeasibility - float(linear @ linear)


def _step(point: Point, levels: Tensor, damping: Tensor, bands: Bands) -> Tensor:
    """Minimise ‖linearised g‖² + Σ damping·Δx², through its dual."""
    skipped, plain = point.sizes[0], point.sizes[1] + point.sizes[2]
    rows, levels = point.jacobian.split([skipped, len(levels) - skipped])[1], levels[skipped:]
    # Each violation is a further variable. The rows of one for_all constraint share theirs.
    shares = torch.tensor([1] * plain + list(point.sizes[3:]), device=levels.device)
    elastic = rows_beside(rows, torch.repeat_interleave(shares), len(shares))
    inverse = Woodbury.of_diagonal(torch.cat([1 / damping, damping.new_ones(len(shares))]))
    gram, response = gram_of(elastic, 0, inverse, bands)
    weights = WeightProblem(gram, 0, point.sizes[1]).solve(torch.zeros_like(levels), levels)[0]
    return -response(weights)[: len(damping)]
