"""From the arguments of `minimax` to a `Problem`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Generator, Tensor

from torchmmx._arguments import check_effort, check_tol, whole
from torchmmx._inner import (
    Argument,
    Function,
    Maximizer,
    RowWise,
    RowWiseFunction,
    default_batch,
    maximizer_for,
)
from torchmmx._numerics import seeded_generator
from torchmmx._ranks import SOLO, Group
from torchmmx._sets import Place, UncertaintySet, chart_of

from .constraints import Constraint
from .layout import VariableLayout
from .problem import Problem
from .variables import Variables


class Searched(NamedTuple):
    """A function whose worst case over a set is sought: f, or a for_all constraint."""

    name: str
    f: Callable[[Any, Tensor], Tensor]
    y: UncertaintySet
    sign: float = 1.0  # -1 where the worst case is the least value


@dataclass(frozen=True)
class Statement:
    """The problem as the user stated it, not yet checked. The fields are as in `minimax`."""

    objective: Searched
    x0: object
    bounds: object = None
    eq: Callable[[Any], Tensor] | None = None
    ineq: Callable[[Any], Tensor] | None = None
    for_all: Sequence[tuple[Callable[[Any, Tensor], Tensor], UncertaintySet]] | None = None

    def searched(self) -> list[Searched]:
        """f, and then each for_all constraint."""
        pairs = () if self.for_all is None else self.for_all
        if not isinstance(pairs, list | tuple) or not all(map(_is_pair, pairs)):
            raise TypeError("for_all must be a list of pairs, as in for_all=[(c, Box(0, 1))].")
        constraints = [Searched(f"for_all[{i}]", c, y) for i, (c, y) in enumerate(pairs)]
        return [self.objective, *constraints]


@dataclass(frozen=True)
class Options:
    """The arguments of `minimax` that say how to solve. All ranks use those of the first."""

    method: str = "interior-point"
    tol: float | None = None
    hessian: str = "auto"
    seed: int = 0
    max_batch: int | None = None
    effort: float = 1.0
    certify: bool = False
    group: Group = SOLO  # the ranks that share out each batch of y
    # The share of the usual gain that is left at x0. A low one lowers the first barrier and
    # shortens the first step, which keeps the run in the basin of x0. Only design runs set it.
    closeness: float = 1.0

    def __post_init__(self) -> None:
        if self.method not in ("interior-point", "exchange"):
            raise ValueError(f"method must be 'interior-point' or 'exchange', not {self.method!r}.")
        check_tol(self.tol)
        whole(self.seed, "seed", 0)
        check_effort(self.effort)
        if self.max_batch is not None:
            whole(self.max_batch, "max_batch", 1)

    @property
    def exchange(self) -> bool:
        return self.method == "exchange"

    def generator(self) -> Generator:
        return seeded_generator(int(self.seed))


def build_problem(statement: Statement, options: Options) -> Problem:
    """Check the statement, and wrap its functions. None of them is called yet."""
    variables = Variables(VariableLayout(statement.x0), statement.bounds)
    generator = options.generator()  # one for all the searches, so that a checkpoint has one state
    maximizers = [
        build_maximizer(searched, variables, variables.layout.place, options, generator)
        for searched in statement.searched()
    ]
    eq = Constraint(statement.eq, "eq", variables)
    ineq = Constraint(statement.ineq, "ineq", variables)
    return Problem(variables, maximizers, eq, ineq, generator)


def build_maximizer(
    searched: Searched, x: Argument, place: Place, options: Options, generator: Generator
) -> Maximizer:
    name, f, y, sign = searched
    if not callable(f):
        raise TypeError(f"{name} must be a function or nn.Module that is called as f(x, y).")
    chart = chart_of(y, place, "y" if name == "f" else f"the set of {name}")
    batch = int(options.max_batch or default_batch(x.size, chart.dim))
    kind = RowWiseFunction if isinstance(f, RowWise) else Function
    function = kind(f, name, sign, x, chart, batch, options.group)
    return maximizer_for(function, generator, options.exchange, float(options.effort))


def _is_pair(entry: object) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2
