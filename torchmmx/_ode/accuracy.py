"""Down to what size the errors of y and S are relative, as shares of each entry's peak."""

from typing import NamedTuple

STATE_FLOOR = 1e-7
"""Low, because a population that dips and regrows carries its relative error along."""

SENSITIVITY_FLOOR = 0.1
"""High, because a sensitivity changes sign all the time."""

DEEP_FLOOR = 1e-200
"""For readings such as a logarithm. Under `STATE_FLOOR`, all floors then sink with the state."""


class Accuracy(NamedTuple):
    tolerance: float
    floor: float = STATE_FLOOR
