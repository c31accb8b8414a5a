"""Driving a run: callbacks, checkpoints, limits and signals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torchmmx._arguments import whole
from torchmmx._ranks import Group
from torchmmx._solver import Record, Result, Run, Status

from .authority import first_result, realign
from .checkpoint import Saver, Store
from .stop import Halt, Stop

Callback = Callable[[Record], object]

_DEFAULT_MAX_ITER = 1000
_UNSEARCHED = "There was no time for a last search at x, so a worse case may exist."


@dataclass(frozen=True)
class Monitors:
    """The arguments of `minimax` that say what watches a run, and when it is stopped.

    Unlike the `Options`, these may differ between ranks.
    """

    stop: Stop
    max_iter: int | None = None
    store: Store | None = None
    callbacks: Sequence[Callback] = ()
    log_dir: Any = None
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.max_iter is not None:
            whole(self.max_iter, "max_iter", 0)


def as_callbacks(callbacks: object) -> list[Callback]:
    callbacks = () if callbacks is None else callbacks
    if not isinstance(callbacks, list | tuple) or not all(map(callable, callbacks)):
        raise TypeError("callbacks must be a list of functions, each of which takes a Record.")
    return list(callbacks)


def asks_to_stop(callbacks: Sequence[Callback], record: Record) -> bool:
    """Give the record to every callback, even after one has returned True. Whether one has."""
    answers = [callback(record) is True for callback in callbacks]
    return any(answers)


def supervise(run: Run, monitors: Monitors, save: Saver | None, group: Group) -> Result:
    """Iterate until the run ends or is stopped. Every rank of `group` is making this run."""
    reason = None
    try:
        with ExitStack() as stack:
            for maximizer in run.problem.maximizers:
                stack.enter_context(maximizer.function.interruptible())
            reason = _iterate(run, monitors, save, group)
            return first_result(group, run.finish(reason))
    except KeyboardInterrupt:
        return _cut_short(run, Status.INTERRUPTED)
    except Halt as halt:
        return _cut_short(run, reason or halt.status)


def _cut_short(run: Run, reason: Status) -> Result:
    """The result of a run that may call f no more."""
    result = run.finish(reason, at_once=True)
    return result if result.success else replace(result, message=f"{result.message} {_UNSEARCHED}")


def _iterate(run: Run, monitors: Monitors, save: Saver | None, group: Group) -> Status | None:
    """Why the run was stopped; None if it has ended by itself."""
    max_iter = _DEFAULT_MAX_ITER if monitors.max_iter is None else monitors.max_iter

    def reason_to_stop(asked: bool) -> Status | None:
        used_up = run.history[-1].iteration >= max_iter
        return monitors.stop.agreed(group, asked=asked, out_of_iterations=used_up)

    # A resumed run may be at its limit already.
    if run.history and (reason := reason_to_stop(asked=False)):
        return reason
    for _ in _aligned_records(run, group):
        asked = bool(monitors.callbacks) and asks_to_stop(monitors.callbacks, run.latest())
        reason = reason_to_stop(asked)
        if save is not None and run.current.status is None:
            save(force=reason is not None)
        if reason is not None:
            return reason
    return None


def _aligned_records(run: Run, group: Group) -> Iterator[None]:
    """Like `run.records`, with every rank in the first one's state at each yield."""
    while True:
        for _ in run.records():
            was_restored = realign(group, run)
            yield
            if was_restored:
                break  # the iterations must be begun anew on the restored state
        else:
            return
