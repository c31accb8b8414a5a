"""Turns a tensor function of one point into scalar expressions, by watching it run once.

Every tensor that depends on the inputs has a shadow of expression numbers, and `rules` gives those
of each operation's result. All other tensors are frozen as constants.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmmx._trace import (
    READS,
    SHAPE_ONLY,
    Call,
    ExitGuard,
    Observer,
    overwrites_first,
    tensors_in,
)

from .expressions import Expressions, Untraceable
from .rules import Rules, no_rule

# With more distinct entries than this, as in a neural network, torch's matrix product is faster.
_LARGEST_MATRIX = 200

_READS = READS | {"any", "all"}  # These have no rule, and usually lead to an `if`.
# Operations whose result holds whatever was in its memory.
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "empty_permuted"}
_UNINITIALISED |= {"new_empty", "new_empty_strided"}
_READS_VALUES = (
    "it reads the values of its inputs in Python, as `if`, `float`, `math` and NumPy do "
    "(torch.where and torch's own functions can be traced)"
)


class _ExpressionRecorder(Observer):
    """Runs each operation, and gives its result a shadow if an argument has one."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rules = rules
        self._shadow = rules.shadow
        self._guard = ExitGuard(self._shadow, self._refuse_exit)
        self._refusal: Untraceable | None = None

    def run(self, function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> Tensor:
        """The function's result. A refusal stands even if the function catches it."""
        try:
            with self._guard, self:
                result = function(*inputs)
            self._guard.admit(result)
            return result
        finally:
            if self._refusal is not None:
                raise self._refusal

    def _refuse_exit(self, *_: object) -> None:
        self._refusal = self._refusal or Untraceable(_READS_VALUES)
        raise self._refusal

    def observe(self, call: Call) -> object:
        try:
            # Under TorchScript the guard of exits is still on, and would see the tracer's own.
            with torch._C.DisableTorchFunction():
                self._guard.note(call)
                return self._follow(call)
        except Untraceable as refusal:
            self._refusal = self._refusal or refusal
            raise

    def _follow(self, call: Call) -> object:
        tensors = tensors_in(call.args)
        if call.is_random:
            raise Untraceable("it draws random numbers")
        if any(x.layout != torch.strided for x in tensors):
            raise Untraceable("it holds a sparse tensor (a dense one can be traced)")
        if tensors_in(list(call.kwargs.values())):  # as with out=
            raise no_rule(call.name)
        if call.name in _UNINITIALISED:  # One constant, which shows if an entry is never written.
            result = call.run()
            return result.fill_(math.nan if result.is_floating_point() else 0)
        if call.name == "_efficientzerotensor":  # Autograd's zeros have no storage for a shadow.
            return torch.zeros(*call.args, **call.kwargs)
        if call.name in SHAPE_ONLY or not any(map(self._shadow.tracks, tensors)):
            return call.run()
        if call.name in _READS:
            raise Untraceable(_READS_VALUES)
        if call.is_view:
            return self._view(call)
        return self._in_place(call) if call.is_in_place else self._record(call)

    def _view(self, call: Call) -> object:
        """A view shares its shadow, so it must show the same memory as the same values."""
        dtype, result = call.args[0].dtype, call.run()
        for view in tensors_in([result]):
            is_moved = view.numel() > 0 and not self._shadow.tracks(view)
            if is_moved or view.dtype != dtype or view.is_neg():
                raise no_rule(call.name)
        return result

    def _in_place(self, call: Call) -> Tensor:
        """Record the same operation out of place, and copy its result to the target."""
        target, out_of_place = call.args[0], call.out_of_place()
        if out_of_place is None:
            raise no_rule(call.name)
        value = self._record(out_of_place)
        if self._guard.is_shared(target):
            raise Untraceable("it writes to memory that it shares with NumPy or by DLPack")
        if overwrites_first(call, target):
            raise Untraceable(
                "it overwrites entries that it has yet to read (a clone of them can be traced)"
            )
        copy = Call(torch.ops.aten.copy.default, (target, value), {})
        self._shadow.write(target, self._rules.apply(copy, target), fresh=False)
        return target.copy_(value)

    def _record(self, call: Call) -> Tensor:
        result = call.run()
        if not isinstance(result, Tensor) or result.layout != torch.strided:
            raise no_rule(call.name)
        self._shadow.write(result, self._rules.apply(call, result), fresh=True)
        return result


def record(
    function: Callable[..., Tensor], examples: Sequence[Tensor], largest_matrix: int
) -> tuple[Expressions, Tensor]:
    """The expressions of a function, with one input for each entry of the examples in order.

    Also returns the result as expression numbers. Raises Untraceable if the function branches on
    its inputs, is large, multiplies by a matrix of over `largest_matrix` distinct entries, or uses
    an operation without a rule.
    """
    with plain_copies(examples) as copies:
        graph = Expressions(copies[0].dtype, copies[0].device)
        rules = Rules(graph, largest_matrix)
        for x in copies:
            numbers = x.new_tensor([graph.input() for _ in range(x.numel())], dtype=torch.long)
            rules.shadow.write(x, numbers.view(x.shape), fresh=True)
        try:
            result = _ExpressionRecorder(rules).run(function, copies)
        except RuntimeError as error:  # torch takes other paths for some operations when watched
            function(*(x.clone() for x in examples))  # raises if the fault is the function's own
            raise Untraceable(f"torch cannot run it under a trace ({error})") from error
        return graph, rules.shadow.read(result)


@contextmanager
def plain_copies(examples: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """Contiguous copies with a storage each, in a context without autograd or inference mode.

    In inference mode the dispatcher would pass on operations such as `linear` whole.
    """
    with torch.inference_mode(False), torch.no_grad():
        yield [x.clone(memory_format=torch.contiguous_format) for x in examples]


def trace(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> Callable[..., Tensor]:
    """A fast equivalent of a function of tensors (*components, *batch), from a batch of (1,).

    Each input has one or two dimensions of components. The first input must have the full batch
    shape, to which the others broadcast.
    """
    graph, results = record(function, examples, _LARGEST_MATRIX)
    program = graph.program(results.flatten().tolist())
    result_shape = results.shape[:-1]
    are_matrices = [x.dim() > 2 for x in examples]

    def run(*inputs: Tensor) -> Tensor:
        components: list[Tensor] = []
        for x, is_matrix in zip(inputs, are_matrices, strict=True):
            for row in x.unbind():
                components += row.unbind() if is_matrix else (row,)
        batch = components[0].shape
        outputs = [x if x.shape == batch else x.expand(batch) for x in program(*components)]
        return torch.stack(outputs).view(*result_shape, *batch)

    try:
        run(*examples)
    except RuntimeError as error:  # Some operations insist on dtypes that single entries lose.
        raise Untraceable(f"its operations do not run on single entries ({error})") from error
    return run
