"""A search that learns from the points it has scored: the covariance matrix adaptation strategy.

A large population averages over the small hills of a rugged f, and so follows the trend beneath
them, which no gradient shows. The formulas are those of Hansen's tutorial (arXiv:1604.00772),
without the rank-one update, which adds little to so large a population. The step size may only
shrink: among hills the mean jumps about, which would pass for a long way to go, and the population
would never settle.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from torchmmx._sets import TINY, Chart

_FULL_COVARIANCE = 64  # dimensions; beyond these only the variances are learnt
_SETTLED = 1e-3  # of the first spread: the population is on one hill, and an ascent is quicker
_PARENTS = 1 / 4  # of the population
_MAX_RATE = 0.8  # of the covariance, which otherwise collapses before the trend is clear
_MAX_GROWTH = 2.0  # of the spread over that of the whole set
_OUTSIDE = 0.25  # of the population: the ranks lost by the point that lies farthest outside


class Lineage(NamedTuple):
    """What one population went through, with a row for each generation."""

    best: Tensor  # its highest point
    value: Tensor  # of that point
    mean: Tensor  # of its parents, which may lie outside the set
    width: Tensor  # its largest standard deviation along a coordinate


def evolve(
    values: Callable[[Tensor], Tensor],
    chart: Chart,
    spread: Tensor,
    tops: Tensor,
    generations: int,
    generator: Generator,
) -> list[Lineage]:
    """Evolve independent populations side by side, so that they share each call of f.

    `spread` holds a sample of the set for each, shape (populations, size, m). Discrete coordinates
    keep the values that they have in the population's row of `tops`.
    """
    count, size, dim = spread.shape
    rule = _Rule(size, dim, tops)
    homes = tops.repeat_interleave(size, 0)
    into_set = chart.face(homes, torch.zeros_like(homes)).retract
    spread = into_set(spread.flatten(0, 1))
    spread = spread.where(spread.isfinite(), homes).view(count, size, dim)
    mean, unit = spread.mean(1, keepdim=True), spread.std(1, keepdim=True)
    # A point is mean + unit * (normal @ root), or with variances alone mean + unit * normal * root.
    root, path = rule.identity.expand(count, -1, -1), torch.zeros_like(mean)
    running, records = list(range(count)), []
    owners: list[int] = []
    for _ in range(generations):
        shape = (len(running), size, dim)
        drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        normal = chart.place.put(drawn)
        wanted = mean.baddbmm(normal, root * unit) if rule.full else mean + normal * (root * unit)
        u, value = _scored(values, into_set(wanted.flatten(0, 1)), homes)
        u, value = u.view(shape), value.view(shape[:2])
        value, order = value.sort(descending=True, stable=True)
        best = u.gather(1, order[:, :1, None].expand(-1, 1, dim))
        if not torch.equal(u, wanted):
            order = rule.penalised(order, ((wanted - u) * unit.sign()).square_().sum(2))
        chosen = order[:, : rule.parents, None].expand(-1, -1, dim)
        mean = rule.weights @ wanted.gather(1, chosen)
        root, path = rule.adapted(root, path, normal.gather(1, chosen))
        spreads = vector_norm(root, dim=1, keepdim=True) * unit.sign()
        width = spreads.amax(2, keepdim=True)
        root = root * (_MAX_GROWTH / width).clamp_max_(1)
        records.append((best, value[:, 0], mean, spreads * unit))
        owners += running
        going = ((width.view(-1) > _SETTLED) & (value[:, 0] > value[:, rule.parents])).tolist()
        if not all(going):
            rows = [row for row, goes in enumerate(going) if goes]
            if not rows:
                break
            running = [running[row] for row in rows]
            mean, unit, root, path = mean[rows], unit[rows], root[rows], path[rows]
            homes = tops[running].repeat_interleave(size, 0)
            into_set = chart.face(homes, torch.zeros_like(homes)).retract
    best, value, mean, spreads = (torch.cat(column) for column in zip(*records, strict=True))
    columns = (best[:, 0], value, mean[:, 0], spreads.amax((1, 2)))
    owner = torch.tensor(owners, device=tops.device)
    return [Lineage(*(column[owner == own] for column in columns)) for own in range(count)]


def _scored(values: Callable[[Tensor], Tensor], u: Tensor, homes: Tensor) -> tuple[Tensor, Tensor]:
    """The points u and their values. One that the set could not take back counts as lowest."""
    if math.isnan(u.sum()):
        lost = u.isnan().any(1)
        u = torch.where(lost[:, None], homes, u)
        value = values(u).masked_fill(lost, -torch.inf)
    else:
        value = values(u)
    return u, value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class _Rule:
    """The strategy's constants for one size of population, and the updates that use them."""

    def __init__(self, size: int, dim: int, like: Tensor) -> None:
        self.size, self.parents, self.full = size, int(_PARENTS * size), dim <= _FULL_COVARIANCE
        self.ranks = torch.arange(size, dtype=like.dtype, device=like.device)
        weights = math.log(self.parents + 0.5) - self.ranks[None, : self.parents].log1p()
        self.weights = weights / weights.sum()
        mass = 1 / float(self.weights.square().sum())
        rate = 2 * (mass - 2 + 1 / mass) / ((dim + 2) ** 2 + mass)
        self.rate = min(_MAX_RATE, rate if self.full else rate * (dim + 2) / 3)
        self.memory = (mass + 2) / (dim + mass + 5)
        self.stride = math.sqrt(self.memory * (2 - self.memory) * mass)
        damping = 1 + self.memory + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
        self.pace = self.memory / damping
        self.usual = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        self.identity = like.new_ones(dim).diag() if self.full else like.new_ones(1, dim)

    def penalised(self, order: Tensor, outside: Tensor) -> Tensor:
        """Outside the set f is flat, and the mean would drift away without a loss of rank."""
        outside = outside.gather(1, order) / outside.amax(1, keepdim=True).clamp_min_(TINY)
        ranks = self.ranks.add(outside, alpha=_OUTSIDE * self.size)
        return order.gather(1, ranks.argsort(stable=True))

    def adapted(self, root: Tensor, path: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The root of the covariance and the evolution path, after the parents' draws `normal`."""
        path = (self.stride * (self.weights @ normal)).add_(path, alpha=1 - self.memory)
        if self.full:
            weighted = normal.mT * self.weights
            learnt = self.identity.baddbmm(weighted, normal, beta=1 - self.rate, alpha=self.rate)
            root = torch.linalg.cholesky_ex(learnt, upper=True).L.bmm(root)
        else:
            root = root * self.identity.lerp(self.weights @ normal.square(), self.rate).sqrt()
        length = vector_norm(path, dim=2, keepdim=True)
        growth = torch.add(-self.pace, length, alpha=self.pace / self.usual)
        return root * growth.clamp_max_(0).exp_(), path
