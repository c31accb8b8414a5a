"""The largest f(x, ·) over one set: global searches, and following the working set between them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from torchmmx._sets import shuffled

from .ascent import Goal, climb
from .cases import SAME, Cases, distances, prune
from .effort import Effort, Sweep, effort_for
from .function import Function, default_batch
from .rowwise import RowWise
from .starts import choose_starts

JUMP = 0.1  # a peak that moves farther than this leaves an anchor behind
SIGNIFICANT = 100  # a difference of this many times `Maximizer.noise` is not rounding
_ROUNDING_ULPS = 4  # f is a few operations at least
_MAX_PAIRS = 8  # of L-BFGS; more cost time in every step and seldom save one
_FOLLOW_SLACK = 1e-2  # see `Goal.slack`; low peaks need not be exact at a trial x
_ROUTINE_TOL, _THOROUGH_TOL = 1e-6, 1e-12  # of the range of f, where the caller gives none
_BELOW_NOISE = 10  # `noise` is pessimistic, so an ascent goes on to gains this much smaller
_COORDINATE_STARTS = 7  # best single changes to ascend from, besides their combination
_PROBE_POOL, _PROBE_POINTS = 8, 3  # three rows are the fewest that `RowGradients` batches


class Maximizer:
    """Searches a set with a continuous part. Tolerances and values are in the units of f."""

    def __init__(self, function: Function, generator: Generator) -> None:
        self.function, self.chart, self.generator = function, function.chart, generator
        self.costly = isinstance(function.f, RowWise)
        self.negligible = function.f.negligible if isinstance(function.f, RowWise) else 0.0
        self.suspects = function.f.suspects if isinstance(function.f, RowWise) else None
        n, m = function.argument.size, self.chart.dim
        self._effort = effort_for(self.chart, n, default_batch(n, m), self.costly)
        self.pairs = 0 if self.chart.finite else min(2 * m - 1, _MAX_PAIRS)
        # Random points of the last search's pool. `follow` evaluates them at every trial x, to
        # notice a peak that rises between searches.
        self.scouts = torch.empty(0, m, dtype=self.chart.place.working, device=self.device)
        self.floor = -torch.inf  # see `Goal.floor`; 0 for a constraint, whose low peaks are slack
        self.undefined: Tensor | None = None  # a point of the last search where f was NaN or +inf

    @property
    def device(self) -> torch.device:
        return self.chart.place.device

    @property
    def effort(self) -> Effort:
        return self._effort.without_vmap() if self.function.rows.batched is False else self._effort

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
        sweep = self.effort.thorough if thorough else self.effort.routine
        points = self.chart.sample(sweep.pool, self.generator)
        if self.costly and known is not None and self.chart.dim > 2:
            points = torch.cat([points, *self._variations_of(known, sweep.pool // 2)])
        pool = self._scored(x, points)
        if not len(pool):
            return pool if known is None else known
        spread = shuffled(torch.arange(len(pool), device=self.device), self.generator)
        self.scouts = pool.u[spread[: self.effort.scouts]]
        chosen = choose_starts(pool.u, pool.value, sweep.starts)
        # The centre of a convex f scores lowest of all, and yet its gradient points the way.
        starts = pool[chosen if self.costly else torch.cat([chosen, chosen.new_zeros(1)])]
        if self.suspects is not None:
            starts += self._anchors(self.suspects, pool.value.max().expand(len(self.suspects)))
        if known is None:
            known = pool[spread[: 0 if self.costly else self.effort.spare // 2]]
        elif thorough:
            starts += self._anchors(known.u, known.value)
        cases = self._prune(known + self._ascend_from(x, starts, sweep, tolerance))
        for _ in range(sweep.coordinate_rounds):
            higher = self._coordinate_search(x, cases, sweep)
            if higher is None:
                break
            cases = self._prune(cases + self._ascend_from(x, higher, sweep, tolerance))
        return cases

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        """The working set at a new x, and the new value of each old member; None if f is undefined.

        Work stops early once a value exceeds `ceiling`, since the caller will then reject x.
        """
        count = len(cases)
        u = torch.cat([cases.u, self.scouts])
        value, gradient = self.function.slopes(x, u)
        top = float(value.max())
        if not -torch.inf < top < torch.inf:
            return None
        cases = replace(cases, value=value[:count])
        if len(self.scouts):
            scout = count + value[count:].argmax(0, keepdim=True)
            cases += self._anchors(u[scout], value[scout])
            gradient = torch.cat([gradient[:count], gradient[scout]])
        if top > ceiling:
            return self._prune(cases), value[:count]

        index = self._worth_ascending(cases).nonzero()[:, 0]
        before = cases[index]
        goal = Goal(
            tolerance, _FOLLOW_SLACK, self.effort.steps, self.noise(top), ceiling, self.floor
        )
        slopes = partial(self.function.slopes, x)
        after = climb(slopes, self.chart, before, gradient[index], JUMP, goal)
        # A peak that moved little replaces its old position, which a value of -inf removes.
        tracked = before.peak & ((after.u - before.u).norm(dim=1) <= JUMP)
        gone = torch.zeros_like(cases.peak).index_put((index,), tracked)
        anchors = replace(
            cases,
            value=cases.value.masked_fill(gone, -torch.inf),
            weight=cases.weight * ~gone,
            peak=torch.zeros_like(gone),
            blur=torch.full_like(cases.blur, SAME),
            doubt=torch.zeros_like(cases.doubt),
        )
        carried = cases.value.index_put((index,), torch.where(tracked, after.value, before.value))
        after = replace(after, weight=after.weight * tracked)
        return self._prune(after + anchors), carried[:count]

    def include(self, x: Tensor, cases: Cases, u: Tensor) -> Cases:
        """`cases` and the points u, as anchors at x."""
        added = self._anchors(u, self.function.taped_values(x, u).nan_to_num(-torch.inf))
        return prune(cases + added, len(cases) + len(u), torch.inf)

    def probe(self, x: Tensor) -> None:
        """Find out whether vmap passes through f, before the first search depends on it."""
        if len(x) and not (self.chart.finite or self.costly):
            pool = self.chart.sample(_PROBE_POOL, Generator("cpu").manual_seed(0))
            self.function.jacobian(x, pool[:_PROBE_POINTS])

    def _variations_of(self, known: Cases, count: int) -> list[Tensor]:
        """About `count` points that differ from a weighted case in one coordinate.

        New peaks often rise on the ridge of an old one, which a small pool seldom hits.
        """
        weighted = known.u[known.weight > 0]
        share = count // max(1, len(weighted))
        return [self.chart.variations(u, share, self.generator) for u in weighted if share]

    def _coordinate_search(self, x: Tensor, cases: Cases, sweep: Sweep) -> Cases | None:
        """Points above the worst case that differ from it in single coordinates, if there are any.

        In many dimensions no sample comes near the best of 2^m vertices or hills, but this does.
        """
        top, level = cases.u[0], float(cases.value[0])
        u = self.chart.variations(top, sweep.pool // 2, self.generator)
        if not len(u):
            return None
        value = self.function.values(x, u).nan_to_num(-torch.inf, -torch.inf)
        order = value.argsort(descending=True, stable=True)
        order = order[: int((value > level + SIGNIFICANT * self.noise(level)).sum())]
        if not len(order):
            return None
        u, value = u[order], value[order]
        # Where the coordinates hardly interact, all the good changes can be made at once.
        merged = u.gather(0, (u != top).max(0, keepdim=True).indices)
        merged = self.chart.face(top[None], 0 * top[None]).retract(merged)
        merged = merged.where(merged.isfinite(), u[:1])
        u, value = u[:_COORDINATE_STARTS], value[:_COORDINATE_STARTS]
        return self._anchors(torch.cat([merged, u]), torch.cat([value[:1], value]))

    def _worth_ascending(self, cases: Cases) -> Tensor:
        """A mask of the peaks, and of anchors that may lie in the basin of an unknown one."""
        apart = distances(cases.u, cases.u).masked_fill(~cases.peak, torch.inf)
        nearest = apart.min(1)
        rising = (cases.value > cases.value[nearest.indices]) | nearest.values.isinf()
        # An anchor below every weighted point cannot matter, even if its nearest peak is lower.
        rising &= cases.value >= cases.value.masked_fill(cases.weight == 0, torch.inf).min()
        rising |= cases.value == cases.value.max()
        return cases.peak | rising if self.costly else cases.peak | rising | (cases.weight > 0)

    def _ascend_from(
        self, x: Tensor, starts: Cases, sweep: Sweep, tolerance: float | None
    ) -> Cases:
        slopes = partial(self.function.slopes, x)
        value, gradient = slopes(starts.u)
        top, low = torch.stack([starts.value.max(), starts.value.min()]).tolist()
        value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        if tolerance is None:
            relative = _THOROUGH_TOL if sweep == self.effort.thorough else _ROUTINE_TOL
            tolerance = relative * (top - low or abs(top))
        noise = self.noise(top)
        goal = Goal(max(tolerance, noise / _BELOW_NOISE), sweep.slack, sweep.steps, noise)
        spacing = self.chart.diameter / 2 * sweep.pool ** (-1 / self.chart.dim)
        return climb(slopes, self.chart, replace(starts, value=value), gradient, spacing, goal)

    def _scored(self, x: Tensor, u: Tensor) -> Cases:
        """The points of u at which f is finite, as anchors."""
        value = self.function.rough_values(x, u)
        self._note_undefined(u, value)
        finite = value.isfinite().nonzero()[:, 0]
        return self._anchors(u[finite], value[finite])

    def _note_undefined(self, u: Tensor, value: Tensor) -> None:
        undefined = u[~(value < torch.inf)]
        self.undefined = undefined[:1] if len(undefined) else None

    def _anchors(self, u: Tensor, value: Tensor) -> Cases:
        return Cases.at(u, value, self.pairs)

    def _prune(self, cases: Cases) -> Cases:
        return prune(cases, self.effort.spare, self.effort.patience)
