"""Q = R M⁻¹ Rᵀ, the matrix of problem (10), in the form that is cheapest to factor.

R, (rows, n), is the Jacobian of the rows, and M = H + X⁻¹Z. Q is the Gram matrix of the rows in the
inner product M⁻¹. `gram_of` chooses among three forms:

| Form         | For                              | What it factors                 |
| ------------ | -------------------------------- | ------------------------------- |
| `DenseGram`  | Most problems                    | Q itself                        |
| `TallGram`   | Far more rows than variables     | Two matrices of the order of n  |
| `SparseGram` | A sparse R, and a `Woodbury` M⁻¹ | A `Band`, and then its border   |

The first `simplex` rows are those of f, whose weights β have a fixed sum.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..problem import Jacobian, SparseRows, crowded, grouped, matches
from .curvature import Solve, Woodbury

RIDGE = 0.8  # the power of eps that is added to a unit diagonal, as rows may depend on each other
_DENSE_WORK = 2**25  # rows² times variables, up to which a dense Q is faster than a sparse one
_TALL = 4  # rows for each variable, beyond which `TallGram` factors much smaller matrices than Q
_FEW_ROWS = 128  # up to here Q is cheap to factor, however few the variables are
_WORTH_SELECTING = 256  # rows, beyond which factoring costs far more than selecting the free ones
_LEAST_BLOCK = 16  # smaller blocks of a band save less arithmetic than their further levels cost

Response = Callable[[Tensor], Tensor]
"""Maps a change δ of the weights, (rows,), to M⁻¹Rᵀδ, (n,), which it takes from the step Δx."""


class Gram(Protocol):
    diagonal: Tensor  # of Q, (rows,)

    def times(self, v: Tensor) -> Tensor:
        """Q v."""

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        """A function that solves K v = right for vectors of shape (rows + 1,), where

            K = [[S Q S, total], [totalᵀ, 0]] + diag(added),    S = diag(scale).

        The last equation fixes the sum of β, so `total`, (rows,), is zero in all other rows.
        """


def gram_of(
    jacobian: Jacobian, simplex: int, inverse: Solve, bands: "Bands"
) -> tuple[Gram, Response]:
    """Q for R = `jacobian` and M⁻¹ = `inverse`, and the response of the step to the weights.

    The mean of the rows of f is subtracted from each of them. That changes nothing for a δ that
    keeps the sum of β, and it saves the differences between those rows from rounding.
    """
    count, n = jacobian.shape
    large = count**2 * n > _DENSE_WORK
    if large and isinstance(jacobian, SparseRows) and isinstance(inverse, Woodbury):
        sparse = SparseGram(jacobian, simplex, inverse, bands)
        return sparse, sparse.response
    rows = jacobian.to_dense().clone()
    rows[:simplex] -= rows[:simplex].mean(0)
    responses = inverse(rows)  # R M⁻¹
    if count > max(_FEW_ROWS, _TALL * n + simplex):
        return TallGram(rows, responses, simplex), responses.T.mv
    return DenseGram(rows @ responses.T), responses.T.mv


def least_norm_solver(rows: Jacobian, free: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from r to the shortest Δx with `rows @ Δx = r` that moves only the `free` variables.

    That is Δx = F Rᵀ (R F Rᵀ)⁻¹ r, with F = diag(free). Rows that depend on the others, to within
    the ridge, are met in the sense of least squares.
    """
    inverse = Woodbury.of_diagonal(free.to(rows.dtype))
    if not len(rows):
        return lambda right: torch.zeros_like(inverse.diagonal)
    gram, response = gram_of(rows, 0, inverse, Bands())
    scale = gram.diagonal.rsqrt().nan_to_num(0, 0, 0)
    ridge = torch.full_like(scale, torch.finfo(scale.dtype).eps ** RIDGE)
    # There is no β, so the last equation of K is made trivial.
    solve = gram.factor(scale, pad(ridge, (0, 1), value=1.0), torch.zeros_like(scale))

    def shortest_step(right: Tensor) -> Tensor:
        weights = scale * solve(pad(scale * right, (0, 1)))[:-1]
        return response(weights)

    return shortest_step


