"""Notices constraints that `MinimaxOptimizer` is not going to meet."""

import warnings
from collections import deque

import torch
from torch import Tensor

from .weighting import Weighting

_MEMORY = 25  # batches over which a row's value is averaged
_SIGNIFICANT = 5.0  # standard errors; a run looks at many rows, many times
# The noise estimate remembers a steep start for long, so the latest blocks of batches are also
# judged by their own scatter. Student's t needs more standard errors for so few.
_BLOCKS, _SIGNIFICANT_IN_BLOCKS = 8, 10.0
_LEAST_SIGHTINGS = 5  # before a row's noise is known
# A violation counts if it is more than one step can mend, at no less than this share of the top lr.
_LEAST_STEP = 0.1
# A run is ending once lr is below this share of its top, unless it has hardly begun.
_ENDING, _LEAST_STEPS = 0.02, 100
# A row has stalled if, in so many looks, its violation never fell to this share of what it was.
_PATIENCE, _PROGRESS = 10, 0.9
_MOST_NAMED = 5


class UnmetConstraints:
    """Warns, once, of rows that are broken when lr has all but vanished, or that stay broken.

    It keeps a mean of its own, because that of `RowValues` slows down with lr. It has no effect on
    the steps, and starts afresh when a run is resumed.
    """

    def __init__(self, weighting: Weighting) -> None:
        self._weighting = weighting
        self._mean, self._spread, self._mark, self._stalls = (
            torch.zeros_like(weighting.centre) for _ in range(4)
        )
        self._blocks: deque[Tensor] = deque(maxlen=_BLOCKS)
        self._steps, self._top_lr = 0, 0.0
        self._ending = self._warned = False

    def add_batches(self, means: Tensor, counts: Tensor) -> None:
        """Take in each row's mean over the `counts` batches that had it."""
        self._blocks.append(means.where(counts > 0, torch.nan))
        kept = (1 - self._weighting.values.gap / _MEMORY).clamp_min(0) * (self._spread > 0)
        rate = 1 - kept**counts
        self._mean = self._mean.lerp(means, rate)
        # The variance of the mean, as a share of that of one batch.
        self._spread = self._spread * (1 - rate).square() + rate.square() / counts.clamp_min(1)

    def after_step(self, lr: float, review: bool) -> None:
        """Waits for the device in a `review`, and in the step at which the run begins to end."""
        self._steps, self._top_lr = self._steps + 1, max(self._top_lr, lr)
        was_ending = self._ending
        self._ending = self._steps >= _LEAST_STEPS and lr < _ENDING * self._top_lr
        if self._warned or not (review or (self._ending and not was_ending)):
            return
        violations = self._clear_violations(max(lr, _LEAST_STEP * self._top_lr))
        stalled = (self._mark > 0) & (violations > _PROGRESS * self._mark)
        self._mark = self._mark.where(stalled, violations)
        self._stalls = (self._stalls + 1) * stalled
        if not self._ending:
            violations = violations * (self._stalls >= _PATIENCE)
        self._warn(violations.tolist())

    def _clear_violations(self, lr: float) -> Tensor:
        """Each row's violation, or 0 where its noise or one step of size `lr` could explain it."""
        values, sizes = self._weighting.values, self._weighting.sizes
        index = torch.arange(sum(sizes), device=self._mean.device)
        # The mean lags, so the latest batch must agree with it.
        latest = torch.cat([values.last[None], values.recent])[-1]
        mean, last = (
            part.abs().where(index < sizes.losses + sizes.eq, part)
            for part in (self._mean, latest.where(latest.isfinite(), values.last))
        )
        # A norm in Adam's metric is at least the 1-norm, and a step moves each entry by about lr.
        step = lr * self._weighting.gradients.gram.diagonal().sqrt()
        noise = _SIGNIFICANT * (values.covariance.diagonal() * self._spread).sqrt()
        clear = mean > step + noise
        if len(self._blocks) == _BLOCKS:
            scatter, level = torch.std_mean(torch.stack(list(self._blocks)), 0)
            clear |= level * latest.sign() > step + _SIGNIFICANT_IN_BLOCKS * scatter / _BLOCKS**0.5
        clear &= (last > step) & (index >= sizes.losses)
        clear &= values.current & (values.sightings >= _LEAST_SIGHTINGS)
        return mean.minimum(last).where(clear, 0)

    def _warn(self, violations: list[float]) -> None:
        sizes = self._weighting.sizes
        names = [f"{kind}[{i}]" for kind, count in sizes._asdict().items() for i in range(count)]
        found = [f"{name} by {v:.2g}" for name, v in zip(names, violations, strict=True) if v > 0]
        if not found:
            return
        self._warned = True
        more = f" and {len(found) - _MOST_NAMED} more" if len(found) > _MOST_NAMED else ""
        when = "lr has all but vanished" if self._ending else "they have stopped improving"
        warnings.warn(
            f"constraints are broken, and {when}: {', '.join(found[:_MOST_NAMED])}{more}. "
            "Either they have no common solution within the bounds, or the run needs more steps, "
            "a larger lr or larger batches",
            stacklevel=3,
        )
