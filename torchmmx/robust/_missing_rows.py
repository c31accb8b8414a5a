"""Keeps a row that is NaN, such as the mean 0 / 0 of an absent group, out of the gradient.

A weight of zero is not enough, since the backward pass of that division computes 0 / 0 again.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor
from torch.autograd.graph import Node

# Entrywise operations whose backward pass multiplies or divides by a value of the forward pass.
_NONLINEAR = {"Div", "Mul", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Log", "Log1P", "Exp", "Expm1"}
_NONLINEAR |= {"Abs", "Sigmoid", "Tanh", "Softplus"}
# Operations that pass zeros on by themselves. Any other, such as a sum over the batch, ends the
# arithmetic on the rows.
_HARMLESS = {"Add", "Sub", "Rsub", "Neg", "Cat", "Stack", "Where", "MaskedFill", "Clone", "ToCopy"}
_HARMLESS |= {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "T"}
_HARMLESS |= {"Select", "Slice", "Index", "Unbind", "Split", "Relu", "Clamp", "ClampMin"}

Gradients = tuple[Tensor | None, ...]


@contextmanager
def zeros_kept(rows: Tensor) -> Iterator[None]:
    """Within this, the last operations that made `rows` pass a zero gradient on as zero."""
    handles = [node.register_hook(_keep_zeros) for node in _last_operations(rows)]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()


def _last_operations(rows: Tensor) -> Iterator[Node]:
    waiting, seen = [rows.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        name = node.name().partition("Backward")[0]
        if name in _NONLINEAR:
            yield node
        if name in _NONLINEAR or name in _HARMLESS:
            waiting.extend(source for source, _ in node.next_functions)


def _keep_zeros(outgoing: Gradients, incoming: Gradients) -> Gradients:
    (received,) = incoming
    if received is None:
        return outgoing
    return tuple(
        part.masked_fill(received == 0, 0)
        if part is not None and part.shape == received.shape
        else part
        for part in outgoing
    )
