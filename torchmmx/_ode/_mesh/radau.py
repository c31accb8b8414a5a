"""Radau IIA collocation on every interval at once.

The s stages Y of an interval of length h solve D [y₀, Y] = h f(Y), where D differentiates the
polynomial through the start and the stages. The method has order 2s - 1 and is L-stable.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._model import Field, rates
from .linalg import empty_system, identity, product, solve, solver
from .newton import Step
from .path import Batch, Intervals, Path

_STAGES = 5
# Weight of the embedded formula that estimates the error: 1 / (the real eigenvalue of D).
_GAMMA = 0.159
_ALLOWANCE = 0.6  # calibrated so that the global error stays under the tolerance


def _tableau(stages: int) -> tuple[tuple[float, ...], list[list[float]]]:
    """The nodes, 0 included, and the matrix that differentiates a polynomial given there."""
    # The roots are real, but from NumPy 2.5 on they come as complex numbers.
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real
    nodes = np.r_[0, (roots[:-1] + 1) / 2, 1]
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps
    return tuple(nodes.tolist()), (matrix - np.diag(matrix.sum(1))).tolist()


def _sensitivity_rate(
    model: rates.Model, y: Tensor, theta: Tensor, drive: Tensor, sensitivity: Tensor
) -> Tensor:
    state = torch.cat([y[:, None], sensitivity], 1)
    return rates.with_sensitivities(model, state, theta, drive)[:, 1:]


class Radau:
    nodes, _rows = _tableau(_STAGES)
    order = _STAGES + 1
    sharp_estimate = False
    lasting_target = 0.008
    per_guess_step = 0.8
    most_intervals = 20_000

    def __init__(self, field: Field, like: Tensor) -> None:
        self.field = field
        self._nodes, self._derivative = like.new_tensor(self.nodes), like.new_tensor(self._rows)
        # I ⊗ D for the n states of `like`: its columns for the stages, then minus that for y₀.
        unit, rows = identity(len(like), like)[..., 0], self._derivative[1:]
        blocks = [torch.kron(unit, x.contiguous()) for x in (rows[:, 1:], -rows[:, :1])]
        self._constant = torch.cat(blocks, 1)[..., None]

    def allowance(self, tolerance: float) -> float:
        # The estimate has order s + 1 and the global error order 2s - 1, as in Hairer's RADAU.
        return _ALLOWANCE * tolerance ** (self.order / (2 * _STAGES - 1))

    def footprint(self, n: int, p: int) -> int:
        return _STAGES * n * (2 * _STAGES * n + 5 * (n + 1 + p))

    def stiffness(self, path: Path, batch: Batch) -> None:
        return None

    def _system(self, linear: Tensor) -> Tensor:
        """[I ⊗ D - h J | -I ⊗ D for y₀ | the rest of `linear`], rows by state and then stage."""
        n, columns, _, count = linear.shape
        size = n * _STAGES
        system = empty_system(size, size + columns, linear)
        system[:, : size + n] = self._constant
        blocks = system[:, :size].view(n, _STAGES, n, _STAGES, count)
        blocks.diagonal(dim1=1, dim2=3).sub_(linear[:, :n].transpose(2, 3))
        system.view(n, _STAGES, -1, count)[:, :, size + n :] = linear[:, n:].transpose(1, 2)
        return system

    def _newton(self, values: Tensor, linear: Tensor) -> Step:
        """Solve the stage equations, linearised by h [J | f | ...] at the stages."""
        n, columns, _, count = linear.shape
        linear[:, n].sub_(self._derivative[1:] @ (values - values[:, :1]))
        maps = linear.new_empty(n, columns, _STAGES + 1, count)
        maps[:, :, 0] = torch.eye(n, columns, dtype=maps.dtype, device=maps.device)[..., None]
        maps[:, :, 1:] = solve(self._system(linear)).unflatten(0, (n, _STAGES)).transpose(1, 2)
        maps[:, n].add_(values)
        return Step(maps[:, :n], maps[:, n:])

    def correct(self, values: Tensor, intervals: Intervals) -> Step:
        linear = self.field(rates.jacobian, values[:, 1:], *intervals.at(self._nodes[1:]))
        return self._newton(values, linear * intervals.duration)

    def step(self, values: Tensor, intervals: Intervals) -> tuple[Step, Callable]:
        n = len(values)
        linear = self.field(rates.linearize, values, *intervals.at(self._nodes))
        # Where no time passes, a derivative that is undefined changes nothing.
        linear = (linear * intervals.duration).masked_fill_(intervals.duration == 0, 0)

        def error(solution: Tensor) -> Tensor:
            """The defect at the interval's start, with its stiff components damped."""
            start = solution[:, :, 0].clone()
            start[:, 0].sub_(values[:, 0])
            # A derivative may be singular at the very start, as that of √y at 0.
            at_start = linear[:, :, 0].nan_to_num(0, 0, 0)
            slopes = (self._derivative[:1] @ solution)[:, :, 0]
            defect = product(at_start[:, :n], start, at_start[:, n:] - slopes)
            shifted = identity(n, values) / _GAMMA - linear[:, :n, -1]
            return solve(torch.cat([shifted, defect], 1))

        return self._newton(values, linear[:, :, 1:]), error

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """By the implicit function theorem, on the stage equations of S and then of y."""
        (n, p, count), duration, nodes = weights.shape, intervals.duration, self._nodes[1:]
        states, sensitivities = solution[:, 0, 1:], solution[:, 1:, 1:]
        point = (states, *intervals.at(nodes))
        linear = self.field(rates.linearize, *point)
        matrix = self._system(linear[:, :n] * duration)[:, : n * _STAGES]
        transposed = solver(matrix.transpose(0, 1))

        at_end = weights.new_zeros(n, _STAGES, p, count)
        at_end[:, -1] = weights
        of_sensitivities = transposed(at_end.flatten(0, 1)).reshape_as(at_end).transpose(1, 2)
        second = duration * self.field.pull(
            _sensitivity_rate, 3, *point, sensitivities, weights=of_sensitivities
        )

        def multipliers(load: Tensor) -> Tensor:
            return transposed(load.reshape(-1, 1, count).clone()).reshape_as(states)

        load = second[:n]
        load[:, -1].add_(chain(-(self._derivative[1:, :1] * multipliers(load)).sum(1)))
        of_states = multipliers(load)
        first = self.field.pull(rates.rate, 3, *point, weights=of_states)
        gradient = torch.addcmul(second[n:], first[n:], duration)

        slopes = product(linear[:, :n], sensitivities, linear[:, n + 1 :])
        by_change = (nodes[:, None] * gradient[p:]).sum(1)
        by_change[0].add_((of_sensitivities * slopes).sum((0, 1, 2)))
        by_change[0].add_((of_states * linear[:, n]).sum((0, 1)))
        return Intervals(gradient[:p].sum(1), gradient[p:].sum(1), by_change)
