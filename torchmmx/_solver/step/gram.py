"""A D Aᵀ for a sparse A: an order of the rows that makes it banded, and its factorisation.

Q = R M⁻¹ Rᵀ, the matrix of problem (10), in the form that is cheapest to factor.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..problem import Jacobian, SparseRows, crowded, grouped, matches
from .curvature import Solve, Woodbury

_LEAST_BLOCK = 16  # smaller blocks save less arithmetic than their further levels cost

_TALL, _FEW_ROWS = 4, 128  # Q is not formed with more rows than this per variable, and in all
RIDGE = 0.8  # the power of eps that is added to a unit diagonal, as rows may depend on each other
_DENSE_WORK = 2**25  # rows² times variables, up to which a dense Q is the faster one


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


class Gram(Protocol):
    diagonal: Tensor

    def times(self, v: Tensor) -> Tensor:
        """Q v."""

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        """Applies the inverse of [[S Q S, total], [totalᵀ, 0]] + diag(added), with S = diag(scale).

        `total` is zero but for the weights β. `added` has an entry for the last row too.
        """


class Bands:
    """Keeps the latest order of the rows, as most patterns never change."""

    def __init__(self) -> None:
        self._band: Band | None = None

    def of(self, rows: SparseRows) -> Band:
        if self._band is None or not self._band.fits(rows):
            self._band = Band(rows)
        return self._band


def gram_of(
    jacobian: Jacobian, simplex: int, inverse: Solve, bands: Bands
) -> tuple[Gram, Callable[[Tensor], Tensor]]:
    """Q, and the map from a change δ of the weights to M⁻¹Rᵀδ.

    β keeps its sum, so only differences between its rows matter. What the rows share would drown
    those in rounding, and is taken out.
    """
    large = len(jacobian) ** 2 * jacobian.shape[1] > _DENSE_WORK
    if large and isinstance(jacobian, SparseRows) and isinstance(inverse, Woodbury):
        sparse = SparseGram(jacobian, simplex, inverse, bands)
        return sparse, sparse.response
    rows = jacobian.to_dense().clone()
    rows[:simplex] -= rows[:simplex].mean(0)
    responses = inverse(rows)
    if len(rows) > max(_FEW_ROWS, _TALL * rows.shape[1] + simplex):
        return TallGram(rows, responses, simplex), responses.T.mv
    return DenseGram(rows @ responses.T), responses.T.mv


def least_norm_solver(rows: Jacobian, free: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from r to the shortest Δx with `rows @ Δx = r` that moves only the `free` variables.

    Rows that depend on the others, to within the ridge, are met in the sense of least squares.
    """
    inverse = Woodbury.of_diagonal(free.to(rows.dtype))
    if not len(rows):
        return lambda change: torch.zeros_like(inverse.diagonal)
    gram, response = gram_of(rows, 0, inverse, Bands())
    scale = gram.diagonal.rsqrt().nan_to_num(0, 0, 0)
    ridge = torch.full_like(scale, torch.finfo(scale.dtype).eps ** RIDGE)
    solve = gram.factor(scale, pad(ridge, (0, 1), value=1.0), torch.zeros_like(scale))
    return lambda change: response(scale * solve(pad(scale * change, (0, 1)))[:-1])


