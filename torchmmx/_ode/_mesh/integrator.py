"""One call of a mesh engine: a warm start where there is one, then ever more careful cold ones."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from .._model import Field, Model, StaleTrace
from ..failures import ILL_POSED, inaccurate, stuck_at
from ..floors import Accuracy
from .accuracy import for_stability
from .batch import Batch
from .gradient import AtEdges
from .guess import march
from .newton import Newton, Solved, merge
from .path import Path
from .radau import Radau
from .scheme import Scheme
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
