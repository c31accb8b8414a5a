"""The inner search alone."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._identity import (
    describe,
    probe_points,
    require_as_first,
    tabulate_cut,
    values_at,
    values_at_members,
)
from torchmmx._inner import (
    check_start,
    default_batch,
    loses_gradient_in_y,
    lost_gradient,
    mps,
)
from torchmmx._ranks import Group, group_for, unanimous_set
from torchmmx._remedies import warn_caller
from torchmmx._sets import UncertaintySet, chart_of

from .finish import active
from .problem import ABOVE_NOISE, Options, Searched, VariableLayout, build_maximizer

_TIE = 1e-7  # relative: about what the ascent resolves, so nearer values are equally bad


@dataclass(frozen=True)
class WorstCase:
    value: float  # the largest f found
    maximizers: Tensor  # the y found that reach it, worst first


@dataclass
class _Given:
    """The `Argument` for an x that is passed to f as it is, and is never differentiated."""

    x: object
    size: int

    def bind(self, x: Tensor) -> tuple[object, Sequence[Tensor]]:
        return self.x, ()

    def pull_back(self, gradients: Tensor) -> Tensor:
        return gradients


def worst_case(
    f: Callable[[Any, Tensor], Tensor],
    x: Any,
    y: UncertaintySet,
    *,
    seed: int = 0,
    max_batch: int | None = None,
    distributed: bool = False,
    effort: float = 1.0,
) -> WorstCase:
    """The largest f(x, y) found over the set `y`. The arguments are those of `minimax`."""
    group = group_for(distributed)
    options = Options(seed=seed, max_batch=max_batch, effort=effort, group=group)
    layout = VariableLayout(x, "x")
    with torch.inference_mode(False), torch.no_grad(), layout.protected(), ExitStack() as stack:
        stack.enter_context(mps.completed(layout.place.device))
        stack.enter_context(group.taking_part(layout.place.device))
        if not group.alone:
            options = group.as_first(options)
            _require_one_problem(group, f, layout, y, options.max_batch)
            y = unanimous_set(y)
        given = _Given(x, sum(layout.sizes))
        searched = Searched("f", f, y)
        maximizer = build_maximizer(searched, given, layout.place, options, options.generator())
        unused = torch.empty(0, device=layout.place.device)  # the flat x, which `_Given` ignores
        cases = maximizer.search(unused, None, None, thorough=True)
        check_start(maximizer, unused, cases)
        if loses_gradient_in_y(maximizer, unused):
            warn_caller(lost_gradient("f", "y"))
        if unvisited := maximizer.unvisited():
            warn_caller(unvisited)
        layout.warn_of_batch_statistics()
        top = float(cases.value[0])
        spread = top - float(cases.value[-1])
        tie = _TIE * min(abs(top), spread) + ABOVE_NOISE * maximizer.noise(top)
        return WorstCase(top, maximizer.chart.embed(active(cases, tie).u))


def _require_one_problem(
    group: Group,
    f: Callable[..., Tensor],
    layout: VariableLayout,
    y: UncertaintySet,
    max_batch: int | None,
) -> None:
    """Raise ValueError unless every rank has the first one's x, set and f."""
    chart = chart_of(y, layout.place)
    tabulate = partial(tabulate_cut, layout.place)
    require_as_first(group, {"x": describe(layout.tensors, tabulate), "y": describe(y, tabulate)})
    f_at_x = partial(f, layout.given)
    batch = max_batch or default_batch(sum(layout.sizes), chart.dim)
    if chart.finite:
        values = values_at_members(f_at_x, chart, batch)
    else:
        values = values_at(f_at_x, probe_points(chart), batch)
    require_as_first(group, {"the values of f": values})
