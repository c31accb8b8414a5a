"""Autograd's view of an integration: the solution at the edges, and its gradient in the inputs."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..interrupts import poll
from .batch import Batch
from .linalg import pick, product, scan
from .newton import Solved, capacity, merge
from .scheme import Scheme


class AtEdges(torch.autograd.Function):
    """Attaches [y | S] at the segments' ends, (n, 1 + p, B S), to the four tensors of a batch."""

    @staticmethod
    def forward(
        ctx: Any, ends: Tensor, scheme: Scheme, parts: list[Solved], *inputs: Tensor
    ) -> Tensor:
        ctx.scheme, ctx.parts = scheme, parts
        ctx.save_for_backward(*inputs)
        return ends.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        batch = Batch(*ctx.saved_tensors)
        gradient = Batch(*(torch.zeros_like(x) for x in ctx.saved_tensors))
        with torch.inference_mode():
            for solved in _merged(ctx.parts, ctx.scheme, batch):
                poll()
                _accumulate(gradient, ctx.scheme, batch, solved, weights)
        return None, None, None, gradient.theta, gradient.initial, gradient.drive, gradient.change


def _merged(parts: list[Solved], scheme: Scheme, batch: Batch) -> list[Solved]:
    """Members converge a few at a time, but a backward pass costs least on many together."""
    groups: list[list[Solved]] = []
    room = 0
    for part in parts:
        if len(part.path) > room:
            groups.append([])
            room = capacity(scheme, batch)
        groups[-1].append(part)
        room -= len(part.path)
    return [merge(group) for group in groups]


def _accumulate(
    gradient: Batch, scheme: Scheme, batch: Batch, solved: Solved, weights: Tensor
) -> None:
    """Add these members' gradient. The adjoint equations are scans from the last interval back."""
    path, first = solved.path, solved.path.opens_member
    transposed, last = solved.gain.transpose(0, 1), first.roll(-1)
    backwards = transposed.roll(-1, -1).masked_fill_(last, 0).flip(-1)
    direct = pick(weights, path.segment).masked_fill_(~path.closes_segment, 0)

    def totals(load: Tensor) -> Tensor:
        return scan(backwards, load.flip(-1), path.longest).flip(-1)

    def chain(at_start: Tensor) -> Tensor:
        on_states = totals(direct[:, :1] + at_start.roll(-1, -1).masked_fill_(last, 0)[:, None])
        at_starts = product(transposed, torch.cat([on_states, on_sensitivities], 1))
        at_starts[:, 0] += at_start
        gradient.initial.add_(path.total(at_starts.masked_fill_(~first, 0)))
        return on_states[:, 0]

    on_sensitivities = totals(direct[:, 1:])
    pulled = scheme.pull(solved.solution, batch.intervals(path), on_sensitivities, chain)
    # The scans hide NaN, but a member whose weights are not finite must not get a finite gradient.
    invalid = path.total(0 * direct.sum((0, 1)))
    gradient.initial.add_(invalid)
    pulled.drive.add_(path.spread(invalid))
    gradient.theta.add_(path.total(pulled.theta) + invalid)
    gradient.drive.index_add_(1, path.segment, pulled.drive)
    gradient.change.index_add_(
        1, path.segment, torch.addcmul(pulled.drive * path.start, pulled.change, path.width)
    )
