"""The largest f(x, ·) over one set: global searches, and following the working set between them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from . import stencil
from .ascent import AscentGoal, Slopes, climb
from .cases import SAME, Cases, distances, prune
from .effort import Effort, Sweep, effort_for
from .function import Function, RowWise, default_batch
from .search import Search

JUMP = 0.1  # a peak that moves farther than this leaves an anchor behind
_ROUNDING_ULPS = 4  # f is a few operations at least
_MAX_PAIRS = 8  # of L-BFGS; more cost time in every step and seldom save one
_FOLLOW_SLACK = 1e-2  # see `Goal.slack`; low peaks need not be exact at a trial x
_PROBE_POOL, _PROBE_POINTS = 8, 3  # three rows are the fewest that `RowGradients` batches
_AGREEMENT = 5e-2  # of differences with autograd; an adjoint on coarse steps errs by less


class Maximizer:
    """Searches a set with a continuous part. Tolerances and values are in the units of f."""

    def __init__(self, function: Function, generator: Generator, effort: float = 1.0) -> None:
        self.function, self.chart, self.generator = function, function.chart, generator
        self.costly = isinstance(function.f, RowWise)
        self.negligible = function.f.negligible if isinstance(function.f, RowWise) else 0.0
        self.extra_starts = function.f.extra_starts if isinstance(function.f, RowWise) else None
        n, m = function.argument.size, self.chart.dim
        self._effort = effort_for(self.chart, n, default_batch(n, m), self.costly).scaled(effort, m)
        self.pairs = 0 if self.chart.finite else min(2 * m - 1, _MAX_PAIRS)
        # Random points of the last search's pool. `follow` evaluates them at every trial x, to
        # notice a peak that rises between searches.
        self.sentinels = torch.empty(0, m, dtype=self.chart.place.working, device=self.device)
        self.floor = -torch.inf  # see `Goal.floor`; 0 for a constraint, whose low peaks are slack
        self.undefined: Tensor | None = None  # a point of the last search where f was NaN or +inf
        self.by_differences = False  # whether values alone can lead an ascent; see `probe`
        self.saturated = True  # whether the last thorough search had stopped finding new maxima

    @property
    def device(self) -> torch.device:
        return self.chart.place.device

    @property
    def effort(self) -> Effort:
        if self.function.rows.batched is not False:
            return self._effort
        return self._effort.without_vmap(self.by_differences)

    def slopes(self, x: Tensor, exact: bool) -> Slopes:
        """f and its gradient in u at x. What decides a result must be `exact`: from autograd."""
        rough = self.by_differences and not exact
        return partial(self.function.slopes_by_differences if rough else self.function.slopes, x)

    def limit_effort(self, sweep: Sweep) -> None:
        """Use `sweep` for every global search from now on, the thorough ones included."""
        self._effort = replace(self._effort, routine=sweep, thorough=sweep)

    def noise(self, magnitude: float) -> float:
        """The error to expect in a value of this size."""
        own = self.function.f.noise if isinstance(self.function.f, RowWise) else 0.0
        return own + _ROUNDING_ULPS * torch.finfo(self.chart.place.dtype).eps * abs(magnitude)

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        """Search all of Y from fresh points, and add the peaks found to `known`."""
        self.undefined = None
        search = Search(self, x, tolerance, thorough)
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
        count, slopes = len(cases), self.slopes(x, exact=False)
        u = torch.cat([cases.u, self.sentinels])
        value, gradient = slopes(u)
        top = float(value.max())
        if not -torch.inf < top < torch.inf:
            return None
        cases = replace(cases, value=value[:count])
        if len(self.sentinels):
            scout = count + value[count:].argmax(0, keepdim=True)
            cases += self.anchors(u[scout], value[scout])
            gradient = torch.cat([gradient[:count], gradient[scout]])
        if top > ceiling:
            return self.pruned(cases), value[:count]

        index = self._worth_ascending(cases).nonzero()[:, 0]
        before = cases[index]
        goal = AscentGoal(
            tolerance, _FOLLOW_SLACK, self.effort.steps, self.noise(top), ceiling, self.floor
        )
        after = climb(slopes, self.chart, before, gradient[index], JUMP, goal)
        # A peak that moved little replaces its old position, which a value of -inf removes.
        tracked = before.peak & ((after.u - before.u).norm(dim=1) <= JUMP)
        gone = torch.zeros_like(cases.peak).index_put((index,), tracked)
        anchors = replace(
            cases,
            value=cases.value.masked_fill(gone, -torch.inf),
            weight=cases.weight * ~gone,
            peak=torch.zeros_like(gone),
            position_error=torch.full_like(cases.position_error, SAME),
            value_error=torch.zeros_like(cases.value_error),
        )
        carried = cases.value.index_put((index,), torch.where(tracked, after.value, before.value))
        after = replace(after, weight=after.weight * tracked)
        return self.pruned(after + anchors), carried[:count]

    def include(self, x: Tensor, cases: Cases, u: Tensor) -> Cases:
        """`cases` and the points u, as anchors at x."""
        added = self.anchors(u, self.function.taped_values(x, u).nan_to_num(-torch.inf))
        return prune(cases + added, len(cases) + len(u), torch.inf)

    def probe(self, x: Tensor) -> None:
        """Find out whether vmap passes through f, before the first search depends on it.

        What stops vmap is mostly an adjoint, whose pass costs several forward ones. Differences
        in y then take its place between thorough searches, if they are seen to agree with it.
        """
        function, chart = self.function, self.chart
        if not len(x) or chart.finite or self.costly:
            return
        u = chart.sample(_PROBE_POOL, Generator("cpu").manual_seed(0))[:_PROBE_POINTS]
        function.jacobian(x, u)
        if function.rows.batched is False and stencil.suits(chart, function.max_batch):
            exact, rough = function.slopes(x, u)[1], function.slopes_by_differences(x, u)[1]
            error, whole = (
                chart.face(u, exact).restrict(torch.stack([rough - exact, exact], 1)).unbind(1)
            )
            self.by_differences = bool(error.norm() < _AGREEMENT * whole.norm())

    def _worth_ascending(self, cases: Cases) -> Tensor:
        """A mask of the peaks, and of anchors that may lie in the basin of an unknown one."""
        apart = distances(cases.u, cases.u).masked_fill(~cases.peak, torch.inf)
        nearest = apart.min(1)
        rising = (cases.value > cases.value[nearest.indices]) | nearest.values.isinf()
        # An anchor below every weighted point cannot matter, even if its nearest peak is lower.
        rising &= cases.value >= cases.value.masked_fill(cases.weight == 0, torch.inf).min()
        rising |= cases.value == cases.value.max()
        return cases.peak | rising if self.costly else cases.peak | rising | (cases.weight > 0)

    def note_undefined(self, u: Tensor, value: Tensor) -> None:
        undefined = u[~(value < torch.inf)]
        if len(undefined):
            self.undefined = undefined[:1]

    def anchors(self, u: Tensor, value: Tensor) -> Cases:
        return Cases.at(u, value, self.pairs)

    def pruned(self, cases: Cases) -> Cases:
        return prune(cases, self.effort.spare, self.effort.patience)


_MAX_MEMBERS = 2**24
_KEEP_ALL = 3  # times `spare`: so few members are not worth a selection
_IMPATIENCE = 4  # idle members go this much sooner than anchors, as every step scores them anyway


class Enumerator(Maximizer):
    """Keeps the weighted members, the highest ones, and the highest local peaks of the list."""

    def __init__(self, function: Function, generator: Generator) -> None:
        super().__init__(function, generator)
        if self.chart.choices > _MAX_MEMBERS:
            raise ValueError(
                f"the set of {function.name} has {self.chart.choices} members, and every one is "
                f"scored at each step. Use at most {_MAX_MEMBERS}, or a continuous set."
            )
        self.members = self.chart.member(torch.arange(self.chart.choices, device=self.device))

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        value = self.function.taped_values(x, self.members)
        self.undefined = None
        self.note_undefined(self.members, value)
        return self._choose(value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), known)

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        value = self.function.taped_values(x, self.members)
        if not -torch.inf < float(value.max()) < torch.inf:
            return None
        return self._choose(value, cases), value[self._numbers(cases.u)]

    def _choose(self, value: Tensor, known: Cases | None) -> Cases:
        weight, idle = torch.zeros_like(value), torch.full_like(value, torch.inf)
        if known is not None:
            numbers = self._numbers(known.u)
            weight[numbers], idle[numbers] = known.weight, known.idle
        wanted = value.masked_fill(~self._wanted(value, idle), -torch.inf)
        index = wanted.argsort(descending=True, stable=True)[: int((wanted > -torch.inf).sum())]
        cases = self.anchors(self.members[index], value[index])
        return replace(
            cases, weight=weight[index], idle=idle[index].clamp_max(self.effort.patience)
        )

    def _wanted(self, value: Tensor, idle: Tensor) -> Tensor:
        spare = self.effort.spare
        if len(value) <= _KEEP_ALL * spare:
            return torch.ones_like(value, dtype=torch.bool)
        # On a grid the highest members crowd around one peak, and the others would be missed.
        padded = torch.constant_pad_nd(value, (1, 1), -torch.inf)
        peaks = value.masked_fill((value < padded[2:]) | (value <= padded[:-2]), -torch.inf)
        index = torch.cat([value.topk(spare).indices, peaks.topk(spare).indices])
        return (idle <= self.effort.patience // _IMPATIENCE).index_fill(0, index, True)

    def _numbers(self, u: Tensor) -> Tensor:
        """The inverse of `chart.member`: coordinates are the digits of a member's number."""
        number = u[:, 0]
        for digit in range(1, self.chart.dim):
            number = number * (self.members[-1, digit] + 1) + u[:, digit]
        return number.long()


class Scenarios(Maximizer):
    """The exchange method's view of a set: fixed points, to which only a search adds."""

    def __init__(self, searcher: Maximizer) -> None:
        super().__init__(searcher.function, searcher.generator)
        self.searcher = searcher

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        found = self.searcher.search(x, known, tolerance, thorough)
        self.undefined, self.saturated = self.searcher.undefined, self.searcher.saturated
        found = replace(found, value_error=0 * found.value_error)
        if known is None:
            return found
        # Appended, not merged: a scenario is never given up for a neighbour.
        cases = known + replace(found, weight=0 * found.weight)[found.value > known.value.max()]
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