class DenseGram:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.diagonal = matrix.diagonal()

    def times(self, v: Tensor) -> Tensor:
        return self.matrix @ v

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        """Rows with a `scale` of zero are diagonal, so a large Q is factored without them.

        The host has to read which they are, and that is free only on a CPU.
        """
        if len(scale) <= _WORTH_SELECTING or not scale.is_cpu:
            return _lu_solver(bordered(self.matrix * scale * scale[:, None], added, total))
        rows = scale.nonzero()[:, 0]
        kept = pad(rows, (0, 1), value=len(scale))
        part = self.matrix if len(rows) == len(scale) else self.matrix[rows][:, rows]
        part = (part * scale[rows]).mul_(scale[rows, None])
        solve = _bordered_solver(part, added[kept], total[rows])
        return lambda right: (right / added).index_copy_(0, kept, solve(right[kept]))


class TallGram:
    """Q as the product of `rows` = R and the transpose of `responses` = R M⁻¹, both (rows, n)."""

    def __init__(self, rows: Tensor, responses: Tensor, simplex: int) -> None:
        self.rows = rows
        self.responses = responses
        self.simplex = simplex
        self.diagonal = torch.linalg.vecdot(rows, responses)

    def times(self, v: Tensor) -> Tensor:
        return self.rows @ (v @ self.responses)

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        """Keep the few rows that can be active, and eliminate the others.

        With A = S R, B = S R M⁻¹ and d = Bᵀv, an eliminated row reads vᵢ = Eᵢ (rightᵢ - Aᵢ d), for
        Eᵢ = 1 / addedᵢ. With Eᵢ = 0 in the kept rows k, that leaves n equations for d:

            (I + Bᵀ E A) d = Bᵀ E right + Bₖᵀ vₖ.

        So d = base + coupling @ vₖ, which turns the kept rows into a small dense system for vₖ.
        """
        rows = self.rows * scale[:, None]
        responses = self.responses * scale[:, None]
        count, n = rows.shape
        # Elimination divides by `added`, so the rows where that is least are kept, and those of β.
        priority = added[:-1].masked_fill(total != 0, 0)
        kept = priority.topk(self.simplex + 2 * n, largest=False).indices
        reciprocals = added[:-1].reciprocal().index_fill_(0, kept, 0)
        condensed = (responses.T * reciprocals) @ rows
        condensed.diagonal().add_(1)
        solve_condensed = _lu_solver(condensed)
        coupling = solve_condensed(responses[kept].T)  # (n, kept)
        kept_and_last = pad(kept, (0, 1), value=count)
        solve_kept = _lu_solver(bordered(rows[kept] @ coupling, added[kept_and_last], total[kept]))

        def solve(right: Tensor) -> Tensor:
            base = solve_condensed((reciprocals * right[:-1]) @ responses)
            of_kept = solve_kept(right[kept_and_last] - pad(rows[kept] @ base, (0, 1)))
            of_others = reciprocals * (right[:-1] - rows @ (base + coupling @ of_kept[:-1]))
            return pad(of_others, (0, 1)).index_copy_(0, kept_and_last, of_kept)

        return solve


