"""Scalar expressions, simplified as they are built and run with one torch call per operation.

An expression is known by its number. Equal expressions get the same number, and -k is the negative
of expression k. Operations on constants are computed at once, and a + 0, a - a, 0 a, 1 a, 0 / a and
a / 1 leave no operation, even though a may turn out infinite.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

# The numbers of these two constants equal their values, so that arithmetic on numbers can simplify.
ZERO = 0
ONE = 1
# Beyond this many operations a model is dense, and is better run as it was written.
MOST_OPERATIONS = 15_000


class Untraceable(Exception):
    """The function cannot be written as a fixed list of scalar operations. The message says why."""


class Ref(NamedTuple):
    """An expression among the arguments of an operation."""

    number: int


class _Node(NamedTuple):
    function: Callable | None  # None for a constant or an input
    args: tuple  # (size, dtype) for a constant, and (position,) for an input
    kwargs: tuple = ()


class Operation(NamedTuple):
    """An elementwise function of torch's, with a Ref for each argument that is an expression."""

    function: Callable[..., Tensor]
    args: tuple
    kwargs: tuple

    @property
    def name(self) -> str:
        return self.function.__name__.partition(".")[0]


class _Signed(Protocol):
    def __neg__(self) -> Self: ...


Value = TypeVar("Value", bound=_Signed)


