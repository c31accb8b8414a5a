"""One x with everything that was evaluated there."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmmx._inner import Cases

from .sparse import Jacobian


@dataclass(frozen=True)
class Point:
    """The functions at x as one list of *rows*, each scaled to order one.

    The rows come in blocks, in this order:

    | Block         | One row for each                       | Level          | Weight            |
    | ------------- | -------------------------------------- | -------------- | ----------------- |
    | f             | case y of its working set, worst first | f(x, y) - Φ(x) | β ≥ 0, with sum 1 |
    | eq            | entry of eq(x)                         | that entry     | the paper's -λ    |
    | ineq          | entry of ineq(x)                       | that entry     | ≥ 0               |
    | for_all[0]... | case y of its working set, worst first | c(x, y)        | ≥ 0               |

    So a row is active where its *level* is zero, and its *weight* is its Lagrange multiplier.
    f and the for_all constraints are the *searched* functions, whose rows come and go with their
    working sets. eq and ineq are the *plain* ones, which take no y and keep their rows.

    Attributes:
        x: (n,), in the coordinates of `Variables`.
        cases: the working set of each searched function. Their values are not scaled.
        plain: the values of eq and then of ineq, not scaled.
        multipliers: the weights of the rows of eq and ineq.
        sizes: the number of rows in each block.
        levels: (rows,).
        violations: the paper's g, scaled: see the function `violations`.
        value: Φ(x), scaled.
        infeasibility: ‖g‖².
        jacobian: (rows, n). It has no rows until `Problem.differentiate` fills it.
        skipped: a mask, (rows,), of the rows that have a stand-in for their gradient, since they
            are far from active. None if no screening took place: see `screening`.
        age: the number of steps for which gradients of eq and ineq have been updated instead of
            computed. None if all were computed here: see `screening`.
    """

    x: Tensor
    cases: tuple[Cases, ...]
    plain: Tensor
    multipliers: Tensor
    sizes: tuple[int, ...]
    levels: Tensor
    violations: Tensor
    value: float
    infeasibility: float
    jacobian: Jacobian
    skipped: Tensor | None = None
    age: int | None = None

    @property
    def f_count(self) -> int:
        return self.sizes[0]

    @property
    def eq_count(self) -> int:
        return self.sizes[1]

    @property
    def ineq_count(self) -> int:
        return self.sizes[2]

    @property
    def for_all_counts(self) -> tuple[int, ...]:
        return self.sizes[3:]

    @property
    def f_rows(self) -> slice:
        return slice(self.f_count)

    @property
    def equalities(self) -> slice:
        """The rows of eq."""
        return slice(self.f_count, self.f_count + self.eq_count)

    @property
    def plain_rows(self) -> slice:
        """The rows of eq and ineq."""
        return slice(self.f_count, self.f_count + self.eq_count + self.ineq_count)

    @property
    def constrained(self) -> bool:
        """Whether there are rows besides those of f. Bounds are not rows."""
        return sum(self.sizes) > self.f_count

    @cached_property
    def extent(self) -> float:
        """How far x is from its origin, in the maximum norm."""
        return float(self.x.abs().max())

    @cached_property
    def balanced_gradient(self) -> Tensor | None:
        """The gradient of the case of f with the most weight, if several have weight.

        At a solution those cases balance each other, so their gradients need not vanish.
        """
        weight = self.cases[0].weight
        if not len(self.x) or not len(self.jacobian) or int(weight.count_nonzero()) < 2:
            return None
        return torch.zeros_like(self.levels).index_fill_(0, weight.argmax(), 1) @ self.jacobian

    @property
    def weights(self) -> Tensor:
        """The weight of every row, (rows,), as a new tensor."""
        of_f, *for_all = (cases.weight for cases in self.cases)
        return torch.cat([of_f, self.multipliers, *for_all])

    def largest_by_function(self, sizes: Tensor) -> Tensor:
        """Give all the rows of f, or of one for_all constraint, the largest of their `sizes`."""
        of_f, eq, ineq, *for_all = sizes.split(self.sizes)
        of_f, *for_all = (block.amax(0).expand_as(block) for block in (of_f, *for_all))
        return torch.cat([of_f, eq, ineq, *for_all])

    def weighted(self, weights: Tensor) -> "Point":
        """The same point with other `weights`, (rows,)."""
        of_f, eq, ineq, *for_all = weights.split_with_sizes(self.sizes)
        pairs = zip(self.cases, [of_f, *for_all], strict=True)
        cases = tuple(cases.weighted(weight) for cases, weight in pairs)
        return replace(self, cases=cases, multipliers=torch.cat([eq, ineq]))


def violations(levels: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The paper's g, for rows with these `levels` in blocks of these `sizes`.

    It holds eq with its sign, then the positive part of ineq, then one entry for each for_all
    constraint: the positive part of its highest row.
    """
    if len(levels) == sizes[0]:  # only f has rows
        return levels[:0]
    _, eq, ineq, *for_all = levels.split_with_sizes(sizes)
    worst = [block.amax(0, keepdim=True) for block in for_all]
    return torch.cat([eq, torch.cat([ineq, *worst]).clamp_min(0)])
