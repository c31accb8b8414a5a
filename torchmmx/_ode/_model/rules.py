"""What each of torch's operations means in scalar expressions.

A rule maps the expression numbers of an operation's arguments to those of its result. Indexing and
stacking only move the numbers about, and leave nothing to run. Arithmetic, reductions and matrix
products are written out entry by entry, so that the structural zeros of a Jacobian fold away. Any
other elementwise operation stays a call of torch's, on single entries.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchmmx._trace import INDEXING, MOVES, Call, Shadow, tensors_in

from . import tables
from .expressions import MOST_OPERATIONS, ONE, ZERO, Expressions, Ref, Untraceable

_MOVES = MOVES | {"copy", "_unsafe_view", "diag", "diagonal_copy"}
_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "mv", "addmv", "dot"}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "neg", "reciprocal"}
_REDUCTIONS = {"sum", "mean", "prod", "amax", "amin", "max", "min"}
# Elementwise, although torch does not tag them so.
_POINTWISE = {"softplus_backward", "floor_divide", "hardswish", "_prelu_kernel"}
# The same in torch 2.4, whose tags are fewer.
_POINTWISE |= {"softplus", "elu", "celu", "mish", "leaky_relu", "threshold", "rad2deg"}
_POINTWISE |= {"hardtanh", "hardsigmoid", "hardshrink", "softshrink"}
# What arithmetic means on truth values.
_LOGICAL = {"add": "or", "bitwise_or": "or", "mul": "and", "bitwise_and": "and"}
_LOGICAL |= {"bitwise_xor": "xor", "bitwise_not": "not"}
# What gives whole numbers the same values as real ones, which is how the kernel holds them.
_WHOLE = {"add", "sub", "rsub", "mul", "neg", "div", "floor_divide", "remainder", "fmod", "where"}
_WHOLE |= {"abs", "sign", "sgn", "relu", "floor", "ceil", "round", "trunc", "heaviside"}
_WHOLE |= {"maximum", "minimum", "clamp", "clamp_min", "clamp_max"}
# The kernel does not imitate the others: short whole numbers wrap, and short floats round coarsely.
_DTYPES = {torch.float64, torch.float32, torch.int64, torch.int32, torch.bool}

_SMALL_POWERS = (0, 1, 2, 3)  # exponents that are written out as products
_TABLE_ENTRY_COST = 8  # the look-ups of an interpolation, in entries of a matrix product
_LARGEST_TENSOR = 5 * MOST_OPERATIONS  # entries; many fold away, but each takes time to look at


def no_rule(name: str) -> Untraceable:
    return Untraceable(f"it uses torch's {name.strip('_')}, for which the tracer has no rule")


class Rules:
    """Adds operations to `graph`. `shadow` has the expression numbers of the tensors.

    A matrix product is refused if a factor has more than `largest_matrix` distinct entries, and so
    is a table that costs as much.
    """

    def __init__(self, graph: Expressions, largest_matrix: int) -> None:
        self._graph = graph
        self._largest_matrix = largest_matrix
        self.shadow = Shadow(self._constants)

    def apply(self, call: Call, result: Tensor) -> Tensor:
        """The expression numbers of the result of a call that is not in place."""
        if result.dtype not in _DTYPES:
            raise Untraceable(f"it computes in {result.dtype}")
        if result.dtype == torch.float32:
            self._graph.precision = torch.finfo(torch.float32)
        if not result.numel():
            return result.long()
        for rule in (self._looked_up, self._rearranged, self._written_out, self._elementwise):
            try:
                numbers = rule(call, result)
            except (RuntimeError, TypeError, ValueError, IndexError, OverflowError) as error:
                raise no_rule(f"{call.name} with such arguments") from error
            if numbers is not None:
                # They follow an argument's device, and a scalar on the CPU may meet any other.
                return numbers.to(result.device)
        raise no_rule(call.name)

    def _looked_up(self, call: Call, result: Tensor) -> Tensor | None:
        """For searches in one table, and for indexing by one tensor that depends on the inputs."""
        if call.name in ("searchsorted", "bucketize"):
            return self._search(call, result)
        indices = tensors_in(call.args[1:]) if call.name in INDEXING else []
        if len(indices) != 1 or not self.shadow.tracks(index := indices[0]):
            return None
        if index.dtype == torch.bool or not result.is_floating_point():
            return None
        table, numbers = self.shadow.read(call.args[0]), self._typed(index)
        dim = call.args[1]
        if call.name == "index":  # which has None for each dimension before the indexed one
            dim = [part is None for part in dim].index(False)
        dim %= table.dim()
        self._require_short(table.shape[dim])
        entries = table.split(1, dim)
        if call.name != "gather":  # every entry of the index takes a whole slice
            numbers = numbers.reshape(-1, *[1] * (table.dim() - dim - 1))
        return _entrywise(partial(tables.look_up, self._graph), numbers, *entries).view(
            result.shape
        )

    def _search(self, call: Call, result: Tensor) -> Tensor | None:
        table, values = call.args[:2] if call.name == "searchsorted" else call.args[1::-1]
        if table.numel() != table.shape[-1] or not isinstance(values, Tensor):
            return None
        self._require_short(table.numel())
        search = partial(
            tables.search,
            self._graph,
            self._typed(table).flatten().tolist(),
            right=bool(call.kwargs.get("right")) or call.kwargs.get("side") == "right",
            dtype=result.dtype,
        )
        return _entrywise(search, self._typed(values))

    def _require_short(self, entries: int) -> None:
        if entries > (most := self._largest_matrix // _TABLE_ENTRY_COST):
            raise Untraceable(f"it holds a table of over {most:,} entries")

    def _rearranged(self, call: Call, result: Tensor) -> Tensor | None:
        """For operations that copy, place or convert entries."""
        func, args, kwargs = call
        name = call.name
        if name in _MOVES:
            return func(*(self._moved(a, result) for a in args), **kwargs)
        if name in INDEXING:
            self._require_fixed(args[1:])
            return func(self.shadow.read(args[0]), *args[1:], **kwargs)
        if name == "masked_fill":
            kept, mask, value = args
            choice = Call(torch.ops.aten.where.self, (mask, kept, kept), {})
            branches = self._operand(value, result), self._operand(kept, result)
            return self._on_entries(choice, self._typed(mask), *branches)
        if name == "_to_copy":
            return self._operand(args[0], result)
        if name in ("index_put", "_index_put_impl"):
            return self._index_put(result, *args[:4])
        if name == "constant_pad_nd":
            padding = self._graph.constant(call.argument(2, default=0), result.dtype)
            return func(self.shadow.read(args[0]), args[1], padding)
        if name in ("fill", "zero"):
            return self._operand(call.argument(1, default=0), result).expand(result.shape)
        return None

    def _written_out(self, call: Call, result: Tensor) -> Tensor | None:
        """For operations that become sums, products, quotients and extremes of entries."""
        name, args, kwargs = call.name, call.args, call.kwargs
        if not result.is_floating_point():
            return None
        if name in _MATRIX_PRODUCTS and not kwargs:
            return self._matrix_product(result, args).view(result.shape)
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in _SMALL_POWERS:
            base = self._operand(args[0], result)
            return _fold(self._graph.mul, torch.full_like(base, ONE), [base] * int(args[1]))
        if name in _REDUCTIONS:
            return self._reduction(name, result, *args[:2]).view(result.shape)
        if name == "cumsum":
            terms = torch.atleast_1d(self._operand(args[0], result))
            return self._cumulative_sum(terms, args[1]).view(result.shape)
        if name in _ARITHMETIC and "rounding_mode" not in kwargs:
            return self._arithmetic(name, result, *args, **kwargs)
        return None

    def _elementwise(self, call: Call, result: Tensor) -> Tensor | None:
        """For operations that stay calls of torch's."""
        if call.name in _LOGICAL and result.dtype == torch.bool:
            if call.kwargs:  # a + alpha b
                return None
            logical = getattr(torch.ops.aten, f"logical_{_LOGICAL[call.name]}").default
            args = tuple(a if isinstance(a, Tensor) else result.new_tensor(a) for a in call.args)
            return self._call_on_entries(Call(logical, args, {}))
        if result.dtype in (torch.int64, torch.int32) and not _is_exact_on_whole_numbers(call):
            return None
        if torch.Tag.pointwise in call.func.tags or call.name in _POINTWISE:
            return self._call_on_entries(call)
        return None

    def _constants(self, tensor: Tensor) -> Tensor:
        return _entrywise(lambda value: self._graph.constant(value, tensor.dtype), tensor)

    def _moved(self, argument: Any, result: Tensor) -> Any:
        """An argument of a move, with numbers in place of its tensors."""
        if isinstance(argument, list | tuple):
            return [self._moved(item, result) for item in argument]
        return self._operand(argument, result) if isinstance(argument, Tensor) else argument

    def _require_fixed(self, indices: Sequence) -> None:
        if any(map(self.shadow.tracks, tensors_in(indices))):
            raise Untraceable(
                "it indexes by its inputs, other than with one index into real numbers"
            )

    def _typed(self, tensor: Tensor) -> Tensor:
        """Its numbers, with a zero of its own dtype where a move has filled in the real one."""
        numbers = self.shadow.read(tensor)
        if tensor.is_floating_point():
            return numbers
        return numbers.masked_fill(numbers == ZERO, self._graph.constant(0, tensor.dtype))

    def _operand(self, value: Tensor | float, result: Tensor) -> Tensor:
        """The expression numbers of a number or a tensor, converted to the result's dtype."""
        if not isinstance(value, Tensor):
            return result.new_full((), self._graph.constant(value, result.dtype), dtype=torch.long)
        if value.dtype == result.dtype:
            return self._typed(value)
        conversion = Call(torch.ops.aten._to_copy.default, (value,), {"dtype": result.dtype})
        return self._call_on_entries(conversion)

    def _index_put(
        self, result: Tensor, base: Tensor, indices: list, values: Tensor, accumulates: bool = False
    ) -> Tensor:
        self._require_fixed(indices)
        if accumulates and not result.is_floating_point():
            raise no_rule("index_put")
        numbers = self.shadow.read(base).flatten().tolist()
        places = torch.arange(len(numbers), device=base.device).view(base.shape)
        places = torch.ops.aten.index(places, indices)
        added = self._operand(values, result).expand_as(places)
        for place, number in zip(places.flatten().tolist(), added.flatten().tolist(), strict=True):
            numbers[place] = self._graph.add(numbers[place] if accumulates else ZERO, number)
        return places.new_tensor(numbers).view(base.shape)

    def _matrix_product(self, result: Tensor, args: tuple) -> Tensor:
        """left @ right, plus the addend that `addmm` and `addmv` take first."""
        *addends, left, right = (self._operand(a, result) for a in args)
        if right.dim() == 1:  # A vector becomes a column, and a vector on the left a row.
            left, right = torch.atleast_2d(left), right[:, None]
            addends = [addend[..., None] for addend in addends]
        if max(len(left.unique()), len(right.unique())) > self._largest_matrix:
            raise Untraceable(f"it holds a matrix of over {self._largest_matrix:,} numbers")
        products = _entrywise(self._graph.mul, left[..., None], right[..., None, :, :])  # (i, k, j)
        start = addends[0] if addends else products.new_full((), ZERO)
        return _fold(self._graph.add, start, products.unbind(-2))

    def _reduction(
        self, name: str, result: Tensor, tensor: Tensor, dims: Sequence[int] | int | None = None
    ) -> Tensor:
        """The result's numbers, flattened. No `dims` stands for all."""
        tensor = torch.atleast_1d(tensor)
        dims = [dims] if isinstance(dims, int) else dims or range(tensor.dim())
        count = math.prod(tensor.shape[d] for d in dims)
        terms = self._operand(tensor, result).movedim(tuple(dims), tuple(range(len(dims))))
        first, *rest = terms.reshape(count, -1).unbind()
        if name.endswith(("max", "min")):
            aten = torch.ops.aten
            extreme = (aten.maximum if name.endswith("max") else aten.minimum).default
            return _fold(lambda a, b: self._graph.apply(extreme, (Ref(a), Ref(b)), {}), first, rest)
        total = _fold(self._graph.mul if name == "prod" else self._graph.add, first, rest)
        if name == "mean":
            return _entrywise(self._graph.div, total, self._operand(count, result))
        return total

    def _cumulative_sum(self, terms: Tensor, dim: int) -> Tensor:
        sums = accumulate(terms.unbind(dim), partial(_entrywise, self._graph.add))
        return torch.stack(list(sums), dim)

    def _arithmetic(
        self,
        name: str,
        result: Tensor,
        first: Tensor | float,
        second: Tensor | float = 1,
        alpha: Tensor | float = 1,
    ) -> Tensor:
        """-a, a b, a / b or a ± alpha b. `rsub` and `reciprocal` have their operands swapped."""
        a, b, factor = (self._operand(value, result) for value in (first, second, alpha))
        if name in ("rsub", "reciprocal"):
            a, b = b, a
        if name == "neg":
            return -a
        if name == "mul":
            return _entrywise(self._graph.mul, a, b)
        if name in ("div", "reciprocal"):
            return _entrywise(self._graph.div, a, b)
        term = _entrywise(self._graph.mul, b, factor)
        return _entrywise(self._graph.add, a, term if name == "add" else -term)

    def _call_on_entries(self, call: Call) -> Tensor:
        return self._on_entries(call, *map(self._typed, tensors_in(call.args)))

    def _on_entries(self, call: Call, *operands: Tensor) -> Tensor:
        """An elementwise call, with these numbers for the tensors among its arguments."""
        name = call.name

        def entry(*numbers: int) -> int:
            if name.endswith("_backward") and numbers[0] == ZERO:
                return ZERO  # A backward operation is linear in the gradient, which comes first.
            if name == "where" and numbers[1] == numbers[2]:
                return numbers[1]
            remaining = iter(numbers)
            args = [Ref(next(remaining)) if isinstance(a, Tensor) else a for a in call.args]
            return self._graph.apply(call.func, args, call.kwargs)

        return _entrywise(entry, *operands)


def _is_exact_on_whole_numbers(call: Call) -> bool:
    if call.name == "pow":  # torch truncates a negative power
        return isinstance(call.args[1], int) and call.args[1] >= 0
    return call.name in _WHOLE


def _entrywise(function: Callable[..., int], *tensors: Tensor) -> Tensor:
    """The expression numbers that `function` gives for the entries of the broadcast tensors."""
    tensors = torch.broadcast_tensors(*tensors)
    if tensors[0].numel() > _LARGEST_TENSOR:
        raise Untraceable(f"it computes a tensor of {tensors[0].numel():,} entries")
    numbers = list(map(function, *(x.flatten().tolist() for x in tensors)))
    return tensors[0].new_tensor(numbers, dtype=torch.long).view(tensors[0].shape)


def _fold(operation: Callable[[int, int], int], start: Tensor, terms: Sequence[Tensor]) -> Tensor:
    """Combines `start` with each term in turn, entry by entry."""
    return _entrywise(lambda *numbers: reduce(operation, numbers), start, *terms)
