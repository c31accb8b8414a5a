"""The Runge-Kutta method as `forward` and `adjoint` share it: coefficients, buffers and stages.

It is ESDIRK5(4)7L[2]SA₂ of Kennedy and Carpenter, Applied Numerical Mathematics 146 (2019): order 5
with an embedded order 4, and L-stable. The first of its seven stages is explicit, the others share
the diagonal entry γ, and the last one is the solution.

Python and the machine code share their buffers, in which an entry holds one number for each lane.
z = [y | S] is stored column by column: the n states, and then their sensitivities to each parameter
in turn. The *state* of an integration is all that it needs to go on. The *tape* has a record of
each step, for the adjoint.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .equations import Equations, ModelPoint
from .lanes import Array, Code, Index, Integer, Lanes
from .sparse import Elimination, StageMatrix
from .terms import Term

STAGES = 7
ORDER = 5
GAMMA = 23 / 125
NODES = np.array(
    [
        0,
        2 * GAMMA,
        7121331996143 / 11335814405378,
        49 / 353,
        3706679970760 / 5295570149437,
        347 / 382,
        1,
    ]
)

# Rows 3 to 7 of the Butcher matrix, between its first column and the diagonal. The first column
# follows from the rule that each row sums to its node.
_BELOW_DIAGONAL = (
    (791020047304 / 3561426431547,),
    (-158159076358 / 11257294102345, -85517644447 / 5003708988389),
    (
        -1653327111580 / 4048416487981,
        1514767744496 / 9099671765375,
        14283835447591 / 12247432691556,
    ),
    (
        -4540011970825 / 8418487046959,
        -1790937573418 / 7393406387169,
        10819093665085 / 7266595846747,
        4109463131231 / 7386972500302,
    ),
    (
        -188593204321 / 4778616380481,
        2809310203510 / 10304234040467,
        1021729336898 / 2364210264653,
        870612361811 / 2470410392208,
        -1307970675534 / 8059683598661,
    ),
)
# The weights of the embedded method, from the second stage on. All seven sum to 1.
_EMBEDDED = (
    -582099335757 / 7214068459310,
    615023338567 / 3362626566945,
    3192122436311 / 6174152374399,
    6156034052041 / 14430468657929,
    -1011318518279 / 9693750372484,
    1914490192573 / 13754262428401,
)
_PREDICTOR_POINTS = 3  # more would amplify the errors of the stages, which have order 2


def _butcher_matrix() -> np.ndarray:
    matrix = np.diag([0, *[GAMMA] * (STAGES - 1)])
    for stage, row in enumerate(_BELOW_DIAGONAL, 2):
        matrix[stage, 1:stage] = row
    matrix[:, 0] = NODES - matrix.sum(1)
    return matrix


def _predictor() -> np.ndarray:
    """Row i guesses stage i's increment, by the Lagrange polynomial of the nearest earlier ones."""
    weights = np.zeros((STAGES, STAGES))
    for stage, node in enumerate(NODES):
        nearest = np.argsort(abs(NODES[:stage] - node))[:_PREDICTOR_POINTS]
        for j in nearest:
            others = NODES[nearest[nearest != j]]
            weights[stage, j] = math.prod((node - others) / (NODES[j] - others))
    return weights


BUTCHER = _butcher_matrix()
PREDICTOR = _predictor()
ERROR_WEIGHTS = BUTCHER[-1] - [1 - sum(_EMBEDDED), *_EMBEDDED]


class Failure(IntEnum):
    """Why a member's integration has ended early."""

    NONE = 0
    ILL_POSED = 1  # an input is not finite, or the edges do not ascend
    STEP_TOO_SHORT = 2
    TOO_MANY_STEPS = 3


