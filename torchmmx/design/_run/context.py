"""What all stages of a design run share, and how a stage is cut short."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

from torchmmx._monitor import Halt, Stop, common_reason
from torchmmx._ode import interruptible
from torchmmx._ranks import Group
from torchmmx._solver import Status

from .._problem import Study
from .checkpoint import Checkpoint
from .progress import RunReporter
from .solve import DesignOptions

T = TypeVar("T")

WORK_GRACE = 1.0
"""Seconds that a stage may overrun: enough for most iterations to end and be saved."""

CHECK_GRACE = 3.0
"""The same for the final check, which leaves it two seconds after a stage that overran."""

SMALL = 8
"""Up to this many free numbers, screening finds the best basin, so one start is the default."""


@dataclass
class DesignRun:
    study: Study
    options: DesignOptions
    checkpoint: Checkpoint
    progress: RunReporter
    stop: Stop
    stopped: Status | None = None  # why the run is cut short, once it is; only `end` sets it

    @property
    def group(self) -> Group:
        return self.options.solver.group

    @property
    def small(self) -> bool:
        return self.study.layout.size <= SMALL

    @property
    def starts(self) -> int:
        return self.options.starts or (1 if self.small else 2)

    @property
    def ends_on_adjoint(self) -> bool:
        """Whether the fastest engine does the searching, and the adjoint engine the last solve."""
        is_one_local_solve = self.options.starts == 1
        return self.study.dynamic and self.options.engine == "adjoint" and not is_one_local_solve

    def end(self, reason: Status | None) -> None:
        """Stop the run for this reason, if it is one and the run has no earlier one."""
        self.stopped = self.stopped or reason

    def may_go_on(self) -> bool:
        """Whether the run has not been stopped. This stops it if `max_iter` is used up."""
        limit = self.options.max_iter
        if limit is not None and len(self.progress.history) > limit:
            self.end(Status.ITERATION_LIMIT)
        return self.stopped is None

    def attempt(self, work: Callable[[], T], grace: float = WORK_GRACE) -> T:
        """What `work` gives. If it overruns on any rank, all end the run and raise `Halt`.

        Once `work` has begun to integrate it must exchange nothing, as a rank may have left it.
        """
        halted = None
        try:
            with self._interruptible(grace):
                outcome = work()
        except Halt as halt:
            halted = halt.status
        if reason := common_reason(self.group, halted):
            self.end(reason)
            raise Halt(reason)
        return outcome

    def solving(self, work: Callable[[], T]) -> T:
        """Like `attempt`, for the solver. It catches `Halt` itself once it has scored its start."""
        # Ranks exchange values throughout a solve, so they can only stop between iterations.
        grace = WORK_GRACE if self.group.alone else math.inf
        try:
            with self._interruptible(grace):
                return work()
        finally:
            self.end(self.stop.halted)

    def _interruptible(self, grace: float) -> AbstractContextManager[None]:
        own_thread = threading.current_thread()

        def check() -> None:
            # The compiled engine also calls this on its other threads, which must leave displays
            # alone: two at once could each open a progress bar.
            if threading.current_thread() is own_thread:
                self.progress.pulse()
            self.stop.check(grace)

        return interruptible(check)
