"""Lets the owner of a run end an integration that is under way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


@contextmanager
def interruptible(check: Callable[[], None] | None) -> Iterator[None]:
    """Inside the block every engine calls `check` many times a second, perhaps on another thread.

    What it raises ends the integration, and reaches the caller of the engine. None suspends the
    check of an enclosing block.
    """
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)


def poll() -> None:
    """Run the check of the enclosing `interruptible` block, if any. Long loops call this."""
    if (check := _CHECK.get()) is not None:
        check()
