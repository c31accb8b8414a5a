"""The model's rates as machine code, for the adjoint engine, whose steps torchdiffeq takes.

A traced program makes one call of torch for each of its scalar operations, and J S has thousands of
them. Here a formula is one call, which loops over a batch in blocks of lanes.
"""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor

from .._model import Formula, rates
from .equations import Equations, ModelPoint
from .jit import Compiled, Kernel
from .lanes import Array, Code, Index, Integer, Lanes, Real

_MOST_FIELDS = 16  # kept for later engines, as their kernels are
_AT_A_POINT = (rates.rate, rates.jacobian, rates.linearize)  # the others run over unit time


class _Rows:
    """One block of a (rows, N) matrix of doubles: a row's entries for the block are its lanes."""

    def __init__(self, matrix: Array, first: Index, length: Index) -> None:
        self._matrix = matrix
        self._first = first
        self._length = length

    def _place(self, row: Integer) -> Array:
        code, offset = self._matrix.code, self._length * row + self._first
        address = f"getelementptr double, ptr {self._matrix.name}, i64 {offset.name}"
        return Array(code, code.let(address))

    def __getitem__(self, row: Integer) -> Lanes:
        return self._place(row)[0]

    def __setitem__(self, row: Integer, value: Real) -> None:
        self._place(row)[0] = value


class _Map:
    """Machine code from some (rows, *batch) tensors and a number t to a tensor with `rows` rows.

    `write(code, t, result, *inputs)` writes the work for one block, with `_Rows` for the tensors.
    """

    def __init__(self, width: int, rows: int, inputs: int, write: Callable[..., None]) -> None:
        code = Code(width)
        matrices = [code.array_argument() for _ in range(1 + inputs)]
        t = code.array_argument()[0]
        length, blocks = (code.counter_argument().value for _ in range(2))
        for block in code.count(0, blocks):
            first = code.counter(block * width)
            with code.when(first.value + width >= length):  # overlaps the block before it
                first.value = length - width
            write(code, t, *(_Rows(matrix, first.value, length) for matrix in matrices))
        self._compiled = Compiled(code)
        self._width = width
        self._rows = rows

    def __call__(
        self, batch: torch.Size, inputs: Sequence[Tensor], t: float = 0.0, sparse: bool = False
    ) -> Tensor:
        """The inputs broadcast to `batch`. A `sparse` result is zero where it is not written."""
        width, length, dims = self._width, batch.numel(), len(batch)
        matrices = [
            (x if x.shape[-dims:] == batch else x.expand(*x.shape[:-dims], *batch)).contiguous()
            for x in inputs
        ]
        if length < width:
            spare = (0, width - length)
            padded = [torch.constant_pad_nd(x.flatten(-dims), spare, 1) for x in matrices]
            result = self(torch.Size([width]), padded, t, sparse)
            return result[:, :length].contiguous().view(self._rows, *batch)
        like = matrices[0]
        result = (like.new_zeros if sparse else like.new_empty)((self._rows, *batch))
        workspace = (ctypes.c_double * (self._compiled.workspace * width))()
        times = (ctypes.c_double * width)(*[t] * width)
        cells = times, ctypes.c_int64(length), ctypes.c_int64(math.ceil(length / width))
        addresses = map(Tensor.data_ptr, (result, *matrices))
        self._compiled(ctypes.addressof(workspace), *addresses, *map(ctypes.addressof, cells))
        return result


def _point(
    code: Code, equations: Equations, y: Sequence[Lanes], theta: _Rows, drive: Sequence[Lanes]
) -> ModelPoint:
    values = [*y, *(theta[k] for k in range(equations.p)), *drive]
    return ModelPoint(code).given(equations.inputs, values)


