"""The exact discrete adjoint of `forward`, on steps that keep their places or follow a front.

Let λ be the gradient of a loss in z at a step's end, and F = [f | J S + ∂f/∂θ]. From the last stage
back to the first, the gradients X in Kᵢ and μ in Zᵢ solve

    X = a₇ᵢ λ + Σⱼ aⱼᵢ μⱼ,    μᵢ = h F'(Zᵢ)ᵀ X,    j ≥ i,

and then λ at the step's start is λ + Σ μᵢ. F' is block triangular: the columns of S are solved
first, and enter the right-hand side for the column of y through the second derivatives of f.

A step keeps its place in its segment, unless it is very short. Such steps resolve a front, which a
change of the inputs moves by many times their length. On fixed steps the gradient would then hold
the derivative of the local error as the front slides across them, which can dwarf the true one.
The exact solution does not depend on where a step ends: λ·F + π = 0, for the gradient π in that
place. So in a front λ and π are projected back onto this invariant, by the least relative change.
That gives the exact gradient for steps that move with the front.

At a kink that is not an edge, F jumps and the invariant with it. The gradient then lacks that
defect times the shift of the kink. If this could matter, the member's gradient in θ is made NaN,
for `differences` to replace.

A name such as `by_h` means the gradient in h.
"""

import math

from ..accuracy import CANCELLATION, NEGLIGIBLE
from .equations import Equations, ModelPoint
from .esdirk import STAGES, BufferSizes, Stages, TapeSlot, TimeStep
from .lanes import Array, Code, Index, Lanes, Mask, where
from .sparse import Elimination

# A defect above this fraction of the invariant's terms is left alone. They are then mostly error
# themselves, as for a solution at rest, or F has jumped at a kink.
_LARGEST_DEFECT = 1e-2


def write_adjoint(code: Code, model: Equations, plan: Elimination) -> None:
    """Write a function that takes λ and the inputs' gradient back across the records of a tape.

    After the workspace, its arguments are these arrays, which have a part for each block but for
    the tape, and integers:

        inputs    θ and the segments, as the forward pass had them
        adjoint   π, and then λ; updated
        weights   the loss's direct gradient in z at the end of each segment
        tape      the records of the forward pass
        gradient  in the inputs; added to
        block     the block that the forward pass was in after the last record
        segment   the segment that it was in
        recorded  the number of records
        segments  the number of segments
        columns   of z: 1 + p, or 1 for the states alone
    """
    inputs, adjoints, weights, tape, gradients = (code.array_argument() for _ in range(5))
    block, segment, recorded = (code.counter_argument() for _ in range(3))
    segments, columns = (code.counter_argument().value for _ in range(2))
    sizes = BufferSizes(model.n, model.p, model.drives)
    entries = columns * sizes.n
    used = [*model.derivatives, *model.first_order, *model.second_order]

    with code.loop() as over_blocks:
        first_input = block.value * sizes.inputs(segments)
        stages = Stages(code, model, plan, inputs.after(first_input), used)
        adjoint = adjoints.after(block.value * (1 + entries))
        reverse = _Reverse(stages, adjoint, gradients.after(first_input), columns)
        reverse.sum_weights(weights.after(block.value * segments * entries), segments)
        with code.loop() as over_steps:
            over_blocks.leave_if(recorded.value < 1)
            record = tape.after((recorded.value - 1) * sizes.record)
            with code.when((record[TapeSlot.CLOSES] > 0).any()):
                over_steps.leave_if(segment.value < 1)  # the record is of the block before
                segment.value -= 1
                weight = weights.after((block.value * segments + segment.value) * entries)
                for entry in code.count(0, entries):
                    reverse.adjoint[entry] += weight[entry]
                reverse.by_end[0] = 0
            reverse.step(stages.offset(segment.value), record)
            recorded.value -= 1
        block.value -= 1
        segment.value = segments


