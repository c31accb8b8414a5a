"""Clean and robust accuracy over a data set."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchmmx._inner import is_first

from ._attack import RESTARTS, STEPS, attack
from ._board import Log, Writer
from ._checks import EMPTY_LOADER, unpacked
from ._losses import Loss, as_labels, as_logits, cross_entropy, per_example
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
    totals, examples = [0.0] * 4, 0
    with tqdm(loader, "Attacking", unit="batch", disable=not (progress and is_first())) as bar:
        for number, batch in enumerate(bar):
            inputs, targets = unpacked(batch, ("inputs", "targets"), device)
            search = {"steps": steps, "restarts": restarts, "seed": seed + number}
            worst = attack(model, inputs, targets, eps, norm, clip, loss=loss, **search)
            if number == 0:
                shown = inputs, worst
            scores = _scores(model, inputs, worst, targets, loss)
            totals = [total + score for total, score in zip(totals, scores, strict=True)]
            examples += len(inputs)
            result = _summary(totals, examples, classifies=loss is None)
            bar.set_postfix(_figures(result), refresh=False)
    if not examples:
        raise ValueError(EMPTY_LOADER)
    if log.due(global_step):
        log.scalars("evaluate", _figures(result), global_step)
        log.picture("evaluate", *shown, global_step)
    return result


def _scores(
    model: Model, clean: Tensor, worst: Tensor, targets: Tensor, loss: Loss | None
) -> list[float]:
    """A batch's totals, in the order of `Evaluation`'s fields."""
    with borrowed(model, clean.dtype) as forward, torch.no_grad():
        outputs = [forward(clean), forward(worst)]
        chosen = cross_entropy if loss is None else loss
        losses = [float(per_example(chosen, each, targets).sum()) for each in outputs]
    if loss is not None:
        return [0, 0, *losses]
    right, still_right = (_is_right(as_logits(each), targets) for each in outputs)
    return [int(right.sum()), int((right & still_right).sum()), *losses]


def _is_right(logits: Tensor, targets: Tensor) -> Tensor:
    return (logits.argmax(1) == as_labels(targets, logits)) & ~logits.isnan().any(1)


def _summary(totals: list[float], examples: int, classifies: bool) -> Evaluation:
    clean, robust, clean_loss, worst_loss = (total / examples for total in totals)
    if classifies:
        return Evaluation(clean, robust, clean_loss, worst_loss, examples)
    return Evaluation(None, None, clean_loss, worst_loss, examples)


def _figures(result: Evaluation) -> dict[str, float]:
    return {name: value for name, value in asdict(result).items() if isinstance(value, float)}
