"""The problem's own measure of length at a point, which no linear change of variables alters.

A step of unit length changes the rows by about their scale, through their gradients or through the
curvature of the Lagrangian: the metric is JᵀJ + |∇²L|, for the scaled Jacobian J. It is kept as a
root W, with length ‖W Δx‖, because WᵀW would lose half the digits.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmx._inner import Cases
from torchmmx._numerics import seeded_generator

from ..iterate import Iterate
from ..problem import Problem, select_rows
from ..step import NEARBY, Barrier

_ROWS_PER_VARIABLE = 2  # sampled gradients: enough to span every direction well
_EXTRA_ROWS = 16  # and these on top, for problems with few variables
_LINEAR_ULPS = 100  # a gradient that changes by no more than this is constant
DIFFERENCE = 1 / 3  # the power of eps that is the best step for a central difference
# A Hessian must predict the change of gradient over a finite step to within these factors.
_MOST_PREDICTED = 10.0  # with more, its differences have crossed a kink
_LEAST_PREDICTED = 1e-3  # with less, they have missed one
_ASYMMETRY = 0.1  # relative: differences across a kink also leave the Hessian unsymmetric
_STEEPEST = 1e8  # that a sampled gradient counts for, as a step may end high on an exponential wall
_MOST_STRETCH = 1e8  # of one variable at a time, since its gradients may be mere rounding
_RANK_ULPS = 2  # relative singular values below this are the rounding of f
_LEAST_RANK = 1e-13  # and below this, that of the factorisation
_GAP = 30.0  # between the rounding and the next singular value, which marks redundant variables


class LocalMetric:
    """Gradients around the iterate. Its own generator leaves the course of the run as it is.

    Attributes:
        linear: whether the gradient of the Lagrangian is the same a short way off.
        largest_derivative: the largest entry in the gradients of f, here and there.
    """

    def __init__(self, current: Iterate) -> None:
        self._problem = problem = current.problem
        self._barrier = current.barrier
        self._point = point = current.state.point.weighted(current.direction.weights)
        self._generator = seeded_generator()
        self._sample_count = _ROWS_PER_VARIABLE * len(point.x) + _EXTRA_ROWS
        self._rank_tolerance = max(_RANK_ULPS * problem.eps, _LEAST_RANK)

        active = [(c.weight > 0) | (c.value >= c.value[0]) for c in point.cases]
        self._cases = [c[mask] for c, mask in zip(point.cases, active, strict=True)]
        rows = torch.cat([active[0], torch.ones_like(point.plain, dtype=torch.bool), *active[1:]])
        self._weights = point.weights[rows]
        self._step = self._random_step()
        here = select_rows(point.jacobian, rows).to_dense()
        there = problem.jacobian(point.x + self._step, self._cases).to_dense().nan_to_num(0, 0, 0)
        self._change = self._weights @ (there - here)

        rounding = _LINEAR_ULPS * problem.eps * (self._weights.abs() @ here.abs()).norm()
        self.linear = bool(self._change.norm() <= rounding)
        of_f = len(self._cases[0])
        self.largest_derivative = float(torch.cat([here[:of_f], there[:of_f]]).abs().max())

    def root(self, f_scale: float) -> Tensor:
        """W, square and invertible, for an f whose scale is `f_scale` times the present one."""
        blocks = self._gradient_blocks(f_scale)
        if not self.linear:
            blocks.append(self._curvature_root(f_scale))
        return _invertible_root(torch.cat(blocks), self._rank_tolerance)

    def exceeds_precision(self) -> bool:
        """Whether rounding hides directions that do change the rows, in the user's variables.

        Variables that are truly redundant give singular values of zero, well apart from the others.
        Here the singular values run down into the rounding without such a gap.
        """
        variables = self._problem.variables
        rows = torch.cat(self._gradient_blocks(1.0))
        if variables.basis is not None:
            rows = rows @ variables.basis.matrix
        # Between two bounds a variable cannot move far enough for a tiny gradient to matter.
        rows = torch.cat([rows, (variables.scale / (variables.upper - variables.lower)).diag()])
        norms = rows.norm(dim=0)
        values = torch.linalg.svdvals(rows / norms.where(norms > 0, 1))
        rounding = self._rank_tolerance * values[0]
        just_above = (values > rounding) & (values < _GAP * rounding)
        return bool((values[-1] <= rounding) & just_above.any())

    def _gradient_blocks(self, f_scale: float) -> list[Tensor]:
        """The rows of J, with further ones from all over each set."""
        point = self._point
        units = torch.ones_like(point.levels)
        units[point.f_rows] = f_scale
        # A row that is far from active allows a step as long as its distance.
        rows = point.jacobian.to_dense() / torch.maximum(units, point.levels.abs())[:, None]
        of_f, eq, ineq, *for_all = rows.split(point.sizes)
        blocks = [eq, ineq]
        for index, known in enumerate([of_f, *for_all]):
            sampled = self._rows_across_set(index, 1.0 if index else f_scale)
            blocks.append(_averaged(torch.cat([known, sampled])))
        return blocks

    def _rows_across_set(self, index: int, unit: float) -> Tensor:
        """Rows at points all over a set, since those of the working set crowd together."""
        maximizer, x = self._problem.maximizers[index], self._point.x
        chart, scale = maximizer.chart, self._problem.scales.searched[index]
        if chart.finite and chart.choices <= len(self._point.cases[index]):
            return x.new_zeros(0, len(x))
        u = chart.sample(self._sample_count, self._generator)
        top = 0.0 if index else self._point.value
        levels = maximizer.function.taped_values(x, u) / scale - top
        rows = maximizer.function.jacobian(x, u) / scale
        return (rows / levels.abs().clamp_min(unit)[:, None]).nan_to_num(0, 0, 0)

    def _curvature_root(self, f_scale: float) -> Tensor:
        """A root of |∇²L|; or at a kink, which has no Hessian, the gradients around it."""
        problem, x, cases, weights = self._problem, self._point.x, self._cases, self._weights
        length = problem.eps**DIFFERENCE
        axes = torch.ones_like(x).diag()
        columns = [
            hessian_times(problem, self._barrier, x, cases, weights, v, length) for v in axes
        ]
        hessian = torch.stack(columns).nan_to_num(0, 0, 0)
        predicted = float((hessian @ self._step).norm() / self._change.norm())
        symmetric = bool((hessian - hessian.T).norm() < _ASYMMETRY * hessian.norm())
        if symmetric and _LEAST_PREDICTED < predicted < _MOST_PREDICTED:
            values, vectors = torch.linalg.eigh((hessian + hessian.T) / (2 * f_scale))
            return (vectors * values.abs().sqrt()).T
        steps = (self._random_step() for _ in range(self._sample_count))
        rows = [problem.gradient(x + step, cases, weights) for step in steps]
        sampled = torch.stack(rows) / f_scale
        excess = (sampled.abs().amax(1, keepdim=True) / _STEEPEST).clamp_min(1)
        return _averaged(sampled / excess)

    def _random_step(self) -> Tensor:
        return self._barrier.random_step(self._point.x, NEARBY, self._generator)


def hessian_times(
    problem: Problem,
    barrier: Barrier,
    x: Tensor,
    cases: Sequence[Cases],
    weights: Tensor,
    vector: Tensor,
    length: float,
) -> Tensor:
    """∇²L times a unit vector, from the gradients at ±`length` along it, within the bounds."""
    ahead = barrier.clip(x, length * vector, 0.5)
    behind = barrier.clip(x, -length * vector, 0.5)
    gradient_ahead = problem.gradient(x + ahead, cases, weights)
    gradient_behind = problem.gradient(x + behind, cases, weights)
    return (gradient_ahead - gradient_behind) / (ahead - behind).norm()


def _averaged(rows: Tensor) -> Tensor:
    """Scale many samples of one function so that they weigh as much as one for each variable."""
    return rows * min(1.0, rows.shape[1] / len(rows)) ** 0.5


def _invertible_root(rows: Tensor, tolerance: float) -> Tensor:
    """A root W with WᵀW = rowsᵀrows, which leaves alone the directions that change nothing.

    Those are the directions with a relative singular value below `tolerance`.
    """
    norms = rows.norm(dim=0)
    norms = norms.clamp_min(norms.max() / _MOST_STRETCH).where(norms > 0, 1)
    padded = torch.cat([rows / norms, torch.zeros_like(norms).diag()])
    _, values, vectors = torch.linalg.svd(torch.linalg.qr(padded, mode="r").R)
    return values.where(values > tolerance * values[0], 1)[:, None] * vectors * norms
