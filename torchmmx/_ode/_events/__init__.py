"""Doses, and jumps inside a model, turned into problems that are smooth on every segment.

switches    torch's step functions, intercepted while the model runs so that their modes are held
detection   finds them in a model, and drops the continuous ones
timed       locates those that depend on t and θ alone
clock       lays these and the doses out as one integration
thresholds  locates those that depend on the states, and chains integrations across them
"""

from .clock import Clocked, Course, Doses, lay_out, pick
from .detection import find_sites, find_suspects, without_kinks
from .switches import Switches
from .thresholds import Thresholds
from .timed import TimedSwitches
