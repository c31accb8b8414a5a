"""Turns a tensor function of one point into scalar expressions, by watching it run once.

Every tensor that depends on the inputs has a shadow of expression numbers, laid out like its
storage, so views and in-place writes need no rules. Indexing and stacking move the numbers about
and leave nothing to run, and the structural zeros of a Jacobian fold away.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .expressions import MOST_OPERATIONS, ONE, ZERO, Expressions, Ref, Untraceable

Operand = Tensor | float

# Operations that only move entries about, and fill the rest with zeros.
_MOVES = {"cat", "stack", "clone", "copy", "flip", "roll", "repeat", "tril", "triu", "_unsafe_view"}
_MOVES |= {"index", "index_select", "gather", "diag_embed", "diag", "diagonal_copy"}
_MOVES |= {"select_backward", "slice_backward", "diagonal_backward"}
# Operations that use only the shape of their input.
SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"}
SHAPE_ONLY |= {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "mv", "addmv", "dot"}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal"}
_REDUCTIONS = {"sum", "mean", "prod", "amax", "amin", "max", "min"}
# Elementwise, although torch does not tag them so.
_POINTWISE = {"masked_fill", "softplus_backward", "floor_divide", "hardswish", "_prelu_kernel"}
# The same in torch 2.4, whose tags are fewer.
_POINTWISE |= {"softplus", "elu", "celu", "mish", "leaky_relu", "threshold", "rad2deg"}
_POINTWISE |= {"hardtanh", "hardsigmoid", "hardshrink", "softshrink"}
# What arithmetic means on truth values.
_LOGICAL = {"add": "or", "bitwise_or": "or", "mul": "and", "bitwise_and": "and"}
_LOGICAL |= {"bitwise_xor": "xor", "bitwise_not": "not"}
# Ways out of torch that its dispatcher does not see.
_EXITS = {"tolist", "numpy", "__array__", "__dlpack__"}
# With more distinct entries than this, as in a neural network, torch's matrix product is faster.
_LARGEST_MATRIX = 200
_LARGEST_TENSOR = 5 * MOST_OPERATIONS  # entries; many fold away, but each takes time to look at


_READS_VALUES = (
    "it reads the values of its inputs in Python, as `if`, `float`, `math` and NumPy do "
    "(torch.where and torch's own functions can be traced)"
)


def _no_rule(name: str) -> Untraceable:
    return Untraceable(f"it uses torch's {name.strip('_')}, for which the tracer has no rule")


def tensors_in(values: Sequence) -> list[Tensor]:
    nested = (tensors_in(v) if isinstance(v, list | tuple) else [v] for v in values)
    return [v for group in nested for v in group if isinstance(v, Tensor)]


class Observer(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports the compiler, which takes seconds.


class _Recorder(Observer):
    def __init__(self, graph: Expressions, largest_matrix: int) -> None:
        super().__init__()
        self.graph, self._largest_matrix = graph, largest_matrix
        # The tensor is kept so that no other takes over its address.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}

    def tracks(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage().data_ptr() in self._shadows

    def read(self, tensor: Tensor) -> Tensor:
        if self.tracks(tensor):
            shadow = self._shadows[tensor.untyped_storage().data_ptr()][1]
            return shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        return self._each(lambda value: self.graph.constant(value, tensor.dtype), tensor)

    def write(self, tensor: Tensor, numbers: Tensor, fresh: bool = True) -> None:
        if tensor.numel() and not self.tracks(tensor):
            storage = tensor.untyped_storage()
            whole = tensor.detach().as_strided((storage.nbytes() // tensor.itemsize,), (1,), 0)
            shadow = torch.zeros_like(whole, dtype=torch.long) if fresh else self.read(whole)
            self._shadows[storage.data_ptr()] = (tensor, shadow)
        self.read(tensor).copy_(numbers)

    @staticmethod
    def _each(function: Callable[..., int], *tensors: Tensor) -> Tensor:
        tensors = torch.broadcast_tensors(*tensors)
        if tensors[0].numel() > _LARGEST_TENSOR:
            raise Untraceable(f"it computes a tensor of {tensors[0].numel():,} entries")
        numbers = list(map(function, *(x.flatten().tolist() for x in tensors)))
        return tensors[0].new_tensor(numbers, dtype=torch.long).view(tensors[0].shape)

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        if any(x.layout != torch.strided for x in tensors_in(args)):
            raise Untraceable("it holds a sparse tensor (a dense one can be traced)")
        if tensors_in(list(kwargs.values())):
            raise _no_rule(name)
        moves_nothing = func.is_view or torch.Tag.inplace_view in func.tags or name in SHAPE_ONLY
        if moves_nothing or not any(map(self.tracks, tensors_in(args))):
            return func(*args, **kwargs)
        if name in ("_local_scalar_dense", "equal", "any", "all", "nonzero"):
            raise Untraceable(_READS_VALUES)
        in_place = name.endswith("_")
        if in_place:
            func = getattr(getattr(torch.ops.aten, name[:-1]), func._overloadname)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or result.is_complex():
            raise _no_rule(name)
        numbers = self._numbers(func, name.removesuffix("_"), args, kwargs, result)
        if in_place:
            result = args[0].copy_(result)
        self.write(result, numbers, fresh=not in_place)
        return result

    def _numbers(
        self, func: OpOverload, name: str, args: tuple, kwargs: dict, result: Tensor
    ) -> Tensor:
        if name in _MOVES:
            return func(*(self._moved(a, result.dtype) for a in args), **kwargs)
        if name == "_to_copy":
            return self._operand(args[0], result)
        if name in ("index_put", "_index_put_impl"):
            return self._put(result, *args[:4])
        if name == "constant_pad_nd":
            value = self.graph.constant([*args, 0][2], result.dtype)
            return func(self.read(args[0]), args[1], value)
        if name in ("fill", "zero"):
            return self._operand([*args, 0][1], result).expand(result.shape)
        if name in _REDUCTIONS and result.is_floating_point():
            return self._reduction(name, result, *args[:2]).view(result.shape)
        if name == "cumsum" and result.is_floating_point():
            return self._running_sum(self._operand(args[0], result), args[1])
        if name in _LOGICAL and result.dtype == torch.bool:
            logical = getattr(torch.ops.aten, f"logical_{_LOGICAL[name]}").default
            operands = tuple(a if isinstance(a, Tensor) else result.new_tensor(a) for a in args)
            return self._pointwise(logical, name, operands, {})
        if name in _MATRIX_PRODUCTS and not kwargs:
            return self._matrix_product(name, result, args).view(result.shape)
        if name in _ARITHMETIC and result.is_floating_point() and "rounding_mode" not in kwargs:
            return self._arithmetic(name, result, *args, **kwargs)
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in (0, 1, 2, 3):
            base = self._operand(args[0], result)
            return self._fold(self.graph.mul, torch.full_like(base, ONE), [base] * int(args[1]))
        if torch.Tag.pointwise in func.tags or name in _POINTWISE:
            return self._pointwise(func, name, args, kwargs)
        raise _no_rule(name)

    def _moved(self, value: Any, dtype: torch.dtype) -> Any:
        if isinstance(value, list | tuple):
            return [self._moved(item, dtype) for item in value]
        if not isinstance(value, Tensor):
            return value
        if value.dtype == dtype or (value.is_floating_point() and dtype.is_floating_point):
            return self.read(value)
        if self.tracks(value) or not dtype.is_floating_point:
            raise Untraceable("it indexes by its inputs, or joins tensors of different types")
        return value  # An index.

    def _operand(self, value: Operand, result: Tensor) -> Tensor:
        """A number or a tensor, converted to the result's type."""
        if not isinstance(value, Tensor):
            return result.new_full((), self.graph.constant(value, result.dtype), dtype=torch.long)
        if value.dtype == result.dtype:
            return self.read(value)
        convert, kwargs = torch.ops.aten._to_copy.default, {"dtype": result.dtype}
        return self._pointwise(convert, "_to_copy", (value,), kwargs)

    def _fold(self, operation: Callable, start: Tensor, terms: Sequence[Tensor]) -> Tensor:
        return self._each(lambda *numbers: reduce(operation, numbers), start, *terms)

    def _reduction(
        self, name: str, result: Tensor, tensor: Tensor, dims: Sequence[int] | int | None = None
    ) -> Tensor:
        dims = [dims] if isinstance(dims, int) else dims or range(tensor.dim())
        count = math.prod(tensor.shape[d] for d in dims)
        terms = self._operand(tensor, result).movedim(tuple(dims), tuple(range(len(dims))))
        first, *rest = terms.reshape(count, -1).unbind()
        if name.endswith(("max", "min")):
            extreme = getattr(torch.ops.aten, f"{name[-3:]}imum").default
            return self._fold(
                lambda a, b: self.graph.apply(extreme, (Ref(a), Ref(b)), {}), first, rest
            )
        total = self._fold(self.graph.mul if name == "prod" else self.graph.add, first, rest)
        return self._each(
            self.graph.div, total, self._operand(count if name == "mean" else 1, result)
        )

    def _running_sum(self, terms: Tensor, dim: int) -> Tensor:
        return torch.stack(
            list(accumulate(terms.unbind(dim), partial(self._each, self.graph.add))), dim
        )

    def _matrix_product(self, name: str, result: Tensor, args: tuple) -> Tensor:
        *plus, left, right = (self._operand(a, result) for a in args)
        if right.dim() == 1:
            left, right, plus = torch.atleast_2d(left), right[:, None], [x[..., None] for x in plus]
        if max(len(x.unique()) for x in (left, right)) > self._largest_matrix:
            raise Untraceable(f"it holds a matrix of over {self._largest_matrix:,} numbers")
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

    def _arithmetic(
        self, name: str, result: Tensor, first: Operand, second: Operand = 1, alpha: Operand = 1
    ) -> Tensor:
        a, b, factor = (self._operand(value, result) for value in (first, second, alpha))
        if name in ("rsub", "reciprocal"):
            a, b = b, a
        if name == "neg":
            return -a
        if name in ("mul", "div", "reciprocal"):
            return self._each(self.graph.mul if name == "mul" else self.graph.div, a, b)
        term = self._each(self.graph.mul, b, factor)
        return self._each(self.graph.add, a, term if name == "add" else -term)

    def _pointwise(self, func: OpOverload, name: str, args: tuple, kwargs: dict) -> Tensor:
        def entry(*numbers: int) -> int:
            if name.endswith("_backward") and numbers[0] == ZERO:
                return ZERO
            if name == "where" and numbers[1] == numbers[2]:
                return numbers[1]
            remaining = iter(numbers)
            operands = [Ref(next(remaining)) if isinstance(a, Tensor) else a for a in args]
            return self.graph.apply(func, operands, kwargs)

        return self._each(entry, *map(self.read, tensors_in(args)))


