"""The kink test: optimality where no single gradient vanishes, or where rounding hides it.

Gradients sampled around x are cutting planes of the functions. x passes if some convex combination
of them, with the constraints' multipliers, leaves no gain worth having within a given radius. Each
sample is taken along the best direction of the planes so far, so it either adds the plane that was
missing or is a better point, to which the test moves. This is a proximal bundle method (Kiwiel,
1990), and the best point so far is its *centre*.

A costly f takes few samples, but wide ones: one call gives planes at several points along and
around the step, with each y held at its case. Its peaks are followed only where x may be better.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._inner import RowWiseFunction
from torchmmx._numerics import TINY, seeded_generator

from ..iterate import Iterate
from ..problem import (
    ABOVE_NOISE,
    COARSE,
    Jacobian,
    Point,
    Problem,
    SparseRows,
    select_rows,
    stacked,
)
from ..result import Event
from ..state import Stuck
from ..step import LEAST_UNIT, NEARBY, TO_BOUNDARY, Barrier, NewtonSystem, Woodbury
from .limits import (
    affords_whole_metric,
    affords_zigzag_test,
    few_kink_samples,
    kink_samples,
    kink_width,
)

_MOST_FAILURES = 6  # of the test in one run
_LOOSE = 0.75  # the power of tol, relative to Φ, that the test lets pass as a gain
_NEGLIGIBLE_MARGIN = 3  # times a gain that f declares negligible passes too
_RADIUS = 0.1  # in scaled x, a hundredth of a bounded variable's range
_PATIENCE = 30  # samples without progress, besides as many as came before them, end a test
_FAR = 1e4  # radii, up to which a point that has passed is searched for a gain
_FAR_PATIENCE = 8  # of that search: enough to cancel the steep parts of the gradient

_RESOLVED = 1e-6  # of the planes' gradients: the weight problem cannot make their sum smaller
_LOCALITY = 0.25  # a plane sinks by this share of the proximal term, as f may not be convex
_SUFFICIENT = 0.1  # of the promised gain, for a sample to become the centre
_GROWTH = 3.0  # of the step after a better point, and its shrinking after another plane
_LONGEST = 10.0  # radii: the longest step
_PENALTY = 2.0  # times the multipliers, which makes the penalty on violations exact
_SPARE_PLANES = 20  # are kept without weight, besides one for each variable
_PLANE_ENTRIES = 2**24  # bounds the memory of those
_NEW_PLANES = 8  # of f from one sample, at most
_DENSE_ENTRIES = 2**20  # up to which the rows of a step are faster in a dense matrix
_SHARES = (_GROWTH**-2, 1 / _GROWTH, 1.0, _GROWTH)  # of a step, at which a wide sample lies on it

_ZIGZAG = 30  # iterations between looks for a kink in the constraints
_SHORT_STEP = 3e-2  # over this share of a step, a smooth gradient makes this share of its change
_JUMP = 0.2  # a gradient that makes this share of its change over the short step has jumped


def needs_kink_test(current: Iterate) -> bool:
    """Whether the run is stuck above `tol` at a point that might yet be optimal."""
    state = current.state
    may_be_at_kink = state.progress.stuck not in (None, Stuck.UNDEFINED)
    if not may_be_at_kink or state.checks.failed_kink_tests >= _MOST_FAILURES:
        return False
    return current.errors.kkt > current.settings.tol and current.nearly_feasible()


def kink_test(current: Iterate) -> bool:
    """Whether x is nearly feasible, with next to no gain nearby. Moves to any better point met."""
    point = current.state.point
    violation = current.settings.tol
    if current.nearly_feasible():
        violation = max(violation, point.infeasibility**0.5)
    current.note(Event.KINK_TEST)
    allowed, radius = _allowed_gain(current)
    bundle = _Bundle(current, allowed, violation)
    passed = bundle.minimise(radius, _PATIENCE)
    centre = bundle.centre
    if passed and current.problem.allowance.spare_gradients:
        # The slope that passes may still add up along a flat ridge. No bound reaches that far,
        # but a few samples can show such a gain.
        bundle.minimise(_FAR * radius, _FAR_PATIENCE)
        if bundle.is_feasible() and bundle.centre.value < centre.value - allowed:
            centre, passed = bundle.centre, False
    if centre.x is not point.x:
        current.move_to(centre)
    passed = passed and current.nearly_feasible()
    current.state.checks.record_kink_test(passed)
    if not passed and (remark := few_kink_samples(current)):
        current.remark(remark)
    return passed


def leave_kinked_constraint(current: Iterate) -> None:
    """Now and then, run the kink test if a constraint has a kink at x.

    Newton steps zigzag across such a kink and never get stuck, so nothing else would call for it.
    """
    state = current.state
    is_due = current.iteration > 0 and current.iteration % _ZIGZAG == 0 and state.point.constrained
    # Half of the tests are kept for the end of the run.
    if not is_due or state.checks.failed_kink_tests >= _MOST_FAILURES // 2:
        return
    if affords_zigzag_test(current) and _constraint_is_kinked(current):
        current.complete_jacobian()
        passed = kink_test(current)
        state.restoration.end()
        current.restart_curvature()
        current.set_barrier(0.0 if passed else state.mu)
        if passed:
            current.get_stuck(Stuck.FLAT)


def _constraint_is_kinked(current: Iterate) -> bool:
    """Whether the constraints' gradient changes nearly as much over a short step as a long one."""
    problem, barrier, point = current.problem, current.barrier, current.state.point
    weights = current.direction.weights.clone()
    weights[point.f_rows] = 0
    step = barrier.random_step(point.x, NEARBY, seeded_generator())

    def gradient(share: float) -> Tensor:
        x = point.x + barrier.clip(point.x, share * step, 0.5)
        return weights @ problem.jacobian(x, point.cases)

    over_long = float((gradient(1.0) - gradient(-1.0)).norm())
    if not over_long > _SHORT_STEP * float((weights @ point.jacobian).norm()):
        return False
    return float((gradient(_SHORT_STEP) - gradient(-_SHORT_STEP)).norm()) > _JUMP * over_long


