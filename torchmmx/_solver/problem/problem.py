"""The user's functions as the solver sees them: scaled, and evaluated together at one x."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchmmx._inner import JUMP, Cases, Maximizer, distances

from .constraints import Constraint
from .point import Point, violations
from .sparse import Jacobian, stacked
from .variables import Basis, Variables

# The inner search is asked for these shares of the change in value that it has to tell apart.
COARSE, FINE = 1e-2, 1e-3
ABOVE_NOISE = 10  # a change is real only if it is this many times the noise
_MANY_VARIABLES = 256  # from here on, a row's gradient costs more than the overhead of a pass


@dataclass(frozen=True)
class Scales:
    """What each function is divided by."""

    searched: tuple[float, ...]  # f, then each for_all constraint
    plain: Tensor  # each row of eq and ineq


@dataclass(frozen=True)
class Trial:
    point: Point
    carried: Tensor  # the scaled value here of each row of the point that the step came from


class Problem:
    def __init__(
        self,
        variables: Variables,
        maximizers: Sequence[Maximizer],
        eq: Constraint,
        ineq: Constraint,
        generator: Generator,
    ) -> None:
        self.variables, self.maximizers, self.generator = variables, maximizers, generator
        self.eq, self.ineq, self.objective = eq, ineq, maximizers[0]
        self.allowance = self.objective.allowance
        for constraint in maximizers[1:]:
            constraint.floor = 0.0
        self.scales = Scales((1.0,) * len(maximizers), variables.origin.new_ones(1))

    def assemble(self, x: Tensor, cases: Sequence[Cases], multipliers: Tensor | None) -> Point:
        """The point at x, given the working sets there."""
        eq, ineq = self.eq.values(x), self.ineq.values(x)
        plain = torch.cat([eq, ineq])
        sizes = (len(cases[0]), len(eq), len(ineq), *(len(other) for other in cases[1:]))
        levels = self.rows([c.value for c in cases], plain)
        broken = violations(levels, sizes)
        if len(broken):
            value, infeasibility = torch.stack([levels[0], broken @ broken]).tolist()
        else:
            value, infeasibility = float(levels[0]), 0.0
        levels[: sizes[0]] -= value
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
        """Follow the working sets of `point` to x. None if a function is not finite there."""
        followed = []
        for maximizer, cases, scale in zip(
            self.maximizers, point.cases, self.scales.searched, strict=True
        ):
            limit = ceiling * scale if maximizer is self.objective else math.inf
            found = maximizer.follow(x, cases, tolerance * scale, limit)
            if found is None:
                return None
            followed.append(found)
        new = self.assemble(x, [cases for cases, _ in followed], point.multipliers)
        if not math.isfinite(new.value + new.infeasibility):
            return None
        return Trial(new, self.rows([carried for _, carried in followed], new.plain))

    def search(self, point: Point, tolerance: float, thorough: bool = False) -> Point:
        """The same x after a global search of every set."""
        triples = zip(self.maximizers, point.cases, self.scales.searched, strict=True)
        cases = [m.search(point.x, c, tolerance * scale, thorough) for m, c, scale in triples]
        return self.assemble(point.x, cases, point.multipliers)

    def with_cases_of(self, point: Point, trial: Point) -> Point | None:
        """`point` with the cases that are worst at `trial` and new to it; None if there is none."""
        cases = list(point.cases)
        for i, (known, found) in enumerate(zip(point.cases, trial.cases, strict=True)):
            new = distances(found.u, known.u).amin(1) > JUMP / 2
            above = (new.cumprod(0).bool() & (found.value > (0 if i else -math.inf))).nonzero()
            if len(above):
                cases[i] = self.maximizers[i].include(point.x, known, found.u[above[:, 0]])
        if all(a is b for a, b in zip(cases, point.cases, strict=True)):
            return None
        return self.differentiate(self.assemble(point.x, cases, point.multipliers))

    def jacobian(self, x: Tensor, cases: Sequence[Cases]) -> Jacobian:
        return self._jacobian(x, cases, [None] * (len(cases) + 2))

    def gradient(self, x: Tensor, cases: Sequence[Cases], weights: Tensor) -> Tensor:
        """`weights @ jacobian(x, cases)`, in one pass for each function."""
        sizes = [len(cases[0]), len(self.scales.plain) if self.eq.count or self.ineq.count else 0]
        first, plain, *others = weights.split_with_sizes([*sizes, *map(len, cases[1:])])
        searched = zip(self.maximizers, cases, [first, *others], self.scales.searched, strict=True)
        parts = [m.function.gradient(x, c.u, w / scale) for m, c, w, scale in searched if len(c)]
        if len(plain):
            parts.append(self.plain_gradient(x, plain))
        total = torch.stack(parts).sum(0)
        if math.isfinite(total.sum()):
            return total
        # A row without weight may have spoilt the pass.
        return weights @ self.jacobian(x, cases).nan_to_num(0, 0, 0)

    def plain_gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of the gradients of eq and ineq."""
        parts = (weights / self.scales.plain).tensor_split([self.eq.count or 0])
        pairs = zip((self.eq, self.ineq), parts, strict=True)
        return sum((g.gradient(x, w) for g, w in pairs if w.any()), torch.zeros_like(x))

    def differentiate(self, point: Point, wanted: Tensor | None = None) -> Point | None:
        """`point` with its Jacobian. None if a row that matters has no finite gradient.

        Rows that are costly and not `wanted` are skipped: see `_with_stand_ins`.
        """
        if wanted is None:
            jacobian, skipped = self.jacobian(point.x, point.cases), None
        else:
            blocks = zip(wanted.split_with_sizes(point.sizes), self.screened_blocks(), strict=True)
            masks = [mask if costly else None for mask, costly in blocks]
            jacobian = self._jacobian(point.x, point.cases, masks)
            parts = zip(masks, point.sizes, strict=True)
            skipped = torch.cat([wanted.new_zeros(n) if m is None else ~m for m, n in parts])
        if not math.isfinite(jacobian.sum(1).sum()):
            broken = ~jacobian.sum(1).isfinite()
            matters = (point.levels >= 0) | (point.weights != 0)
            matters[point.sizes[0] : point.sizes[0] + point.sizes[1]] = True
            if (broken & matters).any():
                return None
            jacobian = jacobian.masked_fill(broken[:, None], 0)
        return replace(point, jacobian=jacobian, skipped=skipped, age=None)

    def screened_blocks(self) -> list[bool]:
        """For each block of rows, whether a gradient costs too much to take it just in case."""
        large = self.variables.size >= _MANY_VARIABLES
        first, *others = (
            not m.allowance.rows_share_a_pass and (large or m.function.rows.batched is False)
            for m in self.maximizers
        )
        return [first, *(large and g.pays_by_the_row for g in (self.eq, self.ineq)), *others]

    def _jacobian(
        self, x: Tensor, cases: Sequence[Cases], wanted: Sequence[Tensor | None]
    ) -> Jacobian:
        blocks = []
        for m, c, scale, mask in zip(
            self.maximizers, cases, self.scales.searched, [wanted[0], *wanted[3:]], strict=True
        ):
            if mask is None:
                blocks.append(m.function.jacobian(x, c.u) / scale if len(c) else x[None][:0])
                continue
            index = mask.nonzero()[:, 0]
            rows = m.function.jacobian(x, c.u[index]) if len(index) else x.new_zeros(0, len(x))
            blocks.append(_with_stand_ins(rows / scale, index, len(c), m is self.objective))
        pairs = (self.eq, wanted[1]), (self.ineq, wanted[2])
        plain = [g.jacobian(x, mask) for g, mask in pairs if g.count != 0]
        if plain:
            plain = [stacked(plain) / self.scales.plain[:, None]]
        return stacked([blocks[0], *plain, *blocks[1:]])

    def noise(self, point: Point) -> float:
        """The error to expect in the scaled Φ."""
        scale = self.scales.searched[0]
        return self.objective.noise(point.value * scale) / scale

    def ascent_error(self, point: Point) -> float:
        """How much the scaled Lagrangian may rise once the maximisers are fully converged."""
        pairs = zip(self.maximizers, point.cases, self.scales.searched, strict=True)
        return sum(float(c.weight @ c.value_error) / s for m, c, s in pairs if not m.chart.finite)

    def violation(self, point: Point) -> Tensor:
        """By how much each constraint is broken, in the user's units."""
        scales = point.x.new_tensor(self.scales.searched[1:])
        scales = torch.cat([self.scales.plain.expand(len(point.plain)), scales])
        return point.violations.abs() * scales

    def rebase(self, x: Tensor, basis: Basis, f_scale: float) -> None:
        """Make x the origin of new coordinates, and multiply the scale of f by `f_scale`."""
        self.variables.rebase(x, basis)
        first, *others = self.scales.searched
        self.scales = replace(self.scales, searched=(first * f_scale, *others))
        self.forget()

    def forget(self) -> None:
        """Drop the cached evaluations, and their autograd graphs."""
        for maximizer in self.maximizers:
            maximizer.function.forget()

    def rows(self, searched: Sequence[Tensor], plain: Tensor) -> Tensor:
        first, *others = (b / s for b, s in zip(searched, self.scales.searched, strict=True))
        if not len(plain) and not others:
            return first
        return torch.cat([first, plain / self.scales.plain, *others])


def _with_stand_ins(rows: Tensor, index: Tensor, count: int, of_f: bool) -> Tensor:
    """`rows` at `index` among `count`. The others stay as far from active as they are.

    So a case of f moves along with the worst case, and a constraint not at all.
    """
    filler = rows[0] if of_f else rows.new_zeros(rows.shape[1])
    return filler.repeat(count, 1).index_copy_(0, index, rows)
