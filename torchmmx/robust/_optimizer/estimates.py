"""Running estimates of the rows' values, of their noise, and of how often batches have them."""

from dataclasses import dataclass, fields
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_MEMORY = 50  # sightings of a row over which its noise is averaged
_GAP_MEMORY = 200  # and its gap: that multiplies the row's weight, which inherits its error
_BEND_VARIANCE = 6  # of a second difference of independent noise: 1 + 2² + 1
_EXPIRY = 8  # a value is out of date after this many of its row's usual gaps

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

# (first step, steps between tunings and per extra backward pass). The rows' gradients change
# fastest at the start. Each interval divides _REVIEW_EVERY, so that a review sees fresh estimates.
_INTERVALS = ((0, 5), (100, 10), (500, 25))
# Many rows are measured faster, if that is needed to go round them in so many steps. The passes
# are never closer than at the start.
_LONGEST_ROUND = 250
_REVIEW_EVERY = 50  # steps between the host's waits for the device
_CATCH_UP_EVERY = 2  # steps per extra pass, while an active row has had none or is rare
# Rows measured on one batch, at first and later. Only rows that share a batch and a metric show
# how nearly they depend on each other.
_FIRST_ROWS, _ROWS_TOGETHER = 32, 8
_LR_RISE = 1.5  # a factor that calls for a tuning at once, as at a warm restart


class RowValues:
    """What the batches so far have said about each row.

    Only `mean` follows every batch. The rest takes in many at once, in `summarise`.
    """

    STATE = ("mean", "last", "change", "covariance", "sightings", "gap", "absence", "recent")

    def __init__(self, count: int, like: Tensor) -> None:
        self.mean, self.last, self.change = (like.new_zeros(count) for _ in range(3))
        self.sightings, self.absence = (like.new_zeros(count) for _ in range(2))
        # Of one batch's noise. Off the diagonal it holds for rows that every batch has.
        self.covariance = like.new_zeros(count, count)
        self.gap = like.new_ones(count)  # the mean number of batches from one sighting to the next
        self._recent: list[Tensor] = []

    @property
    def recent(self) -> Tensor:
        """(batches, rows): the values since the last summary."""
        return torch.stack(self._recent) if self._recent else self.mean.new_zeros(0, len(self.mean))

    @recent.setter
    def recent(self, values: Tensor) -> None:
        self._recent = list(values)

    @property
    def current(self) -> Tensor:
        """The rows that a batch has had, and not too long ago."""
        return self.absence < _EXPIRY * self.gap * self.sightings.sign()

    def add(self, values: Tensor, rates: Tensor) -> None:
        """Move the means by the matrix `rates` towards those of `values` that are finite."""
        self._recent.append(values)
        self.mean = self.mean.addmv(rates, (values - self.mean).nan_to_num_(0, 0, 0))

    def summarise(self) -> tuple[Tensor, Tensor]:
        """Take in the recent batches. Returns each row's mean in them, and how many had it."""
        recent, self._recent = self.recent, []
        present = recent.abs() < torch.inf
        recent, counts = recent.where(present, 0), present.sum(0).to(recent)
        numbers = torch.arange(1, len(recent) + 1, device=recent.device)[:, None]
        # Each row's sightings in order, after its last two, and with the gaps closed.
        order = (~present).to(recent).argsort(dim=0, stable=True)
        before = torch.stack([self.last - self.change, self.last])
        series = torch.cat([before, recent.gather(0, order)])
        # Second differences see the batches' noise, and not the steady progress of training.
        changes = series.diff(dim=0)
        bends = changes.diff(dim=0) * ((numbers <= counts) & (numbers + self.sightings > 2))
        ends = counts.long()[None]
        self.last, self.change = series[1:].gather(0, ends)[0], changes.gather(0, ends)[0]

        self.sightings = self.sightings + counts
        share = (counts / self.sightings.clamp(1, _MEMORY)).clamp_max(1)
        divisor = counts.clamp_min(1)
        bends, kept = bends * (share / divisor / _BEND_VARIANCE).sqrt(), (1 - share).sqrt()
        self.covariance = (self.covariance * kept.outer(kept)).addmm(bends.T, bends)
        waited = (self.absence + (numbers * present).amax(0)) * counts.sign()
        share = (counts / self.sightings.clamp(1, _GAP_MEMORY)).clamp_max(1)
        self.gap = self.gap.lerp(waited / divisor, share)
        self.absence = self.absence + len(recent) - waited
        return recent.sum(0) / divisor, counts


class GradientSketches:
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


@dataclass
class TuningSchedule:
    steps: int = 0
    batches: int = 0  # since the last step
    catching_up: bool = False
    next_measurement: int = 1  # the first step has no metric yet
    tuned_lr: float = 0.0
    tuning: bool = False  # whether this step builds Q afresh
    rows_due: int = 0  # how many rows' gradients it measures before that

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "TuningSchedule":
        stored = {field.name: state[field.name] for field in fields(cls) if field.name in state}
        return cls(**stored | {"batches": 0})

    @property
    def interval(self) -> int:
        return max(interval for first, interval in _INTERVALS if self.steps >= first)

    @property
    def reviewing(self) -> bool:
        return self.steps % _REVIEW_EVERY == 1

    def begin_step(self, rows: int, lr: float) -> None:
        """Decide on this step's work. A step that a GradScaler skips is begun again."""
        regular = self.steps % self.interval == 1
        if self.catching_up:
            self.rows_due = int(self.steps % _CATCH_UP_EVERY == 0)
        elif regular and self.steps >= self.next_measurement:
            self.rows_due = min(rows, _FIRST_ROWS if self.steps == 1 else _ROWS_TOGETHER)
        else:
            self.rows_due = 0
        risen = lr > _LR_RISE * self.tuned_lr
        self.tuning = regular or risen or self.rows_due > 0 or not self.steps

    def end_step(self, rows: int, lr: float) -> None:
        if self.tuning:
            self.tuned_lr = lr
        if self.rows_due:
            per_pass = max(min(self.interval, _LONGEST_ROUND // rows), _INTERVALS[0][1])
            self.next_measurement = self.steps + min(self.rows_due, _ROWS_TOGETHER) * per_pass
        self.steps, self.batches = self.steps + 1, 0
