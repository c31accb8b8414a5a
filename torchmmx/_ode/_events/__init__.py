"""Doses, and jumps inside a model, turned into problems that are smooth on every segment.

steps       torch's step functions, intercepted while the model runs
switches    finds them in a model, and holds their modes; `kinks` drops the continuous ones
timed       locates those that depend on t and θ alone
clock       lays these and the doses out as one integration
thresholds  locates those that depend on the states, and chains integrations across them
"""

from .clock import Clocked, Doses, lay_out
from .course import Course, pick
from .kinks import without_kinks
from .switches import Switches, find_sites, find_suspects
from .thresholds import Thresholds
from .timed import TimedSwitches
