"""The largest f(x, ·) over one set: global searches, and following the working set between them.

`Maximizer` serves a set with a continuous part, `Enumerator` a finite one, and `Scenarios` turns
either into the exchange method's list of fixed points. `maximizer_for` chooses among them.
"""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Generator, Tensor

from torchmmx._numerics import seeded_generator

from . import stencil
from .affine import affine_peaks, may_be_affine
from .ascent import AscentGoal, ValueAndGradient, climb
from .cases import SAME, Cases, distances, prune, undefined_as_lowest
from .effort import (
    CATCH_UP_STEPS,
    CHEAP_ALLOWANCE,
    COSTLY_ALLOWANCE,
    FOLLOW_SLACK,
    LAG,
    MAX_PAIRS,
    Effort,
    Sweep,
    effort_for,
)
from .function import Function, Interruption, RowWise, default_batch
from .movement import movement_root
from .search import SIGNIFICANT, Search

_JUMP = 0.1  # a peak that moves farther than this leaves an anchor behind
_ROOMY = 32  # peaks that lie about that far apart on a line; more are closer in proportion
_DIFFERENCE = 1e-2  # of a peak's reach, over which its curvature is measured
_ROUNDING_ULPS = 4  # f is a few operations at least
_PROBE_POOL = 8  # the size of the sample from which `probe` takes its points
_PROBE_POINTS = 3  # the fewest rows that `RowGradients` batches
_AGREEMENT = 5e-2  # of differences with autograd; an adjoint on coarse steps errs by less

# For a finite set:
_MAX_MEMBERS = 2**24  # float32, the working dtype on MPS, holds their numbers exactly up to here
_KEEP_ALL = 3  # times `spare`: so few members are not worth a selection
_IMPATIENCE = 4  # idle members go this much sooner than anchors, as every step scores them anyway


