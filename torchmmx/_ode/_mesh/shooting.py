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

from .._model import Field, Formula, rates
from .linalg import identity, spectral_radius
from .newton import Step
from .path import Batch, Intervals, Path

_NODES = (0.0, 0.5, 1.0)
# Two steps, each inside the fourth-order method's stability limit of 2.78.
_STABLE_LENGTH = 2 * 2.7
_RICHARDSON = 2**4 - 1  # two steps of order 4 are this much closer to the truth than to one step
# Most intervals lie well under their limit, and errors in fast components die out. The second
# factor holds at loose tolerances, where the estimate itself is poor.
_ALLOWANCE, _LOOSE_ALLOWANCE = 8, 0.05


def _torchdiffeq() -> ModuleType:
    """On first use: it imports SciPy's integrators, which takes half a second."""
    import torchdiffeq

    return torchdiffeq


def _over_unit_time(formula: Formula) -> Formula:
    def scaled(
        model: rates.Model, state: Tensor, theta: Tensor, drive: Tensor, change: Tensor, t: Tensor
    ) -> Tensor:
        return formula(model, state, theta, drive + t * change) * change[0]

    return scaled


_STATES = _over_unit_time(rates.rate)
_WITH_GAIN = _over_unit_time(rates.with_gain)
_WITH_SENSITIVITIES = _over_unit_time(rates.with_sensitivities)


class _Rate(torch.autograd.Function):
    """Lets the adjoint differentiate a formula through the field's own pullback."""

    @staticmethod
    def forward(ctx: Any, field: Field, formula: Formula, *inputs: Tensor) -> Tensor:
        ctx.field, ctx.formula, ctx.inputs = field, formula, [x.detach() for x in inputs]
        return field(formula, *ctx.inputs)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        state, *others = ctx.inputs
        count, batch = sum(ctx.needs_input_grad), others[0].shape[1:]
        pulled = ctx.field.pull(ctx.formula, count, *ctx.inputs, weights=weights)
        sizes = [state.numel() // batch.numel(), *(len(x) for x in others)]
        by_state, *by_others = pulled.split(sizes[:count])
        return None, None, by_state.view_as(state), *by_others, *[None] * (len(sizes) - count)


class Shooting:
    nodes: tuple[float, ...] = _NODES
    order = 5
    sharp_estimate = True
    lasting_target = 0.06
    per_guess_step = 2.0
    most_intervals = 50_000

    def __init__(self, field: Field) -> None:
        self.field = field

    def allowance(self, tolerance: float) -> float:
        return min(_ALLOWANCE * tolerance, _LOOSE_ALLOWANCE * tolerance**0.5)

    def footprint(self, n: int, p: int) -> int:
        return 15 * n * (2 * n + p)

    def stiffness(self, path: Path, batch: Batch) -> Tensor:
        intervals = batch.intervals(path)
        jacobian = self.field(rates.jacobian, path.values[:, 0], intervals.theta, intervals.drive)
        radius = spectral_radius(jacobian[:, :-1] * intervals.duration)
        return radius.nan_to_num_(0, torch.inf) / _STABLE_LENGTH

    def _forward(
        self, formula: Formula, start: Tensor, intervals: Intervals, times: tuple[float, ...]
    ) -> Tensor:
        return _torchdiffeq().odeint(
            lambda t, state: self.field(formula, state, *intervals, t.view(1, 1)),
            start,
            start.new_tensor(times),
            method="rk4",
        )

    def _adjoint(
        self, formula: Formula, start: Tensor, intervals: Intervals, count: int, weights: Tensor
    ) -> tuple[Tensor, ...]:
        """The solution, then gradients of ⟨weights, end⟩ in the start and `count` of the inputs."""
        with torch.inference_mode(False), torch.enable_grad():
            start, *inputs = (x.clone() for x in (start, *intervals))
            ones = [1] * inputs[0].dim()
            leaves = [x.requires_grad_() for x in (start, *inputs[:count])]
            solution = _torchdiffeq().odeint_adjoint(
                lambda t, state: _Rate.apply(
                    self.field, formula, state, *inputs, t.detach().view(ones)
                ),
                start,
                start.new_tensor(_NODES),
                method="rk4",
                adjoint_params=leaves[1:],
            )
            pulled = torch.autograd.grad((solution[-1] * weights.clone()).sum(), leaves)
        return solution.detach(), *pulled

    def correct(self, values: Tensor, intervals: Intervals) -> Step:
        unit = identity(len(values), values).expand(-1, -1, values.shape[-1])
        start = torch.cat([values[:, :1], unit], 1)
        solution = self._forward(_WITH_GAIN, start, intervals, _NODES).movedim(0, 2)
        return Step(solution[:, 1:], solution[:, :1])

    def step(self, values: Tensor, intervals: Intervals) -> tuple[Step, Callable]:
        """One adjoint pass over n copies of the state, of which copy i gives row i."""
        n = len(values)
        unit = identity(n, values).expand(-1, -1, values.shape[-1])
        theta, drive, change = (x[:, None] for x in intervals)
        copies = Intervals(theta.expand(-1, n, -1), drive, change)
        states, *rows = self._adjoint(_STATES, values[:, :1].expand(-1, n, -1), copies, 1, unit)
        by_start, by_theta = (x.transpose(0, 1) for x in rows)
        # The midpoint only serves as a guess for later meshes, so it takes the mean of the ends.
        gain = torch.stack([unit, (unit + by_start) / 2, by_start], 2)
        by_theta = by_theta[:, :, None] * values.new_tensor(_NODES)[:, None]
        offset = torch.cat([states[:, :, :1].movedim(0, 2), by_theta], 1)

        def error(solution: Tensor) -> Tensor:
            """Richardson's estimate, against a single step."""
            coarse = self._forward(_WITH_SENSITIVITIES, solution[:, :, 0], intervals, (0.0, 1.0))
            return (solution[:, :, -1] - coarse[-1]) / _RICHARDSON

        return Step(gain, offset), error

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """One adjoint pass over [y | S] for the weights on S, and one over y for those on y."""
        start = solution[:, :, 0]
        weights = torch.cat([torch.zeros_like(start[:, :1]), weights], 1)
        _, by_start, *second = self._adjoint(_WITH_SENSITIVITIES, start, intervals, 3, weights)
        _, _, *first = self._adjoint(_STATES, start[:, 0], intervals, 3, chain(by_start[:, 0]))
        return Intervals(*map(torch.add, first, second))
