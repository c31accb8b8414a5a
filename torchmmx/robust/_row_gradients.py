"""The inner products of the rows' gradients in Adam's metric, from a few gradients at a time."""

import torch
import torch.nn.functional as F
from torch import Tensor

# A gradient is folded, with random signs, into this many numbers. Inner products are then good to
# about 1/64 of the norms, and exact for a model with no more parameters than this.
_WIDTH = 4096
_SHIFT = 1567  # the golden section of the width, whose multiples stay far apart
# The share of a row's running mean that a new gradient leaves: this for each batch from one
# sighting to the next, since Adam's metric moves on meanwhile, but enough to temper one odd batch.
_KEPT_SHARE, _LEAST_KEPT = 0.5, 0.1
# Less is kept where the old part would be more than this many times the new gradient's square. A
# parameter that has had no gradient yet makes a row's first measurement far too large.
_MOST_OUTWEIGHED = 2.0


class RowGradients:
    """Count sketches of H^(-1/2) ∇row, whose Gram matrix is a running mean of J H⁻¹ Jᵀ.

    A row's old sketch is shifted before a new one is added, which makes the two orthogonal. So the
    matrix is a mean of products, and not a product of means: rows whose gradients are noisy, or
    change between visits, do not seem to depend on each other more than they do.
    """

    STATE = ("sketches", "gram", "age")

    def __init__(self, count: int, like: Tensor) -> None:
        self.sketches = like.new_zeros(count, _WIDTH)
        self.gram = like.new_zeros(count, count)
        self.age = like.new_full((count,), count)  # in measurements of any row
        self._signs = like.new_empty(0)

    @property
    def known(self) -> Tensor:
        return self.gram.diagonal() > 0

    def sketch(self, gradient: Tensor) -> Tensor:
        """(n,) to (_WIDTH,), by a linear map that is the same in every run and on every rank."""
        if len(self._signs) != len(gradient):
            generator = torch.Generator().manual_seed(0)
            bits = torch.randint(2, gradient.shape, generator=generator, device="cpu")
            self._signs = (2 * bits - 1).to(gradient)
        padded = F.pad(gradient * self._signs, (0, -len(gradient) % _WIDTH))
        return padded.view(-1, _WIDTH).sum(0).to(self.gram)

    def update(self, rows: Tensor, sketches: Tensor, gaps: Tensor, present: Tensor) -> None:
        """Take in the sketches of the rows numbered `rows`, unless zero or overflowed."""
        squares = sketches.square().sum(1, keepdim=True)
        usable = squares.isfinite() & (squares > 0)
        old = self.gram.diagonal()[rows, None]
        kept = (_KEPT_SHARE ** gaps[rows, None]).minimum(_MOST_OUTWEIGHED * squares / old)
        kept = kept.clamp_min(_LEAST_KEPT).where(old > 0, 0)
        before = self.sketches[rows]
        after = before.roll(_SHIFT, 1) * kept.sqrt() + sketches * (1 - kept).sqrt()
        after = after.where(usable, before)
        self.sketches.index_copy_(0, rows, after)
        products = after @ self.sketches.T
        self.gram.index_copy_(0, rows, products).index_copy_(1, rows, products.T)
        self.age.add_(len(rows)).index_copy_(0, rows, (self.age * ~present)[rows])
