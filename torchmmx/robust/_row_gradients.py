"""The inner products of the rows' gradients in Adam's metric, from one gradient at a time."""

import torch
import torch.nn.functional as F
from torch import Tensor

# A gradient is folded, with random signs, into this many numbers. Inner products are then good to
# about 1/64 of the norms, and exact for a model with no more parameters than this.
_WIDTH = 4096
# The share of a row's running mean that a new gradient leaves: this for each batch from one
# sighting to the next, since Adam's metric moves on meanwhile, but enough to temper one odd batch.
_KEPT_SHARE, _LEAST_KEPT = 0.5, 0.1


class RowGradients:
    """Running means of count sketches of H^(-1/2) ∇row, and their Gram matrix.

    The diagonal holds mean squares and not squared means. So rows whose gradients are noisy, or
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

    def update(self, row: Tensor, sketch: Tensor, gaps: Tensor) -> None:
        """Take in the sketch of row number `row`, (1,), unless it is zero or has overflowed."""
        square = sketch.square().sum()
        usable = square.isfinite() & (square > 0)
        before = self.gram.diagonal().index_select(0, row)
        kept = (_KEPT_SHARE ** gaps.index_select(0, row)).clamp_min(_LEAST_KEPT)
        share = (1 - kept * (before > 0)) * usable
        mean = self.sketches.index_select(0, row).lerp(sketch.where(usable, 0), share)
        self.sketches.index_copy_(0, row, mean)
        products = self.sketches @ mean[0]
        products.index_copy_(0, row, before.lerp(square.where(usable, 0), share))
        self.gram.index_copy_(0, row, products[None]).index_copy_(1, row, products[:, None])
        self.age.add_(1).index_fill_(0, row, 0)
