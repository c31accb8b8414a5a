"""Whether every function's gradients agree with its values.

A part of a function that is detached from autograd gives gradients that are wrong but look sound.
So each row's change along one random direction is compared with what its gradients predict.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmx._inner import Cases, gradients_disagree, loses_gradient_in_y, lost_gradient
from torchmmx._numerics import seeded_generator

from ..problem import Jacobian, Point, Problem
from ..step import Barrier
from .limits import checked_cases

_ASIDE = 2e-2  # in scaled x: at a start such as zero, the lost part of a gradient may vanish
_NEGLIGIBLE = 1e-4  # a smaller lost derivative is let pass; the scaled gradients are of order one
_GROUPS = 8  # of variables, in a sparse Jacobian: enough that a row seldom cancels in all of them


def gradient_fault(problem: Problem, point: Point, *, aside: bool, in_y: bool) -> str:
    """What is wrong with the gradients at `point`, or a little `aside` of it; empty if nothing."""
    if not problem.allowance.spare_gradients or not len(point.x):
        return ""
    faults = [(name, "x") for name in _wrong_in_x(problem, point, aside)]
    for maximizer in problem.maximizers:
        if in_y and loses_gradient_in_y(maximizer, point.x):
            faults.append((maximizer.function.name, "y"))
    problem.forget()
    return lost_gradient(*faults[0]) if faults else ""


def _wrong_in_x(problem: Problem, point: Point, aside: bool) -> list[str]:
    """The names of the functions whose gradients in x disagree with their values."""
    barrier = Barrier(*problem.variables.limits())
    generator = seeded_generator()
    offset = barrier.random_step(point.x, _ASIDE, generator)
    start = point.x + offset if aside else point.x
    direction = barrier.random_step(start, 1.0, generator)
    cases = _worst_cases(problem, point)

    def rows_at(x: Tensor) -> tuple[Tensor, Jacobian]:
        return _row_values(problem, x, cases), problem.jacobian(x, cases)

    start_values, start_jacobian = rows_at(start)

    def sample(length: float) -> tuple[Tensor, Tensor, Tensor]:
        """Coordinates of the point at this `length`, the rows there, and their gradients."""
        x = start + length * direction
        values, jacobian = rows_at(x) if length else (start_values, start_jacobian)
        if isinstance(jacobian, Tensor):
            return x, values, jacobian
        # A dense copy may be too large. So each of a few groups of variables counts as one
        # coordinate, which measures how far that group has gone along `direction`.
        group = torch.arange(len(x), device=x.device)[:, None] % _GROUPS
        directions = x.new_zeros(len(x), _GROUPS).scatter_(1, group, direction[:, None])
        return x.new_full((_GROUPS,), length), values, jacobian @ directions

    terms = problem.variables.linear_terms(start, start_jacobian)
    wrong = gradients_disagree(sample, problem.dtype, _NEGLIGIBLE, terms)
    f_count, *for_all_counts = map(len, cases)
    blocks = wrong.split([f_count, point.eq_count, point.ineq_count, *for_all_counts])
    for_all_names = [maximizer.function.name for maximizer in problem.maximizers[1:]]
    names = ["f", "eq", "ineq", *for_all_names]
    return [name for name, block in zip(names, blocks, strict=True) if block.any()]


def _worst_cases(problem: Problem, point: Point) -> list[Cases]:
    """The first few cases of each working set, or only one where each would cost a pass."""
    chosen = []
    for maximizer, cases in zip(problem.maximizers, point.cases, strict=True):
        most = checked_cases(maximizer.function)
        chosen.append(cases[torch.arange(min(len(cases), most), device=point.x.device)])
    return chosen


def _row_values(problem: Problem, x: Tensor, cases: Sequence[Cases]) -> Tensor:
    """The scaled rows at x, with each y held at its case."""
    searched = [
        maximizer.function.taped_values(x, own.u)
        for maximizer, own in zip(problem.maximizers, cases, strict=True)
    ]
    plain = torch.cat([problem.eq.values(x), problem.ineq.values(x)])
    return problem.rows(searched, plain)
