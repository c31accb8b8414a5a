"""The integrator: an ESDIRK method on the states y and their sensitivities S = ∂y/∂θ.

With z = [y | S], a step of length h solves for one stage after another

    Zᵢ = z + Σⱼ aᵢⱼ Kⱼ,    Kᵢ = h [f | J S + ∂f/∂θ] at Zᵢ,    j ≤ i,

and ends at the last Zᵢ. The states need Newton's method. The sensitivities are then linear, with
Newton's own matrix I - γhJ, which makes them the exact derivative of the step.

Every member has its own step length, and the block crosses each edge together. What a member gets
does not depend on its neighbours in the block, to the last bit.
"""

import math
import sys

from .equations import Equations, Point
from .error_control import ErrorControl
from .esdirk import ERROR_WEIGHTS, PREDICTOR, STAGES, Failure, Progress, Record, Stages, Step
from .lanes import Array, Code, Index, Lanes, Mask, at_least, at_most, where
from .sparse import Elimination

_MOST_CORRECTIONS = 6  # of Newton's method; a shorter step is cheaper than more
_STRETCH = 1.05  # of a step that would stop just short of an edge
# A step is too short when it hardly changes the position. At position 0 any step does.
_RESOLUTION = 4 * sys.float_info.epsilon
_LEAST_WIDTH = 1e-40


def write_forward(code: Code, model: Equations, plan: Elimination) -> None:
    """A function that makes a bounded number of attempts, and can be called again to go on."""
    inputs, state, ends, tape = (code.array_argument() for _ in range(4))
    segment, recorded = code.counter_argument(), code.counter_argument()
    # `stride` is 1 to keep each step on the tape, or 0 to use its first record as scratch.
    segments, columns, attempts, stride = (code.counter_argument().value for _ in range(4))

    stages = Stages(code, model, plan, inputs, [*model.rate, *model.derivatives])
    integrator, sizes = _Integrator(stages, state, columns), stages.sizes
    attempt = code.counter(0)
    with code.loop() as loop:
        alive = state[Progress.FAILURE].equals(Failure.NONE)
        loop.leave_if((attempt.value >= attempts) | (segment.value >= segments) | ~alive.any())
        attempt.value += 1
        record = tape.after(recorded.value * sizes.record)
        accepted = integrator.attempt(inputs.after(stages.offset(segment.value)), record)

        alive = state[Progress.FAILURE].equals(Failure.NONE)
        closes = ~(alive & state[Progress.FINISHED].equals(0)).any()
        record[Record.CLOSES] = 0
        with code.when(closes):
            record[Record.CLOSES] = 1
            for entry in code.count(0, columns * sizes.n):
                ends[segment.value * columns * sizes.n + entry] = integrator.control.z[entry]
            state[Progress.POSITION] = state[Progress.FINISHED] = 0
            segment.value += 1
        with code.when(closes | accepted.any()):
            recorded.value += stride


