"""One batch of adversarial training: what its search maximises, and what is trained on."""

from typing import Any

import torch
from torch import Tensor, nn

from ._ascent import Objective
from ._divergence import Divergence, between_classes, divergence_for
from ._losses import Loss, cross_entropy, means_and_counts, smooth_lead, terms
from ._model import ROW_ERRORS, Forward
from ._outputs import IGNORED, Reader, as_labels, labelled_mean, scores_in


class Madry:
    """The loss at the worst inputs."""

    def __init__(self, targets: Tensor, loss: Loss | None) -> None:
        self._targets, self._loss, self._read = targets, loss, Reader()
        self._labels: Tensor | None = None

    def objective(self, forward: Forward, clean: Tensor) -> Objective:
        """What the search maximises."""
        if (loss := self._loss) is not None:
            return lambda inputs: terms(loss, forward(inputs), self._targets).mean(1)

        def log_odds(inputs: Tensor) -> Tensor:
            logits = self._read(forward, inputs, self._targets)[1]
            return smooth_lead(logits, self._labels_for(logits))

        return log_odds

    def plain(self, forward: Forward, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each example's loss at ``inputs``, and the number of terms that it is the mean of."""
        if self._loss is not None:
            return means_and_counts(self._loss, forward(inputs), self._targets)
        logits = self._read(forward, inputs, self._targets)[1]
        return cross_entropy(logits, self._labels_for(logits))

    def losses(self, forward: Forward, clean: Tensor, worst: Tensor) -> tuple[Tensor, Tensor]:
        """What is trained on, in the form of `plain`."""
        return self.plain(forward, worst)

    def _labels_for(self, logits: Tensor) -> Tensor:
        # Checked once, since a check makes the host wait for a GPU.
        if self._labels is None:
            self._labels = as_labels(self._targets, logits)
        return self._labels


class Trades(Madry):
    """The clean loss, plus ``beta`` times the divergence of the worst prediction from the clean."""

    _divergence: Divergence
    _joint: bool

    def __init__(self, targets: Tensor, loss: Loss | None, beta: float) -> None:
        super().__init__(targets, loss)
        self._beta = beta

    def objective(self, forward: Forward, clean: Tensor) -> Objective:
        self._divergence = between_classes
        if self._loss is not None:
            scores = scores_in(forward(clean), len(clean)).detach()
            self._divergence = divergence_for(self._loss, scores, self._targets)
        if self._divergence is between_classes:
            scores = self._predict(forward, clean, self._targets)[1].detach()
        self._joint = isinstance(forward.model, nn.Module) or self._takes_both(forward, clean)
        return lambda inputs: self._moved(self._predict(forward, inputs, self._targets)[1], scores)

    def losses(self, forward: Forward, clean: Tensor, worst: Tensor) -> tuple[Tensor, Tensor]:
        count, targets = len(clean), self._targets
        if self._joint:
            # One pass for both: DDP cannot take two passes through a BatchNorm per backward.
            outputs, scores = self._predict_both(forward, clean, worst)
            at_clean, at_worst = scores.chunk(2)
            if isinstance(outputs, Tensor):
                outputs = outputs[:count]
            else:
                targets = torch.cat([targets, targets])
        else:
            outputs, at_clean = self._predict(forward, clean, targets)
            at_worst = self._predict(forward, worst, targets)[1]
        if self._loss is None:
            means, counts = cross_entropy(at_clean, self._labels_for(at_clean))
        else:
            means, counts = means_and_counts(self._loss, outputs, targets)
        return means[:count] + self._beta * self._moved(at_worst, at_clean), counts[:count]

    def _predict(self, forward: Forward, inputs: Tensor, targets: Tensor) -> tuple[Any, Tensor]:
        """The outputs, and the scores in them that the divergence compares."""
        if self._divergence is between_classes:
            return self._read(forward, inputs, targets)
        outputs = forward(inputs)
        return outputs, scores_in(outputs, len(inputs))

    def _predict_both(self, forward: Forward, clean: Tensor, worst: Tensor) -> tuple[Any, Tensor]:
        twice = torch.arange(len(clean), device=clean.device).repeat(2)
        return self._predict(forward[twice], torch.cat([clean, worst]), self._targets[twice])

    def _takes_both(self, forward: Forward, clean: Tensor) -> bool:
        """A function that holds a side input of its own takes no batch of twice the size."""
        try:
            return len(self._predict_both(forward, clean, clean)[1]) == 2 * len(clean)
        except ROW_ERRORS:
            return False

    def _moved(self, scores: Tensor, clean: Tensor) -> Tensor:
        values = self._divergence(scores, clean)
        if self._divergence is not between_classes:
            return values.mean(1)
        if self._loss is None:
            return labelled_mean(values, self._labels_for(clean))
        labels = self._targets.reshape(values.shape)
        skipped = labels == getattr(self._loss, "ignore_index", IGNORED)
        return labelled_mean(
            values, labels.long().masked_fill(skipped | (labels >= clean.shape[1]), IGNORED)
        )
