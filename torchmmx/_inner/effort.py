"""How hard the inner search works. Every budget of the search is in this file.

An `Effort` holds two `Sweep`s, and the budgets for following the working set between them.
`effort_for` fits one of two tables to the problem: `_COSTLY` for a `RowWise` f, and `_CHEAP` for
any other. A caller can put a sweep of its own in their place, through `Maximizer.limit_effort`.
`Effort.widened` follows the working set itself, so a checkpoint needs no record of it.

An `Allowance` does the same for the evaluations of f that the solver makes outside the search.
"""

import math
from dataclasses import dataclass, replace

from torchmmx._sets import Chart

# These budgets are the same for every problem and every effort. First, those of an ascent:
ROUTINE_TOL = 1e-6  # of the range of f, if the caller gives none; later steps refine the peaks
THOROUGH_TOL = 1e-12  # the same for a thorough search, whose values are reported
FOLLOW_SLACK = 1e-2  # see `AscentGoal.slack`; low peaks need not be exact at a trial x
ROUND_SLACK = 1e-2  # the same for a further round, which needs only its highest peaks exactly
LAG = 30  # times the accuracy asked: an error of a third of the gain that a step of x promises
CATCH_UP_STEPS = 6  # beyond `Effort.steps`, for a peak that lags by more than that
MAX_PAIRS = 8  # of L-BFGS; more cost time in every step and seldom save one

# Only a pool's highest points compete to be starts, since the cost of comparing them is quadratic.
CANDIDATES_PER_START = 6
EXTRA_CANDIDATES = 96  # on top, so that a few starts still have a wide choice

# The later stages of a search end in ascents from so many of their points:
COORDINATE_STARTS = 7  # the best single changes of a coordinate search, besides their combination
ANNEALED_STARTS = 24  # the highest points that the walkers have met
EVOLVED_STARTS = 4  # the highest points of a population, which mostly share one hill
EARLY_STARTS = 24  # the best point of each of its first generations, which are on many hills
MEAN_STARTS = 8  # its means, from all through its evolution

SAMPLES_PER_CHOICE = 4  # fresh ones, for a discrete choice that has got no start from the pool
EXTREME_PER_SAMPLE = 7  # extreme points of the set, for each other sample in a survey of choices
REFINED_PIECES = 4  # into which a segment that may hide a narrow peak is divided
REFINED_LEVELS = 24  # of such divisions, each of which narrows it two or four times
REFINED_STARTS = 32  # the highest points that they have met

LEAST_POPULATION = 16  # a smaller one learns no trend, and is not evolved
POPULATION_GROWTH = 2  # from one batch of rounds to the next, to average over deeper hills
CURVATURE_PROBES_PER_DIMENSION = 2  # before annealing; in a box, the far end and one other place
MAX_CURVATURE_PROBES = 2048  # bounds their memory, which is quadratic in the dimension


