"""What an attack maximises: a loss, the lead of a wrong class, or the share of wrong pixels."""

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
from .ascent import Objective

_SAME = 0.02  # of the logits' spread: more than another batch size changes, even in bfloat16
_EXACT = 1e-4  # the same, in float32
_SOFTNESS = 0.5  # of an image's mean margin: pixels that are much further from 0 count little
_WILD = (1.0, 10.0, 100.0)  # sizes of the noise that would drive a logit out of [0, 1]
_WIDE = 0.5  # probabilities that the noise spreads further than this are no coincidence


class AttackGoal:
    """One value per example, to be raised as far as it goes."""

    enough = math.inf
    """An example whose value is above this needs no more search."""
    tells_apart: Tensor | bool = False
    """Whether the model is known to give different outputs for different examples."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def objective(self, rows: Tensor | None = None, aim: Tensor | None = None) -> Objective:
        """The values of ``rows``, which are all rows unless some can have had `enough`."""
        return self._objective

    def aim(self, run: int) -> Tensor | None:
        """The class that each example's restart number ``run`` aims at."""
        return None


class MisclassificationGoal(AttackGoal):
    """The lead of a wrong class over the right one, which does not saturate."""

    enough = 0.0

    def __init__(
        self, forward: Forward, read: LogitReader, clean: Tensor, logits: Tensor, labels: Tensor
    ) -> None:
        self._forward, self._read, self._clean, self._labels = forward, read, clean, labels
        order = margins(logits, labels)[..., 0].argsort(dim=1, descending=True, stable=True)
        self._wrong_classes = order[:, :-1]
        self.tells_apart = (logits != logits[0]).any()
        self._separable = self._takes_any_rows(logits)

    def objective(self, rows: Tensor | None = None, aim: Tensor | None = None) -> Objective:
        def lead(inputs: Tensor) -> Tensor:
            ahead = self._margins(inputs, rows)
            return ahead.amax(1) if aim is None else ahead.gather(1, aim[rows, None])[:, 0]

        return lead

    def aim(self, run: int) -> Tensor:
        return self._wrong_classes[:, run % self._wrong_classes.shape[1]]

    def leaders(self, inputs: Tensor) -> Tensor:
        """The wrong class that is furthest ahead."""
        return self._margins(inputs, None).argmax(1)

    def _margins(self, inputs: Tensor, rows: Tensor | None) -> Tensor:
        labels = self._labels if rows is None else self._labels[rows]
        if rows is None or self._separable:
            forward = self._forward if rows is None else self._forward[rows]
            logits = self._read(forward, inputs, labels)[1]
        else:
            whole = self._clean.index_copy(0, rows, inputs)
            logits = self._read(self._forward, whole, self._labels)[1][rows]
        return margins(logits, labels)[..., 0]

    def _takes_any_rows(self, logits: Tensor) -> bool:
        """A model that holds a side input of its own must see the whole batch, in its order."""
        if len(logits) == 1:
            return False
        rows = torch.arange(len(logits) - 1, 0, -1, device=logits.device)
        try:
            again = self._read(self._forward[rows], self._clean[rows], self._labels[rows])[1]
        except ROW_ERRORS:
            return False
        if again.shape != logits[rows].shape:
            return False
        # A function is the usual home of such an input, so it must agree but for rounding.
        share = _SAME if isinstance(self._forward.model, torch.nn.Module) else _EXACT
        return bool(((again - logits[rows]).abs() <= share * logits.std()).all())


def loss_goal(forward: Forward, targets: Tensor, loss: Loss) -> AttackGoal:
    """The goal under the caller's ``loss``."""
    return AttackGoal(lambda inputs: loss_terms(loss, forward(inputs), targets).mean(1))


def classifier_goal(
    forward: Forward, read: LogitReader, clean: Tensor, targets: Tensor
) -> AttackGoal:
    """The goal for a classifier, of examples or of pixels. Settles how ``read`` reads it."""
    logits = read(forward, clean, targets)[1].detach()
    if not read.probabilities and _stays_a_probability(forward, read, clean, logits, targets):
        read.probabilities = True
        logits = read(forward, clean, targets)[1].detach()
    labels = as_labels(targets, logits)
    if labels.shape[1] == 1:
        return MisclassificationGoal(forward, read, clean, logits, labels)
    usual = labelled_mean(margins(logits, labels).amax(1).abs(), labels)[:, None]
    width = (_SOFTNESS * usual).clamp_min(torch.finfo(usual.dtype).tiny)

    def errors(inputs: Tensor) -> Tensor:
        lead = margins(read(forward, inputs, targets)[1], labels).amax(1)
        # The count decides between points, and the smooth term gives the direction.
        return labelled_mean((lead > 0) + (lead / width).sigmoid(), labels)

    return AttackGoal(errors)


@torch.no_grad()
def _stays_a_probability(
    forward: Forward, read: LogitReader, clean: Tensor, logits: Tensor, targets: Tensor
) -> bool:
    """Recognises a single probability where the graph does not show how it was made."""
    if logits.shape[1] != 2 or not ((logits[:, :1] == 0) & (logits >= 0) & (logits <= 1)).all():
        return False
    noise = torch.randn_like(clean) * clean.abs().max()
    try:
        wild = [read(forward, clean + s * noise, targets)[1] for w in _WILD for s in (w, -w)]
    except ROW_ERRORS:  # it checks the range of its inputs
        wild = []
    low, high = torch.stack([logits, *wild])[:, :, 1].aminmax()
    return bool((low >= 0) & (high <= 1) & (high - low > _WIDE))
