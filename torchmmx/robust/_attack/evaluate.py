"""Clean and robust accuracy over a data set."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from torchmmx._inner import is_first

from .._board import Log, Writer
from .._checks import EMPTY_LOADER, checked_targets, unpacked
from .._models import (
    BINARY_LOSSES,
    IGNORED,
    Forward,
    Loss,
    Model,
    SideInputs,
    as_labels,
    by_class,
    cross_entropy,
    device_of,
    in_eval_mode,
    labelled_terms,
    loss_terms,
    means_and_counts,
    scores_in,
    without_ddp,
)
from .attack import DRAWS, RESTARTS, STEPS, Attacker, Finding
from .region import Clip, Radius, Region, check_ball

Unpack = Callable[[Any], tuple[Tensor, Tensor] | tuple[Tensor, Tensor, SideInputs]]

_TARGETS = ("labels", "label", "targets", "target", "y")
_INPUTS = ("pixel_values", "inputs_embeds", "input_values", "inputs", "input", "image", "x")
_REMEDY = "pass unpack=lambda batch: (inputs, targets, side_inputs)"


@dataclass(frozen=True)
class Evaluation:
    """Means over the examples. Accuracies are fractions, and None if a ``loss`` was given.

    For a segmentation they are over the labelled pixels, and a ``loss`` keeps the accuracies.

    A stronger attack can only lower ``robust_accuracy`` and raise ``worst_loss``: they are no
    certificates.
    """

    clean_accuracy: float | None
    robust_accuracy: float | None
    clean_loss: float
    worst_loss: float
    examples: int


def evaluate(
    model: Model,
    loader: Iterable[Any],
    eps: Radius,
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
    unpack: Unpack | None = None,
) -> Evaluation:
    """Run `attack` on every batch of ``loader``, and score the model before and after.

    Batches are moved to the model's device. They are tuples (inputs, targets, ...), dicts with
    the usual keys, or anything that ``unpack(batch)`` turns into (inputs, targets, side_inputs).
    ``progress`` shows a bar.
    ``writer``, a SummaryWriter, gets the figures and a picture at ``global_step``.
    The other arguments are those of `attack`.
    """
    check_ball(eps, norm)
    attacker, log = Attacker(steps, restarts, seed), Log(writer)
    totals, counts, examples = defaultdict[str, float](float), defaultdict[str, float](float), 0
    with tqdm(loader, "Attacking", unit="batch", disable=not (progress and is_first())) as bar:
        for batch in bar:
            function, inputs, targets, side_inputs = read_batch(model, batch, unpack)
            region = Region.around(inputs, eps, norm, clip)
            with attacker.session(function, inputs, side_inputs) as forward:
                targets = checked_targets(targets, inputs)
                worst, sums = _score(attacker, forward, region, targets, loss)
            attacker.warn()
            if not examples:
                shown = inputs, worst
            for name, (total, count) in sums.items():
                totals[name] += float(total)
                counts[name] += float(count)
            examples += len(inputs)
            means = {name: total / max(counts[name], 1) for name, total in totals.items()}
            bar.set_postfix(means, refresh=False)
    if not examples:
        raise ValueError(EMPTY_LOADER)
    if not counts["clean_loss"]:
        raise ValueError("every target is ignored, so there is nothing to score; check the labels")
    if log.due(global_step):
        log.scalars("evaluate", means, global_step)
        log.picture("evaluate", *shown, global_step)
    accuracies = means.get("clean_accuracy"), means.get("robust_accuracy")
    return Evaluation(*accuracies, means["clean_loss"], means["worst_loss"], examples)


def _score(
    attacker: Attacker, forward: Forward, region: Region, targets: Tensor, loss: Loss | None
) -> tuple[Tensor, dict[str, tuple[Tensor, Tensor]]]:
    """A batch's worst inputs, and a total and a count for each of `Evaluation`'s means."""
    clean, worst = region.center, attacker.worst(forward, region, targets, loss)
    classes = targets if loss is None else _pixel_labels(forward, clean, targets, loss)
    points = [clean, worst]
    # The highest loss need not be where the most predictions are wrong.
    if loss is None:
        points += attacker.loss_maximizers(forward, region, targets, worst)
    elif classes is not None:
        points.append(attacker.worst(forward, region, classes, None))
    draws = range(DRAWS if Finding.RANDOM in attacker.findings else 1)

    def losses(inputs: Tensor) -> Tensor:
        if loss is None:
            logits = attacker.read(forward, inputs, targets)[1]
            means, counts = cross_entropy(logits, as_labels(targets, logits))
        else:
            means, counts = means_and_counts(loss, forward(inputs), targets)
        return torch.stack([means * counts, counts])

    def hits(inputs: Tensor, classes: Tensor) -> Tensor:
        logits = attacker.read(forward, inputs, classes)[1]
        return (
            (logits.argmax(1) == classes.reshape(len(logits), -1)) & ~logits.isnan().any(1)
        ).sum(1)

    def over_draws(score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The total score of each point: once to choose by, and once to report.

        A random model draws anew for the second, as the extreme of noisy scores is biased.
        """
        tables = [
            torch.stack([torch.stack([score(p) for p in points]) for _ in draws]).sum(0)
            for _ in draws[:2]
        ]
        return tables[0], tables[-1]

    sums = {}
    with torch.no_grad():
        if classes is not None:
            first, right = over_draws(lambda inputs: hits(inputs, classes))
            labelled = len(draws) * (classes != IGNORED).sum()
            sums["clean_accuracy"] = right[0].sum(), labelled
            sums["robust_accuracy"] = right.gather(0, first.argmin(0)[None]).sum(), labelled
        first, table = over_draws(losses)
        totals, counts = table.unbind(1)
        highest = 1 + first[1:, 0].nan_to_num(-torch.inf).argmax(0)[None]
        sums["clean_loss"] = totals[0].sum() / len(draws), counts[0].sum() / len(draws)
        total, count = (each.gather(0, highest).sum() / len(draws) for each in (totals, counts))
        sums["worst_loss"] = total, count
    return worst, sums


