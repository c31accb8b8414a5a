"""Problem (10): the weights of the maximisers, and with them the multipliers of the constraints.

It is a convex quadratic program with signs on its variables and one equality. Three methods solve
it, each in a bounded number of factorisations:

- `_pivot`, an active-set method that frees or drops one row at a time, if few rows have weight;
- `_block_pivot`, block principal pivoting, which moves all the wrong rows at once, otherwise;
- `_interior`, Mehrotra's (1992) predictor-corrector method, if the one tried does not finish.

They choose with masks instead of branches, so that the host seldom has to wait for the device.
On a CPU that wait is free and the masks are not, so `_pivot_on_host` takes the place of `_pivot`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .barrier import longest
from .curvature import Solve
from .gram import RIDGE, DenseGram, Gram, bordered

# Floors on the diagonal of Q, as powers of eps, lest a row of zeros get an infinite scale.
_LEAST_RELATIVE = 0.75  # relative to the largest entry
_LEAST_ABSOLUTE = 4  # for a Q that is zero throughout

_FEW_ROWS = 48  # up to here, leaving out the rows without weight costs more than it saves
_FEW_ACTIVE = 96  # rows with weight, up to which single pivots are cheap enough to be tried
_PIVOTS = 64  # cost about as much as the interior-point method, which takes over after them

_BLOCK_PIVOTS = 6  # where they work at all, fewer are needed
_EXACT = 0.4  # a power of eps: the relative residual beyond which a factorisation has failed

_INTERIOR_STEPS = 48  # Mehrotra's method seldom needs half as many
_FIRST_CHECK = 9  # steps before the first test of convergence, which would seldom pass sooner
_CHECK_EVERY = 3  # steps after that, since each test makes the host wait
_GAP = 0.8  # a power of eps: the fall of the mean complementarity that shows the active rows
_DEEPER = 1e-4  # the further fall, if the rows that it showed were the wrong ones
_FURTHER_CROSSOVERS = 2  # after such falls; by then the ridge hides what is left
_CLEARLY_IDLE = 1e-6  # a weight below this share of its slack counts as zero
_TO_BOUNDARY = 0.995  # the share of a weight or a slack that one step may use up


class _Solution(NamedTuple):
    change: Tensor  # v, (rows + 1,)
    free: Tensor  # (rows + 1,), a mask of the weights that are not held at zero


class WeightProblem:
    """Maximise levelsᵀδ - δᵀQδ/2 over changes δ of the weights.

    The first `simplex` weights are β: non-negative, with a fixed sum. The next `unsigned` belong
    to equalities, and the rest are non-negative. Q is singular whenever rows depend on each other,
    so a small ridge is added to its diagonal. That acts on δ and not on the weights, so it leaves
    no bias once they have settled.

    Inside, δ = S v for the S that gives S Q S a unit diagonal. Every vector has one more entry, for
    the multiplier of Σβ. With the K of `Gram.factor`, and with

        start = S⁻¹ weights,    right = S levels,    residual = right - K v,

    v is optimal if each row is either *free*, with residual = 0 and start + v of a permitted sign,
    or held, with start + v = 0 and residual ≤ 0.

    Attributes:
        size: the largest entry on the diagonal of Q.
    """

    def __init__(self, gram: Tensor | Gram, simplex: int, unsigned: int) -> None:
        self._gram = gram = DenseGram(gram) if isinstance(gram, Tensor) else gram
        self._simplex = simplex
        self._eps = eps = torch.finfo(gram.diagonal.dtype).eps
        # The ridge alone gives a row that depends on the others a residual of up to this times v.
        self._ridge_error = 2 * eps**RIDGE
        self.size = gram.diagonal.max()

        least = (eps**_LEAST_RELATIVE * self.size).clamp_min_(eps**_LEAST_ABSOLUTE)
        scale = gram.diagonal.clamp_min(least).rsqrt_()
        self._scale = pad(scale, (0, 1), value=1.0)
        self._ridge = torch.full_like(self._scale, eps**RIDGE)
        self._total = torch.zeros_like(scale)  # Σδ over β is a multiple of totalᵀv
        if simplex:
            self._scale[-1] = scale[:simplex].min().reciprocal()
            self._ridge[-1] = 0
            self._total[:simplex] = scale[:simplex] * self._scale[-1]
        self._unsigned = torch.zeros_like(self._scale, dtype=torch.bool)
        self._unsigned[simplex : simplex + unsigned] = True
        self._unsigned[-1] = True

        self._matrix: Tensor | None = None  # K, if Q is dense
        if isinstance(gram, DenseGram):
            self._matrix = bordered(gram.matrix * scale * scale[:, None], self._ridge, self._total)

    def solve(self, weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The best δ from `weights`, and a mask of the weights not held at zero; all (rows,)."""
        start = pad(weights, (0, 1)) / self._scale
        right = pad(levels, (0, 1))
        if self._simplex:
            # A constant in all the levels of f only moves the multiplier of Σβ. Where the cases
            # have one gradient, as when y only adds to f, its rounding would swamp δ.
            of_f = right[: self._simplex]
            of_f -= of_f.max()
        right *= self._scale
        free = start.bool() | self._unsigned
        change, free = self._from_guess(start, right, free) or self._interior(start, right)
        return (change * self._scale)[:-1], free[:-1]

    def _from_guess(self, start: Tensor, right: Tensor, free: Tensor) -> _Solution | None:
        """Try the method that suits this guess of the free rows."""
        if self._matrix is not None:
            count = len(free) if len(free) <= _FEW_ROWS else int(free.sum())
            if count <= _FEW_ACTIVE and start.is_cpu:
                return self._pivot_on_host(self._matrix, start, right, free)
            if count <= _FEW_ACTIVE:
                return self._pivot(self._matrix, start, right, free, count)
        return self._block_pivot(start, right, free)

    def _pivot(
        self, matrix: Tensor, start: Tensor, right: Tensor, free: Tensor, count: int
    ) -> _Solution | None:
        """The active-set method, from at most `count` free rows. None if it takes too long.

        Each pivot moves towards the optimum over the free rows. If a weight reaches zero on the
        way, its row leaves. Otherwise the held row with the largest positive residual enters.
        """
        room = start.masked_fill(self._unsigned, torch.inf)  # by how much each weight may fall
        change, residual = torch.zeros_like(start), right
        rows = torch.arange(len(start), device=start.device)
        barred = entering = torch.zeros_like(free)
        magnitudes = matrix[:, :-1].abs()
        for pivots in range(1, _PIVOTS + 1):
            move = _solve_among(matrix, residual, free, count + pivots)
            lengths = (room + change).clamp_min_(0).div_(move.clamp_max(0).abs_())
            length, blocker = lengths.nan_to_num_(torch.inf).min(0)
            blocked = length < 1
            leaving = (rows == blocker) & blocked
            change = change.addcmul_(move, length.clamp_max(1)).where(~leaving, -start)
            residual = torch.addmv(right, matrix, change, alpha=-1)

            # A row that leaves as soon as it has entered owed its residual to rounding. It is
            # barred from entering again, or the method would cycle.
            if pivots > 1:
                barred = barred | (leaving & entering & (length <= 0))
            gains = torch.addmv(residual, magnitudes, change[:-1].abs(), alpha=-self._ridge_error)
            gain, best = gains.masked_fill_(free | barred | blocked, 0).max(0)
            entering = (rows == best) & (gain > 0)

            # A pivot at the solution changes nothing, so the host looks only after 1, 2, 4, ...
            flipped = leaving | entering
            if pivots.bit_count() == 1 and not flipped.any():
                return _Solution(change, free)
            free = free ^ flipped
        return None

    def _pivot_on_host(
        self, matrix: Tensor, start: Tensor, right: Tensor, free: Tensor
    ) -> _Solution | None:
        """`_pivot` with the ratio test and the sets of rows in Python, which is faster on a CPU."""
        room = start.masked_fill(self._unsigned, torch.inf).tolist()
        rows = free.nonzero()[:, 0].tolist()
        change, residual = torch.zeros_like(start), right
        magnitudes = matrix[:, :-1].abs()
        entering: int | None = None
        barred: list[int] = []
        for _ in range(_PIVOTS):
            index = torch.tensor(rows, device=start.device)
            part = matrix.index_select(0, index).index_select(1, index)
            move = torch.linalg.solve_ex(part, residual.index_select(0, index)).result
            length, blocker = _advance(room, rows, move.tolist())
            change.index_add_(0, index, move, alpha=length)
            if blocker is not None:
                change[blocker], room[blocker] = -start[blocker], 0.0
                rows.remove(blocker)
                if blocker == entering and not length:
                    barred.append(blocker)
                entering = None
            residual = torch.addmv(right, matrix, change, alpha=-1)
            if blocker is not None:
                continue  # a row enters only at the optimum over the free ones
            noise = magnitudes.mv(change[:-1].abs())
            gains = residual.sub(noise, alpha=self._ridge_error).index_fill_(0, index, 0)
            if barred:
                gains[barred] = 0
            gain, best = gains.max(0)
            if not float(gain) > 0:
                return _Solution(change, torch.zeros_like(free).index_fill_(0, index, True))
            entering = int(best)
            rows.append(entering)
        return None

    def _block_pivot(self, start: Tensor, right: Tensor, free: Tensor) -> _Solution | None:
        """Solve for the free rows, and flip all the rows that then break their condition.

        None if their number does not fall each time, or if a solve is inaccurate.
        """
        fewest_wrong = len(free) + 1
        for _ in range(_BLOCK_PIVOTS):
            solve = self._factor(free, self._ridge)
            change = -start * ~free
            for _ in range(2):  # the second pass is iterative refinement
                change = change + solve((right - self._times(change)) * free)
            residual = right - self._times(change)
            noise = self._ridge_error * change[:-1].abs().max()

            sign_holds = (start + change >= 0) | self._unsigned
            wrong = ~(torch.where(free, sign_holds, residual <= noise) & change.isfinite())
            allowed = self._eps**_EXACT * (right * free).abs().max() + noise
            inaccurate = (residual * free).abs().max() > allowed
            wrong_count, failed = torch.stack([wrong.sum(), inaccurate]).tolist()
            if failed or wrong_count >= fewest_wrong:
                return None
            if not wrong_count:
                return _Solution(change, free)
            fewest_wrong = wrong_count
            free = (free ^ wrong) | self._unsigned
        return None

    def _interior(self, start: Tensor, right: Tensor) -> _Solution:
        """Mehrotra's method, and then block pivots to make the zeros exact.

        `pair`, (2, rows + 1), holds the weights start + v and the slacks of their rows, which tend
        to -residual. Both stay positive while their products go to zero. Where a weight has no
        sign, they are 1 and 0 throughout.
        """
        signed = (~self._unsigned).to(start.dtype)
        signed_count = signed.sum().clamp_min(1)
        every_row = torch.ones_like(self._unsigned)
        # The scale of v is that of the largest residual that breaks a condition at the start.
        size = right.where(start.bool() | self._unsigned, right.clamp_min(0)).abs().max()
        pair = _first_pair(start, right, size, signed)
        change = (pair[0] - start) * signed
        pair[0] += 1 - signed
        target = self._eps**_GAP * size.square()
        earlier, exact, tries = pair, None, _FURTHER_CROSSOVERS

        for step in range(_INTERIOR_STEPS):
            gap = pair.prod(0).sum() / signed_count
            host_looks = step >= _FIRST_CHECK and step % _CHECK_EVERY == 0
            if host_looks and not gap > target:
                exact = self._crossover(start, right, change, pair, earlier)
                if exact is not None or not gap > 0 or not tries:
                    break
                target, tries = _DEEPER * gap, tries - 1
            solve = self._factor(every_row, self._ridge + pair[1] / pair[0])
            residual = right - self._times(change)
            # The predictor aims at products of zero. The less it achieves, the higher the aim of
            # the corrector, which also makes up for the predictor's second-order term.
            _, predictor = _newton_step(solve, residual, pair, 0 * signed, signed)
            predicted = pair + longest(pair, predictor, 1.0) * predictor
            aim = gap * (predicted.prod(0).sum() / signed_count / gap) ** 3
            products = signed * aim - predictor.prod(0)
            move, pair_move = _newton_step(solve, residual, pair, products, signed)
            length = longest(pair, pair_move, _TO_BOUNDARY)
            # Until the host looks, a step after convergence or a breakdown changes nothing.
            is_taken = (gap > target) & pair_move.sum().isfinite()
            change = change.addcmul(length, move).where(is_taken, change)
            earlier = pair.where(is_taken, earlier)
            pair = pair.addcmul(length, pair_move).where(is_taken, pair)
        else:
            exact = self._crossover(start, right, change, pair, earlier)
        weights, slacks = pair
        free = self._heaviest(weights) | (weights > _CLEARLY_IDLE * slacks)
        return exact or _Solution(change, free)

    def _crossover(
        self, start: Tensor, right: Tensor, change: Tensor, pair: Tensor, earlier: Tensor
    ) -> _Solution | None:
        """From the interior solution, hold the rows at zero whose weights are on their way there.

        Those fell faster than their slacks since the `earlier` pair (Tapia's indicator). Their
        sizes would not tell, as a small H makes every scaled weight large and every slack small.
        """
        weight_kept, slack_kept = pair / earlier
        free = self._heaviest(pair[0]) | self._unsigned | (weight_kept > slack_kept)
        # Among dependent rows the least change from `start` may break a sign, so the block pivots
        # measure their change from the interior solution.
        exact = self._block_pivot(start + change, right - self._times(change), free)
        return exact and _Solution(change + exact.change, exact.free)

    def _heaviest(self, weights: Tensor) -> Tensor:
        """A mask of the case of f with the largest β, which stays free so that Σβ can be kept."""
        of_f = pad(self._total, (0, 1)) != 0
        beta = weights * self._scale * of_f
        return of_f & (beta == beta.max())

    def _times(self, v: Tensor) -> Tensor:
        """K v."""
        scale = self._scale[:-1]
        top = (scale * self._gram.times(scale * v[:-1])).addcmul_(self._total, v[-1])
        return torch.cat([top, (self._total @ v[:-1])[None]]).addcmul_(self._ridge, v)

    def _factor(self, free: Tensor, added: Tensor) -> Solve:
        """K on the free rows, with `added` for its ridge. Held rows are those of the identity."""
        scale = (self._scale * free)[:-1]
        return self._gram.factor(scale, added.where(free, 1), self._total * free[:-1])


