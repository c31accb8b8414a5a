"""How errors are measured, free of the model's units, and the mesh that they ask for."""

import torch
from torch import Tensor

from ..accuracy import SENSITIVITY_FLOOR, STATE_FLOOR, Accuracy
from .path import MeshBatch, Path

_TARGET_STIFFNESS = 0.8  # of the longest stable interval, so that a mesh survives small moves
_GLOBAL_SLACK = 25  # the local errors may add up to this many times the tolerance at an edge
# The most by which that limit may scale up the local errors. A chaotic model would otherwise ask
# for any number of intervals.
_MOST_ACCUMULATION = 1000
# A scan turns NaN into the largest number, which may then decay a little. So a scale over this
# power of the largest number counts as an overflow.
_OVERFLOW_EXPONENT = 0.9
_STATE_ROUNDING = 10  # the noise of y, in units of the dtype's rounding error
_SENSITIVITY_ROUNDING = 100  # the noise of S, which comes out of more operations
_FED_SHARE = 1e-3  # under this fraction of the states that feed it, a state's error is not relative
# The error estimate is only local, so one interval is replaced by no fewer or more than these.
_MOST_COARSENING = 0.4
MOST_REFINEMENT = 8
# Fronts move between calls, so an interval gets this fraction of its neighbour's refinement.
_NEIGHBOUR_SHARE = 0.8
_NEIGHBOUR_CAP = 1.5  # the most of the neighbour's refinement that counts, so that it stays local


def overflowed(size: Tensor) -> Tensor:
    """Which of these sizes, out of a scan, stand for something that was not finite."""
    return size > torch.finfo(size.dtype).max ** _OVERFLOW_EXPONENT


def relative_size(difference: Tensor, scale: Tensor) -> Tensor:
    """The largest |difference| / scale of each interval, with infinity for NaN and overflow."""
    ratio = difference.div(scale + torch.finfo(scale.dtype).tiny).abs_().flatten(0, -2).amax(0)
    overflow = overflowed(scale.flatten(0, -2).amax(0))
    return ratio.nan_to_num_(torch.inf, torch.inf).masked_fill_(overflow, torch.inf)


def state_scale(
    size: Tensor, fed: Tensor, path: Path, batch: MeshBatch, accuracy: Accuracy
) -> Tensor:
    """What errors in y are relative to, (n, N): the state's own size, down to a floor.

    The usual floor is never under the rounding of the state's peak, and no floor is under that of
    the other states that feed it. `size` is the largest |y| on each interval, and `fed` is
    |transition| size.
    """
    rounding = _STATE_ROUNDING * torch.finfo(size.dtype).eps / accuracy.tolerance
    fraction = max(STATE_FLOOR, rounding) if accuracy.floor == STATE_FLOOR else accuracy.floor
    floor = path.largest(size) * fraction
    # A state that grows from a tiny seed needs its relative accuracy from the start.
    initial = batch.initial[:, 0].abs()
    floor = torch.where(initial > 0, torch.minimum(floor, initial + rounding * floor), floor)
    return size.add(path.per_interval(floor)).add_(fed, alpha=max(_FED_SHARE, rounding))


def joint_scale(solution: Tensor, scale: Tensor, path: Path, accuracy: Accuracy) -> Tensor:
    """The states' scale, followed by what errors in S are relative to, as (n, 1 + p, N)."""
    size = torch.cat([scale[:, None], solution[:, 1:, -1].abs()], 1)
    state_peak, sensitivity_peak = path.largest(size).tensor_split([1], 1)
    # An entry of S may be all rounding noise. That noise is estimated from its state's peak, times
    # the member's relative sensitivities |S| / |y|.
    relative_sensitivity = (sensitivity_peak / state_peak).nan_to_num_(0, 0).sum((0, 1))
    rounding = _SENSITIVITY_ROUNDING * torch.finfo(scale.dtype).eps / accuracy.tolerance
    noise = rounding * state_peak * relative_sensitivity
    floor = path.per_interval(SENSITIVITY_FLOOR * sensitivity_peak + noise)
    if accuracy.floor < STATE_FLOOR:
        # The floor of S sinks with a state that is under the usual one.
        depth = size[:, :1] / (STATE_FLOOR * path.per_interval(state_peak))
        floor *= depth.nan_to_num_(1).clamp_(max=1)
    size[:, 1:].add_(floor)
    return size


def with_global_error(
    error: Tensor, total: Tensor, scale: Tensor, path: Path, tolerance: float
) -> Tensor:
    """`error`, raised for members whose local errors add up to too much at the edges.

    Over hundreds of intervals, errors may die out at once or may all add up, so no limit on the
    local error suits every model. `total` is the global error at the intervals' ends,
    (n, 1 + p, N), and `error`, (N,), is the size of the local errors over the allowed one.
    """
    at_edges = relative_size(total, scale).masked_fill_(~path.closes_segment, 0)
    factor = path.largest(at_edges) / (_GLOBAL_SLACK * tolerance * path.largest(error))
    return error * path.per_interval(factor.nan_to_num_(1).clamp_(1, _MOST_ACCUMULATION))


def intervals_for_error(error: Tensor, order: int) -> Tensor:
    """Intervals wanted in place of each one, from its error over the error aimed at."""
    wanted = error.pow(1 / order).clamp_(_MOST_COARSENING, MOST_REFINEMENT)
    neighbour = torch.maximum(wanted.roll(1), wanted.roll(-1)).clamp_(max=_NEIGHBOUR_CAP)
    return torch.maximum(wanted, _NEIGHBOUR_SHARE * neighbour)


def intervals_for_stability(wanted: Tensor, stiffness: Tensor | None) -> Tensor:
    """`wanted`, raised where explicit steps would come close to instability."""
    return wanted if stiffness is None else torch.maximum(wanted, stiffness / _TARGET_STIFFNESS)
