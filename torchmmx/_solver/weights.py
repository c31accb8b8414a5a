"""Problem (10): the weights of the maximisers, and with them the multipliers of the constraints."""

import torch
from torch import Tensor


class WeightProblem:
    """Maximise levelsᵀδ - δᵀQδ/2 over changes δ of the weights, by an active-set method.

    The first `simplex` weights are β: non-negative, with a fixed sum. The next `unsigned` belong
    to equalities, and the rest are non-negative. Q is singular whenever rows depend on each other,
    so a little is added to its diagonal. That acts on δ and not on the weights, so it leaves no
    bias once they have settled.
    """

    def __init__(self, gram: Tensor, simplex: int, unsigned: int) -> None:
        eps = torch.finfo(gram.dtype).eps
        index = torch.arange(len(gram), device=gram.device)
        self.signed = (index < simplex) | (index >= simplex + unsigned)
        sizes = gram.diagonal()
        self.scale = sizes.clamp_min((eps * sizes.max()).clamp_min(eps**4)).rsqrt()
        border = self.scale * (index < simplex)
        border = border / border.min() if simplex == len(gram) else border * sizes.max().sqrt()
        # The last row and column hold the sum of β. Without any β they decouple.
        self.matrix = gram.new_zeros(len(gram) + 1, len(gram) + 1)
        self.matrix[:-1, :-1] = gram * self.scale * self.scale[:, None]
        self.matrix.diagonal().add_(eps**0.8)
        border = torch.where(index < simplex, border.clamp_min(1), 0)
        self.matrix[-1, :-1] = self.matrix[:-1, -1] = border
        self.matrix[-1, -1] = 0 if simplex else 1
        self.rounding = 8 * eps

    def solve(self, weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The best δ from `weights`, and which weights are not held at zero."""
        pad = torch.nn.functional.pad
        start, right = pad(weights / self.scale, (0, 1)), pad(levels * self.scale, (0, 1))
        signed = pad(self.signed, (0, 1))
        free = (start > 0) | ~signed
        change, entered = torch.zeros_like(start), -1
        for _ in range(50 + 5 * len(weights)):
            index = free.nonzero()[:, 0]
            rows = self.matrix[index]
            move = torch.linalg.solve_ex(rows[:, index], right[index] - rows @ change).result
            room = ((start + change)[index] / -move).where(signed[index] & (move < 0), torch.inf)
            length, blocker = room.min(0)
            if length < 1:
                left = int(index[blocker])
                change.index_add_(0, index, length * move)
                change[left], free[left] = -start[left], False
                if left == entered and length <= 0:
                    break  # rounding alone made it look worth freeing
                continue
            change.index_add_(0, index, move)
            rounding = self.rounding * (self.matrix.abs() @ change.abs() + right.abs())
            gain, best = (right - self.matrix @ change - rounding).masked_fill(free, 0).max(0)
            if not gain > 0:
                break
            entered = int(best)
            free[entered] = True
        return change[:-1] * self.scale, free[:-1]
