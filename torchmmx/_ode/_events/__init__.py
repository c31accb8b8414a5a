"""Doses, and jumps inside a model, turned into problems that are smooth on every segment.

A jump comes from a step function in the model, such as y > limit. Each entry of its result is a
*switch*. A switch has a smooth *event function* g, here y − limit, and a discrete *mode* that
follows from the value of g, here g > 0. With all modes held fixed the model is smooth. A *crossing*
is a moment at which g passes a threshold, and the mode must change. At a *kink*, such as that
of `relu`, only the derivatives of the rates jump: it has a switch too, whose mode is never held.

    switches    intercepts torch's step functions while the model runs, to read g or hold a mode
    detection   finds the switches of a model, and tells its jumps from its kinks
    timed       locates the crossings of switches that depend on t and θ alone
    clock       lays these and the doses out as one integration
    thresholds  locates the crossings of the other switches, and integrates from one to the next
    kinks       locates the kinks, and makes them edges of the course
    crossings   what `timed`, `thresholds` and `kinks` share
"""

from .clock import ClockedModel, Course, Doses, bolus_times, lay_out, pick
from .detection import find_nonsmooth_operations, find_sites, without_kinks
from .kinks import Kinks
from .switches import Switches
from .thresholds import Thresholds
from .timed import TimedSwitches
