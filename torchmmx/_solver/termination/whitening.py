"""When to change coordinates.

A gradient that is small in the user's coordinates proves little: along a long, flat valley it can
still add up to a large gain. So it is measured again in the problem's own metric before a run
ends. That measure is the Newton decrement, ‖W⁻ᵀ∇L‖² for the root W of the metric. Where it is not
small, the run goes on in the coordinates W x, in which the metric is the identity.
"""

import torch
from torch import Tensor

from torchmmx._numerics import TINY

from ..iterate import Iterate
from ..problem import Basis
from ..step import LEAST_UNIT
from .limits import affords_hessian, affords_metric, beyond_metric
from .metric import LocalMetric

_FIRST_LOOK = 10  # iterations, after which the metric of a linear problem is first measured
_SLOW = 80  # iterations, after which that of any other problem is, as it costs a Hessian
_ILL_CONDITIONED = 1e3  # the weight problem and BFGS both square this
_WELL_SCALED = 3e-2  # where no direction is flatter than this, the KKT error is a sound test
_WORTH_GAIN = 0.1  # of the resolution: the decrement only estimates the gain
_MOST_FRUITLESS = 2  # changes may follow one that gained nothing, as each resolves few decades
_RUNAWAY = 1e6  # an x this far from its origin may be diverging, which a new origin would hide
_OVERSTATED = 1e-2  # f gets a new scale once it is this much flatter than at the start
_REOPENING = 1e-4  # μ, relative to Φ, which lets x leave its bounds in the new coordinates

_FRUITLESS = (
    "Skipped: a further change of coordinates, as the last ones gained nothing. A gain along a "
    "very flat direction may remain."
)


def whiten_if_slow(current: Iterate) -> None:
    """Each time that the number of iterations has doubled, whiten an ill-conditioned problem."""
    state = current.state
    looks, rest = divmod(current.iteration, _FIRST_LOOK)
    is_due = not rest and looks.bit_count() == 1
    if not is_due or state.restoration.active or state.progress.stuck:
        return
    slow = current.iteration >= _SLOW
    may_be_linear = len(state.point.levels) > 1
    if not (slow or may_be_linear) or current.extent > _RUNAWAY or not affords_metric(current):
        return
    metric = LocalMetric(current)
    if not (metric.linear or (slow and affords_hessian(current))):
        return
    f_scale = _f_scale(current, metric)
    root = metric.root(f_scale)
    if float(torch.linalg.cond(root)) > _ILL_CONDITIONED:
        _whiten(current, root, f_scale, state.mu)


def whiten_if_decrement_is_large(current: Iterate) -> bool:
    """Whether the problem's own metric shows a gain still to be had. If so, change coordinates."""
    state = current.state
    if not affords_metric(current):
        if current.problem.allowance.spare_gradients:  # or else Lanczos's method reports it
            current.remark(beyond_metric(current))
        return False
    metric = LocalMetric(current)
    if not (metric.linear or affords_hessian(current)):
        return False
    f_scale = _f_scale(current, metric)
    root = metric.root(f_scale)
    if f_scale == 1 and float(torch.linalg.svdvals(root)[-1]) > _WELL_SCALED:
        return False

    whitened = torch.linalg.solve_ex(root.T, current.lagrangian_gradient() / f_scale).result
    decrement = f_scale * float(whitened.square().sum())
    # With its new scale, f may have a smaller unit, and so a finer resolution.
    unit = min(current.unit, max(abs(state.point.value), LEAST_UNIT * f_scale))
    resolution = current.resolution * unit / current.unit
    too_coarse = unit < current.unit and current.errors.predicted_gain > resolution
    # So far from its origin, x has too few digits left for a small decrement to count.
    far_out = current.extent > _RUNAWAY and float(torch.linalg.cond(root)) > _ILL_CONDITIONED
    if not (decrement > _WORTH_GAIN * resolution or too_coarse or far_out):
        return False
    if state.checks.fruitless >= _MOST_FRUITLESS and not current.gained_since_whitening():
        # At a kink the decrement of one gradient is always large, and the kink test takes over.
        if current.errors.kkt <= current.settings.tol:
            current.remark(_FRUITLESS)
        return False
    _whiten(current, root, f_scale, max(state.mu, _REOPENING * min(decrement, unit)))
    return True


def beyond_precision(current: Iterate) -> str:
    """Why the dtype cannot resolve this problem; empty if it can.

    Only a problem that has needed new coordinates can be that ill conditioned.
    """
    if current.problem.variables.basis is None or not affords_metric(current):
        return ""
    # A value that is zero to within the tolerance needs no further direction.
    if abs(current.state.point.value) <= current.settings.tol * current.unit:
        return ""
    if not LocalMetric(current).exceeds_precision():
        return ""
    dtype = current.problem.dtype
    remedy = "Use float64, or state" if dtype == torch.float32 else "State"
    return (
        f"The problem is too ill conditioned for {str(dtype).removeprefix('torch.')}: some "
        f"combinations of the variables change f by less than its rounding. {remedy} it in a "
        "better basis, such as Chebyshev polynomials for monomials, or bound x."
    )


def hold_blocked(current: Iterate) -> None:
    """Give its own coordinate, and so a barrier, to each variable whose bound is in the way."""
    variables, state = current.problem.variables, current.state
    while variables.basis is not None and variables.bounded:
        step = current.direction.x
        step = step * min(1.0, state.control.radius / max(float(step.abs().max()), TINY))
        reached = variables.share_to_bounds(state.point.x, step)
        if not float(reached.min()) < 1:
            return
        held = variables.basis.held | (reached == reached.min())
        current.change_basis(Basis.whitening(variables.basis.matrix, held), 1.0, state.mu)


def _f_scale(current: Iterate, metric: LocalMetric) -> float:
    """The scale that f would get here, relative to the one that it has."""
    size = max(metric.largest_derivative, abs(current.state.point.value))
    return size if 0 < size < _OVERSTATED else 1.0


def _whiten(current: Iterate, root: Tensor, f_scale: float, mu: float) -> None:
    state, basis = current.state, current.problem.variables.basis
    state.checks.record_whitening(state.point.value, current.gained_since_whitening())
    at_bounds = (state.duals > f_scale * current.barrier.slack(state.point.x)).any(0)
    if basis is not None:
        root = root @ basis.matrix  # a basis acts on the scaled variables, not on the last basis
    current.change_basis(Basis.whitening(root, at_bounds), f_scale, mu)