def _advance(room: list[float], rows: list[int], moves: list[float]) -> tuple[float, int | None]:
    """The ratio test: add to the `room` of these `rows` as much of their `moves` as it allows.

    Returns that share, at most 1, and the row whose room has run out, if there is one.
    """
    length, blocker = 1.0, None
    for row, move in zip(rows, moves, strict=True):
        if move < 0 and room[row] < -move * length:
            length, blocker = max(0.0, room[row]) / -move, row
    for row, move in zip(rows, moves, strict=True):
        room[row] += length * move
    return length, blocker


def _solve_among(matrix: Tensor, right: Tensor, free: Tensor, most: int) -> Tensor:
    """Solve matrix[free, free] v[free] = right[free], with v zero elsewhere.

    `most` bounds the number of free rows, which the host would have to wait for.
    """
    if most < len(free):
        index = free.byte().topk(most).indices
        part = matrix.index_select(0, index).index_select(1, index)
        solution = _solve_among(part, right[index], free[index], most)
        return torch.zeros_like(right).index_copy_(0, index, solution)
    with_identity = matrix.where(free & free[:, None], (~free).diag())
    return torch.linalg.solve_ex(with_identity, right * free).result


def _first_pair(start: Tensor, right: Tensor, size: Tensor, signed: Tensor) -> Tensor:
    """Mehrotra's start: positive weights w and slacks s, but zeros where a weight has no sign.

    Both are shifted by `size`. Then w rises by wᵀs / 2Σs and s by wᵀs / 2Σw, which evens out
    their products.
    """
    pair = (torch.stack([start, -right]).clamp_min(0) + size) * signed
    shifts = pair.prod(0).sum() / 2 / pair.sum(1, keepdim=True).flip(0)
    return pair.add_(signed * shifts.nan_to_num(0))


def _newton_step(
    solve: Solve, residual: Tensor, pair: Tensor, products: Tensor, signed: Tensor
) -> tuple[Tensor, Tensor]:
    """The changes of v and of `pair` that aim each weight w times its slack s at `products`.

    (K + diag(s / w)) Δv = residual + products / w,    s + Δs = (products - s Δv) / w.
    """
    weights, slacks = pair
    move = solve(residual + products / weights)
    return move, torch.stack([move * signed, (products - slacks * move) / weights - slacks])
