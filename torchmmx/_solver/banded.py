"""A D Aᵀ for a sparse A: an order of the rows that makes it banded, and its factorisation."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from .sparse import SparseRows, grouped, matches

_LEAST_BLOCK = 16  # smaller blocks save less arithmetic than their further levels cost


class Band:
    """Where the entries of A D Aᵀ lie in a block tridiagonal matrix. A's pattern decides that."""

    def __init__(self, rows: SparseRows) -> None:
        self._pattern = torch.stack([rows.row, rows.column])
        self.order = rows.row.new_tensor(_cuthill_mckee(rows))
        self.position = self.order.argsort()
        column, by_column = rows.column.sort(stable=True)
        first, second = (by_column[i] for i in matches(column, column, rows.shape[1]))
        i, j = self.position[rows.row[first]], self.position[rows.row[second]]
        self.width = width = max(_LEAST_BLOCK, int(pad(i - j, (0, 1)).max()))
        self.blocks = max(1, -(-len(rows) // width))
        lower = (i // width >= j // width).nonzero()[:, 0]
        self._first, self._second = first[lower], second[lower]
        self._places = (2 * width * i + j - (i // width - 1) * width)[lower]

    def fits(self, rows: SparseRows) -> bool:
        pattern = torch.stack([rows.row, rows.column])
        return len(rows) == len(self.order) and torch.equal(pattern, self._pattern)

    def product(self, rows: SparseRows, diagonal: Tensor) -> Tensor:
        """A D Aᵀ, shape (blocks, width, 2 width): each diagonal block after its left neighbour."""
        terms = rows.value[self._first] * (rows.value * diagonal[rows.column])[self._second]
        flat = diagonal.new_zeros(self.blocks * self.width * 2 * self.width)
        return flat.index_add_(0, self._places, terms).view(self.blocks, self.width, -1)

    def factor(self, product: Tensor, scale: Tensor, added: Tensor) -> Callable[[Tensor], Tensor]:
        """Applies the inverse of diag(scale) `product` diag(scale) + diag(added) to columns."""
        scale = self._blocked(scale[:, None])
        left, own = (product * scale).chunk(2, 2)
        own = own * scale.mT
        own.diagonal(0, 1, 2).add_(self._blocked(added[:, None], 1.0)[..., 0])
        solve = _cyclic_reduction(own, left * scale.roll(1, 0).mT)
        return lambda right: solve(self._blocked(right)).flatten(0, 1)[self.position]

    def _blocked(self, columns: Tensor, filler: float = 0.0) -> Tensor:
        missing = self.blocks * self.width - len(columns)
        padded = pad(columns[self.order], (0, 0, 0, missing), value=filler)
        return padded.view(self.blocks, self.width, -1)


def _cyclic_reduction(own: Tensor, left: Tensor) -> Callable[[Tensor], Tensor]:
    """Cholesky's method in odd-even order, so that each of log₂(blocks) levels is one batch."""
    count, width = own.shape[:2]
    if count == 1:
        last = torch.linalg.cholesky_ex(own).L
        return lambda right: solve_triangular(
            last.mT, solve_triangular(last, right, upper=False), upper=True
        )
    odd, even = count // 2, (count + 1) // 2

    def shifted(blocks: Tensor, by: int, length: int) -> Tensor:
        return pad(blocks, (0, 0, 0, 0, by, length - by - len(blocks)))

    lower = torch.linalg.cholesky_ex(own[1::2]).L
    neighbours = torch.cat([left[1::2], shifted(left[2::2].mT, 0, odd)], 2)
    links = solve_triangular(lower, neighbours, upper=False)
    fill = links.mT @ links
    rest = _cyclic_reduction(
        own[::2]
        - shifted(fill[:, :width, :width], 0, even)
        - shifted(fill[:, width:, width:], 1, even),
        -shifted(fill[:, width:, :width], 1, even),
    )

    def solve(right: Tensor) -> Tensor:
        half = solve_triangular(lower, right[1::2], upper=False)
        before, after = (links.mT @ half).chunk(2, 1)
        found = torch.empty_like(right)
        found[::2] = kept = rest(right[::2] - shifted(before, 0, even) - shifted(after, 1, even))
        around = torch.cat([kept[:odd], shifted(kept[1:], 0, odd)], 1)
        found[1::2] = solve_triangular(lower.mT, half - links @ around, upper=True)
        return found

    return solve


def _cuthill_mckee(rows: SparseRows) -> list[int]:
    """The rows in breadth-first order through shared columns, from a far end of each component."""
    columns_of = grouped(rows.row, rows.column, len(rows))
    rows_of = grouped(rows.column, rows.row, rows.shape[1])

    def reached_from(start: int) -> list[int]:
        queue, seen = [start], {start}
        for row in queue:
            for column in columns_of[row]:
                new = [other for other in rows_of[column] if other not in seen]
                seen.update(new)
                queue += new
        return queue

    order: dict[int, None] = {}
    for row in range(len(rows)):
        if row not in order:
            order.update(dict.fromkeys(reached_from(reached_from(row)[-1])))
    return list(order)
