"""Turns a tensor function of one point into scalar expressions, by watching it run once.

Every tensor that depends on the inputs has a shadow of expression numbers, laid out like its
storage, so views and in-place writes need no rules. Indexing and stacking move the numbers about
and leave nothing to run, and the structural zeros of a Jacobian fold away.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .expressions import MOST_OPERATIONS, ONE, ZERO, Expressions, Ref, Untraceable

# Operations that only move entries about, and fill the rest with zeros.
_MOVES = {"cat", "stack", "clone", "copy", "flip", "roll", "repeat", "tril", "triu", "_unsafe_view"}
_MOVES |= {"index", "index_select", "gather", "diag_embed"}
_MOVES |= {"select_backward", "slice_backward", "diagonal_backward"}
# Operations that use only the shape of their input.
_SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"}
_SHAPE_ONLY |= {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "mv"}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal"}
# With more distinct entries than this, as in a neural network, one matrix product is faster.
_LARGEST_MATRIX = 200


def _tensors(values: Sequence) -> list[Tensor]:
    nested = (_tensors(v) if isinstance(v, list | tuple) else [v] for v in values)
    return [v for group in nested for v in group if isinstance(v, Tensor)]


class _Recorder(TorchDispatchMode):
    def __init__(self, graph: Expressions) -> None:
        super().__init__()
        self.graph = graph
        # The tensor is kept so that no other takes over its address.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports the compiler, which takes seconds.

    def _tracked(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage().data_ptr() in self._shadows

    def read(self, tensor: Tensor) -> Tensor:
        if self._tracked(tensor):
            shadow = self._shadows[tensor.untyped_storage().data_ptr()][1]
            return shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        return self._each(lambda value: self.graph.constant(value, tensor.dtype), tensor)

    def write(self, tensor: Tensor, numbers: Tensor, fresh: bool = True) -> None:
        if tensor.numel() and not self._tracked(tensor):
            storage = tensor.untyped_storage()
            whole = tensor.detach().as_strided((storage.nbytes() // tensor.itemsize,), (1,), 0)
            shadow = torch.zeros_like(whole, dtype=torch.long) if fresh else self.read(whole)
            self._shadows[storage.data_ptr()] = (tensor, shadow)
        self.read(tensor).copy_(numbers)

    @staticmethod
    def _each(function: Callable[..., int], *tensors: Tensor) -> Tensor:
        tensors = torch.broadcast_tensors(*tensors)
        if tensors[0].numel() > 5 * MOST_OPERATIONS:
            raise Untraceable
        numbers = list(map(function, *(x.flatten().tolist() for x in tensors)))
        return tensors[0].new_tensor(numbers, dtype=torch.long).view(tensors[0].shape)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags or _tensors(list(kwargs.values())):
            raise Untraceable
        moves_nothing = func.is_view or torch.Tag.inplace_view in func.tags or name in _SHAPE_ONLY
        if moves_nothing or not any(map(self._tracked, _tensors(args))):
            return func(*args, **kwargs)
        in_place = name.endswith("_")
        if in_place:
            func = getattr(getattr(torch.ops.aten, name[:-1]), func._overloadname)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or result.is_complex():
            raise Untraceable
        numbers = self._numbers(func, name.removesuffix("_"), args, kwargs, result)
        if in_place:
            result = args[0].copy_(result)
        self.write(result, numbers, fresh=not in_place)
        return result

    def _numbers(self, func: Any, name: str, args: tuple, kwargs: dict, result: Tensor) -> Tensor:
        if name in _MOVES:
            return func(*(self._moved(a, result.dtype) for a in args), **kwargs)
        if name == "_to_copy":
            return self._operand(args[0], result)
        if name in ("index_put", "_index_put_impl"):
            return self._put(result, *args[:4])
        if name in ("sum", "mean"):
            return self._reduction(name, result, *args[:2]).view(result.shape)
        if name in _MATRIX_PRODUCTS and not kwargs:
            return self._matrix_product(name, result, args).view(result.shape)
        if name in _ARITHMETIC and result.is_floating_point() and "rounding_mode" not in kwargs:
            return self._arithmetic(name, result, *args, **kwargs)
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in (0, 1, 2, 3):
            base = self._operand(args[0], result)
            return self._fold(self.graph.mul, torch.full_like(base, ONE), [base] * int(args[1]))
        if torch.Tag.pointwise in func.tags or name in ("masked_fill", "softplus_backward"):
            return self._pointwise(func, name, args, kwargs)
        raise Untraceable

    def _moved(self, value: Any, dtype: torch.dtype) -> Any:
        if isinstance(value, list | tuple):
            return [self._moved(item, dtype) for item in value]
        if not isinstance(value, Tensor):
            return value
        if value.dtype == dtype or (value.is_floating_point() and dtype.is_floating_point):
            return self.read(value)
        if self._tracked(value) or not dtype.is_floating_point:
            raise Untraceable
        return value  # An index.

    def _operand(self, value: Any, result: Tensor) -> Tensor:
        """A number or a tensor, converted to the result's type."""
        if not isinstance(value, Tensor):
            return result.new_full((), self.graph.constant(value, result.dtype), dtype=torch.long)
        if value.dtype == result.dtype:
            return self.read(value)
        convert, kwargs = torch.ops.aten._to_copy.default, {"dtype": result.dtype}
        return self._pointwise(convert, "_to_copy", (value,), kwargs)

    def _fold(self, operation: Callable, start: Tensor, terms: Sequence[Tensor]) -> Tensor:
        return self._each(lambda *numbers: reduce(operation, numbers), start, *terms)

    def _reduction(self, name: str, result: Tensor, tensor: Tensor, dims: Any = None) -> Tensor:
        dims = [dims] if isinstance(dims, int) else dims or range(tensor.dim())
        count = math.prod(tensor.shape[d] for d in dims)
        terms = self._operand(tensor, result).movedim(tuple(dims), tuple(range(len(dims))))
        first, *rest = terms.reshape(count, -1).unbind()
        total = self._fold(self.graph.add, first, rest)
        return self._each(
            self.graph.div, total, self._operand(count if name == "mean" else 1, result)
        )

    def _matrix_product(self, name: str, result: Tensor, args: tuple) -> Tensor:
        *plus, left, right = (self._operand(a, result) for a in args)
        right = right[:, None] if name == "mv" else right
        if max(len(x.unique()) for x in (left, right)) > _LARGEST_MATRIX:
            raise Untraceable
        terms = self._each(self.graph.mul, left[..., None], right[..., None, :, :])
        start = plus[0] if plus else terms.new_zeros(())
        return self._fold(self.graph.add, start, terms.unbind(-2))

    def _put(
        self, result: Tensor, base: Tensor, indices: list, values: Tensor, accumulate: bool = False
    ) -> Tensor:
        numbers = self.read(base).flatten().tolist()
        places = torch.arange(len(numbers), device=base.device).view(base.shape)
        places = torch.ops.aten.index(places, self._moved(indices, result.dtype))
        added = self._operand(values, result).expand_as(places)
        for place, number in zip(places.flatten().tolist(), added.flatten().tolist(), strict=True):
            numbers[place] = self.graph.add(numbers[place] if accumulate else ZERO, number)
        return places.new_tensor(numbers).view(base.shape)

    def _arithmetic(self, name: str, result: Tensor, a: Any, b: Any = 1, alpha: Any = 1) -> Tensor:
        a, b, alpha = (self._operand(value, result) for value in (a, b, alpha))
        if name in ("rsub", "reciprocal"):
            a, b = b, a
        if name == "neg":
            return -a
        if name in ("mul", "div", "reciprocal"):
            return self._each(self.graph.mul if name == "mul" else self.graph.div, a, b)
        term = self._each(self.graph.mul, b, alpha)
        return self._each(self.graph.add, a, term if name == "add" else -term)

    def _pointwise(self, func: Any, name: str, args: tuple, kwargs: dict) -> Tensor:
        def entry(*numbers: int) -> int:
            if name.endswith("_backward") and numbers[0] == ZERO:
                return ZERO
            if name == "where" and numbers[1] == numbers[2]:
                return numbers[1]
            remaining = iter(numbers)
            operands = [Ref(next(remaining)) if isinstance(a, Tensor) else a for a in args]
            return self.graph.apply(func, operands, kwargs)

        return self._each(entry, *map(self.read, _tensors(args)))


