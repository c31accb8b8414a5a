"""Running estimates of the rows' values, of their noise, and of how often batches have them."""

import torch
from torch import Tensor

_MEMORY = 50  # sightings of a row over which its noise is averaged
_GAP_MEMORY = 200  # and its gap: that multiplies the row's weight, which inherits its error
_BEND_VARIANCE = 6  # of a second difference of independent noise: 1 + 2² + 1
_EXPIRY = 8  # a value is out of date after this many of its row's usual gaps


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
