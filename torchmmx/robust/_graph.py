"""What autograd's graph tells about a model."""

import re
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.autograd.graph import Node

# Reciprocal is the last step of a sigmoid that is written out.
_SQUASHING = re.compile("(Sigmoid|Hardsigmoid|Softmax|Reciprocal)Backward")
# Steps that may follow it: reshaping, clamping, and the mean of an ensemble.
_PASSING = re.compile(
    "(View|UnsafeView|Reshape|ReshapeAlias|Squeeze|Unsqueeze|Select|Slice|Permute|Transpose|Clone"
    "|ToCopy|Alias|Clamp|Mean|Sum|Stack|Cat|Add|Mul|Div|Rsub)Backward"
)
_STAIRS = re.compile("(Round|Floor|Ceil|Trunc|Sign|Sgn)Backward")


def ends_in_squashing(outputs: Tensor) -> bool:
    """Whether every path to ``outputs`` ends in a sigmoid or a softmax."""
    names = [node.name() for node in _nodes(outputs, lambda name: bool(_PASSING.match(name)))]
    ends = [name for name in names if not _PASSING.match(name)]
    return bool(ends) and all(_SQUASHING.match(name) for name in ends)


def stairs(values: Tensor) -> list[Node]:
    """The steps on the way to ``values``, such as rounding, whose derivative is always 0."""
    return [node for node in _nodes(values, lambda _: True) if _STAIRS.match(node.name())]


def straight_through(values: Tensor) -> Tensor:
    """``values``, whose backward pass now takes each of its `stairs` for the identity."""
    for node in stairs(values):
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
