"""Choosing, among many scored points, the few worth climbing from."""

import torch
from torch import Tensor


def choose_starts(u: Tensor, value: Tensor, count: int) -> Tensor:
    """Indices of at most `count` points: high ones, each likely on a hill of its own.

    A point far from every higher point probably stands on another hill. Half the starts are the
    highest of the clearly isolated points, and the rest are the most isolated.
    """
    order = value.argsort(descending=True, stable=True)[: 6 * count + 96]
    if len(order) <= count:
        return order
    points = u[order]
    rank = torch.arange(len(order), device=u.device)
    apart = torch.cdist(points, points).masked_fill_(rank >= rank[:, None], torch.inf).amin(1)
    isolated = apart > 1.5 * apart.median()
    favoured = (isolated & (isolated.cumsum(0) <= count // 2)) | (rank < count // 8)
    return order[apart.masked_fill(favoured, torch.inf).topk(count).indices]
