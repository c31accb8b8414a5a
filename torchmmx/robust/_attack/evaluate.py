"""`evaluate`: the clean and the robust accuracy and loss, over the batches of a loader."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from torchmmx._ranks import is_first

from .._batches import EMPTY_LOADER, unpacked
from .._board import Log, Writer
from .._models import (
    BINARY_LOSSES,
    IGNORED,
    Forward,
    LogitReader,
    Loss,
    Model,
    SideInputs,
    as_labels,
    by_class,
    cross_entropy,
    cross_entropy_surrogate,
    device_of,
    in_eval_mode,
    labelled_terms,
    loss_terms,
    means_and_counts,
    scores_in,
    without_ddp,
)
from .attack import AttackedBatch, Attacker
from .findings import DRAWS, Finding
from .search import AttackSearch, BallSearch
from .set_region import Transform
from .threat import Clip, Eps, ThreatModel

Unpack = Callable[[Any], tuple[Tensor, Tensor] | tuple[Tensor, Tensor, SideInputs]]

_Sums = dict[str, tuple[Tensor, Tensor]]
"""A batch's total and count for some of the means in `Evaluation`, by their names."""

# The usual keys of a batch that is a dict.
_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("pixel_values", "inputs_embeds", "input_values", "inputs", "input", "image", "x")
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
    eps: Eps,
    norm: str = "linf",
    clip: Clip = None,
    *,
    loss: Loss | None = None,
    steps: int | None = None,
    restarts: int | None = None,
    seed: int = 0,
    progress: bool = True,
    writer: Writer | None = None,
    global_step: int = 0,
    unpack: Unpack | None = None,
    transform: Transform | None = None,
) -> Evaluation:
    """Run `attack` on every batch of ``loader``, and score the model before and after.

    Batches are moved to the model's device. They are tuples (inputs, targets, ...), dicts with
    the usual keys, or anything that ``unpack(batch)`` turns into (inputs, targets, side_inputs).
    ``progress`` shows a bar.
    ``writer``, a SummaryWriter, gets the figures and a picture at ``global_step``.
    The other arguments are those of `attack`.
    """
    attacker = Attacker(eps, ThreatModel(norm, clip, transform, steps != 0), steps, restarts, seed)
    log = Log(writer)
    totals: dict[str, float] = defaultdict(float)
    counts: dict[str, float] = defaultdict(float)
    examples = 0
    with tqdm(loader, "Attacking", unit="batch", disable=not (progress and is_first())) as bar:
        for batch in bar:
            loaded = _read_batch(model, batch, unpack)
            with attacker.session(*loaded) as attacked:
                worst, sums = _score(attacker, attacked, loss)
            if not examples:
                first_batch = loaded.inputs, worst
            for name, (total, count) in sums.items():
                totals[name] += float(total)
                counts[name] += float(count)
            examples += len(worst)
            means = {name: total / max(counts[name], 1) for name, total in totals.items()}
            bar.set_postfix(means, refresh=False)
    if not examples:
        raise ValueError(EMPTY_LOADER)
    if not counts["clean_loss"]:
        raise ValueError("every target is ignored, so there is nothing to score; check the labels")
    if log.due(global_step):
        log.scalars("evaluate", means, global_step)
        log.picture("evaluate", *first_batch, global_step)
    accuracies = means.get("clean_accuracy"), means.get("robust_accuracy")
    return Evaluation(*accuracies, means["clean_loss"], means["worst_loss"], examples)


def _score(attacker: Attacker, batch: AttackedBatch, loss: Loss | None) -> tuple[Tensor, _Sums]:
    """Attack one batch. Returns its worst inputs, and its part in each of `Evaluation`'s means."""
    forward, region, targets = batch
    search = attacker.search(batch, loss)
    worst = search.worst_inputs()
    labels = targets if loss is None else _pixel_labels(forward, region.center, targets, loss)
    # The highest loss need not be where the most predictions are wrong, so both are searched for.
    candidates = [region.center, worst]
    if loss is None:
        candidates += _cross_entropy_maximizers(search, attacker.read, batch)
    elif labels is not None:
        candidates.append(attacker.search(batch._replace(targets=labels), None).worst_inputs())
    draws = DRAWS if Finding.RANDOM in attacker.findings else 1
    scorer = _Scorer(forward, attacker.read, candidates, 0 if region.contains_center else 1, draws)
    with torch.no_grad():
        accuracies = {} if labels is None else scorer.accuracies(labels)
        return worst, accuracies | scorer.losses(targets, loss)


