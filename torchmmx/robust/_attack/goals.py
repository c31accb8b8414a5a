"""What an attack maximises: a loss, the margin of a wrong class, or the share of wrong pixels."""

import math

import torch
from torch import Tensor

from .._models import (
    ROW_ERRORS,
    Forward,
    LogitReader,
    Loss,
    as_labels,
    labelled_mean,
    loss_terms,
    margins,
)
from .region import Objective

# By how much logits may differ in another batch, as a share of their standard deviation.
_MODULE_TOLERANCE = 0.02  # more than a change of batch size causes, even in bfloat16
_FUNCTION_TOLERANCE = 1e-4  # rounding in float32 alone, as a function may well hold a side input

# The width of the sigmoid that smooths the count of wrong pixels, as a share of an image's mean
# absolute margin. Pixels whose margin is much further from 0 add little to the gradient.
_SIGMOID_WIDTH = 0.5

# Sizes of the noise, relative to the largest input, that should drive a logit out of [0, 1].
_NOISE_SCALES = (1.0, 10.0, 100.0)
# A score that stays in [0, 1] must vary by more than this, or it may be a nearly constant logit.
_MIN_PROBABILITY_RANGE = 0.5


class AttackGoal:
    """One value per example, to be raised as far as it goes."""

    threshold = math.inf
    """An example whose value is above this is broken, and needs no more search."""
    outputs_vary: Tensor | bool = False
    """Whether the model is known to give different outputs for different examples."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def objective(self, rows: Tensor | None = None, classes: Tensor | None = None) -> Objective:
        """The objective for the examples numbered ``rows``, aimed at their entries of ``classes``.

        This goal has no classes and no finite `threshold`, so ``rows`` must be the whole batch.
        """
        return self._objective

    def target_classes(self, restart: int) -> Tensor | None:
        """The class that each example aims at in a restart, (B,), or None if there are none."""
        return None


class MisclassificationGoal(AttackGoal):
    """The margin z_wrong - z_right of the logits, which unlike cross-entropy does not saturate.

    The wrong class is the one that is aimed at, or else the one with the largest logit.
    """

    threshold = 0.0

    def __init__(
        self, forward: Forward, read: LogitReader, clean: Tensor, logits: Tensor, labels: Tensor
    ) -> None:
        """``logits`` (B, classes, 1) are those at ``clean``, and ``labels`` is (B, 1)."""
        self._forward = forward
        self._read = read
        self._clean = clean
        self._labels = labels
        # The likeliest wrong class comes first. The right one comes last, and is dropped.
        order = margins(logits, labels)[..., 0].argsort(dim=1, descending=True, stable=True)
        self._wrong_classes = order[:, :-1]
        self.outputs_vary = (logits != logits[0]).any()
        self._takes_subsets = self._agrees_on_a_subset(logits)

    def objective(self, rows: Tensor | None = None, classes: Tensor | None = None) -> Objective:
        def margin(inputs: Tensor) -> Tensor:
            of_each_class = self._margins(inputs, rows)
            if classes is None:
                return of_each_class.amax(1)
            return of_each_class.gather(1, classes[rows, None])[:, 0]

        return margin

    def target_classes(self, restart: int) -> Tensor:
        return self._wrong_classes[:, restart % self._wrong_classes.shape[1]]

    def best_wrong_classes(self, inputs: Tensor) -> Tensor:
        """Each example's wrong class with the largest logit at ``inputs``."""
        return self._margins(inputs, None).argmax(1)

    def _margins(self, inputs: Tensor, rows: Tensor | None) -> Tensor:
        """The margins (len(inputs), classes), where ``inputs`` perturb the examples ``rows``."""
        labels = self._labels if rows is None else self._labels[rows]
        if rows is None:
            _, logits = self._read(self._forward, inputs, labels)
        elif self._takes_subsets:
            _, logits = self._read(self._forward[rows], inputs, labels)
        else:
            whole_batch = self._clean.index_copy(0, rows, inputs)
            _, logits = self._read(self._forward, whole_batch, self._labels)
            logits = logits[rows]
        return margins(logits, labels)[..., 0]

    def _agrees_on_a_subset(self, logits: Tensor) -> bool:
        """Whether the model gives the same logits for all examples but the first, in reverse order.

        A model that holds a side input of its own does not, and must always see the whole batch.
        """
        if len(logits) == 1:
            return False
        rows = torch.arange(len(logits) - 1, 0, -1, device=logits.device)
        try:
            _, repeated = self._read(self._forward[rows], self._clean[rows], self._labels[rows])
        except ROW_ERRORS:
            return False
        if repeated.shape != logits[rows].shape:
            return False
        is_module = isinstance(self._forward.model, torch.nn.Module)
        tolerance = _MODULE_TOLERANCE if is_module else _FUNCTION_TOLERANCE
        return bool(((repeated - logits[rows]).abs() <= tolerance * logits.std()).all())


def loss_goal(forward: Forward, targets: Tensor, loss: Loss) -> AttackGoal:
    """The goal of raising each example's mean of the user's ``loss``."""
    return AttackGoal(lambda inputs: loss_terms(loss, forward(inputs), targets).mean(1))


def classifier_goal(
    forward: Forward, read: LogitReader, clean: Tensor, targets: Tensor
) -> AttackGoal:
    """The goal of making a classifier wrong, on each example or on most of its pixels.

    This also settles whether ``read`` takes the model's scores for probabilities.
    """
    logits = read(forward, clean, targets)[1].detach()
    if not read.probabilities and _stays_a_probability(forward, read, clean, logits, targets):
        read.probabilities = True
        logits = read(forward, clean, targets)[1].detach()
    labels = as_labels(targets, logits)
    if labels.shape[1] == 1:
        return MisclassificationGoal(forward, read, clean, logits, labels)
    mean_margin = labelled_mean(margins(logits, labels).amax(1).abs(), labels)[:, None]
    width = (_SIGMOID_WIDTH * mean_margin).clamp_min(torch.finfo(mean_margin.dtype).tiny)

    def wrong_pixels(inputs: Tensor) -> Tensor:
        _, perturbed_logits = read(forward, inputs, targets)
        margin = margins(perturbed_logits, labels).amax(1)
        # The count of errors has no gradient, so a smoothed count is added to give a direction.
        return labelled_mean((margin > 0) + (margin / width).sigmoid(), labels)

    return AttackGoal(wrong_pixels)


@torch.no_grad()
def _stays_a_probability(
    forward: Forward, read: LogitReader, clean: Tensor, logits: Tensor, targets: Tensor
) -> bool:
    """Whether a single score stays in [0, 1] under huge noise, and covers much of that range.

    This recognises a probability where autograd's graph does not show how it was made.
    """
    if logits.shape[1] != 2:
        return False
    # A single score z has been read as the two logits (0, z).
    if not ((logits[:, :1] == 0) & (logits >= 0) & (logits <= 1)).all():
        return False
    noise = torch.randn_like(clean) * clean.abs().max()
    scales = [sign * scale for scale in _NOISE_SCALES for sign in (1, -1)]
    try:
        noisy = [read(forward, clean + scale * noise, targets)[1] for scale in scales]
    except ROW_ERRORS:  # the model checks the range of its inputs
        noisy = []
    low, high = torch.stack([logits, *noisy])[:, :, 1].aminmax()
    return bool((low >= 0) & (high <= 1) & (high - low > _MIN_PROBABILITY_RANGE))
