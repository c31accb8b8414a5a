"""Two ways to save backward passes, for functions in which each row costs one.

Screening. A row that is far from active does not shape the step, so it gets a stand-in for its
gradient and is marked in `Point.skipped`. `near_active` chooses the rows that get their own, and
`overlooked` finds the skipped ones that turned out to matter.

Updating. The step and the BFGS update need the sum of the gradients, weighted by the multipliers,
to be exact. Single rows of eq and ineq only steer the step along the constraints, and change
slowly. So in a heavy constraint the old gradients A get the least change that makes their sum under
the weights w right, at the cost of one pass for the true sum s:

    A ← A + w (s - Aᵀw)ᵀ / wᵀw.

This is an adjoint Broyden update (Schlenkrich, Griewank and Walther). `Point.age` counts its steps.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .point import Point
from .problem import Problem

_REACH = 2.0  # a row is near active if this many times its last rise would make it active
_RENEWAL = 8  # steps after which every row gets its own pass again


def near_active(old: Point, new: Point, carried: Tensor) -> Tensor:
    """A mask of the rows of `new` that have weight, or that one more such step could make active.

    `carried` holds the value at `new` of each row of `old`, as in `Trial`.
    """
    levels = carried.clone()
    levels[old.f_rows] -= new.value
    rises = (levels - old.levels).nan_to_num(0, 0, 0).clamp_min_(0)
    of_f, eq, ineq, *for_all = rises.split_with_sizes(old.sizes)
    eq = torch.full_like(eq, torch.inf)  # an equality is always active
    # A working set is sorted and pruned at each point, so all its rows get its largest rise.
    of_f, *for_all = (
        block.max().expand(len(cases))
        for block, cases in zip([of_f, *for_all], new.cases, strict=True)
    )
    expected_rises = torch.cat([of_f, eq, ineq, *for_all])
    return (new.levels >= -_REACH * expected_rises) | (new.weights != 0)


def overlooked(old: Point, carried: Tensor) -> Tensor | None:
    """A mask of the skipped rows of `old` that spoilt a step from there. None if none did.

    Those are the constraints that the step broke, and the cases of f that rose above all the
    cases with a gradient. `carried` is that of the step's `Trial`.
    """
    if old.skipped is None:
        return None
    of_f = old.f_rows
    limits = torch.zeros_like(carried)
    limits[of_f] = carried[of_f].masked_fill(old.skipped[of_f], -torch.inf).max()
    found = old.skipped & (carried > limits)
    return found if found.any() else None


def differentiate_after(problem: Problem, old: Point, new: Point, wanted: Tensor) -> Point | None:
    """Like `problem.differentiate(new, wanted)`, but updates the gradients of `old` if it can."""
    age = (old.age or 0) + 1
    updated = _rows_to_update(problem, old, new, wanted) if age < _RENEWAL else None
    if updated is None:
        return problem.differentiate(new, wanted)
    plain = new.plain_rows
    computed = wanted.clone()
    computed[plain] &= ~updated
    point = problem.differentiate(new, computed)
    if point is None:
        return None
    assert isinstance(point.jacobian, Tensor) and point.skipped is not None

    weights = new.multipliers * updated
    rows = old.jacobian.to_dense()[old.plain_rows]
    error = problem.plain_gradient(new.x, weights) - weights @ rows
    rows = torch.addr(rows, weights / (weights @ weights), error)
    if not rows.sum().isfinite():
        return problem.differentiate(new, wanted)
    point.jacobian[plain] = rows.where(updated[:, None], point.jacobian[plain])
    point.skipped[plain] &= ~updated
    return replace(point, age=age)


def renewed(problem: Problem, point: Point) -> Point:
    """`point` with a computed gradient for each row that has an updated one."""
    if not point.age or point.skipped is None:
        return point
    return problem.differentiate(point, ~point.skipped) or point


def _rows_to_update(problem: Problem, old: Point, new: Point, wanted: Tensor) -> Tensor | None:
    """A mask over the rows of eq and ineq. None if an update would save no pass."""
    if old.skipped is None or not isinstance(old.jacobian, Tensor):
        return None
    updated = wanted[new.plain_rows] & ~old.skipped[old.plain_rows]
    of_eq, of_ineq = updated.split_with_sizes([new.eq_count, new.ineq_count])
    _, eq_screened, ineq_screened, *_ = problem.screened_blocks()
    for constraint, mask, screened in (
        (problem.eq, of_eq, eq_screened),
        (problem.ineq, of_ineq, ineq_screened),
    ):
        saves_passes = screened and constraint.is_heavy(new.x) and int(mask.sum()) > 1
        if not saves_passes:
            mask.fill_(False)  # in `updated` too, of which it is a view
    return updated if (new.multipliers * updated).any() else None