class Maximizer:
    """Searches a set with a continuous part. Tolerances and values are in the units of f."""

    def __init__(self, function: Function, generator: Generator, effort: float = 1.0) -> None:
        self.function = function
        self.chart = function.chart
        self.generator = generator
        self.costly = isinstance(function.f, RowWise)
        self.allowance = COSTLY_ALLOWANCE if self.costly else CHEAP_ALLOWANCE
        self.negligible = function.f.negligible if isinstance(function.f, RowWise) else 0.0
        self.extra_starts = function.f.extra_starts if isinstance(function.f, RowWise) else None
        n, m = function.argument.size, self.chart.dim
        self._effort = effort_for(self.chart, n, default_batch(n, m), self.costly).scaled(effort, m)
        self.pairs = 0 if self.chart.finite else min(2 * m - 1, MAX_PAIRS)  # of L-BFGS
        # Random points of the last search's pool. `follow` evaluates them at every trial x, to
        # notice a peak that rises between searches.
        self.sentinels = torch.empty(0, m, dtype=self.chart.place.working, device=self.device)
        # See `AscentGoal.floor`. A constraint has 0, since its peaks far below that do not bind.
        self.floor = -torch.inf
        self.undefined: Tensor | None = None  # a point of the last search where f was NaN or +inf
        self.by_differences = False  # whether values alone can lead an ascent; see `probe`
        self.saturated = True  # whether the last thorough search had stopped finding new maxima

    @property
    def device(self) -> torch.device:
        return self.chart.place.device

    @property
    def effort(self) -> Effort:
        """The budgets, which shrink once vmap has failed to pass through f."""
        if self.function.rows.batched is not False:
            return self._effort
        return self._effort.without_vmap(self.by_differences)

    def effort_at(self, cases: Cases | None) -> Effort:
        """The budgets for this working set, which grow with the number of its weighted cases."""
        effort = self.effort
        if cases is None or not effort.most_peaks:
            return effort
        return effort.widened(int(cases.weight.count_nonzero()), self.chart.dim)

    def is_crowded(self, cases: Cases) -> bool:
        """Whether so many cases have weight that every step raises peaks between them."""
        return self.effort_at(cases).spare > self.effort.spare

    def reach(self, cases: Cases) -> float:
        """How far a peak of this working set may move, and still be the same case."""
        if not self.is_crowded(cases):
            return _JUMP
        return _JUMP * (_ROOMY / self.effort_at(cases).spare) ** (1 / len(self.chart.moving()))

    def unvisited(self) -> str:
        """A sentence to say that not every discrete choice gets an ascent; empty if each does."""
        choices, limit = self.chart.choices, self.effort.thorough.choices
        if self.chart.finite or choices <= limit:
            return ""
        return (
            f"The set of {self.function.name} has {choices:,} combinations of finite members and "
            f"parts of unions, and only up to {limit:,} are each searched. These were sampled, so "
            "a worse case may exist: raise effort in proportion."
        )

    def evaluator(self, x: Tensor, exact: bool) -> ValueAndGradient:
        """f and its gradient in u at x. What decides a result must be `exact`: from autograd."""
        if self.by_differences and not exact:
            return partial(self.function.value_and_gradient_by_differences, x)
        return partial(self.function.value_and_gradient, x)

    def limit_effort(self, sweep: Sweep) -> None:
        """Use `sweep` for every global search from now on, the thorough ones included."""
        self._effort = replace(self._effort, routine=sweep, thorough=sweep, most_peaks=0)

    def noise(self, magnitude: float) -> float:
        """The error to expect in a value of this size."""
        own = self.function.f.noise if isinstance(self.function.f, RowWise) else 0.0
        return own + _ROUNDING_ULPS * torch.finfo(self.chart.place.dtype).eps * abs(magnitude)

    def first_search(self, x: Tensor) -> Cases:
        """The search at a run's start. A run needs a case to report, even if it is interrupted."""
        self.undefined = None
        search = Search(self, x, self.effort, None, thorough=False)
        try:
            return search.run(None)
        except Interruption:
            return search.best_sample()

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        """Search all of Y from fresh points, and add the peaks found to `known`.

        The worst case comes first. With no `tolerance`, the ascents take one from the range of f.
        """
        self.undefined = None
        search = Search(self, x, self.effort_at(known), tolerance, thorough)
        cases = search.run(known)
        if thorough:
            self.saturated = search.saturated
        return cases

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        """The working set at a new x, and the new value of each old member; None if f is undefined.

        Work stops early once a value exceeds `ceiling`, since the caller will then reject x.
        """
        if not self.is_crowded(cases):
            return self._follow(x, cases, tolerance, ceiling)
        # Too many peaks come and go for the sentinels to notice. A search finds them all at once,
        # which pays even at a rejected x, since the next direction then allows for them.
        followed = self._follow(x, cases, tolerance, torch.inf)
        if followed is None:
            return None
        undefined = self.undefined  # speaks of the iterate, which x may never become
        search = Search(self, x, self.effort_at(cases), tolerance, thorough=False)
        found = search.run_to_end(followed[0])
        self.undefined = undefined
        return found, followed[1]

    def _follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float
    ) -> tuple[Cases, Tensor] | None:
        count, reach = len(cases), self.reach(cases)
        evaluate = self.evaluator(x, exact=False)
        u = torch.cat([cases.u, self.sentinels])
        value, gradient = evaluate(u)
        top = float(value.max())
        if not -torch.inf < top < torch.inf:
            return None
        cases = replace(cases, value=value[:count])
        seeks_closed_form = top <= ceiling and not self.costly
        affine = seeks_closed_form and may_be_affine(self.chart, u, value, gradient)
        if len(self.sentinels):  # the highest of them joins the working set
            sentinel = count + value[count:].argmax(0, keepdim=True)
            cases += self.anchors(u[sentinel], value[sentinel])
            gradient = torch.cat([gradient[:count], gradient[sentinel]])
        if top > ceiling:
            return self.pruned(cases), value[:count]

        index = self._worth_ascending(cases).nonzero()[:, 0]
        before = cases[index]
        gradient, noise = gradient[index], self.noise(top)
        goal = AscentGoal(tolerance, FOLLOW_SLACK, self.effort.steps, noise, ceiling, self.floor)
        if self.negligible:
            # Peaks that lag far behind, as on a narrow ridge, would excuse real losses of x.
            lag = LAG * max(tolerance, self.negligible)
            goal = replace(goal, extra_steps=CATCH_UP_STEPS, lag=lag)
        closed_form = affine_peaks(evaluate, self.chart, before, gradient) if affine else None
        after = closed_form or climb(evaluate, self.chart, before, gradient, reach, goal)
        # A peak that moved little is the same case at a new place, and takes its weight along.
        # Any other start stays behind as an anchor, and the peak above it is a new case.
        tracked = before.peak & ((after.u - before.u).norm(dim=1) <= reach)
        anchors = _left_behind(cases, torch.zeros_like(cases.peak).index_put((index,), tracked))
        new_values = cases.value.index_put((index,), after.value.where(tracked, before.value))
        after = replace(after, weight=after.weight * tracked)
        if closed_form and (others := self._highest_choices(evaluate)):
            after += others
        return self.pruned(after + anchors), new_values[:count]

    def _highest_choices(self, evaluate: ValueAndGradient) -> Cases | None:
        """The peaks of the highest discrete choices, where f is affine in each.

        Each choice then costs two points, so all can be scored at every x, as in a finite set.
        That includes the choices of the working set, whose repeated peaks `pruned` merges.
        """
        if not 1 < self.chart.choices <= self.effort.routine.choices:
            return None
        u = self._point_of_each_choice
        value, gradient = evaluate(u)
        peaks = affine_peaks(evaluate, self.chart, self.anchors(u, value), gradient)
        return peaks and peaks.highest(self.effort.spare)

    @cached_property
    def _point_of_each_choice(self) -> Tensor:
        numbers = torch.arange(self.chart.choices, device=self.device)
        return self.chart.sample_choices(numbers, seeded_generator())

    def include(self, x: Tensor, cases: Cases, u: Tensor) -> Cases:
        """`cases` and the points u, as anchors at x."""
        added = self.anchors(u, self.function.taped_values(x, u).nan_to_num(-torch.inf))
        return prune(cases + added, len(cases) + len(u), torch.inf)

    def movement(self, x: Tensor, cases: Cases) -> Tensor:
        """A factor of the curvature in x that the weighted peaks add: see `movement_root`."""
        noise = SIGNIFICANT * self.noise(float(cases.value[0]))
        length = _DIFFERENCE * self.reach(cases)
        return movement_root(self.function, x, cases[cases.weight > 0], length, noise)

    def probe(self, x: Tensor) -> None:
        """Find out whether vmap passes through f, before the first search depends on it.

        What stops vmap is mostly an adjoint, whose pass costs several forward ones. Differences
        in y then take its place between thorough searches, if they are seen to agree with it.
        """
        function, chart = self.function, self.chart
        if not len(x) or chart.finite or self.costly:
            return
        u = chart.sample(_PROBE_POOL, seeded_generator())[:_PROBE_POINTS]
        function.jacobian(x, u)
        if function.rows.batched is False and stencil.suits(chart, function.max_batch):
            exact = function.value_and_gradient(x, u)[1]
            estimate = function.value_and_gradient_by_differences(x, u)[1]
            on_face = chart.face(u, exact).restrict(torch.stack([estimate - exact, exact], 1))
            error, gradient = on_face.unbind(1)
            self.by_differences = bool(error.norm() < _AGREEMENT * gradient.norm())

    def _worth_ascending(self, cases: Cases) -> Tensor:
        """A mask of the peaks, and of anchors that may lie in the basin of an unknown one."""
        to_peak, nearest = distances(cases.u, cases.u).masked_fill(~cases.peak, torch.inf).min(1)
        above_nearest_peak = (cases.value > cases.value[nearest]) | to_peak.isinf()
        # An anchor below every weighted point cannot matter, even if its nearest peak is lower.
        lowest_weighted = cases.value.masked_fill(cases.weight == 0, torch.inf).min()
        promising = above_nearest_peak & (cases.value >= lowest_weighted)
        worthwhile = cases.peak | promising | (cases.value == cases.value.max())
        return worthwhile if self.costly else worthwhile | (cases.weight > 0)

    def note_undefined(self, u: Tensor, value: Tensor) -> None:
        """Remember a point of u whose value is NaN or +inf, for the message."""
        undefined = u[~(value < torch.inf)]
        if len(undefined):
            self.undefined = undefined[:1]

    def anchors(self, u: Tensor, value: Tensor) -> Cases:
        return Cases.at(u, value, self.pairs)

    def pruned(self, cases: Cases) -> Cases:
        effort = self.effort
        return prune(cases, self.effort_at(cases).spare, effort.patience, anchors=effort.spare)


