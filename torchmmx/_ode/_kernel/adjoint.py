"""The exact discrete adjoint of `forward`, with each step's place in its segment held fixed.

Let λ be the gradient of a loss in z at a step's end, and F = [f | J S + ∂f/∂θ]. From the last stage
back to the first, the gradients X in Kᵢ and μ in Zᵢ solve

    X = a₇ᵢ λ + Σⱼ aⱼᵢ μⱼ,    μᵢ = h F'(Zᵢ)ᵀ X,    j ≥ i,

and then λ at the step's start is λ + Σ μᵢ. F' is block triangular: the columns of S are solved
first, and they load the column of y through the second derivatives of f.
"""

from .equations import Equations, Point
from .esdirk import STAGES, Record, Stages, Step
from .lanes import Array, Code, Index, Lanes, Mask, where
from .sparse import Elimination


def write_adjoint(code: Code, model: Equations, plan: Elimination) -> None:
    """A function that takes λ and the inputs' gradient back across the records of a tape."""
    inputs, adjoint, weights, tape, gradient = (code.array_argument() for _ in range(5))
    segment = code.counter_argument()  # where the forward pass stood after the last record
    recorded, columns = (code.counter_argument().value for _ in range(2))

    used = [*model.derivatives, *model.first_order, *model.second_order]
    stages = Stages(code, model, plan, inputs, used)
    reverse, sizes = _Reverse(stages, adjoint, gradient, columns), stages.sizes
    for done in code.count(0, recorded):
        record = tape.after((recorded - done - 1) * sizes.record)
        with code.when((record[Record.CLOSES] > 0).any()):
            segment.value -= 1
            for entry in code.count(0, columns * sizes.n):
                adjoint[entry] += weights[segment.value * columns * sizes.n + entry]
        reverse.step(stages.offset(segment.value), record)


class _Reverse:
    def __init__(self, stages: Stages, adjoint: Array, gradient: Array, columns: Index) -> None:
        code, sizes = stages.code, stages.sizes
        self.code, self.stages, self.columns = code, stages, columns
        self.n, self.size = sizes.n, sizes.solution
        self.adjoint, self.gradient = adjoint, gradient  # λ, and the gradient in the inputs
        self.by_stage = code.array(STAGES * self.size)  # μ
        self.by_slope = code.array(self.size)  # X of the sensitivities, in the current stage
        for entry in code.count(0, self.size):
            self.by_slope[entry] = 0

    def step(self, offset: Index, record: Array) -> None:
        code, segment, width = self.code, self.stages.inputs.after(offset), record[Record.WIDTH]
        step = Step(segment, record[Record.POSITION], width, width * self.stages.duration(segment))
        # The others were rejected or waiting, and their stages may hold anything.
        took_it = width > 0
        for done in code.count(0, STAGES):
            stage = STAGES - 1 - done
            value = record.after(stage * self.size + len(Record))
            by_inputs, by_h = self._stage(step, stage, value)
            self._add_gradient(step, stage, offset, by_inputs, by_h, took_it)
        for entry in code.count(0, self.columns * self.n):
            total = code.lanes(0)
            for earlier in range(STAGES):
                total += self.by_stage[earlier * self.size + entry]
            self.adjoint[entry] += where(took_it, total, 0)

    def _stage(self, step: Step, stage: Index, value: Array) -> tuple[list[Lanes], Lanes]:
        """Store μ. Returns the gradient of X·F in θ and the drive, and X·F itself."""
        code, n, model, matrix = self.code, self.n, self.stages.model, self.stages.matrix
        gamma_h = self.stages.weight(stage, stage) * step.h
        point = self.stages.point(step, stage).given(model.y, value)
        point.store(model.by_state.values(), matrix.jacobian)
        matrix.factor(gamma_h)

        point, weights = self._sensitivities(step, stage, value, point)
        second = [point[term] for term in model.second_order]
        x = self._known_part(stage, 0)
        for i in range(n):
            x[i] += gamma_h * second[i]
        matrix.solve(x, transposed=True)
        point = point.given(model.rate_weights, x)
        total = [point[term] + rest for term, rest in zip(model.first_order, second, strict=True)]
        for i in range(n):
            self.by_stage[stage * self.size + i] = step.h * total[i]

        by_h = code.lanes(0)
        for weight, term in zip(
            [*(x[i] for i in range(n)), *weights], [*model.rate, *model.derivatives], strict=True
        ):
            by_h += weight * point[term]
        return total[n:], by_h

    def _sensitivities(
        self, step: Step, stage: Index, value: Array, point: Point
    ) -> tuple[Point, list[Lanes]]:
        """Store their μ. Returns the weights that X·F puts on the entries of J and ∂f/∂θ."""
        code, n, model, matrix = self.code, self.n, self.stages.model, self.stages.matrix
        on_jacobian, pulled = code.array(len(model.by_state)), code.array(n)
        for _, _, place in matrix.entries():
            on_jacobian[place] = 0
        for column in code.count(1, self.columns):
            x, first = self._known_part(stage, column), column * n
            matrix.solve(x, transposed=True)
            for i in code.each(n):
                pulled[i] = 0
            for i, j, place in matrix.entries():
                pulled[j] += matrix.jacobian[place] * x[i]
                on_jacobian[place] += x[i] * value[first + j]
            for i in code.each(n):
                self.by_slope[first + i] = x[i]
                self.by_stage[stage * self.size + first + i] = step.h * pulled[i]
        weights = [on_jacobian[place] for place in range(len(model.by_state))]
        weights += [self.by_slope[(1 + k) * n + i] for i, k in model.by_theta]
        return point.given(model.derivative_weights, weights), weights

    def _known_part(self, stage: Index, column: Index | int) -> Array:
        """a₇ᵢ λ + Σⱼ aⱼᵢ μⱼ over the later stages, for one column."""
        code, n, total = self.code, self.n, self.code.array(self.n)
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
        step: Step,
        stage: Index,
        offset: Index,
        by_inputs: list[Lanes],
        by_h: Lanes,
        took_it: Mask,
    ) -> None:
        p, drives = self.stages.sizes.p, self.stages.sizes.drives
        segment, position = self.gradient.after(offset), self.stages.position(step, stage)
        for k in range(p):
            self.gradient[k] += where(took_it, step.h * by_inputs[k], 0)
        for k in range(drives):
            by_drive = where(took_it, step.h * by_inputs[p + k], 0)
            segment[k] += by_drive
            segment[drives + k] += position * by_drive
        # The change of the time is the segment's duration, of which h is a fixed fraction.
        segment[drives] += where(took_it, step.width * by_h, 0)
