"""The problem's own measure of length at a point, which no linear change of variables alters.

A step of unit length changes the rows by about their scale, through their slopes or through the
curvature of the Lagrangian. A metric is kept as a root W, with length ‖W Δx‖, because WᵀW would
lose half the digits.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from torchmmx._inner import Cases

from ..problem import Point, Problem
from ..step import NEARBY, Barrier, orthogonalised

_ROWS_PER_VARIABLE, _EXTRA_ROWS = 2, 16  # sampled gradients: enough to span every direction well
_LINEAR_ULPS = 100  # a gradient that changes by no more than this is constant
_DIFFERENCE = 1 / 3  # the power of eps that is the best step for a central difference
_JUMPY, _HIDDEN = 10.0, 1e-3  # Hessians that predict this multiple of a change describe a kink
_MOST_STRETCH = 1e8  # of one variable at a time, since its slopes may be mere rounding
_RANK_ULPS, _LEAST_RANK = 2, 1e-13  # relative singular values below these are rounding


class Survey:
    """Gradients around one point. Its own generator leaves the course of the run as it is."""

    def __init__(self, problem: Problem, barrier: Barrier, point: Point) -> None:
        self.problem, self.barrier, self.point = problem, barrier, point
        self.generator = Generator("cpu").manual_seed(0)
        self.eps = torch.finfo(problem.objective.chart.place.dtype).eps
        kept = [(c.weight > 0) | (c.value >= c.value[0]) for c in point.cases]
        self.cases = [c[mask] for c, mask in zip(point.cases, kept, strict=True)]
        rows = torch.cat([kept[0], torch.ones_like(point.plain, dtype=torch.bool), *kept[1:]])
        self.weights, here = point.weights[rows], point.jacobian.to_dense()[rows]
        self.step = self._step()
        there = problem.jacobian(point.x + self.step, self.cases).to_dense().nan_to_num(0, 0, 0)
        self.change = self.weights @ (there - here)
        rounding = _LINEAR_ULPS * self.eps * (self.weights.abs() @ here.abs()).norm()
        self.linear = bool(self.change.norm() <= rounding)
        self.slope = float(torch.cat([s[: len(self.cases[0])] for s in (here, there)]).abs().max())

    def root(self, size: float) -> Tensor:
        """W, square and invertible, for an f whose scale is `size` times the present one."""
        point, count = self.point, self.point.sizes[0]
        units = torch.ones_like(point.levels)
        units[:count] = size
        # A row that is far from active allows a step as long as its distance.
        rows = point.jacobian.to_dense() / torch.maximum(units, point.levels.abs())[:, None]
        first, eq, ineq, *others = rows.split(point.sizes)
        blocks = [eq, ineq]
        for index, known in enumerate([first, *others]):
            block = torch.cat([known, self._other_cases(index, 1.0 if index else size)])
            blocks.append(_averaged(block))
        if not self.linear:
            blocks.append(self._curvature(size))
        return _invertible(torch.cat(blocks), max(_RANK_ULPS * self.eps, _LEAST_RANK))

    def hessian_times(self, vector: Tensor) -> Tensor:
        x = self.point.x
        return hessian_times(self.problem, self.barrier, x, self.cases, self.weights, vector)

    def _other_cases(self, index: int, size: float) -> Tensor:
        """Rows at points all over the set, since those of the working set crowd together."""
        maximizer, x = self.problem.maximizers[index], self.point.x
        chart, scale = maximizer.chart, self.problem.scales.searched[index]
        if chart.finite and chart.choices <= len(self.point.cases[index]):
            return x.new_zeros(0, len(x))
        u = chart.sample(_ROWS_PER_VARIABLE * len(x) + _EXTRA_ROWS, self.generator)
        top = 0.0 if index else self.point.value
        levels = maximizer.function.taped_values(x, u) / scale - top
        rows = maximizer.function.jacobian(x, u) / scale
        return (rows / levels.abs().clamp_min(size)[:, None]).nan_to_num(0, 0, 0)

    def _curvature(self, size: float) -> Tensor:
        """A root of |Hessian|; or at a kink, which has none, the gradients around it."""
        x, length = self.point.x, self.eps**_DIFFERENCE
        columns = []
        for step in torch.full_like(x, length).diag():
            ahead, behind = (self.barrier.clip(x, side, 0.5) for side in (step, -step))
            change = self._gradient(x + ahead) - self._gradient(x + behind)
            columns.append(change / (ahead - behind).sum())
        hessian = torch.stack(columns).nan_to_num(0, 0, 0)
        ratio = float((hessian @ self.step).norm() / self.change.norm())
        if _HIDDEN < ratio < _JUMPY:
            values, vectors = torch.linalg.eigh((hessian + hessian.T) / (2 * size))
            return (vectors * values.abs().sqrt()).T
        count = _ROWS_PER_VARIABLE * len(x) + _EXTRA_ROWS
        rows = torch.stack([self._gradient(x + self._step()) for _ in range(count)])
        return _averaged(rows / size)

    def _step(self) -> Tensor:
        return self.barrier.random_step(self.point.x, NEARBY, self.generator)

    def _gradient(self, x: Tensor) -> Tensor:
        return self.problem.gradient(x, self.cases, self.weights)


def hessian_times(
    problem: Problem,
    barrier: Barrier,
    x: Tensor,
    cases: Sequence[Cases],
    weights: Tensor,
    v: Tensor,
) -> Tensor:
    """The Lagrangian's Hessian times a unit vector, by a central difference."""
    length = torch.finfo(problem.objective.chart.place.dtype).eps ** _DIFFERENCE
    ahead, behind = (barrier.clip(x, side * v, 0.5) for side in (length, -length))
    first, second = (problem.gradient(x + step, cases, weights) for step in (ahead, behind))
    return (first - second) / (ahead - behind).norm()


def krylov(
    times: Callable[[Tensor], Tensor], start: Tensor, beside: Tensor, count: int, dependent: float
) -> tuple[Tensor, Tensor]:
    """Up to `count` orthonormal rows that span a Krylov space, and their products.

    They are orthogonal to the rows `beside`, and end once one shrinks to the share `dependent`.
    """
    basis, products, vector = beside, beside[:0], start
    for _ in range(count):
        before = vector.norm()
        vector = orthogonalised(vector, basis)
        if not vector.norm() > dependent * before:
            break
        basis = torch.cat([basis, (vector / vector.norm())[None]])
        vector = times(basis[-1])
        products = torch.cat([products, vector[None]])
    return basis[len(beside) :], products


def _averaged(rows: Tensor) -> Tensor:
    """Many samples of one function weigh as much as one for each variable."""
    return rows * min(1.0, rows.shape[1] / len(rows)) ** 0.5


def _invertible(rows: Tensor, rank: float) -> Tensor:
    """A square root of rowsᵀrows, which leaves alone the directions that change nothing."""
    norms = rows.norm(dim=0)
    norms = norms.clamp_min(norms.max() / _MOST_STRETCH).where(norms > 0, 1)
    padded = torch.cat([rows / norms, torch.zeros_like(norms).diag()])
    _, values, vectors = torch.linalg.svd(torch.linalg.qr(padded, mode="r").R)
    return values.where(values > rank * values[0], 1)[:, None] * vectors * norms
