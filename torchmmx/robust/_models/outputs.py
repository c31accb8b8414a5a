"""Reads a classifier's outputs, whatever their form, as logits (B, classes, positions).

A plain classifier has one position. A segmentation has one for each pixel, and a tagger one for
each token. The *outputs* are whatever the model returns, and the *scores* are the tensor in them,
which may hold logits or probabilities. What the values and shapes leave open is decided from the
operations that made the scores.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from torchmmx._inner import graph_nodes

IGNORED = -100  # the label that torch's losses skip by default
OTHER_TASKS = (
    "for any other task pass a loss with one value per example, "
    'such as loss=nn.MSELoss(reduction="none")'
)

# How nearly scores must add up to 1 to be taken for probabilities.
_SUM_TOLERANCE_AFTER_SOFTMAX = 0.03  # loose, to allow for half precision
_SUM_TOLERANCE = 1e-4  # tight, since the sum is then the only evidence

# Functions that may come between a model's last linear layer and its scores, and move no dimension.
_KEEP_LAYOUT = {
    *("softmax", "log_softmax", "log", "tanh", "dropout", "masked_fill"),
    *("add", "sub", "mul", "div", "float", "to", "contiguous", "clone"),
}

# Autograd's nodes that squash logits into probabilities. Reciprocal is the last step of a sigmoid
# that is written out.
_SQUASHING = re.compile("(Sigmoid|Hardsigmoid|Softmax|Reciprocal)Backward")
# The nodes that may follow one of those: reshaping, clamping, and the mean of an ensemble.
_AFTER_SQUASHING = re.compile(
    "(View|UnsafeView|Reshape|ReshapeAlias|Squeeze|Unsqueeze|Select|Slice|Permute|Transpose|Clone"
    "|ToCopy|Alias|Clamp|Mean|Sum|Stack|Cat|Add|Mul|Div|Rsub)Backward"
)
_PIECEWISE_CONSTANT = re.compile("(Round|Floor|Ceil|Trunc|Sign|Sgn)Backward")


def widened(values: Tensor) -> Tensor:
    """``values`` in at least float32."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def scores_in(outputs: Any, count: int) -> Tensor:
    """The tensor that a model's outputs stand for, with a row for each of ``count`` examples."""
    scores = getattr(outputs, "logits", outputs)
    if isinstance(scores, Mapping):
        # "out" is the name that torchvision's segmentation models use.
        keys = list(scores) if len(scores) == 1 else [k for k in ("logits", "out") if k in scores]
        scores = scores[keys[0]] if keys else scores
    elif isinstance(scores, tuple | list) and scores:
        scores = scores[0]
    if not isinstance(scores, Tensor):
        raise TypeError(
            "the model must return a tensor of logits, a tuple that starts with one, or a dict or "
            f"object with `logits`, not {type(outputs).__name__}; {OTHER_TASKS}"
        )
    lost_batch_dimension = count == 1 and scores.shape[:1] != (1,)
    return scores[None] if lost_batch_dimension else scores


def by_class(scores: Tensor, targets: Tensor, prefer_last: bool = False) -> Tensor | None:
    """``scores`` as (B, classes, positions), or None if they do not fit ``targets`` (B, ...).

    The classes may be in dimension 1, as torch's losses have them, or last. If both fit, they are
    in dimension 1 unless ``prefer_last``. Dimensions of size 1 are disregarded.
    """
    count, positions = len(targets), targets[0].numel()
    if scores.shape[:1] != (count,):
        return None
    if positions == 1:
        is_vector = len(squeezed(scores.shape[1:])) <= 1
        return scores.reshape(count, -1, 1) if is_vector else None
    if scores.ndim <= 2:
        return None
    for class_dim in (-1, 1) if prefer_last else (1, -1):
        moved = scores.movedim(class_dim, 1)
        if squeezed(moved.shape[2:]) == squeezed(targets.shape[1:]):
            return moved.reshape(count, -1, positions)
    return None


def squeezed(shape: Sequence[int]) -> list[int]:
    """The sizes in ``shape`` that are above 1."""
    return [size for size in shape if size > 1]