class SparseGram:
    """Q as a band with a dense border, for a sparse R and M⁻¹ = D + D Wᵀ C⁻¹ W D.

    The rows of R are split into the *long* ones L, which are those of f and any crowded ones, and
    the short ones N. Crowded columns would fill the band too. So D is split into D₁ on those
    columns and D₀ on the others, and D₁ joins the term of low rank:

        Q = R D₀ Rᵀ + U G⁻¹ Uᵀ,    U = R [D Wᵀ, √D₁],    G = diag(C, I).

    With p = G⁻¹Uᵀv as further unknowns, Q v = right becomes

        [ N D₀ Nᵀ   N D₀ Lᵀ   U_N ] [ v_N ]   [ right_N ]
        [ L D₀ Nᵀ   L D₀ Lᵀ   U_L ] [ v_L ] = [ right_L ]
        [ U_Nᵀ      U_Lᵀ      -G  ] [ p   ]   [ 0       ]

    The first block is the band. `_short_border` is the rest of the first row, `_long_border` the
    last two blocks of the second, and `_core` is G.
    """

    def __init__(
        self, jacobian: SparseRows, simplex: int, inverse: Woodbury, bands: "Bands"
    ) -> None:
        self._inverse = inverse
        is_long = crowded(jacobian.row, len(jacobian))
        is_long[:simplex] = True
        self._short = jacobian.take_rows(~is_long)
        self._long = jacobian.take_rows(is_long).to_dense()
        self._long[:simplex] -= self._long[:simplex].mean(0)  # see `gram_of`
        self._order = is_long.argsort(stable=True)  # the short rows, then the long ones
        self._position = self._order.argsort()  # of each row in that order
        self._sizes = [len(self._short), len(self._long)]

        n = jacobian.shape[1]
        is_crowded = crowded(self._short.column, n)
        columns = is_crowded.nonzero()
        axes = inverse.diagonal.new_zeros(len(columns), n).scatter_(1, columns, 1.0)
        d0 = inverse.diagonal.masked_fill(is_crowded, 0)
        low_rank = torch.cat([inverse.pairs * inverse.diagonal, axes * inverse.diagonal.sqrt()])
        self._core = torch.block_diag(inverse.core, axes @ axes.T)
        border = torch.cat([self._long * d0, low_rank]).T.contiguous()  # (n, long + rank)
        self._short_border = self._short @ border
        self._long_border = self._long @ border

        narrow = self._short.only(~is_crowded[self._short.column])
        self._band = bands.of(narrow)
        self._blocks = self._band.product(narrow, d0)
        self.diagonal = self._diagonal()

    def response(self, change: Tensor) -> Tensor:
        """See `Response`."""
        short, long = change[self._order].split_with_sizes(self._sizes)
        return self._inverse((short @ self._short + long @ self._long)[None])[0]

    def times(self, v: Tensor) -> Tensor:
        step = self.response(v)
        return torch.cat([self._short @ step, self._long @ step])[self._position]

    def factor(self, scale: Tensor, added: Tensor, total: Tensor) -> Solve:
        """Factor the band, and then its Schur complement: the system for v_L, p and Σβ."""
        short, long = self._sizes
        rank = len(self._core)
        scale, total = scale[self._order], total[self._order]
        diagonal = added[self._order]

        border_scale = pad(scale[short:], (0, rank), value=1.0)
        border = self._short_border * scale[:short, None] * border_scale
        solve_band = self._band.factor(self._blocks, scale[:short], diagonal[:short])
        coupling = solve_band(border) if long + rank else border  # (short, long + rank)

        last_rows = torch.cat([self._long_border[:, long:].T, -self._core], 1)
        corner = torch.cat([self._long_border, last_rows]) * border_scale * border_scale[:, None]
        schur = corner - border.T @ coupling
        schur_added = torch.cat([pad(diagonal[short:], (0, rank)), added[-1:]])
        solve_schur = _lu_solver(bordered(schur, schur_added, pad(total[short:], (0, rank))))

        def solve(right: Tensor) -> Tensor:
            right_short, right_long = right[self._order].split_with_sizes(self._sizes)
            reduced = pad(right_long, (0, rank)) - right_short @ coupling
            of_border = solve_schur(torch.cat([reduced, right[-1:]]))
            of_short = solve_band(right_short[:, None])[:, 0] - coupling @ of_border[:-1]
            of_rows = torch.cat([of_short, of_border[:long]])[self._position]
            return torch.cat([of_rows, of_border[-1:]])

        return solve

    def _diagonal(self) -> Tensor:
        """That of R D₀ Rᵀ plus that of U G⁻¹ Uᵀ."""
        of_d0 = torch.cat([self._band.diagonal(self._blocks), self._long_border.diagonal()])
        u = torch.cat([self._short_border, self._long_border])[:, len(self._long) :]
        of_low_rank = torch.linalg.vecdot(u, _lu_solver(self._core)(u.T).T)
        return (of_d0 + of_low_rank)[self._position]


def bordered(matrix: Tensor, added: Tensor, total: Tensor) -> Tensor:
    """[[matrix, total], [totalᵀ, 0]] + diag(added)."""
    whole = pad(matrix, (0, 1, 0, 1))
    whole[-1, :-1] = whole[:-1, -1] = total
    whole.diagonal().add_(added)
    return whole


