"""The integrator: an ESDIRK method on the states y and their sensitivities S = ∂y/∂θ.

With z = [y | S], a step of length h solves for one stage after another

    Zᵢ = z + Σⱼ aᵢⱼ Kⱼ,    Kᵢ = h [f | J S + ∂f/∂θ] at Zᵢ,    j ≤ i,

and ends at the last Zᵢ. The increments Kᵢ of the states need Newton's method. Those of the
sensitivities then solve linear equations with Newton's own matrix I - γhJ, which makes them the
exact derivative of the step.

Every member has its own step length, and the block crosses each edge together. What a member gets
does not depend on its neighbours in the block, to the last bit.
"""

import math
import sys

from ..accuracy import KINK_SLIP, MOST_SHIFT, MOST_SLIP, NEAR_EDGE
from .equations import Equations, ModelPoint
from .error_control import ErrorControl
from .esdirk import (
    ERROR_WEIGHTS,
    PREDICTOR,
    STAGES,
    BufferSizes,
    Failure,
    Stages,
    StateSlot,
    TapeSlot,
    TimeStep,
)
from .lanes import Array, Code, Index, Lanes, Mask, at_least, at_most, where
from .sparse import Elimination

_MOST_CORRECTIONS = 6  # of Newton's method; a shorter step is cheaper than more
_STRETCH = 1.05  # a step is made longer by up to this factor, if it then reaches the edge
# A member fails when its step, relative to its position in the segment, is lost in rounding.
_RESOLUTION = 4 * sys.float_info.epsilon
_LEAST_WIDTH = 1e-40  # of a segment: the same limit at position 0, where nothing is rounded
_FRONT = 1e-2  # a step resolves a front if it is shorter than this fraction of its time


def write_forward(code: Code, model: Equations, plan: Elimination) -> None:
    """Write a function that attempts a bounded number of steps, and can be called again to go on.

    It takes the blocks one after another. After the workspace, its arguments are these arrays,
    which have a part for each block but for the tape, and integers:

        inputs    θ and the segments, as `BufferSizes` describes
        state     as `StateSlot` describes; updated
        ends      receives z at the end of each segment
        tape      receives a record of each step that any member took
        block     the block that is under way; updated
        segment   the segment that it is in; updated
        recorded  the number of records on the tape; updated
        blocks    the block before which to stop
        segments  the number of segments
        columns   of z: 1 + p, or 1 for the states alone
        attempts  the most steps to try in this call
        stride    1 to keep each step on the tape, or 0 to use its first record as scratch
    """
    all_inputs, states, ends, tape = (code.array_argument() for _ in range(4))
    block, segment, recorded = (code.counter_argument() for _ in range(3))
    blocks, segments, columns, attempts, stride = (code.counter_argument().value for _ in range(5))
    sizes = BufferSizes(model.n, model.p, model.drives)
    entries = columns * sizes.n

    attempt = code.counter(0)
    with code.loop() as over_blocks:
        over_blocks.leave_if(block.value >= blocks)
        inputs = all_inputs.after(block.value * sizes.inputs(segments))
        state = states.after(block.value * sizes.state)
        stages = Stages(code, model, plan, inputs, [*model.rate, *model.derivatives])
        integrator = _Integrator(stages, state, columns)
        with code.loop() as over_steps:
            over_steps.leave_if(segment.value >= segments)
            over_blocks.leave_if(attempt.value >= attempts)
            attempt.value += 1
            record = tape.after(recorded.value * sizes.record)
            accepted = integrator.attempt(inputs.after(stages.offset(segment.value)), record)

            # A block whose members have all failed crosses each segment with one empty step.
            alive = state[StateSlot.FAILURE].equals(Failure.NONE)
            all_at_edge = ~(alive & state[StateSlot.FINISHED].equals(0)).any()
            record[TapeSlot.CLOSES] = 0
            with code.when(all_at_edge):
                record[TapeSlot.CLOSES] = 1
                end = ends.after((block.value * segments + segment.value) * entries)
                for entry in code.count(0, entries):
                    end[entry] = integrator.control.z[entry]
                state[StateSlot.POSITION] = state[StateSlot.FINISHED] = 0
                segment.value += 1
            with code.when(all_at_edge | accepted.any()):
                recorded.value += stride
        block.value += 1
        segment.value = 0