def _left_behind(cases: Cases, moved: Tensor) -> Cases:
    """`cases` as anchors. Those in the mask `moved` get a value of -inf, which `prune` drops."""
    return replace(
        cases,
        value=cases.value.masked_fill(moved, -torch.inf),
        weight=cases.weight * ~moved,
        peak=torch.zeros_like(moved),
        position_error=torch.full_like(cases.position_error, SAME),
        value_error=torch.zeros_like(cases.value_error),
    )


class Enumerator(Maximizer):
    """Scores every member of a finite set at every x.

    The working set keeps the weighted members, the highest ones, and the highest local peaks of
    the list.
    """

    def __init__(self, function: Function, generator: Generator) -> None:
        super().__init__(function, generator)
        if self.chart.choices > _MAX_MEMBERS:
            raise ValueError(
                f"the set of {function.name} has {self.chart.choices} members, and every one is "
                f"scored at each step. Use at most {_MAX_MEMBERS}, or a continuous set."
            )
        self.members = self.chart.member(torch.arange(self.chart.choices, device=self.device))

    def first_search(self, x: Tensor) -> Cases:
        return self.search(x, None, None)

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        value = self.function.taped_values(x, self.members)
        self.undefined = None
        self.note_undefined(self.members, value)
        return self._choose(undefined_as_lowest(value), known)

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        value = self.function.taped_values(x, self.members)
        if not -torch.inf < float(value.max()) < torch.inf:
            return None
        return self._choose(value, cases), value.index_select(0, self.chart.choice_of(cases.u))

    def _choose(self, value: Tensor, known: Cases | None) -> Cases:
        """The working set, highest first, from the values of all members."""
        weight = torch.zeros_like(value)
        idle = torch.full_like(value, torch.inf)
        if known is not None:
            numbers = self.chart.choice_of(known.u)
            weight.index_copy_(0, numbers, known.weight)
            idle.index_copy_(0, numbers, known.idle)
        if len(value) > _KEEP_ALL * self.effort.spare:
            value = value.where(self._wanted(value, idle), -torch.inf)
        value, index = value.sort(descending=True, stable=True)
        count = int((value > -torch.inf).count_nonzero())
        u, weight, idle = (
            field.index_select(0, index[:count]) for field in (self.members, weight, idle)
        )
        cases = self.anchors(u, value[:count])
        return replace(cases, weight=weight, idle=idle.clamp_max_(self.effort.patience))

    def _wanted(self, value: Tensor, idle: Tensor) -> Tensor:
        """A mask of the members that the working set keeps."""
        spare = self.effort.spare
        # On a grid the highest members crowd around one peak, and the others would be missed.
        padded = torch.constant_pad_nd(value, (1, 1), -torch.inf)
        peaks = value.masked_fill((value < padded[2:]) | (value <= padded[:-2]), -torch.inf)
        index = torch.cat([value.topk(spare).indices, peaks.topk(spare).indices])
        return (idle <= self.effort.patience // _IMPATIENCE).index_fill(0, index, True)


class Scenarios(Maximizer):
    """The exchange method's view of a set: fixed points, to which only a search adds."""

    def __init__(self, searcher: Maximizer) -> None:
        super().__init__(searcher.function, searcher.generator)
        self.searcher = searcher

    def unvisited(self) -> str:
        return self.searcher.unvisited()

    def is_crowded(self, cases: Cases) -> bool:
        return False  # a scenario never moves

    def first_search(self, x: Tensor) -> Cases:
        return self._adopted(self.searcher.first_search(x), None)

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        return self._adopted(self.searcher.search(x, known, tolerance, thorough), known)

    def _adopted(self, found: Cases, known: Cases | None) -> Cases:
        """`known`, and what the searcher has `found` to be worse."""
        self.undefined = self.searcher.undefined
        self.saturated = self.searcher.saturated
        found = replace(found, value_error=0 * found.value_error)
        if known is None:
            return found
        # Appended, not merged: a scenario is never given up for a neighbour.
        worse = found[found.value > known.value.max()]
        cases = known + replace(worse, weight=0 * worse.weight)
        return cases[cases.value.argsort(descending=True, stable=True)]

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        value = self.function.taped_values(x, cases.u)
        if not value.isfinite().all():
            return None
        return replace(cases, value=value)[value.argsort(descending=True, stable=True)], value


def maximizer_for(
    function: Function, generator: Generator, exchange: bool = False, effort: float = 1.0
) -> Maximizer:
    finite = function.chart.finite
    searcher = Enumerator(function, generator) if finite else Maximizer(function, generator, effort)
    return Scenarios(searcher) if exchange else searcher
