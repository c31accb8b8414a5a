"""One call of a mesh engine, and its gradient.

Newton's method starts from a warm start where there is one. Members that do not converge start
again from ever more accurate sequential guesses. All this runs outside autograd, which gets the
gradient from the adjoint equations on the final meshes.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._model import AnyField, Field, Model, StaleTrace, agrees
from ..accuracy import Accuracy
from ..failures import ILL_POSED, inaccurate, stuck_at
from ..interrupts import poll
from .error_control import intervals_for_stability
from .guess import march
from .linalg import gather_last, product, scan
from .newton import Newton, Scheme, Solved, merge
from .path import MeshBatch, Path
from .radau import Radau
from .sequential import Sequential, SequentialSweeps
from .shooting import Shooting
from .warm_starts import WarmStarts

_GUESS_TOLERANCES = (5e-3, 1e-4, 1e-7)  # tried in turn, since a rough guess is cheap
_LEAST_TOLERANCE = 300  # in units of the dtype's rounding error, under which noise would dominate
_LEAST_GUESS_TOLERANCE = 100  # likewise
_SINGLE_USE_TARGET = 0.15  # of the allowed error, for a mesh that no later call will start from
_STIFF_INTERVALS = 3000  # a model is stiff when stability alone asks for this many explicit ones
# At so many states, steps in turn on compiled rates cost about as much as an adjoint for each.
SEQUENTIAL_STATES = 12
_KEPT_BYTES = 30 * 2**20  # just under the largest block from which glibc learns


class TooStiff(Exception):
    """The explicit scheme cannot follow a solution that exists."""


@cache
def keep_freed_memory() -> None:
    """Keep glibc from returning the workspace of a sweep to the system, only to fault it in again.

    It returns memory once twice the largest block that it has freed lies idle. Freeing one large
    block, never touched, raises that limit, as any program with large arrays does in passing.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")


class MeshIntegrator:
    """Integrates one model, and remembers its recent solutions.

    `failure` says why a member of the last call came back as NaN, if one did.
    """

    def __init__(self, model: Model, trace: bool) -> None:
        self._model = model
        self._field = Field(model, trace)
        self.warm_starts = WarmStarts()
        self.failure: str | None = None

    def __call__(
        self,
        theta: Tensor,
        initial: Tensor,
        edges: Tensor,
        u_start: Tensor,
        u_end: Tensor,
        accuracy: Accuracy,
        explicit: bool,
        compiled: AnyField | None = None,
    ) -> Tensor:
        """[y | S] at the edges, (B, S + 1, n, 1 + p), by shooting if `explicit` or else Radau IIA.

        The tensors are those of `Engine.solve`, with y0 and s0 joined; a missing s0 is zero.
        Shooting may raise TooStiff, and evaluates the model by its `compiled` rates if given them.
        """
        initial = torch.nn.functional.pad(initial, (0, 1 + theta.shape[1] - initial.shape[2]))
        drive = torch.cat([edges[:, :-1, None], u_start], -1).flatten(0, 1).T
        change = torch.cat([edges[:, 1:, None], u_end], -1).flatten(0, 1).T - drive
        inputs = [x.contiguous() for x in (theta.T, initial.permute(1, 2, 0), drive, change)]
        tracked = any(x.requires_grad for x in inputs) and torch.is_grad_enabled()
        self.failure = None
        with torch.inference_mode():
            batch = MeshBatch(*(x.detach() for x in inputs))
            while True:
                scheme = self._scheme(batch, explicit, compiled)
                try:
                    ends, parts = self._integrate(scheme, batch, accuracy, tracked)
                    break
                except StaleTrace:  # the field goes on with new programs, or with the model itself
                    compiled = None
        ends = _MeshSolution.apply(ends.clone(), scheme, parts, *inputs)
        ends = ends.unflatten(-1, (len(edges), -1)).permute(2, 3, 0, 1)
        initial = initial.masked_fill(ends[:, -1].isnan(), torch.nan)
        return torch.cat([initial[:, None], ends], 1)

    def _scheme(self, batch: MeshBatch, explicit: bool, compiled: AnyField | None) -> Scheme:
        if not explicit:
            return Radau(self._field, batch.initial)
        if compiled is not None and len(batch.initial) >= SEQUENTIAL_STATES:
            return Sequential(compiled)
        return Shooting(compiled or self._field)

    def _integrate(
        self, scheme: Scheme, batch: MeshBatch, accuracy: Accuracy, tracked: bool
    ) -> tuple[Tensor, list[Solved]]:
        """[y | S] at the segments' ends, and the solutions that a backward pass needs."""
        least = _LEAST_TOLERANCE * torch.finfo(batch.theta.dtype).eps
        accuracy = accuracy._replace(tolerance=max(accuracy.tolerance, least))
        remember = self.warm_starts.accepts(batch)
        target = scheme.reuse_target if remember else _SINGLE_USE_TARGET
        if isinstance(scheme, Sequential):
            newton: Newton = SequentialSweeps(scheme, batch, accuracy, target)
        else:
            newton = Newton(scheme, batch, accuracy, target)
        ends = batch.initial.new_full((*batch.initial.shape[:2], batch.drive.shape[1]), torch.nan)
        parts = []
        for solved in self._solve_members(newton):
            closes = solved.path.closes_segment.nonzero().squeeze(1)
            ends[..., solved.path.segment[closes]] = solved.solution[:, :, -1, closes]
            if tracked or remember:
                parts.append(solved)
        if ends[0, 0].isnan().any():  # a stale trace may be why a member failed
            starts = batch.drive[:, :: batch.segments]
            self._confirm(scheme, batch.initial[:, 0], batch.theta, starts)
        if remember and parts:
            parts = [merge(parts)]
            self.warm_starts.store(batch, newton.path_to_keep(parts[0]))
        return ends, parts

    def _confirm(self, scheme: Scheme, *points: Tensor) -> None:
        """Raise StaleTrace unless the scheme's field agrees with the model at (y, θ, drive)."""
        if scheme.field is self._field:
            self._field.confirm(*points)
        elif not agrees(scheme.field, self._model, *points):
            raise StaleTrace

    def _solve_members(self, newton: Newton) -> Iterator[Solved]:
        """Yields members as they converge, and sets `failure` if some never do."""
        scheme, batch = newton.scheme, newton.batch
        least = _LEAST_GUESS_TOLERANCE * torch.finfo(batch.theta.dtype).eps
        pending = batch.well_posed()
        if not pending.all():
            self.failure = ILL_POSED
        if len(members := pending.nonzero().squeeze(1)):
            warm_start = self.warm_starts.recall(batch, members, scheme.nodes)
            if warm_start is not None:
                yield from self._converge(newton, warm_start, pending)
        for attempt, tolerance in enumerate(_GUESS_TOLERANCES):
            members = pending.nonzero().squeeze(1)
            if not len(members):
                return
            guess, stuck_times = march(scheme.field, batch, members, max(tolerance, least))
            if len(guess):
                yield from self._converge(newton, _first_mesh(guess, scheme, batch), pending)
            if attempt == 0:
                continue  # so rough a guess can blow up where the true solution does not
            stuck = ~stuck_times.isnan()
            if stuck.any():
                pending.logical_and_(~stuck)
                self.failure = stuck_at(float(stuck_times[stuck][-1]))
            if isinstance(scheme, Shooting) and pending.any():
                raise TooStiff("Explicit steps cannot follow this model to the tolerance")
        if pending.any():
            self.failure = inaccurate(newton.accuracy.tolerance)

    def _converge(self, newton: Newton, guess: Path, pending: Tensor) -> Iterator[Solved]:
        """Yields the members that converge from `guess`, and clears them in the mask `pending`."""
        for solved in newton.converge(guess):
            pending.logical_and_(solved.path.counts == 0)
            intervals = newton.batch.intervals(solved.path)
            self._confirm(newton.scheme, solved.path.values[:, 0], intervals.theta, intervals.drive)
            yield solved


