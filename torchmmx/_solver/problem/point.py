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

    The rows are f at each case of its working set, then eq, then ineq, then each for_all
    constraint at each of its cases. `sizes` gives the number of rows in each of these blocks.
    """

    x: Tensor  # (n,)
    cases: tuple[Cases, ...]  # of f, then of each for_all constraint; their values are not scaled
    plain: Tensor  # eq and ineq, not scaled
    multipliers: Tensor  # of the rows of eq and ineq
    sizes: tuple[int, ...]
    levels: Tensor  # (rows,) f(x, y) - Φ(x) for the rows of f, and the value for the others
    violations: Tensor  # the paper's g, scaled
    value: float  # Φ(x), scaled
    infeasibility: float  # ‖g‖²
    jacobian: Jacobian  # (rows, n); without rows until `Problem.differentiate` fills it
    skipped: Tensor | None = None  # (rows,) which are so far from active that they have no gradient
    age: int | None = None  # steps for which rows of eq and ineq were carried over: see `broyden`

    @property
    def constrained(self) -> bool:
        return sum(self.sizes) > self.sizes[0]

    @property
    def equalities(self) -> slice:
        """The rows of eq."""
        return slice(self.sizes[0], self.sizes[0] + self.sizes[1])

    @cached_property
    def extent(self) -> float:
        """How far x is from the start."""
        return float(self.x.abs().max())

    @property
    def weights(self) -> Tensor:
        """The multiplier of every row: β for f, and -λ for eq."""
        first, *others = (cases.weight for cases in self.cases)
        return torch.cat([first, self.multipliers, *others])

    def weighted(self, weights: Tensor) -> "Point":
        first, eq, ineq, *others = weights.split_with_sizes(self.sizes)
        pairs = zip(self.cases, [first, *others], strict=True)
        cases = tuple(cases.weighted(weight) for cases, weight in pairs)
        return replace(self, cases=cases, multipliers=torch.cat([eq, ineq]))


def violations(levels: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The paper's g: eq, and by how much each inequality and each for_all constraint is broken."""
    if len(levels) == sizes[0]:
        return levels[:0]
    _, eq, ineq, *others = levels.split_with_sizes(sizes)
    worst = [block.amax(0, keepdim=True) for block in others]
    return torch.cat([eq, torch.cat([ineq, *worst]).clamp_min(0)])