def trace(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> Callable[..., Tensor]:
    """A fast equivalent of a function of tensors (*components, *batch), from a batch of (1,).

    Raises Untraceable if it branches on its inputs, is large, or uses an operation without a rule.
    The first input must have the full batch shape and one component dimension or more.
    """
    examples = [x.clone(memory_format=torch.contiguous_format) for x in examples]
    graph = Expressions(examples[0].dtype, examples[0].device)
    recorder = _Recorder(graph)
    for x in examples:
        numbers = [graph.input() for _ in range(x.numel())]
        recorder.write(x, x.new_tensor(numbers, dtype=torch.long).view(x.shape))
    with recorder:
        result = function(*examples)
    program, shape = graph.program(recorder.read(result).flatten().tolist()), result.shape[:-1]
    matrices = [x.dim() > 2 for x in examples]

    def run(*inputs: Tensor) -> Tensor:
        rows = [x.unbind() for x in inputs]
        flat = [
            entry
            for group, matrix in zip(rows, matrices, strict=True)
            for row in group
            for entry in (row.unbind() if matrix else (row,))
        ]
        batch = flat[0].shape
        outputs = [x if x.shape == batch else x.expand(batch) for x in program(*flat)]
        return torch.stack(outputs).view(*shape, *batch)

    return run