def as_logits(outputs: Any, targets: Tensor) -> Tensor:
    """The outputs as (B, classes, positions), with no test of whether they are probabilities."""
    return _at_least_two_classes(widened(_arranged(outputs, targets)))


def as_labels(targets: Tensor, logits: Tensor) -> Tensor:
    """Class indices (B, positions), checked against the logits."""
    given, classes = targets.reshape(len(targets), -1), logits.shape[1]
    labels = given.long()
    is_whole = labels == given
    is_class = (labels >= 0) & (labels < classes)
    if (is_whole & (is_class | (labels == IGNORED))).all():
        return labels
    raise ValueError(
        f"targets must hold a class index from 0 to {classes - 1}, or {IGNORED} for none; to skip "
        'another label pass loss=nn.CrossEntropyLoss(reduction="none", ignore_index=...), and '
        f"{OTHER_TASKS}"
    )


def margins(logits: Tensor, labels: Tensor) -> Tensor:
    """Each logit less that of the right class, (B, classes, positions); -inf for the right one."""
    right = labels.clamp_min(0)[:, None]
    return (logits - logits.gather(1, right)).scatter(1, right, -torch.inf)


def labelled_mean(values: Tensor, labels: Tensor) -> Tensor:
    """Each example's mean of ``values`` (B, positions) over the positions that have a label."""
    kept = labels != IGNORED
    return values.where(kept, 0).sum(1) / kept.sum(1).clamp_min(1)


class LogitReader:
    """Calls a classifier and gives its logits, also if it returns probabilities."""

    def __init__(self) -> None:
        self.probabilities: bool | None = None
        """Whether the model returns probabilities. If None, the next call decides."""
        self._classes_last: bool | None = None  # decided when a shape first leaves it open

    def __call__(
        self, forward: Callable[[Tensor], Any], inputs: Tensor, targets: Tensor
    ) -> tuple[Any, Tensor]:
        """The model's outputs and the logits. Of ``targets`` only the shape is used."""
        if self.probabilities:
            return self._read_probabilities(forward, inputs, targets)
        if self.probabilities is None and not inputs.requires_grad:
            inputs = inputs.detach().requires_grad_()  # the decision reads autograd's graph
        outputs = forward(inputs)
        return self.from_outputs(outputs, forward, inputs, targets)

    def from_outputs(
        self, outputs: Any, forward: Callable[[Tensor], Any], inputs: Tensor, targets: Tensor
    ) -> tuple[Any, Tensor]:
        """The same, given ``outputs = forward(inputs)``. Plain logits need no other call."""
        classes_last = self._has_classes_last(forward, inputs, outputs, targets)
        scores = _arranged(outputs, targets, classes_last)
        if self.probabilities is None:
            self.probabilities = _are_probabilities(scores)
        if self.probabilities:
            return self._read_probabilities(forward, inputs, targets)
        return outputs, _at_least_two_classes(widened(scores))

    def _read_probabilities(
        self, forward: Callable[[Tensor], Any], inputs: Tensor, targets: Tensor
    ) -> tuple[Any, Tensor]:
        """The logits are the input of the final softmax or sigmoid, or else the logarithms."""
        with _LastSquashing() as squashing:
            outputs = forward(inputs)
        classes_last = self._has_classes_last(forward, inputs, outputs, targets)
        probabilities = _arranged(outputs, targets, classes_last)
        scores = scores_in(outputs, len(targets))
        if squashing.made(scores):
            # A probability that has rounded to 0 or 1 has lost its gradient. Its logit has not.
            logits = squashing.logits.reshape(scores.shape)
            logits = _arranged(outputs, targets, classes_last, scores=logits)
            return outputs, _at_least_two_classes(widened(logits))
        probabilities = widened(probabilities)
        if probabilities.shape[1] == 1:
            probabilities = torch.cat([1 - probabilities, probabilities], 1)
        return outputs, probabilities.clamp_min(torch.finfo(probabilities.dtype).tiny).log()

    def _has_classes_last(
        self, forward: Callable[[Tensor], Any], inputs: Tensor, outputs: Any, targets: Tensor
    ) -> bool:
        """Settles a shape such as (B, n, n), where the classes could be in either dimension.

        They are last if a linear layer made the scores. For any other shape this is False.
        """
        shape = scores_in(outputs, len(targets)).shape
        is_square = len(shape) >= 3 and len(set(shape[1:])) == 1
        if not is_square or targets[0].numel() == 1:
            return False
        if self._classes_last is None:
            with _LinearResults() as linear:
                repeated = forward(inputs)
            self._classes_last = linear.made(scores_in(repeated, len(targets)))
        return self._classes_last


