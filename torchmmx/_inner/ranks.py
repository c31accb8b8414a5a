"""Sharing a batch among the ranks of torch.distributed's default process group."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def in_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def require_group() -> None:
    if not in_group():
        raise ValueError(
            "distributed=True needs a process group: start the program with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )


def is_first() -> bool:
    """Whether this process is the one that writes files."""
    return not in_group() or dist.get_rank() == 0


def sharded(evaluate: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
    """`evaluate(rows)`, shape (B, width), with each rank computing its share of the rows."""
    share = slice(dist.get_rank(), None, dist.get_world_size())
    table = rows.new_zeros(len(rows), width)
    if len(rows[share]):
        table[share] = evaluate(rows[share])
    with _together():
        dist.all_reduce(table)
    return table


def largest(value: Tensor) -> Tensor:
    """The largest of the ranks' values, so that all take the same decision."""
    with _together():
        dist.all_reduce(value, dist.ReduceOp.MAX)
    return value


def from_first(read: Callable[[], T], distributed: bool) -> T:
    """What `read` gives or raises on the first rank, since the others may not see its files."""
    if not distributed:
        return read()
    outcome: list[Any] = [None, None]
    if is_first():
        try:
            outcome[0] = read()
        except (OSError, ValueError) as error:
            outcome[1] = error
    with _together():
        dist.broadcast_object_list(outcome)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError(
            "lost contact with another rank: it has ended, or did not answer within the process "
            "group's timeout. Start all ranks again with the same checkpoint to resume."
        ) from error