def _cross_entropy_maximizers(
    search: AttackSearch[Any], read: LogitReader, batch: AttackedBatch
) -> list[Tensor]:
    """Batches of inputs whose cross-entropy may be above that of a ``search`` for errors."""
    forward, region, targets = batch
    _, logits = read(forward, region.center, targets)
    # With two classes the loss rises with the margin, which the search of a ball has climbed for
    # every example. That of a set has left each example at its first error.
    if logits.shape[1:] == (2, 1) and isinstance(search, BallSearch):
        return []
    labels = as_labels(targets, logits)
    return search.maximizers_of(
        lambda inputs: cross_entropy_surrogate(read(forward, inputs, targets)[1], labels)
    )


@dataclass(frozen=True)
class _Scorer:
    """Scores each example at its clean input, and at the worst of several candidates."""

    forward: Forward
    read: LogitReader
    candidates: list[Tensor]  # batches of inputs, of which the first is the clean one
    first_feasible: int  # 1 if the clean inputs may lie outside the region, and otherwise 0
    draws: int  # calls of the model behind each score

    def accuracies(self, labels: Tensor) -> _Sums:
        def correct_positions(inputs: Tensor) -> Tensor:
            _, logits = self.read(self.forward, inputs, labels)
            is_correct = logits.argmax(1) == labels.reshape(len(logits), -1)
            return (is_correct & ~logits.isnan().any(1)).sum(1)

        to_choose, correct = self._tables(correct_positions)  # (candidates, B)
        worst = self.first_feasible + to_choose[self.first_feasible :].argmin(0)[None]
        labelled = self.draws * (labels != IGNORED).sum()
        return {
            "clean_accuracy": (correct[0].sum(), labelled),
            "robust_accuracy": (correct.gather(0, worst).sum(), labelled),
        }

    def losses(self, targets: Tensor, loss: Loss | None) -> _Sums:
        def total_and_count(inputs: Tensor) -> Tensor:
            if loss is None:
                _, logits = self.read(self.forward, inputs, targets)
                means, counts = cross_entropy(logits, as_labels(targets, logits))
            else:
                means, counts = means_and_counts(loss, self.forward(inputs), targets)
            return torch.stack([means * counts, counts])

        def batch_sum(values: Tensor) -> Tensor:
            return values.sum() / self.draws

        to_choose, table = self._tables(total_and_count)  # (candidates, 2, B)
        totals, counts = table.unbind(1)
        # The perturbed candidate with the highest total.
        worst = 1 + to_choose[1:, 0].nan_to_num(-torch.inf).argmax(0)[None]
        return {
            "clean_loss": (batch_sum(totals[0]), batch_sum(counts[0])),
            "worst_loss": (batch_sum(totals.gather(0, worst)), batch_sum(counts.gather(0, worst))),
        }

    def _tables(self, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Each candidate's score, summed over the draws: once to choose by, and once to report.

        A random model draws anew for the second, as the extreme of noisy scores is biased.
        """

        def one_draw() -> Tensor:
            return torch.stack([score(inputs) for inputs in self.candidates])

        def table() -> Tensor:
            return torch.stack([one_draw() for _ in range(self.draws)]).sum(0)

        to_choose = table()
        return to_choose, (table() if self.draws > 1 else to_choose)


def _pixel_labels(forward: Forward, clean: Tensor, targets: Tensor, loss: Loss) -> Tensor | None:
    """For a segmentation, the targets with IGNORED where ``loss`` skips them. Otherwise None."""
    if targets[0].numel() == 1:
        return None
    outputs = forward(clean)
    try:
        scores = by_class(scores_in(outputs, len(targets)), targets)
    except TypeError:  # only the loss can read these outputs
        return None
    if scores is None:
        return None
    if scores.shape[1] == 1:  # only the loss tells one logit per pixel from a regression
        has_classes = isinstance(loss, BINARY_LOSSES)
    else:
        has_classes = not targets.is_floating_point()
    if not has_classes:
        return None
    values = loss_terms(loss, outputs, targets)
    labels = targets.long()
    if not (labels == targets).all():
        return None
    kept = (labels >= 0) & (labels < max(2, scores.shape[1]))
    if values.numel() == targets.numel():
        kept &= labelled_terms(loss, outputs, targets, values).view(targets.shape)
    return labels.where(kept, IGNORED)


class _LoadedBatch(NamedTuple):
    """One batch of the loader, on the model's device."""

    function: Model  # the model, or a wrapper that passes it the inputs by their keyword
    inputs: Tensor
    targets: Tensor
    side_inputs: SideInputs


def _read_batch(model: Model, batch: object, unpack: Unpack | None) -> _LoadedBatch:
    """Find the parts of a batch: by the user's ``unpack``, by a dict's keys, or by position."""
    device = device_of(model)

    def on_device(tree: Any) -> Any:
        return tree_map_only(Tensor, lambda part: part.to(device), tree)

    if unpack is not None:
        return _LoadedBatch(model, *on_device(_call_unpack(unpack, model, on_device(batch))))
    if isinstance(batch, Mapping):
        return _read_dict(without_ddp(model), on_device(dict(batch)))
    inputs, targets = unpacked(batch, ("inputs", "targets"), device)
    return _LoadedBatch(model, inputs, targets, None)


def _call_unpack(unpack: Unpack, model: Model, batch: object) -> tuple[Any, Any, Any]:
    """The inputs, targets and side inputs that ``unpack`` makes of a batch."""
    # It may run a part of the model, such as an embedding with dropout.
    with in_eval_mode(model), in_eval_mode(unpack):
        parts = unpack(batch)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise TypeError("unpack must return (inputs, targets) or (inputs, targets, side_inputs)")
    inputs, targets, side_inputs = (*parts, None)[:3]
    if isinstance(side_inputs, Mapping):
        side_inputs = dict(side_inputs)  # tree_map does not enter every kind of mapping
    return inputs, targets, side_inputs


def _read_dict(model: Model, batch: dict[str, Any]) -> _LoadedBatch:
    """Entries besides the inputs and targets are side inputs, as far as the model takes them."""
    input_key, target_key = _input_and_target_keys(batch)
    keywords, takes_any_keyword = _keywords_of(model)
    side_inputs = {}
    for key, value in batch.items():
        is_taken = key in keywords or (takes_any_keyword and isinstance(value, Tensor))
        if is_taken and key not in (input_key, *_TARGET_KEYS):
            side_inputs[key] = value

    def by_keyword(x: Tensor, **side: Any) -> Any:
        return model(**{input_key: x}, **side)

    # The inputs need not be the first argument: `inputs_embeds` comes after `input_ids`.
    function = by_keyword if input_key in keywords else model
    return _LoadedBatch(function, batch[input_key], batch[target_key], side_inputs)


def _input_and_target_keys(batch: dict[str, Any]) -> tuple[str, str]:
    """The inputs are the one floating tensor with a usual name, or else the only floating one."""
    target_keys = [key for key in _TARGET_KEYS if key in batch]
    floating_keys = [
        key
        for key, value in batch.items()
        if key not in _TARGET_KEYS and isinstance(value, Tensor) and value.is_floating_point()
    ]
    input_keys = [key for key in _INPUT_KEYS if key in floating_keys] or floating_keys
    if not target_keys or len(input_keys) != 1:
        raise TypeError(f"cannot tell the inputs and the targets among {list(batch)}; {_REMEDY}")
    return input_keys[0], target_keys[0]


def _keywords_of(model: Model) -> tuple[list[str], bool]:
    """The names of the model's parameters after the first, and whether it has ``**kwargs``."""
    uncompiled = getattr(model, "_orig_mod", model)
    function = uncompiled.forward if isinstance(uncompiled, nn.Module) else uncompiled
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return list(parameters)[1:], takes_any
