"""Attaches a tracer's knowledge to the storage of tensors, where all their views share it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from .observer import Call

Value = TypeVar("Value")


class StorageMap(Generic[Value]):
    """A dictionary whose keys are tensors, of which all that share a storage count as one.

    A tensor without entries or without a storage is never in it, and is not stored.
    """

    def __init__(self) -> None:
        # By address. The storage is kept alive, so that no other can take over that address.
        self._items: dict[int | None, tuple[torch.UntypedStorage, torch.dtype, Value]] = {}

    def get(self, tensor: Tensor) -> Value | None:
        item = self._items.get(self._key(tensor))
        return None if item is None else item[2]

    def __setitem__(self, tensor: Tensor, value: Value) -> None:
        if (key := self._key(tensor)) is not None:
            self._items[key] = tensor.untyped_storage(), tensor.dtype, value

    def __delitem__(self, tensor: Tensor) -> None:
        del self._items[self._key(tensor)]

    def overlapping(self, tensor: Tensor) -> list[Tensor]:
        """A flat tensor on each storage among the keys that shares memory with this tensor's."""
        return [
            torch.empty(0, dtype=dtype, device=storage.device).set_(storage)
            for storage, dtype, _ in self._items.values()
            if shares_memory(tensor.untyped_storage(), storage)
        ]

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

    def overlapping(self, tensor: Tensor) -> list[Tensor]:
        """The tracked storages, as flat tensors, that share memory with its own."""
        return self._numbers.overlapping(tensor)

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


def address_range(storage: torch.UntypedStorage) -> tuple[int, int]:
    """The address of its first byte, and the one after its last."""
    return storage.data_ptr(), storage.data_ptr() + storage.nbytes()


def shares_memory(first: torch.UntypedStorage, second: torch.UntypedStorage) -> bool:
    starts, ends = zip(address_range(first), address_range(second), strict=True)
    return max(starts) < min(ends)


def is_foreign(tensor: Tensor) -> bool:
    """Whether its memory came from outside torch, as by DLPack, or has been lent to NumPy.

    torch marks such a storage as one that cannot be resized. An export by DLPack leaves no mark.
    """
    return bool(storage_address(tensor)) and not tensor.untyped_storage().resizable()


def overwrites_first(call: Call, target: Tensor) -> bool:
    """Whether the call's write to `target` may change an entry of an argument before reading it.

    torch notices only some such overlaps. An elementwise operation works through the target in the
    order of its memory, and `fill_` reads before it writes. Any other may work in any order.
    """
    if call.name == "fill_":
        return False
    for source in call.tensors:
        if source is not target and storage_address(source) == storage_address(target):
            written, read = _byte_offsets(target), _byte_offsets(source)
            is_late = read < written if call.is_elementwise else True
            if (torch.isin(read, written) & is_late).any():
                return True
    return False


def _byte_offsets(tensor: Tensor) -> Tensor:
    """Where each entry lies in the storage, in the tensor's shape."""
    offsets = torch.arange(storage_size(tensor), device=tensor.device) * tensor.itemsize
    return offsets.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).contiguous()
