"""When to change coordinates, and how the iterate moves into the new ones.

A gradient that is small in the user's coordinates proves little: along a long, flat valley it can
still add up to a large gain. So it is measured again in the problem's own metric before a run
ends, and where it is not small there, the run goes on in coordinates that this metric whitens.
"""

from enum import Enum, auto

import torch
from torch import Tensor

from ..iterate import Iterate
from ..problem import Basis
from ..step import (
    DENSE_UP_TO,
    LEAST_UNIT,
    LOOSE_GAIN,
    full_duals,
    lagrangian_gradient,
)
from .metric import Survey
from .second_order import enter_valley, find_valley

_ALWAYS_AFFORDABLE = 100  # variables; beyond, a Hessian must cost no more than the run has so far
_MOST_WORK = 1e10  # rows times n², the cost of the factorisation
_WORTH_GAIN = 0.1  # of the resolution: the metric only estimates the gain
_MOST_CHANGES = 12  # per run
_MOST_FRUITLESS = 2  # further ones after one that gained nothing: each resolves only some decades
_FIRST_LOOK, _SLOW = 10, 80  # iterations: a linear problem is surveyed early, others if slow
_ILL_CONDITIONED = 1e3  # the weight problem and BFGS both square this
_WELL_SCALED = 3e-2  # where no direction is flatter than this, the usual tests are sound
_RUNAWAY = 1e6  # an x this far from its origin may be diverging, which a new origin would hide
_OVERSTATED = 1e-2  # f gets a new scale once it is this much flatter than at the start
_REOPENING = 1e-4  # μ, relative to Φ, which lets x leave its bounds in the new coordinates


class Verdict(Enum):
    NO_GAIN = auto()
    GO_ON = auto()  # with new curvature
    OUT_OF_REACH = auto()  # a clear gain shows, but no step has made it


def whiten_if_slow(current: Iterate) -> None:
    """Survey the problem each time that the number of iterations has doubled."""
    doublings, rest = divmod(current.iteration, _FIRST_LOOK)
    state = current.state
    if rest or doublings.bit_count() != 1 or state.restoration.active or state.progress.stuck:
        return
    slow = current.iteration >= _SLOW
    if not (slow or len(state.point.levels) > 1) or current.extent > _RUNAWAY:
        return
    survey = _survey(current)
    if survey is None or not (survey.linear or (slow and _affords_hessian(current))):
        return
    size = _size(current, survey)
    root = survey.root(size)
    if float(torch.linalg.cond(root)) > _ILL_CONDITIONED:
        _whiten(current, root, size, state.mu)


def hides_gain(current: Iterate) -> bool:
    """Whether the problem's own metric shows a gain still to be had. If so, change coordinates."""
    state, system, direction = current.state, current.system, current.direction
    if not _gained(current) and state.checks.fruitless >= _MOST_FRUITLESS:
        return False
    duals = full_duals(system, direction)
    gradient = lagrangian_gradient(state.point, current.barrier, direction.weights, duals)
    if _pinned(current, gradient):
        return False
    survey = _survey(current)
    if survey is None or not (survey.linear or _affords_hessian(current)):
        return False
    size = _size(current, survey)
    root = survey.root(size)
    if size == 1 and float(torch.linalg.svdvals(root)[-1]) > _WELL_SCALED:
        return False
    gain = size * float(torch.linalg.solve_ex(root.T, gradient / size).result.square().sum())
    unit = min(current.unit, max(abs(state.point.value), LEAST_UNIT * size))
    least = current.resolution * unit / current.unit
    overstated = unit < current.unit and current.errors.predicted_gain > least
    # So far from its origin, x has too few digits left for the metric's "no gain" to count.
    unresolved = current.extent > _RUNAWAY and float(torch.linalg.cond(root)) > _ILL_CONDITIONED
    if not (gain > _WORTH_GAIN * least or overstated or unresolved):
        return False
    _whiten(current, root, size, max(state.mu, _REOPENING * min(gain, unit)))
    return True