class StateSlot(IntEnum):
    """The first entries of the state.

    z follows, then the peak of each of its entries so far, and then the age of each, which is the
    time since it left zero.
    """

    TOLERANCE = 0
    ATTEMPTS_LEFT = 1
    FAILURE = 2
    TIME = 3
    POSITION = 4  # the fraction of the current segment that is done
    FINISHED = 5  # 1 for a member that waits at the end of the segment
    NEXT_STEP = 6  # the length to try
    LAST_STEP = 7  # the length of the last accepted step, or 0 if an edge cut it short
    LAST_LOG_ERROR = 8  # the logarithm of its error over the allowed one
    REJECTED = 9  # 1 if the last attempt was rejected
    GUARDED = 10  # 1 if the next attempt keeps states from crossing zero
    FLOOR = 11  # the fraction of its peak under which a state's error is no longer relative


class TapeSlot(IntEnum):
    """The first entries of one step's record on the tape.

    z at each stage follows, and then the error that the floor allows each of its entries.
    """

    POSITION = 0  # the fraction of the segment at which the step starts
    WIDTH = 1  # as a fraction of the segment; 0 for a member that did not take this step
    CLOSES = 2  # 1 if the block goes on to the next segment
    IN_FRONT = 3  # 1 if the adjoint is to let the step move with the solution
    SHIFT = 4  # how far a kink at the step's end could move, as a fraction of the segment
    LEAST_DEFECT = 5  # √tolerance: relative, the least by which the adjoint knows a kink


@dataclass(frozen=True)
class BufferSizes:
    """The number of entries in each buffer.

    The buffer of inputs holds θ, and then for each segment the drive at its start and the drive's
    change across it. The gradient in the inputs has the same layout.
    """

    n: int
    p: int
    drives: int  # the time and the controls

    @property
    def solution(self) -> int:
        return self.n * (1 + self.p)

    @property
    def state(self) -> int:
        return len(StateSlot) + 3 * self.solution

    @property
    def record(self) -> int:
        return len(TapeSlot) + (STAGES + 1) * self.solution

    @property
    def segment(self) -> int:
        return 2 * self.drives

    def inputs(self, segments: Index) -> Index:
        return segments * self.segment + self.p


class TimeStep(NamedTuple):
    """A part of a segment, across which the time and the controls run linearly."""

    segment: Array  # the drive at its start, then the change across it; the time comes first
    position: Lanes  # of the step's start, as a fraction of the segment
    width: Lanes  # the step's length, as a fraction of the segment
    h: Lanes  # and in time


class Stages:
    """Writes the code that evaluates the model at the stages of a step."""

    def __init__(
        self, code: Code, model: Equations, plan: Elimination, inputs: Array, used: Sequence[Term]
    ) -> None:
        """`used` are the terms that will be needed. Their parts in θ alone are computed once."""
        self.code = code
        self.model = model
        self.inputs = inputs
        self.sizes = BufferSizes(model.n, model.p, model.drives)
        self.matrix = StageMatrix(code, plan)
        self._butcher = code.constants(BUTCHER.ravel())
        self._nodes = code.constants(NODES)
        self._parameters = ModelPoint(code).given(model.theta, inputs)
        self._parameters.prepare(used)

    def weight(self, stage: Integer, of: Integer) -> Lanes:
        """The Butcher matrix's entry. On the diagonal it is γ, or 0 for the explicit stage."""
        return self._butcher[stage * STAGES + of]

    def node(self, stage: Index) -> Lanes:
        """The stage's time, as a fraction of the step."""
        return self._nodes[stage]

    def offset(self, segment: Index) -> Index:
        """Where a segment starts in the inputs, and in their gradient."""
        return segment * self.sizes.segment + self.sizes.p

    def duration(self, segment: Array) -> Lanes:
        return segment[self.sizes.drives]

    def position(self, step: TimeStep, stage: Index) -> Lanes:
        """The stage's time, as a fraction of the segment."""
        return step.position + step.width * self.node(stage)

    def point(self, step: TimeStep, stage: Index) -> ModelPoint:
        """The model at the stage's time, with the parts of f and J that do not need y computed."""
        count = self.sizes.drives
        position = self.position(step, stage)
        drive = [step.segment[k] + position * step.segment[count + k] for k in range(count)]
        point = self._parameters.given(self.model.drive, drive)
        point.prepare([*self.model.rate, *self.model.state_jacobian.values()])
        return point
