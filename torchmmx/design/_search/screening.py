"""Rating many designs at once against a few scenarios, and local ascent on the ratings.

A scenario is a point of the set in which the worst case is sought. A design's rating is the soft
minimum of its scores over its scenarios, each less a penalty for breaking a limit on a state.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._inner import AscentGoal, Cases, choose_starts, climb, with_gradients
from torchmmx._ode import FASTEST
from torchmmx._sets import Box

from .._describe import Experiment
from .._problem import Score, Study, chart_on, from_cube, state_limits, to_cube
from .moving_samples import exchange_samples

FAILED = -1e4
"""The score of a member that cannot be integrated."""

GRID_TIMES = 48  # at which a limit on a state is checked, over the whole experiment
LEAST_PER_STRETCH = 6  # of those times between two switches, so that a spike is seen

# A relative excess e over a limit costs PENALTY · p · s · (1 + s / SLIGHT), for s = softplus(e) and
# p parameters. The solver can mend a slight excess. But no gradient leads back from a state that
# blows up, however informative that is, so a larger one is charged as its square.
PENALTY = 20  # an excess of 1% then costs about 0.4 for each parameter
SHARPNESS = 200  # the β of the softplus, which rounds the corner over about 0.5% of the limit
SLIGHT = 0.01  # the excess beyond which the square dominates

SOFT_WIDTH = 0.25  # of the soft minimum at a softness of 1, in log efficiency
FIRST_STEP = 0.2  # the ascent's first trust radius, in a cube of side 1
CURVATURE_PAIRS = 8  # the memory of its L-BFGS
UNRATED = -1e30  # finite, so that the line search can back away from it


class Screen:
    """Scores designs z, (B, n), which are points of the unit cube.

    Each has its own scenarios u, (B, K, m), in the coordinates of the set's chart.
    """

    def __init__(self, study: Study, tolerance: float) -> None:
        self.study = study
        self.layout = study.layout
        self.chart = study.chart
        # A scenario's coordinates are those of theta, and then those of any reference design.
        self.theta_dim = self.chart.dim - (self.layout.size if study.criterion.standardized else 0)
        self.score = Score(study, FASTEST, tolerance)
        self.limits = state_limits(study, tolerance)
        switches = sum(len(slot.block) for slot in self.layout.slots if slot.block.is_switches)
        dynamic = [each for each in study.experiments if isinstance(each, Experiment)]
        switches += sum(len(dose.times) for each in dynamic for dose in each.doses)
        self.per_stretch = max(LEAST_PER_STRETCH, GRID_TIMES // (1 + switches))
        self.calls = 0
        self._cold_states = [part.state_dict() for part in (self.score, *self.limits)]

    def forget(self) -> None:
        """Drop the warm starts, as a resumed run would have, and count calls afresh."""
        self.calls = 0
        for part, state in zip((self.score, *self.limits), self._cold_states, strict=True):
            part.load_state_dict(state)

    def members(self, x: Tensor, u: Tensor) -> Tensor:
        """The score of each pair of a design x and a scenario, less a penalty on state limits."""
        y = self.chart.embed(u)
        count = len(self.study.names)
        scores = self.score(x, y)
        self.calls += 1
        for limit in self.limits:
            excess = limit.on_grid(x, y[:, :count], self.per_stretch)[0] / limit.size
            excess = torch.nn.functional.softplus(excess, beta=SHARPNESS)
            scores = scores - PENALTY * count * excess * (1 + excess / SLIGHT)
        return scores.nan_to_num(FAILED, FAILED, FAILED)

    def scores(self, z: Tensor, u: Tensor) -> Tensor:
        """Each design at each of its scenarios: (B, K). Scenarios (K, m) are shared by all."""
        u = u.expand(len(z), -1, -1)
        x = from_cube(self.layout, z).repeat_interleave(u.shape[1], dim=0)
        return self.members(x, u.flatten(0, 1)).view(u.shape[:2])

    def soft_min(self, scores: Tensor, softness: float) -> Tensor:
        """−w ln Σ exp(−score / w) over the last dimension: a worst case without kinks."""
        width = self._width(softness)
        return -width * (-scores.nan_to_num(FAILED) / width).logsumexp(-1)

    def _width(self, softness: float) -> float:
        return softness * SOFT_WIDTH * self.study.criterion.degree

    def hardest(self, z: Tensor, pool: Tensor, count: int) -> Tensor:
        """The `count` worst scenarios of the pool for the first design, well apart in theta."""
        scores = self.scores(z[:1], pool)[0]
        return pool[choose_starts(pool[:, : self.theta_dim], -scores, count)]

    def with_limit_scenarios(self, u: Tensor, z: Tensor, pool: Tensor) -> Tensor:
        """The scenarios u, joined by those of the pool that take each design nearest each limit."""
        theta = self.chart.embed(pool)[:, : len(self.study.names)]
        found = [u]
        for limit in self.limits:
            for x in from_cube(self.layout, z):
                excess = limit.on_grid(x.expand(len(pool), -1), theta, self.per_stretch)[0]
                found.append(pool[excess.argmax(0, keepdim=True)])
        return torch.cat(found).unique(dim=0)

    def with_samples_moved(
        self, z: Tensor, u: Tensor, softness: float, generator: Generator
    ) -> Tensor:
        """The designs with their samples moved to better times."""
        u = u.expand(len(z), -1, -1)
        y = self.chart.embed(u.flatten(0, 1)).unflatten(0, u.shape[:2])
        x = from_cube(self.layout, z)
        x = exchange_samples(self.score, x, y, lambda s: self.soft_min(s, softness), generator)
        return to_cube(self.layout, x)

    def best(self, z: Tensor, u: Tensor, softness: float, count: int) -> Tensor:
        """The `count` designs with the highest ratings, best first."""
        return z[highest(self.soft_min(self.scores(z, u), softness), count)]


def highest(ratings: Tensor, count: int) -> Tensor:
    """The indices of the `count` highest ratings, best first."""
    return ratings.argsort(descending=True, stable=True)[:count]


def ascend(
    rate: Callable[[Tensor], Tensor], z: Tensor, steps: int, tolerance: float, slack: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """Climb `rate` from each point z of the unit cube; the points reached and their ratings.

    A point stops after `steps` projected L-BFGS steps, or once its predicted gain is below
    `tolerance`, or below the share `slack` of its distance from the highest rating.
    """

    def rating_and_gradient(points: Tensor) -> tuple[Tensor, Tensor]:
        rating, gradient = with_gradients(rate, points)
        return rating.nan_to_num(UNRATED, UNRATED, UNRATED), gradient

    chart = chart_on(Box([0.0] * z.shape[1], 1.0), z)
    rating, gradient = rating_and_gradient(z)
    goal = AscentGoal(tolerance, slack, steps, noise=0.0)
    starts = Cases.at(z, rating, pairs=CURVATURE_PAIRS)
    cases = climb(rating_and_gradient, chart, starts, gradient, FIRST_STEP, goal)
    return cases.u, cases.value
