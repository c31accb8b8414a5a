"""Tells the text of a tensor that is printed or logged from text that a function may compute with.

torch sees the same call of `repr` for both. They differ in where the caller makes it: inside the
parentheses of `print` or of a logger's method, or anywhere else.
"""

import dis
import inspect
import logging
from collections.abc import Iterator
from types import FrameType

_NAME_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FAST", "LOAD_DEREF")


def is_printing() -> bool:
    """Whether the code that has called torch is printing or logging. If in doubt, it is not."""
    frame = inspect.currentframe()
    while frame and f"{frame.f_globals.get('__name__')}.".startswith(("torch.", f"{__package__}.")):
        frame = frame.f_back
    if frame is None:
        return False
    return frame.f_globals is vars(logging) or any(
        callee is print or callee is logging or isinstance(callee, logging.Logger)
        for callee in _enclosing_callees(frame)
    )


def _enclosing_callees(frame: FrameType) -> Iterator[object]:
    """For each call around the running instruction, the value of the name that it starts with."""
    spans = [(each, span) for each in dis.get_instructions(frame.f_code) if (span := _span(each))]
    running = next((span for each, span in spans if each.offset == frame.f_lasti), None)
    if running is None:
        return
    names = {**frame.f_builtins, **frame.f_globals, **frame.f_locals}
    starts = {
        start
        for each, (start, end) in spans
        if each.opname.startswith("CALL") and start <= running[0] and running[1] <= end
    }
    for each, (start, _) in spans:
        if start in starts and each.opname.startswith(_NAME_LOADS):
            yield names.get(each.argval)


def _span(instruction: dis.Instruction) -> tuple[tuple, tuple] | None:
    """The line and column at which its source starts, and those at which it ends."""
    if instruction.positions is None or None in instruction.positions:
        return None
    line, end_line, column, end_column = instruction.positions
    return (line, column), (end_line, end_column)