def _allowed_gain(current: Iterate) -> tuple[float, float]:
    """The gain that passes, and the radius within which it is the most that may be left."""
    problem, point = current.problem, current.state.point
    size = current.unit
    # Where Φ is near zero, its gradients may stand for its size. One steep direction would then
    # excuse a gain in the flat ones, so this is left out unless the metric checks those.
    if affords_whole_metric(current):
        gradient_size = min(current.errors.gradient_size, problem.balanced_gradient_size(point))
        size = max(size, LEAST_UNIT * min(1.0, gradient_size))
    allowed = max(
        current.settings.tol**_LOOSE * size,
        ABOVE_NOISE * problem.declared_noise(),
        _NEGLIGIBLE_MARGIN * current.negligible,
    )
    # The rounding of a large Φ hides a larger gain, but should not excuse a larger gradient. So the
    # radius grows with it, as far as is plausible for an x of this size.
    growth = max(1.0, ABOVE_NOISE * problem.noise(point) / allowed)
    return growth * allowed, min(growth, max(1.0, current.extent)) * _RADIUS


@dataclass(frozen=True)
class _Planes:
    """Linearisations of f and of the inequalities, about the present centre."""

    gradients: Jacobian  # (k, n)
    values: Tensor  # (k,) at the centre
    distances: Tensor  # (k,) upper bounds on those from the centre to where each was taken
    of_f: Tensor  # (k,) bool
    weights: Tensor  # (k,)

    @staticmethod
    def at(point: Point) -> "_Planes":
        """Every row of `point` but the equalities."""
        index = torch.arange(len(point.levels), device=point.x.device)
        of_f = index < point.f_count
        values = torch.where(of_f, point.levels + point.value, point.levels)
        planes = _Planes(point.jacobian, values, torch.zeros_like(values), of_f, point.weights)
        return planes[of_f | (index >= point.equalities.stop)]

    def __getitem__(self, mask: Tensor) -> "_Planes":
        gradients, *vectors = vars(self).values()
        return _Planes(select_rows(gradients, mask), *(vector[mask] for vector in vectors))

    def __add__(self, other: "_Planes") -> "_Planes":
        gradients, *vectors = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Planes(stacked(gradients), *(torch.cat(pair) for pair in vectors))

    def moved(self, step: Tensor) -> "_Planes":
        """The same planes, about a centre that is `step` farther on."""
        values = self.values + self.gradients @ step
        return replace(self, values=values, distances=self.distances + step.norm())


