"""Multiple shooting on torchdiffeq: each interval, scaled to unit time, is one member of a batch.

`odeint_adjoint` takes two Runge-Kutta steps across every interval, and its backward pass gives the
intervals' Jacobians. It has no second derivative, so for gradients the sensitivities ride in the
state. Steps are fixed because the mesh controls the error: torchdiffeq's own control would give
the whole batch the hardest member's step, and end it at one member's NaN.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from .batch import Intervals
from .field import Field
from .linalg import identity, product, spectral_radius
from .scheme import Step

# Two steps, each inside the fourth-order method's stability limit of 2.78.
_STABLE_LENGTH = 2 * 2.6


class _Rate(torch.autograd.Function):
    """A rate with a ready-made backward pass: rule(*inputs) returns the rate and that pass."""

    @staticmethod
    def forward(ctx: Any, rule: Callable[..., tuple[Tensor, Callable]], *inputs: Tensor) -> Tensor:
        rate, ctx.pull = rule(*inputs)
        return rate

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.pull(weights)


class Shooting:
    name = "adjoint"
    nodes: tuple[float, ...] = (0.0, 0.5, 1.0)
    order = 5
    per_guess_step = 2.0
    most_intervals = 50_000

    def __init__(self, field: Field) -> None:
        self.field = field

    def allowance(self, tolerance: float) -> float:
        return 0.1 * tolerance

    def footprint(self, n: int, p: int) -> int:
        return 15 * n * (2 * n + p)

    def crowding(self, values: Tensor, intervals: Intervals) -> Tensor:
        jacobian = self.field.linearize(values[:, 0], intervals.theta, intervals.drive)
        radius = spectral_radius(jacobian[:, : len(values)] * intervals.duration)
        return torch.fmax(radius, radius.roll(-1).clamp_(max=2 * radius)) / _STABLE_LENGTH

    def _adjoint(
        self, rate: Callable, start: Tensor, inputs: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The solution at the nodes, and the gradients of ⟨weights, end⟩ in start and inputs."""
        with torch.enable_grad():
            start, inputs = start.detach().requires_grad_(), inputs.detach().requires_grad_()
            solution = odeint_adjoint(
                lambda t, state: rate(t, state, inputs),
                start,
                start.new_tensor(self.nodes),
                method="rk4",
                adjoint_params=(inputs,),
            )
            by_start, by_inputs = torch.autograd.grad(solution[-1], (start, inputs), weights)
        return solution.detach(), by_start, by_inputs

    def step(self, values: Tensor, intervals: Intervals) -> Step:
        """One adjoint pass over n equal copies of the state, of which copy i gives row i."""
        n, (theta, drive, change), duration = len(values), intervals, intervals.duration

        def rule(t: Tensor, copies: Tensor, _: Tensor) -> tuple[Tensor, Callable]:
            linear = self.field.linearize(copies[0], theta, torch.addcmul(drive, change, t))
            linear *= duration

            def pull(rows: Tensor) -> tuple[Tensor | None, ...]:
                pulled = product(rows, linear)
                return None, pulled[:, :n], pulled[:, n + 1 :]

            return linear[:, n].expand_as(copies), pull

        def rate(t: Tensor, copies: Tensor, thetas: Tensor) -> Tensor:
            if torch.is_grad_enabled():
                return _Rate.apply(rule, t.detach(), copies, thetas)
            return self.field.rate(copies[0], theta, torch.addcmul(drive, change, t)) * duration

        copies, unit = values[:, 0].expand(n, -1, -1), identity(n, values)
        states, by_start, by_theta = self._adjoint(
            rate, copies, theta.expand(n, -1, -1), unit.expand_as(copies)
        )
        # The midpoint only serves as a guess for later meshes, so it takes the mean of the ends.
        gain = torch.stack([unit.expand_as(copies), (unit + by_start) / 2, by_start], 2)
        by_theta = by_theta[:, :, None] * values.new_tensor(self.nodes)[:, None]
        offset = torch.cat([states[:, :1].transpose(0, 2), by_theta], 1)
        return Step(gain, offset, lambda solution: self._error(solution, intervals))

    def _error(self, solution: Tensor, intervals: Intervals) -> Tensor:
        """Richardson's estimate, against a single step."""
        theta, drive, change = intervals
        coarse = odeint(
            lambda t, state: (
                self.field.joint_rate(state, theta, torch.addcmul(drive, change, t)) * change[0]
            ),
            solution[:, :, 0],
            solution.new_tensor([0.0, 1.0]),
            method="rk4",
        )
        return (solution[:, :, -1] - coarse[-1]) / 15

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """One adjoint pass over [y | S] for the weights on S, and one over y for those on y."""
        (theta, drive, change), duration, start = intervals, intervals.duration, solution[:, :, 0]
        n, p, _ = weights.shape

        def by_inputs(t: Tensor, pulled: Tensor, rate: Tensor, weights: Tensor) -> Tensor:
            gradient = torch.cat([pulled[n:], pulled[n + p :] * t])
            gradient[p + len(drive)] += (rate * weights).flatten(0, -2).sum(0)
            return gradient

        def state_rule(t: Tensor, y: Tensor, _: Tensor) -> tuple[Tensor, Callable]:
            point = (y, theta, torch.addcmul(drive, change, t))
            rate = self.field.rate(*point)

            def pull(weights: Tensor) -> tuple[Tensor | None, ...]:
                pulled = self.field.pull_rate(*point, weights * duration)
                return None, pulled[:n], by_inputs(t, pulled, rate, weights)

            return rate * duration, pull

        def joint_rule(t: Tensor, state: Tensor, _: Tensor) -> tuple[Tensor, Callable]:
            point = (state[:, 0], theta, torch.addcmul(drive, change, t))
            linear = self.field.linearize(*point)
            rate = linear[:, n:]
            rate[:, 1:] += product(linear[:, :n], state[:, 1:])

            def pull(weights: Tensor) -> tuple[Tensor | None, ...]:
                scaled = weights * duration
                pulled = self.field.pull_rate(*point, scaled[:, 0])
                pulled += self.field.pull_sensitivity(*point, state[:, 1:], scaled[:, 1:])
                by_state = product(linear[:, :n].transpose(0, 1), scaled)
                by_state[:, 0] = pulled[:n]
                return None, by_state, by_inputs(t, pulled, rate, weights)

            return rate * duration, pull

        def rate(rule: Callable) -> Callable:
            return lambda t, state, inputs: _Rate.apply(rule, t.detach(), state, inputs)

        inputs = torch.cat(intervals)
        on_joint = torch.cat([torch.zeros_like(weights[:, :1]), weights], 1)
        _, by_start, second = self._adjoint(rate(joint_rule), start, inputs, on_joint)
        _, _, first = self._adjoint(rate(state_rule), start[:, 0], inputs, chain(by_start[:, 0]))
        return Intervals(*(first + second).split([p, len(drive), len(drive)]))
