"""One global search of a set at one x: rounds of sampling, ascent, annealing and evolution."""

import math
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchmmx._sets import Chart, permutation, shuffled

from .ascent import AscentGoal, Slopes, climb
from .cases import SAME, Cases, distances
from .effort import Effort, Sweep
from .function import Function
from .rugged import Lineage, anneal, curvatures, evolve

SIGNIFICANT = 100  # a difference of this many times `Maximizer.noise` is not rounding
_ROUTINE_TOL, _THOROUGH_TOL = 1e-6, 1e-12  # of the range of f, where the caller gives none
_BELOW_NOISE = 10  # `noise` is pessimistic, so an ascent goes on to gains this much smaller
_COORDINATE_STARTS = 7  # best single changes to ascend from, besides their combination
_ANNEALED_STARTS, _EVOLVED_STARTS = 24, 4  # the highest points of these stages are ascended
_EARLY_STARTS = 24  # so is the best point of each of the first generations
_MEANS = 8  # of a population, from all through its evolution, are ascended too
_MEAN_RADIUS = 1 / 4  # of the population's width: a little more than the error of its mean
_LEAST_POPULATION = 16  # a smaller one learns no trend
_CONCAVE = 0.1  # of the coordinates: with fewer concave ones, the maximum is at or near a vertex
_ROUND_SLACK = 1e-2  # see `Goal.slack`; a further round needs only its highest peaks exactly
_ASCENT_ERRORS = 10  # two ascents to one peak differ by up to this many times their tolerance
_SAME_HEIGHT = 1e-7  # of the range of f: rounds whose best values are this near agree
# The share of ascents that end on a peak of their own estimates that of the basins yet unseen
# (Good and Turing). Above this, f is rugged.
_RUGGED = 1 / 16
_MANY_PEAKS = 12  # among so many, a single round too often misses a narrow one
_SCATTERED, _LEAST_HEIGHTS = 1 / 2, 4  # the same by place, which alone counts on a line or a plane


class Owner(Protocol):
    """What a search needs of the `Maximizer` that runs it."""

    function: Function
    chart: Chart
    generator: Generator
    costly: bool
    sentinels: Tensor
    extra_starts: Tensor | None

    @property
    def effort(self) -> Effort: ...

    def slopes(self, x: Tensor, exact: bool) -> Slopes: ...

    def noise(self, magnitude: float) -> float: ...

    def note_undefined(self, u: Tensor, value: Tensor) -> None: ...

    def anchors(self, u: Tensor, value: Tensor) -> Cases: ...

    def pruned(self, cases: Cases) -> Cases: ...


