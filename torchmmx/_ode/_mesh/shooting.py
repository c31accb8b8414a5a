"""Multiple shooting on torchdiffeq: each interval, scaled to unit time, is one member of a batch.

`odeint_adjoint` takes two Runge-Kutta steps across every interval, and its backward pass gives the
intervals' Jacobians. It has no second derivative, so for gradients the sensitivities ride in the
state. Steps are fixed because the mesh controls the error: torchdiffeq's own control would give
the whole batch the hardest member's step, and end it at one member's NaN.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._model import AnyField, Formula, rates
from .linalg import identity, spectral_radius
from .newton import IntervalMaps, Scheme
from .path import Intervals, MeshBatch, Path

_NODES = (0.0, 0.5, 1.0)  # two steps, so that a single one can estimate their error
# The largest h|λ| of an interval: two steps, each inside the method's stability limit of 2.78.
STABLE_LENGTH = 2 * 2.7
RICHARDSON = 2**4 - 1  # two steps of order 4 are this much closer to the truth than to one step
# The local error may be this many times the tolerance: most intervals lie well under their limit,
# and errors in fast components die out.
_ALLOWANCE = 8
# Nor may it pass this times √tolerance, since at loose tolerances the estimate itself is poor.
_LOOSE_ALLOWANCE = 0.05


def _torchdiffeq() -> ModuleType:
    """Imported on first use: it imports SciPy's integrators, which takes half a second."""
    import torchdiffeq

    return torchdiffeq


class _Rate(torch.autograd.Function):
    """Lets the adjoint differentiate a formula through the field's own pullback."""

    @staticmethod
    def forward(ctx: Any, field: AnyField, formula: Formula, *inputs: Tensor) -> Tensor:
        ctx.field = field
        ctx.formula = formula
        ctx.inputs = [x.detach() for x in inputs]
        return field(formula, *ctx.inputs)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        state, *others = ctx.inputs
        count = sum(ctx.needs_input_grad)  # those that need a gradient come first
        batch_shape = others[0].shape[1:]
        pulled = ctx.field.vjp(ctx.formula, count, *ctx.inputs, weights=weights)
        sizes = [state.numel() // batch_shape.numel(), *(len(x) for x in others)]
        by_state, *by_others = pulled.split(sizes[:count])
        return None, None, by_state.view_as(state), *by_others, *[None] * (len(sizes) - count)


class Shooting(Scheme):
    """The adjoint engine's `Scheme`, on torchdiffeq's fourth-order Runge-Kutta method."""

    nodes: tuple[float, ...] = _NODES
    explicit = True
    order = 5
    signed_estimate = True
    reuse_target = 0.06
    intervals_per_guess_step = 2.0
    most_intervals = 50_000

    def __init__(self, field: AnyField) -> None:
        self.field = field

    def allowance(self, tolerance: float) -> float:
        return min(_ALLOWANCE * tolerance, _LOOSE_ALLOWANCE * tolerance**0.5)

    def numbers_per_interval(self, n: int, p: int) -> int:
        return 15 * n * (2 * n + p)

    def stiffness(self, path: Path, batch: MeshBatch) -> Tensor:
        intervals = batch.intervals(path)
        jacobian = self.field(rates.jacobian, path.values[:, 0], intervals.theta, intervals.drive)
        radius = spectral_radius(jacobian[:, :-1] * intervals.duration)
        return radius.nan_to_num_(0, torch.inf) / STABLE_LENGTH

    def forward(
        self, formula: Formula, start: Tensor, intervals: Intervals, times: tuple[float, ...]
    ) -> Tensor:
        """The solution at these fractions of the intervals, as (times, *start.shape)."""
        return _torchdiffeq().odeint(
            lambda t, state: self.field(formula, state, *intervals, t.view(1, 1)),
            start,
            start.new_tensor(times),
            method="rk4",
        )

    def adjoint(
        self, formula: Formula, start: Tensor, intervals: Intervals, count: int, weights: Tensor
    ) -> tuple[Tensor, ...]:
        """The solution at the nodes, and then gradients of ⟨weights, its end⟩.

        These are in the start, and in the first `count` of θ, the drive and the change.
        """
        with torch.inference_mode(False), torch.enable_grad():
            start, *inputs = (x.clone() for x in (start, *intervals))
            time_shape = [1] * inputs[0].dim()
            leaves = [x.requires_grad_() for x in (start, *inputs[:count])]
            solution = _torchdiffeq().odeint_adjoint(
                lambda t, state: _Rate.apply(
                    self.field, formula, state, *inputs, t.detach().view(time_shape)
                ),
                start,
                start.new_tensor(_NODES),
                method="rk4",
                adjoint_params=leaves[1:],
            )
            pulled = torch.autograd.grad((solution[-1] * weights.clone()).sum(), leaves)
        return solution.detach(), *pulled

    def linearize_states(self, values: Tensor, intervals: Intervals) -> IntervalMaps:
        """By the variational equation, from [y₀ | I]."""
        unit = identity(len(values), values).expand(-1, -1, values.shape[-1])
        start = torch.cat([values[:, :1], unit], 1)
        solution = self.forward(rates.unit_time_transition, start, intervals, _NODES).movedim(0, 2)
        return IntervalMaps(solution[:, 1:], solution[:, :1])

    def linearize(self, values: Tensor, intervals: Intervals) -> tuple[IntervalMaps, Callable]:
        """One adjoint pass over n copies of the state. Copy i gives row i of the Jacobians."""
        n = len(values)
        unit = identity(n, values).expand(-1, -1, values.shape[-1])
        theta, drive, change = (x[:, None] for x in intervals)
        copies = Intervals(theta.expand(-1, n, -1), drive, change)
        states, *rows = self.adjoint(
            rates.unit_time_states, values[:, :1].expand(-1, n, -1), copies, 1, unit
        )
        by_start, by_theta = (x.transpose(0, 1) for x in rows)
        # The midpoint only serves as a guess for later meshes, so it takes the mean of the ends.
        transition = torch.stack([unit, (unit + by_start) / 2, by_start], 2)
        by_theta = by_theta[:, :, None] * values.new_tensor(_NODES)[:, None]
        offset = torch.cat([states[:, :, :1].movedim(0, 2), by_theta], 1)

        def error(solution: Tensor) -> Tensor:
            """Richardson's estimate, against a single step."""
            coarse = self.forward(
                rates.unit_time_sensitivities, solution[:, :, 0], intervals, (0.0, 1.0)
            )
            return (solution[:, :, -1] - coarse[-1]) / RICHARDSON

        return IntervalMaps(transition, offset), error

    def pull_back(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        state_adjoint: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """One adjoint pass over [y | S] for the weights on S, and one over y for those on y."""
        start = solution[:, :, 0]
        weights = torch.cat([torch.zeros_like(start[:, :1]), weights], 1)
        _, by_start, *second_order = self.adjoint(
            rates.unit_time_sensitivities, start, intervals, 3, weights
        )
        by_end = state_adjoint(by_start[:, 0])
        _, _, *first_order = self.adjoint(rates.unit_time_states, start[:, 0], intervals, 3, by_end)
        return Intervals(*map(torch.add, first_order, second_order))
