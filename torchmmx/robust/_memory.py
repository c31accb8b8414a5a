"""Each example's last worst case, found again by the example's content."""

from collections import OrderedDict
from itertools import accumulate

import torch
from torch import Tensor

_BOOKKEEPING = 200  # bytes that Python spends on one entry, beside its data
_INT8_MAX = 127
_ON_TRIAL = 1024  # examples that are stored before any has come back
_PER_RETURN = 16  # new examples that each return makes room for
_SAVINGS = 3  # the most room, per example that is stored
# SplitMix64's increment, first multiplier and shifts. Stored keys depend on them.
_GAMMA, _MIX, _SHIFTS = -0x61C8864680B583EB, -0x40A7B892E31B1A47, (30, 27)


def fingerprints(inputs: Tensor, targets: Tensor) -> list[int]:
    """One 64-bit hash per example. Integer arithmetic makes it the same in any batch."""
    rows = torch.cat([part.reshape(len(inputs), -1).float() for part in (inputs, targets)], 1)
    width = rows.shape[1]
    # Weights linear in the position would let shifted images collide.
    weights = torch.arange(width, 2 * width, device=rows.device) * _GAMMA
    weights = (weights ^ (weights >> _SHIFTS[0])) * _MIX
    weights = (weights ^ (weights >> _SHIFTS[1])) | 1
    return ((rows.view(torch.int32).long() + 1) * weights).sum(1).tolist()


class Memory:
    """Directions of worst cases, one byte per component, in host memory of bounded size.

    Room for new examples is earned by those that come back, so a stream that never repeats,
    as under random augmentation, stores only its first few.
    When it is full, the example that was visited longest ago is forgotten.
    """

    _room = _ON_TRIAL

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._rows: OrderedDict[int, bytes] = OrderedDict()
        self._size = 0

    def unseen(self, keys: list[int]) -> list[int]:
        """The places in ``keys`` for which nothing is stored."""
        return [index for index, key in enumerate(keys) if key not in self._rows]

    def recall(self, keys: list[int], like: Tensor) -> Tensor:
        """The stored directions, shaped ``like``; 0 where none is stored."""
        blank = bytes(like.shape[1])
        rows = b"".join(self._rows.get(key, blank) for key in keys)
        return _as_tensor(rows).to(like).view_as(like)

    def store(self, keys: list[int], offsets: Tensor) -> None:
        """Remember the direction of each row of ``offsets``."""
        returns = sum(key in self._rows for key in keys)
        # Bounded, so that a long run cannot save up for an augmentation that begins later.
        most = _ON_TRIAL + _SAVINGS * len(self._rows)
        self._room = min(self._room + _PER_RETURN * returns, most)
        if not self._room:
            return  # and none has returned. This spares a copy to the host.
        largest = offsets.abs().amax(1, keepdim=True).clamp_min(torch.finfo(offsets.dtype).tiny)
        packed = (offsets / largest * _INT8_MAX).round().to(torch.int8).cpu().numpy()
        for key, row in zip(keys, packed, strict=True):
            if key in self._rows or self._room:
                self._room -= key not in self._rows
                self._put(key, row.tobytes())

    def state_dict(self) -> dict[str, Tensor]:
        """Keys, row lengths and the rows end to end, oldest first."""
        lengths = [len(row) for row in self._rows.values()]
        return {
            "keys": torch.tensor(list(self._rows), dtype=torch.int64, device="cpu"),
            "lengths": torch.tensor(lengths, dtype=torch.int64, device="cpu"),
            "directions": _as_tensor(b"".join(self._rows.values())),
            "room": torch.tensor(self._room, device="cpu"),
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Replace the contents with those of ``state_dict()``."""
        data = state["directions"].cpu().numpy().tobytes()
        keys, lengths = state["keys"].tolist(), state["lengths"].tolist()
        self._rows, self._size = OrderedDict(), 0
        self._room = int(state.get("room", _ON_TRIAL))
        for key, length, end in zip(keys, lengths, accumulate(lengths), strict=True):
            self._put(key, data[end - length : end])

    def _put(self, key: int, row: bytes) -> None:
        if self._rows.pop(key, None) is None:
            self._size += len(row) + _BOOKKEEPING
        self._rows[key] = row
        while self._size > self.capacity:
            self._size -= len(self._rows.popitem(last=False)[1]) + _BOOKKEEPING


def _as_tensor(data: bytes) -> Tensor:
    if not data:
        return torch.empty(0, dtype=torch.int8, device="cpu")
    return torch.frombuffer(bytearray(data), dtype=torch.int8)
