"""Refuses every way in which values leave a trace, or change behind it, unless it is known as safe.

The tracer sees only what passes torch's dispatcher. This watches one level above, at the functions
and methods that Python calls. A call on a traced tensor is safe if it

- reads only a description of the tensor, such as its shape; or
- returns nothing but tensors, and has either handed this one to the dispatcher or returned a view.

Anything else, such as `tolist`, `apply_` or `torch.tensor` of a list of tensors, is an exit.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode

from torchmmx._trace import Call

from .tape import Tape

# Functions and attributes that use no tensor's values.
_DESCRIPTIONS = frozenset(
    {"shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__"}
    | {"stride", "storage_offset", "is_contiguous", "is_same_size", "layout", "names", "_base"}
    | {"dtype", "itemsize", "element_size", "nbytes", "result_type", "device", "get_device"}
    | {"is_floating_point", "is_complex", "is_signed", "is_conj", "is_neg", "is_inference"}
    | {"is_cpu", "is_cuda", "is_mps", "is_meta", "is_sparse", "is_nested", "is_quantized"}
    | {"requires_grad", "requires_grad_", "detach_", "is_leaf", "retain_grad", "retains_grad"}
    | {"grad", "grad_fn", "backward", "register_hook", "output_nr", "_version", "_is_view"}
    | {"_backward_hooks"}
)
# Methods with the position of an argument that only lends its shape, dtype or device.
_TEMPLATES = {"new": 0, "new_tensor": 0, "to": 1, "type_as": 1}
_TEMPLATES |= {"expand_as": 1, "view_as": 1, "reshape_as": 1}
# Exits that hand out a copy of the values. Any other may hand out the memory, or write to it.
_COPIES = frozenset(
    {"item", "tolist", "equal", "allclose", "is_nonzero", "tensor", "as_tensor", "new_tensor"}
    | {"__bool__", "__int__", "__index__", "__float__", "__complex__", "__format__", "__repr__"}
)


class ExitGuard(TorchFunctionMode):
    """A context that tells the tape of each tensor that leaves the trace."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape
        self._dispatched: set[int] = set()  # addresses of storages, during the current call

    def note(self, call: Call) -> None:
        """The dispatcher has got this operation. A mere view accounts for no use of the values."""
        if not call.func.is_view:
            self._dispatched.update(map(_address, call.tensors))

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name, kwargs = _name(func), kwargs or {}
        if func in (torch.autograd.grad, torch.autograd.backward, Tensor.backward):
            return self._differentiate(func, types, args, kwargs)
        if name in _DESCRIPTIONS or (name == "type" and len(args) == 1 and not kwargs):
            return func(*args, **kwargs)
        used = [value for k, value in enumerate(args) if k != _TEMPLATES.get(name)]
        traced = list(filter(self._tape.tracks, _tensors([*used, *kwargs.values()])))
        self._dispatched = set()
        result = func(*args, **kwargs)
        if traced:
            followed = self._followed(name, result)
            for tensor in traced:
                if _address(tensor) not in followed:
                    self._tape.release(tensor, name, is_copy=name in _COPIES)
        return result

    def _followed(self, name: str, result: object) -> set[int]:
        """The addresses of the storages whose use by the call that just ended is in the trace."""
        if result is NotImplemented:  # Python goes on to ask the other operand.
            return self._tape.addresses()
        if not _is_only_tensors(result):
            return set()
        is_in_place = name.endswith("_") and not name.endswith("__")
        views = () if is_in_place else map(_address, _tensors([result]))
        return self._dispatched.union(views)

    def _differentiate(self, func: Callable, types: object, args: tuple, kwargs: dict) -> object:
        """A backward pass may run the user's own code. Older torch cannot keep watch during it."""
        redispatch = getattr(torch.overrides, "redispatch_function", None)
        if redispatch is None:
            return func(*args, **kwargs)
        with self:
            return redispatch(func, types, args, kwargs)


def _name(func: Callable) -> str:
    """Of a function, or of the attribute that it gets or sets."""
    name = getattr(func, "__name__", repr(func))
    if name in ("__get__", "__set__"):
        attribute = func.__self__  # type: ignore[attr-defined]
        return getattr(attribute, "fget", attribute).__name__
    return name


def _address(tensor: Tensor) -> int:
    has_storage = tensor.layout == torch.strided and not tensor._is_zerotensor()
    return tensor.untyped_storage().data_ptr() if has_storage else 0


def _tensors(values: Sequence) -> Iterator[Tensor]:
    """Those in nested sequences of any type, since `torch.tensor` takes them all."""
    for value in values:
        if isinstance(value, Tensor):
            while is_functorch_wrapped_tensor(value):  # as inside torch.func.grad and vmap
                value = get_unwrapped(value)
            yield value
        elif isinstance(value, Sequence) and not isinstance(value, str | bytes | range):
            yield from _tensors(value)


def _is_only_tensors(result: object) -> bool:
    if isinstance(result, list | tuple):
        return all(map(_is_only_tensors, result))
    return result is None or isinstance(result, Tensor)
