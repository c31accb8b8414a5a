"""Where each number of a block lies in the buffers that Python and the machine code share.

An entry holds one number for each lane. The solution z = [y | S] is stored column by column: the
n states, and then their sensitivities to each parameter in turn.
"""

from dataclasses import dataclass
from enum import IntEnum

from .tableau import STAGES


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
