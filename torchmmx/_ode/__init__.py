"""States and parameter sensitivities of ODE models, with time in the batch."""

from .engine import ENGINES, FASTEST, Engine, make_engine
from .floors import STATE_FLOOR
from .interrupts import interruptible, poll

__all__ = ["ENGINES", "Engine", "FASTEST", "STATE_FLOOR", "interruptible", "make_engine", "poll"]
