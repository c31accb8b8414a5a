"""Every kind of set, with its support function and a test of membership in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import torchmmx as mmx


class KnownSet(NamedTuple):
    set: object
    width: int
    support: Callable  # the largest c·y, for each row c
    excess: Callable  # positive for the rows y outside the set


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def box(lower, upper):
    low, high = torch.tensor(lower), torch.tensor(upper)
    return KnownSet(
        mmx.Box(lower, upper),
        len(lower),
        lambda c: torch.maximum(c * low, c * high).sum(1),
        lambda y: torch.maximum(low - y, y - high).amax(1),
    )


def ball(width, center, p, dual):
    return KnownSet(
        mmx.Ball([center] * width, 0.5, p),
        width,
        lambda c: center * c.sum(1) + 0.5 * c.norm(dual, dim=1),
        lambda y: (y - center).norm(p, dim=1) - 0.5,
    )


def budget(width, center):
    """Two entries at their extremes, and a third halfway."""
    deviation = torch.linspace(0.2, 0.6, width)

    def excess(y):
        used = ((y - center) / deviation).abs()
        return torch.maximum(used.amax(1) - 1, used.sum(1) - 2.5)

    def support(c):
        largest = (c * deviation).abs().topk(3).values
        return center * c.sum(1) + largest @ torch.tensor([1, 1, 0.5])

    return KnownSet(mmx.Budget(center, deviation.tolist(), 2.5), width, support, excess)


def simplex(y, width):
    return KnownSet(
        y, width, lambda c: c.amax(1), lambda y: torch.maximum(-y.amin(1), (y.sum(1) - 1).abs())
    )


def finite(points):
    return KnownSet(
        mmx.Finite(points.tolist()),
        points.shape[1],
        lambda c: (c @ points.T).amax(1),
        lambda y: (y[:, None] - points).abs().amax(2).amin(1),
    )


def product(a, b):
    return KnownSet(
        mmx.Product(a.set, b.set),
        a.width + b.width,
        lambda c: a.support(c[:, : a.width]) + b.support(c[:, a.width :]),
        lambda y: torch.maximum(a.excess(y[:, : a.width]), b.excess(y[:, a.width :])),
    )


def union(a, b):
    return KnownSet(
        mmx.Union(a.set, b.set),
        a.width,
        lambda c: torch.maximum(a.support(c), b.support(c)),
        lambda y: torch.minimum(a.excess(y), b.excess(y)),
    )


ROOT = torch.tensor([[1.0, 0.0], [0.6, 0.4]])
SETS = {
    "box around zero": box([-1.0, 0.0, -0.2], [0.5, 0.0, 1.0]),
    "box": box([0.5, 2.0, -1.0], [1.0, 2.0, 0.0]),
    "large box": box([0.1] * 40, [0.3] * 40),
    "2-ball around zero": ball(3, 0.0, 2, 2),
    "2-ball": ball(3, 1.0, 2, 2),
    "large 2-ball": ball(40, 0.1, 2, 2),
    "1-ball around zero": ball(20, 0.0, 1, torch.inf),
    "1-ball": ball(3, 0.2, 1, torch.inf),
    "large 1-ball": ball(20, 0.1, 1, torch.inf),
    "budget around zero": budget(12, 0.0),
    "budget": budget(5, 0.3),
    "ellipsoid": KnownSet(
        mmx.Ellipsoid([0, 0], (ROOT @ ROOT.T).tolist()),
        2,
        lambda c: (c @ ROOT).norm(dim=1),
        lambda y: (y @ ROOT.inverse().T).norm(dim=1) - 1,
    ),
    "simplex": simplex(mmx.Simplex(4), 4),
    "polytope": simplex(mmx.Polytope(0, 1, A_eq=[[1] * 4], b_eq=[1]), 4),
    "curved cut": ball(2, 0.0, 2, 2)._replace(
        set=mmx.Box([-1, -1], [1, 1], ineq=lambda y: y.square().sum(1) - 0.25)
    ),
    "kinked cut": ball(3, 0.0, 1, torch.inf)._replace(
        set=mmx.Box([-1] * 3, [1] * 3, ineq=lambda y: y.abs().sum(1) - 0.5)
    ),
    "finite": finite(normal(50, 3)),
    "product": product(finite(normal(3, 1)), ball(2, 0.0, 2, 2)),
    "finite product": product(finite(normal(7, 1)), finite(normal(8, 2))),
    "union": union(box([1.0, 1.0], [2.0, 1.5]), ball(2, -1.0, 2, 2)),
    "union with points": union(finite(normal(9, 2)), ball(2, 0.0, 2, 2)),
}