class _Integrator:
    def __init__(self, stages: Stages, state: Array, columns: Index) -> None:
        """`columns` of z are integrated: all 1 + p, or the states alone."""
        code, sizes = stages.code, stages.sizes
        self.code, self.stages, self.state, self.columns = code, stages, state, columns
        self.n, self.size = sizes.n, sizes.solution
        self.control = ErrorControl(code, sizes, state, stages.inputs)
        self.slopes = code.array(STAGES * self.size)  # K
        self.by_theta = code.array(sizes.n * sizes.p)
        for entry in code.count(0, sizes.n * sizes.p):
            self.by_theta[entry] = 0
        self.clipped = code.array(sizes.n)  # how far the guard moved each state
        self.predictor = code.constants(PREDICTOR.ravel())

    def attempt(self, segment: Array, record: Array) -> Mask:
        """Try one step for every member that has not reached the edge. Returns who took it."""
        code, state = self.code, self.state
        moving = state[Progress.FAILURE].equals(Failure.NONE) & state[Progress.FINISHED].equals(0)
        step, last = self._next_step(segment, moving)

        values, broke_down = record.after(len(Record)), code.variable(0)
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
            self.control.accept(entry, result[entry], step.h, accepted)
        record[Record.POSITION] = step.position
        record[Record.WIDTH] = where(accepted, step.width, 0)
        state[Progress.POSITION] += where(accepted, step.width, 0)
        state[Progress.TIME] += where(accepted, step.h, 0)
        state[Progress.FINISHED] += where(accepted & last, 1, 0)
        self.control.plan_next(step.h, error, accepted, moving)
        self._give_up(segment, moving, moving & ~(accepted & last))
        return accepted

    def _next_step(self, segment: Array, moving: Mask) -> tuple[Step, Mask]:
        """The step, and for whom it ends the segment. A segment of no length takes one step."""
        position, duration = self.state[Progress.POSITION], self.stages.duration(segment)
        wanted, rest = self.state[Progress.NEXT_STEP], 1 - position
        last = wanted * _STRETCH >= rest * duration
        # Two equal steps to the edge are better than a long one and a sliver.
        width = where(moving, where(last, rest, at_most(wanted / duration, rest * 0.5)), 0)
        return Step(segment, position, width, width * duration), last

    def _known_part(self, stage: Index, column: Index | int) -> Array:
        """z + Σⱼ aᵢⱼ Kⱼ over the earlier stages, for one column."""
        code, n, total = self.code, self.n, self.code.array(self.n)
        for i in code.each(n):
            total[i] = self.control.z[column * n + i]
        for earlier in code.count(0, stage):
            weight = self.stages.weight(stage, earlier)
            slope = self.slopes.after(earlier * self.size + column * n)
            for i in code.each(n):
                total[i] += weight * slope[i]
        return total

    def _predicted_slope(self, stage: Index) -> Array:
        code, slope = self.code, self.code.array(self.n)
        for i in code.each(self.n):
            slope[i] = 0
        for earlier in code.count(0, stage):
            weight = self.predictor[stage * STAGES + earlier]
            for i in code.each(self.n):
                slope[i] += weight * self.slopes[earlier * self.size + i]
        return slope

    def _solve_states(
        self, step: Step, stage: Index, moving: Mask, value: Array
    ) -> tuple[Point, Mask]:
        """Newton's method on K = h f(known + γK). Returns the model there, and who failed."""
        code, n, control = self.code, self.n, self.control
        model, matrix, gamma = (
            self.stages.model,
            self.stages.matrix,
            self.stages.weight(stage, stage),
        )
        known, slope = self._known_part(stage, 0), self._predicted_slope(stage)
        y, correction, corrections = code.array(n), code.array(n), code.variable(0)
        at_time = self.stages.point(step, stage)
        with code.loop() as newton:
            for i in code.each(n):
                y[i] = self._guarded(i, known[i] + gamma * slope[i])
            point = at_time.given(model.y, y)
            point.store(model.rate, correction)
            point.store(model.by_state.values(), matrix.jacobian)
            small_pivot = matrix.factor(gamma * step.h)
            for i in code.each(n):
                correction[i] = step.h * correction[i] - slope[i]
            matrix.solve(correction)

            with code.when(stage < 1):
                ahead = (1 - step.position - step.width) * self.stages.duration(step.segment)
                control.measure(self.columns, matrix, step.h, at_least(ahead, 0))
            excess = code.variable(0)
            for i in code.each(n):
                over = abs(gamma * correction[i]) - control.negligible(
                    i, known[i] + gamma * slope[i]
                )
                excess.value = at_least(excess.value, over)
            unsolved = excess.value > 0
            # A member that is done keeps its slope, and so repeats its last iteration exactly.
            going_on = moving & unsolved & (corrections.value < _MOST_CORRECTIONS)
            newton.leave_if(~going_on.any())
            corrections.value += 1
            for i in code.each(n):
                slope[i] += where(going_on, correction[i], 0)
        for i in code.each(n):
            self.slopes[stage * self.size + i] = final = slope[i] + correction[i]
            free = known[i] + gamma * final
            value[i] = kept = self._guarded(i, free)
            self.clipped[i] = kept - free
        return point, unsolved | small_pivot

    def _guarded(self, i: Index | int, y: Lanes) -> Lanes:
        """After a NaN, a state that was not negative stays so. The shift counts as error."""
        guarded = (self.state[Progress.GUARDED] > 0) & (self.control.z[i] >= 0)
        return where(guarded & (y < 0), 0, y)

    def _solve_sensitivities(self, step: Step, stage: Index, point: Point, value: Array) -> None:
        """(I - γhJ) K = h (J known + ∂f/∂θ), for one parameter after another."""
        code, n, matrix = self.code, self.n, self.stages.matrix
        gamma, slope = self.stages.weight(stage, stage), code.array(n)
        with code.when(self.columns >= 2):
            for (row, parameter), entry in self.stages.model.by_theta.items():
                self.by_theta[parameter * n + row] = point[entry]
        for column in code.count(1, self.columns):
            known, first = self._known_part(stage, column), column * n
            for i in code.each(n):
                slope[i] = self.by_theta[first - n + i]
            for i, j, place in matrix.entries():
                slope[i] += matrix.jacobian[place] * known[j]
            for i in code.each(n):
                slope[i] *= step.h
            matrix.solve(slope)
            for i in code.each(n):
                self.slopes[stage * self.size + first + i] = slope[i]
                value[first + i] = known[i] + gamma * slope[i]

    def _error(self, result: Array) -> Lanes:
        """The largest estimated error over its allowed size, or NaN if anything is not finite."""
        code, largest, probe = self.code, self.code.variable(0), self.code.variable(0)
        for i in code.each(self.n):
            self.control.count_in(i, self.clipped[i])
            ratio = self.clipped[i] / self.control.allowed(i, result[i])
            largest.value = at_least(largest.value, ratio)
        for entry in code.count(0, self.columns * self.n):
            estimate = code.lanes(0)
            for stage, weight in enumerate(ERROR_WEIGHTS):
                estimate += self.slopes[stage * self.size + entry] * weight
            ratio = abs(estimate) / self.control.allowed(entry, result[entry])
            largest.value = at_least(largest.value, ratio)
            probe.value += result[entry] * 0
        return largest.value + probe.value

    def _give_up(self, segment: Array, moving: Mask, unfinished: Mask) -> None:
        state = self.state
        state[Progress.ATTEMPTS_LEFT] -= where(moving, 1, 0)
        shortest = state[Progress.POSITION] * _RESOLUTION + _LEAST_WIDTH
        too_short = ~(state[Progress.NEXT_STEP] > shortest * self.stages.duration(segment))
        exhausted = where(state[Progress.ATTEMPTS_LEFT] < 0, Failure.TOO_MANY_STEPS, Failure.NONE)
        failure = where(too_short, Failure.STEP_TOO_SHORT, exhausted)
        state[Progress.FAILURE] = where(unfinished, failure, state[Progress.FAILURE])
