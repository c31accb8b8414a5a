"""Choosing, among many scored points, the few worth climbing from."""

import torch
from torch import Tensor

_PER_START, _EXTRA = 6, 96  # only so many of the highest points compete, as the cost is quadratic
_ISOLATED = 1.5  # times the median distance to a higher point
_ELITE = 8  # one start in this many goes to the highest points, isolated or not


def choose_starts(u: Tensor, value: Tensor, count: int) -> Tensor:
    """Indices of at most `count` points: high ones, each likely in a basin of its own.

    A point far from every higher point probably lies in another basin. Half the starts are the
    highest of the clearly isolated points, and the rest are the most isolated.
    """
    order = value.argsort(descending=True, stable=True)[: _PER_START * count + _EXTRA]
    if len(order) <= count:
        return order
    points = u[order]
    rank = torch.arange(len(order), device=u.device)
    apart = torch.cdist(points, points).masked_fill_(rank >= rank[:, None], torch.inf).amin(1)
    isolated = apart > _ISOLATED * apart.median()
    favoured = (isolated & (isolated.cumsum(0) <= count // 2)) | (rank < count // _ELITE)
    return order[apart.masked_fill(favoured, torch.inf).topk(count).indices]
