"""One global search of a set at one x, by multistart.

A *round* scores a *pool* of samples, chooses starts in different basins, and ascends from all of
them together. It then looks where that cannot: in each discrete choice that got no start, and
between the samples (see `refinement`). The first round also surveys many `choices` more closely. If
the ascents show that f is rugged, the round goes on with annealing and evolution (see `rugged`),
and independent rounds follow until enough of them agree on the best value. Last in a round comes a
coordinate search from its worst case. The `Sweep` says which of these stages run. An f that is
`affine` needs no ascents, and is never rugged.
"""

import math
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchmmx._sets import Chart, permutation, shuffled

from .affine import affine_peaks, may_be_affine
from .ascent import AscentGoal, ValueAndGradient, climb
from .cases import SAME, Cases, distances, undefined_as_lowest
from .choices import survey
from .effort import (
    ANNEALED_STARTS,
    COORDINATE_STARTS,
    EARLY_STARTS,
    EVOLVED_STARTS,
    LEAST_POPULATION,
    MEAN_STARTS,
    POPULATION_GROWTH,
    REFINED_STARTS,
    ROUND_SLACK,
    ROUTINE_TOL,
    SAMPLES_PER_CHOICE,
    THOROUGH_TOL,
    Effort,
    Sweep,
)
from .function import Function, default_batch
from .refinement import refine
from .rugged import Trajectory, anneal, curvatures, evolve
from .starts import choose_starts, highest, highest_of_each

SIGNIFICANT = 100  # a difference of this many times `Maximizer.noise` is not rounding
_BELOW_NOISE = 10  # `noise` is pessimistic, so an ascent goes on to gains this much smaller
_ASCENT_ERRORS = 10  # two ascents to one peak differ by up to this many times their tolerance
_SAME_HEIGHT = 1e-7  # of the range of f, or of the best value if that is less: peaks this near tie
_MEAN_RADIUS = 1 / 4  # of the population's width: a little more than the error of its mean
_CONCAVE = 0.1  # of the coordinates: with fewer concave ones, the maximum is at or near a vertex

# When f counts as rugged. The share of the ascents that end on a peak of their own estimates the
# share of the basins that are yet unseen (Good and Turing).
_RUGGED = 1 / 16  # the limit of that share, where peaks are told apart by height
_SCATTERED = 1 / 2  # and where they are told apart by place, which counts a ridge many times
_LEAST_HEIGHTS = 4  # gaps between their heights are needed too, or they may all be on one ridge
_MANY_PEAKS = 12  # among so many, a single round too often misses a narrow one


class Owner(Protocol):
    """What a search needs of the `Maximizer` that runs it."""

    function: Function
    chart: Chart
    generator: Generator
    costly: bool
    sentinels: Tensor
    extra_starts: Tensor | None

    def evaluator(self, x: Tensor, exact: bool) -> ValueAndGradient: ...

    def noise(self, magnitude: float) -> float: ...

    def note_undefined(self, u: Tensor, value: Tensor) -> None: ...

    def anchors(self, u: Tensor, value: Tensor) -> Cases: ...

    def pruned(self, cases: Cases) -> Cases: ...


