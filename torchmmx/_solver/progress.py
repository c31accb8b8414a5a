"""Whether the steps still pay, and what has been tried since they stopped."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

_WINDOW = 10  # steps over which gains are summed, so that one poor step ends nothing
_SHORT_WINDOW = 5  # the same for a costly f that declares which gains are negligible
_CONVERGING = 4  # a KKT error that falls by this factor is progress, whatever the gains


class Stuck(StrEnum):
    """Why the inner loop cannot go on. The values are stored in checkpoints."""

    NO_STEP = "no step"  # the line search failed
    UNDEFINED = "undefined"  # no trial point had finite values
    FLAT = "flat"  # the latest steps gained next to nothing
    INFEASIBLE = "infeasible"  # restoration is at a stationary point of the violation


@dataclass
class Progress:
    gains: list[float] = field(default_factory=list)  # in merit, of the latest steps at this μ
    least_error: float = math.inf  # the KKT error when `gains` was last emptied
    stuck: Stuck | None = None
    restarted_at: float = math.inf  # Φ at the last restart of the curvature
    perturbations: int = 0  # random moves away from points that may be saddles

    def reset(self) -> None:
        self.stuck, self.gains = None, []

    def record(self, gain: float, error: float, negligible: float) -> float:
        """Note a step. Returns the gain over the window, or infinity until that is full."""
        window = _SHORT_WINDOW if negligible else _WINDOW
        self.gains = [*self.gains[1 - window :], gain]
        if error < self.least_error / _CONVERGING and not negligible:
            self.gains, self.least_error = [], error
        return sum(self.gains) if len(self.gains) == window else math.inf
