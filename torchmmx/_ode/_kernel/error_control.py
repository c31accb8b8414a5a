"""Error control: how large an error each entry of z may have, and the step that follows from it.

Errors are relative, so that units do not matter. Three things keep that from asking the impossible
of an entry near zero: a floor under its peak so far, the rounding of the terms that feed it, and an
allowance while it has only just left zero.

In a sharp front, as in a relaxation oscillator, θ S is many times the states, since a change of θ
moves the front by many times its width. Nearly all of it cancels after the front, but its error
does not. So the tolerance tightens there in proportion.
"""

import math
import sys

from ..accuracy import SENSITIVITY_FLOOR, STATE_FLOOR
from . import elementary
from .esdirk import ORDER, BufferSizes, StateSlot
from .lanes import Array, Code, Index, Integer, Lanes, Mask, at_least, at_most, where
from .sparse import StageMatrix

_ROUNDING = 10 * sys.float_info.epsilon  # the relative noise of a value after a few operations
_LEAST_SCALE = 1e-290  # a scale is never zero, nor so small that its inverse overflows
# The rounding of ∂f/∂θ is about that of f / θ, but a parameter near 0 says nothing of its scale.
_LEAST_PARAMETER = 1e-8
# An entry that grows from zero like a high power of t has the same relative error on every scale.
# It is measured against what it would reach in this fraction of the time to the next edge.
_ONSET = 0.1
_LOOSEST_ONSET = 0.1  # the most relative error that growth beyond the linear may excuse
# So has a sensitivity that a kink lifts from the level of rounding. Once a step is down to this
# fraction of the time, θ S is measured against the peak of its state.
_KINK_STEP = 1e-11
# One step's estimated error may be this fraction of the tolerance, since the steps' errors add up.
_LOCAL_SHARE = 0.5
# Newton's last correction may be this fraction of that. The sensitivities use J from before it, and
# in a stiff model a looser J costs more steps than the iterations that it saves.
_NEWTON_SHARE = 0.02
_FRONT_STEP = 1e-3  # of the time so far; the tolerance tightens only for a shorter step
_FRONT_SENSITIVITY = 100  # and only where θ S is over this many times the peak of its state
_TIGHTEST = 1e-13  # it tightens no further, since rounding would dominate

_SAFETY = 0.85  # of the step length that would just meet the tolerance, so that few are rejected
_MOST_GROWTH = 5.0  # of the length from one step to the next; the estimate is only local
_MOST_SHRINKING = 0.1  # likewise
_AFTER_BREAKDOWN = 0.25  # what is left of a step whose stage equations had no solution
_LEAST_ERROR = 1e-4  # a smaller one is mostly luck, and tells nothing about a trend