class _Proposal(NamedTuple):
    planes: _Planes  # with their new weights
    step: Tensor
    gain: float  # the most that those weights leave possible
    price: float  # of a unit of violation, in Φ
    held: Tensor  # (2, n): the held bounds whose multipliers are still not negative


class _Bundle:
    """The proximal bundle method, from the iterate. A gain of `allowed` is not worth having."""

    def __init__(self, current: Iterate, allowed: float, violation: float) -> None:
        self._current = current
        self._allowed = allowed
        self._violation = violation
        self.centre = current.state.point.weighted(current.direction.weights)
        self._planes = _first_planes(self.centre)
        self._held = current.active_bounds()
        self._reach = 0.0  # the length of step that the samples so far suggest
        self._width = kink_width(current)
        self._generator = seeded_generator()

    def minimise(self, radius: float, patience: int) -> bool:
        """Take samples until the planes leave no gain within `radius`. False if some is left."""
        samples = kink_samples(self._current)
        progress_at, least_gain, least_value = 0, math.inf, self.centre.value
        for taken in range(samples + 1):
            proposal = self._propose(self._allowed / radius**2)
            if proposal.gain <= self._allowed and self.is_feasible():
                return True
            if proposal.gain < least_gain / 2 or self.centre.value < least_value - self._allowed:
                progress_at, least_gain, least_value = taken, proposal.gain, self.centre.value
            is_spent = taken == min(samples, 2 * progress_at + patience)
            if is_spent or not self._sample(proposal, _LONGEST * radius):
                break
        return False

    def is_feasible(self) -> bool:
        return self.centre.infeasibility <= self._violation**2

    def _propose(self, proximity: float) -> _Proposal:
        """The best step on the planes so far. A held bound with a negative multiplier is let go.

        No bound is ever held again, so the loop ends.
        """
        spare = _spare_planes(len(self.centre.x)) + (self._width - 1) * _NEW_PLANES
        planes = _recent(self._planes, spare)
        while True:
            proposal = _best_step(self._current.barrier, self.centre, planes, proximity, self._held)
            if torch.equal(proposal.held, self._held):
                self._planes = proposal.planes
                return proposal
            self._held = proposal.held

    def _sample(self, proposal: _Proposal, longest: float) -> bool:
        """Evaluate along the step, to move the centre or to add planes. False at a dead end."""
        problem, centre, gain = self._current.problem, self.centre, proposal.gain
        length = float(proposal.step.norm())
        if not 0 < length < math.inf:
            return False
        # The share of the step that is taken must at least promise a gain worth having.
        share = max(self._reach / length, self._allowed / max(gain, TINY))
        most = min(longest / length, TO_BOUNDARY)
        share = min(share, most)
        if self._width > 1:
            promising = self._sample_widely(proposal, [min(k * share, most) for k in _SHARES])
            if promising is None and self.is_feasible():
                self._reach = share * length / _GROWTH
                return True
            share = promising or share
        step = self._current.barrier.clip(centre.x, share * proposal.step, TO_BOUNDARY)
        trial = problem.trial(centre, centre.x + step, COARSE * share * gain)
        sample = None if trial is None else problem.differentiate(trial.point)
        if sample is None:
            may_shorten, self._reach = self._reach > 0, 0.0
            return may_shorten
        fall = _merit(centre, proposal.price) - _merit(sample, proposal.price)
        if fall > _SUFFICIENT * share * gain:
            self.centre = sample
            self._planes = self._planes.moved(step) + _new_planes(sample)
            self._reach = _GROWTH * share * length
        else:
            self._planes += _new_planes(sample).moved(-step)
            self._reach = share * length / _GROWTH
        return True

    def _sample_widely(self, proposal: _Proposal, shares: list[float]) -> float | None:
        """Add the planes of f at these shares of the step, and at random points about as near.

        Returns the share with the most gain, if any has enough. With y held, f is at most Φ, so
        the others are no better points.
        """
        problem, barrier, centre = self._current.problem, self._current.barrier, self.centre
        steps = [share * proposal.step for share in shares]
        for step in steps[: self._width - len(shares)]:
            size = float(step.norm()) / math.sqrt(len(step))
            steps.append(barrier.random_step(centre.x, size, self._generator))
        steps = [barrier.clip(centre.x, step, TO_BOUNDARY) for step in steps]
        planes, highest = _planes_around(problem, centre, torch.stack(steps))
        self._planes += planes
        falls = (centre.value - highest).tolist()
        enough = [
            (fall, share)
            for fall, share in zip(falls, shares, strict=False)
            if fall > _SUFFICIENT * share * proposal.gain
        ]
        return max(enough)[1] if enough else None


