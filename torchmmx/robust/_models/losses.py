"""Losses with one value per example, and the divergence that TRADES pairs with each of them.

A loss has one or more *terms* for each example, such as one for each pixel. An example's value is
the mean of those terms whose label is not ignored. A loss of None stands for cross-entropy.
"""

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
    squeezed,
    widened,
)

Loss = Callable[[Any, Tensor], Tensor]
"""``loss(outputs, targets)``, not reduced over the batch."""

Divergence = Callable[[Tensor, Tensor], Tensor]
"""``divergence(perturbed scores, clean scores)``, of shape (B, terms)."""

Link = Callable[[Tensor], Tensor]
"""Maps a model's scores to the targets that they predict, as a sigmoid does for a binary logit."""

CLASS_LOSSES = (nn.CrossEntropyLoss, nn.NLLLoss)
BINARY_LOSSES = (nn.BCELoss, nn.BCEWithLogitsLoss)
_ELEMENTWISE_LOSSES = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss, *BINARY_LOSSES)

# Tried in this order on an unknown loss: for a regression, binary labels, soft classes and counts.
_LINKS: tuple[Link, ...] = (torch.clone, torch.sigmoid, partial(torch.softmax, dim=1), torch.exp)
# The step that tests a link. It is small enough for a loss's gradient to outweigh its curvature.
_TEST_STEP = 1e-3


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
    """`means_and_counts` for logits (B, classes, positions) and labels (B, positions)."""
    values = F.cross_entropy(logits, labels, reduction="none")
    return labelled_mean(values, labels), (labels != IGNORED).sum(1)


def cross_entropy_surrogate(logits: Tensor, labels: Tensor) -> Tensor:
    """A value for each example, (B,), that has the same maximisers as `cross_entropy`.

    With one position it is the log odds of an error, log Σ exp(z_wrong - z_right). Cross-entropy
    is the softplus of that, so its gradient vanishes on a confident model, and this one's does not.
    """
    if labels.shape[1] > 1:
        return cross_entropy(logits, labels)[0]
    return margins(logits, labels).logsumexp(1)[:, 0]


def loss_terms(loss: Loss, outputs: Any, targets: Tensor) -> Tensor:
    """The user's loss as (B, terms), in at least float32."""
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
    """A mask of the loss's ``values`` (B, terms) that belong to a label that it does not ignore."""
    everything = torch.ones_like(values, dtype=torch.bool)
    has_label_per_term = not targets.is_floating_point() and targets.numel() == values.numel()
    if not has_label_per_term:
        return everything
    if isinstance(loss, CLASS_LOSSES):
        return targets.reshape(values.shape) != loss.ignore_index
    if targets[0].numel() == 1:
        return everything
    # A function does not say what it ignores, so there are two guesses, the better one last. If
    # the loss or the outputs do not allow one of them, the one before it stands.
    kept = everything
    with suppress(TypeError, AttributeError, KeyError, IndexError, ValueError, RuntimeError):
        scores = scores_in(outputs, len(targets))
        # A label that is no class index is ignored.
        if (arranged := by_class(scores, targets)) is not None:
            labels = targets.reshape(values.shape)
            kept = (labels >= 0) & (labels < max(2, arranged.shape[1]))
        # An ignored term is 0 whichever class is ahead, so try scores in both orders.
        ramp = torch.linspace(0.25, 0.75, scores.numel(), device=scores.device).to(scores.dtype)
        rising, falling = ramp.view(scores.shape), (1 - ramp).view(scores.shape)
        kept = (loss_terms(loss, rising, targets) != 0) | (loss_terms(loss, falling, targets) != 0)
    return kept | (values != 0)


def _paired(loss: Loss, outputs: Any, targets: Tensor) -> Tensor:
    """The loss of each example's output against its own target.

    Outputs (B,) and targets (B, 1), or the reverse, would broadcast to all B² pairs. Torch's
    elementwise losses are known to do so. Any other loss is called again if its result shows it.
    """
    if isinstance(loss, _ELEMENTWISE_LOSSES) and _differs_only_by_squeezing(outputs, targets):
        outputs = outputs.reshape(targets.shape)
    values = loss(outputs, targets)
    if _has_all_pairs(values, targets) and _differs_only_by_squeezing(outputs, targets):
        with suppress(RuntimeError, IndexError):  # it needs the shape that the model gives
            return loss(outputs.reshape(targets.shape), targets)
    return values


