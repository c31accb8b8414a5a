"""Running estimates of the n rows' values and gradients, and the schedule that refreshes them.

A batch need not have every row. A *sighting* of a row is a batch that has it, and the row's *gap*
is the mean number of batches from one sighting to the next. To *measure* a row is to take its own
gradient, by one more backward pass.

The attributes in each `STATE`, and the schedule's fields, are keys of the optimizer's state_dict.
"""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchmmx._numerics import seeded_generator

_NOISE_MEMORY = 50  # sightings of a row over which its noise is averaged
_GAP_MEMORY = 200  # the same for its gap: longer, as the gap multiplies the row's weight
_SECOND_DIFFERENCE_VARIANCE = 6  # for independent noise of variance 1: 1 + 2² + 1
_EXPIRY = 8  # a value is out of date after this many of its row's gaps

# A gradient is folded, with random signs, into this many numbers. Inner products are then good to
# about 1/64 of the norms, and exact for a model with no more parameters than this.
_SKETCH_WIDTH = 4096
_SKETCH_SHIFT = 1567  # near the golden section of the width, so that its multiples stay far apart
# A new gradient leaves the old mean this share, to the power of the row's gap, since Adam's metric
# moves on between sightings.
_KEPT_SHARE = 0.5
_MIN_KEPT_SHARE = 0.1  # enough to temper one odd batch
# Less is kept where the old part would be more than this many times the new gradient's square. A
# parameter that has had no gradient yet makes a row's first measurement far too large.
_MAX_OLD_TO_NEW = 2.0

# From each of these steps on, so many steps pass between tunings, and for each measurement. The
# rows' gradients change fastest at the start. Each interval divides _REVIEW_EVERY, so that a review
# sees fresh estimates.
_INTERVAL_FROM_STEP = {0: 5, 100: 10, 500: 25}
# Many rows are measured more often, so as to reach each within this many steps, but never more
# often than at the start.
_LONGEST_ROUND = 250
_REVIEW_EVERY = 50  # steps between the host's waits for the device
_CATCH_UP_EVERY = 2  # steps per measurement, while an active row has had none or is rare
# Rows measured on one batch. Only rows that share a batch and a metric show how nearly they depend
# on each other.
_ROWS_TOGETHER = 8
_FIRST_ROWS = 32  # the first time, since a constraint gets no weight until it is measured
_LR_RISE = 1.5  # a factor that calls for a tuning at once, as at a warm restart


