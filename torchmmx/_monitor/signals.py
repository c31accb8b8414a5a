"""Ctrl-C and SIGTERM as a request to stop after the current iteration."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Halt(BaseException):
    """Ends a computation that is under way. No `except Exception` in a model can swallow it."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class StopRequest:
    """A signal handler. The first signal is noted, and a second one raises KeyboardInterrupt."""

    def __init__(self) -> None:
        self.made_at = math.inf

    @property
    def made(self) -> bool:
        return self.made_at < math.inf

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.made:
            raise KeyboardInterrupt
        self.made_at = time.monotonic()


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Catch both signals inside the block. Nested blocks share one request."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = {number: signal.getsignal(number) for number in numbers}
    outer = [handler for handler in before.values() if isinstance(handler, StopRequest)]
    request = outer[0] if outer else StopRequest()
    # A handler that the program installed itself, or a signal that it ignores, is its own affair.
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    taken = [number for number in numbers if before[number] in defaults]
    if threading.current_thread() is not threading.main_thread():
        taken = []
    for number in taken:
        signal.signal(number, request)
    try:
        yield request
    finally:
        for number in taken:
            signal.signal(number, before[number])
