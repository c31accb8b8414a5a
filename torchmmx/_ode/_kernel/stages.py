"""What a step and its adjoint have in common: the segment, the model, and the stage's matrix."""

from collections.abc import Sequence
from typing import NamedTuple

from .equations import Equations, Point
from .lanes import Array, Code, Index, Integer, Lanes
from .sparse import Elimination, Linearization
from .storage import Sizes
from .tableau import BUTCHER, NODES, STAGES
from .terms import Term


class Step(NamedTuple):
    """A part of a segment, across which the time and the controls run linearly."""

    segment: Array  # the drive at its start, then the change across it; the time comes first
    position: Lanes  # as fractions of the segment
    width: Lanes
    h: Lanes


class Stages:
    def __init__(
        self, code: Code, model: Equations, plan: Elimination, inputs: Array, used: Sequence[Term]
    ) -> None:
        """`used` are the terms that will be computed. What θ alone decides is computed here."""
        self.code, self.model, self.inputs = code, model, inputs
        self.sizes = Sizes(model.n, model.p, model.drives)
        self.matrix = Linearization(code, plan)
        self._butcher, self._nodes = code.constants(BUTCHER.ravel()), code.constants(NODES)
        self._parameters = Point(code).given(model.theta, inputs)
        self._parameters.prepare(used)

    def weight(self, stage: Integer, of: Integer) -> Lanes:
        """The Butcher matrix's entry. On the diagonal it is γ, or 0 for the explicit stage."""
        return self._butcher[stage * STAGES + of]

    def offset(self, segment: Index) -> Index:
        """Of a segment in the inputs, and in their gradient."""
        return segment * self.sizes.segment + self.sizes.p

    def duration(self, segment: Array) -> Lanes:
        return segment[self.sizes.drives]

    def position(self, step: Step, stage: Index) -> Lanes:
        return step.position + step.width * self._nodes[stage]

    def point(self, step: Step, stage: Index) -> Point:
        """The model at the stage's time, with all that the states do not enter computed."""
        count, position = self.sizes.drives, self.position(step, stage)
        drive = [step.segment[k] + position * step.segment[count + k] for k in range(count)]
        point = self._parameters.given(self.model.drive, drive)
        point.prepare([*self.model.rate, *self.model.by_state.values()])
        return point
