"""The search among the many local optima of a design, for the starts after the first.

Its first round is a race. Many random designs climb at once, and after each leg, which is a few SQP
steps, the lower ones drop out. Those that finish make up a pool of optima. Each later round is a
basin hop: a smaller race of changed copies of the pool's best. A parent counts for less each time
it is used, so that the search leaves a cluster of poor optima. It ends when the hops stop gaining.

Each design is scored at its own scenarios, which are points of the set of θ, and its rating is the
least of those scores. Between legs they are chosen anew from its own, from an archive of those that
have mattered to the leaders, and from fresh ones. Scores are logarithms of efficiencies.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._inner import with_gradients
from torchmmx._sets import uniform

from .._problem import Layout, Study, engine_name, from_cube, in_order, to_cube
from .hops import hops_from
from .screening import FAILED, Screen, highest
from .sqp import FIRST_RATE, BatchedSQP, Climbers, spans
from .start import random_designs


class Leg(NamedTuple):
    designs: int  # that run it, in a search of full breadth
    fresh: int  # new scenarios that each of them tries first
    moves_samples: bool = False  # whether whole samples first go to better times


SCOUTING = (Leg(1, 256, True), Leg(1, 128), Leg(1, 64))
"""One design climbs alone first, to find the scenarios from which all others start."""

RACE = (Leg(96, 4, True), Leg(64, 8, True), Leg(40, 8, True), Leg(24, 16, True), Leg(14, 16))
HOP = (Leg(20, 4), Leg(16, 8, True), Leg(6, 16), Leg(3, 16))

STEPS = 5  # in a leg
SCENARIOS = 10  # the most of one design: about as many as are worst at once at a robust optimum
_SPARE_SCENARIOS = 2  # it climbs with this many more than the archive holds, if that is fewer
TOLERANCE = 4e-3  # of the integration; the solver refines the winner
_BATCH = 1024  # the most members in a call, where the study sets no lower limit

# The stopping rule.
MOST_HOPS = 16
PATIENCE = 6  # hops without a gain end the search
_GAIN = 3e-3  # a smaller one is within the error of the ratings
_AGREEING = 3  # designs that finish the race within that of the best make hops needless

# The breadth of a search is the share of those designs that it can afford.
_FULL_ENTRIES = 256  # sensitivities of a member, up to which a call's overhead costs more
_FULL_SIZE = 32  # free numbers, up to which the quadratic programs cost less than the calls
_SMALL_SIZE = 16  # with fewer free numbers than this there are few optima
_UNCOMPILED = 0.125  # the most on collocation, where a member costs about eight times as much
_LEAST_BREADTH = 0.1  # which still leaves a race a handful of designs
_LEAST_DESIGNS = 2  # in a leg, so that there is a choice

_DRAWS = 2  # random designs for each one that enters the race
_HOP_DRAWS = 3  # changed optima for each one that climbs
_ENTRY_SCENARIOS = 4  # at which they are rated
_ENTRY_SOFTNESS = 1.0  # high, as those scenarios were another design's
_SOFTNESS = 0.3  # with which samples are moved between legs
_RACE_RADIUS = 0.4  # the first trust radius of a random design
_HOP_RADIUS = 0.25  # that of a changed optimum
_RADIUS_AFTER_MOVES = 0.08  # at least, once samples have moved

_PARENTS = 5  # of a hop
_REUSE_PENALTY = 0.0125  # on a parent's rating, for each time that it has been used
_RENEWING_GAIN = 5e-3  # an optimum that improves by this much counts as unused
_LEADERS = 2  # of the pool, whose worst cases are sought again after each round
_FRESH_FOR_POOL = 32  # new scenarios in that search

# Distances between designs, in spans.
_SAME_PLACES = 0.15  # one optimum has each of its samples or points within this
_SAME_ON_AVERAGE = 0.2  # and all its entries within this on average
_DIFFERENT = 0.1  # of an entry's range: a start that differs by this is worth another solve

# The choice of scenarios. Distances are in the chart.
_SAME_BASIN = 0.08  # scenarios this close would descend to one minimum
_HYSTERESIS = 0.025  # a design's own scenario stays unless another is worse by this much
_BINDING = 2e-3  # the weight above which it stays anyway, or the design would soon fail there again
_ARCHIVED = 12  # scenarios, the latest first
_ARCHIVING_LEADERS = 3  # of each leg
_ARCHIVE_WEIGHT = 0.01  # their scenarios with more weight are archived
_ARCHIVE_SPACING = 0.1  # of two that are closer, the later one is kept
_FACES = 4  # archived scenarios on whose faces of the set half of the fresh ones lie

# What moves a scenario up or down in that choice. Each outweighs the scores and those before it.
_IS_BINDING = -2 * FAILED
_IS_WORST = 4 * _IS_BINDING
_IS_NEAR_CHOSEN = 5 * _IS_BINDING


class Pool(NamedTuple):
    """All that one round hands to the next: E optima, the best first."""

    x: Tensor  # (E, n)
    u: Tensor  # (E, K, m): their scenarios
    scores: Tensor  # (E, K)
    uses: Tensor  # (E,): how often each has been a parent
    archive: Tensor  # (A, m)
    breadth: Tensor  # (): of the search
    hops_left: Tensor  # (): unless one of them gains

    @property
    def ratings(self) -> Tensor:
        return self.scores.amin(1)


class Search:
    """Each round depends only on its arguments, so a resumed run repeats it to the bit."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.layout = study.layout
        self.chart = study.chart
        self.screen = Screen(study, TOLERANCE)
        self.sqp = BatchedSQP(study.layout, study.chart, self._scores_and_gradients)
        self._archive = study.nominal.new_zeros(0, study.chart.dim)

    def race(self, known: Tensor, entered: int, generator: Generator) -> Pool:
        """The first round. Of the `known` designs x, best first, the first `entered` take part."""
        self.screen.forget()
        spread = self.chart.sample(SCENARIOS, generator)[None]
        scout = self._run(Climbers.at(known[:1], spread, _HOP_RADIUS), SCOUTING, 1.0, generator)
        breadth = self._breadth()

        count = _scaled(RACE[0].designs, breadth)
        hardest = scout.u[0, highest(scout.weights[0], _ENTRY_SCENARIOS)]
        z = random_designs(self.layout, _DRAWS * count, generator)
        z = self.screen.with_samples_moved(z, hardest, _ENTRY_SOFTNESS, generator)
        z = self.screen.best(z, hardest, _ENTRY_SOFTNESS, count)
        entrants = torch.cat([scout.x, known[1:]])[:entered]
        x = torch.cat([entrants, from_cube(self.layout, z)])
        climbers = Climbers.at(x, scout.u.expand(len(x), -1, -1), _RACE_RADIUS)
        climbers = self._run(climbers, RACE, breadth, generator)

        ratings = climbers.scores.amin(1)
        is_settled = (ratings > ratings[0] - _GAIN).sum() >= _AGREEING
        hops = 0 if is_settled else self._patience(breadth)
        no_optima = x[:0], spread[:0], spread[:0, :, 0], ratings[:0]
        empty = Pool(*no_optima, self._archive, x.new_tensor(breadth), x.new_tensor(hops))
        return self._joined(empty, climbers, generator)

    def hop(self, pool: Pool, generator: Generator) -> Pool:
        self.screen.forget()
        self._archive, breadth = pool.archive, pool.breadth.item()
        parents = highest(pool.ratings - _REUSE_PENALTY * pool.uses, _scaled(_PARENTS, breadth))
        count, u = _scaled(HOP[0].designs, breadth), pool.u[parents[:1]]
        x = hops_from(self.layout, pool.x[parents], _HOP_DRAWS * count, generator)
        # Before a climb the mean score foretells its end better than the worst, and about as well
        # as the worst after a first leg. A design in a known basin would only return to its top.
        is_known = _same_optimum(self.layout, x, pool.x).any(1)
        prospects = self._scores(x, u.expand(len(x), -1, -1)).mean(1) + FAILED * is_known
        climbers = Climbers.at(x[highest(prospects, count)], u.expand(count, -1, -1), _HOP_RADIUS)
        climbers = self._run(climbers, HOP, breadth, generator)
        uses = pool.uses.index_add(0, parents, torch.ones_like(pool.uses[parents]))
        after = self._joined(pool._replace(uses=uses), climbers, generator)
        has_gained = after.ratings[0] > pool.ratings[0] + _GAIN
        return after._replace(
            hops_left=(pool.hops_left - 1).masked_fill(has_gained, self._patience(breadth))
        )

    def _breadth(self) -> float:
        """From the size of the problem. Measured times would make runs differ from each other."""
        size = self.layout.size
        shares = [
            math.sqrt(_FULL_ENTRIES / self.study.entries_per_member),
            _FULL_SIZE / size,
            (size / _SMALL_SIZE) ** 2 if not self.study.local else 1.0,
            _UNCOMPILED if engine_name(self.screen.score.engines) == "collocation" else 1.0,
        ]
        return max(_LEAST_BREADTH, min(shares))

    def _patience(self, breadth: float) -> int:
        """The number of hops without a gain that end the search."""
        return math.ceil(PATIENCE * min(breadth, (self.layout.size / _SMALL_SIZE) ** 2))

    def _run(
        self, climbers: Climbers, legs: Sequence[Leg], breadth: float, generator: Generator
    ) -> Climbers:
        """The designs that run the last of the legs, best first."""
        for number, leg in enumerate(legs):
            if number:
                survivors = _scaled(leg.designs, breadth)
                climbers = climbers.rows(highest(climbers.scores.amin(1), survivors))
            if leg.moves_samples:
                z = to_cube(self.layout, climbers.x)
                z = self.screen.with_samples_moved(z, climbers.u, _SOFTNESS, generator)
                radius = climbers.radius.clamp_min(_RADIUS_AFTER_MOVES)
                climbers = climbers._replace(x=from_cube(self.layout, z), radius=radius)
            needed = len(self._archive) + _SPARE_SCENARIOS if len(self._archive) else SCENARIOS
            count = min(needed, SCENARIOS)
            climbers = self._with_new_scenarios(climbers, count, leg.fresh, generator)
            climbers = self.sqp.climb(climbers, STEPS, generator)
            climbers = climbers.rows(highest(climbers.scores.amin(1), len(climbers.x)))
            self._add_to_archive(climbers)
        return climbers

    def _joined(self, pool: Pool, climbers: Climbers, generator: Generator) -> Pool:
        """The pool with the climbers, each of which replaces a lower copy of its own optimum."""
        old = len(pool.x)
        # In the pool every design has the most scenarios, if need be by repeating some.
        filled = torch.arange(pool.u.shape[1], device=pool.x.device) % climbers.u.shape[1]
        x = torch.cat([pool.x, climbers.x])
        u = torch.cat([pool.u, climbers.u[:, filled]])
        scores = torch.cat([pool.scores, climbers.scores[:, filled]])
        uses = torch.constant_pad_nd(pool.uses, (0, len(climbers.x)))

        # The archive may have gained worse cases of the leaders, too.
        index = torch.arange(len(x), device=x.device)
        index = index[(index < _LEADERS) | (index >= old)]
        unrated = Climbers.at(x[index], u[index], _HOP_RADIUS)
        rated = self._with_new_scenarios(unrated, u.shape[1], _FRESH_FOR_POOL, generator)
        rated.scores[:, 0].clamp_max_(scores[index].amin(1))
        u[index], scores[index] = rated.u, rated.scores

        order = highest(scores.amin(1), len(x))
        x, u, scores, uses = x[order], u[order], scores[order], uses[order]
        ratings, same = scores.amin(1), _same_optimum(self.layout, x, x)
        # An optimum inherits the uses of its copies, unless it is clearly better than they are.
        uses = (uses * (same & (ratings[:, None] < ratings + _RENEWING_GAIN))).amax(1)
        kept = ~same.tril(-1).any(1)
        return pool._replace(
            x=x[kept], u=u[kept], scores=scores[kept], uses=uses[kept], archive=self._archive
        )

    # Scenarios.

    def _with_new_scenarios(
        self, climbers: Climbers, count: int, fresh: int, generator: Generator
    ) -> Climbers:
        """Each design with its worst scenario first, and then other bad ones from other basins."""
        x, own = climbers.x, climbers.u.shape[1]
        shared = self._candidates(fresh, generator)
        u = torch.cat([climbers.u, shared.expand(len(x), -1, -1)], dim=1)
        scores = self._scores(x, u)

        order = scores.clone()
        order[:, :own] -= _HYSTERESIS + _IS_BINDING * (climbers.weights > _BINDING)
        order.scatter_(1, scores.argmin(1, keepdim=True), -_IS_WORST)
        chosen = []
        for _ in range(min(count, u.shape[1])):
            chosen.append(order.argmin(1, keepdim=True))
            apart = (u - u.take_along_dim(chosen[-1][..., None], dim=1)).abs().amax(2)
            # A copy of a chosen scenario comes after all that only share a basin with some.
            order += _IS_NEAR_CHOSEN * ((apart < _SAME_BASIN).to(order) + count * (apart == 0))
        index = torch.cat(chosen, dim=1)

        def carried(of_own: Tensor, otherwise: float) -> Tensor:
            padded = torch.constant_pad_nd(of_own, (0, 0, 0, len(shared)), otherwise)
            return padded.take_along_dim(index[..., None], dim=1)

        return climbers._replace(
            u=u.take_along_dim(index[..., None], dim=1),
            scores=scores.gather(1, index),
            weights=carried(climbers.weights[..., None], 0.0)[..., 0] / 2,
            rates=carried(climbers.rates, FIRST_RATE),
            signs=carried(climbers.signs, 0.0),
        )

    def _candidates(self, fresh: int, generator: Generator) -> Tensor:
        """Scenarios for every design to try: the archive, and about `fresh` new ones."""
        if self.chart.finite and self.chart.choices <= SCENARIOS:  # each design has them all
            return self._archive[:0]
        on_faces = self._on_archived_faces(fresh // 2, generator)
        drawn = self.chart.sample(fresh // 2, generator)
        return torch.cat([self._archive, on_faces, drawn])

    def _on_archived_faces(self, count: int, generator: Generator) -> Tensor:
        """Archived scenarios with those coordinates of theta drawn afresh that no bound holds.

        New worst cases mostly rise on the edges and faces of the set where the old ones lie.
        """
        archive = self._archive
        if self.chart.finite or not len(archive):
            return archive[:0]
        up = torch.ones_like(archive)
        inner = self.chart.face(archive, up).free & self.chart.face(archive, -up).free
        inner[:, self.screen.theta_dim :] = False
        rows = inner.any(1).nonzero()[:_FACES, 0]
        if not len(rows):
            return archive[:0]
        numbers = torch.arange(count, device=archive.device)
        rows = rows[numbers % len(rows)]
        shifts = uniform(generator, 1, archive.shape[1]).to(archive)
        spread = (shifts + numbers[:, None].to(archive) / count).frac()
        u = self.chart.retraction(archive[rows])(spread.where(inner[rows], archive[rows]))
        return u[u.isfinite().all(1)]

    def _add_to_archive(self, climbers: Climbers) -> None:
        u, weights = climbers.u[:_ARCHIVING_LEADERS], climbers.weights[:_ARCHIVING_LEADERS]
        archive = torch.cat([u[weights > _ARCHIVE_WEIGHT], self._archive])
        near = torch.cdist(archive, archive, p=math.inf) < _ARCHIVE_SPACING
        self._archive = archive[~near.tril(-1).any(1)][:_ARCHIVED]

    # Calls of the criterion, for designs (B, n) and their scenarios (B, K, m).

    def _scores(self, x: Tensor, u: Tensor) -> Tensor:
        scores = torch.cat([self._members(*batch) for batch in self._batches(x, u)])
        return scores.view(u.shape[:2])

    def _scores_and_gradients(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        parts = [with_gradients(self._members, *batch) for batch in self._batches(x, u)]
        scores, by_x, by_u = (
            torch.cat(each).nan_to_num(0, 0, 0).unflatten(0, u.shape[:2])
            for each in zip(*parts, strict=True)
        )
        return scores, by_x, by_u

    def _batches(self, x: Tensor, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        size = self.study.max_batch or _BATCH
        copies = x.repeat_interleave(u.shape[1], dim=0)
        return list(zip(copies.split(size), u.flatten(0, 1).split(size), strict=True))

    def _members(self, x: Tensor, u: Tensor) -> Tensor:
        return self.screen.members(x, u) / self.study.criterion.degree


def first_unsolved(layout: Layout, designs: Tensor, solved: Sequence[Tensor]) -> int:
    """The index of the first design x unlike those `solved`, or else of the least like them."""
    if not solved:
        return 0
    ranges = (layout.upper - layout.lower)[layout.free]
    new, old = (in_order(layout, x) / ranges for x in (designs, torch.stack(list(solved))))
    distance = torch.cdist(new, old, p=math.inf).amin(1)
    return int((distance >= distance.max().clamp_max(_DIFFERENT)).int().argmax())


def _scaled(designs: int, breadth: float) -> int:
    """How many of so many designs a search of this breadth can afford."""
    return min(designs, max(_LEAST_DESIGNS, round(breadth * designs)))


def _same_optimum(layout: Layout, x: Tensor, others: Tensor) -> Tensor:
    """Which designs x lie in one basin with which others, as far as their entries tell: (B, E)."""
    is_place = torch.zeros_like(layout.lower, dtype=torch.bool)
    for slot in layout.slots:
        is_place[slot.where] = slot.block.is_samples or slot.block.is_points
    is_place = is_place[layout.free]
    places = is_place if is_place.any() else ~is_place
    a, b = (in_order(layout, each) / spans(layout) for each in (x, others))
    has_same_places = torch.cdist(a[:, places], b[:, places], p=math.inf) < _SAME_PLACES
    return has_same_places & (torch.cdist(a, b, p=1) / layout.size < _SAME_ON_AVERAGE)