class _LinearResults(TorchFunctionMode):
    """Records the results of linear layers, and what is computed from them in the same layout."""

    def __init__(self) -> None:
        super().__init__()
        self._results: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        is_matrix_product = name == "matmul" and tensors and tensors[-1].ndim == 2
        keeps_layout = name in _KEEP_LAYOUT and any(
            self.made(tensor) and tensor.shape == result.shape for tensor in tensors
        )
        if name == "linear" or is_matrix_product or keeps_layout:
            self._results.append(result)
        return result

    def made(self, scores: Tensor) -> bool:
        return any(scores is result for result in self._results)


class _LastSquashing(TorchFunctionMode):
    """Remembers what went into the last softmax or sigmoid, and what came out."""

    logits: Tensor
    _result: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in ("softmax", "sigmoid") and args:
            self.logits, self._result = args[0], result
        return result

    def made(self, scores: Tensor) -> bool:
        """Whether ``scores`` is that result, at most reshaped."""
        result = self._result
        if result is None or result.data_ptr() != scores.data_ptr():
            return False
        reshaped = result.is_contiguous() and scores.is_contiguous()
        return result is scores or (reshaped and result.numel() == scores.numel())


def _arranged(
    outputs: Any, targets: Tensor, classes_last: bool = False, scores: Tensor | None = None
) -> Tensor:
    """The scores in ``outputs``, or ``scores`` of the same shape, as (B, classes, positions)."""
    if scores is None:
        scores = scores_in(outputs, len(targets))
    # Hugging Face models give a sequence's logits as (B, tokens, classes).
    is_hugging_face_sequence = hasattr(outputs, "logits") and scores.ndim == 3
    arranged = by_class(scores, targets, prefer_last=classes_last or is_hugging_face_sequence)
    if arranged is None:
        raise ValueError(
            f"the model's outputs of shape {tuple(scores.shape)} do not fit targets of shape "
            f"{tuple(targets.shape)}: logits (B, classes, ...) need one class index per example "
            f"or pixel, (B, ...); {OTHER_TASKS}"
        )
    return arranged


def _at_least_two_classes(logits: Tensor) -> Tensor:
    """A single logit z becomes the two classes (0, z)."""
    return F.pad(logits, (0, 0, 1, 0)) if logits.shape[1] == 1 else logits


def _are_probabilities(scores: Tensor) -> bool:
    if scores.shape[1] == 1:
        # A single logit may lie between 0 and 1 by chance, so the values alone cannot tell.
        return _ends_in_squashing(scores) and bool(((scores >= 0) & (scores <= 1)).all())
    tolerance = _SUM_TOLERANCE_AFTER_SOFTMAX if _ends_in_squashing(scores) else _SUM_TOLERANCE
    error = (widened(scores).sum(1, keepdim=True) - 1).abs()
    return bool(((scores >= 0) & (error <= tolerance)).all())


def _ends_in_squashing(outputs: Tensor) -> bool:
    """Whether every path to ``outputs`` ends in a sigmoid or a softmax."""
    names = [
        node.name()
        for node in graph_nodes(outputs, lambda name: bool(_AFTER_SQUASHING.match(name)))
    ]
    ends = [name for name in names if not _AFTER_SQUASHING.match(name)]
    return bool(ends) and all(_SQUASHING.match(name) for name in ends)


def piecewise_constant_nodes(values: Tensor) -> list[Node]:
    """The operations behind ``values``, such as rounding, whose derivative is always 0."""
    return [node for node in graph_nodes(values) if _PIECEWISE_CONSTANT.match(node.name())]


def straight_through(values: Tensor) -> Tensor:
    """``values``, whose backward pass now takes each piecewise constant node for the identity.

    This is the straight-through estimator. It changes the graph of ``values`` in place.
    """
    for node in piecewise_constant_nodes(values):
        node.register_hook(lambda _, incoming: incoming)
    return values
