"""Problem (10): the weights of the maximisers, and with them the multipliers of the constraints."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .barrier import longest
from .curvature import Solve
from .gram import RIDGE, DenseGram, Gram, bordered

# Powers of eps: the least relative and absolute diagonal.
_LEAST_RELATIVE, _LEAST_ABSOLUTE = 0.75, 4
_FEW_ROWS = 48  # up to here, leaving out the rows without weight costs more than it saves
_FEW_ACTIVE = 96  # rows with weight, up to which single pivots are cheap enough to be tried
_PIVOTS = 64  # cost about as much as the interior-point method, which takes over after them
_EXCHANGES = 6  # of whole blocks of rows; where they work at all, they need fewer
_EXACT = 0.4  # a power of eps: the relative residual beyond which a factorisation has failed
_INTERIOR_STEPS = 48  # Mehrotra's method seldom needs half as many
_FIRST_CHECK, _CHECK_EVERY = 9, 3  # steps; each check makes the host wait
_GAP = 0.8  # a power of eps: the fall of the mean complementarity that shows the active rows
_CLEARLY_IDLE = 1e-6  # of its slack, below which a weight is only the method's way of saying zero
_TO_BOUNDARY = 0.995  # Mehrotra's share of the way


class WeightProblem:
    """Maximise levelsᵀδ - δᵀQδ/2 over changes δ of the weights, in boundedly many factorisations.

    The first `simplex` weights are β: non-negative, with a fixed sum. The next `unsigned` belong
    to equalities, and the rest are non-negative. Q is singular whenever rows depend on each other,
    so a little is added to its diagonal. That acts on δ and not on the weights, so it leaves no
    bias once they have settled.

    Inside, Q is scaled to a unit diagonal, and a last row holds the sum of β and its multiplier.
    """

    def __init__(self, gram: Tensor | Gram, simplex: int, unsigned: int) -> None:
        self.gram = gram = DenseGram(gram) if isinstance(gram, Tensor) else gram
        self.eps = eps = torch.finfo(gram.diagonal.dtype).eps
        self.size = gram.diagonal.max()
        least = (eps**_LEAST_RELATIVE * self.size).clamp_min_(eps**_LEAST_ABSOLUTE)
        scale = gram.diagonal.clamp_min(least).rsqrt_()
        self.scale = pad(scale, (0, 1), value=1.0)
        self.added = torch.full_like(self.scale, eps**RIDGE)
        self.total = torch.zeros_like(scale)
        if simplex:
            self.scale[-1], self.added[-1] = scale[:simplex].min().reciprocal(), 0
            self.total[:simplex] = scale[:simplex] * self.scale[-1]
        self.unsigned = torch.zeros_like(self.scale, dtype=torch.bool)
        self.unsigned[simplex : simplex + unsigned] = self.unsigned[-1] = True
        self.simplex = simplex
        self.rounding = 2 * eps**RIDGE
        self.matrix: Tensor | None = None
        if isinstance(gram, DenseGram):
            self.matrix = bordered(gram.matrix * scale * scale[:, None], self.added, self.total)

    def solve(self, weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The best δ from `weights`, and which weights are not held at zero."""
        start, right = pad(weights, (0, 1)) / self.scale, pad(levels, (0, 1)) * self.scale
        free = start.bool() | self.unsigned
        count = len(free) if len(free) <= _FEW_ROWS or self.matrix is None else int(free.sum())
        if self.matrix is not None and count <= _FEW_ACTIVE:
            found = self._pivot(self.matrix, start, right, free, count)
        else:
            found = self._exchange(start, right, free)
        change, free = found or self._interior(start, right)
        return (change * self.scale)[:-1], free[:-1]

    def _pivot(
        self, matrix: Tensor, start: Tensor, right: Tensor, free: Tensor, count: int
    ) -> tuple[Tensor, Tensor] | None:
        """The active-set method, from at most `count` free rows. None if it takes too long.

        A pivot at the solution changes nothing, so the host looks only after 1, 2, 4, ... of them.
        """
        room = start.masked_fill(self.unsigned, torch.inf)
        change, rest = torch.zeros_like(start), right
        numbers = torch.arange(len(start), device=start.device)
        barred = entering = torch.zeros_like(free)
        # The added diagonal alone lends a little gain to a row that depends on the others.
        noise = matrix[:, :-1].abs()
        for done in range(1, _PIVOTS + 1):
            move = _solve_among(matrix, rest, free, count + done)
            lengths = (room + change).clamp_min_(0).div_(move.clamp_max(0).abs_())
            length, blocker = lengths.nan_to_num_(torch.inf).min(0)
            blocked = length < 1
            leaving = (numbers == blocker) & blocked
            change = change.addcmul_(move, length.clamp_max(1)).where(~leaving, -start)
            rest = torch.addmv(right, matrix, change, alpha=-1)
            if done > 1:  # where a row leaves at once, rounding alone made it look worth freeing
                barred = barred | (leaving & entering & (length <= 0))
            gains = torch.addmv(rest, noise, change[:-1].abs(), alpha=-self.rounding)
            gain, best = gains.masked_fill_(free | barred | blocked, 0).max(0)
            entering = (numbers == best) & (gain > 0)
            flipped = leaving | entering
            if done.bit_count() == 1 and not flipped.any():
                return change, free
            free = free ^ flipped
        return None

    def _exchange(self, start: Tensor, right: Tensor, free: Tensor) -> tuple[Tensor, Tensor] | None:
        """Move all the rows that are on the wrong side at once. None if that does not converge."""
        fewest = len(free) + 1
        for _ in range(_EXCHANGES):
            solve = self._factor(free, self.added)
            change = -start * ~free
            for _ in range(2):  # the second pass refines
                change = change + solve((right - self._times(change)) * free)
            rest = right - self._times(change)
            noise = self.rounding * change[:-1].abs().max()
            fits = torch.where(free, (start + change >= 0) | self.unsigned, rest <= noise)
            wrong = ~(fits & change.isfinite())
            inexact = (rest * free).abs().max() > self.eps**_EXACT * (
                right * free
            ).abs().max() + noise
            count, failed = torch.stack([wrong.sum(), inexact]).tolist()
            if failed:
                break
            if not count:
                return change, free
            if count >= fewest:
                break
            fewest, free = count, (free ^ wrong) | self.unsigned
        return None

    def _interior(self, start: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Mehrotra's predictor-corrector method, and then exchanges to make the zeros exact."""
        signed, everything = (~self.unsigned).to(start.dtype), torch.ones_like(self.unsigned)
        count = signed.sum().clamp_min(1)
        of_f = pad(self.total, (0, 1)) != 0
        if self.simplex:  # what the levels of f have in common only moves the multiplier of Σβ
            right = right - self.scale * of_f * (right / self.scale)[: self.simplex].max()
        size = right.where(start.bool() | self.unsigned, right.clamp_min(0)).abs().max()
        # The weights and the slacks of their rows; 1 and 0 stand in where a weight has no sign.
        pair = (torch.stack([start, -right]).clamp_min(0) + size) * signed
        pair += signed * (pair.prod(0).sum() / 2 / pair.sum(1, keepdim=True).flip(0)).nan_to_num(0)
        change = (pair[0] - start) * signed
        pair[0] += 1 - signed
        target = self.eps**_GAP * size.square()
        for step in range(_INTERIOR_STEPS):
            gap = pair.prod(0).sum() / count
            if step >= _FIRST_CHECK and not step % _CHECK_EVERY and not gap > target:
                break
            solve = self._factor(everything, self.added + pair[1] / pair[0])
            rest = right - self._times(change)
            _, affine = _newton(solve, rest, pair, 0 * signed, signed)
            reached = pair + longest(pair, affine, 1.0) * affine
            centre = gap * (reached.prod(0).sum() / count / gap) ** 3
            move, both = _newton(solve, rest, pair, signed * centre - affine.prod(0), signed)
            length = longest(pair, both, _TO_BOUNDARY)
            sound = (gap > target) & both.sum().isfinite()
            change = change.addcmul(length, move).where(sound, change)
            pair = pair.addcmul(length, both).where(sound, pair)
        # However small its scaled weight, the heaviest case of f stays, or nothing holds up Σβ.
        shares = pair[0] * self.scale * of_f
        heaviest = of_f & (shares == shares.max())
        # From here, since among dependent rows the least change from `start` may break a sign.
        rest = right - self._times(change)
        last = self._exchange(start + change, rest, heaviest | (pair[0] > pair[1]))
        if last is None:
            return change, heaviest | (pair[0] > _CLEARLY_IDLE * pair[1])
        return change + last[0], last[1]

    def _times(self, v: Tensor) -> Tensor:
        scale = self.scale[:-1]
        top = (scale * self.gram.times(scale * v[:-1])).addcmul_(self.total, v[-1])
        return torch.cat([top, (self.total @ v[:-1])[None]]).addcmul_(self.added, v)

    def _factor(self, free: Tensor, added: Tensor) -> Solve:
        """The system of the free rows; the others become rows of the identity."""
        scale = (self.scale * free)[:-1]
        return self.gram.factor(scale, added.where(free, 1), self.total * free[:-1])


def _solve_among(matrix: Tensor, right: Tensor, free: Tensor, most: int) -> Tensor:
    """Solve the equations of the free rows, of which there are at most `most`, for those rows."""
    if most < len(free):
        index = free.byte().topk(most).indices
        part = matrix.index_select(0, index).index_select(1, index)
        found = _solve_among(part, right[index], free[index], most)
        return torch.zeros_like(right).index_copy_(0, index, found)
    face = matrix.where(free & free[:, None], (~free).diag())
    return torch.linalg.solve_ex(face, right * free).result


def _newton(
    solve: Solve, rest: Tensor, pair: Tensor, products: Tensor, signed: Tensor
) -> tuple[Tensor, Tensor]:
    """The change of δ, and of the weights and slacks, that aims their products at `products`."""
    weights, slacks = pair
    move = solve(rest + products / weights)
    return move, torch.stack([move * signed, (products - slacks * move) / weights - slacks])
