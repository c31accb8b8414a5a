"""Finds the calls in which a tensor's values may reach Python without passing the dispatcher.

A trace would freeze such values as constants. Any function of torch's that returns something other
than tensors counts, unless it is known to describe only a tensor's form.
"""

from collections.abc import Callable, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmmx._trace import tensors_in

# "__get__" stands for every attribute, of which none holds values but as a tensor.
_DESCRIBING = {"__get__", "__len__", "__hash__", "size", "dim", "ndimension", "numel", "nelement"}
_DESCRIBING |= {"stride", "storage_offset", "element_size", "get_device", "type", "result_type"}
_DESCRIBING |= {"is_contiguous", "is_floating_point", "is_complex", "is_same_size", "is_signed"}
_DESCRIBING |= {"is_conj", "is_neg", "is_inference", "_is_view", "register_hook"}
# These return tensors, but read the tensors in a list of data as numbers.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# These return tensors, but pass each entry through a Python function.
_CALLING_BACK = {"apply_", "map_", "map2_"}


class ExitWatch(TorchFunctionMode):
    """A context that calls `check` on each tensor whose values may have left torch."""

    def __init__(self, check: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._check = check

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        leaving = [*args, *kwargs.values()]
        if name in _CONSTRUCTORS:
            leaving = [list(value) for value in leaving if isinstance(value, Sequence)]
        elif name == "tensor_split":  # It reads a tensor of places straight from memory.
            leaving = [*args[1:], *(value for key, value in kwargs.items() if key != "input")]
        elif name in _DESCRIBING or (_stays_in_torch(result) and name not in _CALLING_BACK):
            return result
        for tensor in tensors_in(leaving):
            self._check(tensor)
        return result


def _stays_in_torch(result: object) -> bool:
    if isinstance(result, list | tuple):
        return all(map(_stays_in_torch, result))
    return isinstance(result, Tensor) or result is None or result is NotImplemented
