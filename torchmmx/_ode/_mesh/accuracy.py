"""How errors are measured, free of the model's units, and the mesh that they ask for."""

import torch
from torch import Tensor

from ..floors import SENSITIVITY_FLOOR, STATE_FLOOR, Accuracy
from .batch import Batch
from .linalg import scan
from .path import Path

_TARGET_CROWDING = 0.8
_GLOBAL_SLACK = 25
_MOST_ACCUMULATION = 1000


def relative(difference: Tensor, scale: Tensor) -> Tensor:
    """The largest |difference| / scale of each interval, with infinity for NaN and overflow."""
    info = torch.finfo(scale.dtype)
    ratio = difference.div(scale + info.tiny).abs_().flatten(0, -2).amax(0)
    overflow = scale.flatten(0, -2).amax(0) > info.max**0.9
    return ratio.nan_to_num_(torch.inf, torch.inf).masked_fill_(overflow, torch.inf)


def state_scale(
    states: Tensor, gain: Tensor, path: Path, batch: Batch, accuracy: Accuracy
) -> Tensor:
    """What errors in y are relative to, (n, N): the state's own size, down to a floor.

    The usual floor is never under the rounding of the state's peak, and no floor is under that of
    the other states that feed it.
    """
    size = states.abs().amax(1)
    rounding = 10 * torch.finfo(states.dtype).eps / accuracy.tolerance
    share = max(STATE_FLOOR, rounding) if accuracy.floor == STATE_FLOOR else accuracy.floor
    floor, initial = path.largest(size) * share, batch.initial[:, 0].abs()
    floor = torch.where(initial > 0, torch.minimum(floor, initial + rounding * floor), floor)
    fed = (gain.abs() * size).sum(1)
    return size.add_(path.spread(floor)).add_(fed, alpha=max(1e-3, rounding))


def joint_scale(solution: Tensor, scale: Tensor, path: Path, accuracy: Accuracy) -> Tensor:
    """The states' scale, followed by what errors in S are relative to, as (n, 1 + p, N)."""
    size = torch.cat([scale[:, None], solution[:, 1:, -1].abs()], 1)
    states, own = path.largest(size).tensor_split([1], 1)
    # An entry of S that is only rounding noise is measured against the largest relative one.
    largest = (own / states).nan_to_num_(0, 0).sum((0, 1))
    rounding = 100 * torch.finfo(scale.dtype).eps / accuracy.tolerance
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
    wanted = error.pow(1 / order).clamp_(0.4, 8)
    # Fronts move between calls, so a fine mesh extends a little to either side.
    beside = torch.maximum(wanted.roll(1), wanted.roll(-1)).clamp_(max=1.5)
    return torch.maximum(wanted, 0.8 * beside)


def for_stability(wanted: Tensor, crowding: Tensor | None) -> Tensor:
    """`wanted`, raised where explicit steps would come close to instability."""
    return wanted if crowding is None else torch.maximum(wanted, crowding / _TARGET_CROWDING)
