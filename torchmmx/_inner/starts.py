"""Choosing, among many scored points, the few worth climbing from."""

import torch
from torch import Tensor

_PER_START, _EXTRA = 6, 96  # only so many of the highest points compete, as the cost is quadratic
_ISOLATED = 1.5  # times the median distance to a higher point
_ELITE = 8  # one start in this many goes to the highest points, isolated or not
_BLOCK = 128  # rows of the table of distances at a time, which then stay in the cache


def choose_starts(u: Tensor, value: Tensor, count: int) -> Tensor:
    """Indices of at most `count` points: high ones, each likely in a basin of its own.

    A point far from every higher point probably lies in another basin. Half the starts are the
    highest of the clearly isolated points, and the rest are the most isolated.
    """
    order = value.argsort(descending=True, stable=True)[: _PER_START * count + _EXTRA]
    if len(order) <= count:
        return order
    rank, apart = torch.arange(len(order), device=u.device), _from_earlier(u[order])
    isolated = apart > _ISOLATED * apart.median()
    favoured = (isolated & (isolated.cumsum(0) <= count // 2)) | (rank < count // _ELITE)
    return order[apart.masked_fill(favoured, torch.inf).topk(count).indices]


def _from_earlier(points: Tensor) -> Tensor:
    """The distance of each point from the nearest before it. Half the table is never formed."""
    squares = points.square().sum(1, keepdim=True)
    ones = torch.ones_like(squares)
    left, right = torch.cat([-2 * points, squares, ones], 1), torch.cat([points, ones, squares], 1)
    later, nearest = points.new_full((_BLOCK, _BLOCK), torch.inf).triu_(), []
    for first in range(0, len(points), _BLOCK):
        table = left[first : first + _BLOCK] @ right[: first + _BLOCK].T
        table[:, first:].add_(later[: len(table), : len(table)])
        nearest.append(table.amin(1))
    return torch.cat(nearest).clamp_min_(0).sqrt_()
