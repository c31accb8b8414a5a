"""The three engines behind one interface, and when one of them hands over to another."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict

import torch
from torch import Tensor

from torchmmx._remedies import warn_caller

from ._kernel import Kernel, compiled_field, integrate, kernel_for
from ._mesh import MeshIntegrator, StoredPath, TooStiff, keep_freed_memory
from ._model import AnyField, Model, Untraceable
from .accuracy import DEEP_FLOOR, STATE_FLOOR, Accuracy
from .differences import Inputs, with_fallback, with_speed

ENGINES = ("adjoint", "collocation", "compiled")
FASTEST = "fastest"
"""For work whose engine the user did not choose: the compiled one, with a silent fallback."""

_STATE_VERSION = 1  # of the layout of EngineState


class EngineState(TypedDict):
    """Everything that later results depend on, as a checkpoint stores it."""

    version: int
    name: str
    tolerance: float
    warm_starts: list[StoredPath]


class Engine:
    """Integrates model(t, y, u, theta) -> dy/dt and its sensitivities for a batch of experiments.

    It starts as one of `ENGINES`, or as `FASTEST`.
    `tolerance` is the relative error aimed at, and may be changed between calls. `failure` says why
    the last member that came back as NaN did so. `name` is the engine now in use. It changes to
    "collocation" for good if the model cannot be compiled, or is too stiff for the adjoint engine.

    With `trace`, the mesh engines run the model and its derivatives as traced scalar programs where
    they can, and the adjoint engine as machine code. The compiled engine always traces.
    """

    def __init__(
        self, name: str, model: Model, tolerance: float = 1e-6, trace: bool = True
    ) -> None:
        if name not in (*ENGINES, FASTEST):
            raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}, not {name!r}")
        if not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, such as 1e-6, not {tolerance!r}")
        self.name = "compiled" if name == FASTEST else name
        self.tolerance = tolerance
        self._model = model
        self._trace = trace
        self._chosen_by_user = name != FASTEST
        self.failure: str | None = None
        self._floor = STATE_FLOOR
        self._model_is_fixed = False
        self._fixed_kernel: Kernel | None = None
        self._mesh = MeshIntegrator(model, trace)
        keep_freed_memory()

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """States (B, S + 1, n) and sensitivities (B, S + 1, n, p) at the edges.

        theta is (B, p), y0 (B, n), s0 = ∂y0/∂θ (B, n, p) and edges (B, S + 1), ascending. Inside a
        segment the controls run linearly from u_start to u_end, both (B, S, q). The results can be
        differentiated once in every input. A member that cannot be integrated is NaN, with a zero
        gradient. A gradient that cannot be computed is NaN.
        """
        joint = self.at_edges(theta, torch.cat([y0[..., None], s0], -1), edges, u_start, u_end)
        return joint[..., 0], joint[..., 1:]

    def states(
        self, theta: Tensor, y0: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> Tensor:
        """The states of `solve`, for a caller that has no use for the sensitivities."""
        return self.at_edges(theta, y0[..., None], edges, u_start, u_end)[..., 0]

    def clear_warm_starts(self) -> None:
        self._mesh.warm_starts.load_state_dict([])

    def fix_model(self) -> None:
        """Promise that the model never changes again, so only the next call fingerprints it."""
        self._model_is_fixed = True

    @contextmanager
    def fixed_model(self) -> Iterator[None]:
        """The model must not change inside the block, where only the first call fingerprints it."""
        was_fixed, self._model_is_fixed = self._model_is_fixed, True
        try:
            yield
        finally:
            if not was_fixed:
                self._model_is_fixed = False
                self._fixed_kernel = None

    @contextmanager
    def deep_floor(self) -> Iterator[None]:
        """Inside the block, errors stay relative however far a state falls under its peak."""
        self._floor = DEEP_FLOOR
        try:
            yield
        finally:
            self._floor = STATE_FLOOR

    def at_edges(
        self, theta: Tensor, initial: Tensor, edges: Tensor, u_start: Tensor, u_end: Tensor
    ) -> Tensor:
        """The solution at every edge, (B, S + 1, n, columns), from that at the first.

        `initial` is [y | S] or y alone, as (B, n, 1 + p) or (B, n, 1).
        """
        if not edges[:, 1:].numel():
            return initial[:, None].expand(-1, edges.shape[1], -1, -1)
        inputs = Inputs(theta, initial, edges, u_start, u_end)
        accuracy = Accuracy(self.tolerance, self._floor)
        return with_fallback(self._integrate, self._reference, accuracy, inputs)

    def _reference(self, accuracy: Accuracy, inputs: Inputs) -> Tensor:
        """The solutions that are differenced. An engine of their own spares our warm starts."""
        engine = Engine(FASTEST, with_speed(self._model), trace=self._trace)
        return engine._integrate(accuracy, inputs)

    def _integrate(self, accuracy: Accuracy, inputs: Inputs) -> Tensor:
        theta, initial, edges, u_start, _ = inputs
        first_member = edges[:1, 0], initial[:1, :, 0], u_start[:1, 0], theta[:1]
        if self.name == "compiled":
            if kernel := self._kernel(*first_member):
                solution, failure = integrate(kernel, accuracy, *inputs)
                self.failure = failure or self.failure
                return solution
            self.name = "collocation"
        explicit = self.name == "adjoint"
        compiled = self._compiled_rates(*first_member) if explicit else None
        try:
            solution = self._mesh(*inputs, accuracy, explicit=explicit, compiled=compiled)
        except TooStiff as reason:
            warn_caller(
                f"{reason}, so the collocation engine takes over from the adjoint engine. "
                'Pass engine="collocation" to start with it.'
            )
            self.name = "collocation"
            self.clear_warm_starts()
            return self._integrate(accuracy, inputs)
        self.failure = self._mesh.failure or self.failure
        return solution[..., : initial.shape[2]]  # a mesh always has the sensitivities

    def _kernel(self, *member: Tensor) -> Kernel | None:
        """The kernel, from (t, y, u, theta) for one member. None if collocation must take over."""
        try:
            kernel = self._look_up_kernel(*member)
        except Untraceable as reason:
            if self._chosen_by_user:
                warn_caller(
                    f"The model cannot be compiled: {reason}. The collocation engine takes over, "
                    'which is slower. Pass engine="collocation" to start with it.'
                )
            return None
        # Such a kernel calls back into torch at every stage of every block. Collocation is faster,
        # since one of its calls covers all members and steps.
        return None if kernel.calls_torch and not self._chosen_by_user else kernel

    def _look_up_kernel(self, *member: Tensor) -> Kernel:
        """As `kernel_for`, which a fixed model needs only once."""
        kernel = self._fixed_kernel or kernel_for(self._model, *member)
        if self._model_is_fixed:
            self._fixed_kernel = kernel
        return kernel

    def _compiled_rates(self, *member: Tensor) -> AnyField | None:
        """The rates as machine code for the adjoint engine, or None if torch must evaluate them."""
        if not (self._trace and all(x.is_cpu and x.dtype == torch.float64 for x in member)):
            return None
        try:
            kernel = self._look_up_kernel(*member)
        except Untraceable:
            return None
        return None if kernel.calls_torch else compiled_field(kernel)

    def state_dict(self) -> EngineState:
        return {
            "version": _STATE_VERSION,
            "name": self.name,
            "tolerance": self.tolerance,
            "warm_starts": self._mesh.warm_starts.state_dict(),
        }

    def load_state_dict(self, state: EngineState) -> None:
        if state.get("version") != _STATE_VERSION:
            raise ValueError(
                f"the engine's state has version {state.get('version')!r}, and this torchmmx reads "
                f"version {_STATE_VERSION}: resume with the release that wrote it"
            )
        self.name = state["name"]
        self.tolerance = state["tolerance"]
        self._mesh.warm_starts.load_state_dict(state["warm_starts"])
