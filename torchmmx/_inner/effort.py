"""How hard the inner search works. Every budget of the search is in this file."""

import math
from dataclasses import dataclass, replace

from torchmmx._sets import Chart


@dataclass(frozen=True)
class Sweep:
    """One multistart search: evaluate f at `pool` samples, then ascend from `starts` of them."""

    pool: int
    starts: int
    steps: int  # of each ascent
    slack: float  # see `ascent.Goal`
    coordinate_rounds: int = 0  # of coordinate search from the worst case, after the ascents
    # The rest is for a rugged f alone.
    walkers: int = 0  # that are annealed among the vertices
    jumps: int = 0  # of each walker
    population: int = 0  # of the evolution strategy, in the first rounds
    max_population: int = 0
    generations: int = 0
    rounds: int = 1  # of the whole search, at most
    agreeing: int = 1  # rounds that have to reach the best value, for the search to end sooner
    abreast: int = 1  # rounds that run side by side, at most

    def scaled(self, factor: float, dim: int) -> "Sweep":
        """`factor` times the points, as far as memory allows. Rounds grow with its logarithm."""
        growth = min(factor, max(1, _POOL_ENTRIES / (self.pool * dim)))
        sizes = ("pool", "starts", "walkers", "population", "max_population")
        grown = {name: math.ceil(growth * getattr(self, name)) for name in sizes}
        grown["pool"] = max(grown["pool"], min(self.pool, _LEAST_POOL))
        grown["starts"] = min(grown["starts"], max(self.starts, _MAX_STARTS))
        more = max(0, round(math.log2(factor) / 2)) if self.rounds > 1 else 0
        return replace(self, **grown, rounds=self.rounds + 2 * more, agreeing=self.agreeing + more)


