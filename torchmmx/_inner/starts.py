"""Choosing the points of a pool from which ascents begin."""

import torch
from torch import Tensor

from .effort import CANDIDATES_PER_START, EXTRA_CANDIDATES

_ISOLATED = 1.5  # times the median distance to a higher point suggests a basin of its own
_ELITE = 8  # one start in this many goes to the highest points, isolated or not
_BLOCK = 128  # rows of the table of distances at a time, which then stay in the cache


def choose_starts(u: Tensor, value: Tensor, count: int) -> Tensor:
    """Indices of at most `count` points: high ones, each likely in a basin of its own.

    A point far from every higher point probably lies in another basin, as in nearest-better
    clustering. Up to half the starts are the highest of the clearly isolated points, a few are the
    highest of all, and the rest are the most isolated.
    """
    candidates = CANDIDATES_PER_START * count + EXTRA_CANDIDATES
    order = value.argsort(descending=True, stable=True)[:candidates]
    if len(order) <= count:
        return order
    to_higher = _distance_to_earlier(u[order])
    isolated = to_higher > _ISOLATED * to_higher.median()
    highest_isolated = isolated & (isolated.cumsum(0) <= count // 2)
    elite = torch.arange(len(order), device=u.device) < count // _ELITE
    priority = to_higher.masked_fill(highest_isolated | elite, torch.inf)
    return order[priority.topk(count).indices]


def _distance_to_earlier(points: Tensor) -> Tensor:
    """The distance of each point from the nearest before it, and inf for the first.

    Only the lower triangle of the table of distances is formed, a block of rows at a time.
    """
    # ‖a - b‖² = (-2a, ‖a‖², 1)·(b, 1, ‖b‖²), so a block is one matrix product.
    squares = points.square().sum(1, keepdim=True)
    ones = torch.ones_like(squares)
    left = torch.cat([-2 * points, squares, ones], 1)
    right = torch.cat([points, ones, squares], 1)
    not_earlier = points.new_full((_BLOCK, _BLOCK), torch.inf).triu_()
    nearest = []
    for first in range(0, len(points), _BLOCK):
        table = left[first : first + _BLOCK] @ right[: first + _BLOCK].T
        table[:, first:].add_(not_earlier[: len(table), : len(table)])
        nearest.append(table.amin(1))
    return torch.cat(nearest).clamp_min_(0).sqrt_()


def highest_of_each(label: Tensor, value: Tensor) -> Tensor:
    """For each label that occurs, the index of the highest point that has it."""
    by_value = value.argsort(descending=True, stable=True)
    label, by_label = label[by_value].sort(stable=True)
    is_first = label.diff(prepend=label[:1] - 1) > 0
    return by_value[by_label[is_first]]


def highest(value: Tensor, count: int) -> Tensor:
    """The indices of the `count` highest finite values that differ."""
    value, order = value.sort(descending=True, stable=True)
    new = value.diff(prepend=value.new_full((1,), torch.inf)) < 0
    return order[(new & value.isfinite()).nonzero()[:count, 0]]
