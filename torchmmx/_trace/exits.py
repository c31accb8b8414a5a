"""Finds every way in which values leave a trace, or change behind it, unless it is known as safe.

A tracer sees only what passes torch's dispatcher. This watches one level above, at the functions
and methods that Python calls. A call on a traced tensor is safe if it

- reads only a description of the tensor, such as its shape;
- returns only tensors, and has either handed this one to the dispatcher or returned a view; or
- makes text that is being printed or logged.

Anything else, such as `tolist`, `apply_` or `torch.tensor` of a list of tensors, is an exit.

Memory that is shared, with NumPy or by DLPack, can be read and written under another name without
any call. So the trace is kept out of it: a traced tensor whose memory turns out to be shared has
left by an exit, and a tracer asks `is_shared` before it follows a write.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes

from .observer import Call
from .printing import is_printing
from .shadow import Shadow, address_range, is_foreign, shares_memory, storage_address, whole_storage

# Functions and attributes that use no tensor's values.
_DESCRIPTIONS = frozenset(
    {"shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__"}
    | {"stride", "storage_offset", "is_contiguous", "is_same_size", "layout", "names", "_base"}
    | {"dtype", "itemsize", "element_size", "nbytes", "result_type", "device", "get_device"}
    | {"is_floating_point", "is_complex", "is_signed", "is_conj", "is_neg", "is_inference"}
    | {"is_cpu", "is_cuda", "is_mps", "is_meta", "is_sparse", "is_nested", "is_quantized"}
    | {"requires_grad", "requires_grad_", "detach_", "is_leaf", "retain_grad", "retains_grad"}
    | {"grad", "grad_fn", "register_hook", "output_nr", "_version", "_is_view"}
    | {"_backward_hooks"}
)
# Methods with the position of an argument that only lends its shape, dtype or device.
_TEMPLATES = {"new": 0, "new_tensor": 0, "to": 1, "type_as": 1}
_TEMPLATES |= {"expand_as": 1, "view_as": 1, "reshape_as": 1}
_TEMPLATES |= {"_nested_tensor_from_mask_left_aligned": 0}
# Exits that hand out a copy of the values. Any other may hand out the memory, or write to it.
_COPIES = frozenset(
    {"item", "tolist", "equal", "allclose", "is_nonzero", "tensor", "as_tensor", "new_tensor"}
    | {"__bool__", "__int__", "__index__", "__float__", "__complex__", "__format__", "__repr__"}
)


class ExitGuard(TorchFunctionMode):
    """A context that reports each tensor that leaves a trace. The tracer must `note` every call.

    Args:
        shadow: tracks the tensors that are in the trace.
        release: takes such a tensor, the name of its exit, and whether that only copies the values.
    """

    def __init__(self, shadow: Shadow, release: Callable[[Tensor, str, bool], None]) -> None:
        super().__init__()
        self._tracks = shadow.tracks
        self._overlapping = shadow.overlapping
        self._release = release
        self._dispatched: set[int | None] = set()  # addresses of storages, during the current call
        # By address range. The storages are kept alive, so that no other can take over that range.
        self._shared: dict[tuple[int, int], torch.UntypedStorage] = {}

    def is_shared(self, tensor: Tensor) -> bool:
        """Whether a write to it could be read unobserved, through an array or another storage."""
        own = tensor.untyped_storage()
        return is_foreign(tensor) or any(shares_memory(own, each) for each in self._shared.values())

    def admit(self, *values: object) -> None:
        """Check tensors that the function uses or returns, since an import by DLPack is unseen."""
        for tensor in filter(is_foreign, _tensors(values)):
            self._share(tensor)

    def note(self, call: Call) -> None:
        """The dispatcher has got this operation. A mere view accounts for no use of the values."""
        self.admit(*call.tensors)
        if not call.func.is_view:
            self._dispatched.update(map(storage_address, call.tensors))

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        name, kwargs = _name(func), kwargs or {}
        if func in (torch.autograd.grad, torch.autograd.backward, Tensor.backward):
            return self._differentiate(func, types, args, kwargs)
        if _is_description(name, args, kwargs):
            return func(*args, **kwargs)
        if name in ("__repr__", "__format__") and is_printing():
            with _disable_current_modes():
                return func(*args, **kwargs)
        if name == "__deepcopy__" and self._tracks(args[0]) and _is_plain(args[0]):
            return _deep_copy(*args)
        return self._run_checked(name, func, args, kwargs)

    def _run_checked(self, name: str, func: Callable, args: tuple, kwargs: dict) -> object:
        """Run the call, and release each traced argument that the trace did not follow into it."""
        used = [value for k, value in enumerate(args) if k != _TEMPLATES.get(name)]
        tensors = list(_tensors([*used, *kwargs.values()]))
        self.admit(*tensors)
        traced = list(filter(self._tracks, tensors))
        self._dispatched = set()
        result = func(*args, **kwargs)
        if result is NotImplemented:  # Then Python asks the other operand.
            return result
        if traced:
            followed = self._followed(name, result)
            for tensor in traced:
                if storage_address(tensor) not in followed:
                    self._release(tensor, name, name in _COPIES)
        if not (name in _COPIES or _is_only_tensors(result)):  # The result may hold their memory.
            for tensor in filter(storage_address, tensors):
                self._share(tensor)
        return result

    def _share(self, tensor: Tensor) -> None:
        """Remember its memory as shared. A second name for a tracked address is followed as is."""
        storage = tensor.untyped_storage()
        if not tensor.numel() or self._tracks(tensor) or address_range(storage) in self._shared:
            return
        with _disable_current_modes():  # This search is not part of the function.
            for traced in self._overlapping(tensor):
                self._release(traced, "memory shared by DLPack", False)
        self._shared[address_range(storage)] = storage

    def _followed(self, name: str, result: object) -> set[int | None]:
        """The addresses of the storages whose use by the call that just ended is in the trace."""
        if not _is_only_tensors(result):
            return set()
        is_in_place = name.endswith("_") and not name.endswith("__")
        views = () if is_in_place else map(storage_address, _tensors([result]))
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


def _is_description(name: str, args: tuple, kwargs: dict) -> bool:
    """`type` gives the name of a tensor's type, but with an argument it converts the tensor."""
    return name in _DESCRIPTIONS or (name == "type" and len(args) == 1 and not kwargs)


def _is_plain(tensor: Tensor) -> bool:
    """Whether it is no more than a layout of real numbers in a storage."""
    has_extras = tensor.requires_grad or tensor.grad is not None or vars(tensor)
    return type(tensor) is Tensor and not (has_extras or tensor.is_complex() or tensor.is_neg())


def _deep_copy(tensor: Tensor, memo: dict) -> Tensor:
    """As torch's, but through the dispatcher. Views that are copied together still share memory."""
    key = __name__, storage_address(tensor)
    if key not in memo:
        memo[key] = whole_storage(tensor).clone()
    return memo[key].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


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
