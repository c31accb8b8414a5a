"""Ending a stage of a design run soon after `max_time` or a signal, however long it would take."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TypeVar

from torchmmx._monitor import Halt, StopRequest
from torchmmx._ode import interruptible
from torchmmx._solver import Status

from .solve import DesignOptions

T = TypeVar("T")

WORK_GRACE = 1.0
"""Seconds that a stage may overrun: enough for most iterations to end and be saved."""

CHECK_GRACE = 3.0
"""The same for the final check, which leaves it two seconds after a stage that overran."""

_STATUSES = (None, Status.TIME_LIMIT, Status.INTERRUPTED)


class Deadline:
    """`pulse` is called many times a second while a stage runs."""

    def __init__(
        self, options: DesignOptions, request: StopRequest, pulse: Callable[[], None]
    ) -> None:
        limit = math.inf if options.max_time is None else options.max_time
        self.ends, self.group = options.began + limit, options.solver.group
        self.request, self.pulse = request, pulse
        self.halted: Status | None = None  # why the latest stage was cut, even if it then returned

    def attempt(self, work: Callable[[], T], grace: float = WORK_GRACE) -> T:
        """What `work` gives, or `Halt` on every rank. `work` must not communicate between ranks
        after anything that polls, since one of them may have raised there."""
        try:
            outcome = self._until_due(work, grace)
        except Halt as halt:
            self._agree(Status(halt.status))
            raise
        self._agree(None)
        return outcome

    def solving(self, work: Callable[[], T]) -> T:
        """For the solver, whose ranks communicate throughout and so stop between iterations."""
        return self._until_due(work, WORK_GRACE if self.group.alone else math.inf)

    def _until_due(self, work: Callable[[], T], grace: float) -> T:
        def check() -> None:
            self.pulse()
            due = min(self.request.made_at, self.ends)
            if time.monotonic() >= due + grace:
                self.halted = Status.INTERRUPTED if self.request.made else Status.TIME_LIMIT
                raise Halt(self.halted)

        self.halted = None
        with interruptible(check):
            return work()

    def _agree(self, status: Status | None) -> None:
        status = _STATUSES[self.group.extremes(_STATUSES.index(status))[0][1]]
        if status is not None:
            raise Halt(status)