class _Reverse:
    """Writes the code that reverses one step."""

    def __init__(self, stages: Stages, adjoint: Array, gradient: Array, columns: Index) -> None:
        code, sizes = stages.code, stages.sizes
        self.code = code
        self.stages = stages
        self.columns = columns
        self.n = sizes.n
        self.size = sizes.solution
        self.by_end = adjoint  # its first entry is π, at the end of the step to be reversed
        self.adjoint = adjoint.after(1)  # λ
        self.gradient = gradient  # in the inputs
        self.total_weights = code.array(self.size)  # Σ |weights| over the edges
        self.under_floor = code.array(self.size)  # the errors that the floors allow in this step
        self.by_stage = code.array(STAGES * self.size)  # μ
        self.by_increment = code.array(self.size)  # X of the sensitivities, in the current stage
        for entry in code.count(0, self.size):
            self.by_increment[entry] = 0

    def sum_weights(self, weights: Array, segments: Index) -> None:
        code, entries = self.code, self.columns * self.n
        for entry in code.count(0, entries):
            self.total_weights[entry] = 0
            for segment in code.count(0, segments):
                self.total_weights[entry] += abs(weights[segment * entries + entry])

    def step(self, offset: Index, record: Array) -> None:
        """Take λ back across the step of `record`, in the segment at `offset` of the inputs."""
        code = self.code
        segment = self.stages.inputs.after(offset)
        width = record[TapeSlot.WIDTH]
        step = TimeStep(
            segment, record[TapeSlot.POSITION], width, width * self.stages.duration(segment)
        )
        # The other members were rejected or waiting, and their stages may hold anything.
        took_it = width > 0
        # Read first and backwards, as the whole tape is: a gap would stall the prefetcher.
        floors = record.after(STAGES * self.size + len(TapeSlot))
        for done in code.count(0, self.columns * self.n):
            entry = self.columns * self.n - 1 - done
            self.under_floor[entry] = floors[entry]
        by_position, by_width = code.variable(0), code.variable(0)
        for done in code.count(0, STAGES):
            stage = STAGES - 1 - done
            value = record.after(stage * self.size + len(TapeSlot))
            by_inputs, by_h = self._stage(step, stage, value)
            self._add_gradient(step, stage, offset, by_inputs, by_h, took_it)
            by_time = self._by_time(step, by_inputs)
            by_position.value += by_time
            by_width.value += by_h * self.stages.duration(segment)
            by_width.value += by_time * self.stages.node(stage)
        for entry in code.count(0, self.columns * self.n):
            total = code.lanes(0)
            for each in range(STAGES):
                total += self.by_stage[each * self.size + entry]
            self.adjoint[entry] += where(took_it, total, 0)
        self._flag_kink(step, record, by_width.value, took_it)
        self._follow_front(step, record, by_position.value, by_width.value, took_it)

    def _flag_kink(self, step: TimeStep, record: Array, by_width: Lanes, took_it: Mask) -> None:
        """Make the gradient NaN where the invariant's defect at the step's end shows a kink.

        The defect must be over √tolerance of the invariant's terms, which in a front it is not. And
        what the gradient lacks because of it must not be negligible.
        """
        code, n = self.code, self.n
        defect = abs(by_width + self.by_end[0])
        least = record[TapeSlot.LEAST_DEFECT]
        # by_width is the sum of those terms, which rules out most steps at no cost.
        suspect = took_it & (record[TapeSlot.SHIFT] > 0) & (defect > least * abs(by_width))
        with code.when(suspect.any()):
            start = record.after(len(TapeSlot))
            end = start.after((STAGES - 1) * self.size)
            terms, on_sensitivities = code.variable(0), code.variable(0)
            for entry in code.count(0, self.columns * n):
                terms.value += abs(self.adjoint[entry] * (end[entry] - start[entry]))
            for entry in code.count(n, self.columns * n):
                on_sensitivities.value += abs(self.adjoint[entry])
            is_kink = suspect & (defect * step.width > least * terms.value)
            # The gradient of the states alone needs nothing at a kink.
            missing = where(on_sensitivities.value > 0, defect * record[TapeSlot.SHIFT], 0)
            matters = missing > self._negligible(end, least)
            self.gradient[0] = where(is_kink & matters, math.nan, self.gradient[0])

    def _negligible(self, end: Array, share: Lanes) -> Lanes:
        """As `NEGLIGIBLE` describes, for z at a step's `end` on the tape and √tolerance."""
        code = self.code
        relative, absolute = code.variable(0), code.variable(0)
        for entry in code.count(0, self.columns * self.n):
            weight = abs(self.adjoint[entry])
            relative.value += weight * abs(end[entry])
            absolute.value += (weight + self.total_weights[entry]) * self.under_floor[entry]
        for k in code.each(self.stages.sizes.p):  # what the later steps have added
            relative.value += abs(self.gradient[k] * self.stages.inputs[k])
        return CANCELLATION * share * relative.value + NEGLIGIBLE * absolute.value

    def _by_time(self, step: TimeStep, by_inputs: list[Lanes]) -> Lanes:
        """The gradient in a stage's position, along which the time and the controls change."""
        p, drives = self.stages.sizes.p, self.stages.sizes.drives
        total = self.code.lanes(0)
        for k in range(drives):
            total += by_inputs[p + k] * step.segment[drives + k]
        return step.h * total

    def _follow_front(
        self, step: TimeStep, record: Array, by_position: Lanes, by_width: Lanes, took_it: Mask
    ) -> None:
        """Take π back across the step, and remove the defect of the invariant from π and λ.

        For a step that keeps its place, π alone takes it up.
        """
        code = self.code
        defect = by_width + self.by_end[0]
        by_start = by_position + self.by_end[0]
        follows = took_it & (record[TapeSlot.IN_FRONT] > 0)
        taken_up = code.variable(0)
        taken_up.value = defect
        with code.when(follows.any()):
            start = record.after(len(TapeSlot))
            end = start.after((STAGES - 1) * self.size)
            per_width = 1 / step.width

            def term(entry: Index) -> Lanes:
                """Of λ·F, with the slope across the step for F."""
                return self.adjoint[entry] * (end[entry] - start[entry]) * per_width

            squares = code.variable(0)
            squares.value = by_start * by_start
            for entry in code.count(0, self.columns * self.n):
                size = term(entry)
                squares.value += size * size
            projected = follows & (defect * defect < _LARGEST_DEFECT**2 * squares.value)
            share = defect / squares.value
            for entry in code.count(0, self.columns * self.n):
                change = share * term(entry) * self.adjoint[entry]
                self.adjoint[entry] -= where(projected, change, 0)
            own_part = where(projected, share * by_start * by_start, 0)
            taken_up.value = where(follows, own_part, defect)
        self.by_end[0] = where(took_it, by_start - taken_up.value, self.by_end[0])

    def _stage(self, step: TimeStep, stage: Index, value: Array) -> tuple[list[Lanes], Lanes]:
        """Store μ of the stage whose Z is `value`.

        Returns the gradient of X·F in θ and the drive, and X·F itself, which is the gradient in h.
        """
        code, n = self.code, self.n
        model, matrix = self.stages.model, self.stages.matrix
        gamma_h = self.stages.weight(stage, stage) * step.h
        point = self.stages.point(step, stage).given(model.y, value)
        point.store(model.state_jacobian.values(), matrix.jacobian)
        matrix.factor(gamma_h)

        point, derivative_weights = self._sensitivities(step, stage, value, point)
        second = [point[term] for term in model.second_order]
        # For the states, (I - γhJ)ᵀ X = known + γh (the second-order terms).
        x = self._known_part(stage, 0)
        for i in range(n):
            x[i] += gamma_h * second[i]
        matrix.solve(x, transposed=True)
        point = point.given(model.rate_weights, x)
        total = [point[term] + rest for term, rest in zip(model.first_order, second, strict=True)]
        for i in range(n):
            self.by_stage[stage * self.size + i] = step.h * total[i]

        by_h = code.lanes(0)
        weights = [*(x[i] for i in range(n)), *derivative_weights]
        for weight, term in zip(weights, [*model.rate, *model.derivatives], strict=True):
            by_h += weight * point[term]
        return total[n:], by_h

    def _sensitivities(
        self, step: TimeStep, stage: Index, value: Array, point: ModelPoint
    ) -> tuple[ModelPoint, list[Lanes]]:
        """Solve (I - γhJ)ᵀ X = known for each column of S, and store its μ = h Jᵀ X.

        X·F then weights J by X Sᵀ, and ∂f/∂θ by X. Returns the point with these weights given, and
        the weights themselves, in the order of the model's `derivatives`.
        """
        code, n = self.code, self.n
        model, matrix = self.stages.model, self.stages.matrix
        by_jacobian = code.array(len(model.state_jacobian))
        pulled = code.array(n)  # Jᵀ X
        for _, _, place in matrix.entries():
            by_jacobian[place] = 0
        for column in code.count(1, self.columns):
            x = self._known_part(stage, column)
            first = column * n
            matrix.solve(x, transposed=True)
            for i in code.each(n):
                pulled[i] = 0
            for i, j, place in matrix.entries():
                pulled[j] += matrix.jacobian[place] * x[i]
                by_jacobian[place] += x[i] * value[first + j]
            for i in code.each(n):
                self.by_increment[first + i] = x[i]
                self.by_stage[stage * self.size + first + i] = step.h * pulled[i]
        weights = [by_jacobian[place] for place in range(len(model.state_jacobian))]
        weights += [self.by_increment[(1 + k) * n + i] for i, k in model.theta_jacobian]
        return point.given(model.derivative_weights, weights), weights

    def _known_part(self, stage: Index, column: Index | int) -> Array:
        """a₇ᵢ λ + Σⱼ aⱼᵢ μⱼ over the later stages, for one column."""
        code, n = self.code, self.n
        total = code.array(n)
        weight = self.stages.weight(STAGES - 1, stage)
        for i in code.each(n):
            total[i] = weight * self.adjoint[column * n + i]
        for later in code.count(stage + 1, STAGES):
            weight = self.stages.weight(later, stage)
            by_stage = self.by_stage.after(later * self.size + column * n)
            for i in code.each(n):
                total[i] += weight * by_stage[i]
        return total

    def _add_gradient(
        self,
        step: TimeStep,
        stage: Index,
        offset: Index,
        by_inputs: list[Lanes],
        by_h: Lanes,
        took_it: Mask,
    ) -> None:
        """Add a stage's part of the gradient in θ, and in its segment's drive and change."""
        p, drives = self.stages.sizes.p, self.stages.sizes.drives
        segment = self.gradient.after(offset)
        position = self.stages.position(step, stage)
        for k in range(p):
            self.gradient[k] += where(took_it, step.h * by_inputs[k], 0)
        for k in range(drives):
            by_drive = where(took_it, step.h * by_inputs[p + k], 0)
            segment[k] += by_drive
            segment[drives + k] += position * by_drive
        # The change of the time is the segment's duration, of which h is a fixed fraction.
        segment[drives] += where(took_it, step.width * by_h, 0)