class _Exits(TorchFunctionMode):
    """Refuses to let the inputs' values leave torch, where a trace would freeze them."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if getattr(func, "__name__", "") in _EXITS and self._recorder.tracks(args[0]):
            raise Untraceable(_READS_VALUES)
        return func(*args, **kwargs or {})


def record(
    function: Callable[..., Tensor], examples: Sequence[Tensor], largest_matrix: int
) -> tuple[Expressions, Tensor]:
    """The expressions of a function, with one input for each entry of the examples in order.

    Also returns the result as expression numbers. Raises Untraceable if the function branches on
    its inputs, is large, or uses an operation without a rule.
    """
    with plain_copies(examples) as copies:
        graph = Expressions(copies[0].dtype, copies[0].device)
        recorder = _Recorder(graph, largest_matrix)
        for x in copies:
            numbers = [graph.input() for _ in range(x.numel())]
            recorder.write(x, x.new_tensor(numbers, dtype=torch.long).view(x.shape))
        with _Exits(recorder), recorder:
            result = function(*copies)
        return graph, recorder.read(result)


@contextmanager
def plain_copies(examples: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """In inference mode the dispatcher would pass on operations such as `linear` whole."""
    with torch.inference_mode(False), torch.no_grad():
        yield [x.clone(memory_format=torch.contiguous_format) for x in examples]


def trace(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> Callable[..., Tensor]:
    """A fast equivalent of a function of tensors (*components, *batch), from a batch of (1,).

    The first input must have the full batch shape and one component dimension or more.
    """
    graph, results = record(function, examples, _LARGEST_MATRIX)
    program, shape = graph.program(results.flatten().tolist()), results.shape[:-1]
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
