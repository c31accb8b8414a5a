"""Radau IIA collocation on every interval at once.

The s stages Y of an interval of length h solve D [y₀, Y] = h f(Y), where D differentiates the
polynomial through the start and the stages. The method has order 2s - 1 and is L-stable.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .batch import Intervals
from .field import Field
from .linalg import identity, product, solve, solver
from .scheme import Step

_STAGES = 5
# Weight of the embedded formula that estimates the error, near 1 / (the real eigenvalue of D).
_GAMMA = 0.16


def _tableau(stages: int) -> tuple[tuple[float, ...], list[list[float]]]:
    """The nodes, 0 included, and the matrix that differentiates a polynomial given there."""
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1])
    nodes = np.r_[0, (roots[:-1] + 1) / 2, 1]
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps
    return tuple(nodes.tolist()), (matrix - np.diag(matrix.sum(1))).tolist()


class Radau:
    name = "collocation"
    nodes, _derivative = _tableau(_STAGES)
    order = _STAGES + 1
    per_guess_step = 0.6
    most_intervals = 20_000

    def __init__(self, field: Field) -> None:
        self.field = field

    def allowance(self, tolerance: float) -> float:
        # The estimate has order s + 1 and the local error order 2s, as in Hairer's RADAU.
        return 0.1 * tolerance ** (self.order / (2 * _STAGES - 1))

    def footprint(self, n: int, p: int) -> int:
        return _STAGES * n * (2 * _STAGES * n + 5 * (n + 1 + p))

    def crowding(self, values: Tensor, intervals: Intervals) -> None:
        return None

    def step(self, values: Tensor, intervals: Intervals) -> Step:
        n, _, count = values.shape
        derivative = values.new_tensor(self._derivative)
        linear = self.field.linearize(values, *intervals.at(values.new_tensor(self.nodes)))
        linear *= intervals.duration
        system = self._matrix(linear[:, :n, 1:], derivative, extra=linear.shape[1])
        right = system[:, n * _STAGES :].unflatten(0, (n, _STAGES)).transpose(1, 2)
        right[:, :n] = -identity(n, values)[..., None] * derivative[1:, :1]
        right[:, n:] = linear[:, n:, 1:]
        right[:, n] -= derivative[1:] @ (values - values[:, :1])

        maps = torch.empty_like(linear)
        maps[:, :n, 0], maps[:, n:, 0] = identity(n, values), 0
        maps[:, :, 1:] = solve(system).unflatten(0, (n, _STAGES)).transpose(1, 2)
        maps[:, n] += values

        def error(solution: Tensor) -> Tensor:
            """The defect at the interval's start, with its stiff components damped."""
            start = solution[:, :, 0].clone()
            start[:, 0] -= values[:, 0]
            # A derivative may be singular at the very start, as that of √y at 0.
            at_start = linear[:, :, 0].nan_to_num(0, 0, 0)
            defect = product(at_start[:, :n], start, at_start[:, n:]) - derivative[0] @ solution
            shifted = identity(n, values) / _GAMMA - linear[:, :n, -1]
            return solve(torch.cat([shifted, defect], 1))

        return Step(maps[:, :n], maps[:, n:], error)

    @staticmethod
    def _matrix(jacobian: Tensor, derivative: Tensor, extra: int = 0) -> Tensor:
        """I ⊗ D - h J by state, then stage, followed by `extra` columns left unset."""
        n, size = len(jacobian), len(jacobian) * _STAGES
        system = jacobian.new_empty(size, size + extra, jacobian.shape[-1])
        blocks = system[:, :size].view(n, _STAGES, n, _STAGES, -1)
        blocks.copy_(identity(n, jacobian)[:, None, :, None] * derivative[1:, None, 1:, None])
        blocks.diagonal(dim1=1, dim2=3).sub_(jacobian.transpose(2, 3))
        return system

    def pull(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        chain: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """By the implicit function theorem, on the stage equations of S and then of y."""
        n, p, count = weights.shape
        states, sensitivities, duration = (
            solution[:, 0, 1:],
            solution[:, 1:, 1:],
            intervals.duration,
        )
        derivative, nodes = states.new_tensor(self._derivative), states.new_tensor(self.nodes[1:])
        point = (states, *intervals.at(nodes))
        linear = self.field.linearize(*point)
        transposed = solver(self._matrix(linear[:, :n] * duration, derivative).transpose(0, 1))

        at_end = weights.new_zeros(n, _STAGES, p, count)
        at_end[:, -1] = weights
        of_sensitivities = transposed(at_end.flatten(0, 1)).view_as(at_end).transpose(1, 2)
        second = self.field.pull_sensitivity(*point, sensitivities, of_sensitivities) * duration

        def multipliers(load: Tensor) -> Tensor:
            return transposed(load.reshape(-1, 1, count)).view_as(states)

        load = second[:n].clone()
        load[:, -1] += chain(-derivative[1:, 0] @ multipliers(load))
        of_states = multipliers(load)
        gradient = (second + self.field.pull_rate(*point, of_states) * duration)[n:]

        rates = product(linear[:, :n], sensitivities, linear[:, n + 1 :])
        by_change = nodes @ gradient[p:]
        by_change[0] += (of_sensitivities * rates).sum((0, 1, 2))
        by_change[0] += (of_states * linear[:, n]).sum((0, 1))
        return Intervals(gradient[:p].sum(1), gradient[p:].sum(1), by_change)
