"""Watches a function at torch's dispatcher, where it is a sequence of aten operations.

The dispatcher lies below autograd, so a gradient that the function takes shows up as the operations
of its backward pass. Only the calling thread is seen.

The tables name the kinds of operation that every tracer treats alike. A tracer adds to them for
itself: a name that is added to `MOVES`, `INDEXING` or `SHAPE_ONLY` here is trusted by proofs too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

# Operations that only move entries about, and fill the rest with zeros.
MOVES = frozenset(
    {"cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu", "diag_embed"}
    | {"select_backward", "slice_backward", "diagonal_backward"}
)
# Operations that pick entries of their first argument, by indices among the later ones.
INDEXING = frozenset({"index", "index_select", "gather"})
# Operations that use the shape of their input, but not its values.
SHAPE_ONLY = frozenset(
    {"empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"}
    | {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
)
# Operations that turn values into a Python object or a shape. The first is behind `if` and `float`.
READS = frozenset({"_local_scalar_dense", "equal", "nonzero"})
# Elementwise operations, some of whose overloads torch does not mark so.
_UNTAGGED_ELEMENTWISE = frozenset({"copy", "floor_divide", "masked_fill", "where"})


def tensors_in(values: Sequence) -> list[Tensor]:
    """The tensors among some values and in their nested lists and tuples, in order."""
    tensors = []
    for value in values:
        if isinstance(value, Tensor):
            tensors.append(value)
        elif isinstance(value, list | tuple):
            tensors += tensors_in(value)
    return tensors


class Call(NamedTuple):
    """An operation with its arguments. The dispatcher leaves out trailing ones at their default."""

    func: OpOverload
    args: tuple
    kwargs: dict[str, Any]

    @property
    def name(self) -> str:
        """Without the namespace and the overload: "add_" for aten.add_.Tensor."""
        return self.func.overloadpacket.__name__

    @property
    def tensors(self) -> list[Tensor]:
        return tensors_in([*self.args, *self.kwargs.values()])

    @property
    def is_random(self) -> bool:
        return torch.Tag.nondeterministic_seeded in self.func.tags

    @property
    def is_view(self) -> bool:
        """Whether torch marks the result as another layout of an argument's storage."""
        return self.func.is_view or torch.Tag.inplace_view in self.func.tags

    @property
    def is_elementwise(self) -> bool:
        is_tagged = torch.Tag.pointwise in self.func.tags
        return is_tagged or self.name.removesuffix("_") in _UNTAGGED_ELEMENTWISE

    @property
    def is_in_place(self) -> bool:
        """Whether the result is written to the first argument."""
        return self.name.endswith("_")

    def argument(self, position: int, default: Any) -> Any:
        return self.args[position] if position < len(self.args) else default

    def named_arguments(self) -> dict[str, Any]:
        """All arguments by their names in the operation's schema, with the defaults filled in."""
        schema = self.func._schema.arguments
        defaults = {each.name: each.default_value for each in schema}
        return defaults | dict(zip(defaults, self.args, strict=False)) | self.kwargs

    def out_of_place(self) -> "Call | None":
        """For a call in place, the one that returns its result instead, if torch has one.

        It is found by its arguments, since names differ: pow_.Scalar is pow.Tensor_Scalar in place.
        """
        namespace = getattr(torch.ops, self.func.namespace)
        packet = getattr(namespace, self.name.removesuffix("_"), None)
        for overload in packet.overloads() if packet is not None else ():
            if _signature(func := getattr(packet, overload)) == _signature(self.func):
                return self._replace(func=func)
        return None

    def run(self) -> Any:
        return self.func(*self.args, **self.kwargs)


def _signature(func: OpOverload) -> list[tuple[str, str]]:
    return [(argument.name, str(argument.type)) for argument in func._schema.arguments]


class Observer(TorchDispatchMode):
    """A context in which every operation goes to `observe`, whose result takes its place.

    The operations that `observe` itself runs are not observed, except inside `with self:`.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports the compiler, which takes seconds.

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        return self.observe(Call(func, args, kwargs or {}))

    def observe(self, call: Call) -> object:
        return call.run()
