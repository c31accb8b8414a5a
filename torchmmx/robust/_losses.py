"""Losses with one value per example."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._outputs import (
    IGNORED,
    as_labels,
    as_logits,
    by_class,
    labelled_mean,
    margins,
    scores_in,
    widened,
)

Loss = Callable[[Any, Tensor], Tensor]
"""``loss(outputs, targets)``, not reduced over the batch."""

CLASS_LOSSES = (nn.CrossEntropyLoss, nn.NLLLoss)
BINARY_LOSSES = (nn.BCELoss, nn.BCEWithLogitsLoss)


def per_example(loss: Loss | None, outputs: Any, targets: Tensor) -> Tensor:
    """The loss, or cross-entropy for None, as each example's mean over what is labelled: (B,)."""
    return means_and_counts(loss, outputs, targets)[0]


def means_and_counts(loss: Loss | None, outputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
    """`per_example`, and the number of terms in each mean."""
    if loss is None:
        logits = as_logits(outputs, targets)
        return cross_entropy(logits, as_labels(targets, logits))
    values = terms(loss, outputs, targets)
    counts = counted(loss, outputs, targets, values).sum(1)
    return values.sum(1) / counts.clamp_min(1), counts


def cross_entropy(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The default loss, in the form of `means_and_counts`."""
    values = F.cross_entropy(logits, labels, reduction="none")
    return labelled_mean(values, labels), (labels != IGNORED).sum(1)


def smooth_lead(logits: Tensor, labels: Tensor) -> Tensor:
    """A value for each example that has the maximisers of `cross_entropy`."""
    if labels.shape[1] > 1:
        return cross_entropy(logits, labels)[0]
    # Cross-entropy is softplus of this, which cannot saturate.
    return margins(logits, labels).logsumexp(1)[:, 0]


def terms(loss: Loss, outputs: Any, targets: Tensor) -> Tensor:
    """The caller's loss, with a row of terms for each example."""
    try:
        values = _paired(loss, outputs, targets)
    except (TypeError, AttributeError, KeyError):
        if isinstance(outputs, Tensor):
            raise
        # The loss is offered the whole outputs first, since it may want more than the logits.
        values = _paired(loss, scores_in(outputs, len(targets)), targets)
    if not isinstance(values, Tensor) or values.shape[:1] != (len(targets),):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise ValueError(
            f"loss must return one value for each of the {len(targets)} examples, but returned "
            f'{found}; use reduction="none"'
        )
    return widened(values).reshape(len(targets), -1)


def counted(loss: Loss, outputs: Any, targets: Tensor, values: Tensor) -> Tensor:
    """Which of the loss's ``values`` belong to a label that it does not ignore."""
    everything = torch.ones_like(values, dtype=torch.bool)
    if targets.is_floating_point() or targets.numel() != values.numel():
        return everything
    if isinstance(loss, CLASS_LOSSES):
        return targets.reshape(values.shape) != loss.ignore_index
    if targets[0].numel() == 1:
        return everything
    # A function does not say what it ignores. Such a term is 0 whichever class is ahead.
    kept = everything
    with suppress(TypeError, AttributeError, KeyError, IndexError, ValueError, RuntimeError):
        scores = scores_in(outputs, len(targets))
        if (classes := by_class(scores, targets)) is not None:
            # This stands if the loss needs more of the outputs than the logits.
            labels = targets.reshape(values.shape)
            kept = (labels >= 0) & (labels < max(2, classes.shape[1]))
        ramp = torch.linspace(0.25, 0.75, scores.numel(), device=scores.device).to(scores.dtype)
        rising, falling = (terms(loss, r.view(scores.shape), targets) for r in (ramp, 1 - ramp))
        kept = (rising != 0) | (falling != 0)
    return kept | (values != 0)


def _paired(loss: Loss, outputs: Any, targets: Tensor) -> Tensor:
    """The loss, taken again if it broadcast each example's output against every target."""
    values, count = loss(_aligned(loss, outputs, targets), targets), len(targets)
    if (
        isinstance(outputs, Tensor)
        and isinstance(values, Tensor)
        and count > 1
        and values.shape[:2] == (count, count)
        and values.numel() == count * targets.numel()
        and outputs.shape != targets.shape
        and outputs.squeeze().shape == targets.squeeze().shape
    ):
        with suppress(RuntimeError, IndexError):  # it needs the shape that the model gives
            return loss(outputs.reshape(targets.shape), targets)
    return values


def _aligned(loss: Loss, outputs: Any, targets: Tensor) -> Any:
    """Keep torch's elementwise losses from broadcasting squeezed outputs (B,) against (B, 1)."""
    elementwise = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss, *BINARY_LOSSES)
    if isinstance(loss, elementwise) and isinstance(outputs, Tensor):
        sizes = [[size for size in each.shape if size > 1] for each in (outputs, targets)]
        return outputs.reshape(targets.shape) if sizes[0] == sizes[1] else outputs
    return outputs


def group_sums(losses: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The total loss and the number of examples in each of ``count`` groups."""
    if not isinstance(losses, Tensor) or not isinstance(groups, Tensor):
        raise TypeError("losses and groups must be tensors, with one entry per example")
    if losses.ndim != 1 or losses.shape != groups.shape or not len(losses):
        raise ValueError(
            f"losses and groups must both have shape (B,) with B >= 1, not {tuple(losses.shape)} "
            f'and {tuple(groups.shape)}; use reduction="none" for the losses'
        )
    numbers = groups.long()
    if not ((numbers == groups) & (numbers >= 0) & (numbers < count)).all():
        raise ValueError(f"groups must hold whole numbers from 0 to {count - 1}")
    losses, numbers = widened(losses), numbers.to(losses.device)
    zeros = losses.new_zeros(count)
    return zeros.index_add(0, numbers, losses), zeros.index_add(0, numbers, torch.ones_like(losses))