class Search:
    """`rugged` says whether the first round's ascents kept ending on new peaks."""

    def __init__(
        self, maximizer: Owner, x: Tensor, tolerance: float | None, thorough: bool
    ) -> None:
        self.maximizer, self.x, self.tolerance, self.thorough = maximizer, x, tolerance, thorough
        self.chart, self.generator = maximizer.chart, maximizer.generator
        self.sweep: Sweep = maximizer.effort.thorough if thorough else maximizer.effort.routine
        self.slopes = maximizer.slopes(x, exact=thorough)
        self.values = partial(maximizer.function.values, x)
        self.rugged, self.saturated = False, True
        self.range = 0.0  # of f over the first pool

    def run(self, known: Cases | None) -> Cases:
        """`known`, and the peaks that the search finds."""
        maximizer, sweep = self.maximizer, self.sweep
        pool = self._pool(known)
        if not len(pool):
            return pool if known is None else known
        spread = permutation(len(pool), self.generator).to(pool.u.device)
        maximizer.sentinels = pool.u[spread[: maximizer.effort.sentinels]]
        starts = self._starts(pool)
        fresh = len(starts)
        if known is None:
            known = pool[spread[: 0 if maximizer.costly else maximizer.effort.spare // 2]]
        elif self.thorough:
            starts += maximizer.anchors(known.u, known.value)
        peaks = self._ascend(starts, sweep.slack)
        if sweep.walkers or sweep.rounds > 1:
            self.range = float(pool.value.max() - pool.value.min())
            self.rugged = self._is_rugged(peaks.split([fresh, len(peaks) - fresh])[0])
        first = maximizer.pruned(known + peaks)
        self._verify(first)  # already here, since the later stages would crawl along a kink
        cases = self._rounds(first, pool) if self.rugged else self._by_coordinates([first])[0]
        if cases is not first:
            self._verify(cases)
        return cases

    def _verify(self, cases: Cases) -> None:
        if self.thorough and len(cases) and not self.maximizer.costly:
            self.chart.verify(cases.u[0], lambda: self.slopes(cases.u[:1])[1][0])

    def _rounds(self, cases: Cases, pool: Cases) -> Cases:
        """Independent searches, until enough of them have reached the best value.

        `cases` and `pool` begin the first. As many as must still agree run side by side, since a
        wide call of f or of torch costs little more than a narrow one.
        """
        maximizer, sweep = self.maximizer, self.sweep
        pools, rounds = [pool], [cases]
        population, begun, agreeing = sweep.population, 1, 0
        while rounds or (begun < sweep.rounds and agreeing < sweep.agreeing):
            abreast = min(sweep.agreeing - agreeing, sweep.abreast)
            count = min(abreast - len(rounds), sweep.rounds - begun)
            fresh = [new for new in (self._pool(None) for _ in range(count)) if len(new)]
            peaks = self._ascend_together([self._starts(new) for new in fresh], _ROUND_SLACK)
            rounds += map(maximizer.pruned, peaks)
            for found in self._deepened(rounds, pools + fresh, population):
                if not agreeing:
                    cases, agreeing = found, 1
                    continue
                rise, tie = float(found.value[0] - cases.value[0]), self._tie(float(cases.value[0]))
                tie += _ASCENT_ERRORS * float(found.value_error[0] + cases.value_error[0])
                agreeing = 1 if rise > tie else agreeing + (rise >= -tie)
                cases = maximizer.pruned(cases + found)
            # A larger population sees through deeper hills.
            pools, rounds, population, begun = [], [], 2 * population, begun + count
        self.saturated = agreeing >= sweep.agreeing
        return cases

    def _pool(self, known: Cases | None) -> Cases:
        """Fresh points at which f is finite."""
        maximizer, size = self.maximizer, self.sweep.pool
        u = self.chart.sample(size, self.generator)
        if maximizer.costly and known is not None and self.chart.dim > 2:
            u = torch.cat([u, *self._variations_of(known, size // 2)])
        value = maximizer.function.rough_values(self.x, u)
        maximizer.note_undefined(u, value)
        return self._defined(u, value)

    def _defined(self, u: Tensor, value: Tensor) -> Cases:
        if not math.isfinite(value.sum()):
            finite = value.isfinite()
            u, value = u[finite], value[finite]
        return self.maximizer.anchors(u, value)

    def _variations_of(self, known: Cases, count: int) -> list[Tensor]:
        """About `count` points that differ from a weighted case in one coordinate.

        New peaks often rise on the ridge of an old one, which a small pool seldom hits.
        """
        weighted = known.u[known.weight > 0]
        share = count // max(1, len(weighted))
        return [self.chart.variations(u, share, self.generator) for u in weighted if share]

    def _starts(self, pool: Cases) -> Cases:
        maximizer, extra_starts = self.maximizer, self.maximizer.extra_starts
        chosen = choose_starts(pool.u, pool.value, self.sweep.starts)
        # The centre of a convex f scores lowest of all, and yet its gradient points the way.
        starts = pool[chosen if maximizer.costly else torch.cat([chosen, chosen.new_zeros(1)])]
        if extra_starts is not None:
            starts += maximizer.anchors(extra_starts, pool.value.max().expand(len(extra_starts)))
        return starts

    def _is_rugged(self, peaks: Cases) -> bool:
        """Peaks are told apart by height, since along a direction that f ignores they are one."""
        value, order = peaks.value.sort(descending=True)
        top = float(value[0])
        error = peaks.value_error[order] + self.sweep.slack * (top - value)
        apart = -value.diff() > _ASCENT_ERRORS * error[1:] + self._tie(top)
        if not apart.any():
            return False
        ends = apart.new_ones(1)
        alone = torch.cat([ends, apart]) & torch.cat([apart, ends])
        # However few the others are, a highest peak that was met once may have unseen rivals.
        unseen = alone[0] | (alone.sum() > _RUGGED * len(peaks)) | (apart.sum() >= _MANY_PEAKS)
        if self.chart.dim > 2 and unseen:
            return True
        # This also finds ridges at many heights, as around a rippled funnel.
        neighbours = (distances(peaks.u, peaks.u) <= peaks.position_error[:, None]).sum(1)
        scattered = (neighbours == 1).sum() > _SCATTERED * len(peaks)
        return bool(scattered and apart.sum() >= _LEAST_HEIGHTS)

    def _tie(self, top: float) -> float:
        rounding = self.maximizer.noise(abs(top) + self.range)
        ascent = max(self.tolerance or 0.0, rounding)
        return _ASCENT_ERRORS * ascent + _SAME_HEIGHT * min(self.range, abs(top))

    def _deepened(self, rounds: list[Cases], pools: list[Cases], population: int) -> list[Cases]:
        """The cases of each round, after the stages that reach what no sample comes near."""
        annealed, hilly = {}, {}
        for number, cases in enumerate(rounds):
            curvature = None
            if self.sweep.walkers:
                curvature = curvatures(self.slopes, self.chart, cases.u[0], self.generator)
            if curvature is not None:
                annealed[number] = self._annealed(cases, curvature)
            if curvature is None or (curvature < 0).sum() > _CONCAVE * self.chart.dim:
                hilly[number] = pools[number]
        rounds = self._with_peaks(rounds, annealed)
        return self._by_coordinates(self._evolved(rounds, hilly, population))

    def _annealed(self, cases: Cases, curvature: Tensor) -> Cases:
        """The highest points that the walkers have met."""
        sweep, chart = self.sweep, self.chart
        # The peaks supply the coordinates that have no vertices.
        u = cases.u[torch.arange(sweep.walkers, device=cases.u.device) % len(cases)]
        u, value = anneal(self.slopes, chart, u, curvature, sweep.jumps, self.generator)
        index = _highest(value, _ANNEALED_STARTS)
        return self.maximizer.anchors(u[index], value[index])

    def _evolved(self, rounds: list[Cases], pools: dict[int, Cases], size: int) -> list[Cases]:
        """`rounds`, of which those in `pools` gain the peaks that a population leads to."""
        sweep, generator = self.sweep, self.generator
        size = min(size, sweep.max_population, *map(len, pools.values()))
        if not pools or size < _LEAST_POPULATION:
            return rounds
        spread = torch.stack([shuffled(pool.u, generator)[:size] for pool in pools.values()])
        tops = torch.stack([rounds[number].u[0] for number in pools])
        lineages = evolve(self.values, self.chart, spread, tops, sweep.generations, generator)
        starts, radii = zip(*map(self._leads, lineages, tops), strict=True)
        return self._with_peaks(rounds, dict(zip(pools, starts, strict=True)), torch.cat(radii))

    def _leads(self, lineage: Lineage, top: Tensor) -> tuple[Cases, Tensor]:
        """Where to ascend from after an evolution, and the length of each first step.

        A population settles on the ripples around the tip of a funnel if they are wider than the
        tip. Its mean has passed over the tip by then, though its value there may be low. Where f
        has no trend the last hill is a matter of chance, and the early ones may be higher.
        """
        last = len(lineage.value) - 1
        early = torch.arange(min(_EARLY_STARTS, last // 2), device=top.device)
        best = torch.cat([_highest(lineage.value, _EVOLVED_STARTS), early])
        some = torch.arange(last, -1, -1 - last // _MEANS, device=top.device)
        homes = top.expand(len(some), -1)
        means = self.chart.face(homes, torch.zeros_like(homes)).retract(lineage.mean[some])
        u = torch.cat([lineage.best[best], means.where(means.isfinite(), homes)])
        value = self.values(u)
        radius = torch.cat([lineage.width[best], _MEAN_RADIUS * lineage.width[some]])
        return self._defined(u, value), radius[value.isfinite()].clamp_min(SAME)

    def _by_coordinates(self, rounds: list[Cases]) -> list[Cases]:
        """The cases of each round, once no single coordinate leads above its worst."""
        rising = list(range(len(rounds)))
        for _ in range(self.sweep.coordinate_rounds):
            searched = {number: self._coordinate_search(rounds[number]) for number in rising}
            higher = {number: starts for number, starts in searched.items() if starts is not None}
            if not higher:
                break
            rounds, rising = self._with_peaks(rounds, higher), list(higher)
        return rounds

    def _coordinate_search(self, cases: Cases) -> Cases | None:
        """Points above the worst case that differ from it in single coordinates, if there are any.

        In many dimensions no sample comes near the best of 2^m vertices or hills, but this does.
        """
        top, level = cases.u[0], float(cases.value[0])
        u = self.chart.variations(top, self.sweep.pool // 2, self.generator)
        if not len(u):
            return None
        value = self.values(u).nan_to_num(-torch.inf, -torch.inf)
        order = value.argsort(descending=True, stable=True)
        order = order[: int((value > level + SIGNIFICANT * self.maximizer.noise(level)).sum())]
        if not len(order):
            return None
        u, value = u[order], value[order]
        # Where the coordinates hardly interact, all the good changes can be made at once.
        merged = u.gather(0, (u != top).max(0, keepdim=True).indices)
        merged = self.chart.face(top[None], 0 * top[None]).retract(merged)
        merged = merged.where(merged.isfinite(), u[:1])
        u, value = u[:_COORDINATE_STARTS], value[:_COORDINATE_STARTS]
        return self.maximizer.anchors(torch.cat([merged, u]), torch.cat([value[:1], value]))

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

    def _ascend_together(
        self, groups: list[Cases], slack: float, radius: Tensor | None = None
    ) -> list[Cases]:
        if not groups:
            return []
        return self._ascend(reduce(add, groups), slack, radius).split([len(g) for g in groups])

    def _ascend(self, starts: Cases, slack: float, radius: Tensor | None = None) -> Cases:
        sweep, tolerance = self.sweep, self.tolerance
        value, gradient = self.slopes(starts.u)
        low, top = map(float, starts.value.aminmax())
        value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        if tolerance is None:
            relative = _THOROUGH_TOL if sweep == self.maximizer.effort.thorough else _ROUTINE_TOL
            tolerance = relative * (top - low or abs(top))
        noise = self.maximizer.noise(top)
        goal = AscentGoal(max(tolerance, noise / _BELOW_NOISE), slack, sweep.steps, noise)
        spacing = self.chart.diameter / 2 * sweep.pool ** (-1 / self.chart.dim)
        starts, first = replace(starts, value=value), spacing if radius is None else radius
        return climb(self.slopes, self.chart, starts, gradient, first, goal)


def _highest(value: Tensor, count: int) -> Tensor:
    """The indices of the `count` highest finite values that differ."""
    value, order = value.sort(descending=True, stable=True)
    new = value.diff(prepend=value.new_full((1,), torch.inf)) < 0
    return order[(new & value.isfinite()).nonzero()[:count, 0]]


_PER_START, _EXTRA = 6, 96  # only so many of the highest points compete, as the cost is quadratic
_ISOLATED = 1.5  # times the median distance to a higher point
_ELITE = 8  # one start in this many goes to the highest points, isolated or not
_BLOCK = 128  # rows of the table of distances at a time, which then stay in the cache


def choose_starts(u: Tensor, value: Tensor, count: int) -> Tensor:
    """Indices of at most `count` points: high ones, each likely in a basin of its own.

    A point far from every higher point probably lies in another basin. Half the starts are the
    highest of the clearly isolated points, and the rest are the most isolated.
    """
    order = value.argsort(descending=True, stable=True)[: _PER_START * count + _EXTRA]
    if len(order) <= count:
        return order
    rank, apart = torch.arange(len(order), device=u.device), _from_earlier(u[order])
    isolated = apart > _ISOLATED * apart.median()
    favoured = (isolated & (isolated.cumsum(0) <= count // 2)) | (rank < count // _ELITE)
    return order[apart.masked_fill(favoured, torch.inf).topk(count).indices]


def _from_earlier(points: Tensor) -> Tensor:
    """The distance of each point from the nearest before it. Half the table is never formed."""
    squares = points.square().sum(1, keepdim=True)
    ones = torch.ones_like(squares)
    left, right = torch.cat([-2 * points, squares, ones], 1), torch.cat([points, ones, squares], 1)
    later, nearest = points.new_full((_BLOCK, _BLOCK), torch.inf).triu_(), []
    for first in range(0, len(points), _BLOCK):
        table = left[first : first + _BLOCK] @ right[: first + _BLOCK].T
        table[:, first:].add_(later[: len(table), : len(table)])
        nearest.append(table.amin(1))
    return torch.cat(nearest).clamp_min_(0).sqrt_()