def beyond_metric(current: Iterate) -> bool:
    """Whether there are so many variables that `hides_gain` may not have looked."""
    return (
        len(current.state.point.x) > _ALWAYS_AFFORDABLE
        and current.problem.allowance.spare_gradients
    )


def valley_verdict(current: Iterate) -> Verdict:
    """For a stuck run that seems optimal by the slopes around x."""
    checks = current.state.checks
    if not beyond_metric(current):
        return Verdict.NO_GAIN
    valley = find_valley(current)
    if valley is None or valley.gain <= current.resolution:
        return Verdict.NO_GAIN
    if checks.whitenings < _MOST_CHANGES and (_gained(current) or not checks.fruitless):
        _count_change(current)
        enter_valley(current, valley)
        return Verdict.GO_ON
    clear = valley.gain > max(current.settings.tol**LOOSE_GAIN * current.unit, current.resolution)
    return Verdict.OUT_OF_REACH if clear else Verdict.NO_GAIN


def hold_blocked(current: Iterate) -> None:
    """Give its own coordinate, and so a barrier, to each variable whose bound is in the way."""
    variables, state = current.problem.variables, current.state
    while variables.basis is not None and variables.bounded:
        step = current.direction.x
        step = step * min(1.0, state.control.radius / float(step.abs().max().clamp_min(1e-300)))
        reached = variables.share_to_bounds(state.point.x, step)
        if not float(reached.min()) < 1:
            return
        held = variables.basis.held | (reached == reached.min())
        current.change_basis(Basis.whitening(variables.basis.matrix, held), 1.0, state.mu)


def _gained(current: Iterate) -> bool:
    """Whether Φ has fallen since the last change of coordinates."""
    return current.state.point.value < current.state.checks.whitened_at - current.resolution


def _survey(current: Iterate) -> Survey | None:
    problem, point = current.problem, current.state.point
    n = len(point.x)
    # Whitening would fill in the zeros of a sparse Jacobian.
    most = DENSE_UP_TO if isinstance(point.jacobian, Tensor) else _ALWAYS_AFFORDABLE
    if n > most or len(point.levels) * n * n > _MOST_WORK or not problem.allowance.spare_gradients:
        return None
    if current.state.checks.whitenings >= _MOST_CHANGES:
        return None
    return Survey(problem, current.barrier, point.weighted(current.direction.weights))


def _affords_hessian(current: Iterate) -> bool:
    cheap = current.problem.objective.function.rows.batched is not False
    return len(current.state.point.x) <= max(cheap * _ALWAYS_AFFORDABLE, current.iteration)


def _size(current: Iterate, survey: Survey) -> float:
    """The scale that f would get here, relative to the one that it has."""
    size = max(survey.slope, abs(current.state.point.value))
    return size if 0 < size < _OVERSTATED else 1.0


def _pinned(current: Iterate, gradient: Tensor) -> bool:
    """Whether the active rows alone make the gradient small, as they do at a sound vertex."""
    point = current.state.point
    if not isinstance(point.jacobian, Tensor):
        return False
    rows = point.jacobian[current.direction.weights != 0]
    if not len(point.x) < len(rows) <= DENSE_UP_TO + 1 or abs(point.value) < current.unit:
        return False
    stretched = gradient.norm() / torch.linalg.svdvals(rows)[-1]
    return float(stretched) ** 2 <= _WORTH_GAIN * current.resolution


def _whiten(current: Iterate, root: Tensor, size: float, mu: float) -> None:
    state, basis = current.state, current.problem.variables.basis
    _count_change(current)
    held = (state.duals > size * current.barrier.slack(state.point.x)).any(0)
    root = root if basis is None else root @ basis.matrix
    current.change_basis(Basis.whitening(root, held), size, mu)


def _count_change(current: Iterate) -> None:
    current.state.checks.record_whitening(current.state.point.value, _gained(current))
