"""How errors are measured, free of the model's units, and the mesh that they ask for."""

import torch
from torch import Tensor

from ..accuracy import SENSITIVITY_FLOOR, STATE_FLOOR, Accuracy
from .linalg import scan
from .path import Batch, Path

_TARGET_STIFFNESS = 0.8  # of the longest stable interval, so that a mesh survives small moves
_GLOBAL_SLACK = 25  # tolerances that the errors may add up to at an edge
_MOST_ACCUMULATION = 1000  # a chaotic model would ask for any number of intervals
_OVERFLOW_EXPONENT = 0.9  # a scan turns NaN into the largest number, which then decays a little
_STATE_ROUNDING, _SENSITIVITY_ROUNDING = 10, 100  # noise in y and S, in rounding errors
_FED_SHARE = 1e-3  # of the states that feed a state, under which its own error does not count
_MOST_COARSENING, _MOST_REFINEMENT = 0.4, 8  # intervals in place of one; the estimate is local
# Fronts move between calls, so an interval gets a share of its neighbour's refinement, up to a cap.
_NEIGHBOUR_SHARE, _NEIGHBOUR_CAP = 0.8, 1.5


def relative(difference: Tensor, scale: Tensor) -> Tensor:
    """The largest |difference| / scale of each interval, with infinity for NaN and overflow."""
    info = torch.finfo(scale.dtype)
    ratio = difference.div(scale + info.tiny).abs_().flatten(0, -2).amax(0)
    overflow = scale.flatten(0, -2).amax(0) > info.max**_OVERFLOW_EXPONENT
    return ratio.nan_to_num_(torch.inf, torch.inf).masked_fill_(overflow, torch.inf)


def state_scale(
    states: Tensor, gain: Tensor, path: Path, batch: Batch, accuracy: Accuracy
) -> Tensor:
    """What errors in y are relative to, (n, N): the state's own size, down to a floor.

    The usual floor is never under the rounding of the state's peak, and no floor is under that of
    the other states that feed it.
    """
    size = states.abs().amax(1)
    rounding = _STATE_ROUNDING * torch.finfo(states.dtype).eps / accuracy.tolerance
    share = max(STATE_FLOOR, rounding) if accuracy.floor == STATE_FLOOR else accuracy.floor
    floor, initial = path.largest(size) * share, batch.initial[:, 0].abs()
    floor = torch.where(initial > 0, torch.minimum(floor, initial + rounding * floor), floor)
    fed = (gain.abs() * size).sum(1)
    return size.add_(path.spread(floor)).add_(fed, alpha=max(_FED_SHARE, rounding))


def joint_scale(solution: Tensor, scale: Tensor, path: Path, accuracy: Accuracy) -> Tensor:
    """The states' scale, followed by what errors in S are relative to, as (n, 1 + p, N)."""
    size = torch.cat([scale[:, None], solution[:, 1:, -1].abs()], 1)
    states, own = path.largest(size).tensor_split([1], 1)
    # An entry of S that is only rounding noise is measured against the largest relative one.
    largest = (own / states).nan_to_num_(0, 0).sum((0, 1))
    rounding = _SENSITIVITY_ROUNDING * torch.finfo(scale.dtype).eps / accuracy.tolerance
    floor = path.spread(SENSITIVITY_FLOOR * own + rounding * states * largest)
    if accuracy.floor < STATE_FLOOR:
        floor *= (size[:, :1] / (STATE_FLOOR * path.spread(states))).nan_to_num_(1).clamp_(max=1)
    size[:, 1:].add_(floor)
    return size


def with_accumulation(
    error: Tensor, estimate: Tensor, gain: Tensor, scale: Tensor, path: Path, tolerance: float
) -> Tensor:
    """`error`, raised for members whose local errors add up to too much at the edges.

    Over hundreds of intervals, errors may die out at once or may all add up, so no limit on the
    local error suits every model.
    """
    total = scan(gain.masked_fill(path.opens_member, 0), estimate, path.longest)
    at_edges = relative(total, scale).masked_fill_(~path.closes_segment, 0)
    factor = path.largest(at_edges) / (_GLOBAL_SLACK * tolerance * path.largest(error))
    return error * path.spread(factor.nan_to_num_(1).clamp_(1, _MOST_ACCUMULATION))


def for_error(error: Tensor, order: int) -> Tensor:
    """Intervals wanted in place of each one, from its error over the error aimed at."""
    wanted = error.pow(1 / order).clamp_(_MOST_COARSENING, _MOST_REFINEMENT)
    beside = torch.maximum(wanted.roll(1), wanted.roll(-1)).clamp_(max=_NEIGHBOUR_CAP)
    return torch.maximum(wanted, _NEIGHBOUR_SHARE * beside)


def for_stability(wanted: Tensor, stiffness: Tensor | None) -> Tensor:
    """`wanted`, raised where explicit steps would come close to instability."""
    return wanted if stiffness is None else torch.maximum(wanted, stiffness / _TARGET_STIFFNESS)
