"""Running estimates of the rows' values, of their noise, and of how often batches have them."""

from torch import Tensor

_MEMORY = 50  # sightings of a row over which its noise and its gap are averaged
_BEND_VARIANCE = 6  # of a second difference of independent noise: 1 + 2² + 1
_EXPIRY = 8  # a value is out of date after this many of its row's usual gaps


class RowValues:
    """What the batches so far have said about each row."""

    STATE = ("mean", "last", "change", "variance", "sightings", "gap", "absence")

    def __init__(self, count: int, like: Tensor) -> None:
        self.mean, self.last, self.change = (like.new_zeros(count) for _ in range(3))
        self.variance, self.sightings, self.absence = (like.new_zeros(count) for _ in range(3))
        self.gap = like.new_ones(count)  # the mean number of batches from one sighting to the next

    @property
    def current(self) -> Tensor:
        """The rows that a batch has had, and not too long ago."""
        return self.absence < _EXPIRY * self.gap * self.sightings.sign()

    def update(self, values: Tensor, present: Tensor, rate: Tensor) -> None:
        """Move the means of the rows that are `present` towards `values`, by `rate` per batch."""
        seen = present.to(values)
        self.sightings = self.sightings + seen
        even = seen / self.sightings.clamp_min(1)
        share = even.maximum(seen / _MEMORY)
        values = values.where(present, self.last)
        # Second differences see the batches' noise, and not the steady progress of training.
        change = (values - self.last).where(present, self.change)
        bend = (change - self.change).square_().mul_(self.sightings > 2)
        self.variance = self.variance.lerp(bend.div_(_BEND_VARIANCE), share)
        self.mean = self.mean.lerp(values, (rate * self.gap).clamp_(even, seen))
        self.absence = self.absence + 1
        self.gap = self.gap.lerp(self.absence, share)
        self.absence.masked_fill_(present, 0)
        self.last, self.change = values, change