class ErrorControl:
    """Writes the error control of a block's steps. Row i of column c of z is entry c n + i."""

    def __init__(self, code: Code, sizes: BufferSizes, state: Array, theta: Array) -> None:
        self.code = code
        self.n = sizes.n
        self.state = state
        self.theta = theta
        self.z = state.after(len(StateSlot))
        self._peak = self.z.after(sizes.solution)
        self._age = self._peak.after(sizes.solution)  # the time since the entry left zero
        self._tolerance = state[StateSlot.TOLERANCE] * _LOCAL_SHARE
        # An entry v may have the error _relative · |v| + _absolute.
        self._relative = code.array(sizes.solution)
        self._absolute = code.array(sizes.solution)
        self.under_floor = code.array(sizes.solution)  # the part of _absolute that a floor allows
        self._rounding = code.array(sizes.n)  # of each state in this step

    def set_allowed_errors(
        self, columns: Index, matrix: StageMatrix, increment: Array, h: Lanes, time_left: Lanes
    ) -> None:
        """For a step of length h, from J and h f at its start, and the time left after it."""
        code, n = self.code, self.n
        rounding = code.array(n)
        # The factor on the floors of each state's row. It is 1 with the usual floor. With the deep
        # one, it falls with the state once that is under STATE_FLOOR of its peak.
        fading = code.array(n)
        for i in code.each(n):
            of_peak = abs(self.z[i]) / (self._peak[i] + _LEAST_SCALE) + self.state[StateSlot.FLOOR]
            fading[i] = at_most(of_peak * (1 / STATE_FLOOR), 1)
        further_growth = code.array(n)
        for i in code.each(n):
            further_growth[i] = self._growth_beyond_linear(i, increment[i], h, time_left)
        tolerance = self._tightened(columns, h)
        at_kink = where(h < _KINK_STEP * self.state[StateSlot.TIME], self._tolerance, 0)
        for column in code.count(0, columns):
            z = self.z.after(column * n)
            first = column * n
            floor = code.variable(STATE_FLOOR)
            # The noise that the step's terms h J z add to this column.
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
                    of_rate = self._rounding[i] + abs(increment[i]) * _ROUNDING
                    rounding[i] += (of_rate + at_kink * self._peak[i]) * per_theta
            for i in code.each(n):
                onset = self._linear_growth(first + i, h, time_left) * further_growth[i]
                self._relative[first + i] = tolerance * (1 + onset)
                under_peak = tolerance * floor.value * fading[i] * self._peak[first + i]
                self.under_floor[first + i] = under_peak
                self._absolute[first + i] = under_peak + rounding[i] + _LEAST_SCALE

    def _linear_growth(self, entry: Integer, h: Lanes, time_left: Lanes) -> Lanes:
        """The factor by which an entry that left zero is expected to grow, were it linear in t."""
        return time_left * _ONSET / (self._age[entry] + h + _LEAST_SCALE)

    def _growth_beyond_linear(
        self, i: Integer, increment: Lanes, h: Lanes, time_left: Lanes
    ) -> Lanes:
        """A further factor for state i and its sensitivities, if it grows at least like t³.

        So do the later states of a cascade. The power is t f / y, where `increment` is h f.
        """
        growth = self._linear_growth(i, h, time_left)
        is_cubic = increment / self.z[i] * self._age[i] > 3 * h
        most = _LOOSEST_ONSET / (self._tolerance * growth)
        return where(is_cubic, at_least(at_most(growth * growth, most), 1), 1)

    def _tightened(self, columns: Index, h: Lanes) -> Lanes:
        """The tolerance for a step of length h, which is tighter in a front."""
        code, n = self.code, self.n
        front_step = _FRONT_STEP * self.state[StateSlot.TIME]
        is_short = h < front_step
        factor = code.variable(1)
        with code.when(is_short.any()):
            overshoot = code.variable(1)
            for column in code.count(1, columns):
                weight = abs(self.theta[column - 1]) * (1 / _FRONT_SENSITIVITY)
                for i in code.each(n):
                    relative = abs(self.z[column * n + i]) / (self._peak[i] + _LEAST_SCALE)
                    overshoot.value = at_least(overshoot.value, weight * relative)
            factor.value = where(is_short, at_least(1 / overshoot.value, h / front_step), 1)
        return at_least(self._tolerance * factor.value, at_most(self._tolerance, _TIGHTEST))

    def allowed(self, entry: Integer, value: Lanes) -> Lanes:
        """The error that an entry may have, if the step takes it to `value`."""
        size = at_least(abs(value), abs(self.z[entry]))
        return self._relative[entry] * size + self._absolute[entry]

    def newton_tolerance(self, i: Integer, value: Lanes) -> Lanes:
        """The size of a correction to state i that is small enough to be Newton's last."""
        rounding = self._rounding[i] + _ROUNDING * abs(value)
        return _NEWTON_SHARE * self.allowed(i, value) + rounding

    def enlarge(self, entry: Integer, size: Lanes) -> None:
        """Let the entry count as larger by `size`, for the rest of this step."""
        self._absolute[entry] += self._relative[entry] * size

    def accept(self, entry: Integer, value: Lanes, h: Lanes, accepted: Mask) -> None:
        """For the `accepted` members, store an entry's new value, and update its peak and age."""
        self.z[entry] = z = where(accepted, value, self.z[entry])
        self._peak[entry] = peak = at_least(self._peak[entry], abs(z))
        self._age[entry] += where(accepted & (peak > 0), h, 0)

    def plan_next(self, h: Lanes, error: Lanes, accepted: Mask, moving: Mask) -> None:
        """Choose the next step, after one of length h whose error was `error` times the allowed.

        An infinite error means that the stages had no solution, and NaN that the model had none.
        """
        state = self.state
        planned = state[StateSlot.NEXT_STEP]
        log_error = elementary.log(at_least(error, _LEAST_ERROR))
        factor = _SAFETY * elementary.exp(log_error * (-1 / ORDER))
        # Gustafsson's predictive control: ahead of a front, steps go on shrinking as they have.
        trend = elementary.exp((state[StateSlot.LAST_LOG_ERROR] - log_error) * (1 / ORDER))
        trend *= h / state[StateSlot.LAST_STEP]
        # A step that an edge cut short says little about the next, so the planned length stays.
        cut_short = accepted & (h < planned * _SAFETY)
        factor *= where(accepted & ~cut_short & (trend < 1), trend, 1)
        most = where(state[StateSlot.REJECTED] > 0, 1, _MOST_GROWTH)
        factor = at_most(at_least(factor, _MOST_SHRINKING), most)
        proposed = h * where(error < math.inf, factor, _AFTER_BREAKDOWN)
        proposed = where(cut_short, at_least(proposed, planned), proposed)

        # A root of a state at zero is NaN as soon as a stage overshoots, however short the step. So
        # after a NaN the same step is first tried again, with the guard against crossing zero.
        undefined = ~error.equals(error)
        guarded = state[StateSlot.GUARDED] > 0
        proposed = where(undefined & ~guarded, planned, proposed)
        updates = {  # for which members each slot changes, and to what
            StateSlot.NEXT_STEP: (moving, proposed),
            StateSlot.GUARDED: (moving, where(undefined | (guarded & ~accepted), 1, 0)),
            StateSlot.REJECTED: (moving & (guarded | ~undefined), where(accepted, 0, 1)),
            StateSlot.LAST_STEP: (accepted, where(cut_short, 0, h)),
            StateSlot.LAST_LOG_ERROR: (accepted, log_error),
        }
        for slot, (members, value) in updates.items():
            state[slot] = where(members, value, state[slot])
