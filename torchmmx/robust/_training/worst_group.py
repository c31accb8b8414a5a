"""`WorstGroupLoss`: the worst group's loss on minibatches, by group DRO (Sagawa et al., 2020).

The groups' weights follow exponentiated gradient ascent. A batch may lack some groups, so the loss
also tracks the usual interval between a group's *visits*: the calls whose batch has it.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmmx._arguments import check_nonnegative
from torchmmx._ranks import in_group

from .._board import Log, Writer, group_names
from .._models import group_sums, widened

# A group's log weight stays this close to the largest, so one huge loss is soon forgotten.
_MAX_LOG_RATIO = 20.0
_VISIT_MEMORY = 100  # a group's usual interval is a mean over about so many of its last visits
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
    _calls: Tensor  # in training mode
    # These buffers have an entry for each group.
    _log_weights: Tensor  # the largest is 0
    _means: Tensor  # the last finite mean loss, or NaN if there has been none
    _visits: Tensor
    _absences: Tensor  # calls since the last visit
    _intervals: Tensor  # the running mean of the calls from one visit to the next

    def __init__(
        self,
        groups: int | Iterable[str],
        step_size: float = 0.01,
        *,
        writer: Writer | None = None,
        log_every: int = 50,
    ) -> None:
        super().__init__()
        check_nonnegative(step_size, "step_size")
        self._names = group_names(groups)
        self._step_size = step_size
        self._log = Log(writer, log_every)
        # The state follows the losses to their device, so the module needs no `.to()`.
        self.register_buffer("_log_weights", torch.zeros(len(self._names), device="cpu"))
        self.register_buffer("_means", torch.full_like(self._log_weights, torch.nan))
        self.register_buffer("_calls", torch.zeros((), dtype=torch.int64, device="cpu"))
        for name, start in self._initial_visit_buffers().items():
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
            self._move_buffers(sums.device)
            if self.training:
                sums, counts = _pooled(sums, counts)
                self._count_visits(counts > 0)
                self._update_weights(sums.detach() / counts)
        if self.training:
            # A group that comes once in k calls counts k times, which makes the gradient unbiased.
            weights = self._weights_among(self._visits > 0) * self._intervals
        else:
            weights = self._weights_among(counts > 0)
        return (weights * sums / counts.clamp_min(1)).sum()

    def _move_buffers(self, device: torch.device) -> None:
        """Move the groups' state to ``device``, in at least float32 even after ``half()``."""
        for name, buffer in list(self.named_buffers()):
            if name != "_calls":  # the host reads it in every call
                moved = buffer.to(device)
                setattr(self, name, widened(moved) if moved.is_floating_point() else moved)

    def _weights_among(self, members: Tensor) -> Tensor:
        """Weights that add up to 1 over the mask ``members``, and are 0 elsewhere."""
        return self._log_weights.masked_fill(~members, -torch.inf).softmax(0)

    def _initial_visit_buffers(self) -> dict[str, Tensor]:
        zeros = torch.zeros(len(self._names), dtype=torch.int64, device="cpu")
        return {"_visits": zeros, "_absences": zeros.clone(), "_intervals": zeros + 1.0}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Version 1 did not count visits.
        if prefix + "_log_weights" in state:
            for name, start in self._initial_visit_buffers().items():
                state.setdefault(prefix + name, start)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, start in self._initial_visit_buffers().items():
            self._buffers.setdefault(name, start)

    def _count_visits(self, present: Tensor) -> None:
        self._visits = self._visits + present
        interval = self._absences + 1
        change = (interval - self._intervals) / self._visits.clamp(1, _VISIT_MEMORY)
        self._intervals = self._intervals + present * change
        self._absences = interval * ~present

    def _update_weights(self, means: Tensor) -> None:
        """Add step_size times each group's last mean loss to its log weight."""
        # An absent group's mean is NaN, and autocast can make any mean overflow.
        self._means = torch.where(means.isfinite(), means.to(self._means), self._means)
        # A group that is yet to come or long gone gets the others' weighted mean, and so keeps its
        # weight. On an old loss it could take all the weight, and leave no gradient to the others.
        known = ~self._means.isnan() & (self._absences <= _OVERDUE * self._intervals)
        weighted_mean = (self._weights_among(known) * self._means).nansum()
        losses = torch.where(known, self._means, weighted_mean)
        raised = self._log_weights + self._step_size * losses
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
