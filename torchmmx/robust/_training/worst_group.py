"""The worst group's loss, by minibatch."""

import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmmx._inner import in_group

from .._board import Log, Writer, group_names
from .._checks import check_size
from .._models import group_sums, widened

# A group's log weight stays this close to the largest, so one huge loss is soon forgotten.
_MAX_LOG_RATIO = 20.0
_VISITS = 100  # a group's usual interval is a mean over about so many of its last visits
_OVERDUE = 5  # usual intervals after which a group's last mean is no longer trusted


class WorstGroupLoss(nn.Module):
    """``criterion(losses, groups)``: group means, weighted towards the groups that do worst.

    This is group DRO. Each call in training mode multiplies a group's weight by
    exp(step_size * its mean loss). A group that a batch lacks is given its last mean.
    A group that is in one batch of k counts k times in that batch, so that on average the
    gradient is that of the weighted sum of all groups. In eval mode it is the weighted mean of the
    groups in the batch, under the weights learnt so far, and so at most the worst group's loss.

    Under torch.distributed, a call in training mode pools the ranks' batches, so every rank must
    make it. The ranks keep equal weights, and DDP's averaged gradient is that of the pooled batch.

    Args:
        groups: The number of groups, or their names.
        step_size: How fast the weights move, per unit of loss.
        writer: A SummaryWriter for each group's loss and weight.
        log_every: Calls between points of the curves.
    """

    _version = 2
    _log_weights: Tensor
    _means: Tensor
    _calls: Tensor
    _visits: Tensor
    _absences: Tensor
    _intervals: Tensor

    def __init__(
        self,
        groups: int | Iterable[str],
        step_size: float = 0.01,
        *,
        writer: Writer | None = None,
        log_every: int = 50,
    ) -> None:
        super().__init__()
        check_size("step_size", step_size)
        self._names, self._step_size = group_names(groups), step_size
        self._log = Log(writer, log_every)
        # The state follows the losses to their device, so the module needs no `.to()`.
        self.register_buffer("_log_weights", torch.zeros(len(self._names), device="cpu"))
        self.register_buffer("_means", torch.full_like(self._log_weights, torch.nan))
        self.register_buffer("_calls", torch.zeros((), dtype=torch.int64, device="cpu"))
        for name, start in self._attendance().items():
            self.register_buffer(name, start)

    @property
    def weights(self) -> Tensor:
        """The groups' weights, which add up to 1."""
        return self._log_weights.softmax(0)

    def forward(self, losses: Tensor, groups: Tensor) -> Tensor:
        """``losses`` (B,) are the examples' own, and ``groups`` (B,) their group numbers."""
        sums, counts = group_sums(losses, groups, len(self._names))
        # State that was made in inference mode could not be loaded into later.
        with torch.inference_mode(False):
            for name, buffer in list(self.named_buffers()):
                if name != "_calls":
                    moved = buffer.to(sums.device)
                    setattr(self, name, widened(moved) if moved.is_floating_point() else moved)
            if self.training:
                sums, counts = _pooled(sums, counts)
                self._attend(counts > 0)
                self._update(sums.detach() / counts)
        if self.training:
            weights = self._weights_among(self._visits > 0) * self._intervals
        else:
            weights = self._weights_among(counts > 0)
        return (weights * sums / counts.clamp_min(1)).sum()

    def _weights_among(self, members: Tensor) -> Tensor:
        return self._log_weights.masked_fill(~members, -torch.inf).softmax(0)

    def _attendance(self) -> dict[str, Tensor]:
        """At the start: each group's visits, the calls since its last, and its mean interval."""
        none = torch.zeros(len(self._names), dtype=torch.int64, device="cpu")
        return {"_visits": none, "_absences": none.clone(), "_intervals": none + 1.0}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Version 1 kept no attendance.
        if prefix + "_log_weights" in state:
            for name, start in self._attendance().items():
                state.setdefault(prefix + name, start)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, start in self._attendance().items():
            self._buffers.setdefault(name, start)

    def _attend(self, present: Tensor) -> None:
        self._visits = self._visits + present
        change = (self._absences + 1 - self._intervals) / self._visits.clamp(1, _VISITS)
        self._intervals = self._intervals + present * change
        self._absences = (self._absences + 1) * ~present

    def _update(self, means: Tensor) -> None:
        # An absent group's mean is NaN, and so is one that overflowed under autocast.
        self._means = torch.where(means.isfinite(), means.to(self._means), self._means)
        # A group that is yet to come or long gone keeps its weight. Else it could take all the
        # weight on an old loss, and leave no gradient to the groups that are there.
        known = ~self._means.isnan() & (self._absences <= _OVERDUE * self._intervals)
        pace = (self._weights_among(known) * self._means).nansum()
        gains = torch.where(known, self._means, pace)
        raised = self._log_weights + self._step_size * gains
        self._log_weights = (raised - raised.max()).clamp_min(-_MAX_LOG_RATIO)
        self._report(int(self._calls))
        self._calls = self._calls + 1

    def _report(self, step: int) -> None:
        if self._log.due(step):
            means = zip(self._names, self._means.tolist(), strict=True)
            seen = {name: mean for name, mean in means if not math.isnan(mean)}
            weights = dict(zip(self._names, self.weights.tolist(), strict=True))
            self._log.scalars("group_loss", seen, step)
            self._log.scalars("group_weight", weights, step)
            self._log.scalars("train", {"worst_group_loss": max(seen.values(), default=None)}, step)


def _pooled(sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Totals over all ranks. The gradient is this rank's times their number, as DDP divides."""
    if not in_group():
        return sums, counts
    totals = torch.stack([sums.detach(), counts])
    dist.all_reduce(totals)
    return totals[0] + dist.get_world_size() * (sums - sums.detach()), totals[1]