class Expressions:
    """A graph of expressions, whose methods take and return their numbers.

    A node comes after its arguments. Real constants get `dtype`, and all are made on `device`.
    `precision` describes the least precise dtype in which the traced function computed.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._device, self._dtype = device, dtype
        self.precision = torch.finfo(dtype)
        self._nodes: list[_Node] = []
        self._numbers: dict[_Node, int] = {}
        self._constants: dict[int, Tensor] = {}
        self._inputs: list[int] = []
        self.constant(0, dtype)
        self.constant(1, dtype)

    def _intern(self, node: _Node) -> int:
        """The node's number. It is added unless an equal one exists."""
        if node not in self._numbers:
            if len(self._nodes) > MOST_OPERATIONS:
                raise Untraceable(f"it has over {MOST_OPERATIONS:,} operations")
            self._numbers[node] = len(self._nodes)
            self._nodes.append(node)
        return self._numbers[node]

    def input(self) -> int:
        """A new input, after those so far."""
        self._inputs.append(self._intern(_Node(None, (len(self._inputs),))))
        return self._inputs[-1]

    def constant(self, value: float, dtype: torch.dtype) -> int:
        """The value, as torch converts it to the dtype."""
        if dtype.is_floating_point:
            dtype = self._dtype
        else:
            value = bool(value) if dtype == torch.bool else int(value)
        size = math.nan if math.isnan(value) else abs(value)  # A NaN is found by its identity.
        number = self._intern(_Node(None, (size, dtype)))
        if number not in self._constants:
            self._constants[number] = torch.full((), size, dtype=dtype, device=self._device)
        return -number if value < 0 else number

    def _record(self, function: Callable, args: tuple, kwargs: tuple = ()) -> int:
        """A call on unsigned expressions, which is a constant if they all are."""
        if all(a.number in self._constants for a in args if isinstance(a, Ref)):
            known = [self._constants[a.number] if isinstance(a, Ref) else a for a in args]
            value = function(*known, **dict(kwargs))
            return self.constant(value.item(), value.dtype)
        return self._intern(_Node(function, args, kwargs))

    def _unsigned(self, a: int) -> Ref:
        """A reference to a node, which for a negative number is an explicit negation."""
        return Ref(a if a >= 0 else self._intern(_Node(torch.neg, (Ref(-a),))))

    def apply(self, function: Callable, args: Sequence, kwargs: dict[str, object]) -> int:
        """Any elementwise function, with Ref for the arguments that are expressions."""
        args = tuple(self._unsigned(a.number) if isinstance(a, Ref) else a for a in args)
        return self._record(function, args, tuple(kwargs.items()))

    def add(self, a: int, b: int) -> int:
        if ZERO in (a, b) or a == -b:
            return a + b  # the other's number, or ZERO
        a, b = sorted((a, b), key=abs)  # so that a + b and b + a are one node
        same_sign = a * b > 0
        total = self._record(torch.add if same_sign else torch.sub, (Ref(abs(a)), Ref(abs(b))))
        return total if a > 0 else -total

    def mul(self, a: int, b: int) -> int:
        small, large = sorted((abs(a), abs(b)))
        if small <= ONE:
            return a * b  # ZERO, or the other's number with the product's sign
        result = self._record(torch.mul, (Ref(small), Ref(large)))
        return result if a * b > 0 else -result

    def div(self, a: int, b: int) -> int:
        if a == ZERO or abs(b) == ONE:
            return a * b
        result = self._record(torch.div, (Ref(abs(a)), Ref(abs(b))))
        return result if a * b >= 0 else -result

    def _uses(self, results: Sequence[int]) -> Counter[int]:
        """How often each node is read on the way to the results."""
        uses = Counter(results)
        for number in reversed(range(len(self._nodes))):
            if uses[number]:
                uses.update(a.number for a in self._nodes[number].args if isinstance(a, Ref))
        return uses

    def evaluate(
        self,
        outputs: Sequence[int],
        inputs: Sequence[Value],
        constant: Callable[[float], Value],
        apply: Callable[[Operation, Sequence[Value]], Value],
    ) -> list[Value]:
        """The outputs in another arithmetic, whose values can be negated.

        Args:
            inputs: a value for each input.
            constant: makes a value of a number that is not negative.
            apply: does an operation, given the value of each Ref among its arguments in order.
        """
        uses = self._uses([abs(output) for output in outputs])
        values = dict(zip(self._inputs, inputs, strict=True))
        for number, (function, args, kwargs) in enumerate(self._nodes):
            if not uses[number]:
                continue
            if number in self._constants:
                values[number] = constant(args[0])
            elif function is not None:
                operands = [values[a.number] for a in args if isinstance(a, Ref)]
                values[number] = apply(Operation(function, args, kwargs), operands)
        return [values[k] if k >= 0 else -values[-k] for k in outputs]

    def program(self, outputs: Sequence[int]) -> Callable[..., tuple[Tensor, ...]]:
        """A function from one tensor for each input to one for each output.

        It is straight-line Python, which torch.fx writes. Constants are passed as further inputs.
        """
        results = [self._unsigned(output).number for output in outputs]
        uses = self._uses(results)
        constants = {number: value for number, value in self._constants.items() if uses[number]}
        graph = torch.fx.Graph()
        fx_nodes = {number: graph.placeholder(f"x{number}") for number in self._inputs}
        fx_nodes |= {number: graph.placeholder(f"c{number}") for number in constants}
        for number, node in enumerate(self._nodes):
            function, args, kwargs = self._fused(node, uses)
            if function is not None and uses[number]:
                args = tuple(fx_nodes[a.number] if isinstance(a, Ref) else a for a in args)
                fx_nodes[number] = graph.call_function(function, args, dict(kwargs))
        graph.output(tuple(fx_nodes[number] for number in results))
        graph.eliminate_dead_code()  # the products and quotients that were fused
        run = torch.fx.GraphModule({}, graph).forward
        values = tuple(constants.values())
        return lambda *inputs: run(*inputs, *values)

    def _fused(self, node: _Node, uses: Counter) -> _Node:
        """a ± b c or a ± b / c as one operation, where nothing else needs the second term."""
        if node.function not in (torch.add, torch.sub):
            return node
        is_sum = node.function is torch.add
        orders = [node.args, node.args[::-1]] if is_sum else [node.args]
        for first, second in orders:
            term = self._nodes[second.number]
            if uses[second.number] == 1 and term.function in (torch.mul, torch.div):
                function = torch.addcmul if term.function is torch.mul else torch.addcdiv
                return _Node(function, (first, *term.args), () if is_sum else (("value", -1),))
        return node
