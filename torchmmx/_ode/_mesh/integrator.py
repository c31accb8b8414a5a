"""One call of a mesh engine: a warm start where there is one, then ever more careful cold ones."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._model import Field, Model, StaleTrace
from ..accuracy import Accuracy
from ..failures import ILL_POSED, inaccurate, stuck_at
from ..interrupts import poll
from .error_control import for_stability
from .guess import march
from .linalg import pick, product, scan
from .newton import Newton, Scheme, Solved, capacity, merge
from .path import Batch, Path
from .radau import Radau
from .shooting import Shooting
from .warm_starts import WarmStarts

_GUESS_TOLERANCES = (5e-3, 1e-4, 1e-7)
# The least tolerances of a solution and of a guess, in units of the dtype's rounding error.
_LEAST_TOLERANCE, _LEAST_GUESS_TOLERANCE = 300, 100
_SINGLE_USE_TARGET = 0.15  # of the allowed error, for a mesh that no later call will start from
_STIFF_INTERVALS = 3000  # a model is stiff when stability alone asks for this many explicit ones
_KEPT_BYTES = 30 * 2**20  # just under the largest block from which glibc learns


class TooStiff(Exception):
    """The explicit scheme cannot follow a solution that exists."""


@cache
def keep_freed_memory() -> None:
    """glibc returns memory to the system once twice the largest block it has freed lies idle.

    Every sweep would then fault its workspace back in. Freeing one large block, never touched,
    raises that limit, as any program with large arrays does in passing.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")


class MeshIntegrator:
    """`failure` says why a member of the last call came back as NaN, if one did."""

    def __init__(self, model: Model, trace: bool) -> None:
        self._field, self.warm_starts = Field(model, trace), WarmStarts()
        self.failure: str | None = None

    def __call__(self, explicit: bool, accuracy: Accuracy, *inputs: Tensor) -> Tensor:
        """[y | S] at the edges, by shooting if `explicit` and by Radau IIA if not.

        The inputs are those of `Engine.solve`, with y0 and s0 joined; a missing s0 is zero.
        """
        theta, initial, edges, u_start, u_end = inputs
        initial = torch.nn.functional.pad(initial, (0, 1 + theta.shape[1] - initial.shape[2]))
        drive = torch.cat([edges[:, :-1, None], u_start], -1).flatten(0, 1).T
        change = torch.cat([edges[:, 1:, None], u_end], -1).flatten(0, 1).T - drive
        columns = [x.contiguous() for x in (theta.T, initial.permute(1, 2, 0), drive, change)]
        tracked = any(x.requires_grad for x in columns) and torch.is_grad_enabled()
        self.failure = None
        with torch.inference_mode():
            batch = Batch(*(x.detach() for x in columns))
            scheme = Shooting(self._field) if explicit else Radau(self._field, batch.initial)
            ends, parts = self._integrate(scheme, batch, accuracy, tracked)
        ends = AtEdges.apply(ends.clone(), scheme, parts, *columns)
        ends = ends.unflatten(-1, (len(edges), -1)).permute(2, 3, 0, 1)
        initial = initial.masked_fill(ends[:, -1].isnan(), torch.nan)
        return torch.cat([initial[:, None], ends], 1)

    def _integrate(
        self, scheme: Scheme, batch: Batch, accuracy: Accuracy, tracked: bool
    ) -> tuple[Tensor, list[Solved]]:
        """[y | S] at the segments' ends, and the solutions that a backward pass needs."""
        least = _LEAST_TOLERANCE * torch.finfo(batch.theta.dtype).eps
        accuracy = accuracy._replace(tolerance=max(accuracy.tolerance, least))
        remember, parts = self.warm_starts.accepts(batch), []
        target = scheme.lasting_target if remember else _SINGLE_USE_TARGET
        newton = Newton(scheme, batch, accuracy, target)
        ends = batch.initial.new_full((*batch.initial.shape[:2], batch.drive.shape[1]), torch.nan)
        try:
            for solved in self._attempts(newton):
                closes = solved.path.closes_segment.nonzero().squeeze(1)
                ends[..., solved.path.segment[closes]] = solved.solution[:, :, -1, closes]
                if tracked or remember:
                    parts.append(solved)
            if ends[0, 0].isnan().any():
                starts = batch.drive[:, :: batch.segments]
                self._field.confirm(batch.initial[:, 0], batch.theta, starts)
        except StaleTrace:
            return self._integrate(scheme, batch, accuracy, tracked)
        if remember and parts:
            parts = [merge(parts)]
            self.warm_starts.store(batch, newton.for_later(parts[0]))
        return ends, parts

    def _attempts(self, newton: Newton) -> Iterator[Solved]:
        scheme, batch = newton.scheme, newton.batch
        least = _LEAST_GUESS_TOLERANCE * torch.finfo(batch.theta.dtype).eps
        pending = batch.well_posed()
        if not pending.all():
            self.failure = ILL_POSED

        def attempt(guess: Path | None) -> Iterator[Solved]:
            if guess is not None and len(guess):
                for solved in newton.converge(guess):
                    pending.logical_and_(solved.path.counts == 0)
                    self._field.confirm(solved.path.values[:, 0], *batch.intervals(solved.path)[:2])
                    yield solved

        if len(members := pending.nonzero().squeeze(1)):
            yield from attempt(self.warm_starts.recall(batch, members, scheme.nodes))
        for level, rough in enumerate(_GUESS_TOLERANCES):
            if not len(members := pending.nonzero().squeeze(1)):
                return
            guess, stuck = march(self._field, batch, members, max(rough, least))
            yield from attempt(_first_mesh(guess, scheme, batch) if len(guess) else None)
            # A very rough solution can run away where the true one does not, so it gets a retry.
            if level and len(times := stuck[~stuck.isnan()]):
                pending.logical_and_(stuck.isnan())
                self.failure = stuck_at(float(times[-1]))
            if level and isinstance(scheme, Shooting) and pending.any():
                raise TooStiff("Explicit steps cannot follow this model to the tolerance")
        if pending.any():
            self.failure = inaccurate(newton.accuracy.tolerance)


def _first_mesh(guess: Path, scheme: Scheme, batch: Batch) -> Path:
    wanted = torch.full_like(guess.start, scheme.per_guess_step)
    stiffness = scheme.stiffness(guess, batch)
    if stiffness is not None and guess.total(stiffness).max() > _STIFF_INTERVALS:
        raise TooStiff("The model is stiff")
    return guess.remesh(for_stability(wanted, stiffness), scheme.nodes)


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
