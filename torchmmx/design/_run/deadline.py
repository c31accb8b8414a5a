"""Ending a stage of a design run soon after `max_time` or a signal, however long it would take."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchmmx._inner import ranks
from torchmmx._monitor import Halt, StopRequest
from torchmmx._ode import interruptible

from .solve import Settings

T = TypeVar("T")

WORK = 1.0
"""Seconds that a stage may overrun: enough for most iterations to end and be saved."""

CHECK = 3.0
"""The same for the final check, which so has two seconds for the design of a run cut short."""

_STATUSES = (None, "time_limit", "interrupted")


class Deadline:
    """`pulse` is called many times a second while a stage runs."""

    def __init__(
        self, settings: Settings, request: StopRequest, pulse: Callable[[], None], like: Tensor
    ) -> None:
        limit = math.inf if settings.max_time is None else settings.max_time
        self.ends, self.distributed = settings.began + limit, settings.distributed
        self.request, self.pulse, self.like = request, pulse, like
        self.halted: str | None = None  # why the latest stage was cut, even if it then returned

    def attempt(self, work: Callable[[], T], grace: float = WORK) -> T:
        """What `work` gives, or `Halt` on every rank. The ranks must not meet inside `work`
        after anything that polls, since one of them may have left."""
        try:
            outcome = self._watched(work, grace)
        except Halt as halt:
            self._agree(halt.status)
            raise
        self._agree(None)
        return outcome

    def solving(self, work: Callable[[], T]) -> T:
        """For the solver, whose ranks meet in every call, and so stop only between iterations."""
        return self._watched(work, math.inf if self.distributed else WORK)

    def _watched(self, work: Callable[[], T], grace: float) -> T:
        def check() -> None:
            self.pulse()
            due = min(self.request.made_at, self.ends)
            if time.monotonic() >= due + grace:
                self.halted = "interrupted" if self.request.made else "time_limit"
                raise Halt(self.halted)

        self.halted = None
        with interruptible(check):
            return work()

    def _agree(self, status: str | None) -> None:
        if self.distributed:
            status = _STATUSES[int(ranks.largest(self.like.new_tensor(_STATUSES.index(status))))]
        if status is not None:
            raise Halt(status)


class NoDeadline:
    """For a run inside another task, which answers for time and signals itself."""

    halted = None

    def attempt(self, work: Callable[[], T], grace: float = WORK) -> T:
        return work()

    def solving(self, work: Callable[[], T]) -> T:
        return work()
