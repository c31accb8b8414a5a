"""A search among the many local optima of a large design, for the starts after the first.

Each generation draws variations of the best designs so far, and halves their number over three
rounds of ever finer steps. Every design carries its own scenarios, which move against it at the
same time: with fixed scenarios a design soon fits them and fails in between.
Scenarios with weight in the soft minimum are kept, or a design would soon fail at them again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._inner import with_gradients

from .._describe import WEIGHTS
from .._problem import GAP_ROUNDING, Layout, Slot, Study, from_cube, in_order, repair, to_cube
from .screening import FAILED, Screen, highest
from .start import random_designs, variations


@dataclass(frozen=True)
class Round:
    rates: tuple[float, float]  # of the first and the last step, as fractions of each range
    softness: tuple[float, float]
    survivors: int
    scenarios: int  # for each survivor


ROUNDS = (
    Round((0.16, 0.08), (3.0, 1.5), survivors=6, scenarios=8),
    Round((0.08, 0.04), (1.2, 0.55), survivors=3, scenarios=10),
    Round((0.04, 0.008), (0.45, 0.15), survivors=4, scenarios=8),
)

# The budget of a generation: a step integrates every design at each of its scenarios.
STEPS, CLIMBERS, FIRST_SCENARIOS, MOST_ARCHIVED = 12, 12, 6, 24
LOCAL_WIDTH = 4  # with one scenario each, this many times more designs cost the same
TOLERANCE = 1e-3  # of the integration; the solver refines the winner
SCENARIO_STEP = 0.03  # in the chart; it shrinks through a round as the designs' step does

PARENTS, RANDOM_SHARE = 3, 2 / 3  # the elite that is varied; random designs in a first generation
RANDOM_DRAWS, VARIED_DRAWS = 4, 2  # for each one kept; a variation is more likely to be good
FIRST_DRAWS = 128  # scenarios from which the first are chosen, while the archive is empty
HANDICAP = -10 * FAILED  # larger than any difference of scores

LEGS = 3
"""A round's steps come in this many legs, after each of which a design gets a new scenario."""

FRESH, FRESH_AT_END = 96, 256
"""Random scenarios in all that are tried on a generation after a leg, and after its last."""

SAME, NEAR = 0.04, 0.2
"""Distances in the chart within which two scenarios count as one, and as in the same basin."""

DIFFERENT = 0.1
"""Designs differ if some entry does by this fraction of its range."""


class Population(NamedTuple):
    elite: Tensor  # (E, n) the best of the earlier generations, best first
    archive: Tensor  # (A, m) scenarios that have been bad for good designs, latest first
    z: Tensor  # (B, n) the generation under way, best first
    u: Tensor  # (B, K, m) its scenarios
    scores: Tensor  # (K,) those of z[0] at its scenarios


