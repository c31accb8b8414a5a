"""What a function does when it runs, in a form that can be compared with an earlier run."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchmmx._trace import Call, Observer

from .tracing import plain_copies


def _contents(tensor: Tensor) -> bytes:
    dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
    return dense.to(torch.promote_types(dense.dtype, torch.float64)).numpy(force=True).tobytes()


class _OperationLog(Observer):
    """Lists each operation with its arguments.

    An input or a result appears by its origin: the length of the list when it was made, and its
    place among the inputs or results. Any other tensor is a constant, and appears by its contents.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.entries: list[Hashable] = [(x.shape, x.dtype) for x in inputs]
        # By id, since views of one storage differ. A tensor is kept so that no other gets its id.
        self._origins = {id(x): ((0, place), x) for place, x in enumerate(inputs)}

    def describe(self, value: object) -> Hashable:
        if isinstance(value, Tensor):
            if known := self._origins.get(id(value)):
                return "tensor", known[0]
            return value.dtype, value.shape, _contents(value)
        if isinstance(value, list | tuple):
            return tuple(map(self.describe, value))
        comparable = isinstance(value, Hashable) and value == value  # NaN is not
        return value if comparable else repr(value)

    def observe(self, call: Call) -> object:
        options = self.describe(list(call.kwargs.items())) if call.kwargs else ()
        self.entries += [call.func, self.describe(call.args), options]
        result = call.run()
        for place, part in enumerate(result if isinstance(result, list | tuple) else [result]):
            if isinstance(part, Tensor):
                self._origins[id(part)] = (len(self.entries), place), part
        return result


def fingerprint(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> Hashable:
    """Equal for two runs only if they apply the same operations to the same constants.

    The values of the examples play no part, unless the function reads them.
    """
    with plain_copies(examples) as copies:
        with _OperationLog(copies) as log:
            result = function(*copies)
        return *log.entries, log.describe(result)