def _planes_around(problem: Problem, centre: Point, steps: Tensor) -> tuple[_Planes, Tensor]:
    """The planes of f's main cases at `steps`, (S, n), from the centre, and the top f at each."""
    function, cases = problem.objective.function, centre.cases[0]
    assert isinstance(function, RowWiseFunction)
    matters = cases.weight > 0
    matters[:_NEW_PLANES] = True
    found = function.at_each(centre.x + steps, cases.u[matters])
    values, gradients = (each / problem.scales.of_f for each in found)
    at_centre = (values - (gradients @ steps[..., None])[..., 0]).flatten()
    distances = steps.norm(dim=1).repeat_interleave(values.shape[1])
    of_f = torch.ones_like(at_centre, dtype=torch.bool)
    planes = _Planes(
        gradients.flatten(0, 1), at_centre, distances, of_f, torch.zeros_like(at_centre)
    )
    return planes[at_centre.isfinite()], values.amax(1)


def _merit(point: Point, price: float) -> float:
    return point.value + price * math.sqrt(point.infeasibility)


def _spare_planes(n: int) -> int:
    return min(n + _SPARE_PLANES, _PLANE_ENTRIES // n + _NEW_PLANES)


def _first_planes(centre: Point) -> _Planes:
    """The rows with weight, and of the others those that are nearest to active."""
    planes = _Planes.at(centre)
    levels = planes.values - centre.value * planes.of_f
    idle = planes.weights == 0
    rank = levels.masked_fill(~idle, -math.inf).argsort(descending=True, stable=True).argsort()
    return planes[~idle | (rank < _spare_planes(len(centre.x)))]


def _new_planes(sample: Point) -> _Planes:
    """The planes of a sample that matter: its highest, its broken ones, and those with weight."""
    planes = _Planes.at(sample)
    high = torch.where(planes.of_f, planes.of_f.cumsum(0) <= _NEW_PLANES, planes.values > 0)
    return replace(planes, weights=0 * planes.weights)[high | (planes.weights > 0)]


def _recent(planes: _Planes, spare: int) -> _Planes:
    """The planes with weight, and the latest `spare` of the others."""
    idle = planes.weights == 0
    return planes[~idle | (idle.flip(0).cumsum(0).flip(0) <= spare)]


def _best_step(
    barrier: Barrier, centre: Point, planes: _Planes, proximity: float, held: Tensor
) -> _Proposal:
    """Minimise the planes' maximum plus proximity·‖step‖²/2, within the constraints.

    This is the Newton system with H = proximity·I and the planes as its rows. The variables of the
    `held` bounds, (2, n), go to those bounds and leave the system. Any other bound is one more row.
    Any weights w bound the gain, by Σ|w·level| + ‖Σ w·row‖²/proximity.
    """
    x, eq = centre.x, centre.equalities
    of_f, others = planes[planes.of_f], planes[~planes.of_f]
    planes, count = of_f + others, len(of_f.values)
    plane_levels = _levels(planes, centre, proximity)
    slack, free = barrier.slack(x), ~held.any(0)
    bounds, bound_slacks = _bound_rows(barrier, slack, (slack < 1) & free)

    equalities = centre.jacobian.split(centre.sizes)[1]
    blocks = [of_f.gradients, equalities, others.gradients, bounds]
    if sum(map(len, blocks)) * len(x) <= _DENSE_ENTRIES:
        blocks = [block.to_dense() for block in blocks]
    rows = stacked([block for block in blocks if len(block)])
    levels = torch.cat(
        [plane_levels[:count], centre.levels[eq], plane_levels[count:], -bound_slacks]
    )
    weights = [of_f.weights, centre.weights[eq], others.weights, torch.zeros_like(bound_slacks)]
    sizes = (count, len(equalities), len(rows) - count - len(equalities))
    # A slack at the level of rounding is no room to move in, however large its multiplier is.
    room = (slack - torch.finfo(x.dtype).eps).clamp_min(0).where(held, 0)
    to_bounds = barrier.net(room)
    model = replace(centre, jacobian=rows, levels=levels + rows @ to_bounds, sizes=sizes)
    found = _best_weights(model, torch.cat(weights), free.to(x.dtype) / proximity)

    gradient = found @ rows
    duals = (barrier.sides * gradient).where(held, 0)
    gradient = gradient * free
    beta, of_eq, of_ineq, _ = found.split([len(part) for part in weights])
    unresolved = _RESOLVED * (beta @ (of_f.gradients.to_dense() * free).norm(dim=1))
    slope = (gradient.norm() - unresolved).clamp_min(0)
    complementarity = (found * levels).abs().sum() + (duals * room).sum()
    return _Proposal(
        planes=replace(planes, weights=torch.cat([beta, of_ineq])),
        step=to_bounds - gradient / proximity,
        gain=float(complementarity + slope.square() / proximity),
        price=float(_PENALTY * (of_eq.norm() + of_ineq.sum())),
        held=held & (duals >= 0),
    )


def _levels(planes: _Planes, centre: Point, proximity: float) -> Tensor:
    """Each plane at the centre: below Φ for f, and below the largest violation for the others.

    A plane of a function that is not convex may lie above it, and is then put as far below.
    """
    broken = torch.cat([centre.levels[centre.equalities.stop :], centre.x.new_zeros(1)]).max()
    errors = (planes.values - torch.where(planes.of_f, centre.value, broken)).abs()
    errors = torch.maximum(errors, _LOCALITY * proximity * planes.distances.square())
    return broken * ~planes.of_f - errors


def _bound_rows(barrier: Barrier, slack: Tensor, chosen: Tensor) -> tuple[Jacobian, Tensor]:
    """The `chosen` bounds, (2, n), as the rows of inequalities, and their slacks."""
    side, variable = chosen.nonzero().T
    shape = len(side), slack.shape[1]
    numbers = torch.arange(len(side), device=slack.device)
    rows = SparseRows(numbers, variable, -barrier.sides[side, 0], shape)
    return rows, slack[side, variable]


def _best_weights(model: Point, start: Tensor, inverse_diagonal: Tensor) -> Tensor:
    """The weights of the Newton system of `model`, with a diagonal H and no bounds."""
    x = model.x
    start[0] += (1 - start[model.f_rows].sum()).clamp_min(0)
    no_bounds = Barrier(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    inverse = Woodbury.of_diagonal(inverse_diagonal)
    system = NewtonSystem(model, no_bounds, no_bounds.slack(x), x.new_zeros(2, len(x)), inverse)
    return system.direction(0.0, weights=start).weights