@dataclass(frozen=True)
class Effort:
    routine: Sweep
    thorough: Sweep  # before a result is reported
    sentinels: int  # see `Maximizer.scouts`
    steps: int  # of the ascent that follows the peaks to a trial x
    spare: int  # peaks without weight that the working set keeps, and as many anchors
    patience: int  # iterations for which an anchor without weight is kept
    period: int  # iterations between routine searches

    def scaled(self, factor: float, dim: int) -> "Effort":
        """With the user's `effort`, which leaves the ascents as exact as they are."""
        routine, thorough = self.routine.scaled(factor, dim), self.thorough.scaled(factor, dim)
        return replace(self, routine=routine, thorough=thorough)

    def without_vmap(self, by_differences: bool) -> "Effort":
        """For an f that needs one backward pass per point: few points, and short ascents."""
        routine = replace(self.routine, steps=self.routine.steps // _ROUTINE_CUT)
        thorough = replace(self.thorough, steps=self.thorough.steps // _THOROUGH_FACTOR)
        effort = replace(
            _WITHOUT_VMAP, routine=routine, thorough=thorough, sentinels=self.sentinels
        )
        return replace(effort, steps=_STEPS_BY_DIFFERENCES) if by_differences else effort


# A costly f pays for every point. Pools are per dimension; pools and starts, per discrete choice.
_COSTLY = Effort(
    routine=Sweep(pool=32, starts=12, steps=5, slack=3e-2),
    thorough=Sweep(pool=128, starts=20, steps=25, slack=1e-3),
    sentinels=0,
    steps=1,
    spare=6,
    patience=2,
    period=12,
)
_COSTLY_DIMENSIONS, _COSTLY_CHOICES = 8, 16  # beyond these, its searches grow no further
_WITHOUT_VMAP = replace(_COSTLY, spare=2, patience=1, period=20)
_STEPS_BY_DIFFERENCES = 4  # towards a peak at a trial x: together about one pass of an adjoint

# Most other functions cost the same for one point as for a hundred. These are the least budgets.
_CHEAP = Effort(
    routine=Sweep(pool=256, starts=16, steps=40, slack=1e-2, walkers=64, jumps=24),
    thorough=Sweep(
        pool=4096,
        starts=96,
        steps=160,
        slack=1e-5,
        walkers=128,
        jumps=48,
        population=512,
        max_population=1024,
        generations=30,
        rounds=8,
        agreeing=3,
        abreast=3,
    ),
    sentinels=64,
    steps=10,
    spare=16,
    patience=12,
    period=10,
)
_MAX_EXTRA_STEPS = 500  # a quasi-Newton ascent gets one more step per dimension, up to this
_MAX_PEAKS = 128  # a solution can have n + 1 active peaks; the search allows for 2n, up to this
_POOL_PER_START = 8  # so that the starts are a selection
_ROUTINE_CALLS, _THOROUGH_CALLS = 8, 32  # of f, at most, to evaluate a pool
_THOROUGH_FACTOR = 4  # ascent steps: thorough to routine, and routine to following a peak
_ROUTINE_CUT = 5  # without vmap; the peaks then converge over several iterations
_LEAST_POOL = 16  # however low the user's effort
_POOL_ENTRIES, _MAX_STARTS = 2**24, 512  # however high; choosing starts takes quadratic memory
_GENERATIONS_PER_DIMENSION, _MAX_GENERATIONS = 5, 300
_POPULATION_PER_DIMENSION = 64  # on top of as many; a few dimensions need no more
_SLOW_CUT = 4  # of populations and of the routine search's walkers, where projections are costly
_ROUTINE_VERTICES = 12  # dimensions from which the routine searches anneal too
_HUGE, _HUGE_ROUNDS = 512, 3  # in more dimensions, rounds seldom agree and evolution is too slow
_WORKING_SET_ENTRIES = 2**19  # bounds the memory of the spare points and their gradients


def effort_for(chart: Chart, n: int, width: int, costly: bool) -> Effort:
    """The effort for n variables, where `width` points fit in one call of f."""
    if costly:
        dim, choices = min(chart.dim, _COSTLY_DIMENSIONS), min(chart.choices, _COSTLY_CHOICES)
        routine, thorough = (
            replace(sweep, pool=sweep.pool * dim * choices, starts=sweep.starts * choices)
            for sweep in (_COSTLY.routine, _COSTLY.thorough)
        )
        return replace(_COSTLY, routine=routine, thorough=thorough)
    routine, thorough = _CHEAP.routine, _CHEAP.thorough
    steps = routine.steps + min(chart.dim, _MAX_EXTRA_STEPS)
    peaks = min(2 * n, _MAX_PEAKS)
    starts = max(routine.starts, peaks, 2 * min(chart.choices, _MAX_PEAKS))
    cut, huge = _SLOW_CUT if chart.slow else 1, chart.dim > _HUGE
    generations = thorough.generations + _GENERATIONS_PER_DIMENSION * chart.dim
    population = min(thorough.population, _POPULATION_PER_DIMENSION * (1 + chart.dim))
    return replace(
        _CHEAP,
        routine=replace(
            routine,
            pool=min(max(routine.pool, _POOL_PER_START * starts), _ROUTINE_CALLS * width),
            starts=min(starts, width),
            steps=steps,
            walkers=min(routine.walkers // cut, width) if chart.dim >= _ROUTINE_VERTICES else 0,
        ),
        thorough=replace(
            thorough,
            pool=min(max(thorough.pool, _POOL_PER_START * chart.choices), _THOROUGH_CALLS * width),
            starts=min(max(thorough.starts, 2 * starts), 2 * width),
            steps=_THOROUGH_FACTOR * steps,
            coordinate_rounds=steps if chart.dim > 2 else 0,  # the pool covers a plane
            walkers=min(thorough.walkers, width) if chart.dim > 2 else 0,
            population=0 if huge else population // cut,
            max_population=min(thorough.max_population // cut, width),
            generations=min(generations, _MAX_GENERATIONS),
            rounds=_HUGE_ROUNDS if huge else thorough.rounds,
            abreast=1 if huge else thorough.abreast,  # which would only take more memory
        ),
        sentinels=_CHEAP.sentinels if width >= routine.pool else 0,
        steps=steps // _THOROUGH_FACTOR,
        spare=max(2, min(max(_CHEAP.spare, peaks), _WORKING_SET_ENTRIES // max(n, chart.dim))),
    )
