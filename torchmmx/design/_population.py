"""A search among the many local optima of a large design, for the starts after the first.

Each generation draws variations of the best designs so far, and halves their number over three
rounds of ever finer steps. Every design carries its own scenarios, which move against it at the
same time: with fixed scenarios a design soon fits them and fails in between.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ._candidates import random_designs, variations
from ._cube import from_cube, in_order, to_cube
from ._screening import Screen, highest
from ._study import Study


@dataclass(frozen=True)
class Round:
    rates: tuple[float, float]  # of the first and the last step, as fractions of each range
    softness: tuple[float, float]
    survivors: int
    scenarios: int  # for each survivor


ROUNDS = (
    Round((0.1, 0.04), (2.0, 1.0), survivors=6, scenarios=8),
    Round((0.05, 0.02), (0.8, 0.3), survivors=3, scenarios=12),
    Round((0.025, 0.005), (0.3, 0.1), survivors=4, scenarios=8),
)
STEPS, CLIMBERS, FIRST_SCENARIOS, MOST_ARCHIVED = 16, 12, 6, 24
DIFFERENT = 0.1
"""Designs differ if some entry does by this fraction of its range."""


class Population(NamedTuple):
    elite: Tensor  # (E, n) the best of the earlier generations, best first
    archive: Tensor  # (A, m) scenarios that have been bad for good designs, latest first
    z: Tensor  # (B, n) the generation under way, best first
    u: Tensor  # (B, K, m) its scenarios
    scores: Tensor  # (K,) those of z[0] at its scenarios


class Breeder:
    def __init__(self, study: Study) -> None:
        self.screen, self.layout, self.chart = Screen(study, 1e-3), study.layout, study.chart
        self.width = 4 if study.local else 1  # with one scenario each, more designs cost the same

    def founded(self, parents: Tensor) -> Population:
        """A population of designs x, which may be none."""
        z, none = to_cube(self.layout, parents), parents.new_zeros(0, self.chart.dim)
        return Population(z, none, z, none[None], parents.new_zeros(0))

    def advanced(self, population: Population, number: int, generator: Generator) -> Population:
        """The population after round `number`, counted from 0 through the generations."""
        self.screen.forget()
        plan, last = ROUNDS[number % len(ROUNDS)], (number + 1) % len(ROUNDS) == 0
        elite, archive, z, u, _ = population
        if plan is ROUNDS[0]:
            z, u = self._offspring(elite, archive, generator, first=number == 0)
        else:
            z = self.screen.resampled(z, u, plan.softness[0], generator)
        z, u = self._descent_ascent(z, u, plan)
        if last:
            z, u = torch.cat([z, elite]), torch.cat([u, u[:1].expand(len(elite), -1, -1)])
        pool = self._pool(u, archive, (640 if last else 256) // len(z), generator)
        u, scores = self.screen.hardest(z, pool, plan.scenarios)
        order = highest(
            self.screen.blend(scores, plan.softness[1] / 2), self.width * plan.survivors
        )
        z, u = z[order], u[order]
        archive = _thinned(torch.cat([u[:2].transpose(0, 1).flatten(0, 1), archive]))
        return Population(z if last else elite, archive, z, u, self.screen.scores(z[:1], u[0])[0])

    def novel(self, population: Population, solved: list[Tensor]) -> Tensor:
        """The best design x that differs from those `solved`, or else the least like them."""
        layout = self.layout
        designs = from_cube(layout, population.elite)
        if not solved:
            return designs[0]
        width = (layout.upper - layout.lower)[layout.free]
        new, old = (in_order(layout, x) / width for x in (designs, torch.stack(solved)))
        distance = torch.cdist(new, old, p=math.inf).amin(1)
        return designs[(distance >= distance.max().clamp_max(DIFFERENT)).int().argmax()]

    def _offspring(
        self, elite: Tensor, archive: Tensor, generator: Generator, first: bool
    ) -> tuple[Tensor, Tensor]:
        """At first mostly random designs, and later mostly variations."""
        screen, layout = self.screen, self.layout
        climbers = self.width * CLIMBERS
        strangers = climbers if not len(elite) else climbers * 2 // 3 if first else 0
        pools = []
        if strangers:
            pools.append((random_designs(layout, 4 * strangers, generator), strangers))
        if count := climbers - strangers:
            parents = from_cube(layout, elite[:3])
            pools.append((variations(layout, parents, 2 * count, generator), count))
        shared = archive[:FIRST_SCENARIOS]
        if not len(shared):
            known = elite if len(elite) else pools[0][0]
            shared = screen.hardest(known[:1], self.chart.sample(128, generator), FIRST_SCENARIOS)[
                0
            ]
        z = torch.cat(
            [screen.best(screen.resampled(z, shared, 1, generator), shared, 1, n) for z, n in pools]
        )
        pool = self._pool(shared.expand(len(z), -1, -1), archive[FIRST_SCENARIOS:], 16, generator)
        return z, screen.hardest(z, pool, FIRST_SCENARIOS)[0]

    def _pool(self, own: Tensor, archive: Tensor, fresh: int, generator: Generator) -> Tensor:
        if self.chart.finite and self.chart.choices <= 2 * fresh:
            return self.chart.sample(self.chart.choices, generator)
        shared = torch.cat([archive, self.chart.sample(fresh, generator)])
        return torch.cat([own, shared.expand(len(own), -1, -1)], dim=1)

    def _descent_ascent(self, z: Tensor, u: Tensor, plan: Round) -> tuple[Tensor, Tensor]:
        """Adam's steps suit this surface: they cross kinks, and take levels to a bound at once."""
        shape, u = u.shape, u.flatten(0, 1)
        upward, downward = _Adam(0.7), _Adam(0.0)
        for step in range(STEPS):
            rate, softness = (
                a * (b / a) ** (step / (STEPS - 1)) for a, b in (plan.rates, plan.softness)
            )
            by_z, by_u = self._slopes(z, u, softness)
            z = (z + rate * upward(by_z)).clamp(0, 1)
            face = self.chart.face(u, -by_u)
            moved = face.retract(u - 0.03 * rate / plan.rates[0] * downward(by_u))
            u = torch.where(moved.isnan(), u, moved)
        return z, u.view(shape)

    def _slopes(self, z: Tensor, u: Tensor, softness: float) -> tuple[Tensor, Tensor]:
        """Of each design's blended score in z, and of each member's own score in u."""
        with torch.enable_grad():
            z, u = z.detach().requires_grad_(), u.detach().requires_grad_()
            x = from_cube(self.layout, z).repeat_interleave(len(u) // len(z), dim=0)
            scores = self.screen.members(x, u)
            by_x, by_u = torch.autograd.grad(scores.sum(), (x, u), materialize_grads=True)
            blended = self.screen.blend(scores.view(len(z), -1), softness)
            (weights,) = torch.autograd.grad(blended.sum(), scores)
            # Passing the weights as grad_outputs would make torch import sympy, which is slow.
            pulled = x * (by_x.nan_to_num(0, 0, 0) * weights[:, None])
            (by_z,) = torch.autograd.grad(pulled.sum(), z)
        return by_z, by_u.nan_to_num(0, 0, 0)


class _Adam:
    """Turns gradients into steps of about unit size in each coordinate."""

    def __init__(self, momentum: float) -> None:
        self.momentum, self.count = momentum, 0
        self.mean: Tensor | float = 0.0
        self.square: Tensor | float = 0.0

    def __call__(self, gradient: Tensor) -> Tensor:
        self.count += 1
        self.mean = mean = self.momentum * self.mean + (1 - self.momentum) * gradient
        self.square = square = 0.9 * self.square + 0.1 * gradient.square()
        size = (square / (1 - 0.9**self.count)).sqrt() + 1e-9
        return mean / (1 - self.momentum**self.count) / size


def _thinned(u: Tensor) -> Tensor:
    return u[~(torch.cdist(u, u, p=math.inf) < 0.04).tril(-1).any(1)][:MOST_ARCHIVED]
