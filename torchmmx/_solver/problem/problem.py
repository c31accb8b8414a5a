"""The user's functions as the solver sees them: scaled, and evaluated together at one x.

A `Point` is made in two stages. `assemble`, `trial` and `search` give its values, which are enough
to reject it. `differentiate` adds its Jacobian. `Point` explains the rows and their blocks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchmmx._inner import Cases, Maximizer, distances

from .constraints import Constraint
from .point import Point, violations
from .sparse import Jacobian, stacked
from .variables import Basis, Variables

# Tolerances of the inner search, as shares of the change in value that it has to resolve.
COARSE = 1e-2  # where time matters more than the last digits
FINE = 1e-3  # otherwise

ABOVE_NOISE = 10  # a change is real only if it is this many times the noise

_TINY_VALUE = 1e-2  # of the scaled Φ and its gradient; above it, tol is coarser than their rounding
_TERMS_PER_GRADIENT = 0.25  # makes the noise about the change from one rounding of an x of size 1
_WORTH_RESCALING = 0.1  # of a scale, since a new one costs the run its curvature and multipliers
_LEAST_MOVEMENT = 3e-3  # of the mean, in every direction: peaks without weight move as well
_MANY_VARIABLES = 256  # from here on, a row's gradient costs more than the overhead of a pass


@dataclass(frozen=True)
class Scales:
    """What each function is divided by, so that its first gradient is of order one."""

    searched: tuple[float, ...]  # of f, then of each for_all constraint
    plain: Tensor  # of each row of eq and ineq; a single 1 until the run has chosen its scales

    @property
    def of_f(self) -> float:
        return self.searched[0]


@dataclass(frozen=True)
class Trial:
    """The end of a step, not yet differentiated.

    Attributes:
        point: the new point. Its working sets are sorted and pruned anew, so its rows do not line
            up with those of the old point.
        carried: (old rows,), the scaled value that each row of the old point has at the new x,
            with each peak followed there. Unlike in `Point.levels`, Φ is not subtracted from f.
    """

    point: Point
    carried: Tensor


class Problem:
    """Problem (1) of the paper, with inequalities and for_all constraints besides.

    Every x is in the coordinates of `variables`. Tolerances and ceilings are in scaled units.

    Attributes:
        maximizers: the inner searches: that of f, then that of each for_all constraint.
        objective: the first of those.
        generator: the source of the run's random draws, which a checkpoint stores.
        allowance: how many further evaluations the solver may spend on this f.
        dtype: that in which the user's functions compute. The solver's own may be finer.
        eps: its machine epsilon.
    """

    def __init__(
        self,
        variables: Variables,
        maximizers: Sequence[Maximizer],
        eq: Constraint,
        ineq: Constraint,
        generator: Generator,
    ) -> None:
        self.variables = variables
        self.maximizers = maximizers
        self.eq = eq
        self.ineq = ineq
        self.generator = generator
        self.objective, *for_all = maximizers
        self.allowance = self.objective.allowance
        self.dtype = variables.layout.place.dtype
        self.eps = torch.finfo(self.dtype).eps
        for constraint in for_all:
            constraint.floor = 0.0  # its peaks far below zero do not bind
        self.scales = Scales((1.0,) * len(maximizers), variables.origin.new_ones(1))

    # Values.

    def rows(self, searched: Sequence[Tensor], plain: Tensor) -> Tensor:
        """The values of the searched functions and of eq and ineq, scaled and in the row order."""
        pairs = zip(searched, self.scales.searched, strict=True)
        of_f, *for_all = (values / scale for values, scale in pairs)
        if not len(plain) and not for_all:
            return of_f
        return torch.cat([of_f, plain / self.scales.plain, *for_all])

    def assemble(self, x: Tensor, cases: Sequence[Cases], multipliers: Tensor | None) -> Point:
        """The point at x, given the working sets there. `multipliers` default to zero."""
        eq, ineq = self.eq.values(x), self.ineq.values(x)
        plain = torch.cat([eq, ineq])
        f_count, *for_all_counts = map(len, cases)
        sizes = (f_count, len(eq), len(ineq), *for_all_counts)
        levels = self.rows([c.value for c in cases], plain)
        broken = violations(levels, sizes)
        worst = levels[0]
        if len(broken):
            value, infeasibility = torch.stack([worst, broken @ broken]).tolist()
        else:
            value, infeasibility = float(worst), 0.0
        levels[:f_count] -= value
        return Point(
            x=x,
            cases=tuple(cases),
            plain=plain,
            multipliers=torch.zeros_like(plain) if multipliers is None else multipliers,
            sizes=sizes,
            levels=levels,
            violations=broken,
            value=value,
            infeasibility=infeasibility,
            jacobian=x.new_empty(0, len(x)),
        )

    def trial(
        self, point: Point, x: Tensor, tolerance: float, ceiling: float = math.inf
    ) -> Trial | None:
        """Follow the working sets of `point` to x. None if a function is not finite there.

        The values of the peaks are found to within `tolerance`. The ascents of f stop early once Φ
        is above `ceiling`, where the caller will reject x anyway.
        """
        new_cases, carried = [], []
        for maximizer, cases, scale in self._searched(point.cases):
            limit = ceiling * scale if maximizer is self.objective else math.inf
            followed = maximizer.follow(x, cases, tolerance * scale, limit)
            if followed is None:
                return None
            working_set, values = followed
            new_cases.append(working_set)
            carried.append(values)
        new = self.assemble(x, new_cases, point.multipliers)
        if not math.isfinite(new.value + new.infeasibility):
            return None
        return Trial(new, self.rows(carried, new.plain))

    def search(self, point: Point, tolerance: float, thorough: bool = False) -> Point:
        """The same x after a global search of every set."""
        found = [
            maximizer.search(point.x, cases, tolerance * scale, thorough)
            for maximizer, cases, scale in self._searched(point.cases)
        ]
        return self.assemble(point.x, found, point.multipliers)

    def balanced_gradient_size(self, point: Point) -> float:
        """The largest entry of `Point.balanced_gradient` in the scaled variables.

        It tells the size of f near x even where Φ is zero. It is infinite, and so sets no limit,
        where that gradient is missing or zero. Whitened coordinates would not do, as they stretch
        every gradient to about the same size.
        """
        gradient, basis = point.balanced_gradient, self.variables.basis
        if gradient is None:
            return math.inf
        if basis is not None:
            gradient = gradient @ basis.matrix
        return float(gradient.abs().max()) or math.inf

    def met_undefined_value(self) -> bool:
        """Whether the last search found a function to be NaN or infinite somewhere in its set."""
        return any(maximizer.undefined is not None for maximizer in self.maximizers)

    def with_cases_of(self, point: Point, trial: Point) -> Point | None:
        """`point`, differentiated, with the new cases that are worst at `trial`.

        None if there is no such case, or if one that matters has no finite gradient.
        """
        extended = []
        for maximizer, known, found in zip(self.maximizers, point.cases, trial.cases, strict=True):
            floor = -math.inf if maximizer is self.objective else 0  # a constraint must be broken
            index = _new_worst_cases(found, known, floor, maximizer.reach(found))
            if len(index):
                known = maximizer.include(point.x, known, found.u[index[:, 0]])
            extended.append(known)
        if all(new is old for new, old in zip(extended, point.cases, strict=True)):
            return None
        return self.differentiate(self.assemble(point.x, extended, point.multipliers))

    # Derivatives.

    def jacobian(self, x: Tensor, cases: Sequence[Cases]) -> Jacobian:
        """The gradients of the scaled rows, (rows, n), with each y held at its case."""
        blocks = len(cases) + 2  # eq and ineq have no cases
        return self._jacobian(x, cases, [None] * blocks)

    def gradient(self, x: Tensor, cases: Sequence[Cases], weights: Tensor) -> Tensor:
        """`weights @ jacobian(x, cases)`, in one backward pass for each function."""
        f_count, *for_all_counts = map(len, cases)
        plain_count = (self.eq.count or 0) + (self.ineq.count or 0)
        of_f, plain, *for_all = weights.split_with_sizes([f_count, plain_count, *for_all_counts])
        searched = zip(self._searched(cases), [of_f, *for_all], strict=True)
        parts = [
            maximizer.function.gradient(x, own.u, weight / scale)
            for (maximizer, own, scale), weight in searched
            if len(own)
        ]
        if len(plain):
            parts.append(self.plain_gradient(x, plain))
        total = torch.stack(parts).sum(0)
        if math.isfinite(total.sum()):
            return total
        # An infinite gradient spoils the sum even where its weight is zero.
        return weights @ self.jacobian(x, cases).nan_to_num(0, 0, 0)

    def is_crowded(self, point: Point) -> bool:
        """Whether some working set has more weighted cases than its usual budget allows for."""
        return any(m.is_crowded(cases) for m, cases, _ in self._searched(point.cases))

    def movement(self, point: Point) -> Tensor:
        """The part of the Lagrangian's Hessian, (n, n), from the movement of crowded peaks."""
        root = torch.cat(
            [
                maximizer.movement(point.x, cases) / scale**0.5
                for maximizer, cases, scale in self._searched(point.cases)
                if maximizer.is_crowded(cases)
            ]
        )
        hessian = root.T @ root
        hessian.diagonal().add_(_LEAST_MOVEMENT * hessian.diagonal().mean())
        return hessian

    def plain_gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum, (n,), of the gradients of the scaled rows of eq and ineq."""
        parts = (weights / self.scales.plain).tensor_split([self.eq.count or 0])
        total = torch.zeros_like(x)
        for constraint, part in zip((self.eq, self.ineq), parts, strict=True):
            if part.any():
                total = total + constraint.gradient(x, part)
        return total

    def differentiate(self, point: Point, wanted: Tensor | None = None) -> Point | None:
        """`point` with its Jacobian. None if a row that matters has no finite gradient.

        `wanted` is a mask, (rows,). In the `screened_blocks`, the rows outside it get stand-ins:
        see `screening`. An inactive row without weight gets zeros for a gradient that is not
        finite.
        """
        if wanted is None:
            jacobian, skipped = self.jacobian(point.x, point.cases), None
        else:
            jacobian, skipped = self._screened_jacobian(point, wanted)
        if not math.isfinite(jacobian.sum(1).sum()):
            undefined = ~jacobian.sum(1).isfinite()
            matters = (point.levels >= 0) | (point.weights != 0)
            matters[point.equalities] = True
            if (undefined & matters).any():
                return None
            jacobian = jacobian.masked_fill(undefined[:, None], 0)
        return replace(point, jacobian=jacobian, skipped=skipped, age=None)

    def differentiate_regardless(self, point: Point) -> Point:
        """Like `differentiate`, but with zeros for all the derivatives that are not finite."""
        return replace(point, jacobian=self.jacobian(point.x, point.cases).nan_to_num(0, 0, 0))

    def screened_blocks(self) -> list[bool]:
        """For each block of rows, whether gradients cost too much to take them for every row."""
        large = self.variables.size >= _MANY_VARIABLES

        def is_screened(maximizer: Maximizer) -> bool:
            if maximizer.allowance.rows_share_a_pass:
                return False
            return large or maximizer.function.rows.batched is False

        of_f, *for_all = map(is_screened, self.maximizers)
        eq = large and self.eq.needs_a_pass_per_row
        ineq = large and self.ineq.needs_a_pass_per_row
        return [of_f, eq, ineq, *for_all]

    def _screened_jacobian(self, point: Point, wanted: Tensor) -> tuple[Jacobian, Tensor]:
        """The Jacobian with stand-ins, and the mask of the rows that have one."""
        blocks = wanted.split_with_sizes(point.sizes)
        masks, skipped = [], []
        for mask, screened in zip(blocks, self.screened_blocks(), strict=True):
            masks.append(mask if screened else None)
            skipped.append(~mask if screened else torch.zeros_like(mask))
        return self._jacobian(point.x, point.cases, masks), torch.cat(skipped)

    def _jacobian(
        self, x: Tensor, cases: Sequence[Cases], wanted: Sequence[Tensor | None]
    ) -> Jacobian:
        """`wanted` has a mask for each block, or None where all its rows are wanted."""
        f_wanted, eq_wanted, ineq_wanted, *for_all_wanted = wanted
        searched = zip(self._searched(cases), [f_wanted, *for_all_wanted], strict=True)
        of_f, *for_all = (
            self._searched_jacobian(maximizer, x, own, scale, mask)
            for (maximizer, own, scale), mask in searched
        )
        pairs = (self.eq, eq_wanted), (self.ineq, ineq_wanted)
        plain = [g.jacobian(x, mask) for g, mask in pairs if g.count != 0]
        if plain:
            plain = [stacked(plain) / self.scales.plain[:, None]]
        return stacked([of_f, *plain, *for_all])

    def _searched_jacobian(
        self, maximizer: Maximizer, x: Tensor, cases: Cases, scale: float, wanted: Tensor | None
    ) -> Tensor:
        """The block of one searched function, (cases, n)."""
        function = maximizer.function
        if wanted is None:
            return function.jacobian(x, cases.u) / scale if len(cases) else x[None][:0]
        index = wanted.nonzero()[:, 0]
        rows = function.jacobian(x, cases.u[index]) if len(index) else x.new_zeros(0, len(x))
        rows = rows / scale
        # A stand-in must not make its row look active after a step. So a case of f gets the
        # gradient of the worst case, which keeps the gap between them, and a constraint gets zeros.
        stand_in = rows[0] if maximizer is self.objective else rows.new_zeros(rows.shape[1])
        return stand_in.repeat(len(cases), 1).index_copy_(0, index, rows)

    # Errors.

    def noise(self, point: Point) -> float:
        """The error to expect in the scaled Φ.

        A tiny Φ is mostly the difference of larger terms, and is rounded as they are. Its gradient
        tells their size.
        """
        magnitude, scale = abs(point.value), self.scales.of_f
        if magnitude < _TINY_VALUE and (size := self.balanced_gradient_size(point)) < _TINY_VALUE:
            magnitude = max(magnitude, _TERMS_PER_GRADIENT * size)
        return self.objective.noise(magnitude * scale) / scale

    def declared_noise(self) -> float:
        """The part of `noise` that f states itself, as an integrator's tolerance does."""
        return self.objective.noise(0) / self.scales.of_f

    def ascent_error(self, point: Point) -> float:
        """How much the scaled Lagrangian may rise once the maximisers are fully converged."""
        return sum(
            float(cases.weight @ cases.value_error) / scale
            for maximizer, cases, scale in self._searched(point.cases)
            if not maximizer.chart.finite
        )

    def violation(self, point: Point) -> Tensor:
        """The magnitudes of `point.violations` in the user's units."""
        of_for_all = point.x.new_tensor(self.scales.searched[1:])
        scales = torch.cat([self.scales.plain.expand(len(point.plain)), of_for_all])
        return point.violations.abs() * scales

    # Changes.

    def shrink_constraint_scales(self, point: Point) -> bool:
        """Give each constraint the scale that it has at `point`, if that is smaller.

        No scale shrinks below the user's own unit. Nothing changes unless one shrinks much, and
        the result says whether one did.
        """
        sizes = torch.maximum(point.jacobian.abs().amax(1), point.levels.abs())
        _, eq, ineq, *for_all = point.largest_by_function(sizes).clamp_max(1).split(point.sizes)
        plain = self.scales.plain
        plain = torch.maximum(plain * torch.cat([eq, ineq]), plain.clamp_max(1))
        of_f, *old = self.scales.searched
        pairs = zip(old, for_all, strict=True)
        new = [max(scale * float(size[0]), min(scale, 1.0)) for scale, size in pairs]
        ratios = (plain / self.scales.plain).tolist()
        ratios += [after / before for after, before in zip(new, old, strict=True)]
        if not min(ratios) < _WORTH_RESCALING:
            return False
        self.scales = Scales((of_f, *new), plain)
        return True

    def rebase(self, x: Tensor, basis: Basis, f_scale: float) -> None:
        """Make x the origin of new coordinates, and multiply the scale of f by `f_scale`."""
        self.variables.rebase(x, basis)
        of_f, *for_all = self.scales.searched
        self.scales = replace(self.scales, searched=(of_f * f_scale, *for_all))
        self.forget()

    def forget(self) -> None:
        """Drop the cached evaluations of the searched functions, and their autograd graphs."""
        for maximizer in self.maximizers:
            maximizer.function.forget()

    def _searched(self, cases: Sequence[Cases]) -> Iterator[tuple[Maximizer, Cases, float]]:
        """Each searched function's maximizer, with its working set and its scale."""
        return zip(self.maximizers, cases, self.scales.searched, strict=True)


def _new_worst_cases(found: Cases, known: Cases, floor: float, reach: float) -> Tensor:
    """The indices, (k, 1), of the cases of `found` that are above `floor` and all known cases.

    A case counts as known if it lies within half of `reach` of one of `known`. `found` is sorted,
    worst first.
    """
    is_new = distances(found.u, known.u).amin(1) > reach / 2
    before_first_known = is_new.cumprod(0).bool()
    return (before_first_known & (found.value > floor)).nonzero()
