"""Driving a run: callbacks, checkpoints, limits and signals."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torchmmx._arguments import whole
from torchmmx._ranks import Group
from torchmmx._solver import Record, Result, Run, Status

from .authority import first_result, realign
from .checkpoint import Saver, Store
from .signals import Halt, StopRequest

Callback = Callable[[Record], object]
_REASONS = (None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)
_ENDED = object()


@dataclass(frozen=True)
class Monitors:
    """The arguments of `minimax` that say what watches a run, and when it is stopped.

    Unlike the `Options`, these may differ between ranks.
    """

    max_iter: int | None = None
    max_time: float | None = None
    store: Store | None = None
    callbacks: Sequence[Callback] = ()
    log_dir: Any = None
    verbose: bool = False


@dataclass(frozen=True)
class Limits:
    max_iter: int
    max_time: float | None
    began: float  # on the clock of time.monotonic

    def __post_init__(self) -> None:
        whole(self.max_iter, "max_iter", 0)
        seconds = self.max_time
        if seconds is not None and not (isinstance(seconds, Real) and seconds >= 0):
            raise ValueError(f"max_time must be seconds, at least 0, or None; not {seconds!r}.")

    def reached(self, iteration: int) -> Status | None:
        if iteration >= self.max_iter:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.late() else None

    def late(self) -> bool:
        return self.max_time is not None and time.monotonic() - self.began >= self.max_time


def as_callbacks(callbacks: object) -> list[Callback]:
    callbacks = () if callbacks is None else callbacks
    if not isinstance(callbacks, list | tuple) or not all(map(callable, callbacks)):
        raise TypeError("callbacks must be a list of functions, each of which takes a Record.")
    return list(callbacks)


def supervise(
    run: Run,
    limits: Limits,
    callbacks: Sequence[Callback],
    save: Saver | None,
    stop: StopRequest,
    group: Group,
) -> Result:
    """Iterate until the run ends or is stopped. Every rank of `group` is making this run."""
    reason = _agreed(limits.reached(len(run.history) - 1), group) if run.history else None
    try:
        records = run.records()
        while reason is None and next(records, _ENDED) is not _ENDED:
            if realign(group, run):
                records = run.records()
            record = run.latest() if callbacks else run.history[-1]
            asked = [callback(record) is True for callback in callbacks]
            interrupted = stop.made or any(asked)
            own_reason = Status.INTERRUPTED if interrupted else limits.reached(record.iteration)
            reason = _agreed(own_reason, group)
            if save is not None and run.current.status is None:
                save(force=reason is not None)
        return first_result(group, run.finish(reason))
    except KeyboardInterrupt:
        return run.finish(Status.INTERRUPTED, at_once=True)
    except Halt as halt:
        return run.finish(halt.status, at_once=True)


def _agreed(reason: Status | None, group: Group) -> Status | None:
    """Clocks and signals differ between ranks, and all must stop at the same iteration."""
    return _REASONS[group.extremes(_REASONS.index(reason))[0][1]]