def _write_linear(
    equations: Equations, columns: int, code: Code, _: Lanes, result: _Rows, *inputs: _Rows
) -> None:
    """f, [J | f] or [J | f | ∂f/∂θ], whichever has so many columns, without the zeros."""
    n, (y, theta, drive) = equations.n, inputs
    drives = [drive[k] for k in range(equations.drives)]
    point = _point(code, equations, [y[i] for i in range(n)], theta, drives)
    entries = {(i, min(n, columns - 1)): term for i, term in enumerate(equations.rate)}
    if columns > 1:
        entries |= equations.state_jacobian
    if columns > n + 1:
        entries |= {(i, n + 1 + k): term for (i, k), term in equations.theta_jacobian.items()}
    for (i, j), term in entries.items():
        result[i * columns + j] = point[term]


class _UnitTimeRate:
    """Writes h [f | J X + F] for a state [y | X] of so many columns, and its pullback.

    h is the interval's duration. F is ∂f/∂θ if the rate is `forced`, and otherwise zero.
    """

    def __init__(self, equations: Equations, columns: int, forced: bool) -> None:
        self._equations = equations
        self._columns = columns
        self._jacobian = equations.state_jacobian if columns > 1 else {}
        self._forcing = equations.theta_jacobian if forced else {}

    def _point(self, code: Code, t: Lanes, inputs: Sequence[_Rows]) -> ModelPoint:
        """The model at the inputs, with J already written, so that it is valid inside loops."""
        equations = self._equations
        state, theta, drive, change = inputs
        y = [state[i * self._columns] for i in range(equations.n)]
        now = [drive[k] + t * change[k] for k in range(equations.drives)]
        point = _point(code, equations, y, theta, now)
        point.prepare(list(self._jacobian.values()))
        return point

    def _multiply(
        self, code: Code, entries: dict[tuple[int, int], Lanes], right: _Rows, result: _Rows
    ) -> None:
        """A sparse n × n matrix times all columns of `right` but the first."""
        columns = self._columns
        for column in code.count(1, columns):
            totals: list[Real] = [0.0] * self._equations.n
            for (i, j), entry in entries.items():
                totals[i] = entry * right[column + j * columns] + totals[i]
            for i, total in enumerate(totals):
                result[column + i * columns] = total

    def write(self, code: Code, t: Lanes, result: _Rows, *inputs: _Rows) -> None:
        state, _, _, change = inputs
        columns, h, point = self._columns, change[0], self._point(code, t, inputs)
        for i, term in enumerate(self._equations.rate):
            result[i * columns] = h * point[term]
        scaled = {place: h * point[term] for place, term in self._jacobian.items()}
        self._multiply(code, scaled, state, result)
        for (i, k), term in self._forcing.items():
            result[i * columns + 1 + k] += h * point[term]

    def write_pullback(
        self, code: Code, t: Lanes, result: _Rows, weights: _Rows, *inputs: _Rows
    ) -> None:
        """The gradient of ⟨weights, rate⟩ in the state, θ, the drive and the change."""
        equations, columns = self._equations, self._columns
        state, _, _, change = inputs
        h, point = change[0], self._point(code, t, inputs)
        transposed = {(j, i): h * point[term] for (i, j), term in self._jacobian.items()}
        self._multiply(code, transposed, weights, result)

        # ⟨weights, rate⟩ is h times a weighted sum of the entries of f, J and F.
        terms = list(equations.rate)
        of_terms = [weights[i * columns] for i in range(equations.n)]
        point = point.given(equations.rate_weights, of_terms)
        gradient = [point[term] for term in equations.first_order]
        if self._forcing or self._jacobian:
            of_derivatives = self._derivative_weights(code, weights, state)
            point = point.given(equations.derivative_weights, of_derivatives)
            gradient = [a + point[b] for a, b in zip(gradient, equations.second_order, strict=True)]
            terms += equations.derivatives
            of_terms += of_derivatives

        size, drives = equations.n * columns, equations.drives
        rows = [*range(0, size, columns), *range(size, size + equations.p + drives)]
        for row, entry in zip(rows, gradient, strict=True):
            result[row] = h * entry
        by_change = [t * h * entry for entry in gradient[-drives:]]
        for term, weight in zip(terms, of_terms, strict=True):
            by_change[0] += weight * point[term]
        for k, entry in enumerate(by_change):
            result[rows[-1] + 1 + k] = entry

    def _derivative_weights(self, code: Code, weights: _Rows, state: _Rows) -> list[Lanes]:
        """What multiplies each entry of J, and then of F, in ⟨weights, [f | J S + F]⟩."""
        columns, count = self._columns, len(self._jacobian)
        totals = code.array(count)
        for place in code.each(count):
            totals[place] = 0
        for column in code.count(1, columns):
            for place, (i, j) in enumerate(self._jacobian):
                totals[place] += weights[column + i * columns] * state[column + j * columns]
        of_forcing = [weights[i * columns + 1 + k] for i, k in self._forcing]
        return [*(totals[place] for place in range(count)), *of_forcing]