def _differs_only_by_squeezing(outputs: Any, targets: Tensor) -> bool:
    if not isinstance(outputs, Tensor) or outputs.shape == targets.shape:
        return False
    return squeezed(outputs.shape) == squeezed(targets.shape)


def _has_all_pairs(values: object, targets: Tensor) -> bool:
    """Whether ``values`` has the shape of a loss of every example against every target."""
    count = len(targets)
    if not isinstance(values, Tensor) or count == 1:
        return False
    return values.shape[:2] == (count, count) and values.numel() == count * targets.numel()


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
    """KL(p ‖ q) over dimension 1, where p = softmax(``clean``) and q = softmax(``logits``)."""
    # log_softmax stays finite where a probability rounds to 0.
    log_q, log_p = logits.log_softmax(1), clean.log_softmax(1)
    p = log_p.exp()
    # 0 log 0 is 0. For a class that is masked with -inf, the difference would be NaN.
    return (p * (log_p - log_q).masked_fill(p == 0, 0)).sum(1)


def divergence_for(loss: Loss, scores: Tensor, targets: Tensor) -> Divergence:
    """The divergence that goes with ``loss``, for a model whose clean scores are ``scores``.

    For classes it is their KL divergence. Otherwise it is the loss's excess when the clean
    prediction is the target: the squared distance for the squared error, and each label's KL
    divergence for binary cross-entropy.
    """
    if isinstance(loss, nn.BCEWithLogitsLoss | nn.MultiLabelSoftMarginLoss):
        return _binary_kl
    if isinstance(loss, nn.BCELoss):
        return _binary_kl_of_probabilities
    whole_targets = not targets.is_floating_point() or bool((targets == targets.round()).all())
    if scores.numel() != targets.numel():
        if whole_targets and by_class(scores, targets) is not None:
            return class_kl
    elif isinstance(loss, CLASS_LOSSES):
        return _class_kl_for_soft_targets
    else:
        for link in _LINKS:
            if _is_link_of(link, loss, scores, targets):
                return partial(_excess_loss, loss, link, targets.shape[1:])
        if whole_targets and (targets.abs() <= 1).all():  # labels of 0 and 1, or of -1 and 1
            return _binary_kl
    raise ValueError(
        'method="trades" needs classes, binary labels, or a loss that is least where the outputs '
        'equal the targets; use method="madry" with this loss'
    )


def _class_kl_for_soft_targets(logits: Tensor, clean: Tensor) -> Tensor:
    return class_kl(widened(logits), widened(clean)).reshape(len(logits), -1)


def _excess_loss(
    loss: Loss, link: Link, target_shape: torch.Size, scores: Tensor, clean: Tensor
) -> Tensor:
    """loss(scores, t) - loss(clean, t), with the clean prediction t = link(clean) as the target."""
    scores, clean = widened(scores), widened(clean)
    predicted = link(clean).reshape(len(clean), *target_shape)
    return loss_terms(loss, scores, predicted) - loss_terms(loss, clean, predicted)


def _binary_kl(logits: Tensor, clean: Tensor) -> Tensor:
    """The KL divergence of each binary label, whose logit z stands for the classes (0, z)."""

    def two_classes(z: Tensor) -> Tensor:
        return F.pad(widened(z).reshape(len(z), 1, -1), (0, 0, 1, 0))

    return class_kl(two_classes(logits), two_classes(clean))


def _binary_kl_of_probabilities(scores: Tensor, clean: Tensor) -> Tensor:
    eps = torch.finfo(widened(scores).dtype).eps  # keeps the logits of 0 and 1 finite
    return _binary_kl(widened(scores).logit(eps), widened(clean).logit(eps))


def _is_link_of(link: Link, loss: Loss, like: Tensor, targets: Tensor) -> bool:
    """Whether loss(z, link(s)) has its minimum at z = s, as tested by a step to either side."""
    # Irregular scores in [0.1, 0.9] and irregular steps, made without a random generator.
    index = torch.arange(like.numel(), device=like.device, dtype=widened(like).dtype).view_as(like)
    scores = 0.5 + 0.4 * index.cos()
    step = _TEST_STEP * (1.5 + index.sin())
    excess = partial(_excess_loss, loss, link, targets.shape[1:])
    try:
        excesses = [excess(scores + step, scores), excess(scores - step, scores)]
    except (RuntimeError, IndexError):  # it takes no real numbers for targets, or not this shape
        return False
    return bool((torch.stack(excesses).sum(2) >= 0).all())
