"""How far a prediction has moved from the clean one, in the terms of its task. For TRADES."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._losses import CLASS_LOSSES, Loss, terms
from ._outputs import by_class, widened

Divergence = Callable[[Tensor, Tensor], Tensor]
"""Of the perturbed and the clean scores, with a row of terms for each example."""

Link = Callable[[Tensor], Tensor]
"""From a model's scores to the targets that they predict."""

_LINKS: tuple[Link, ...] = (torch.clone, torch.sigmoid, partial(torch.softmax, dim=1), torch.exp)
_NUDGE = 1e-3  # small enough for a loss's slope to outweigh its curvature


def between_classes(logits: Tensor, clean: Tensor) -> Tensor:
    """KL(clean ‖ perturbed), from log-probabilities: a probability of 0 has no finite log."""
    log_q, log_p = logits.log_softmax(1), clean.log_softmax(1)
    return (log_p.exp() * (log_p - log_q)).sum(1)


def divergence_for(loss: Loss | None, scores: Tensor, targets: Tensor) -> Divergence:
    """The divergence that goes with ``loss``.

    Without classes, it is the loss's excess when the clean prediction is the target: the squared
    distance for the squared error, and each label's KL for binary cross-entropy.
    """
    if loss is None:
        return between_classes
    if isinstance(loss, nn.BCEWithLogitsLoss | nn.MultiLabelSoftMarginLoss):
        return _between_labels
    if isinstance(loss, nn.BCELoss):
        return _between_probabilities
    whole = not targets.is_floating_point() or bool((targets == targets.round()).all())
    if scores.numel() != targets.numel():
        if whole and by_class(scores, targets) is not None:
            return between_classes
    elif isinstance(loss, CLASS_LOSSES):  # with soft targets
        return lambda new, old: between_classes(widened(new), widened(old)).reshape(len(new), -1)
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
    return terms(loss, scores, predicted) - terms(loss, clean, predicted)


def _between_labels(logits: Tensor, clean: Tensor) -> Tensor:
    pairs = (F.pad(widened(z).reshape(len(z), 1, -1), (0, 0, 1, 0)) for z in (logits, clean))
    return between_classes(*pairs)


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
