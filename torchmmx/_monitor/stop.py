"""When a call must end before it is done: at its time limit, or on Ctrl-C or SIGTERM.

Work that can end in good order asks `Stop.reason` or `Stop.agreed` between its steps. Work that may
take long between two of them, such as an integration, also calls `Stop.check`, which raises `Halt`.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from types import FrameType

from torchmmx._inner import Interruption
from torchmmx._ranks import Group
from torchmmx._solver import Status

# If ranks have different reasons, they all give the one that comes last here.
_REASONS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)

# What a solve gets after its reason to stop, to end its iteration and search its last point:
_GRACE = 1.0  # seconds
_GRACE_SHARE = 0.1  # or this share of its time limit, unless a signal has come


class Halt(Interruption):
    """The interruption that a `Stop` raises, with its reason."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Stop:
    """A time limit, which runs from now, and the signals that arrive while it is `listening`.

    Attributes:
        max_time: the limit in seconds, or None.
        halted: the status of the latest `Halt` from `check`, even if the work has caught it.
    """

    def __init__(self, max_time: float | None = None) -> None:
        if max_time is not None and not (isinstance(max_time, Real) and max_time >= 0):
            raise ValueError(f"max_time must be seconds, at least 0, or None; not {max_time!r}.")
        self.max_time: float | None = max_time
        self.halted: Status | None = None
        self._began = time.monotonic()
        self._request = _Request()

    @property
    def seconds(self) -> float:
        """Since this was made."""
        return time.monotonic() - self._began

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Catch both signals inside the block. Nested blocks, of any `Stop`, all see a signal."""
        numbers = (signal.SIGINT, signal.SIGTERM)
        before = {number: signal.getsignal(number) for number in numbers}
        outer = (handler for handler in before.values() if isinstance(handler, _Request))
        self._request = next(outer, self._request)
        # A handler that the program installed itself, or a signal that it ignores, is left alone.
        defaults = (signal.SIG_DFL, signal.default_int_handler)
        taken = [number for number in numbers if before[number] in defaults]
        if threading.current_thread() is not threading.main_thread():
            taken = []  # Python lets no other thread install a handler
        for number in taken:
            signal.signal(number, self._request)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, before[number])

    def reason(self) -> Status | None:
        """Why this process should stop now, if it should."""
        if self._request.made:
            return Status.INTERRUPTED
        return Status.TIME_LIMIT if time.monotonic() >= self._deadline else None

    def agreed(
        self, group: Group, *, asked: bool = False, out_of_iterations: bool = False
    ) -> Status | None:
        """Why all ranks stop here, if any has a reason. `asked` is whether a callback wants it."""
        own = Status.INTERRUPTED if asked else self.reason()
        if out_of_iterations and own is not Status.INTERRUPTED:
            own = Status.ITERATION_LIMIT
        return common_reason(group, own)

    def check(self, grace: float = 0.0, since: float = -math.inf) -> None:
        """Raise `Halt` once there has been a reason to stop for `grace` seconds.

        The grace begins no earlier than `since`, on the clock of `time.monotonic`.
        """
        due = max(since, min(self._request.made_at, self._deadline))
        if time.monotonic() >= due + grace:
            self.halted = Status.INTERRUPTED if self._request.made else Status.TIME_LIMIT
            raise Halt(self.halted)

    def check_solve(self) -> None:
        """`check`, with the grace in which a solve can usually end in good order."""
        if self.max_time is None or self._request.made:
            self.check(_GRACE)
        else:
            self.check(max(_GRACE, _GRACE_SHARE * self.max_time))

    @property
    def _deadline(self) -> float:
        return math.inf if self.max_time is None else self._began + float(self.max_time)


def common_reason(group: Group, own: Status | None) -> Status | None:
    """One reason to stop for all ranks, whose clocks and signals differ. None if none has one."""
    ((_, last),) = group.extremes(_REASONS.index(own))
    return _REASONS[last]


class _Request:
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
