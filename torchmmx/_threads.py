"""Threads for machine code, which runs without Python's lock.

Unlike torch's own threads they sleep while they wait, so they cost nothing on a busy machine.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue

import torch

_TAKEN_FROM_TORCH = contextvars.ContextVar("threads", default=1)


def thread_count() -> int:
    """As many as torch has, or had before `torch_on_one_thread`."""
    return max(torch.get_num_threads(), _TAKEN_FROM_TORCH.get())


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Inside the block, machine code alone uses torch's threads. Only the command may do this."""
    before = torch.get_num_threads()
    token = _TAKEN_FROM_TORCH.set(before)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _TAKEN_FROM_TORCH.reset(token)


def share_out(tasks: Sequence[Iterable[object]], threads: int) -> None:
    """Iterate each task to its end, on this thread and on `threads` - 1 others.

    After an exception on any thread, such as KeyboardInterrupt, every task stops at its next item,
    and the exception is raised here. So tasks should yield often.
    """
    waiting = SimpleQueue[Iterable[object] | None]()
    for task in (*tasks, *[None] * threads):  # each None ends one thread
        waiting.put(task)
    errors: list[BaseException] = []

    def work() -> None:
        while not errors and (task := waiting.get_nowait()) is not None:
            for _ in task:
                if errors:
                    return

    def noting_errors(function: Callable[[], None]) -> None:
        try:
            function()
        except BaseException as error:
            errors.append(error)

    # Each thread gets a copy of the context, which holds the check that ends a stopped run.
    others = [
        threading.Thread(target=contextvars.copy_context().run, args=(noting_errors, work))
        for _ in range(min(threads, len(tasks)) - 1)
    ]
    for thread in others:
        noting_errors(thread.start)
    noting_errors(work)
    for thread in others:
        while thread.is_alive():
            noting_errors(thread.join)
    if errors:
        raise errors[0]
