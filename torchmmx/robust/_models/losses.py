"""Losses with one value per example."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .outputs import (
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

Divergence = Callable[[Tensor, Tensor], Tensor]
"""Of the perturbed and the clean scores, with a row of terms for each example."""

Link = Callable[[Tensor], Tensor]
"""From a model's scores to the targets that they predict."""

_LINKS: tuple[Link, ...] = (torch.clone, torch.sigmoid, partial(torch.softmax, dim=1), torch.exp)
_NUDGE = 1e-3  # small enough for a loss's slope to outweigh its curvature


def per_example(loss: Loss | None, outputs: Any, targets: Tensor) -> Tensor:
    """The loss, or cross-entropy for None, as each example's mean over what is labelled: (B,)."""
    return means_and_counts(loss, outputs, targets)[0]


def default_loss(outputs: Any, targets: Tensor) -> Tensor:
    """Cross-entropy as a `Loss`, which is how the first release's pickles hold it."""
    return per_example(None, outputs, targets)


def means_and_counts(loss: Loss | None, outputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
    """`per_example`, and the number of terms in each mean."""
    if loss is None:
        logits = as_logits(outputs, targets)
        return cross_entropy(logits, as_labels(targets, logits))
    values = loss_terms(loss, outputs, targets)
    counts = labelled_terms(loss, outputs, targets, values).sum(1)
    return values.sum(1) / counts.clamp_min(1), counts


def cross_entropy(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The default loss, in the form of `means_and_counts`."""
    values = F.cross_entropy(logits, labels, reduction="none")
    return labelled_mean(values, labels), (labels != IGNORED).sum(1)


def cross_entropy_surrogate(logits: Tensor, labels: Tensor) -> Tensor:
    """A value for each example that has the maximisers of `cross_entropy`."""
    if labels.shape[1] > 1:
        return cross_entropy(logits, labels)[0]
    # Cross-entropy is softplus of this, which cannot saturate.
    return margins(logits, labels).logsumexp(1)[:, 0]


def loss_terms(loss: Loss, outputs: Any, targets: Tensor) -> Tensor:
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


def labelled_terms(loss: Loss, outputs: Any, targets: Tensor, values: Tensor) -> Tensor:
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
        rising, falling = (
            loss_terms(loss, r.view(scores.shape), targets) for r in (ramp, 1 - ramp)
        )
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


def class_kl(logits: Tensor, clean: Tensor) -> Tensor:
    """KL(clean ‖ perturbed), from log-probabilities: a probability of 0 has no finite log."""
    log_q, log_p = logits.log_softmax(1), clean.log_softmax(1)
    return (log_p.exp() * (log_p - log_q)).sum(1)


def divergence_for(loss: Loss | None, scores: Tensor, targets: Tensor) -> Divergence:
    """The divergence that goes with ``loss``.

    Without classes, it is the loss's excess when the clean prediction is the target: the squared
    distance for the squared error, and each label's KL for binary cross-entropy.
    """
    if loss is None:
        return class_kl
    if isinstance(loss, nn.BCEWithLogitsLoss | nn.MultiLabelSoftMarginLoss):
        return _between_labels
    if isinstance(loss, nn.BCELoss):
        return _between_probabilities
    whole = not targets.is_floating_point() or bool((targets == targets.round()).all())
    if scores.numel() != targets.numel():
        if whole and by_class(scores, targets) is not None:
            return class_kl
    elif isinstance(loss, CLASS_LOSSES):  # with soft targets
        return lambda new, old: class_kl(widened(new), widened(old)).reshape(len(new), -1)
    else:
        for link in _LINKS:
            if _is_least_at(link, loss, scores, targets):
                return partial(_excess, loss, link, targets.shape[1:])
        if whole and (targets.abs() <= 1).all():
            return _between_labels
    raise ValueError(
        'method="trades" needs classes, binary labels, or a loss that is least where the outputs '
        'equal the targets; use method="madry" with this loss'
    )


def _excess(loss: Loss, link: Link, shape: torch.Size, scores: Tensor, clean: Tensor) -> Tensor:
    scores, clean = widened(scores), widened(clean)
    predicted = link(clean).reshape(len(clean), *shape)
    return loss_terms(loss, scores, predicted) - loss_terms(loss, clean, predicted)


def _between_labels(logits: Tensor, clean: Tensor) -> Tensor:
    pairs = (F.pad(widened(z).reshape(len(z), 1, -1), (0, 0, 1, 0)) for z in (logits, clean))
    return class_kl(*pairs)


def _between_probabilities(scores: Tensor, clean: Tensor) -> Tensor:
    margin = torch.finfo(widened(scores).dtype).eps
    return _between_labels(widened(scores).logit(margin), widened(clean).logit(margin))


def _is_least_at(link: Link, loss: Loss, like: Tensor, targets: Tensor) -> bool:
    """Whether no nudge of some trial scores lowers the loss against what they predict."""
    waves = torch.arange(like.numel(), device=like.device, dtype=widened(like).dtype).view_as(like)
    trial, nudge = 0.5 + 0.4 * waves.cos(), _NUDGE * (1.5 + waves.sin())
    try:
        excesses = [
            _excess(loss, link, targets.shape[1:], trial + n, trial) for n in (nudge, -nudge)
        ]
    except (RuntimeError, IndexError):  # it takes no real numbers for targets, or not this shape
        return False
    return bool((torch.stack(excesses).sum(2) >= 0).all())
