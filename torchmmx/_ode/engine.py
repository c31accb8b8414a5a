"""The engines: a warm start where there is one, then ever more careful cold starts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ._kernel import Kernel, integrate, kernel_for
from ._mesh import (
    AtEdges,
    Batch,
    Memory,
    Newton,
    Path,
    Radau,
    Scheme,
    Shooting,
    Solved,
    for_stability,
    march,
    merge,
)
from ._model import Field, Model, StaleTrace, Untraceable
from .failures import ILL_POSED, inaccurate, stuck_at
from .floors import DEEP_FLOOR, STATE_FLOOR, Accuracy

ENGINES = ("adjoint", "collocation", "compiled")
FASTEST = "fastest"
"""The compiled engine for work that the user did not choose one for: it falls back silently."""

_STATE_VERSION = 1
_GUESS_TOLERANCES = (5e-3, 1e-4, 1e-7)
# A model is stiff when stability alone asks for this many explicit intervals.
_STIFF_INTERVALS = 3000


class _Unsuited(Exception):
    """The explicit scheme cannot follow a solution that exists."""


@cache
def _keep_freed_memory() -> None:
    """glibc returns memory to the system once twice the largest block it has freed lies idle.

    Every sweep would then fault its workspace back in. Freeing one large block, never touched,
    raises that limit, as any program with large arrays does in passing.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


