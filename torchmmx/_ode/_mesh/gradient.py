"""The gradient of one call of a mesh engine, from the adjoint equations on its final meshes.

Where that would be wrong, a member's gradient is NaN, for `differences` to replace.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..accuracy import (
    CANCELLATION,
    KINK_SLIP,
    MOST_SHIFT,
    MOST_SLIP,
    NEAR_EDGE,
    NEGLIGIBLE,
    SENSITIVITY_FLOOR,
    STATE_FLOOR,
    Accuracy,
)
from ..interrupts import poll
from .error_control import overflowed
from .linalg import gather_last, product, scan
from .newton import Scheme, Solved, merge
from .path import Intervals, MeshBatch, Path


class MeshResult(NamedTuple):
    """What one call has computed outside autograd."""

    ends: Tensor  # (n, 1 + p, B S): [y | S] at the segments' ends
    scheme: Scheme
    parts: list[Solved]
    accuracy: Accuracy


class MeshSolution(torch.autograd.Function):
    """Attaches the `ends` of a result to the four tensors of a batch."""

    @staticmethod
    def forward(ctx: Any, result: MeshResult, *inputs: Tensor) -> Tensor:
        ctx.result = result
        ctx.save_for_backward(*inputs)
        return result.ends.clone()  # autograd cannot use a tensor from inference mode

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        batch = MeshBatch(*ctx.saved_tensors)
        gradient = MeshBatch(*(torch.zeros_like(x) for x in ctx.saved_tensors))
        with torch.inference_mode():
            for solved in _regrouped(ctx.result.parts, ctx.result.scheme.capacity(batch)):
                poll()
                _add_gradient(gradient, ctx.result, batch, solved, weights)
        return None, gradient.theta, gradient.initial, gradient.drive, gradient.change


def _regrouped(parts: list[Solved], limit: int) -> list[Solved]:
    """The parts merged into groups of up to `limit` intervals, unless a part alone has more.

    Members converge a few at a time, but a backward pass costs least on many together.
    """
    groups: list[list[Solved]] = []
    room = 0
    for part in parts:
        if len(part.path) > room:
            groups.append([])
            room = limit
        groups[-1].append(part)
        room -= len(part.path)
    return [merge(group) for group in groups]


def _add_gradient(
    gradient: MeshBatch, result: MeshResult, batch: MeshBatch, solved: Solved, weights: Tensor
) -> None:
    """Add the gradient of ⟨weights, ends⟩ in the inputs of these members.

    The total derivative λ[k] in z at the end of interval k solves the adjoint equation

        λ[k] = transition[k+1]ᵀ λ[k+1] + source[k],

    by a scan from the last interval back. For S the source is the weights, where the interval ends
    a segment. For y it also has the derivative of the next interval's S in its start state.
    """
    scheme, path = result.scheme, solved.path
    first = path.opens_member
    last = first.roll(-1)
    intervals = batch.intervals(path)
    transposed = scheme.transition(solved, intervals).transpose(0, 1)
    backwards = transposed.roll(-1, -1).masked_fill_(last, 0).flip(-1)
    direct = gather_last(weights, path.segment).masked_fill_(~path.closes_segment, 0)

    # A scan turns what is not finite into the largest number, and a pullback turns it into zero. A
    # member whose adjoint is lost must not get a finite gradient from that.
    lost = ~direct.sum((0, 1)).isfinite()

    def adjoint(source: Tensor) -> Tensor:
        total = scan(backwards, source.flip(-1), path.longest).flip(-1)
        lost.logical_or_(overflowed(total.abs().sum((0, 1))))
        return total

    by_sensitivities = adjoint(direct[:, 1:])

    def state_adjoint(through_sensitivities: Tensor) -> Tensor:
        """As `Scheme.pull_back` describes. This also adds the gradient in the initial z."""
        from_next = through_sensitivities.roll(-1, -1).masked_fill_(last, 0)
        by_states = adjoint(direct[:, :1] + from_next[:, None])
        by_starts = product(transposed, torch.cat([by_states, by_sensitivities], 1))
        by_starts[:, 0] += through_sensitivities
        gradient.initial.add_(path.total(by_starts.masked_fill_(~first, 0)))
        return by_states[:, 0]

    pulled = scheme.pull_back(solved.solution, intervals, by_sensitivities, state_adjoint)
    # The gradient of the states alone needs nothing at a kink, and little in a front.
    missing = _missing_terms(pulled, path, batch, result.accuracy.tolerance)
    matters = missing > _negligible(solved, direct, result.accuracy)
    lost.logical_or_(matters & by_sensitivities.flatten(0, 1).any(0))
    zero_or_nan = path.total(torch.zeros_like(missing).masked_fill_(lost, torch.nan))
    gradient.initial.add_(zero_or_nan)
    pulled.drive.add_(path.per_interval(zero_or_nan))
    gradient.theta.add_(path.total(pulled.theta) + zero_or_nan)
    # An interval has its segment's drive + start · change, and the change width · change.
    gradient.drive.index_add_(1, path.segment, pulled.drive)
    by_change = torch.addcmul(pulled.drive * path.start, pulled.change, path.width)
    gradient.change.index_add_(1, path.segment, by_change)


def _negligible(solved: Solved, weights: Tensor, accuracy: Accuracy) -> Tensor:
    """(N,): what each interval's member may lack in its gradient, as `NEGLIGIBLE` describes."""
    path, size = solved.path, solved.solution[:, :, -1].abs()
    floor = accuracy.floor * path.per_interval(path.largest(size))
    floor[:, 1:] *= SENSITIVITY_FLOOR / STATE_FLOOR
    error = accuracy.tolerance**0.5 * size + NEGLIGIBLE * accuracy.tolerance * floor
    return path.per_interval(path.total((weights.abs() * error).sum((0, 1))))


def _missing_terms(pulled: Intervals, path: Path, batch: MeshBatch, tolerance: float) -> Tensor:
    """(N,): about how much the gradient lacks because each interval's end keeps its place.

    The exact solution does not depend on where one interval ends and the next begins. The computed
    one does at a kink that is not an edge, and in a sharp front. The gradient lacks the derivative
    in that place, times the distance by which the kink or the front moves with the inputs. In
    the short segment around a located kink, that distance is only its slip.
    """
    change = gather_last(batch.change, path.segment)
    by_start, by_width = ((x * change).sum(0) for x in (pulled.drive, pulled.change))
    by_end = by_width + (by_start - by_width).roll(-1)
    # The rest is in fractions of the segment, as these derivatives are.
    end = path.start + path.width
    time = end + batch.drive[0, path.segment] / change[0]
    near_edge = NEAR_EDGE * tolerance * time
    is_clear = end.minimum(1 - end) > near_edge
    shift = time.clamp_min(1).minimum(MOST_SHIFT * end)
    slip = min(KINK_SLIP * tolerance, MOST_SLIP * tolerance**0.5)
    shift = torch.where(is_clear, shift, slip / CANCELLATION * time)
    around_kink = (near_edge > 1) & (change[0] > 0)
    return torch.where((is_clear | around_kink) & ~path.closes_segment, by_end.abs() * shift, 0)
