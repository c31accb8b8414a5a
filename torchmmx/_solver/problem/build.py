"""From the arguments of `minimax` to a `Problem`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Generator, Tensor

from torchmmx._arguments import check_effort, whole
from torchmmx._inner import (
    Argument,
    Function,
    Maximizer,
    RowWise,
    RowWiseFunction,
    default_batch,
    maximizer_for,
    require_group,
)
from torchmmx._numerics import seeded_generator
from torchmmx._sets import Place, UncertaintySet, chart_of

from .constraints import Constraint
from .problem import Problem
from .variables import Variables


class Searched(NamedTuple):
    """A function whose worst case over a set is sought: f, or a for_all constraint."""

    name: str
    f: Callable[[Any, Tensor], Tensor]
    y: UncertaintySet
    sign: float = 1.0  # -1 where the worst case is the least value


@dataclass(frozen=True)
class SearchOptions:
    """What the searches of all the sets of one call have in common."""

    seed: int
    max_batch: int | None
    distributed: bool
    exchange: bool = False
    effort: float = 1.0

    def __post_init__(self) -> None:
        whole(self.seed, "seed", 0)
        check_effort(self.effort)
        if self.max_batch is not None:
            whole(self.max_batch, "max_batch", 1)
        if self.distributed:
            require_group()

    def generator(self) -> Generator:
        return seeded_generator(int(self.seed))

    def maximizer(
        self, searched: Searched, x: Argument, place: Place, generator: Generator
    ) -> Maximizer:
        name, f, y, sign = searched
        if not callable(f):
            raise TypeError(f"{name} must be a function or nn.Module that is called as f(x, y).")
        chart = chart_of(y, place, "y" if name == "f" else f"the set of {name}")
        batch = int(self.max_batch or default_batch(x.size, chart.dim))
        kind = RowWiseFunction if isinstance(f, RowWise) else Function
        function = kind(f, name, sign, x, chart, batch, self.distributed)
        return maximizer_for(function, generator, self.exchange, float(self.effort))


def build_problem(
    objective: Searched,
    variables: Variables,
    eq: Callable[[Any], Tensor] | None,
    ineq: Callable[[Any], Tensor] | None,
    for_all: object,
    options: SearchOptions,
) -> Problem:
    pairs = () if for_all is None else for_all
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise TypeError("for_all must be a list of pairs, as in for_all=[(c, Box(0, 1))].")
    named = [objective, *(Searched(f"for_all[{i}]", c, y) for i, (c, y) in enumerate(pairs))]
    generator, place = options.generator(), variables.layout.place
    maximizers = [options.maximizer(entry, variables, place, generator) for entry in named]
    constraints = Constraint(eq, "eq", variables), Constraint(ineq, "ineq", variables)
    return Problem(variables, maximizers, *constraints, generator)
