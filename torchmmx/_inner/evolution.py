"""A search that learns from the points it has scored: the covariance matrix adaptation strategy.

A large population averages over the small hills of a rugged f, and so follows the trend beneath
them, which no gradient shows. The formulas are those of Hansen's tutorial (arXiv:1604.00772),
without the rank-one update, which adds little to so large a population.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchmmx._sets import TINY, Chart

_FULL_COVARIANCE = 64  # dimensions; beyond these only the variances are learnt
_SETTLED = 1e-3  # of the first spread: the population is on one hill, and an ascent is quicker
_MAX_RATE = 0.5  # of the covariance, which otherwise collapses before the trend is clear
_MAX_GROWTH = 2.0  # of the spread over that of the whole set
_OUTSIDE = 0.25  # of the population: the ranks lost by the point that lies farthest outside


def evolve(
    values: Callable[[Tensor], Tensor],
    chart: Chart,
    spread: Tensor,
    top: Tensor,
    generations: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The best point of each generation, and its value.

    `spread` is a sample of the set, as large as the population. Discrete coordinates keep the
    values that they have in the one point `top`.
    """
    size, dim = spread.shape
    into_set = chart.face(top.expand(size, -1), torch.zeros_like(spread)).retract
    spread = into_set(spread)
    spread = spread.where(spread.isfinite(), top)
    mean, unit = spread.mean(0), spread.std(0)
    ranks = torch.arange(size, dtype=top.dtype, device=top.device)
    weights = math.log((size + 1) / 2) - ranks[: size // 2].log1p()
    weights /= weights.sum()
    mass = 1 / float(weights.square().sum())
    full = dim <= _FULL_COVARIANCE
    rate = 2 * (mass - 2 + 1 / mass) / ((dim + 2) ** 2 + mass)
    rate = min(_MAX_RATE, rate if full else rate * (dim + 2) / 3)
    memory = (mass + 2) / (dim + mass + 5)
    damping = 1 + memory + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
    usual = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    identity = torch.eye(dim, dtype=top.dtype, device=top.device) if full else torch.ones_like(top)
    root, path, step = identity, torch.zeros_like(top), 1.0
    points, scores = [], []
    for _ in range(generations):
        drawn = torch.randn(size, dim, generator=generator, dtype=torch.float32, device="cpu")
        normal = chart.place.put(drawn)
        offsets = normal @ root.T if full else normal * root
        wanted = mean + step * unit * offsets
        u = into_set(wanted)
        lost = u.isnan().any(1)
        u = torch.where(lost[:, None], top, u)
        value = (
            values(u).nan_to_num(-torch.inf, -torch.inf, -torch.inf).masked_fill(lost, -torch.inf)
        )
        order = value.argsort(descending=True, stable=True)
        points.append(u[order[0]])
        scores.append(value[order[0]])
        # Outside the set f is flat, and the mean would drift away without a penalty.
        outside = ((wanted - u) * (unit > 0)).square().sum(1)[order]
        penalty = _OUTSIDE * size * outside / outside.max().clamp_min(TINY)
        chosen = order[(ranks + penalty).argsort(stable=True)[: len(weights)]]
        normal = normal[chosen]
        mean = weights @ wanted[chosen]
        path = (1 - memory) * path + math.sqrt(memory * (2 - memory) * mass) * (weights @ normal)
        if full:
            learnt = identity.lerp(normal.T @ (weights[:, None] * normal), rate)
            root = root @ torch.linalg.cholesky_ex(learnt).L
        else:
            root = root * identity.lerp(weights @ normal.square(), rate).sqrt()
        step *= math.exp(memory / damping * (float(path.norm()) / usual - 1))
        width = float((root.norm(dim=1) if full else root).mul(unit > 0).max())
        if not step * width > _SETTLED or value[order[0]] == value[order[size // 2]]:
            break
        step = min(step, _MAX_GROWTH / width)
    return torch.stack(points), torch.stack(scores)
