"""Reading a classifier's outputs, whatever their form, as logits (B, classes, positions).

A plain classifier has one position. A segmentation has one for each pixel.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

IGNORED = -100  # the label that torch's losses skip by default
OTHER_TASKS = (
    "for any other task pass a loss with one value per example, "
    'such as loss=nn.MSELoss(reduction="none")'
)
# How nearly probabilities add up to 1: after a softmax, in any precision, and from anywhere else.
_AFTER_SOFTMAX, _OTHERWISE = 0.03, 1e-4
# What may come between a model's last linear layer and its outputs, and moves no dimension.
_KEEP_LAYOUT = {
    *("softmax", "log_softmax", "log", "tanh", "dropout", "masked_fill"),
    *("add", "sub", "mul", "div", "float", "to", "contiguous", "clone"),
}

# Reciprocal is the last step of a sigmoid that is written out.
_SQUASHING = re.compile("(Sigmoid|Hardsigmoid|Softmax|Reciprocal)Backward")
# Steps that may follow it: reshaping, clamping, and the mean of an ensemble.
_PASSING = re.compile(
    "(View|UnsafeView|Reshape|ReshapeAlias|Squeeze|Unsqueeze|Select|Slice|Permute|Transpose|Clone"
    "|ToCopy|Alias|Clamp|Mean|Sum|Stack|Cat|Add|Mul|Div|Rsub)Backward"
)
_STAIRS = re.compile("(Round|Floor|Ceil|Trunc|Sign|Sgn)Backward")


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
    return scores[None] if count == 1 and scores.shape[:1] != (1,) else scores


def by_class(scores: Tensor, targets: Tensor, tokens: bool = False) -> Tensor | None:
    """``scores`` as (B, classes, positions), or None if they do not fit ``targets``.

    Classes are in dimension 1, as torch has them, or last. ``tokens`` prefers the last.
    """
    count, positions = len(targets), targets[0].numel()
    if scores.shape[:1] != (count,):
        return None
    if positions == 1:
        flat = sum(size > 1 for size in scores.shape[1:]) <= 1
        return scores.reshape(count, -1, 1) if flat else None
    places = [size for size in targets.shape[1:] if size > 1]
    for dim in (-1, 1) if tokens else (1, -1):
        if scores.ndim > 2 and [n for n in scores.movedim(dim, 1).shape[2:] if n > 1] == places:
            return scores.movedim(dim, 1).reshape(count, -1, positions)
    return None


def as_logits(outputs: Any, targets: Tensor) -> Tensor:
    """The outputs, taken for logits. A single logit z is the two classes (0, z)."""
    return _two_or_more(widened(_fitted(outputs, targets)))


def as_labels(targets: Tensor, logits: Tensor) -> Tensor:
    """Class indices (B, positions), checked against the logits."""
    given, classes = targets.reshape(len(targets), -1), logits.shape[1]
    labels = given.long()
    if ((labels == given) & ((labels >= 0) & (labels < classes) | (labels == IGNORED))).all():
        return labels
    raise ValueError(
        f"targets must hold a class index from 0 to {classes - 1}, or {IGNORED} for none; to skip "
        'another label pass loss=nn.CrossEntropyLoss(reduction="none", ignore_index=...), and '
        f"{OTHER_TASKS}"
    )


def margins(logits: Tensor, labels: Tensor) -> Tensor:
    """How far each wrong class is ahead of the right one; -inf for the right one."""
    right = labels.clamp_min(0)[:, None]
    return (logits - logits.gather(1, right)).scatter(1, right, -torch.inf)


def labelled_mean(values: Tensor, labels: Tensor) -> Tensor:
    """Each example's mean of ``values`` (B, positions) over the positions that have a label."""
    kept = labels != IGNORED
    return values.where(kept, 0).sum(1) / kept.sum(1).clamp_min(1)