def _bordered_solver(matrix: Tensor, added: Tensor, total: Tensor) -> Solve:
    """A solver for `bordered(matrix, added, total)`, by Cholesky's method if rounding allows.

    With t = `total`, the last equation gives tᵀv. So t tᵀ v can be added to the others, which makes
    their matrix definite even though the rows of f are centred. `matrix` must be semidefinite.
    """
    if added[-1] and total.any():
        return _lu_solver(bordered(matrix, added, total))
    definite = torch.addr(matrix, total, total)
    definite.diagonal().add_(added[:-1])
    lower, failed = torch.linalg.cholesky_ex(definite.mT)
    if failed:
        return _lu_solver(bordered(matrix, added, total))

    def inverse(right: Tensor) -> Tensor:
        half = solve_triangular(lower, right[:, None], upper=False)
        return solve_triangular(lower.mT, half, upper=True)[:, 0]

    response = inverse(total)
    pivot = added[-1] - total @ response

    def solve(right: Tensor) -> Tensor:
        base = inverse(right[:-1] + right[-1] * total)
        last = (right[-1] - total @ base) / pivot
        return torch.cat([base - last * response, last[None]])

    return solve


def _lu_solver(matrix: Tensor) -> Solve:
    """A function that applies the inverse of `matrix` to a vector or to columns."""
    lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def solve(right: Tensor) -> Tensor:
        columns = right if right.ndim == 2 else right[:, None]
        return torch.linalg.lu_solve(lu, pivots, columns).view(right.shape)

    return solve


# The band.


