"""Whether every function's gradients agree with its values."""

import torch
from torch import Tensor

from torchmmx._inner import gradients_disagree, loses_gradient_in_y, lost_gradient
from torchmmx._numerics import seeded_generator

from ..problem import Point, Problem
from ..step import Barrier

_ASIDE = 2e-2  # in scaled x; starts such as zero hide a lost slope behind a factor that vanishes
_NEGLIGIBLE = 1e-4  # of a function's first slope
_GROUPS = 8  # enough that the slopes of a row seldom cancel in all
_CASES = 3  # of each working set, if vmap lets them share a pass


def gradient_fault(problem: Problem, point: Point, aside: bool) -> str:
    """What is wrong with the gradients at `point`, or a little `aside` of it; empty if nothing."""
    if not problem.allowance.spare_gradients or not len(point.x):
        return ""
    barrier, generator = Barrier(*problem.variables.limits()), seeded_generator()
    start = point.x + aside * barrier.random_step(point.x, _ASIDE, generator)
    way = barrier.random_step(start, 1.0, generator)
    functions = [maximizer.function for maximizer in problem.maximizers]
    counts = (1 if f.rows.batched is False else _CASES for f in functions)
    pairs = zip(point.cases, counts, strict=True)
    cases = [c[torch.arange(min(len(c), most), device=start.device)] for c, most in pairs]

    def at(length: float) -> tuple[Tensor, Tensor, Tensor]:
        x = start + length * way
        searched = [f.taped_values(x, c.u) for f, c in zip(functions, cases, strict=True)]
        plain = torch.cat([problem.eq.values(x), problem.ineq.values(x)])
        values, jacobian = problem.rows(searched, plain), problem.jacobian(x, cases)
        if isinstance(jacobian, Tensor):
            return x, values, jacobian
        # Sparse rows are summed over a few groups of variables, each of which moves as one.
        group = torch.arange(len(x), device=x.device)[:, None] % _GROUPS
        ways = x.new_zeros(len(x), _GROUPS).scatter_(1, group, way[:, None])
        return x.new_full((_GROUPS,), length), values, jacobian @ ways

    wrong = gradients_disagree(at, problem.objective.chart.place.dtype, _NEGLIGIBLE)
    blocks = wrong.split([len(cases[0]), *point.sizes[1:3], *map(len, cases[1:])])
    names = ["f", "eq", "ineq", *(function.name for function in functions[1:])]
    faults = [(name, "x") for name, block in zip(names, blocks, strict=True) if block.any()]
    faults += [
        (m.function.name, "y") for m in problem.maximizers if loses_gradient_in_y(m, point.x)
    ]
    problem.forget()
    return lost_gradient(*faults[0]) if faults else ""
