"""ESDIRK5(4)7L[2]SA₂ of Kennedy and Carpenter, Applied Numerical Mathematics 146 (2019).

Order 5 with an embedded order 4, L-stable. The first of its seven stages is explicit, the others
share the diagonal entry γ, and the last one is the solution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .equations import Equations, Point
from .lanes import Array, Code, Index, Integer, Lanes
from .sparse import Elimination, Linearization
from .terms import Term

STAGES, ORDER = 7, 5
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

# Rows 3 to 7, from the second column to the diagonal's left. Row sums give the first column.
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
# From the second stage on. The weights sum to 1.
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
    """Row i guesses stage i's slope, by a polynomial through the nearest earlier ones."""
    weights = np.zeros((STAGES, STAGES))
    for stage, node in enumerate(NODES):
        nearest = np.argsort(abs(NODES[:stage] - node))[:_PREDICTOR_POINTS]
        for j in nearest:
            others = NODES[nearest[nearest != j]]
            weights[stage, j] = math.prod((node - others) / (NODES[j] - others))
    return weights


BUTCHER, PREDICTOR = _butcher_matrix(), _predictor()
ERROR_WEIGHTS = BUTCHER[-1] - [1 - sum(_EMBEDDED), *_EMBEDDED]


class Failure(IntEnum):
    NONE = 0
    ILL_POSED = 1  # an input is not finite, or the edges do not ascend
    STEP_TOO_SHORT = 2
    TOO_MANY_STEPS = 3


class Progress(IntEnum):
    """The head of the forward pass's state. The solution, its peaks and its ages follow."""

    TOLERANCE = 0
    ATTEMPTS_LEFT = 1
    FAILURE = 2
    TIME = 3
    POSITION = 4  # the fraction of the current segment that is done
    FINISHED = 5  # 1 for a member that waits at the end of the segment
    NEXT_STEP = 6  # the length to try
    LAST_STEP = 7  # the length of the last accepted step
    LAST_ERROR = 8  # and its error
    REJECTED = 9  # 1 if the last attempt was
    GUARDED = 10  # 1 if the next attempt keeps states from crossing zero
    FLOOR = 11  # the share of its peak under which a state's error is no longer relative


class Record(IntEnum):
    """The head of one step on the tape. z at each stage follows."""

    POSITION = 0
    WIDTH = 1  # as a fraction of the segment; 0 for a member that did not take this step
    CLOSES = 2  # 1 if the block goes on to the next segment


@dataclass(frozen=True)
class Sizes:
    """The inputs, and their gradient, are θ and then each segment's drive and its change."""

    n: int
    p: int
    drives: int  # the time and the controls

    @property
    def solution(self) -> int:
        return self.n * (1 + self.p)

    @property
    def state(self) -> int:
        return len(Progress) + 3 * self.solution

    @property
    def record(self) -> int:
        return len(Record) + STAGES * self.solution

    @property
    def segment(self) -> int:
        return 2 * self.drives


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