class CompiledField:
    """Stands in for a `Field` in the formulas that the adjoint engine runs, in float64 on the CPU.

    Each formula is compiled on its first use.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._equations = kernel.equations
        self._width = kernel.width
        self._maps: dict[Hashable, _Map] = {}
        n, p = kernel.sizes.n, kernel.sizes.p
        self._shapes: dict[Formula, tuple[int, ...]] = {  # of the results' components
            rates.rate: (n,),
            rates.jacobian: (n, n + 1),
            rates.linearize: (n, n + 1 + p),
            rates.unit_time_states: (n,),
            rates.unit_time_transition: (n, 1 + n),
            rates.unit_time_sensitivities: (n, 1 + p),
        }

    def __call__(self, formula: Formula, *inputs: Tensor) -> Tensor:
        shape, batch = self._shapes[formula], self._batch(formula, inputs)
        matrices, t = (inputs, 0.0) if formula in _AT_A_POINT else (inputs[:4], inputs[4].item())
        if formula not in self._maps:
            rows = math.prod(shape)
            write: Callable[..., None] = partial(_write_linear, self._equations, rows // shape[0])
            if formula not in _AT_A_POINT:
                write = self._unit_time_rate(formula).write
            self._maps[formula] = _Map(self._width, rows, len(matrices), write)
        result = self._maps[formula](batch, matrices, t, sparse=formula in _AT_A_POINT)
        return result.view(*shape, *batch)

    def vjp(self, formula: Formula, count: int, *inputs: Tensor, weights: Tensor) -> Tensor:
        """As `Field.vjp`, for the rate of y or of [y | S] over unit time."""
        batch, drives = self._batch(formula, inputs), self._equations.drives
        sizes = math.prod(self._shapes[formula]), self._equations.p, drives, drives
        *matrices, t = weights.expand_as(inputs[0]), *inputs
        key = formula, "pullback"
        if key not in self._maps:
            write = self._unit_time_rate(formula).write_pullback
            self._maps[key] = _Map(self._width, sum(sizes), len(matrices), write)
        pulled = self._maps[key](batch, matrices, t.item())
        return pulled[: sum(sizes[:count])].nan_to_num_(0, 0, 0)

    def _unit_time_rate(self, formula: Formula) -> _UnitTimeRate:
        columns = math.prod(self._shapes[formula][1:])
        return _UnitTimeRate(self._equations, columns, formula is rates.unit_time_sensitivities)

    def _batch(self, formula: Formula, inputs: Sequence[Tensor]) -> torch.Size:
        """The shape of the batch. The machine code checks no bounds, so this checks the inputs."""
        state, theta, drive, *over_unit_time = inputs
        equations, dims = self._equations, theta.dim() - 1
        components = self._shapes[rates.rate if formula in _AT_A_POINT else formula]
        sizes = state.shape[:-dims], theta.shape[0], drive.shape[0]
        fits = sizes == (components, equations.p, equations.drives)
        if over_unit_time:
            fits &= over_unit_time[0].shape[0] == equations.drives
        if not (fits and all(x.dtype is torch.float64 and x.is_cpu for x in inputs)):
            raise ValueError("the inputs of the rate do not have the sizes or dtype of the model")
        return state.shape[-dims:]


@lru_cache(_MOST_FIELDS)
def compiled_field(kernel: Kernel) -> CompiledField:
    return CompiledField(kernel)