class LogitReader:
    """Calls a classifier and gives its logits, also if it returns probabilities."""

    def __init__(self, probabilities: bool | None = None) -> None:
        self.probabilities = probabilities
        """Decided by the first call, if None."""
        self._classes_last: bool | None = None  # decided once the shape leaves it open

    def __call__(
        self, forward: Callable[[Tensor], Any], inputs: Tensor, targets: Tensor
    ) -> tuple[Any, Tensor]:
        """The model's outputs and the logits. Of ``targets`` only the shape is used."""
        if not self.probabilities:
            if self.probabilities is None and not inputs.requires_grad:
                inputs = inputs.detach().requires_grad_()  # the decision reads the graph
            outputs = forward(inputs)
            scores = _fitted(outputs, targets, last=self._ends(forward, inputs, outputs, targets))
            if self.probabilities is None:
                self.probabilities = _are_probabilities(scores)
            if not self.probabilities:
                return outputs, _two_or_more(widened(scores))
        with _LastSquashing() as last:
            outputs = forward(inputs)
        ends = self._ends(forward, inputs, outputs, targets)
        scores = _fitted(outputs, targets, last=ends)
        whole = scores_in(outputs, len(targets))
        if last.made(whole):
            # A probability that has rounded to 0 or 1 has lost its gradient. Its logit has not.
            before = last.logits.reshape(whole.shape)
            return outputs, _two_or_more(widened(_fitted(outputs, targets, before, last=ends)))
        scores = widened(scores)
        scores = torch.cat([1 - scores, scores], 1) if scores.shape[1] == 1 else scores
        return outputs, scores.clamp_min(torch.finfo(scores.dtype).tiny).log()

    def _ends(
        self, forward: Callable[[Tensor], Any], inputs: Tensor, outputs: Any, targets: Tensor
    ) -> bool:
        """Whether the classes are last, if there are as many tokens and both readings fit."""
        shape = scores_in(outputs, len(targets)).shape
        if len(shape) < 3 or len(set(shape[1:])) > 1 or targets[0].numel() == 1:
            return False
        if self._classes_last is None:
            with _LastFeatures() as last:
                again = forward(inputs)
            self._classes_last = last.made(scores_in(again, len(targets)))
        return self._classes_last


class _LastFeatures(TorchFunctionMode):
    """Follows what linear layers make, whose features are in the last dimension."""

    def __init__(self) -> None:
        super().__init__()
        self._results: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name, given = getattr(func, "__name__", ""), [a for a in args if isinstance(a, Tensor)]
        linear = name == "linear" or (name == "matmul" and given and given[-1].ndim == 2)
        kept = name in _KEEP_LAYOUT and any(self.made(a) and a.shape == result.shape for a in given)
        if linear or kept:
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


def _fitted(
    outputs: Any, targets: Tensor, scores: Tensor | None = None, last: bool = False
) -> Tensor:
    scores = scores_in(outputs, len(targets)) if scores is None else scores
    # Hugging Face models give a sequence's logits as (B, tokens, classes).
    tokens = last or (hasattr(outputs, "logits") and scores.ndim == 3)
    fitted = by_class(scores, targets, tokens)
    if fitted is None:
        raise ValueError(
            f"the model's outputs of shape {tuple(scores.shape)} do not fit targets of shape "
            f"{tuple(targets.shape)}: logits (B, classes, ...) need one class index per example "
            f"or pixel, (B, ...); {OTHER_TASKS}"
        )
    return fitted


def _two_or_more(logits: Tensor) -> Tensor:
    return F.pad(logits, (0, 0, 1, 0)) if logits.shape[1] == 1 else logits


def _are_probabilities(scores: Tensor) -> bool:
    if scores.shape[1] == 1:
        # A single logit may lie between 0 and 1 by chance, so the values alone cannot tell.
        return ends_in_squashing(scores) and bool(((scores >= 0) & (scores <= 1)).all())
    tolerance = _AFTER_SOFTMAX if ends_in_squashing(scores) else _OTHERWISE
    error = (widened(scores).sum(1, keepdim=True) - 1).abs()
    return bool(((scores >= 0) & (error <= tolerance)).all())


def ends_in_squashing(outputs: Tensor) -> bool:
    """Whether every path to ``outputs`` ends in a sigmoid or a softmax."""
    names = [node.name() for node in _nodes(outputs, lambda name: bool(_PASSING.match(name)))]
    ends = [name for name in names if not _PASSING.match(name)]
    return bool(ends) and all(_SQUASHING.match(name) for name in ends)


def piecewise_constant_nodes(values: Tensor) -> list[Node]:
    """The steps on the way to ``values``, such as rounding, whose derivative is always 0."""
    return [node for node in _nodes(values, lambda _: True) if _STAIRS.match(node.name())]


def straight_through(values: Tensor) -> Tensor:
    """``values``, whose backward pass now takes each of its `stairs` for the identity."""
    for node in piecewise_constant_nodes(values):
        node.register_hook(lambda _, incoming: incoming)
    return values


def _nodes(tensor: Tensor, beyond: Callable[[str], bool]) -> Iterator[Node]:
    waiting, seen = [tensor.grad_fn], set[Node]()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            if beyond(node.name()):
                waiting += [earlier for earlier, _ in node.next_functions]