class Search:
    """One global search, which is made by one call of `run` or `run_to_end`."""

    def __init__(
        self, maximizer: Owner, x: Tensor, effort: Effort, tolerance: float | None, thorough: bool
    ) -> None:
        self.maximizer = maximizer
        self.x = x
        self.effort = effort
        self.tolerance = tolerance
        self.thorough = thorough
        self.chart = maximizer.chart
        self.generator = maximizer.generator
        self.sweep: Sweep = effort.thorough if thorough else effort.routine
        self.evaluate = maximizer.evaluator(x, exact=thorough)
        self.values = partial(maximizer.function.values, x)
        self.batch = default_batch(maximizer.function.argument.size, self.chart.dim)
        self.range = 0.0  # of f over the first pool
        self.saturated = True  # False if the rounds or the refinement ran out too soon
        self.affine = not maximizer.costly  # whether f is still taken for affine: see `_ascend`
        self.sampled: Cases | None = None  # the first pool

    def run(self, known: Cases | None) -> Cases:
        """`known`, and the peaks that the search finds. This also renews the sentinels."""
        with self.maximizer.function.interruptible():
            return self.run_to_end(known)

    def best_sample(self) -> Cases:
        """What there is to show after an `Interruption` has ended `run`."""
        if self.sampled:
            return self.sampled[self.sampled.value.argmax(0, keepdim=True)]
        centre = self.chart.sample(1, self.generator)
        return self._defined(centre, self.values(centre))

    def run_to_end(self, known: Cases | None) -> Cases:
        """Like `run`, but no time limit or signal cuts it short."""
        maximizer, sweep = self.maximizer, self.sweep
        pool = self.sampled = self._pool(known)
        if not len(pool):
            return pool if known is None else known
        at_random = permutation(len(pool), self.generator).to(pool.u.device)
        maximizer.sentinels = pool.u[at_random[: self.effort.sentinels]]
        starts = self._starts(pool)
        fresh = len(starts)
        if known is None:
            # Anchors all over the set give the first step a model of the max-function.
            anchors = 0 if maximizer.costly else self.effort.first_anchors
            known = pool[at_random[:anchors]]
        elif self.thorough:
            starts += maximizer.anchors(known.u, known.value)
        peaks = self._ascend(starts, sweep.slack)
        first = self._completed(maximizer.pruned(known + peaks), peaks, pool)

        rugged = False
        if not self.affine and (sweep.walkers or sweep.rounds > 1):
            self.range = float(pool.value.max() - pool.value.min())
            fresh_peaks, _ = peaks.split([fresh, len(peaks) - fresh])
            rugged = self._is_rugged(fresh_peaks)
        first = self._surveyed(first)
        self._verify(first)  # already here, since the later stages would crawl along a kink
        cases = self._rounds(first, pool) if rugged else self._coordinate_search([first])[0]
        if cases is not first:
            self._verify(cases)
        return cases

    def _verify(self, cases: Cases) -> None:
        """Let the chart refuse a worst case that is stuck at a kink of the set's boundary."""
        if self.thorough and len(cases) and not self.maximizer.costly:
            self.chart.verify(cases.u[0], lambda: self.evaluate(cases.u[:1])[1][0])

    # The first stage of a round: sample, choose, ascend.

    def _pool(self, known: Cases | None) -> Cases:
        """Fresh points at which f is finite."""
        maximizer = self.maximizer
        u = self.chart.sample(self.sweep.pool, self.generator)
        if maximizer.costly and known is not None and self.chart.dim > 2:
            u = torch.cat([u, *self._variations_of(known)])
        return self._scored(u)

    def _scored(self, u: Tensor) -> Cases:
        return self._defined(u, self._scores(u))

    def _scores(self, u: Tensor) -> Tensor:
        value = self.maximizer.function.rough_values(self.x, u)
        self.maximizer.note_undefined(u, value)
        return value

    def _defined(self, u: Tensor, value: Tensor) -> Cases:
        """The points of u whose value is finite, as anchors."""
        if not math.isfinite(value.sum()):
            finite = value.isfinite()
            u, value = u[finite], value[finite]
        return self.maximizer.anchors(u, value)

    def _variations_of(self, known: Cases) -> list[Tensor]:
        """For each weighted case, points that differ from it in one coordinate.

        New peaks often rise on the ridge of an old one, which a small pool seldom hits.
        """
        weighted = known.u[known.weight > 0]
        share = self.sweep.variations // max(1, len(weighted))
        return [self.chart.variations(u, share, self.generator) for u in weighted if share]

    def _starts(self, pool: Cases) -> Cases:
        maximizer = self.maximizer
        chosen = choose_starts(pool.u, pool.value, self.sweep.starts)
        if not maximizer.costly:
            # The pool's first point is the set's centre. A convex f scores low there, and yet its
            # gradient there points to a high vertex.
            chosen = torch.cat([chosen, chosen.new_zeros(1)])
        starts = pool[chosen]
        if (extra := maximizer.extra_starts) is not None:
            # The pool's top stands in for their values, which the ascent computes anyway.
            starts += maximizer.anchors(extra, pool.value.max().expand(len(extra)))
        return starts

    def _ascend(
        self, starts: Cases, slack: float, radius: Tensor | None = None, floor: float = -torch.inf
    ) -> Cases:
        """The peak above each start. By default the first `radius` is half the pool's spacing.

        `floor` is a value that has been reached elsewhere: see `AscentGoal.floor`. The first starts
        whose peaks have no closed form clear `affine`, and all later ones are climbed from at once.
        """
        # The values of the starts may be rough or stand-ins, and come without gradients.
        value, gradient = self.evaluate(starts.u)
        scored = replace(starts, value=undefined_as_lowest(value))
        if self.affine and (peaks := self._affine_peaks(scored, gradient)):
            return peaks
        self.affine = False
        goal = self._goal(starts, slack, floor)
        half_spacing = self.chart.diameter / 2 * self.sweep.pool ** (-1 / self.chart.dim)
        first_radius = half_spacing if radius is None else radius
        return climb(self.evaluate, self.chart, scored, gradient, first_radius, goal)

    def _affine_peaks(self, starts: Cases, gradient: Tensor) -> Cases | None:
        if not may_be_affine(self.chart, starts.u, starts.value, gradient):
            return None
        return affine_peaks(self.evaluate, self.chart, starts, gradient)

    def _goal(self, starts: Cases, slack: float, floor: float) -> AscentGoal:
        """When the ascents stop. Without a given tolerance, the range of the starts sets one."""
        low, top = map(float, starts.value.aminmax())
        tolerance = self.tolerance
        if tolerance is None:
            # Not `self.thorough`: after `limit_effort`, the one sweep counts as the thorough one.
            relative = THOROUGH_TOL if self.sweep == self.effort.thorough else ROUTINE_TOL
            tolerance = relative * (top - low or abs(top))
        noise = self.maximizer.noise(top)
        tolerance = max(tolerance, noise / _BELOW_NOISE)
        return AscentGoal(tolerance, slack, self.sweep.steps, noise, floor=floor)

    def _ascend_together(
        self, groups: list[Cases], slack: float, radius: Tensor | None = None
    ) -> list[Cases]:
        """`_ascend` for each group of starts, all in one batch."""
        if not groups:
            return []
        return self._ascend(reduce(add, groups), slack, radius).split([len(g) for g in groups])

    def _with_peaks(
        self, rounds: list[Cases], starts: dict[int, Cases], radius: Tensor | None = None
    ) -> list[Cases]:
        """`rounds`, and in each the peaks above the starts that are listed under its number."""
        starts = {number: own for number, own in starts.items() if len(own)}
        peaks = self._ascend_together(list(starts.values()), self.sweep.slack, radius)
        rounds = rounds.copy()
        for number, own in zip(starts, peaks, strict=True):
            rounds[number] = self.maximizer.pruned(rounds[number] + own)
        return rounds

    # The second stage: what the starts of a pool leave out.

    def _completed(self, cases: Cases, peaks: Cases, pool: Cases) -> Cases:
        """`cases`, and the peaks in the choices that `peaks` lack and between the pool's points."""
        for numbers in self._choices_without(peaks):
            cases = self._joined(cases, self._choice_starts(numbers, pool))
        if self.sweep.segments and len(cases):
            cases = self._joined(cases, *self._refined_starts(pool, float(cases.value[0])))
        return cases

    def _surveyed(self, cases: Cases) -> Cases:
        """`cases`, and the peaks that many more samples of every choice lead to."""
        chart, generator, samples = self.chart, self.generator, self.sweep.choice_samples
        if not samples or chart.choices > self.sweep.choices:
            return cases
        for numbers in torch.arange(chart.choices, device=cases.u.device).split(self.batch):
            u = chart.sample_choices(numbers, generator)
            starts = survey(self._scores, self.evaluate, chart, u, samples, self.batch, generator)
            cases = self._joined(cases, self._defined(*starts))
        return cases

    def _joined(self, cases: Cases, starts: Cases, radius: Tensor | None = None) -> Cases:
        """`cases`, and as many of the peaks above `starts` as a working set can hold."""
        if not len(starts):
            return cases
        floor = float(cases.value[0]) if len(cases) else -torch.inf
        peaks = self._ascend(starts, self.sweep.slack, radius, floor)
        return self.maximizer.pruned(cases + peaks.highest(self.effort.spare))

    def _choices_without(self, peaks: Cases) -> tuple[Tensor, ...]:
        """The numbers of the discrete choices that none of `peaks` makes, in batches."""
        chart = self.chart
        if not 1 < chart.choices <= self.sweep.choices:
            return ()
        lacking = peaks.peak.new_ones(chart.choices).index_fill_(0, chart.choice_of(peaks.u), False)
        numbers = lacking.nonzero()[:, 0]
        return numbers.split(self.batch) if len(numbers) else ()

    def _choice_starts(self, numbers: Tensor, pool: Cases) -> Cases:
        """For each of these choices its highest point, among the pool's and a few fresh ones."""
        chart = self.chart
        wanted = pool.peak.new_zeros(chart.choices).index_fill_(0, numbers, True)
        own = wanted[chart.choice_of(pool.u)]
        fresh = self._scored(
            chart.sample_choices(numbers.repeat(SAMPLES_PER_CHOICE), self.generator)
        )
        u, value = torch.cat([pool.u[own], fresh.u]), torch.cat([pool.value[own], fresh.value])
        best = highest_of_each(chart.choice_of(u), value)
        return self.maximizer.anchors(u[best], value[best])

    def _refined_starts(self, pool: Cases, top: float) -> tuple[Cases, Tensor]:
        """Points on peaks between the pool's points, and the first trust radius of each."""
        noise = SIGNIFICANT * self.maximizer.noise(top)
        found, complete = refine(self.evaluate, self.chart, pool.u, self.sweep.segments, top, noise)
        self.saturated &= complete
        chosen = choose_starts(found.u, found.value, REFINED_STARTS)
        return self.maximizer.anchors(found.u[chosen], found.value[chosen]), found.spacing[chosen]

    # Whether more is needed, and the further rounds.

    def _is_rugged(self, peaks: Cases) -> bool:
        """Whether the ascents that ended on `peaks` have probably left basins unseen.

        Peaks are first told apart by height, since along a direction that f ignores they are one.
        """
        value, order = peaks.value.sort(descending=True)
        top = float(value[0])
        error = peaks.value_error[order] + self.sweep.slack * (top - value)
        gaps = -value.diff() > _ASCENT_ERRORS * error[1:] + self._tie(top)  # between neighbours
        if not gaps.any():
            return False
        end = gaps.new_ones(1)
        met_once = torch.cat([end, gaps]) & torch.cat([gaps, end])
        # If only one ascent reached the highest peak, its basin is small. Others as small, and
        # higher, may then have been missed, even if the lower peaks were all met many times.
        unseen = met_once[0] | (met_once.sum() > _RUGGED * len(peaks)) | (gaps.sum() >= _MANY_PEAKS)
        if self.chart.dim > 2 and unseen:
            return True
        # Then by place, which alone counts on a line or a plane, where the pool is dense. This
        # also finds ridges at many heights, as around a rippled funnel.
        neighbours = (distances(peaks.u, peaks.u) <= peaks.position_error[:, None]).sum(1)
        scattered = (neighbours == 1).sum() > _SCATTERED * len(peaks)
        return bool(scattered and gaps.sum() >= _LEAST_HEIGHTS)

    def _tie(self, top: float) -> float:
        """The difference below which two values near `top` count as the same."""
        rounding = self.maximizer.noise(abs(top) + self.range)
        ascent = max(self.tolerance or 0.0, rounding)
        return _ASCENT_ERRORS * ascent + _SAME_HEIGHT * min(self.range, abs(top))

    def _rounds(self, first: Cases, pool: Cases) -> Cases:
        """The cases of independent rounds, until enough of them have reached the best value.

        `first` and `pool` are the first round so far. As many rounds as must still agree run side
        by side, since a wide call of f or of torch costs little more than a narrow one.
        """
        sweep = self.sweep
        population = sweep.population
        begun = min(sweep.agreeing, sweep.concurrent_rounds, sweep.rounds)
        rounds, pools = self._begin_rounds(begun - 1)
        cases, *others = self._finish_rounds([first, *rounds], [pool, *pools], population)
        cases, agreeing = self._merge_rounds(cases, 1, others)
        while begun < sweep.rounds and agreeing < sweep.agreeing:
            count = min(sweep.agreeing - agreeing, sweep.concurrent_rounds, sweep.rounds - begun)
            begun += count
            population *= POPULATION_GROWTH
            rounds, pools = self._begin_rounds(count)
            finished = self._finish_rounds(rounds, pools, population)
            cases, agreeing = self._merge_rounds(cases, agreeing, finished)
        self.saturated &= agreeing >= sweep.agreeing
        return cases

    def _begin_rounds(self, count: int) -> tuple[list[Cases], list[Cases]]:
        """The peaks and the pools of `count` new rounds, but for any where f is nowhere finite."""
        pools = [self._pool(None) for _ in range(count)]
        pools = [pool for pool in pools if len(pool)]
        peaks = self._ascend_together([self._starts(pool) for pool in pools], ROUND_SLACK)
        pairs = zip(peaks, pools, strict=True)
        rounds = [self._completed(self.maximizer.pruned(own), own, pool) for own, pool in pairs]
        return rounds, pools

    def _finish_rounds(
        self, rounds: list[Cases], pools: list[Cases], population: int
    ) -> list[Cases]:
        """The cases of each round, after annealing, evolution and the coordinate search."""
        annealed: dict[int, Cases] = {}  # the starts that annealing gives, by the round's number
        to_evolve: dict[int, Cases] = {}  # the pools of the rounds that need an evolution
        for number, cases in enumerate(rounds):
            curvature = None
            if self.sweep.walkers:
                curvature = curvatures(self.evaluate, self.chart, cases.u[0], self.generator)
            if curvature is not None:
                annealed[number] = self._annealed_starts(cases, curvature)
            if curvature is None or (curvature < 0).sum() > _CONCAVE * self.chart.dim:
                to_evolve[number] = pools[number]
        rounds = self._with_peaks(rounds, annealed)
        return self._coordinate_search(self._evolved(rounds, to_evolve, population))

    def _merge_rounds(self, cases: Cases, agreeing: int, rounds: list[Cases]) -> tuple[Cases, int]:
        """`cases` with those of `rounds`, and how many rounds have now reached the best value."""
        for found in rounds:
            rise = float(found.value[0] - cases.value[0])
            errors = float(found.value_error[0] + cases.value_error[0])
            tie = self._tie(float(cases.value[0])) + _ASCENT_ERRORS * errors
            if rise > tie:
                agreeing = 1
            elif rise >= -tie:
                agreeing += 1
            cases = self.maximizer.pruned(cases + found)
        return cases, agreeing

    # The later stages of a round, which reach maxima that no sample comes near.

    def _annealed_starts(self, cases: Cases, curvature: Tensor) -> Cases:
        """The highest points that the walkers have met."""
        sweep = self.sweep
        # The peaks supply the coordinates that have no vertices.
        u = cases.u[torch.arange(sweep.walkers, device=cases.u.device) % len(cases)]
        u, value = anneal(self.evaluate, self.chart, u, curvature, sweep.jumps, self.generator)
        index = highest(value, ANNEALED_STARTS)
        return self.maximizer.anchors(u[index], value[index])

    def _evolved(self, rounds: list[Cases], pools: dict[int, Cases], size: int) -> list[Cases]:
        """`rounds`, of which those in `pools` gain the peaks that a population leads to."""
        sweep, generator = self.sweep, self.generator
        size = min(size, sweep.max_population, *map(len, pools.values()))
        if not pools or size < LEAST_POPULATION:
            return rounds
        samples = torch.stack([shuffled(pool.u, generator)[:size] for pool in pools.values()])
        tops = torch.stack([rounds[number].u[0] for number in pools])
        trajectories = evolve(self.values, self.chart, samples, tops, sweep.generations, generator)
        starts: dict[int, Cases] = {}
        radii = []
        for number, trajectory, top in zip(pools, trajectories, tops, strict=True):
            starts[number], radius = self._evolved_starts(trajectory, top)
            radii.append(radius)
        return self._with_peaks(rounds, starts, torch.cat(radii))

    def _evolved_starts(self, trajectory: Trajectory, top: Tensor) -> tuple[Cases, Tensor]:
        """Where to ascend from after an evolution, and the first trust radius of each start.

        Besides the population's highest points, there are two kinds of start:

        - The best points of its early generations. Where f has no trend, the hill on which it ends
          is a matter of chance, and one that it met on the way may be higher.
        - Its means. A funnel may have a narrow tip inside rings of broader ripples. The population
          then settles on a ring, but its mean lay near the tip while it still surrounded the rings.
        """
        last = len(trajectory.value) - 1
        early = torch.arange(min(EARLY_STARTS, last // 2), device=top.device)
        for_best = torch.cat([highest(trajectory.value, EVOLVED_STARTS), early])
        stride = 1 + last // MEAN_STARTS
        for_mean = torch.arange(last, -1, -stride, device=top.device)
        means = self.chart.step_to(top.expand(len(for_mean), -1), trajectory.mean[for_mean])
        u = torch.cat([trajectory.best[for_best], means])
        value = self.values(u)
        radius = torch.cat([trajectory.width[for_best], _MEAN_RADIUS * trajectory.width[for_mean]])
        return self._defined(u, value), radius[value.isfinite()].clamp_min(SAME)

    def _coordinate_search(self, rounds: list[Cases]) -> list[Cases]:
        """The cases of each round, once no change of one coordinate leads above its worst.

        In many dimensions no sample comes near the best of 2^m vertices or hills, but this can.
        """
        rising = list(range(len(rounds)))
        for _ in range(self.sweep.coordinate_rounds):
            searched = {number: self._coordinate_starts(rounds[number]) for number in rising}
            higher = {number: starts for number, starts in searched.items() if starts is not None}
            if not higher:
                break
            rounds = self._with_peaks(rounds, higher)
            rising = list(higher)
        return rounds

    def _coordinate_starts(self, cases: Cases) -> Cases | None:
        """Points above the worst case that differ from it in single coordinates, if any."""
        top = cases.u[0]
        top_value = float(cases.value[0])
        u = self.chart.variations(top, self.sweep.variations, self.generator)
        if not len(u):
            return None
        value = undefined_as_lowest(self.values(u))
        higher = value > top_value + SIGNIFICANT * self.maximizer.noise(top_value)
        order = value.argsort(descending=True, stable=True)[: int(higher.sum())]
        if not len(order):
            return None
        u, value = u[order], value[order]
        # Where the coordinates hardly interact, all the good changes can be made at once. Each
        # coordinate is taken from the highest point that has changed it.
        combined = u.gather(0, (u != top).max(0, keepdim=True).indices)
        combined = self.chart.step_to(top[None], combined)
        u, value = u[:COORDINATE_STARTS], value[:COORDINATE_STARTS]
        # The best single change stands in for the value of the combination.
        return self.maximizer.anchors(torch.cat([combined, u]), torch.cat([value[:1], value]))