class Band:
    """A D Aᵀ as a block tridiagonal matrix, for any diagonal D and any A of one sparse pattern.

    Entry (i, j) is nonzero only where rows i and j of A share a column. The rows are reordered to
    bring such entries near the diagonal, and cut into blocks that are as wide as that band. The
    matrix is stored with shape (blocks, width, 2 width): in each row of blocks, the one left of
    the diagonal and then the one on it. The last block is padded.
    """

    def __init__(self, rows: SparseRows) -> None:
        self._pattern = torch.stack([rows.row, rows.column])
        self._order = rows.row.new_tensor(_cuthill_mckee(rows))
        self._position = self._order.argsort()  # of each row in that order

        # Any two entries of A in one column give a term of the product, in its entry (i, j).
        column, by_column = rows.column.sort(stable=True)
        first, second = (by_column[index] for index in matches(column, column, rows.shape[1]))
        i, j = self._position[rows.row[first]], self._position[rows.row[second]]
        bandwidth = int(pad(i - j, (0, 1)).max())  # padded, since there may be no term at all
        self._width = width = max(_LEAST_BLOCK, bandwidth)
        self._count = max(1, (len(rows) + width - 1) // width)

        # For each term that is stored: its two entries of A, and its index in the flat storage.
        block_row = i // width
        stored = (block_row >= j // width).nonzero()[:, 0]
        self._first, self._second = first[stored], second[stored]
        first_stored_column = (block_row - 1) * width
        self._places = (2 * width * i + j - first_stored_column)[stored]

    def fits(self, rows: SparseRows) -> bool:
        """Whether `rows` have the pattern that this band was made for."""
        pattern = torch.stack([rows.row, rows.column])
        return len(rows) == len(self._order) and torch.equal(pattern, self._pattern)

    def product(self, rows: SparseRows, diagonal: Tensor) -> Tensor:
        """The blocks of A D Aᵀ, for A = `rows` and D = diag(`diagonal`)."""
        terms = rows.value[self._first] * (rows.value * diagonal[rows.column])[self._second]
        flat = diagonal.new_zeros(self._count * self._width * 2 * self._width)
        return flat.index_add_(0, self._places, terms).view(self._count, self._width, -1)

    def diagonal(self, product: Tensor) -> Tensor:
        """The diagonal of a `product`, (rows,), in the order of the rows of A."""
        return product[..., self._width :].diagonal(0, 1, 2).flatten()[self._position]

    def factor(self, product: Tensor, scale: Tensor, added: Tensor) -> Solve:
        """Applies (S `product` S + diag(added))⁻¹ to columns, (rows, k), with S = diag(scale)."""
        scale = self._blocked(scale[:, None])
        left, middle = (product * scale).chunk(2, 2)
        left = left * scale.roll(1, 0).mT  # its columns are those of the block before
        middle = middle * scale.mT
        # Ones in the padding keep the last block invertible.
        middle.diagonal(0, 1, 2).add_(self._blocked(added[:, None], filler=1.0)[..., 0])
        solve = _cyclic_reduction(middle, left)
        return lambda right: solve(self._blocked(right)).flatten(0, 1)[self._position]

    def _blocked(self, columns: Tensor, filler: float = 0.0) -> Tensor:
        """`columns`, (rows, k), reordered and padded to shape (blocks, width, k)."""
        missing = self._count * self._width - len(columns)
        padded = pad(columns[self._order], (0, 0, 0, missing), value=filler)
        return padded.view(self._count, self._width, -1)


class Bands:
    """A cache of the latest `Band`, which is slow to make, while most patterns never change."""

    def __init__(self) -> None:
        self._band: Band | None = None

    def of(self, rows: SparseRows) -> Band:
        if self._band is None or not self._band.fits(rows):
            self._band = Band(rows)
        return self._band


def _cyclic_reduction(middle: Tensor, left: Tensor) -> Solve:
    """Factor a positive definite block tridiagonal T, to solve for sides (blocks, width, k).

    `middle[i]` is T[i, i] and `left[i]` is T[i, i - 1], each (width, width). No two odd blocks are
    coupled, so one batched Cholesky factorisation T[i, i] = L Lᵀ eliminates them all. With

        links = L⁻¹ [T[i, i - 1], T[i, i + 1]],

    each takes linksᵀ links from the 2 by 2 blocks of its even neighbours. What is left is block
    tridiagonal again and half the size, so there are log₂(blocks) levels of a few calls each.
    """
    count, width = middle.shape[:2]
    if count == 1:
        last = torch.linalg.cholesky_ex(middle).L

        def solve_last(right: Tensor) -> Tensor:
            forward = solve_triangular(last, right, upper=False)
            return solve_triangular(last.mT, forward, upper=True)

        return solve_last

    odd_count, even_count = count // 2, (count + 1) // 2
    lower = torch.linalg.cholesky_ex(middle[1::2]).L
    neighbours = torch.cat([left[1::2], _shifted(left[2::2].mT, 0, odd_count)], 2)
    links = solve_triangular(lower, neighbours, upper=False)  # (odd, width, 2 width)
    fill = links.mT @ links
    # Odd block number k lies between the even blocks number k and k + 1.
    on_previous = _shifted(fill[:, :width, :width], 0, even_count)
    on_next = _shifted(fill[:, width:, width:], 1, even_count)
    between = _shifted(fill[:, width:, :width], 1, even_count)
    solve_even = _cyclic_reduction(middle[::2] - on_previous - on_next, -between)

    def solve(right: Tensor) -> Tensor:
        forward = solve_triangular(lower, right[1::2], upper=False)
        to_previous, to_next = (links.mT @ forward).chunk(2, 1)
        even = solve_even(
            right[::2] - _shifted(to_previous, 0, even_count) - _shifted(to_next, 1, even_count)
        )
        around = torch.cat([even[:odd_count], _shifted(even[1:], 0, odd_count)], 1)
        solution = torch.empty_like(right)
        solution[::2] = even
        solution[1::2] = solve_triangular(lower.mT, forward - links @ around, upper=True)
        return solution

    return solve


def _shifted(blocks: Tensor, by: int, length: int) -> Tensor:
    """`blocks` after `by` blocks of zeros, and then cut or padded with zeros to `length`."""
    return pad(blocks, (0, 0, 0, 0, by, length - by - len(blocks)))


def _cuthill_mckee(rows: SparseRows) -> list[int]:
    """An order in which rows that share a column are near each other (Cuthill and McKee, 1969).

    It is the breadth-first order through shared columns, from a far end of each connected
    component. Unlike in their method, neighbours are not sorted by degree.
    """
    columns_of = grouped(rows.row, rows.column, len(rows))
    rows_of = grouped(rows.column, rows.row, rows.shape[1])

    def breadth_first(start: int) -> list[int]:
        queue, seen = [start], {start}
        for row in queue:  # the list grows as it is read
            for column in columns_of[row]:
                new = [other for other in rows_of[column] if other not in seen]
                seen.update(new)
                queue += new
        return queue

    order: list[int] = []
    placed: set[int] = set()
    for row in range(len(rows)):
        if row not in placed:
            far_end = breadth_first(row)[-1]
            component = breadth_first(far_end)
            order += component
            placed.update(component)
    return order
