"""Doses, and jumps inside a model, turned into problems that are smooth on every segment.

A jump comes from a step function in the model, such as y > limit. Each entry of its result is a
*switch*. A switch has a smooth *event function* g, here y − limit, and a discrete *mode* that
follows from the value of g, here g > 0. With all modes held fixed the model is smooth. A *crossing*
is a moment at which g passes a threshold, and the mode must change.

    switches    intercepts torch's step functions while the model runs, to read g or hold a mode
    detection   finds the switches of a model, and drops those at which it is continuous
    timed       locates the crossings of switches that depend on t and θ alone
    clock       lays these and the doses out as one integration
    thresholds  locates the crossings of the other switches, and integrates from one to the next
    crossings   what `timed` and `thresholds` share
"""

from .clock import ClockedModel, Course, Doses, lay_out, pick
from .detection import find_nonsmooth_operations, find_sites, without_kinks
from .switches import Switches
from .thresholds import Thresholds
from .timed import TimedSwitches
