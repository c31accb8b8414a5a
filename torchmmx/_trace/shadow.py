"""Attaches a tracer's knowledge to the storage of tensors, where all their views share it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class StorageMap(Generic[Value]):
    """A dictionary whose keys are tensors, of which all that share a storage count as one.

    A tensor without entries or without a storage is never in it, and is not stored.
    """

    def __init__(self) -> None:
        # By address. The storage is kept alive, so that no other can take over that address.
        self._items: dict[int | None, tuple[torch.UntypedStorage, Value]] = {}

    def get(self, tensor: Tensor) -> Value | None:
        item = self._items.get(self._key(tensor))
        return None if item is None else item[1]

    def __setitem__(self, tensor: Tensor, value: Value) -> None:
        if (key := self._key(tensor)) is not None:
            self._items[key] = tensor.untyped_storage(), value

    def __delitem__(self, tensor: Tensor) -> None:
        del self._items[self._key(tensor)]

    @staticmethod
    def _key(tensor: Tensor) -> int | None:
        return storage_address(tensor) if tensor.numel() else None


class Shadow:
    """A whole number for each entry of the tracked tensors, which says what that entry is.

    The numbers are laid out like the tensor's storage, so views and writes through them need no
    rules. Indexing and stacking are traced by applying the operation itself to the numbers. Since
    some such operations fill in zeros, the number 0 must stand for the value 0.

    Args:
        constants: gives a new contiguous tensor of numbers for a tensor that is not tracked.
    """

    def __init__(self, constants: Callable[[Tensor], Tensor]) -> None:
        self._constants = constants
        self._numbers: StorageMap[Tensor] = StorageMap()

    def tracks(self, tensor: Tensor) -> bool:
        """Whether any part of its storage has been written."""
        return self._numbers.get(tensor) is not None

    def read(self, tensor: Tensor) -> Tensor:
        """Its numbers, in its shape. For a tracked tensor they are a view, which writes change."""
        numbers = self._numbers.get(tensor)
        if numbers is None:
            return self._constants(tensor)
        return numbers.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def read_storage(self, tensor: Tensor) -> Tensor:
        """The numbers of the whole storage of a tracked tensor."""
        numbers = self._numbers.get(tensor)
        assert numbers is not None
        return numbers

    def forget(self, tensor: Tensor) -> None:
        """Stop tracking its storage."""
        del self._numbers[tensor]

    def write(self, tensor: Tensor, numbers: Tensor, *, fresh: bool) -> None:
        """Set the numbers of its entries, and track its whole storage from now on.

        Args:
            fresh: whether the storage holds nothing else that could be read later. If it may, and
                is not tracked yet, what it holds is first recorded as constants.
        """
        if tensor.numel() and not self.tracks(tensor):
            storage = whole_storage(tensor)
            initial = numbers.new_zeros(storage.shape) if fresh else self._constants(storage)
            self._numbers[tensor] = initial
        self.read(tensor).copy_(numbers)


def fills_storage(tensor: Tensor) -> bool:
    """Whether it has as many entries as its storage."""
    return tensor.numel() == storage_size(tensor)


def whole_storage(tensor: Tensor) -> Tensor:
    """A flat view of all that its storage holds."""
    return tensor.detach().as_strided((storage_size(tensor),), (1,), 0)


def storage_size(tensor: Tensor) -> int:
    """In entries of the tensor's dtype."""
    return tensor.untyped_storage().nbytes() // tensor.itemsize


def storage_address(tensor: Tensor) -> int | None:
    """None for sparse tensors and the zeros of forward differentiation, which have no storage."""
    has_storage = tensor.layout == torch.strided and not tensor._is_zerotensor()
    return tensor.untyped_storage().data_ptr() if has_storage else None


def overwrites_first(target: Tensor, source: Tensor) -> bool:
    """Whether an elementwise write to `target` changes an entry of `source` before reading it.

    torch works through the target in the order of its memory, and notices only some such overlaps.
    """
    if source is target or storage_address(source) != storage_address(target):
        return False
    written, read = _byte_offsets(target), _byte_offsets(source)
    return bool((torch.isin(read, written) & (read < written)).any())


def _byte_offsets(tensor: Tensor) -> Tensor:
    """Where each entry lies in the storage, in the tensor's shape."""
    offsets = torch.arange(storage_size(tensor), device=tensor.device) * tensor.itemsize
    return offsets.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).contiguous()


def is_shared_with_numpy(tensor: Tensor) -> bool:
    """Whether NumPy or another library holds its memory too, and so could read it unobserved.

    torch marks such a storage as one that cannot be resized.
    """
    return not tensor.untyped_storage().resizable()
