"""The test of optimality at a kink, where no single gradient vanishes.

Gradients sampled around x are cutting planes of the functions. x passes if some convex combination
of them, with the constraints' multipliers, leaves no gain worth having within a given radius. Each
sample is taken along the best direction of the planes so far, so it either adds the plane that was
missing or is a better point, to which the test moves: this is a proximal bundle method.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..iterate import Iterate
from ..problem import COARSE, TINY, Point
from ..step import TO_BOUNDARY, Barrier, NewtonSystem, Woodbury

_RADIUS = 0.1  # in scaled x, a hundredth of a bounded variable's range
_RESOLVED = 1e-6  # of the slopes: the weight problem cannot make their sum smaller
_LOCALITY = 0.25  # a plane sinks by this share of the proximal term, as f may not be convex
_SUFFICIENT = 0.1  # of the promised gain, for a sample to become the centre
_GROWTH = 3.0  # of the step after a better point, and its shrinking after another plane
_PENALTY = 2.0  # times the multipliers, which makes the penalty on violations exact
_SPARE_PLANES = 20  # are kept without weight, besides one for each variable
_PLANE_ENTRIES = 2**24  # bounds the memory of those
_NEW_PLANES = 8  # from one sample, at most


@dataclass(frozen=True)
class _Planes:
    """Linearisations of f and of the inequalities, about the present centre."""

    slopes: Tensor  # (k, n)
    values: Tensor  # (k,) at the centre
    distances: Tensor  # (k,) at least that from the centre to where each was taken
    of_f: Tensor  # (k,) bool
    weights: Tensor  # (k,)

    def __getitem__(self, index: Tensor) -> "_Planes":
        return _Planes(*(field[index] for field in vars(self).values()))

    def __add__(self, other: "_Planes") -> "_Planes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Planes(*(torch.cat(pair) for pair in pairs))

    def moved(self, step: Tensor) -> "_Planes":
        values = self.values + self.slopes @ step
        return replace(self, values=values, distances=self.distances + step.norm())


def passes_kink_test(current: Iterate, allowed: float, violation: float, samples: int) -> bool:
    """Whether x is within `violation` of feasible, and no more than `allowed` can be gained nearby.

    Moves to any better point that it meets.
    """
    problem, start = current.problem, current.state.point
    if not isinstance(start.jacobian, Tensor) and len(start.levels) * len(start.x) > _PLANE_ENTRIES:
        return False
    centre = start.weighted(current.direction.weights)
    planes, reach, passed = _planes_of(centre), 0.0, False
    proximity = allowed / _RADIUS**2
    for left in reversed(range(samples + 1)):
        planes, step, gain, price = _best_step(current.barrier, centre, planes, proximity)
        passed = gain <= allowed and centre.infeasibility <= violation**2
        length = float(step.norm())
        if passed or not left or not 0 < length < math.inf:
            break
        share = min(TO_BOUNDARY, 1 / length, max(reach / length, allowed / max(gain, TINY)))
        step = current.barrier.clip(centre.x, share * step, TO_BOUNDARY)
        trial = problem.trial(centre, centre.x + step, COARSE * share * gain)
        sample = None if trial is None else problem.differentiate(trial.point)
        if sample is None:
            if not reach:
                break
            reach = 0.0
            continue
        fall = _merit(centre, price) - _merit(sample, price)
        if fall > _SUFFICIENT * share * gain:
            centre, reach = sample, _GROWTH * share * length
            planes = planes.moved(step) + _fresh(sample)
        else:
            planes, reach = planes + _fresh(sample).moved(-step), share * length / _GROWTH
    if centre.x is not start.x:
        current.move_to(centre)
    return passed


def _merit(point: Point, price: float) -> float:
    return point.value + price * math.sqrt(point.infeasibility)


def _equalities(point: Point) -> slice:
    return slice(point.sizes[0], point.sizes[0] + point.sizes[1])


def _planes_of(point: Point) -> _Planes:
    index = torch.arange(len(point.levels), device=point.x.device)
    of_f = index < point.sizes[0]
    values = torch.where(of_f, point.levels + point.value, point.levels)
    planes = _Planes(
        point.jacobian.to_dense(), values, torch.zeros_like(values), of_f, point.weights
    )
    return planes[of_f | (index >= _equalities(point).stop)]


def _fresh(sample: Point) -> _Planes:
    """The planes of a sample that matter: its highest, its broken ones, and those with weight."""
    planes = _planes_of(sample)
    rank = planes.of_f.cumsum(0)
    high = torch.where(planes.of_f, rank <= _NEW_PLANES, planes.values > 0)
    return replace(planes, weights=0 * planes.weights)[high | (planes.weights > 0)]


def _best_step(
    barrier: Barrier, centre: Point, planes: _Planes, proximity: float
) -> tuple[_Planes, Tensor, float, float]:
    """Minimise the planes' maximum plus proximity·‖step‖²/2, within the constraints.

    Returns the planes with their weights, the step, the gain that the weights leave possible, and
    the price of a violation.
    """
    x, n = centre.x, len(centre.x)
    spare = min(n + _SPARE_PLANES, _PLANE_ENTRIES // n + _NEW_PLANES)
    idle = planes.weights == 0
    planes = planes[~idle | (idle.flip(0).cumsum(0).flip(0) <= spare)]
    of_f, others = planes[planes.of_f], planes[~planes.of_f]
    planes, count, eq = of_f + others, len(of_f.values), _equalities(centre)
    # Only a function that is not convex has planes above it, and those are as far below instead.
    broken = torch.cat([centre.levels[eq.stop :], x.new_zeros(1)]).max()
    errors = (planes.values - torch.where(planes.of_f, centre.value, broken)).abs()
    errors = torch.maximum(errors, _LOCALITY * proximity * planes.distances.square())
    levels = broken * ~planes.of_f - errors

    slack = barrier.slack(x)
    side, variable = (
        (slack < 1).nonzero().T if n * n <= _PLANE_ENTRIES else x.new_zeros(2, 0).long()
    )
    walls = x.new_zeros(len(side), n).scatter_(1, variable[:, None], -barrier.sides[side])
    rows = torch.cat([of_f.slopes, centre.jacobian.to_dense()[eq], others.slopes, walls])
    levels = torch.cat([levels[:count], centre.levels[eq], levels[count:], -slack[side, variable]])
    weights = [of_f.weights, centre.weights[eq], others.weights, x.new_zeros(len(side))]
    start = torch.cat(weights)
    start[0] += (1 - start[:count].sum()).clamp_min(0)
    sizes = (count, centre.sizes[1], len(rows) - count - centre.sizes[1])
    model = replace(centre, jacobian=rows, levels=levels, sizes=sizes)
    free = Barrier(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    inverse = Woodbury.of_diagonal(torch.full_like(x, 1 / proximity))
    system = NewtonSystem(model, free, free.slack(x), x.new_zeros(2, n), inverse)
    found = system.direction(0.0, weights=start).weights

    gradient = found @ rows
    beta, of_eq, of_ineq, _ = found.split([len(part) for part in weights])
    slope = (gradient.norm() - _RESOLVED * (beta @ of_f.slopes.norm(dim=1))).clamp_min(0)
    gain = (found * levels).abs().sum() + slope.square() / proximity
    price = _PENALTY * (of_eq.norm() + of_ineq.sum())
    planes = replace(planes, weights=torch.cat([beta, of_ineq]))
    return planes, -gradient / proximity, float(gain), float(price)