@dataclass(frozen=True)
class Sweep:
    """One multistart search: evaluate f at `pool` samples, then ascend from `starts` of them."""

    pool: int
    starts: int
    steps: int  # of each ascent
    slack: float  # see `AscentGoal.slack`
    choices: int = 1  # in a set with at most so many discrete choices, each gets an ascent
    choice_samples: int = 0  # of each of those choices, where the pool has too few
    segments: int = 0  # that are divided to any depth for narrow peaks; with 0, none is divided
    coordinate_rounds: int = 0  # of coordinate search from the worst case, after the ascents
    # The rest is for a rugged f alone.
    walkers: int = 0  # that are annealed among the vertices
    jumps: int = 0  # of each walker
    population: int = 0  # of the evolution strategy, in the first rounds
    max_population: int = 0
    generations: int = 0
    rounds: int = 1  # of the whole search, at most
    agreeing: int = 1  # rounds that have to reach the best value, for the search to end sooner
    concurrent_rounds: int = 1  # rounds that run side by side, at most

    @property
    def variations(self) -> int:
        """How many variations of known cases are scored at a time, which cost half a pool."""
        return self.pool // 2

    def with_starts(self, starts: int, dim: int) -> "Sweep":
        """With at least so many starts, and a pool to choose them from."""
        pool = min(_POOL_PER_START * starts, _POOL_ENTRIES // dim)
        return replace(self, pool=max(self.pool, pool), starts=max(self.starts, starts))

    def scaled(self, factor: float, dim: int) -> "Sweep":
        """`factor` times the points, as far as memory allows. Rounds grow with its logarithm."""
        growth = min(factor, max(1, _POOL_ENTRIES / (self.pool * dim)))

        def grown(size: int) -> int:
            return math.ceil(growth * size)

        # Each fourfold effort asks for one more round that agrees, and allows two more in all.
        more = max(0, round(math.log2(factor) / 2)) if self.rounds > 1 else 0
        return replace(
            self,
            pool=max(grown(self.pool), min(self.pool, _LEAST_POOL)),
            starts=min(grown(self.starts), max(self.starts, _MAX_STARTS)),
            choices=math.ceil(factor * self.choices),  # in batches, so memory sets no limit
            choice_samples=math.ceil(factor * self.choice_samples),
            segments=grown(self.segments),
            walkers=grown(self.walkers),
            population=grown(self.population),
            max_population=grown(self.max_population),
            rounds=self.rounds + 2 * more,
            agreeing=self.agreeing + more,
        )


@dataclass(frozen=True)
class Effort:
    """The budgets of one `Maximizer`."""

    routine: Sweep  # at the start, and every `period` iterations
    thorough: Sweep  # before a result is reported
    sentinels: int  # see `Maximizer.sentinels`
    steps: int  # of the ascent that follows the peaks to a trial x
    spare: int  # peaks without weight that the working set keeps, and as many anchors
    patience: int  # iterations for which an anchor without weight is kept
    period: int  # iterations between routine searches
    most_peaks: int = 0  # up to which `widened` may raise `spare`

    @property
    def first_anchors(self) -> int:
        """How many random points of its pool the first search leaves in the working set."""
        return self.spare // 2

    def scaled(self, factor: float, dim: int) -> "Effort":
        """With the user's `effort`, which leaves the ascents as exact as they are."""
        routine, thorough = self.routine.scaled(factor, dim), self.thorough.scaled(factor, dim)
        return replace(self, routine=routine, thorough=thorough)

    def widened(self, weighted: int, dim: int) -> "Effort":
        """For a working set in which so many cases have weight. `self` if it has room for them."""
        spare = min(_PEAKS_PER_WEIGHT * weighted, self.most_peaks)
        if spare <= self.spare:
            return self
        routine, thorough = (s.with_starts(spare, dim) for s in (self.routine, self.thorough))
        return replace(self, routine=routine, thorough=thorough, spare=spare)

    def without_vmap(self, by_differences: bool) -> "Effort":
        """For an f that needs one backward pass per point: few points, and short ascents."""
        routine = replace(self.routine, steps=self.routine.steps // _ROUTINE_CUT)
        thorough = replace(self.thorough, steps=self.thorough.steps // _THOROUGH_FACTOR)
        effort = replace(
            _WITHOUT_VMAP, routine=routine, thorough=thorough, sentinels=self.sentinels
        )
        return replace(effort, steps=_STEPS_BY_DIFFERENCES) if by_differences else effort


# A costly f pays for every point. `effort_for` multiplies these pools by the dimension, and both
# the pools and the starts by the number of discrete choices.
_COSTLY = Effort(
    routine=Sweep(pool=32, starts=12, steps=5, slack=3e-2),
    thorough=Sweep(pool=128, starts=20, steps=25, slack=1e-3, choices=256),
    sentinels=0,
    steps=1,
    spare=6,
    patience=2,
    period=12,
)
_COSTLY_DIMENSIONS = 8  # beyond these, its pools grow no further
_COSTLY_CHOICES = 16  # nor its pools and starts beyond these

# Without vmap each point of the working set costs a backward pass, so the set is kept small.
_WITHOUT_VMAP = replace(_COSTLY, spare=2, patience=1, period=20)
_STEPS_BY_DIFFERENCES = 4  # towards a peak at a trial x: together about one pass of an adjoint

# Most other functions cost the same for one point as for a hundred. `effort_for` fits these
# budgets to the dimension, and to the points that one call can take.
_CHEAP = Effort(
    routine=Sweep(pool=256, starts=16, steps=40, slack=1e-2, walkers=64, jumps=24),
    thorough=Sweep(
        pool=4096,
        starts=96,
        steps=160,
        slack=1e-5,
        segments=256,
        walkers=128,
        jumps=48,
        population=512,
        max_population=1024,
        generations=30,
        rounds=8,
        agreeing=3,
        concurrent_rounds=3,
    ),
    sentinels=64,
    steps=10,
    spare=16,
    patience=12,
    period=10,
)
_MAX_EXTRA_STEPS = 500  # a quasi-Newton ascent gets one more step per dimension, up to this
_MAX_PEAKS = 128  # a solution can have n + 1 active peaks; the search allows for 2n, up to this
_PEAKS_PER_WEIGHT = 3  # and beyond it for so many per weighted case, since more may follow
_MAX_WIDENED = 2048  # if 2n is within this, as the weight problem takes cubic time
_POOL_PER_START = 8  # so that the starts are a selection
_ROUTINE_CALLS = 8  # of f, at most, to evaluate a routine pool
_THOROUGH_CALLS = 32  # and a thorough one, which is needed only a few times in a run
_POOL_PER_CHOICE = 32  # in a thorough pool, so that each choice's one start is a selection
_ROUTINE_CHOICE_CALLS = 4  # of f, at most, for one step of the ascents in all discrete choices
_THOROUGH_CHOICE_CALLS = 64  # and in a thorough search, which then takes some seconds
_SURVEY_SAMPLES = 512  # of each choice: they miss a hundredth of its boundary once in 90 times
_SURVEY_CALLS = 1024  # of f, at most, for those of all choices, which then take about a second
_SURVEY_ENTRIES = 2**24  # and their coordinates in all, which bound that time in many dimensions
_DENSE_DIMENSIONS = 2  # up to here a pool is so dense that the tails of a narrow peak show in it
_THOROUGH_FACTOR = 4  # ascent steps: thorough to routine, and routine to following a peak
_ROUTINE_CUT = 5  # divides the steps without vmap; the peaks then converge over several iterations
_LEAST_POOL = 16  # however low the user's effort
_POOL_ENTRIES = 2**24  # however high the effort; 128 MiB in float64
_MAX_STARTS = 512  # however high the effort, since choosing them takes quadratic time
_GENERATIONS_PER_DIMENSION = 5  # are added, since a larger covariance takes longer to learn
_MAX_GENERATIONS = 300  # each is a call of f that must wait for the one before
_POPULATION_PER_DIMENSION = 64  # times 1 + dim, since a few dimensions need no large population
_SLOW_CUT = 4  # divides populations, surveys and routine walkers, where projections are costly
_ROUTINE_VERTICES = 12  # dimensions from which the routine searches anneal too
_HUGE = 512  # in more dimensions evolution is too slow, and is left out
_HUGE_ROUNDS = 3  # and rounds seldom agree there, so only a few are run
_WORKING_SET_ENTRIES = 2**19  # bounds the memory of the spare points and their gradients


def effort_for(chart: Chart, n: int, batch: int, costly: bool) -> Effort:
    """The effort for n variables, where `batch` points fit in one call of f."""
    if costly:
        return _costly_effort(chart)
    steps = _CHEAP.routine.steps + min(chart.dim, _MAX_EXTRA_STEPS)
    peaks = min(2 * n, _MAX_PEAKS)
    starts = max(_CHEAP.routine.starts, peaks, 2 * min(chart.choices, _MAX_PEAKS))
    affordable_spare = _WORKING_SET_ENTRIES // max(n, chart.dim)
    return replace(
        _CHEAP,
        routine=_routine_sweep(chart, batch, starts, steps),
        thorough=_thorough_sweep(chart, batch, 2 * starts, _THOROUGH_FACTOR * steps, steps),
        sentinels=_CHEAP.sentinels if batch >= _CHEAP.routine.pool else 0,
        steps=steps // _THOROUGH_FACTOR,
        spare=max(2, min(max(_CHEAP.spare, peaks), affordable_spare)),
        most_peaks=2 * n if _MAX_PEAKS < 2 * n <= _MAX_WIDENED and _is_dense(chart) else 0,
    )


def _is_dense(chart: Chart) -> bool:
    """Whether a pool can cover the set so closely that every peak shows in it."""
    return 0 < len(chart.moving()) <= _DENSE_DIMENSIONS


def _costly_effort(chart: Chart) -> Effort:
    dim = min(chart.dim, _COSTLY_DIMENSIONS)
    choices = min(chart.choices, _COSTLY_CHOICES)

    def fitted(sweep: Sweep) -> Sweep:
        return replace(sweep, pool=sweep.pool * dim * choices, starts=sweep.starts * choices)

    return replace(_COSTLY, routine=fitted(_COSTLY.routine), thorough=fitted(_COSTLY.thorough))


def _routine_sweep(chart: Chart, batch: int, starts: int, steps: int) -> Sweep:
    sweep = _CHEAP.routine
    cut = _SLOW_CUT if chart.slow else 1
    return replace(
        sweep,
        pool=min(max(sweep.pool, _POOL_PER_START * starts), _ROUTINE_CALLS * batch),
        starts=min(starts, batch),
        steps=steps,
        choices=_ROUTINE_CHOICE_CALLS * batch,
        walkers=min(sweep.walkers // cut, batch) if chart.dim >= _ROUTINE_VERTICES else 0,
    )


def _thorough_sweep(
    chart: Chart, batch: int, starts: int, steps: int, coordinate_rounds: int
) -> Sweep:
    sweep = _CHEAP.thorough
    cut = _SLOW_CUT if chart.slow else 1
    population = min(sweep.population, _POPULATION_PER_DIMENSION * (1 + chart.dim))
    generations = sweep.generations + _GENERATIONS_PER_DIMENSION * chart.dim
    sweep = replace(
        sweep,
        pool=min(max(sweep.pool, _POOL_PER_CHOICE * chart.choices), _THOROUGH_CALLS * batch),
        starts=min(max(sweep.starts, starts), 2 * batch),
        steps=steps,
        choices=_THOROUGH_CHOICE_CALLS * batch,
        coordinate_rounds=coordinate_rounds,
        walkers=min(sweep.walkers, batch),
        population=population // cut,
        max_population=min(sweep.max_population // cut, batch),
        generations=min(generations, _MAX_GENERATIONS),
    )
    points = min(_SURVEY_CALLS * batch, _SURVEY_ENTRIES // chart.dim) // cut
    samples = min(_SURVEY_SAMPLES, points // chart.choices)
    if chart.choices > 1 and samples > sweep.pool // chart.choices:
        sweep = replace(sweep, choice_samples=samples)
    if not _is_dense(chart) or chart.choices > sweep.pool:
        sweep = replace(sweep, segments=0)
    if chart.dim <= 2:  # the pool covers a line or a plane, with all its vertices
        return replace(sweep, coordinate_rounds=0, walkers=0)
    if chart.dim > _HUGE:  # rounds side by side would only take more memory
        return replace(sweep, population=0, rounds=_HUGE_ROUNDS, concurrent_rounds=1)
    return sweep


@dataclass(frozen=True)
class Allowance:
    """What the solver may spend on one f, beside its trial points and the searches."""

    corrections: int  # second-order corrections of one trial step
    corrected_lengths: int  # step lengths that get them; with several, the search follows an arc
    repairs: int  # restoration steps that make the last point of an unfinished run feasible
    kink_samples: int  # for each variable, in a kink test: a kink may need a plane for each
    follow_accuracy: float  # of the peaks at a trial point, as a share of the promised gain
    search_accuracy: float  # of a thorough search, as a share of the least change of Φ that counts
    spare_gradients: bool  # whether gradients may be taken at other points, just to learn about f
    rows_share_a_pass: bool  # whether the gradient of every case comes with its value


CHEAP_ALLOWANCE = Allowance(
    corrections=3,
    corrected_lengths=4,
    repairs=20,
    kink_samples=12,
    follow_accuracy=1e-3,
    search_accuracy=1e-3,
    spare_gradients=True,
    rows_share_a_pass=False,
)
COSTLY_ALLOWANCE = Allowance(
    corrections=1,
    corrected_lengths=1,
    repairs=4,
    kink_samples=3,
    follow_accuracy=1e-2,
    search_accuracy=1e-1,
    spare_gradients=False,
    rows_share_a_pass=True,
)
