"""The accuracy that every engine aims at.

The error of an entry of y or S is measured relative to the entry's own size, down to a floor. A
floor is a fraction of the entry's peak, so that it does not depend on the model's units.
"""

from typing import NamedTuple

STATE_FLOOR = 1e-7
"""Low, because a population that dips and regrows carries its relative error along."""

SENSITIVITY_FLOOR = 0.1
"""High, because a sensitivity often passes through zero, where no relative error can be met."""

DEEP_FLOOR = 1e-200
"""Replaces `STATE_FLOOR` for readings that magnify a tiny state, such as its logarithm. Once a
state is under `STATE_FLOOR` of its peak, the floor of its sensitivities sinks in proportion."""

KINK_MARGIN = 10
"""An integration meets a kink within this many tolerances of its true time, relative to that."""

NEAR_EDGE = 4 * KINK_MARGIN
"""A located kink has an edge on each side, and so lies within this many such tolerances of one."""

KINK_SLIP = 3
"""The edges of a located kink follow it only so well. It counts as slipping between them by this
many tolerances of its time, which matters only if its term dwarfs the gradient. Such terms come
from close kinks, and nearly cancel."""

MOST_SLIP = 3e-3
"""Of √tolerance. This bounds the slip, or at a loose tolerance every kink's would matter."""

MOST_SHIFT = 100
"""As the inputs change by their own size, a kink or a front may move by about its own time or its
segment's length. This many times the time since the last edge bounds that, since a transient stays
with its edge."""

CANCELLATION = 0.1
"""The sum of the sizes of a gradient's terms overstates it, since they partly cancel."""

NEGLIGIBLE = 100
"""A term that a gradient lacks is negligible under √tolerance of the entries that it concerns, and
under this many tolerances of their floors, since the steps do not follow an entry below that."""


class Accuracy(NamedTuple):
    tolerance: float  # the relative error aimed at
    floor: float = STATE_FLOOR  # of the states: STATE_FLOOR or DEEP_FLOOR