class _Integrator:
    """Writes the code of one attempted step."""

    def __init__(self, stages: Stages, state: Array, columns: Index) -> None:
        code, sizes = stages.code, stages.sizes
        self.code = code
        self.stages = stages
        self.state = state
        self.columns = columns
        self.n = sizes.n
        self.size = sizes.solution
        self.control = ErrorControl(code, sizes, state, stages.inputs)
        self.increments = code.array(STAGES * self.size)  # K, stage by stage
        self.theta_jacobian = code.array(sizes.n * sizes.p)  # ∂f/∂θ, column by column
        for entry in code.count(0, sizes.n * sizes.p):
            self.theta_jacobian[entry] = 0
        self.clipped = code.array(sizes.n)  # how far the guard moved each state
        self.least_defect = state[StateSlot.TOLERANCE].instruction("sqrt")
        self.predictor = code.constants(PREDICTOR.ravel())

    def attempt(self, segment: Array, record: Array) -> Mask:
        """Try one step for every member that has not reached the edge. Returns who took it."""
        code, state = self.code, self.state
        moving = state[StateSlot.FAILURE].equals(Failure.NONE) & state[StateSlot.FINISHED].equals(0)
        step, reaches_edge = self._next_step(segment, moving)

        values = record.after(len(TapeSlot))  # Z, stage by stage
        broke_down = code.variable(0)
        for stage in code.count(0, STAGES):
            value = values.after(stage * self.size)
            point, failed = self._solve_states(step, stage, moving, value)
            broke_down.value = where(failed, 1, broke_down.value)
            self._solve_sensitivities(step, stage, point, value)
        result = values.after((STAGES - 1) * self.size)
        error = self._error(result)
        error += where(broke_down.value > 0, math.inf, 0)
        accepted = moving & (error <= 1)

        for entry in code.count(0, self.columns * self.n):
            values[entry + STAGES * self.size] = self.control.under_floor[entry]
            self.control.accept(entry, result[entry], step.h, accepted)
        record[TapeSlot.POSITION] = step.position
        record[TapeSlot.WIDTH] = where(accepted, step.width, 0)
        record[TapeSlot.IN_FRONT] = where(self._in_front(step) & ~reaches_edge, 1, 0)
        record[TapeSlot.SHIFT] = where(reaches_edge, 0, self._shift(step))
        record[TapeSlot.LEAST_DEFECT] = self.least_defect
        state[StateSlot.POSITION] += where(accepted, step.width, 0)
        state[StateSlot.TIME] += where(accepted, step.h, 0)
        state[StateSlot.FINISHED] += where(accepted & reaches_edge, 1, 0)
        self.control.plan_next(step.h, error, accepted, moving)
        self._record_failures(segment, moving, moving & ~(accepted & reaches_edge))
        return accepted

    def _next_step(self, segment: Array, moving: Mask) -> tuple[TimeStep, Mask]:
        """The step, and for whom it ends the segment. A segment of no length takes one step."""
        position = self.state[StateSlot.POSITION]
        duration = self.stages.duration(segment)
        wanted = self.state[StateSlot.NEXT_STEP]
        rest = 1 - position
        reaches_edge = wanted * _STRETCH >= rest * duration
        # Two equal steps to the edge are better than a long one and a sliver.
        width = where(reaches_edge, rest, at_most(wanted / duration, rest * 0.5))
        width = where(moving, width, 0)
        return TimeStep(segment, position, width, width * duration), reaches_edge

    def _near_edge(self) -> Lanes:
        """The distance from an edge, in time, within which a step may meet a kink."""
        return NEAR_EDGE * self.state[StateSlot.TOLERANCE] * self.state[StateSlot.TIME]

    def _in_front(self, step: TimeStep) -> Mask:
        """Whether the step is to move with the solution. One near an edge moves with that."""
        to_edge = at_most(step.position, 1 - step.position - step.width)
        is_clear = to_edge * self.stages.duration(step.segment) > self._near_edge()
        return is_clear & (step.h < _FRONT * self.state[StateSlot.TIME])

    def _shift(self, step: TimeStep) -> Lanes:
        """As `TapeSlot.SHIFT`. A kink near an edge has been located, and at most slips."""
        duration = self.stages.duration(step.segment)
        end = step.position + step.width
        is_clear = at_most(end, 1 - end) * duration > self._near_edge()
        time = self.state[StateSlot.TIME] + step.h
        shift = at_most(at_least(time / duration, 1), end * MOST_SHIFT)
        slip = at_most(KINK_SLIP * self.state[StateSlot.TOLERANCE], MOST_SLIP * self.least_defect)
        return where(
            is_clear, shift, where(duration < self._near_edge(), slip * time / duration, 0)
        )

    def _time_left(self, step: TimeStep) -> Lanes:
        """From the step's end to the next edge, at which the solution may be read.

        The edges around a kink are not read, so between them the time so far stands in for it.
        """
        duration = self.stages.duration(step.segment)
        left = at_least((1 - step.position - step.width) * duration, 0)
        return where(duration < self._near_edge(), self.state[StateSlot.TIME], left)

    def _known_part(self, stage: Index, column: Index | int) -> Array:
        """z + Σⱼ aᵢⱼ Kⱼ over the earlier stages, for one column."""
        code, n = self.code, self.n
        total = code.array(n)
        for i in code.each(n):
            total[i] = self.control.z[column * n + i]
        for earlier in code.count(0, stage):
            weight = self.stages.weight(stage, earlier)
            increment = self.increments.after(earlier * self.size + column * n)
            for i in code.each(n):
                total[i] += weight * increment[i]
        return total

    def _predicted_increment(self, stage: Index) -> Array:
        """Newton's first guess for the states' K, from the earlier stages."""
        code = self.code
        increment = code.array(self.n)
        for i in code.each(self.n):
            increment[i] = 0
        for earlier in code.count(0, stage):
            weight = self.predictor[stage * STAGES + earlier]
            for i in code.each(self.n):
                increment[i] += weight * self.increments[earlier * self.size + i]
        return increment

    def _solve_states(
        self, step: TimeStep, stage: Index, moving: Mask, value: Array
    ) -> tuple[ModelPoint, Mask]:
        """Newton's method on K = h f(known + γK). Stores K, and the stage's states in `value`.

        Returns the model at the last iterate, where the stage's matrix is left factored, and the
        members for which the method failed.
        """
        code, n = self.code, self.n
        model, matrix = self.stages.model, self.stages.matrix
        gamma = self.stages.weight(stage, stage)
        known = self._known_part(stage, 0)
        increment = self._predicted_increment(stage)
        y, correction = code.array(n), code.array(n)
        corrections = code.variable(0)
        at_time = self.stages.point(step, stage)
        with code.loop() as newton:
            for i in code.each(n):
                y[i] = self._guarded(i, known[i] + gamma * increment[i])
            point = at_time.given(model.y, y)
            # The correction solves (I - γhJ) ΔK = h f - K, in place.
            point.store(model.rate, correction)
            point.store(model.state_jacobian.values(), matrix.jacobian)
            small_pivot = matrix.factor(gamma * step.h)
            for i in code.each(n):
                correction[i] = step.h * correction[i] - increment[i]
            matrix.solve(correction)

            with code.when(stage < 1):  # the explicit stage has J and h f at the step's start
                time_left = self._time_left(step)
                self.control.set_allowed_errors(self.columns, matrix, correction, step.h, time_left)
            excess = code.variable(0)
            for i in code.each(n):
                change = abs(gamma * correction[i])
                over = change - self.control.newton_tolerance(i, known[i] + gamma * increment[i])
                excess.value = at_least(excess.value, over)
            unsolved = excess.value > 0
            # A member that is done keeps its K, and so repeats its last iteration exactly.
            going_on = moving & unsolved & (corrections.value < _MOST_CORRECTIONS)
            newton.leave_if(~going_on.any())
            corrections.value += 1
            for i in code.each(n):
                increment[i] += where(going_on, correction[i], 0)
        for i in code.each(n):
            final = increment[i] + correction[i]
            self.increments[stage * self.size + i] = final
            unguarded = known[i] + gamma * final
            guarded = self._guarded(i, unguarded)
            value[i] = guarded
            self.clipped[i] = guarded - unguarded
        return point, unsolved | small_pivot

    def _guarded(self, i: Index | int, y: Lanes) -> Lanes:
        """After a NaN, keep a state that was not negative from turning so. `_error` counts this."""
        guarded = (self.state[StateSlot.GUARDED] > 0) & (self.control.z[i] >= 0)
        return where(guarded & (y < 0), 0, y)

    def _solve_sensitivities(
        self, step: TimeStep, stage: Index, point: ModelPoint, value: Array
    ) -> None:
        """Solve (I - γhJ) K = h (J known + ∂f/∂θ) for each parameter, and store K and Z."""
        code, n, matrix = self.code, self.n, self.stages.matrix
        gamma = self.stages.weight(stage, stage)
        increment = code.array(n)
        with code.when(self.columns >= 2):
            for (row, parameter), entry in self.stages.model.theta_jacobian.items():
                self.theta_jacobian[parameter * n + row] = point[entry]
        for column in code.count(1, self.columns):
            known = self._known_part(stage, column)
            first = column * n
            for i in code.each(n):
                increment[i] = self.theta_jacobian[first - n + i]
            for i, j, place in matrix.entries():
                increment[i] += matrix.jacobian[place] * known[j]
            for i in code.each(n):
                increment[i] *= step.h
            matrix.solve(increment)
            for i in code.each(n):
                self.increments[stage * self.size + first + i] = increment[i]
                value[first + i] = known[i] + gamma * increment[i]

    def _error(self, result: Array) -> Lanes:
        """The largest estimated error over its allowed size, or NaN if anything is not finite."""
        code = self.code
        largest = code.variable(0)
        zero_or_nan = code.variable(0)
        for i in code.each(self.n):
            self.control.enlarge(i, self.clipped[i])
            ratio = self.clipped[i] / self.control.allowed(i, result[i])
            largest.value = at_least(largest.value, ratio)
        for entry in code.count(0, self.columns * self.n):
            estimate = code.lanes(0)
            for stage, weight in enumerate(ERROR_WEIGHTS):
                estimate += self.increments[stage * self.size + entry] * weight
            ratio = abs(estimate) / self.control.allowed(entry, result[entry])
            largest.value = at_least(largest.value, ratio)
            zero_or_nan.value += result[entry] * 0
        return largest.value + zero_or_nan.value

    def _record_failures(self, segment: Array, moving: Mask, unfinished: Mask) -> None:
        """Count the attempt, and fail `unfinished` members that have no attempts or step left."""
        state = self.state
        state[StateSlot.ATTEMPTS_LEFT] -= where(moving, 1, 0)
        shortest = state[StateSlot.POSITION] * _RESOLUTION + _LEAST_WIDTH
        too_short = ~(state[StateSlot.NEXT_STEP] > shortest * self.stages.duration(segment))
        exhausted = where(state[StateSlot.ATTEMPTS_LEFT] < 0, Failure.TOO_MANY_STEPS, Failure.NONE)
        failure = where(too_short, Failure.STEP_TOO_SHORT, exhausted)
        state[StateSlot.FAILURE] = where(unfinished, failure, state[StateSlot.FAILURE])
