"""Clean and robust accuracy over a data set."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchmmx._inner import is_first

from ._attack import RESTARTS, STEPS, attack
from ._board import Log, Writer
from ._checks import EMPTY_LOADER, unpacked
from ._losses import Loss, as_labels, as_logits, per_example
from ._model import Model, borrowed, device_of
from ._region import Clip, check_ball


@dataclass(frozen=True)
class Evaluation:
    """Means over the examples. Accuracies are fractions, and None if a ``loss`` was given.

    A stronger attack can only lower ``robust_accuracy``: it is no certificate.
    """

    clean_accuracy: float | None
    robust_accuracy: float | None
    clean_loss: float
    worst_loss: float
    examples: int


def evaluate(
    model: Model,
    loader: Iterable[Sequence[Tensor]],
    eps: float,
    norm: str = "linf",
    clip: Clip = None,
    *,
    loss: Loss | None = None,
    steps: int = STEPS,
    restarts: int = RESTARTS,
    seed: int = 0,
    progress: bool = True,
    writer: Writer | None = None,
    global_step: int = 0,
) -> Evaluation:
    """Run `attack` on every batch of ``loader``, and score the model before and after.

    Batches are (inputs, targets, ...) and are moved to the model's device. ``progress`` shows a
    bar. ``writer``, a SummaryWriter, gets the figures and a picture at ``global_step``.
    The other arguments are those of `attack`.
    """
    check_ball(eps, norm)
    log, device = Log(writer), device_of(model)
    totals, examples = defaultdict[str, float](float), 0
    with tqdm(loader, "Attacking", unit="batch", disable=not (progress and is_first())) as bar:
        for number, batch in enumerate(bar):
            inputs, targets = unpacked(batch, ("inputs", "targets"), device)
            search = {"steps": steps, "restarts": restarts, "seed": seed + number}
            worst = attack(model, inputs, targets, eps, norm, clip, loss=loss, **search)
            if number == 0:
                shown = inputs, worst
            for name, total in _totals(model, inputs, worst, targets, loss).items():
                totals[name] += total
            examples += len(inputs)
            means = {name: total / examples for name, total in totals.items()}
            bar.set_postfix(means, refresh=False)
    if not examples:
        raise ValueError(EMPTY_LOADER)
    if log.due(global_step):
        log.scalars("evaluate", means, global_step)
        log.picture("evaluate", *shown, global_step)
    accuracies = means.get("clean_accuracy"), means.get("robust_accuracy")
    return Evaluation(*accuracies, means["clean_loss"], means["worst_loss"], examples)


def _totals(
    model: Model, clean: Tensor, worst: Tensor, targets: Tensor, loss: Loss | None
) -> dict[str, float]:
    """Sums over a batch, under the names of `Evaluation`'s fields."""
    with borrowed(model, clean.dtype) as forward, torch.no_grad():
        outputs = [forward(clean), forward(worst)]
        clean_loss, worst_loss = (float(per_example(loss, each, targets).sum()) for each in outputs)
    losses = {"clean_loss": clean_loss, "worst_loss": worst_loss}
    if loss is not None:
        return losses
    right, still_right = (_is_right(as_logits(each), targets) for each in outputs)
    robust = right & still_right
    return {"clean_accuracy": int(right.sum()), "robust_accuracy": int(robust.sum()), **losses}


def _is_right(logits: Tensor, targets: Tensor) -> Tensor:
    return (logits.argmax(1) == as_labels(targets, logits)) & ~logits.isnan().any(1)
