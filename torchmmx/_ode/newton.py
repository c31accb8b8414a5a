"""Newton's method on all intervals of all members at once, adapting each member's mesh as it goes."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Batch, Intervals
from .linalg import product, scan
from .path import Path, join
from .scheme import Scheme, Step

_MOST_SWEEPS = 40
_MOST_FAR_SWEEPS = 8
# Below this relative correction the error estimate can be trusted to place a new mesh.
_NEAR = 0.1
# A new mesh aims this far under the allowed error, so that it survives small moves of the inputs.
_TARGET_ERROR = 0.1
_TARGET_CROWDING = 0.8
_WORKSPACE = 2**23


class Solved(NamedTuple):
    """Members that have converged, on meshes that meet the tolerance."""

    path: Path
    solution: Tensor  # (n, 1 + p, m, N): [y | S] at the nodes
    gain: Tensor  # (n, n, N): each interval's ∂end/∂start
    wanted: Tensor  # (N,): how many intervals each would ideally be


def merge(parts: list[Solved]) -> Solved:
    if len(parts) == 1:
        return parts[0]
    paths, *columns = zip(*parts, strict=True)
    return Solved(join(paths), *(torch.cat(column, -1) for column in columns))


def capacity(scheme: Scheme, batch: Batch) -> int:
    """How many intervals to work on at a time, so that memory does not grow with the batch."""
    return max(1, _WORKSPACE // scheme.footprint(len(batch.initial), len(batch.theta)))


def converge(scheme: Scheme, batch: Batch, guess: Path, tolerance: float) -> Iterator[Solved]:
    """Yields members as they converge. Those that do not are left out."""
    limit = capacity(scheme, batch)
    pending = [(part, 0, torch.zeros_like(guess.counts)) for part in guess.split(limit)]
    while pending:
        path, sweeps, far_sweeps = pending.pop()
        path, intervals = _stabilize(scheme, batch, path)
        if not len(path):
            continue
        step = scheme.step(path.values, intervals)
        solution = _chain(step, path, batch.initial)
        scale = _state_scale(solution[:, 0], step, path, batch, tolerance)
        correction = path.largest(_relative((solution[:, 0] - path.values).abs_().amax(1), scale))
        near, present = correction < _NEAR, path.counts > 0
        far_sweeps = far_sweeps + ~near
        going = present & (correction < torch.inf) & (far_sweeps <= _MOST_FAR_SWEEPS)
        path = path.with_values(_damp(path.values, solution[:, 0], path, far_sweeps))
        coarse = torch.zeros_like(near)
        if (near & present).any():
            error = _error(step, solution, scale, path, tolerance) / scheme.allowance(tolerance)
            wanted = _wanted(error, scheme.order, path, sweeps)
            coarse = near & (path.largest(error) > 1)
            done = going & (correction <= tolerance) & ~coarse
            going &= ~done & (path.counts <= scheme.most_intervals)
            if not (present & ~done).any():
                yield Solved(path, solution, step.gain[:, :, -1], wanted)
                continue
            if len(index := path.locate(done)):
                gain = step.gain[:, :, -1, index]
                yield Solved(path.take(index), solution[..., index], gain, wanted[index])
        if sweeps == _MOST_SWEEPS or not len(index := path.locate(going)):
            continue
        if len(index) < len(path):
            path = path.take(index)
        if (coarse & going).any():
            path = path.remesh(wanted[index].where(coarse[path.member], 1), scheme.nodes)
        pending += [(part, sweeps + 1, far_sweeps) for part in path.split(2 * limit)]


def _stabilize(scheme: Scheme, batch: Batch, path: Path) -> tuple[Path, Intervals]:
    """Refine where an explicit step would be unstable, and drop members gone far astray."""
    intervals = batch.intervals(path)
    crowding = scheme.crowding(path.values, intervals)
    if crowding is None or (crowding <= 1).all():
        return path, intervals
    crowded = path.largest(crowding) > 1
    wanted = (crowding / _TARGET_CROWDING).clamp_(min=1).where(crowded[path.member], 1)
    index = path.locate(path.total(wanted) <= 10 * path.counts)
    path = path.take(index)
    if len(path):
        path = path.remesh(wanted[index], scheme.nodes)
    return path, batch.intervals(path)


def _chain(step: Step, path: Path, initial: Tensor) -> Tensor:
    """[y | S] at every node, once each interval starts where the one before it ends."""
    first = path.opens_member
    gain = step.gain[:, :, -1].roll(1, -1).masked_fill_(first, 0)
    offset = torch.where(first, initial[..., path.member], step.offset[:, :, -1].roll(1, -1))
    offset[:, 0] -= path.values[:, 0]
    return product(step.gain, scan(gain, offset, path.longest)[:, :, None], step.offset)


def _damp(old: Tensor, new: Tensor, path: Path, far_sweeps: Tensor) -> Tensor:
    """Keep a state that was positive throughout from crossing zero in one early sweep.

    Rate laws have poles and roots just below zero, and a linearisation overshoots into them. A
    state that really changes sign gets its way after the first sweeps.
    """
    early = (far_sweeps > 0) & (far_sweeps < _MOST_FAR_SWEEPS - 2)
    floor = 0.1 * old
    if not ((new < floor) & (old > 0)).any():
        return new
    positive = path.largest((-old.amin(1)).clamp_(min=0)) == 0
    return torch.where((positive & early)[:, None, path.member], torch.maximum(new, floor), new)


def _relative(difference: Tensor, scale: Tensor) -> Tensor:
    """The largest difference / scale of each interval, with infinity for NaN and overflow."""
    info = torch.finfo(scale.dtype)
    ratio = (difference / (scale + info.tiny)).masked_fill_(scale > info.max**0.9, torch.inf)
    return ratio.flatten(0, -2).amax(0).nan_to_num_(torch.inf, torch.inf)


def _state_scale(states: Tensor, step: Step, path: Path, batch: Batch, tolerance: float) -> Tensor:
    """What errors in y are relative to, (n, N): its own size, down to a floor free of units.

    The floor is low, because a population that dips and regrows carries its relative error along.
    It is never under the rounding of the state's peak, or of the other states that feed it.
    """
    size = states.abs().amax(1)
    rounding = 10 * torch.finfo(states.dtype).eps / tolerance
    peak, initial = path.largest(size), batch.initial[:, 0].abs()
    floor = peak * max(1e-7, rounding)
    floor = torch.where(initial > 0, torch.minimum(floor, initial + rounding * floor), floor)
    fed = (step.gain[:, :, -1].abs() * size).sum(1)
    return size.add_(floor[:, path.member]).add_(fed, alpha=max(1e-3, rounding))


def _error(step: Step, solution: Tensor, scale: Tensor, path: Path, tolerance: float) -> Tensor:
    """Each interval's largest relative error in y and S."""
    size = solution[:, 1:, -1].abs()
    peaks = path.largest(torch.cat([scale[:, None], size], 1))
    states, own = peaks[:, :1], peaks[:, 1:]
    # An entry of S that is rounding noise is measured against the largest relative one.
    relative = (own / states).nan_to_num_(0, 0).amax((0, 1))
    rounding = 100 * torch.finfo(scale.dtype).eps / tolerance
    floor = 0.1 * own + rounding * states * relative
    scale = torch.cat([scale[:, None], size.add_(floor[..., path.member])], 1)
    return _relative(step.error(solution).abs_(), scale)


def _wanted(error: Tensor, order: int, path: Path, sweeps: int) -> Tensor:
    if sweeps >= _MOST_SWEEPS // 4:
        # The error is not falling at the scheme's order, so the model has a kink or a jump.
        return torch.ones_like(error).masked_fill_(error > 0.5, 8)
    wanted = (error / _TARGET_ERROR).pow_(1 / order).clamp_(0.4, 8)
    # Fronts move between calls, so a fine mesh extends a little to either side.
    beside = torch.maximum(wanted.roll(1), wanted.roll(-1)).clamp_(max=1)
    return torch.maximum(wanted, 0.8 * beside)
