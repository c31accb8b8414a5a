"""States and parameter sensitivities of ODE models, with time in the batch."""

from ._events import Course, Doses
from ._model import with_remedy
from .accuracy import STATE_FLOOR
from .engine import ENGINES, FASTEST, Engine, make_engine
from .interrupts import interruptible, poll
from .system import System