class PopulationSearch:
    def __init__(self, study: Study) -> None:
        self.screen, self.layout, self.chart = Screen(study, TOLERANCE), study.layout, study.chart
        self.width = LOCAL_WIDTH if study.local else 1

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
            z = self.screen.with_samples_moved(z, u, plan.softness[0], generator)
        ascent = ProjectedAdam(self.layout)
        for leg in range(LEGS):
            if leg:
                u = self._renewed(z, u, archive, FRESH // len(z), u.shape[1], generator)[0]
            steps = range(leg * STEPS // LEGS, (leg + 1) * STEPS // LEGS)
            z, u = self._descent_ascent(z, u, plan, steps, ascent)
        if last:
            z, u = torch.cat([z, elite]), torch.cat([u, u[:1].expand(len(elite), -1, -1)])
        fresh = (FRESH_AT_END if last else FRESH) // len(z)
        u, scores = self._renewed(z, u, archive, fresh, plan.scenarios, generator)
        order = highest(self.screen.soft_min(scores, plan.softness[1]), self.width * plan.survivors)
        z, u = z[order], u[order]
        archive = torch.cat([*u[:2], archive])
        archive = archive[~_repeats(archive)][:MOST_ARCHIVED]
        return Population(z if last else elite, archive, z, u, scores[order[0]])

    def novel(self, population: Population, solved: list[Tensor]) -> Tensor:
        """The best design x that differs from those `solved`, or else the least like them."""
        layout = self.layout
        designs = from_cube(layout, population.elite)
        if not solved:
            return designs[0]
        width = (layout.upper - layout.lower)[layout.free]
        new, old = (in_order(layout, x) / width for x in (designs, torch.stack(solved)))
        distance = torch.cdist(new, old, p=math.inf).amin(1)
        different = distance >= distance.max().clamp_max(DIFFERENT)
        return designs[different.int().argmax()]

    def _offspring(
        self, elite: Tensor, archive: Tensor, generator: Generator, first: bool
    ) -> tuple[Tensor, Tensor]:
        """At first mostly random designs, and later mostly variations."""
        screen, layout = self.screen, self.layout
        climbers = self.width * CLIMBERS
        randoms = climbers
        if len(elite):
            randoms = round(climbers * RANDOM_SHARE) if first else 0
        pools = []
        if randoms:
            pools.append((random_designs(layout, RANDOM_DRAWS * randoms, generator), randoms))
        if count := climbers - randoms:
            parents = from_cube(layout, elite[:PARENTS])
            pools.append((variations(layout, parents, VARIED_DRAWS * count, generator), count))
        shared = archive[:FIRST_SCENARIOS]
        if not len(shared):
            known = elite if len(elite) else pools[0][0]
            drawn = self.chart.sample(FIRST_DRAWS, generator)
            shared = screen.hardest(known, drawn, FIRST_SCENARIOS)
        kept = []
        for pool, wanted in pools:
            moved = screen.with_samples_moved(pool, shared, 1, generator)
            kept.append(screen.best(moved, shared, 1, wanted))
        z = torch.cat(kept)
        own, others = shared.expand(len(z), -1, -1), archive[FIRST_SCENARIOS:]
        return z, self._renewed(z, own, others, FRESH // len(z), FIRST_SCENARIOS, generator)[0]

    def _renewed(
        self, z: Tensor, u: Tensor, archive: Tensor, fresh: int, count: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """At most `count` scenarios for each design, and their scores: all its own but the last,
        then the worst of its own, the archive and `fresh` random ones, from different basins."""
        if self.chart.finite and self.chart.choices <= count:
            u = self.chart.sample(count, generator).expand(len(z), -1, -1)
            return u, self.screen.scores(z, u)
        shared = torch.cat([archive, self.chart.sample(max(2, fresh), generator)])
        pool = torch.cat([u, shared.expand(len(z), -1, -1)], dim=1)
        scores = self.screen.scores(z, pool)
        index = torch.arange(max(1, min(u.shape[1], count) - 1), device=z.device).repeat(len(z), 1)
        while index.shape[1] < min(count, pool.shape[1]):
            chosen = pool.take_along_dim(index[..., None], dim=1)
            apart = torch.cdist(pool, chosen, p=math.inf).amin(2)
            known = (apart < NEAR) & (scores >= scores.gather(1, index).amin(1, keepdim=True))
            handicap = known.to(scores) + (apart == 0)
            worst = (scores + HANDICAP * handicap).argmin(1, keepdim=True)
            index = torch.cat([index, worst], dim=1)
        return pool.take_along_dim(index[..., None], dim=1), scores.gather(1, index)

    def _descent_ascent(
        self, z: Tensor, u: Tensor, plan: Round, steps: range, ascent: ProjectedAdam
    ) -> tuple[Tensor, Tensor]:
        """The designs after these steps of a round, and their scenarios by falling weight."""
        shape, total_weight, descent = u.shape, torch.zeros_like(u[..., 0]), Adam(0.0)
        x, u = from_cube(self.layout, z), u.flatten(0, 1)
        for step in steps:
            rate, softness = (  # each falls geometrically through the round
                a * (b / a) ** (step / (STEPS - 1)) for a, b in (plan.rates, plan.softness)
            )
            scores, by_x, by_u = self._scores_and_gradients(x.repeat_interleave(shape[1], dim=0), u)
            weights = self.screen.weights(scores.view(shape[:2]), softness)
            total_weight += weights
            x = ascent.stepped(x, (weights[:, None] @ by_x.unflatten(0, shape[:2]))[:, 0], rate)
            face = self.chart.face(u, -by_u)
            moved = face.retract(u - SCENARIO_STEP * rate / plan.rates[0] * descent(by_u))
            u = torch.where(moved.isnan(), u, moved)
        u = u.view(shape)
        u = u.take_along_dim(
            total_weight.argsort(dim=1, descending=True, stable=True)[..., None], dim=1
        )
        u = u.take_along_dim(_repeats(u).int().argsort(dim=1, stable=True)[..., None], dim=1)
        return to_cube(self.layout, x), u

    def _scores_and_gradients(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's score, and its gradients in x and in u."""
        scores, by_x, by_u = with_gradients(self.screen.members, x, u)
        return scores, by_x.nan_to_num(0, 0, 0), by_u.nan_to_num(0, 0, 0)


def _repeats(u: Tensor) -> Tensor:
    """Which of the scenarios, (..., K, m), all but coincide with an earlier one."""
    return (torch.cdist(u, u, p=math.inf) < SAME).tril(-1).any(-1)


MOMENTUM, SQUARE_DECAY = 0.7, 0.9  # Adam's β₁ and β₂, short because a round has few steps
SQUARE_GAIN = 0.1  # 1 − β₂
EPSILON = 1e-9  # a coordinate without a gradient takes no step

TIME_SPAN = 0.2
"""A time's range counts as at most this share of the horizon, or it would jump its neighbours."""


class Adam:
    """Turns gradients into steps of about unit size in each coordinate."""

    def __init__(self, momentum: float) -> None:
        self.momentum, self.count = momentum, 0
        self.mean: Tensor | float = 0.0
        self.square: Tensor | float = 0.0

    def __call__(self, gradient: Tensor) -> Tensor:
        self.count += 1
        self.mean = mean = self.momentum * self.mean + (1 - self.momentum) * gradient
        self.square = square = SQUARE_DECAY * self.square + SQUARE_GAIN * gradient.square()
        size = (square / (1 - SQUARE_DECAY**self.count)).sqrt() + EPSILON
        return mean / (1 - self.momentum**self.count) / size


class ProjectedAdam:
    """Moves designs x uphill within their limits.

    The steps are in the times themselves. In the cube, each would shake all the later times, and
    pull apart a sample and a switch that belong together.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.adam = layout, Adam(MOMENTUM)
        self.ordered = [slot for slot in layout.slots if slot.block.ordered]
        self.widths = layout.upper - layout.lower
        for slot in layout.slots:
            if slot.block.gaps:
                self.widths[slot.where].clamp_max_(TIME_SPAN * layout.upper[slot.horizon])
            elif slot.block.key == WEIGHTS:
                self.widths[slot.where] /= len(slot.block)

    def stepped(self, x: Tensor, gradient: Tensor, rate: float) -> Tensor:
        """`rate` is the length of the step, as a fraction of each entry's range."""
        layout, full = self.layout, self.layout.full(x)
        slopes = torch.zeros_like(full).index_copy(1, layout.free, gradient)
        ties = [_tie(slot, full, slopes) for slot in self.ordered]
        step = rate * self.widths * self.adam(slopes * self.widths)
        for slot, leaders in zip(self.ordered, ties, strict=True):
            step[:, slot.where] = step[:, slot.where].gather(1, leaders)
        full += step
        for slot in layout.slots:
            if slot.block.gaps and len(slot.block):  # the last time drags a free horizon along
                last, (least, most) = full[:, slot.where].amax(1), slot.block.gaps[-1]
                full[:, slot.horizon].clamp_(last + least, last + most)
        return repair(layout, full[:, layout.free])


def _tie(slot: Slot, full: Tensor, slopes: Tensor) -> Tensor:
    """Times that press against the limit of a gap move as one, with the first of them as leader.

    Adds the followers' slopes to their leader's, and returns each time's leader, (B, N).
    """
    gaps, rounding = full[:, slot.where].diff(dim=1).T, GAP_ROUNDING * full[:, slot.horizon]
    least, most = slot.gaps[1:].unbind(1)
    # 1 where a gap is at its upper limit, −1 at its lower, else 0.
    active = ((gaps >= most - rounding).to(gaps) - (gaps <= least + rounding).to(gaps)).unbind()
    columns, tied = slopes[:, slot.where].unbind(1), []
    for index in reversed(range(len(active))):
        tied.append(active[index] * columns[index + 1] > 0)
        columns[index].addcmul_(columns[index + 1], tied[-1])
    follows = torch.stack([torch.zeros_like(rounding, dtype=torch.bool), *reversed(tied)], dim=1)
    return (torch.arange(len(columns), device=full.device) * ~follows).cummax(1).values
