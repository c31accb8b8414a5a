"""Exchanges among the ranks of torch.distributed's default process group.

Each one begins with a roll call. Ranks that have come apart, or of which one has failed, then all
raise an error, where the backend would abort the process or wait for its timeout.
"""

import io
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .gpus import own_gpu

T = TypeVar("T")

# After an exchange, gloo's threads need the GIL to free its tensors. In torch 2.4, though not in
# 2.13, `destroy_process_group` waits for them while it holds the GIL, and so may hang for good.
_PAUSE_SECONDS = 0.0 if torch.__version__ >= "2.13" else 0.1

_taking_part = ContextVar("inside Group.taking_part", default=False)


class RankError(RuntimeError):
    """The ranks cannot go on together."""


def in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_first() -> bool:
    """Whether this process is the first rank, or in no group. Only that one writes and prints."""
    return not in_group() or dist.get_rank() == 0


class Group:
    """All the ranks of the default process group. Each must make the same calls, in one order.

    The first rank is the authority: it reads and writes the files, and the others take its values.
    """

    alone = False  # whether exchanges are skipped; a process group of one rank still makes them

    @property
    def rank(self) -> int:
        return dist.get_rank()

    @property
    def size(self) -> int:
        return dist.get_world_size()

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def taking_part(self, device: torch.device) -> AbstractContextManager[None]:
        """Around all the exchanges of one call, so that the group can be destroyed right after."""
        return _take_part(device)

    def sharded(self, evaluate: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
        """`evaluate(rows)`, shape (B, width), with each rank computing its share of the rows."""
        share = slice(self.rank, None, self.size)
        table = rows.new_zeros(len(rows), width)
        with self.summing(table):
            if len(rows[share]):
                table[share] = evaluate(rows[share])
        return table

    def summing(self, table: Tensor) -> AbstractContextManager[None]:
        """Each rank fills in `table`, which then becomes their sum. An error is raised on all."""
        return _summing(table)

    def largest(self, values: Tensor) -> Tensor:
        """Each entry's largest value on any rank. This overwrites `values`."""
        _roll_call("largest", values.numel())
        with _contact():
            dist.all_reduce(values, dist.ReduceOp.MAX)
        return values

    def extremes(self, *numbers: int) -> list[tuple[int, int]]:
        """For each of the numbers, the least and the largest that any rank has."""
        _roll_call("extremes", len(numbers))
        return _extremes(*numbers)

    def first_tensor(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor, detached. All must have one of the same shape."""
        copy = tensor.detach().clone(memory_format=torch.contiguous_format)
        _roll_call("tensor", copy.numel())
        with _contact():
            dist.broadcast(copy, 0)
        return copy

    def as_first(self, value: T, device: torch.device | None = None) -> T:
        """The first rank's value. All have one, but rounding and clocks differ between them."""
        return self.from_first(lambda: value, device)

    def from_first(self, read: Callable[[], T], device: torch.device | None = None) -> T:
        """What `read` gives or raises on the first rank. The others may not see its files.

        Tensors travel as bytes. Those that were on a GPU arrive on `device`, or else on the CPU.
        """
        value = failure = None
        message = io.BytesIO()
        if self.is_first:
            try:
                value = read()
            except (OSError, ValueError) as error:
                failure = error
            torch.save((value, failure), message)
        _roll_call("object", 0)
        sent = [message.getvalue()]
        with _contact():
            dist.broadcast_object_list(sent)
        if not self.is_first:
            value, failure = _received(sent[0], device or torch.device("cpu"))
        if failure is not None:
            raise failure
        return value  # type: ignore[return-value]

    def from_all(self, own: T) -> list[T]:
        """Each rank's value, which holds no tensor."""
        return _gathered(own)


class Solo(Group):
    """A process that works alone, whether or not there is a process group. It exchanges nothing."""

    alone = True

    @property
    def rank(self) -> int:
        return 0

    @property
    def size(self) -> int:
        return 1

    def taking_part(self, device: torch.device) -> AbstractContextManager[None]:
        return nullcontext()

    def sharded(self, evaluate: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
        return evaluate(rows)

    def summing(self, table: Tensor) -> AbstractContextManager[None]:
        return nullcontext()

    def largest(self, values: Tensor) -> Tensor:
        return values

    def extremes(self, *numbers: int) -> list[tuple[int, int]]:
        return [(number, number) for number in numbers]

    def first_tensor(self, tensor: Tensor) -> Tensor:
        return tensor.detach()

    def from_first(self, read: Callable[[], T], device: torch.device | None = None) -> T:
        return read()

    def from_all(self, own: T) -> list[T]:
        return [own]


SOLO = Solo()


def group_for(distributed: bool) -> Group:
    """The group that a public `distributed` argument asks for."""
    if not distributed:
        return SOLO
    if not in_group():
        raise ValueError(
            "distributed=True needs a process group: start the program with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )
    return Group()


@contextmanager
def _take_part(device: torch.device) -> Iterator[None]:
    # The group outlives a nested call, such as each solve of a design, so that need not pause.
    is_outermost = not _taking_part.get()
    with own_gpu(device):
        token = _taking_part.set(True)
        try:
            yield
        finally:
            _taking_part.reset(token)
            if is_outermost:
                time.sleep(_PAUSE_SECONDS)


@contextmanager
def _summing(table: Tensor) -> Iterator[None]:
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


def _gathered(own: T) -> list[T]:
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
    """One reduction gives both, as the least n is minus the largest -n."""
    device = "cuda" if dist.get_backend() in ("nccl", "cuda:nccl") else "cpu"
    table = torch.tensor([[-n, n] for n in numbers], dtype=torch.int64, device=device)
    with _contact():
        dist.all_reduce(table, dist.ReduceOp.MAX)
    return [(-low, high) for low, high in table.tolist()]


def _raise_everywhere(own: Exception | None) -> None:
    """Every rank raises the same kind of error, so that all react to it alike."""
    kinds = (ValueError, TypeError, RuntimeError)
    kind = next((kind for kind in kinds if isinstance(own, kind)), RuntimeError)
    reports = _gathered(None if own is None else (kind, f"{type(own).__name__}: {own}"))
    if own is not None:
        raise own
    rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report)
    raise kind(f"rank {rank} failed with {text}")


@contextmanager
def _contact() -> Iterator[None]:
    """Turn the backend's error into one that gives the remedy."""
    try:
        yield
    except RuntimeError as error:
        raise RankError(
            f"an exchange with another rank failed: {error}\nIf a rank has ended, or did not "
            "answer within the process group's timeout, start all ranks again with the same "
            "checkpoint to resume."
        ) from error
