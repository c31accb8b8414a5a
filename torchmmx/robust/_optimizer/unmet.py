"""Warns of constraints that `MinimaxOptimizer` is not going to meet.

A violation is *clear* if neither the batches' noise nor one step of the parameters could explain
it. Clear violations are reported when lr has all but vanished, or when they stop shrinking.
The same checks look for rows of any kind that have no finite value (`nonfinite`).
"""

from collections import deque
from typing import Any

import torch
from torch import Tensor

from torchmmx._remedies import warn_caller

from .nonfinite import NonFiniteRows
from .rows import listed, row_names
from .weighting import Weighting

_MEMORY = 25  # batches over which a row's value is averaged
_SIGNIFICANT = 5.0  # standard errors; so many, because a run tests many rows many times
# The estimate of the noise remembers a steep start for long. So a row is also tested on the scatter
# of its means in this many of the latest blocks, which are the batches between two tunings.
_BLOCKS = 8
_SIGNIFICANT_IN_BLOCKS = 10.0  # Student's t needs more standard errors for so few
_MIN_SIGHTINGS = 5  # before a row's noise is known
# The step that could explain a violation has at least this share of the top lr, so that a tiny
# violation does not become clear merely because lr vanishes.
_MIN_STEP_SHARE = 0.1
_ENDING_SHARE = 0.02  # a run is ending once lr is below this share of its top
_MIN_STEPS = 100  # before these, a run has hardly begun, and is not taken to be ending
_PROGRESS = 0.9  # a violation has improved once it has fallen to this share of what it was
_PATIENCE = 10  # checks without improvement, after which a row has stalled


class UnmetConstraints:
    """Warns, once, of rows that are broken when lr has all but vanished, or that stay broken.

    It keeps a mean of its own, because that of `RowValues` slows down with lr. It has no effect on
    the steps, and starts afresh when a run is resumed.
    """

    def __init__(self, weighting: Weighting) -> None:
        self.non_finite = NonFiniteRows()
        self._weighting = weighting
        self._mean = torch.zeros_like(weighting.centre)
        # The variance of that mean, as a share of that of one batch. It is 0 before the first.
        self._spread = torch.zeros_like(weighting.centre)
        self._mark = torch.zeros_like(weighting.centre)  # the violation when it last improved
        self._stalls = torch.zeros_like(weighting.centre)  # checks since then
        self._blocks: deque[Tensor] = deque(maxlen=_BLOCKS)
        self._steps = 0
        self._top_lr = 0.0
        self._ending = False
        self._warned = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"non_finite": NonFiniteRows()} | state)  # older pickles lack it

    def add_batches(self, means: Tensor, counts: Tensor) -> None:
        """Take in each row's mean over the `counts` batches that had it."""
        self._blocks.append(means.where(counts > 0, torch.nan))
        # What one sighting leaves of the mean. The first leaves nothing.
        kept = (1 - self._weighting.values.gap / _MEMORY).clamp_min(0) * (self._spread > 0)
        rate = 1 - kept**counts
        self._mean = self._mean.lerp(means, rate)
        self._spread = self._spread * (1 - rate).square() + rate.square() / counts.clamp_min(1)

    def after_step(self, lr: float, review: bool) -> None:
        """Check the rows in a `review`, and as the run begins to end. That waits for the device."""
        self._steps += 1
        self._top_lr = max(self._top_lr, lr)
        was_ending = self._ending
        self._ending = self._steps >= _MIN_STEPS and lr < _ENDING_SHARE * self._top_lr
        begins_to_end = self._ending and not was_ending
        if not (review or begins_to_end):
            return
        self.non_finite.check(self._weighting, self._ending)
        if self._warned:
            return
        violations = self._clear_violations(max(lr, _MIN_STEP_SHARE * self._top_lr))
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
        is_constraint = index >= sizes.losses
        is_ineq = index >= sizes.losses + sizes.eq
        latest = torch.cat([values.last[None], values.recent])[-1]  # may lack some rows
        last_seen = latest.where(latest.isfinite(), values.last)
        mean_violation = self._mean.where(is_ineq, self._mean.abs())
        last_violation = last_seen.where(is_ineq, last_seen.abs())

        # A step moves each parameter by about lr, and so a row by up to lr times the 1-norm of
        # its gradient. The norm in the Gram matrix is at least that 1-norm.
        step = lr * self._weighting.gradients.gram.diagonal().sqrt()
        noise = _SIGNIFICANT * (values.covariance.diagonal() * self._spread).sqrt()
        significant = mean_violation > step + noise
        if len(self._blocks) == _BLOCKS:
            scatter, block_mean = torch.std_mean(torch.stack(list(self._blocks)), 0)
            block_noise = _SIGNIFICANT_IN_BLOCKS * scatter / _BLOCKS**0.5
            significant |= block_mean * latest.sign() > step + block_noise
        # The means lag, so the last sighting must agree with them.
        still_violated = last_violation > step
        well_known = values.current & (values.sightings >= _MIN_SIGHTINGS)
        clear = is_constraint & significant & still_violated & well_known
        return mean_violation.minimum(last_violation).where(clear, 0)

    def _warn(self, violations: list[float]) -> None:
        names = row_names(self._weighting.sizes)
        found = [f"{name} by {v:.2g}" for name, v in zip(names, violations, strict=True) if v > 0]
        if not found:
            return
        self._warned = True
        when = "lr has all but vanished" if self._ending else "they have stopped improving"
        warn_caller(
            f"constraints are broken, and {when}: {listed(found)}. "
            "Either they have no common solution within the bounds, or the run needs more steps, "
            "a larger lr or larger batches"
        )
