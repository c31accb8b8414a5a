"""Exchanges among the ranks of torch.distributed's default process group.

Each one begins with a roll call. Ranks that have come apart, or of which one has failed, then all
raise an error, where the backend would abort the process or wait for its timeout.
"""

import io
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .gpus import own_gpu

T = TypeVar("T")
MOST_COMPARED = 2**20  # members of a finite set that ranks compare: their values are one message
# After an exchange, gloo's threads need the GIL to free its tensors. In torch 2.4, though not in
# 2.13, `destroy_process_group` waits for them while it holds the GIL, and so may hang for good.
_PAUSE_SECONDS = 0.0 if torch.__version__ >= "2.13" else 0.1


class RankError(RuntimeError):
    """The ranks cannot go on together."""


def in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def require_group() -> None:
    if not in_group():
        raise ValueError(
            "distributed=True needs a process group: start the program with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )


@contextmanager
def taking_part(device: torch.device) -> Iterator[None]:
    """Around all the exchanges of one call, so that the group can be destroyed right after it."""
    with own_gpu(device):
        try:
            yield
        finally:
            time.sleep(_PAUSE_SECONDS)


def is_first() -> bool:
    """Whether this process is the one that decides, and writes files."""
    return not in_group() or dist.get_rank() == 0


def sharded(evaluate: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
    """`evaluate(rows)`, shape (B, width), with each rank computing its share of the rows."""
    share = slice(dist.get_rank(), None, dist.get_world_size())
    table = rows.new_zeros(len(rows), width)
    with summing(table):
        if len(rows[share]):
            table[share] = evaluate(rows[share])
    return table


@contextmanager
def summing(table: Tensor) -> Iterator[None]:
    """Each rank fills in `table`, which then becomes their sum. One rank's error is everyone's."""
    failure = None
    try:
        yield
    except RankError:
        raise
    except Exception as error:
        failure = error
    if _roll_call("sum", table.numel(), failure is not None):
        _raise_everywhere(failure)
    with _contact():
        dist.all_reduce(table)


def largest(value: Tensor) -> Tensor:
    """The largest of the ranks' values, so that all take the same decision."""
    _roll_call("largest", value.numel())
    with _contact():
        dist.all_reduce(value, dist.ReduceOp.MAX)
    return value


def extremes(*numbers: int) -> list[tuple[int, int]]:
    """For each of the numbers, the least and the largest that any rank has."""
    _roll_call("extremes", len(numbers))
    return _extremes(*numbers)


def first_tensor(tensor: Tensor) -> Tensor:
    """A copy of the first rank's tensor. All must have one of the same shape."""
    copy = tensor.detach().clone(memory_format=torch.contiguous_format)
    _roll_call("tensor", copy.numel())
    with _contact():
        dist.broadcast(copy, 0)
    return copy


def from_first(read: Callable[[], T], distributed: bool, device: torch.device | None = None) -> T:
    """What `read` gives or raises on the first rank, since the others may not see its files.

    Tensors travel as bytes. Those that were on a GPU arrive on `device`, or else on the CPU.
    """
    if not distributed:
        return read()
    value, failure, message = None, None, io.BytesIO()
    if is_first():
        try:
            value = read()
        except (OSError, ValueError) as error:
            failure = error
        torch.save((value, failure), message)
    _roll_call("object", 0)
    sent = [message.getvalue()]
    with _contact():
        dist.broadcast_object_list(sent)
    if not is_first():
        value, failure = _received(sent[0], device or torch.device("cpu"))
    if failure is not None:
        raise failure
    return value  # type: ignore[return-value]


def from_all(own: T) -> list[T]:
    """Each rank's value, which holds no tensor."""
    _roll_call("objects", 0)
    values: list[Any] = [None] * dist.get_world_size()
    with _contact():
        dist.all_gather_object(values, own)
    return values


def _received(message: bytes, device: torch.device) -> Any:
    def placed(storage: Any, origin: str) -> Any:
        return storage if origin == "cpu" or device.type == "cpu" else storage.to(device=device)

    return torch.load(io.BytesIO(message), map_location=placed, weights_only=False)


def _roll_call(exchange: str, size: int, failed: bool = False) -> bool:
    """Make sure that all ranks have come for the same exchange. Whether any has failed."""
    kinds, sizes, failures = _extremes(zlib.crc32(exchange.encode()), size, failed)
    if kinds[0] != kinds[1] or sizes[0] != sizes[1]:
        raise RankError(
            "the ranks have come apart: they ask each other for different things. Make the same "
            "calls on every rank, with the same problem, versions and number of threads. To "
            "resume, start all ranks again with the same checkpoint."
        )
    return bool(failures[1])


def _extremes(*numbers: int) -> list[tuple[int, int]]:
    device = "cuda" if dist.get_backend() in ("nccl", "cuda:nccl") else "cpu"
    table = torch.tensor([[-n, n] for n in numbers], dtype=torch.int64, device=device)
    with _contact():
        dist.all_reduce(table, dist.ReduceOp.MAX)
    return [(-low, high) for low, high in table.tolist()]


def _raise_everywhere(own: Exception | None) -> None:
    """Every rank raises the same kind of error, so that all react to it alike."""
    kinds = (ValueError, TypeError, RuntimeError)
    kind = next((kind for kind in kinds if isinstance(own, kind)), RuntimeError)
    reports = from_all(None if own is None else (kind, f"{type(own).__name__}: {own}"))
    if own is not None:
        raise own
    rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report)
    raise kind(f"rank {rank} failed with {text}")


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankError(
            f"an exchange with another rank failed: {error}\nIf a rank has ended, or did not "
            "answer within the process group's timeout, start all ranks again with the same "
            "checkpoint to resume."
        ) from error
