"""Linear algebra on many small matrices, stored as (rows, columns, *batch).

With the batch last, each matrix entry is one contiguous vector, and a few elementwise operations
beat a BLAS call per matrix several times over. Larger matrices go to BLAS and LAPACK.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

_ELEMENTWISE_PRODUCT = 5  # the largest inner dimension at which that beats BLAS
_ELEMENTWISE_SOLVE = 20  # the largest matrix at which it beats LAPACK
# Up to this many numbers, a scan's time goes into torch's overhead for each call, not arithmetic.
_DOUBLING_ENTRIES = 4096
# From this size of matrix on, a CPU applies the maps one by one faster than it multiplies them.
_LOOPED_SCAN = 16


def _batch_first(matrix: Tensor) -> Tensor:
    return matrix.movedim((0, 1), (-2, -1))


def _batch_last(matrix: Tensor) -> Tensor:
    return matrix.movedim((-2, -1), (0, 1))


def identity(size: int, like: Tensor) -> Tensor:
    """The identity, as (size, size, 1)."""
    return torch.eye(size, dtype=like.dtype, device=like.device).unsqueeze(-1)


def gather_last(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index], by the fastest of torch's ways to say it."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def product(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """left @ right + plus, for (i, k, *batch) and (k, j, *batch)."""
    if not 0 < right.shape[0] <= _ELEMENTWISE_PRODUCT:
        total = _batch_last(_batch_first(left).contiguous() @ _batch_first(right).contiguous())
        return total if plus is None else total.add_(plus)
    # The sum of the outer products of left's columns and right's rows.
    (column, row), *rest = zip(left.unsqueeze(2).unbind(1), right.unbind(0), strict=True)
    total = column * row if plus is None else torch.addcmul(plus, column, row)
    for column, row in rest:
        total.addcmul_(column, row)
    return total


def _is_elementwise(size: int, dtype: torch.dtype) -> bool:
    """Whether to solve by elementwise operations, which do not pivot.

    That is safe enough: the callers' matrices are shifted by a positive diagonal, and float64 has
    digits to spare.
    """
    return size <= _ELEMENTWISE_SOLVE and dtype == torch.float64


def empty_system(rows: int, columns: int, like: Tensor) -> Tensor:
    """Room for a system for each entry of like's last dimension, laid out as it will be solved."""
    if _is_elementwise(rows, like.dtype):
        return like.new_empty(rows, columns, like.shape[-1])
    return like.new_empty(like.shape[-1], columns, rows).permute(2, 1, 0)


def _eliminate(column: Tensor, k: int, rest: Tensor) -> None:
    """Apply step k of Gauss-Jordan elimination, with this pivot column, to `rest` in place."""
    pivot_row = rest[k]
    scaled = pivot_row / column[k]
    rest.addcmul_(column, scaled, value=-1)
    pivot_row.copy_(scaled)


def solve(system: Tensor) -> Tensor:
    """X with A X = B, from [A | B] as (k, k + j, N), which is overwritten.

    A singular A gives non-finite entries.
    """
    size = len(system)
    if not _is_elementwise(size, system.dtype):
        return solver(system[:, :size])(system[:, size:])
    for k in range(size):
        _eliminate(system[:, k : k + 1], k, system[:, k + 1 :])
    return system[:, size:]


def solver(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """B -> matrix⁻¹ B, from one factorisation. Both arguments may be overwritten."""
    if not _is_elementwise(len(matrix), matrix.dtype):
        factors, pivots, _ = torch.linalg.lu_factor_ex(_batch_first(matrix))
        return lambda b: _batch_last(torch.linalg.lu_solve(factors, pivots, _batch_first(b)))
    solve(matrix)  # leaves each column as it was when it served as the pivot column
    columns = matrix.split(1, 1)

    def eliminate_all(right: Tensor) -> Tensor:
        for k, column in enumerate(columns):
            _eliminate(column, k, right)
        return right

    return eliminate_all


def scan(transition: Tensor, offset: Tensor, longest: int) -> Tensor:
    """Solve x[k] = transition[k] x[k-1] + offset[k] by a prefix scan, in logarithmic depth.

    `transition` is (n, n, N), and `offset` and the result are (n, j, N). A zero transition starts a
    new chain, and no chain has more than `longest` links. Non-finite numbers become the largest
    finite one, because a zero would not stop them from reaching the next chain.
    """
    size = transition.shape[0]
    if size >= _LOOPED_SCAN and transition.is_cpu:
        return _looped_scan(transition, offset)
    return _scan(_saturate(torch.cat([transition, offset], 1)), size, longest)


def _looped_scan(transition: Tensor, offset: Tensor) -> Tensor:
    """`scan` as it is defined, in n² j operations for each link instead of n³."""
    matrices, result = (
        _saturate(_batch_first(x).clone(memory_format=torch.contiguous_format))
        for x in (transition, offset)
    )
    for matrix, (before, x) in zip(matrices[1:], pairwise(result), strict=True):
        _saturate(x.addmm_(matrix, before))
    return _batch_last(result)


def _saturate(maps: Tensor) -> Tensor:
    return maps.nan_to_num_(nan=torch.finfo(maps.dtype).max)


def _compose(later: Tensor, earlier: Tensor, size: int) -> Tensor:
    """The affine maps `later` after `earlier`, each as [transition | offset]."""
    maps = product(later[:, :size], earlier)
    maps[:, size:].add_(later[:, size:])
    return _saturate(maps)


def _scan(maps: Tensor, size: int, longest: int) -> Tensor:
    """`scan` for affine maps [transition | offset], which are overwritten."""
    count = maps.shape[-1]
    if longest <= 1 or count == 1:
        return maps[:, size:]
    if count * size * maps.shape[1] <= _DOUBLING_ENTRIES:
        # Recursive doubling does more arithmetic than pairing, in half as many operations.
        stride = 1
        while stride < min(longest, count):
            later = maps[..., stride:]
            later.copy_(_compose(later, maps[..., :-stride], size))
            stride *= 2
        return maps[:, size:]
    # Pairing: scan the pairs of maps, which gives x at the odd places, then fill in the even ones.
    even, odd = maps[..., ::2].contiguous(), maps[..., 1::2].contiguous()
    at_odd = _scan(_compose(odd, even[..., : count // 2], size), size, (longest + 1) // 2)
    result = maps[:, size:]
    result[..., 1::2] = at_odd
    rest = even[..., 1:]
    result[..., 2::2] = _saturate(
        product(rest[:, :size], at_odd[..., : rest.shape[-1]], rest[:, size:])
    )
    return result


def spectral_radius(matrix: Tensor) -> Tensor:
    """The estimate |tr Aᵏ|^(1/k), which unlike a norm does not depend on the states' units.

    It is the larger of k = 6 and 8, since complex eigenvalues can cancel in one trace.
    """
    square = product(matrix, matrix)
    fourth = product(square, square)
    by_sixth = (fourth * square.transpose(0, 1)).sum((0, 1)).abs().pow(1 / 6)
    by_eighth = (fourth * fourth.transpose(0, 1)).sum((0, 1)).abs().pow(1 / 8)
    return torch.maximum(by_sixth, by_eighth)