class DenseGram:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()

    def times(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        return _solver(bordered(self.matrix * scale * scale[:, None], added, total))


class TallGram:
    """Far more rows than variables. Few can be active, and the others are folded into M."""

    def __init__(self, rows: Tensor, responses: Tensor, simplex: int) -> None:
        self.rows, self.responses, self.simplex = rows, responses, simplex
        self.diagonal = torch.linalg.vecdot(rows, responses)

    def times(self, v: Tensor) -> Tensor:
        return self.rows @ (v @ self.responses)

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        rows, responses = self.rows * scale[:, None], self.responses * scale[:, None]
        # Folding divides by `added`, so the rows where that is least are kept.
        count = self.simplex + 2 * rows.shape[1]
        kept = added[:-1].masked_fill(total != 0, 0).topk(count, largest=False).indices
        softness = added[:-1].reciprocal().index_fill_(0, kept, 0)
        folded = (responses.T * softness) @ rows
        folded.diagonal().add_(1)
        unfold = _solver(folded)
        reach = unfold(responses[kept].T)
        index = pad(kept, (0, 1), value=len(rows))
        inner = _solver(bordered(rows[kept] @ reach, added[index], total[kept]))

        def solve(right: Tensor) -> Tensor:
            step = unfold((softness * right[:-1]) @ responses)
            found = inner(right[index] - pad(rows[kept] @ step, (0, 1)))
            others = softness * (right[:-1] - rows @ (step + reach @ found[:-1]))
            return pad(others, (0, 1)).index_copy_(0, index, found)

        return solve


class SparseGram:
    """Q = R D Rᵀ + U C⁻¹ Uᵀ with a diagonal D. The short rows of R give a band.

    The rows of f and other long rows border that band. So does U, which holds the quasi-Newton
    pairs and the columns that most rows share.
    """

    def __init__(self, jacobian: SparseRows, simplex: int, inverse: Woodbury, bands: Bands) -> None:
        long = crowded(jacobian.row, len(jacobian))
        long[:simplex] = True
        self._inverse, self._short = inverse, jacobian.select(0, ~long)
        self._long = jacobian.select(0, long).to_dense()
        self._long[:simplex] -= self._long[:simplex].mean(0)
        self._order = long.argsort(stable=True)  # the short rows, then the long ones
        self._position, self._sizes = self._order.argsort(), [len(self._short), len(self._long)]

        shared = crowded(self._short.column, jacobian.shape[1])
        columns, plain = shared.nonzero(), inverse.diagonal.masked_fill(shared, 0)
        units = inverse.diagonal.new_zeros(len(columns), len(shared)).scatter_(1, columns, 1.0)
        basis = torch.cat([inverse.pairs * inverse.diagonal, units * inverse.diagonal.sqrt()])
        self._core = torch.block_diag(inverse.core, units @ units.T)
        border = torch.cat([self._long * plain, basis]).T.contiguous()
        self._side, self._corner = self._short @ border, self._long @ border
        narrow = self._short.only(~shared[self._short.column])
        self._band = bands.of(narrow)
        self._product = self._band.product(narrow, plain)

        own = self._product[..., self._band.width :].diagonal(0, 1, 2).flatten()
        own = torch.cat([own[self._band.position], self._corner.diagonal()])
        low_rank = torch.cat([self._side, self._corner])[:, len(self._long) :]
        extra = torch.linalg.vecdot(low_rank, _solver(self._core)(low_rank.T).T)
        self.diagonal = (own + extra)[self._position]

    def response(self, change: Tensor) -> Tensor:
        short, long = change[self._order].split_with_sizes(self._sizes)
        return self._inverse((short @ self._short + long @ self._long)[None])[0]

    def times(self, v: Tensor) -> Tensor:
        step = self.response(v)
        return torch.cat([self._short @ step, self._long @ step])[self._position]

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        (count, long), rank = self._sizes, len(self._core)
        scale, diagonal, total = scale[self._order], added[self._order], total[self._order]
        outer = pad(scale[count:], (0, rank), value=1.0)
        side = self._side * scale[:count, None] * outer
        banded = self._band.factor(self._product, scale[:count], diagonal[:count])
        reach = banded(side) if long + rank else side
        below = torch.cat([self._corner[:, long:].T, -self._core], 1)
        schur = torch.cat([self._corner, below]) * outer * outer[:, None] - side.T @ reach
        diagonal = torch.cat([pad(diagonal[count:], (0, rank)), added[-1:]])
        inner = _solver(bordered(schur, diagonal, pad(total[count:], (0, rank))))

        def solve(right: Tensor) -> Tensor:
            first, second = right[self._order].split_with_sizes(self._sizes)
            found = inner(torch.cat([pad(second, (0, rank)) - first @ reach, right[-1:]]))
            first = banded(first[:, None])[:, 0] - reach @ found[:-1]
            return torch.cat([torch.cat([first, found[:long]])[self._position], found[-1:]])

        return solve


def bordered(matrix: Tensor, added: Tensor, total: Tensor) -> Tensor:
    """[[matrix, total], [totalᵀ, 0]] + diag(added)."""
    whole = pad(matrix, (0, 1, 0, 1))
    whole[-1, :-1] = whole[:-1, -1] = total
    whole.diagonal().add_(added)
    return whole


def _solver(matrix: Tensor) -> Solve:
    """Applies the inverse to a vector or to columns."""
    lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def solve(right: Tensor) -> Tensor:
        columns = right if right.ndim == 2 else right[:, None]
        return torch.linalg.lu_solve(lu, pivots, columns).view(right.shape)

    return solve
