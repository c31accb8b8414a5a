"""When to search all of Y again, instead of only following the known maximisers."""

from dataclasses import dataclass

from .problem import Problem

_GROWTH = 10.0  # an x that runs away by this factor may be exploiting cases that are missing
_NEAR = 10.0  # up to this distance from the start, x is not running away


@dataclass
class SearchSchedule:
    steps: int = 0  # since the last global search
    extent: float = 0.0  # how far x was from the start then

    def is_due(self, problem: Problem, extent: float, exchange: bool, stuck: bool) -> bool:
        if not exchange and all(maximizer.chart.finite for maximizer in problem.maximizers):
            return False  # every trial point has already scored all of Y
        if extent > _GROWTH * max(_NEAR, self.extent):
            return True
        return self.steps >= problem.objective.effort.period and not (exchange or stuck)
