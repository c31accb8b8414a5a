"""Radau IIA collocation on every interval at once.

The s stages Y of an interval of length h solve D [y₀, Y] = h f(Y), where D differentiates the
polynomial through the start and the stages. The method has order 2s - 1 and is L-stable. See Hairer
and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._model import Field, rates
from .linalg import empty_system, identity, product, solve, solver
from .newton import IntervalMaps, Scheme
from .path import Intervals, MeshBatch, Path

_STAGES = 5  # a high order needs few intervals
# Weight of the embedded formula that estimates the error: 1 / (the real eigenvalue of D).
_GAMMA = 0.159
_ALLOWANCE = 0.6  # calibrated so that the global error stays under the tolerance


def _tableau(stages: int) -> tuple[tuple[float, ...], list[list[float]]]:
    """The nodes, 0 included, and the matrix that differentiates a polynomial given there."""
    # The nodes are the roots of Pₛ − Pₛ₋₁, for Legendre's polynomials, moved to [0, 1]. They are
    # real, but from NumPy 2.5 on they come as complex numbers.
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1]).real
    nodes = np.r_[0, (roots[:-1] + 1) / 2, 1]
    # The barycentric formula, with the diagonal chosen so that each row sums to zero.
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    matrix = gaps.prod(1)[:, None] / gaps.prod(1) / gaps
    return tuple(nodes.tolist()), (matrix - np.diag(matrix.sum(1))).tolist()


def _sensitivity_rate(
    model: rates.Model, y: Tensor, theta: Tensor, drive: Tensor, sensitivity: Tensor
) -> Tensor:
    """J S + ∂f/∂θ, with S as an input of its own so that a pullback can leave it out."""
    state = torch.cat([y[:, None], sensitivity], 1)
    return rates.with_sensitivities(model, state, theta, drive)[:, 1:]


class Radau(Scheme):
    """The collocation engine's `Scheme`. `like` has n rows, and gives the dtype and device."""

    nodes, _derivative_rows = _tableau(_STAGES)
    explicit = False
    order = _STAGES + 1
    signed_estimate = False
    reuse_target = 0.008
    intervals_per_guess_step = 0.8
    most_intervals = 20_000

    def __init__(self, field: Field, like: Tensor) -> None:
        self.field = field
        self._nodes = like.new_tensor(self.nodes)
        self._derivative = like.new_tensor(self._derivative_rows)  # D, with a row for each node
        # I ⊗ D at the stages, for n states: its columns for the stages, then minus those for y₀.
        unit = identity(len(like), like)[..., 0]
        rows = self._derivative[1:]
        blocks = [torch.kron(unit, x.contiguous()) for x in (rows[:, 1:], -rows[:, :1])]
        self._constant = torch.cat(blocks, 1)[..., None]

    def allowance(self, tolerance: float) -> float:
        # The estimate has order s + 1 and the global error order 2s - 1, as in Hairer's RADAU.
        return _ALLOWANCE * tolerance ** (self.order / (2 * _STAGES - 1))

    def numbers_per_interval(self, n: int, p: int) -> int:
        return _STAGES * n * (2 * _STAGES * n + 5 * (n + 1 + p))

    def stiffness(self, path: Path, batch: MeshBatch) -> None:
        return None

    def _system(self, linear: Tensor) -> Tensor:
        """The linearised stage equations, from `linear` = h [J | ...] as (n, columns, s, N).

        They are [I ⊗ D - h J | -I ⊗ D for y₀ | the rest of `linear`], with the rows ordered by
        state and then by stage.
        """
        n, columns, _, count = linear.shape
        size = n * _STAGES
        system = empty_system(size, size + columns, linear)
        system[:, : size + n] = self._constant
        blocks = system[:, :size].view(n, _STAGES, n, _STAGES, count)
        blocks.diagonal(dim1=1, dim2=3).sub_(linear[:, :n].transpose(2, 3))
        system.view(n, _STAGES, -1, count)[:, :, size + n :] = linear[:, n:].transpose(1, 2)
        return system

    def _solve_stages(self, values: Tensor, linear: Tensor) -> IntervalMaps:
        """Solve the stage equations, linearised by h [J | f | ...] at the stages.

        `values` are the states at the nodes. `linear` is overwritten.
        """
        n, columns, _, count = linear.shape
        # The column h f becomes the residual h f - D [y₀, Y].
        linear[:, n].sub_(self._derivative[1:] @ (values - values[:, :1]))
        maps = linear.new_empty(n, columns, _STAGES + 1, count)
        maps[:, :, 0] = torch.eye(n, columns, dtype=maps.dtype, device=maps.device)[..., None]
        maps[:, :, 1:] = solve(self._system(linear)).unflatten(0, (n, _STAGES)).transpose(1, 2)
        maps[:, n].add_(values)  # from corrections to states
        return IntervalMaps(maps[:, :n], maps[:, n:])

    def linearize_states(self, values: Tensor, intervals: Intervals) -> IntervalMaps:
        linear = self.field(rates.jacobian, values[:, 1:], *intervals.at(self._nodes[1:]))
        return self._solve_stages(values, linear * intervals.duration)

    def linearize(self, values: Tensor, intervals: Intervals) -> tuple[IntervalMaps, Callable]:
        n = len(values)
        linear = self.field(rates.linearize, values, *intervals.at(self._nodes))
        # Where no time passes, a derivative that is undefined changes nothing.
        linear = (linear * intervals.duration).masked_fill_(intervals.duration == 0, 0)

        def error(solution: Tensor) -> Tensor:
            """(I/γ - hJ)⁻¹ times the defect at the start, which damps its stiff components."""
            start = solution[:, :, 0].clone()
            start[:, 0].sub_(values[:, 0])  # [δ | S₀]
            # A derivative may be singular at the very start, as that of √y at 0.
            at_start = linear[:, :, 0].nan_to_num(0, 0, 0)
            polynomial_rate = (self._derivative[:1] @ solution)[:, :, 0]
            defect = product(at_start[:, :n], start, at_start[:, n:] - polynomial_rate)
            shifted = identity(n, values) / _GAMMA - linear[:, :n, -1]
            return solve(torch.cat([shifted, defect], 1))

        return self._solve_stages(values, linear[:, :, 1:]), error

    def pull_back(
        self,
        solution: Tensor,
        intervals: Intervals,
        weights: Tensor,
        state_adjoint: Callable[[Tensor], Tensor],
    ) -> Intervals:
        """By the implicit function theorem, on the stage equations of S and then on those of y.

        Both have the matrix M = I ⊗ D - h J. Their multipliers solve Mᵀ μ = the loss's derivative
        in the stages, and the gradient in an input is that of ⟨μ, h · rate⟩ at the stages.
        """
        n, p, count = weights.shape
        duration, nodes = intervals.duration, self._nodes[1:]
        states, sensitivities = solution[:, 0, 1:], solution[:, 1:, 1:]
        point = (states, *intervals.at(nodes))
        linear = self.field(rates.linearize, *point)
        matrix = self._system(linear[:, :n] * duration)[:, : n * _STAGES]
        solve_transposed = solver(matrix.transpose(0, 1))

        # The loss depends on S through the last stage alone, which is the interval's end.
        at_end = weights.new_zeros(n, _STAGES, p, count)
        at_end[:, -1] = weights
        s_multipliers = solve_transposed(at_end.flatten(0, 1)).reshape_as(at_end).transpose(1, 2)
        # The gradient in the stages' y, θ and drive that comes through S: second derivatives of f.
        second_order = duration * self.field.vjp(
            _sensitivity_rate, 3, *point, sensitivities, weights=s_multipliers
        )

        def multipliers(by_stages: Tensor) -> Tensor:
            return solve_transposed(by_stages.reshape(-1, 1, count).clone()).reshape_as(states)

        by_stages = second_order[:n]
        by_start = -(self._derivative[1:, :1] * multipliers(by_stages)).sum(1)
        by_stages[:, -1].add_(state_adjoint(by_start))
        y_multipliers = multipliers(by_stages)
        first_order = self.field.vjp(rates.rate, 3, *point, weights=y_multipliers)
        gradient = torch.addcmul(second_order[n:], first_order[n:], duration)
        by_theta, by_drive = gradient[:p], gradient[p:]

        # A stage has the drive + node · change. The change of the time is also h itself.
        sensitivity_rate = product(linear[:, :n], sensitivities, linear[:, n + 1 :])
        by_change = (nodes[:, None] * by_drive).sum(1)
        by_change[0].add_((s_multipliers * sensitivity_rate).sum((0, 1, 2)))
        by_change[0].add_((y_multipliers * linear[:, n]).sum((0, 1)))
        return Intervals(by_theta.sum(1), by_drive.sum(1), by_change)
