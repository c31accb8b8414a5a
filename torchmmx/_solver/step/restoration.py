"""Restoration: Levenberg-Marquardt steps on ‖g‖² alone, for when the Newton step is of no use.

That is so where the linearised constraints contradict each other or the bounds. Each step here
minimises ‖linearised g‖² + Σ dⱼ Δxⱼ², which always has a solution. The damping d is a multiple of
‖g‖, so the steps become those of Gauss and Newton as g vanishes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmx._numerics import TINY

from ..problem import FINE, Jacobian, Point, Problem, renewed, rows_beside, violations
from .barrier import TO_BOUNDARY, Barrier
from .curvature import Woodbury
from .gram import Bands, gram_of
from .weights import WeightProblem

# When restoration begins and ends.
_FUTILE = 0.8  # a step that leaves more of ‖g‖² than this has done little for feasibility
_SHORT = 0.1  # a step length below this shows that the linearisation is poor
_PATIENCE = 4  # short, futile steps in a row before restoration takes over
_REDUCTION = 1e-4  # the share of ‖g‖² that is left when the Newton step gets another chance
_NO_GAIN = 1e-9  # a relative fall of ‖g‖² that is not worth a trial point
_STATIONARY = 100  # times that, promised by a nearly undamped step, marks a stationary point

# The damping, which follows the ratio of the actual to the promised fall of ‖g‖².
_FAIR = 1e-2  # above this ratio a step is taken
_GOOD = 0.7  # and above this the linearisation is trusted farther
_AFTER_GOOD = 0.2  # the factor on the damping after such a step
_AFTER_FAIR = 1.5  # after any other step that is taken
_AFTER_FAILURE = 5  # and after one that is rejected
_LEAST_DAMPING = 1e-6  # keeps the step finite where the Jacobian loses rank
_ATTEMPTS = 25  # enough to raise the damping from its least until the step vanishes
_HEAVY = 1e-3  # a larger d may hold a variable back, as squared derivatives are of order one
_LINEAR = 1e-6  # derivatives that change by less than this share over a step are constant

_CLIPPING_PASSES = 4  # each costs a solve, and most bounds show in the first


@dataclass
class Restoration:
    target: float = 0.0  # the ‖g‖² at which restoration ends; zero outside restoration
    damping: float = 1.0  # d / ‖g‖
    futile_steps: int = 0  # Newton steps in a row that were short and left x infeasible

    @property
    def active(self) -> bool:
        return bool(self.target)

    def begin(self, point: Point) -> None:
        self.target = max(_REDUCTION * point.infeasibility, TINY)
        self.damping = 1.0
        self.futile_steps = 0

    def end(self) -> None:
        self.target = 0.0

    def is_needed_after(self, old: Point, new: Point, length: float, feasible: bool) -> bool:
        """Note a Newton step of this `length`, and say whether too many in a row were futile."""
        gained_little = new.infeasibility > _FUTILE * old.infeasibility
        futile = gained_little and length < _SHORT and not feasible
        self.futile_steps = self.futile_steps + 1 if futile else 0
        return self.futile_steps >= _PATIENCE

    def step(self, problem: Problem, barrier: Barrier, point: Point) -> Point | None:
        """A less infeasible point, with its Jacobian. None where ‖g‖² cannot be lowered."""
        point = renewed(problem, point)
        negligible = _NO_GAIN * point.infeasibility
        _, promised = _bounded_step(barrier, point, _LEAST_DAMPING)
        if abs(promised) <= _STATIONARY * negligible:
            return None

        damping = self.damping
        shares: Tensor | float = 1.0
        if damping * point.infeasibility**0.5 > _HEAVY and problem.allowance.spare_gradients:
            shares = _damping_shares(problem, barrier, point, damping)
        for _ in range(_ATTEMPTS):
            step, promised = _bounded_step(barrier, point, damping * shares)
            if 0 <= promised <= negligible and damping > 1:
                break
            # Clipping at the bounds can spoil a step, so that it promises nothing.
            trial = problem.trial(point, point.x + step, FINE * promised) if promised > 0 else None
            gained = point.infeasibility - trial.point.infeasibility if trial else 0.0
            if trial and gained > _FAIR * promised and (new := problem.differentiate(trial.point)):
                self.damping = damping * (_AFTER_GOOD if gained > _GOOD * promised else _AFTER_FAIR)
                return new
            # A step may fail for want of a case, which no damping would make up for.
            point = (trial and problem.with_cases_of(point, trial.point)) or point
            damping = max(_AFTER_FAILURE * damping, _LEAST_DAMPING)
        return None


def _damping_shares(problem: Problem, barrier: Barrier, point: Point, damping: float) -> Tensor:
    """Marquardt's scaling: a factor of at most 1 on each variable's damping, (n,).

    A variable that enters the broken constraints linearly needs no damping of its own, and that
    of the others would make it crawl if its derivatives are small. So its share is the square of
    its largest derivative, relative to the largest of any variable.
    """
    ignored = point.levels <= 0  # the inequalities that hold, and all the rows of f
    ignored[point.equalities] = False
    ignored[point.f_rows] = True

    def largest_by_variable(rows: Jacobian) -> Tensor:
        return rows.abs().masked_fill(ignored[:, None], 0).amax(0)

    step, _ = _bounded_step(barrier, point, damping)
    ahead = problem.jacobian(point.x + step, point.cases)
    derivatives = largest_by_variable(point.jacobian)
    is_linear = largest_by_variable(ahead - point.jacobian) < _LINEAR * derivatives
    shares = (derivatives / derivatives.max()).square().clamp_min(_LEAST_DAMPING)
    return shares.where(is_linear, 1)


def _bounded_step(barrier: Barrier, point: Point, damping: float | Tensor) -> tuple[Tensor, float]:
    """A step inside the bounds, and the fall of ‖g‖² that the linearisation promises for it.

    A variable that a bound stops is pinned there by an infinite damping, and the step is solved
    again so that the others make up for it.
    """
    diagonal = torch.full_like(point.x, point.infeasibility**0.5) * damping
    pinned_step = torch.zeros_like(point.x)
    bands = Bands()
    for _ in range(_CLIPPING_PASSES):
        levels = point.levels + point.jacobian @ pinned_step
        wanted = pinned_step + _damped_step(point, levels, diagonal, bands)
        step = barrier.clip(point.x, wanted, TO_BOUNDARY)
        blocked = step != wanted
        if not blocked.any():
            break
        diagonal = diagonal.masked_fill(blocked, torch.inf)
        pinned_step = step * diagonal.isinf()
    after = violations(point.levels + point.jacobian @ step, point.sizes)
    return step, point.infeasibility - float(after @ after)


def _damped_step(point: Point, levels: Tensor, diagonal: Tensor, bands: Bands) -> Tensor:
    """The Δx that minimises ‖linearised g‖² + Σ dⱼ Δxⱼ², for d = `diagonal` and these `levels`.

    Each entry of g gets an elastic variable e, which the rows of one for_all constraint share:

        minimise  ‖e‖² + Σ dⱼ Δxⱼ²    where  levels + R Δx + e  is = 0 for eq, and ≤ 0 otherwise.

    The dual of that is a `WeightProblem` without rows of f, and with M = diag(d, 1).
    """
    _, rows = point.jacobian.split([point.f_count, len(levels) - point.f_count])
    levels = levels[point.f_count :]
    rows_per_elastic = [1] * (point.eq_count + point.ineq_count) + list(point.for_all_counts)
    elastic_count = len(rows_per_elastic)
    elastic_of_row = torch.repeat_interleave(torch.tensor(rows_per_elastic, device=levels.device))
    extended = rows_beside(rows, elastic_of_row, elastic_count)
    inverse = Woodbury.of_diagonal(torch.cat([1 / diagonal, diagonal.new_ones(elastic_count)]))
    gram, response = gram_of(extended, 0, inverse, bands)
    weights, _ = WeightProblem(gram, 0, point.eq_count).solve(torch.zeros_like(levels), levels)
    return -response(weights)[: len(diagonal)]