class RowValues:
    """What the batches so far have said about each row.

    Only `mean` follows every batch. The rest takes in many at once, in `summarise`.
    """

    STATE = ("mean", "last", "change", "covariance", "sightings", "gap", "absence", "recent")

    def __init__(self, count: int, like: Tensor) -> None:
        self.mean = like.new_zeros(count)
        self.last = like.new_zeros(count)  # the value at the last sighting
        self.change = like.new_zeros(count)  # from the sighting before that
        # Of one batch's noise. Off the diagonal it holds for rows that every batch has.
        self.covariance = like.new_zeros(count, count)
        self.sightings = like.new_zeros(count)
        self.gap = like.new_ones(count)
        self.absence = like.new_zeros(count)  # batches since the last sighting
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
        """A mask of the rows that a batch has had, and not too long ago."""
        return self.absence < _EXPIRY * self.gap * self.sightings.sign()

    def add(self, values: Tensor, rates: Tensor) -> None:
        """mean += rates @ (values - mean), for rates (n, n). Missing values count as the mean."""
        self._recent.append(values)
        self.mean = self.mean.addmv(rates, (values - self.mean).nan_to_num_(0, 0, 0))

    def summarise(self) -> tuple[Tensor, Tensor]:
        """Take in the recent batches. Returns each row's mean in them, and how many had it."""
        recent = self.recent
        self._recent = []
        present = recent.abs() < torch.inf
        recent = recent.where(present, 0)
        counts = present.sum(0).to(recent)
        second_differences = self._extend_series(recent, present, counts)
        self.sightings = self.sightings + counts
        self._update_covariance(second_differences, counts)
        self._update_gap(present, counts)
        return recent.sum(0) / counts.clamp_min(1), counts

    def _extend_series(self, recent: Tensor, present: Tensor, counts: Tensor) -> Tensor:
        """Update `last` and `change`, and return the second differences of each row's sightings.

        These have the shape of `recent`, (batches, n), and are 0 where a row has none.
        """
        # Each column has a row's last two values, then its new sightings in order, then padding.
        order = (~present).to(recent).argsort(dim=0, stable=True)
        last_two = torch.stack([self.last - self.change, self.last])
        series = torch.cat([last_two, recent.gather(0, order)])
        changes = series.diff(dim=0)
        ends = counts.long()[None]
        self.last = series[1:].gather(0, ends)[0]
        self.change = changes.gather(0, ends)[0]
        numbers = _batch_numbers(present)
        is_sighting = numbers <= counts
        has_two_before = numbers + self.sightings > 2
        return changes.diff(dim=0) * (is_sighting & has_two_before)

    def _update_covariance(self, second_differences: Tensor, counts: Tensor) -> None:
        """Second differences show the batches' noise, and not the steady progress of training."""
        rate = self._rate(counts, _NOISE_MEMORY)
        weight = rate / counts.clamp_min(1) / _SECOND_DIFFERENCE_VARIANCE
        noise = second_differences * weight.sqrt()
        # Each row has its own rate. Roots of it on both sides keep the matrix semidefinite.
        kept = (1 - rate).sqrt()
        self.covariance = (self.covariance * kept.outer(kept)).addmm(noise.T, noise)

    def _update_gap(self, present: Tensor, counts: Tensor) -> None:
        last_sighting = (_batch_numbers(present) * present).amax(0)
        # The batches that the new sightings took, since the one before them. 0 if there are none.
        elapsed = (self.absence + last_sighting) * counts.sign()
        self.gap = self.gap.lerp(elapsed / counts.clamp_min(1), self._rate(counts, _GAP_MEMORY))
        self.absence = self.absence + len(present) - elapsed

    def _rate(self, counts: Tensor, memory: int) -> Tensor:
        """The weight of `counts` new sightings in a mean of all, or of about the last `memory`."""
        return (counts / self.sightings.clamp(1, memory)).clamp_max(1)


def _batch_numbers(table: Tensor) -> Tensor:
    """The column 1, 2, ... for a table (batches, n)."""
    return torch.arange(1, len(table) + 1, device=table.device)[:, None]


