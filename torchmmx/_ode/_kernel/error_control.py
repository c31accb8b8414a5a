"""Error control: how large an error each entry of z may have, and the step that follows from it.

Errors are relative, so that units do not matter. Three things keep that from asking the impossible
of an entry near zero: a floor under its peak so far, the rounding of the terms that feed it, and an
allowance while it has only just left zero.
"""

import math
import sys

from ..accuracy import SENSITIVITY_FLOOR, STATE_FLOOR
from . import elementary
from .esdirk import ORDER, Progress, Sizes
from .lanes import Array, Code, Index, Integer, Lanes, Mask, at_least, at_most, where
from .sparse import Linearization

_ROUNDING = 10 * sys.float_info.epsilon
_TINY = 1e-290  # a scale is never zero, nor so small that its inverse overflows
# The rounding of ∂f/∂θ is about that of f / θ, but a parameter near 0 says nothing of its scale.
_LEAST_PARAMETER = 1e-8
# An entry that grows from zero like a high power of t has the same relative error on every scale.
# It is measured against what it would reach in this share of the time to the next edge.
_ONSET = 0.1
# Of the tolerance, the estimated error of one step. The steps' errors add up.
_LOCAL_SHARE = 0.5
# Of that, Newton's last correction. The sensitivities use J from before it, and in a stiff model a
# looser J costs more steps than the iterations that it saves.
_NEWTON_SHARE = 0.02

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.1
_AFTER_BREAKDOWN = 0.25  # what is left of a step whose stage equations had no solution
_LEAST_ERROR = 1e-4  # a smaller one is mostly luck, and tells nothing about a trend


class ErrorControl:
    """For the steps of one block. Entry i of a column c of z is at c n + i."""

    def __init__(self, code: Code, sizes: Sizes, state: Array, theta: Array) -> None:
        self.code, self.n, self.state, self.theta = code, sizes.n, state, theta
        self.z = state.after(len(Progress))
        self._peak = self.z.after(sizes.solution)
        self._age = self._peak.after(sizes.solution)  # the time since the entry left zero
        self._tolerance = state[Progress.TOLERANCE] * _LOCAL_SHARE
        # An entry v may have the error _relative · |v| + _absolute.
        self._relative, self._absolute = code.array(sizes.solution), code.array(sizes.solution)
        self._rounding = code.array(sizes.n)  # of each state in this step

    def measure(self, columns: Index, matrix: Linearization, h: Lanes, ahead: Lanes) -> None:
        """Set the allowed errors of a step, from J at its start and the time left after it."""
        code, n = self.code, self.n
        rounding, fading = code.array(n), code.array(n)
        for i in code.each(n):
            height = abs(self.z[i]) / (self._peak[i] + _TINY) + self.state[Progress.FLOOR]
            fading[i] = at_most(height * (1 / STATE_FLOOR), 1)
        for column in code.count(0, columns):
            z, first = self.z.after(column * n), column * n
            floor = code.variable(STATE_FLOOR)
            for i in code.each(n):
                rounding[i] = 0
            for i, j, place in matrix.entries():
                rounding[i] += abs(matrix.jacobian[place] * z[j]) * (h * _ROUNDING)
            with code.when(column < 1):
                for i in code.each(n):
                    self._rounding[i] = rounding[i]
            with code.when(column >= 1):
                floor.value = SENSITIVITY_FLOOR
                per_theta = 1 / at_least(abs(self.theta[column - 1]), _LEAST_PARAMETER)
                for i in code.each(n):
                    rounding[i] += self._rounding[i] * per_theta
            for i in code.each(n):
                onset = ahead * _ONSET / (self._age[first + i] + h + _TINY)
                self._relative[first + i] = self._tolerance * (1 + onset)
                under_peak = self._tolerance * floor.value * fading[i] * self._peak[first + i]
                self._absolute[first + i] = under_peak + rounding[i] + _TINY

    def allowed(self, entry: Integer, value: Lanes) -> Lanes:
        size = at_least(abs(value), abs(self.z[entry]))
        return self._relative[entry] * size + self._absolute[entry]

    def negligible(self, state: Integer, value: Lanes) -> Lanes:
        """A correction of Newton's method that is small enough to be the last."""
        rounding = self._rounding[state] + _ROUNDING * abs(value)
        return _NEWTON_SHARE * self.allowed(state, value) + rounding

    def count_in(self, entry: Integer, size: Lanes) -> None:
        """Let the entry count as larger by `size`, for the rest of this step."""
        self._absolute[entry] += self._relative[entry] * size

    def accept(self, entry: Integer, value: Lanes, h: Lanes, accepted: Mask) -> None:
        self.z[entry] = z = where(accepted, value, self.z[entry])
        self._peak[entry] = peak = at_least(self._peak[entry], abs(z))
        self._age[entry] += where(accepted & (peak > 0), h, 0)

    def plan_next(self, h: Lanes, error: Lanes, accepted: Mask, moving: Mask) -> None:
        """Choose the next step, after one of length h whose error was `error` times the allowed.

        An infinite error means that the stages had no solution, and NaN that the model had none.
        """
        state, planned = self.state, self.state[Progress.NEXT_STEP]
        log_error = elementary.log(at_least(error, _LEAST_ERROR))
        factor = _SAFETY * elementary.exp(log_error * (-1 / ORDER))
        # Gustafsson's prediction: ahead of a front, steps shrink as fast as they last had to.
        trend = elementary.exp((state[Progress.LAST_ERROR] - log_error) * (1 / ORDER))
        trend *= h / state[Progress.LAST_STEP]
        cut_short = accepted & (h < planned * _SAFETY)  # by an edge, which says little
        factor *= where(accepted & ~cut_short & (trend < 1), trend, 1)
        most = where(state[Progress.REJECTED] > 0, 1, _MOST_GROWTH)
        factor = at_most(at_least(factor, _MOST_SHRINKING), most)
        proposed = h * where(error < math.inf, factor, _AFTER_BREAKDOWN)
        proposed = where(cut_short, at_least(proposed, planned), proposed)

        # A root of a state at zero is NaN as soon as a stage overshoots, however short the step.
        undefined, guarded = ~error.equals(error), state[Progress.GUARDED] > 0
        proposed = where(undefined & ~guarded, planned, proposed)
        updates = {
            Progress.NEXT_STEP: (moving, proposed),
            Progress.GUARDED: (moving, where(undefined | (guarded & ~accepted), 1, 0)),
            Progress.REJECTED: (moving & (guarded | ~undefined), where(accepted, 0, 1)),
            Progress.LAST_STEP: (accepted, where(cut_short, 0, h)),
            Progress.LAST_ERROR: (accepted, log_error),
        }
        for place, (who, value) in updates.items():
            state[place] = where(who, value, state[place])
