"""When `MinimaxOptimizer` does the work that is too dear for every step. It lives on the host."""

from dataclasses import dataclass, fields
from typing import Any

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


@dataclass
class Schedule:
    steps: int = 0
    batches: int = 0  # since the last step
    catching_up: bool = False
    next_measurement: int = 1  # the first step has no metric yet
    tuned_lr: float = 0.0
    tuning: bool = False  # whether this step builds Q afresh
    rows_due: int = 0  # how many rows' gradients it measures before that

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schedule":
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
