"""Losses with one value per example."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

Loss = Callable[[Tensor, Tensor], Tensor]
"""``loss(outputs, targets)``, not reduced over the batch."""

_OTHER_TASKS = (
    "for any other task pass a loss with one value per example, "
    'such as loss=nn.MSELoss(reduction="none")'
)


def per_example(loss: Loss | None, outputs: Tensor, targets: Tensor) -> Tensor:
    """The loss, or cross-entropy for None, averaged over all dimensions but the first: (B,)."""
    values = (cross_entropy if loss is None else loss)(outputs, targets)
    if not isinstance(values, Tensor) or values.shape[:1] != (len(targets),):
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise ValueError(
            f"loss must return one value for each of the {len(targets)} examples, but returned "
            f'{found}; use reduction="none"'
        )
    return widened(values).reshape(len(targets), -1).mean(1)


def widened(values: Tensor) -> Tensor:
    """``values`` in at least float32."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def as_logits(outputs: Tensor) -> Tensor:
    """Class scores (B, C). A single logit z is the two classes (0, z)."""
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"the model must return a tensor of logits, not {type(outputs).__name__}; "
            f"{_OTHER_TASKS}"
        )
    if outputs.ndim not in (1, 2):
        raise ValueError(
            f"the model must return logits of shape (B, classes), not {tuple(outputs.shape)}; "
            f"{_OTHER_TASKS}"
        )
    logits = widened(outputs).reshape(len(outputs), -1)
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def as_labels(targets: Tensor, logits: Tensor) -> Tensor:
    """Class indices (B,), checked against the logits."""
    count, classes = logits.shape
    if targets.numel() == count:
        labels = targets.reshape(count).long()
        if ((labels == targets.reshape(count)) & (labels >= 0) & (labels < classes)).all():
            return labels
    raise ValueError(
        f"targets must hold one class index from 0 to {classes - 1} per example; {_OTHER_TASKS}"
    )


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    """The default loss, for any number of classes or one logit."""
    logits = as_logits(outputs)
    return F.cross_entropy(logits, as_labels(targets, logits), reduction="none")


def margins(logits: Tensor, labels: Tensor) -> Tensor:
    """How far each wrong class is ahead of the right one, (B, C); -inf for the right one."""
    right = labels[:, None]
    return (logits - logits.gather(1, right)).scatter(1, right, -torch.inf)


def divergence(outputs: Tensor, clean_outputs: Tensor) -> Tensor:
    """KL(clean ‖ perturbed), from log-probabilities: a probability of 0 has no finite log."""
    log_q, log_p = (as_logits(each).log_softmax(1) for each in (outputs, clean_outputs))
    return (log_p.exp() * (log_p - log_q)).sum(1)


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
