"""The state of an `AdversarialLoss` as one tensor of bytes.

Safetensors and loops over a state_dict take only tensors, and torch.distributed.checkpoint takes
only one entry that is no buffer. Little-endian 64-bit integers come first: the version, the
counters, the number n of warm starts, their n keys and their n lengths. The directions follow.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

DICT_FORMAT = 1  # the version of the same state as a dict
_PACKED_FORMAT = 2
_COUNTERS = ("seed", "calls", "extra_steps", "level_audits", "room")
_INTEGER = np.dtype("<i8")
_HEADER = len(_COUNTERS) + 2  # integers, with the version and n


def packed(state: dict[str, Any]) -> Tensor:
    # A seed may have any size, but is used only through its hash, which fits.
    counters = state | {"seed": hash(state["seed"])}
    header = [_PACKED_FORMAT, *(int(counters[name]) for name in _COUNTERS), len(state["keys"])]
    integers = np.concatenate([header, state["keys"].numpy(), state["lengths"].numpy()])
    parts = [integers.astype(_INTEGER), state["directions"].numpy()]
    return torch.from_numpy(np.concatenate([part.view(np.uint8) for part in parts]))


def unpacked(state: Tensor | dict[str, Any]) -> dict[str, Any]:
    """A state of either format as a dict."""
    if not isinstance(state, Tensor):
        _check_version(state.get("version"), DICT_FORMAT)
        return state
    data = state.to("cpu", torch.uint8).numpy().tobytes()
    version, *counters, count = _integers(data, 0, _HEADER).tolist()
    _check_version(version, _PACKED_FORMAT)
    keys = _integers(data, _HEADER, count)
    lengths = _integers(data, _HEADER + count, count)
    start = (_HEADER + 2 * count) * _INTEGER.itemsize
    _check_whole(start + int(lengths.sum()) == len(data))
    directions = torch.from_numpy(np.frombuffer(data, np.int8)[start:].copy())
    cache = {"keys": keys, "lengths": lengths, "directions": directions}
    return dict(zip(_COUNTERS, counters, strict=True)) | cache


def _integers(data: bytes, first: int, count: int) -> Tensor:
    _check_whole(count >= 0 and (first + count) * _INTEGER.itemsize <= len(data))
    integers = np.frombuffer(data, _INTEGER, count, first * _INTEGER.itemsize)
    return torch.from_numpy(integers.astype(np.int64))


def _check_version(found: object, expected: int) -> None:
    if found != expected:
        raise ValueError(
            f"this AdversarialLoss state has format {found!r}, and only a dict of format "
            f"{DICT_FORMAT} or a tensor of format {_PACKED_FORMAT} can be read; load it with the "
            "torchmmx that saved it"
        )


def _check_whole(is_whole: bool) -> None:
    if not is_whole:
        raise ValueError(
            "this AdversarialLoss state was cut short or changed; store it as it is, or drop its "
            "`_extra_state` and load with strict=False to start the search afresh"
        )