class Engine:
    """Integrates a model and its sensitivities for a batch of experiments.

    `tolerance` is the relative error aimed at, and may be changed between calls. `failure` says why
    the last member that came back as NaN did so.
    """

    def __init__(self, name: str, model: Model, tolerance: float, trace: bool) -> None:
        if name not in (*ENGINES, FASTEST):
            raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}, not {name!r}")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, such as 1e-6, not {tolerance!r}")
        self.name, self.tolerance = "compiled" if name == FASTEST else name, tolerance
        self._model, self._chosen = model, name != FASTEST
        self.failure: str | None = None
        self._floor = STATE_FLOOR
        self._field = Field(model, trace)
        self._memory = Memory()
        _keep_freed_memory()

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """States (B, S + 1, n) and sensitivities (B, S + 1, n, p) at the edges.

        theta is (B, p), y0 (B, n), s0 = ∂y0/∂θ (B, n, p) and edges (B, S + 1), ascending. Inside a
        segment the controls run linearly from u_start to u_end, both (B, S, q). The results can be
        differentiated once in every input. A member that cannot be integrated is NaN, with a zero
        gradient.
        """
        joint = self._at_edges(theta, torch.cat([y0[..., None], s0], -1), edges, u_start, u_end)
        return joint[..., 0], joint[..., 1:]

    def states(
        self, theta: Tensor, y0: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> Tensor:
        """The states of `solve`, for a caller that has no use for the sensitivities."""
        return self._at_edges(theta, y0[..., None], edges, u_start, u_end)[..., 0]

    @contextmanager
    def deep(self) -> Iterator[None]:
        """Inside the block, errors stay relative however far a state falls under its peak."""
        self._floor = DEEP_FLOOR
        try:
            yield
        finally:
            self._floor = STATE_FLOOR

    def _at_edges(
        self, theta: Tensor, initial: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> Tensor:
        """From [y | S] or y alone at the first edge, (B, n, ·), to at least that at every edge."""
        if not edges[:, 1:].numel():
            return initial[:, None].expand(-1, edges.shape[1], -1, -1)
        inputs = theta, initial, edges, u_start, u_end
        if self.name == "compiled":
            if kernel := self._kernel(edges[:1, 0], initial[:1, :, 0], u_start[:1, 0], theta[:1]):
                solution, failure = integrate(
                    kernel, Accuracy(self.tolerance, self._floor), *inputs
                )
                self.failure = failure or self.failure
                return solution
            self.name = "collocation"
        return self._on_mesh(*inputs)

    def _kernel(self, *member: Tensor) -> Kernel | None:
        """From the model's arguments for one member; None if collocation is to take over."""
        try:
            kernel = kernel_for(self._model, *member)
        except Untraceable as reason:
            if self._chosen:
                warnings.warn(
                    f"The model cannot be compiled: {reason}. The collocation engine takes over, "
                    'which is slower. Pass engine="collocation" to start with it.',
                    stacklevel=4,
                )
            return None
        # Collocation calls torch once for all members and steps, and the kernel once for each.
        return kernel if self._chosen or not kernel.calls_torch else None

    def _on_mesh(
        self, theta: Tensor, initial: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> Tensor:
        initial = torch.nn.functional.pad(initial, (0, 1 + theta.shape[1] - initial.shape[2]))
        drive = torch.cat([edges[:, :-1, None], u_start], -1).flatten(0, 1).T
        change = torch.cat([edges[:, 1:, None], u_end], -1).flatten(0, 1).T - drive
        inputs = [x.contiguous() for x in (theta.T, initial.permute(1, 2, 0), drive, change)]
        tracked = any(x.requires_grad for x in inputs) and torch.is_grad_enabled()
        with torch.inference_mode():
            ends, scheme, parts = self._integrate(Batch(*(x.detach() for x in inputs)), tracked)
        ends = AtEdges.apply(ends.clone(), scheme, parts, *inputs)
        ends = ends.unflatten(-1, (len(edges), -1)).permute(2, 3, 0, 1)
        initial = initial.masked_fill(ends[:, -1].isnan(), torch.nan)
        return torch.cat([initial[:, None], ends], 1)

    def _integrate(self, batch: Batch, tracked: bool) -> tuple[Tensor, Scheme, list[Solved]]:
        field = self._field
        scheme = Shooting(field) if self.name == "adjoint" else Radau(field, batch.initial)
        tolerance = max(self.tolerance, 300 * torch.finfo(batch.theta.dtype).eps)
        remember, parts = self._memory.accepts(batch), []
        newton = Newton(
            scheme, batch, tolerance, scheme.lasting_target if remember else 0.15, self._floor
        )
        ends = batch.initial.new_full((*batch.initial.shape[:2], batch.drive.shape[1]), torch.nan)
        try:
            for solved in self._attempts(newton):
                closes = solved.path.closes_segment.nonzero().squeeze(1)
                ends[..., solved.path.segment[closes]] = solved.solution[:, :, -1, closes]
                if tracked or remember:
                    parts.append(solved)
            if ends[0, 0].isnan().any():
                starts = batch.drive[:, :: batch.segments]
                field.confirm(batch.initial[:, 0], batch.theta, starts)
        except StaleTrace:
            return self._integrate(batch, tracked)
        except _Unsuited as reason:
            warnings.warn(
                f"{reason}, so the collocation engine takes over from the adjoint engine. "
                'Pass engine="collocation" to start with it.',
                stacklevel=3,
            )
            self.name, self._memory = "collocation", Memory()
            return self._integrate(batch, tracked)
        if remember and parts:
            parts = [merge(parts)]
            self._memory.store(batch, newton.for_later(parts[0]))
        return ends, scheme, parts

    def _attempts(self, newton: Newton) -> Iterator[Solved]:
        scheme, batch, tolerance = newton.scheme, newton.batch, newton.tolerance
        eps = torch.finfo(batch.theta.dtype).eps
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
            yield from attempt(self._memory.recall(batch, members, scheme.nodes))
        for level, rough in enumerate(_GUESS_TOLERANCES):
            if not len(members := pending.nonzero().squeeze(1)):
                return
            guess, stuck = march(self._field, batch, members, max(rough, 100 * eps))
            yield from attempt(_first_mesh(guess, scheme, batch) if len(guess) else None)
            # A very rough solution can run away where the true one does not, so it gets a retry.
            if level and len(times := stuck[~stuck.isnan()]):
                pending.logical_and_(stuck.isnan())
                self.failure = stuck_at(float(times[-1]))
            if level and isinstance(scheme, Shooting) and pending.any():
                raise _Unsuited("Explicit steps cannot follow this model to the tolerance")
        if pending.any():
            self.failure = inaccurate(tolerance)

    def state_dict(self) -> dict[str, Any]:
        """Everything that later results depend on."""
        return {
            "version": _STATE_VERSION,
            "name": self.name,
            "tolerance": self.tolerance,
            "warm_starts": self._memory.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("version") != _STATE_VERSION:
            raise ValueError(
                f"the engine's state has version {state.get('version')!r}, and this torchmmx reads "
                f"version {_STATE_VERSION}: resume with the release that wrote it"
            )
        self.name, self.tolerance = state["name"], state["tolerance"]
        self._memory.load_state_dict(state["warm_starts"])


def _first_mesh(guess: Path, scheme: Scheme, batch: Batch) -> Path:
    wanted = torch.full_like(guess.start, scheme.per_guess_step)
    crowding = scheme.crowding(guess, batch)
    if crowding is not None and guess.total(crowding).max() > _STIFF_INTERVALS:
        raise _Unsuited("The model is stiff")
    return guess.remesh(for_stability(wanted, crowding), scheme.nodes)


def make_engine(name: str, model: Model, tolerance: float = 1e-6, trace: bool = True) -> Engine:
    """One of `ENGINES`, or `FASTEST`, for model(t, y, u, theta) -> dy/dt.

    With `trace`, the model and its derivatives run as traced scalar programs where they can.
    """
    return Engine(name, model, tolerance, trace)
