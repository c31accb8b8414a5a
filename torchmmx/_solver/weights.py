"""Problem (10): the weights of the maximisers, and with them the multipliers of the constraints."""

import torch
from torch import Tensor

# Powers of eps: what is added to the scaled diagonal, and the least relative and absolute diagonal.
_RIDGE, _LEAST_RELATIVE, _LEAST_ABSOLUTE = 0.8, 0.75, 4
_PIVOTS, _PIVOTS_PER_ROW = 50, 5  # ends cycling; a sound solve needs about one pivot per row


class WeightProblem:
    """Maximise levelsᵀδ - δᵀQδ/2 over changes δ of the weights, by an active-set method.

    The first `simplex` weights are β: non-negative, with a fixed sum. The next `unsigned` belong
    to equalities, and the rest are non-negative. Q is singular whenever rows depend on each other,
    so a little is added to its diagonal. That acts on δ and not on the weights, so it leaves no
    bias once they have settled.
    """

    def __init__(self, gram: Tensor, simplex: int, unsigned: int) -> None:
        eps, count = torch.finfo(gram.dtype).eps, len(gram)
        self.size = float(gram.diagonal().max())
        # The last row and column hold the sum of β. Without any β they decouple.
        matrix = torch.constant_pad_nd(gram, (0, 1, 0, 1))
        matrix[-1, :simplex] = matrix[:simplex, -1] = 1
        least = max(eps**_LEAST_RELATIVE * self.size, eps**_LEAST_ABSOLUTE)
        self.scale = matrix.diagonal().clamp_min(least).rsqrt_()
        self.scale[-1] = self.scale[:simplex].min().reciprocal() if simplex else 1
        self.matrix = matrix.mul_(self.scale).mul_(self.scale[:, None])
        self.matrix.diagonal()[: count if simplex else None].add_(eps**_RIDGE)
        self.unsigned = torch.zeros_like(self.scale, dtype=torch.bool)
        self.unsigned[simplex : simplex + unsigned] = self.unsigned[-1] = True
        self.rounding = 2 * eps**_RIDGE

    def solve(self, weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The best δ from `weights`, and which weights are not held at zero."""
        start = torch.constant_pad_nd(weights, (0, 1)) / self.scale
        right = torch.constant_pad_nd(levels, (0, 1)) * self.scale
        free = start.bool() | self.unsigned
        start = start.masked_fill(self.unsigned, torch.inf)  # now the room that each has to fall
        change, rest, entered = torch.zeros_like(start), right, -1
        for _ in range(_PIVOTS + _PIVOTS_PER_ROW * len(weights)):
            index = free.nonzero()[:, 0]
            columns = self.matrix.index_select(1, index)
            move = torch.linalg.solve_ex(columns[index], rest[index]).result
            room = (start + change)[index].clamp_min_(0) / move.clamp_max(0).abs_()
            length, blocker = _extreme(room.nan_to_num_(torch.inf).min(0))
            change.index_add_(0, index, move, alpha=min(length, 1))
            if length < 1:
                left = int(index[blocker])
                change[left], free[left] = -start[left], False
                if left == entered and length <= 0:
                    break  # rounding alone made it look worth freeing
            rest = torch.addmv(right, self.matrix, change, alpha=-1)
            if length >= 1:
                gain, entered = _extreme(rest.masked_fill(free, 0).max(0))
                if not gain > 0 or gain <= self._noise(entered, change):
                    break
                free[entered] = True
        return (change * self.scale)[:-1], free[:-1]

    def _noise(self, row: int, change: Tensor) -> float:
        """The gain that the added diagonal alone can lend to a row that depends on the others."""
        return self.rounding * float((self.matrix[row, :-1] * change[:-1]).abs().sum())


def _extreme(found: tuple[Tensor, Tensor]) -> tuple[float, int]:
    return float(found[0]), int(found[1])
