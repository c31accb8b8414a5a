"""One call of a mesh engine.

Newton's method starts from a warm start where there is one. Members that do not converge start
again from ever more accurate sequential guesses. All this runs outside autograd.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from .._model import AnyField, Field, Model, StaleTrace, agrees
from ..accuracy import Accuracy
from ..failures import ILL_POSED, inaccurate, stuck_at
from .error_control import intervals_for_stability
from .gradient import MeshResult, MeshSolution
from .guess import march
from .newton import Newton, Scheme, Solved, merge
from .path import MeshBatch, Path
from .radau import Radau
from .sequential import Sequential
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
        least = _LEAST_TOLERANCE * torch.finfo(theta.dtype).eps
        accuracy = accuracy._replace(tolerance=max(accuracy.tolerance, least))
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
        ends = MeshSolution.apply(MeshResult(ends, scheme, parts, accuracy), *inputs)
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
        remember = self.warm_starts.accepts(batch)
        target = scheme.reuse_target if remember else _SINGLE_USE_TARGET
        newton = scheme.solver(batch, accuracy, target)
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
            if scheme.explicit and pending.any():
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
