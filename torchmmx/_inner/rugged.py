"""Two searches for an f with very many local maxima: CMA-ES, and annealing among the vertices.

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

from torchmmx._sets import TINY, Chart, uniform

from .ascent import Slopes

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


_LEAST_CONVEX = 3  # coordinates; fewer have so few vertices that a pool holds them all
_PROBES_PER_DIMENSION, _MAX_PROBES = 2, 2048
_PRESSING = 1e-3  # of the usual gradient: a peak with less is not held by the boundary
_HOT, _COLD = 2.0, 0.15  # the noise on a slope, relative to its spread over random vertices
_QUENCH = 0.85  # the share of the jumps after which there is no noise
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.8  # of the coordinates that jump at once; all would oscillate


def curvatures(slopes: Slopes, chart: Chart, u: Tensor, generator: Generator) -> Tensor | None:
    """Half of f's second derivative along each coordinate, by secants from the one point u.

    None if the set has no vertices to search, if u is a peak inside it, or if f is concave along
    almost every coordinate.
    """
    pull = chart.place.put(uniform(generator, 1, chart.dim)) - 0.5
    pulls, pair = torch.cat([pull, -pull]), u.expand(2, -1)
    if torch.equal(chart.best_vertex(pair, pulls, 0 * pulls, pulls.isnan()), pair):
        return None
    others = chart.variations(u, min(_PROBES_PER_DIMENSION * chart.dim, _MAX_PROBES), generator)
    gradient = slopes(torch.cat([u[None], others]))[1].nan_to_num(0, 0, 0)
    # At a kink inside the set the gradient is not zero either, but no boundary takes it up.
    face = chart.face(u[None], gradient[:1])
    if (face.gradient - face.projected_gradient()).norm() < _PRESSING * gradient.norm(dim=1).median():
        return None
    steps, changes = others - u, gradient[1:] - gradient[0]
    lengths = steps.square().sum(0)
    curvature = (steps * changes).sum(0) / (2 * lengths).clamp_min(TINY)
    rounding = torch.finfo(chart.place.dtype).eps ** 0.5 * gradient.abs().amax(0)
    curvature = curvature * (curvature.abs() > rounding)
    if ((curvature >= 0) & (lengths > 0)).sum() < _LEAST_CONVEX:
        return None
    return curvature.where(lengths > 0, curvature[lengths > 0].median())


def anneal(
    slopes: Slopes, chart: Chart, u: Tensor, curvature: Tensor, jumps: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The highest point that each walker from a row of u has visited, and its value."""

    def noise() -> Tensor:
        # Single precision is several times quicker to draw.
        return chart.place.put(
            torch.randn(u.shape, generator=generator, dtype=torch.float32, device="cpu")
        )

    curvature = curvature.expand_as(u)
    u = chart.best_vertex(u, noise(), 0 * curvature, curvature < 0)
    value, gradient = _finite(slopes, u)
    # What the other coordinates do to a slope, which is what traps an ascent.
    spread = (gradient - 2 * curvature * u).std(0, correction=0)
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * uniform(generator, len(u), 1)
    best, highest = u, value
    for jump in range(jumps):
        progress = jump / (_QUENCH * jumps)
        if progress < 1:
            gradient = gradient.addcmul(noise(), spread, value=_HOT + (_COLD - _HOT) * progress)
        held = (uniform(generator, *u.shape) > share).to(u.device)
        u = chart.best_vertex(u, gradient, curvature, held)
        value, gradient = _finite(slopes, u)
        best, highest = u.where((value > highest)[:, None], best), torch.maximum(value, highest)
    return best, highest


def _finite(slopes: Slopes, u: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = slopes(u)
    return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), gradient.nan_to_num(0, 0, 0)