class GradientSketches:
    """Count sketches of shape · ∇row, whose Gram matrix is J H⁻¹ Jᵀ up to the factor lr / size.

    `adam` defines the shape and the size. The matrix is a running mean over the measurements.
    A row's old sketch is rotated before a new one is added, which makes the two nearly orthogonal.
    So the matrix is a mean of products, and not a product of means: rows whose gradients are noisy,
    or change between measurements, do not seem to depend on each other more than they do.
    """

    STATE = ("sketches", "gram", "age")

    def __init__(self, count: int, like: Tensor) -> None:
        self.sketches = like.new_zeros(count, _SKETCH_WIDTH)
        self.gram = like.new_zeros(count, count)
        self.age = like.new_full((count,), count)  # measurements of any row since this row's last
        self._signs = like.new_empty(0)

    @property
    def known(self) -> Tensor:
        """A mask of the rows that have been measured."""
        return self.gram.diagonal() > 0

    def signs(self, count: int) -> Tensor:
        """A random ±1 for each of `count` parameters, the same in every run and on every rank."""
        if len(self._signs) != count:
            generator = seeded_generator()
            bits = torch.randint(2, (count,), generator=generator, dtype=torch.int8, device="cpu")
            self._signs = (2 * bits - 1).to(self.gram.device)
        return self._signs

    def fold(self, part: Tensor, start: int) -> Tensor:
        """The sketch of the `part` that begins at `start` of a flat gradient times its `signs`.

        Entry i of that vector is added to entry i mod width. The parts' sketches add up.
        """
        remainder = len(part) % _SKETCH_WIDTH
        body, tail = part.split([len(part) - remainder, remainder])
        folded = body.view(-1, _SKETCH_WIDTH).sum(0)
        folded[:remainder] += tail
        return folded.roll(start).to(self.gram)

    def update(self, rows: Tensor, sketches: Tensor, gaps: Tensor, present: Tensor) -> None:
        """Take in the `sketches` of the rows numbered `rows`, unless they are zero or not finite.

        `gaps` and the mask `present`, of the rows in this batch, are for all n rows.
        """
        new_squares = sketches.square().sum(1, keepdim=True)
        old_squares = self.gram.diagonal()[rows, None]
        usable = new_squares.isfinite() & (new_squares > 0)
        kept = _KEPT_SHARE ** gaps[rows, None]
        kept = kept.minimum(_MAX_OLD_TO_NEW * new_squares / old_squares)
        kept = kept.clamp_min(_MIN_KEPT_SHARE).where(old_squares > 0, 0)

        before = self.sketches[rows]
        after = before.roll(_SKETCH_SHIFT, 1) * kept.sqrt() + sketches * (1 - kept).sqrt()
        after = after.where(usable, before)
        self.sketches.index_copy_(0, rows, after)
        products = after @ self.sketches.T
        self.gram.index_copy_(0, rows, products)
        self.gram.index_copy_(1, rows, products.T)

        # All rows age. A measured row starts again at 0, unless the batch lacked it.
        self.age.add_(len(rows))
        self.age.index_copy_(0, rows, (self.age * ~present)[rows])


@dataclass
class TuningSchedule:
    """Decides, on the host, in which steps to do the work that is too dear for every step.

    A *tuning* builds the weights' problem afresh from the estimates, and may first measure some
    rows. A *review* solves that problem exactly and reads flags from the device.
    """

    steps: int = 0
    batches: int = 0  # since the last step
    catching_up: bool = False  # whether the last review found an active row unmeasured or rare
    next_measurement: int = 1  # the earliest step for one; step 0 has no metric yet
    tuned_lr: float = 0.0  # at the last tuning
    tuned_step: int = 0  # that of the last tuning
    tuning: bool = False  # whether this step has one
    rows_due: int = 0  # how many rows this step measures

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "TuningSchedule":
        stored = {field.name: state[field.name] for field in fields(cls) if field.name in state}
        return cls(**stored | {"batches": 0})

    @property
    def interval(self) -> int:
        """The steps between regular tunings, at this stage of the run."""
        return max(steps for first, steps in _INTERVAL_FROM_STEP.items() if self.steps >= first)

    @property
    def reviewing(self) -> bool:
        return self.steps % _REVIEW_EVERY == 1

    def begin_step(self, rows: int, lr: float) -> None:
        """Decide on this step's work. A step that a GradScaler skips is begun again."""
        is_regular = self.steps % self.interval == 1
        if self.catching_up:
            self.rows_due = int(self.steps % _CATCH_UP_EVERY == 0)
        elif is_regular and self.steps >= self.next_measurement:
            self.rows_due = min(rows, _FIRST_ROWS if self.steps == 1 else _ROWS_TOGETHER)
        else:
            self.rows_due = 0
        lr_has_risen = lr > _LR_RISE * self.tuned_lr
        self.tuning = is_regular or lr_has_risen or self.rows_due > 0 or self.steps == 0

    def end_step(self, rows: int, lr: float) -> None:
        if self.tuning:
            self.tuned_lr = lr
            self.tuned_step = self.steps
        if self.rows_due:
            steps_per_row = max(min(self.interval, _LONGEST_ROUND // rows), _INTERVAL_FROM_STEP[0])
            self.next_measurement = self.steps + min(self.rows_due, _ROWS_TOGETHER) * steps_per_row
        self.steps += 1
        self.batches = 0
