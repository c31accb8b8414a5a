"""Turns a tensor function of one point into scalar expressions, by watching it run once.

Every tensor that depends on the inputs has a shadow of expression numbers, and `rules` gives those
of each operation's result. All other tensors are frozen as constants.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmmx._trace import READS, SHAPE_ONLY, Call, Exits, Observer, tensors_in

from .expressions import Expressions, Untraceable
from .rules import Rules, no_rule

# With more distinct entries than this, as in a neural network, torch's matrix product is faster.
_LARGEST_MATRIX = 200

_READS = READS | {"any", "all"}  # These have no rule, and usually lead to an `if`.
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

    def check_exit(self, tensor: Tensor) -> None:
        if self._shadow.tracks(tensor):
            raise Untraceable(_READS_VALUES)

    def observe(self, call: Call) -> object:
        tensors = tensors_in(call.args)
        if call.is_random:
            raise Untraceable("it draws random numbers")
        if any(x.layout != torch.strided for x in tensors):
            raise Untraceable("it holds a sparse tensor (a dense one can be traced)")
        if tensors_in(list(call.kwargs.values())):  # as with out=
            raise no_rule(call.name)
        if call.is_view or call.name in SHAPE_ONLY or not any(map(self._shadow.tracks, tensors)):
            return call.run()
        if call.name in _READS:
            raise Untraceable(_READS_VALUES)
        return self._record(call)

    def _record(self, call: Call) -> Tensor:
        """An operation in place is computed out of place, and then copied to its target."""
        in_place = call.is_in_place
        if in_place:
            overloads = getattr(torch.ops.aten, call.name.removesuffix("_"))
            call = call._replace(func=getattr(overloads, call.func._overloadname))
        result = call.run()
        if not isinstance(result, Tensor) or result.is_complex():
            raise no_rule(call.name)
        numbers = self._rules.apply(call, result)
        if in_place:
            result = call.args[0].copy_(result)
        self._shadow.write(result, numbers, fresh=not in_place)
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
        recorder = _ExpressionRecorder(rules)
        with Exits(recorder.check_exit), recorder:
            result = function(*copies)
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

    return run