def _first_mesh(guess: Path, scheme: Scheme, batch: MeshBatch) -> Path:
    """The sequential guess on the scheme's nodes, with a mesh that follows its steps."""
    wanted = torch.full_like(guess.start, scheme.intervals_per_guess_step)
    stiffness = scheme.stiffness(guess, batch)
    if stiffness is not None and guess.total(stiffness).max() > _STIFF_INTERVALS:
        raise TooStiff("The model is stiff")
    return guess.remesh(intervals_for_stability(wanted, stiffness), scheme.nodes)


class _MeshSolution(torch.autograd.Function):
    """Attaches [y | S] at the segments' ends, (n, 1 + p, B S), to the four tensors of a batch."""

    @staticmethod
    def forward(
        ctx: Any, ends: Tensor, scheme: Scheme, parts: list[Solved], *inputs: Tensor
    ) -> Tensor:
        ctx.scheme = scheme
        ctx.parts = parts
        ctx.save_for_backward(*inputs)
        return ends.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        batch = MeshBatch(*ctx.saved_tensors)
        gradient = MeshBatch(*(torch.zeros_like(x) for x in ctx.saved_tensors))
        with torch.inference_mode():
            for solved in _regrouped(ctx.parts, ctx.scheme.capacity(batch)):
                poll()
                _add_gradient(gradient, ctx.scheme, batch, solved, weights)
        return None, None, None, gradient.theta, gradient.initial, gradient.drive, gradient.change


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
    gradient: MeshBatch, scheme: Scheme, batch: MeshBatch, solved: Solved, weights: Tensor
) -> None:
    """Add the gradient of ⟨weights, ends⟩ in the inputs of these members.

    The total derivative λ[k] in z at the end of interval k solves the adjoint equation

        λ[k] = transition[k+1]ᵀ λ[k+1] + source[k],

    by a scan from the last interval back. For S the source is the weights, where the interval ends
    a segment. For y it also has the derivative of the next interval's S in its start state.
    """
    path = solved.path
    first = path.opens_member
    last = first.roll(-1)
    intervals = batch.intervals(path)
    transition = solved.transition
    if isinstance(scheme, Sequential):  # which had no need of it on the way forward
        transition = scheme.transition(path, intervals)
    transposed = transition.transpose(0, 1)
    backwards = transposed.roll(-1, -1).masked_fill_(last, 0).flip(-1)
    direct = gather_last(weights, path.segment).masked_fill_(~path.closes_segment, 0)

    def adjoint(source: Tensor) -> Tensor:
        return scan(backwards, source.flip(-1), path.longest).flip(-1)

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
    # The scans hide NaN, but a member whose weights are not finite must not get a finite gradient.
    zero_or_nan = path.total(0 * direct.sum((0, 1)))
    gradient.initial.add_(zero_or_nan)
    pulled.drive.add_(path.per_interval(zero_or_nan))
    gradient.theta.add_(path.total(pulled.theta) + zero_or_nan)
    # An interval has its segment's drive + start · change, and the change width · change.
    gradient.drive.index_add_(1, path.segment, pulled.drive)
    by_change = torch.addcmul(pulled.drive * path.start, pulled.change, path.width)
    gradient.change.index_add_(1, path.segment, by_change)
