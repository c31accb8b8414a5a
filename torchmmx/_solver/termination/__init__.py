"""Whether a run is over, and with what status. `status.py` has the order of the checks."""

from .gradient_check import gradient_fault
from .kinks import leave_kinked_constraint
from .status import final_status
from .whitening import hold_blocked, whiten_if_slow