def _pixel_labels(forward: Forward, clean: Tensor, targets: Tensor, loss: Loss) -> Tensor | None:
    """The targets, marked where ``loss`` ignores them, if the task is a segmentation."""
    if targets[0].numel() == 1:
        return None
    outputs = forward(clean)
    try:
        scores = by_class(scores_in(outputs, len(targets)), targets)
    except TypeError:  # only the loss can read these outputs
        return None
    if scores is None:
        return None
    binary = scores.shape[1] == 1
    if not isinstance(loss, BINARY_LOSSES) if binary else targets.is_floating_point():
        return None
    labels, values = targets.long(), loss_terms(loss, outputs, targets)
    if not (labels == targets).all():
        return None
    kept = (labels >= 0) & (labels < max(2, scores.shape[1]))
    if values.numel() == targets.numel():
        kept &= labelled_terms(loss, outputs, targets, values).view(targets.shape)
    return labels.where(kept, IGNORED)


def read_batch(
    model: Model, batch: object, unpack: Unpack | None
) -> tuple[Model, Tensor, Tensor, SideInputs]:
    """The function to attack, and its inputs, targets and side inputs on the model's device."""
    device = device_of(model)

    def moved(tree: Any) -> Any:
        return tree_map_only(Tensor, lambda part: part.to(device), tree)

    if unpack is not None:
        # It may run a part of the model, such as an embedding with dropout.
        with in_eval_mode(model), in_eval_mode(unpack):
            parts = unpack(moved(batch))
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError(
                "unpack must return (inputs, targets) or (inputs, targets, side_inputs)"
            )
        inputs, targets, side_inputs = (*parts, None)[:3]
        side_inputs = dict(side_inputs) if isinstance(side_inputs, Mapping) else side_inputs
        return model, *moved((inputs, targets, side_inputs))
    if isinstance(batch, Mapping):
        return _read_dict(without_ddp(model), moved(dict(batch)))
    inputs, targets = unpacked(batch, ("inputs", "targets"), device)
    return model, inputs, targets, None


def _read_dict(model: Model, batch: dict[str, Any]) -> tuple[Model, Tensor, Tensor, SideInputs]:
    """The other entries are side inputs, as far as the model takes them."""
    target = next((key for key in _TARGETS if key in batch), None)
    rest = {key: value for key, value in batch.items() if key not in _TARGETS}
    floats = [
        k for k, value in rest.items() if isinstance(value, Tensor) and value.is_floating_point()
    ]
    named = [key for key in _INPUTS if key in floats] or floats
    if target is None or len(named) != 1:
        raise TypeError(f"cannot tell the inputs and the targets among {list(batch)}; {_REMEDY}")
    key, inputs = named[0], rest.pop(named[0])
    uncompiled = getattr(model, "_orig_mod", model)
    function = uncompiled.forward if isinstance(uncompiled, nn.Module) else uncompiled
    parameters = inspect.signature(function).parameters
    later = list(parameters)[1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    side_inputs = {
        name: value
        for name, value in rest.items()
        if name in later or (takes_any and isinstance(value, Tensor))
    }
    if key in later:  # as `inputs_embeds` is, after `input_ids`
        return (lambda x, **side: model(**{key: x}, **side)), inputs, batch[target], side_inputs
    return model, inputs, batch[target], side_inputs
