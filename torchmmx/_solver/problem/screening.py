"""Which rows are worth a backward pass, where each costs one.

The constraints' gradients from one backward pass, where each row would cost a pass of its own.

The step and the BFGS update need an exact sum of the gradients, weighted by the multipliers.
Single rows only steer the step along the constraints, and change slowly. So they are carried over,
with the least change that makes their sum right: Griewank and Walther's adjoint Broyden update.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .point import Point
from .problem import Problem

_REACH = 2.0  # times the largest rise of a row in the last step, within which a row counts as near

_RENEWAL = 8  # steps after which every row gets its own pass again


def near_active(old: Point, new: Point, carried: Tensor) -> Tensor:
    """The rows of `new` that have weight, or that a step like the one from `old` could make active.

    `carried` holds the value at `new` of each row of `old`.
    """
    levels = carried.clone()
    levels[: old.sizes[0]] -= new.value
    rises = (levels - old.levels).nan_to_num(0, 0, 0).clamp_min_(0).split_with_sizes(old.sizes)
    # The rows of eq and ineq keep their places, while a working set is sorted and pruned.
    reach = [
        rise if block in (1, 2) else rise.max().expand(size)
        for block, (rise, size) in enumerate(zip(rises, new.sizes, strict=True))
    ]
    reach[1] = torch.full_like(reach[1], torch.inf)  # an equality is active on both sides
    return (new.levels >= -_REACH * torch.cat(reach)) | (new.weights != 0)


def overlooked(old: Point, carried: Tensor) -> Tensor | None:
    """The rows that have no gradient at `old`, and got in the way of a step from there."""
    if old.skipped is None:
        return None
    count = old.sizes[0]
    limits = torch.zeros_like(carried)
    limits[:count] = carried[:count].masked_fill(old.skipped[:count], -torch.inf).max()
    found = old.skipped & (carried > limits)
    return found if found.any() else None


def differentiate_after(problem: Problem, old: Point, new: Point, wanted: Tensor) -> Point | None:
    """Like `problem.differentiate(new, wanted)`, for a point that is one step from `old`."""
    age = (old.age or 0) + 1
    carried = _carried(problem, old, new, wanted) if age < _RENEWAL else None
    if carried is None:
        return problem.differentiate(new, wanted)
    here, there = _plain_rows(new), _plain_rows(old)
    own = wanted.clone()
    own[here] &= ~carried
    point = problem.differentiate(new, own)
    if point is None:
        return None
    assert isinstance(point.jacobian, Tensor) and point.skipped is not None
    weights, rows = new.multipliers * carried, old.jacobian.to_dense()[there]
    error = problem.plain_gradient(new.x, weights) - weights @ rows
    rows = torch.addr(rows, weights / (weights @ weights), error)
    if not rows.sum().isfinite():
        return problem.differentiate(new, wanted)
    point.jacobian[here] = rows.where(carried[:, None], point.jacobian[here])
    point.skipped[here] &= ~carried
    return replace(point, age=age)


def renewed(problem: Problem, point: Point) -> Point:
    """`point` with a pass of its own for each row that was carried over."""
    if not point.age or point.skipped is None:
        return point
    return problem.differentiate(point, ~point.skipped) or point


def _carried(problem: Problem, old: Point, new: Point, wanted: Tensor) -> Tensor | None:
    """Which rows of eq and ineq to carry over. None if that would save no pass."""
    if old.skipped is None or not isinstance(old.jacobian, Tensor):
        return None
    carried = wanted[_plain_rows(new)] & ~old.skipped[_plain_rows(old)]
    blocks = carried.split_with_sizes(new.sizes[1:3])
    screened = problem.screened_blocks()[1:3]
    for g, block, is_screened in zip((problem.eq, problem.ineq), blocks, screened, strict=True):
        if not (is_screened and g.is_heavy(new.x) and int(block.sum()) > 1):
            block.fill_(False)
    return carried if (new.multipliers * carried).any() else None


def _plain_rows(point: Point) -> slice:
    return slice(point.sizes[0], sum(point.sizes[:3]))
