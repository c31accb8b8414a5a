"""Rating many designs at once against a few scenarios, and a first start chosen that way."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._inner import Cases, Goal, choose_starts, climb
from torchmmx._ode import FASTEST
from torchmmx._sets import Box

from .._problem import Score, Study, chart_on, from_cube, state_limits, to_cube
from .candidates import even_design, random_designs
from .moving_samples import exchange_samples

FAILED = -1e4
"""The score of a member that cannot be integrated."""

WATCHED = 48
"""About this many times are checked against a limit on a state; fewer would miss a spike."""

SLIGHT = 0.01
"""Beyond this relative excess over a limit, the penalty grows as a square. The solver can mend a
slight excess, but no gradient leads back from a runaway, however informative that is."""


class Screen:
    """Designs are points z of the unit cube, (B, n). Each has its own scenarios u, (B, K, m), in
    the coordinates of the set's chart."""

    def __init__(self, study: Study, tolerance: float) -> None:
        self.study, self.layout, self.chart = study, study.layout, study.chart
        self.score = Score(study, FASTEST, tolerance)
        self.limits = state_limits(study, tolerance)
        switches = sum(
            len(slot.block) for slot in self.layout.slots if slot.block.key[2:] == ("switch_times",)
        )
        self.positions = max(6, WATCHED // (1 + switches))  # on each stretch between switches
        self.calls = 0
        self._cold = [part.state_dict() for part in (self.score, *self.limits)]

    def forget(self) -> None:
        """Drop the warm starts, as a resumed run would have, and count calls afresh."""
        self.calls = 0
        for part, state in zip((self.score, *self.limits), self._cold, strict=True):
            part.load_state_dict(state)

    def members(self, x: Tensor, u: Tensor) -> Tensor:
        """The score of each pair of a design x and a scenario, less a penalty on state limits."""
        y, count = self.chart.embed(u), len(self.study.names)
        scores = self.score(x, y)
        self.calls += 1
        for limit in self.limits:
            excess = limit.on_grid(x, y[:, :count], self.positions)[0] / limit.size
            excess = torch.nn.functional.softplus(excess, beta=200)
            scores = scores - 20 * count * excess * (1 + excess / SLIGHT)
        return scores.nan_to_num(FAILED, FAILED, FAILED)

    def scores(self, z: Tensor, u: Tensor) -> Tensor:
        """(B, K); scenarios of shape (K, m) are shared by all the designs."""
        u = u.expand(len(z), -1, -1)
        x = from_cube(self.layout, z).repeat_interleave(u.shape[1], dim=0)
        return self.members(x, u.flatten(0, 1)).view(u.shape[:2])

    def blend(self, scores: Tensor, softness: float) -> Tensor:
        """A worst case without kinks. A softness of 1 blends scores within 25% in efficiency."""
        width = self._width(softness)
        return -width * (-scores.nan_to_num(FAILED) / width).logsumexp(-1)

    def weights(self, scores: Tensor, softness: float) -> Tensor:
        """The gradient of `blend`."""
        return (-scores / self._width(softness)).softmax(-1)

    def _width(self, softness: float) -> float:
        return softness / 4 * self.study.criterion.degree

    def hardest(self, z: Tensor, pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For each design, `count` bad scenarios on different hills; and all the pool's scores."""
        pool = pool.expand(len(z), -1, -1)
        scores = self.scores(z, pool)
        width = self.chart.dim - self.layout.size * self.study.criterion.standardized
        pairs = zip(pool, scores, strict=True)
        return torch.stack([u[choose_starts(u[:, :width], -s, count)] for u, s in pairs]), scores

    def guarded(self, u: Tensor, z: Tensor, pool: Tensor) -> Tensor:
        """The scenarios u, joined by those of the pool that take each design nearest each limit."""
        theta, found = self.chart.embed(pool)[:, : len(self.study.names)], [u]
        for limit in self.limits:
            for x in from_cube(self.layout, z):
                excess = limit.on_grid(x.expand(len(pool), -1), theta, self.positions)[0]
                found.append(pool[excess.argmax(0, keepdim=True)])
        return torch.cat(found).unique(dim=0)

    def resampled(self, z: Tensor, u: Tensor, softness: float, generator: Generator) -> Tensor:
        u = u.expand(len(z), -1, -1)
        y = self.chart.embed(u.flatten(0, 1)).unflatten(0, u.shape[:2])
        x = from_cube(self.layout, z)
        x = exchange_samples(self.score, x, y, lambda s: self.blend(s, softness), generator)
        return to_cube(self.layout, x)

    def best(self, z: Tensor, u: Tensor, softness: float, count: int) -> Tensor:
        return z[highest(self.blend(self.scores(z, u), softness), count)]


def first_start(study: Study, generator: Generator) -> Tensor:
    """A start x for a problem about which nothing is known yet."""
    screen, layout = Screen(study, 1e-4), study.layout
    spread = study.chart.sample(48, generator)
    pool = torch.cat([even_design(layout), random_designs(layout, 127, generator)])
    pool = screen.best(pool, spread[:1], 0.1, 96)
    scenarios = spread
    if len(spread) > 4:
        scenarios = torch.cat([spread[:1], screen.hardest(pool[:1], spread, 3)[0][0]])
    climbers = 48 // len(scenarios)
    if screen.limits:
        wide = study.chart.sample(256, generator)
        scenarios = screen.guarded(scenarios, screen.best(pool, scenarios, 0.1, 2), wide)
    z = screen.best(pool, scenarios, 0.1, climbers)

    def rate(points: Tensor) -> Tensor:
        return screen.blend(screen.scores(points, scenarios), 0.1)

    for count in (4, 1):
        starts = screen.resampled(z, scenarios, 0.1, generator)
        z, ratings = ascend(rate, starts, 20, 1e-4)
        if screen.limits:  # the climb may have crossed a limit where it was not watched
            scenarios = screen.guarded(scenarios, z[highest(ratings, 4)], wide)
            z = torch.cat([z, starts])
            ratings = rate(z)
        z = z[highest(ratings, count)]
    return from_cube(layout, z)[0]


def highest(ratings: Tensor, count: int) -> Tensor:
    return ratings.argsort(descending=True, stable=True)[:count]


def ascend(
    rate: Callable[[Tensor], Tensor], z: Tensor, steps: int, tolerance: float, slack: float = 1e-2
) -> tuple[Tensor, Tensor]:
    """Climb from each point of the unit cube; the points reached and their ratings."""

    def slopes(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            rating = rate(leaf)
            (gradient,) = torch.autograd.grad(rating.sum(), leaf, materialize_grads=True)
        return rating.detach().nan_to_num(-1e30, -1e30, -1e30), gradient

    chart = chart_on(Box([0.0] * z.shape[1], 1.0), z)
    rating, gradient = slopes(z)
    goal = Goal(tolerance, slack, steps, noise=0.0)
    cases = climb(slopes, chart, Cases.at(z, rating, pairs=8), gradient, 0.2, goal)
    return cases.u, cases.value
