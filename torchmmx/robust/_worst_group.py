"""The worst group's loss, by minibatch."""

import math
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchmmx._inner import in_group

from ._board import Log, Writer, group_names
from ._checks import check_size
from ._losses import group_sums, widened

# A group's log weight stays this close to the largest, so one huge loss is soon forgotten.
_MAX_LOG_RATIO = 20.0


class WorstGroupLoss(nn.Module):
    """``criterion(losses, groups)``: group means, weighted towards the groups that do worst.

    This is group DRO. Each call in training mode multiplies a group's weight by
    exp(step_size * its mean loss). A group that a batch lacks is given its last mean.

    Under torch.distributed, a call in training mode pools the ranks' batches, so every rank must
    make it. The ranks keep equal weights, and DDP's averaged gradient is that of the pooled batch.

    Args:
        groups: The number of groups, or their names.
        step_size: How fast the weights move, per unit of loss.
        writer: A SummaryWriter for each group's loss and weight.
        log_every: Calls between points of the curves.
    """

    _log_weights: Tensor
    _means: Tensor
    _calls: Tensor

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

    @property
    def weights(self) -> Tensor:
        """The groups' weights, which add up to 1."""
        return self._log_weights.softmax(0)

    def forward(self, losses: Tensor, groups: Tensor) -> Tensor:
        """``losses`` (B,) are the examples' own, and ``groups`` (B,) their group numbers."""
        sums, counts = group_sums(losses, groups, len(self._names))
        # State that was made in inference mode could not be loaded into later.
        with torch.inference_mode(False):
            self._log_weights = widened(self._log_weights.to(sums.device))
            self._means = widened(self._means.to(sums.device))
            if self.training:
                sums, counts = _pooled(sums, counts)
                self._update(sums.detach() / counts)
        weights = self._log_weights.masked_fill(counts == 0, -torch.inf).softmax(0)
        return (weights * sums / counts.clamp_min(1)).sum()

    def _update(self, means: Tensor) -> None:
        # An absent group's mean is NaN, and so is one that overflowed under autocast.
        self._means = torch.where(means.isfinite(), means.to(self._means), self._means)
        # Before its first example a group keeps pace with the average one.
        gains = torch.where(self._means.isnan(), self._means.nanmean(), self._means).nan_to_num(0)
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
