"""Two searches for an f with very many local maxima. Both give starts for local ascents.

**Evolution**, for small hills on a trend, is CMA-ES. A large population averages over the hills,
and so follows the trend beneath them, which no gradient shows. The formulas are those of Hansen's
tutorial (arXiv:1604.00772), without the rank-one update, which adds little to so large a
population. The step size may only shrink: among hills the mean jumps about, which the usual rule
takes for a long way to go, and the population would never settle.

**Annealing** among the vertices of the set is for an f that is convex along coordinates. Such an f
has a local maximum at a large share of the vertices, where every ascent ends at once. Its gradient
and its curvature along each coordinate still predict the gain of a jump to another vertex.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vector_norm

from torchmmx._numerics import TINY32
from torchmmx._sets import Chart, uniform

from .ascent import ValueAndGradient
from .cases import undefined_as_lowest
from .effort import CURVATURE_PROBES_PER_DIMENSION, MAX_CURVATURE_PROBES

# Evolution.
_FULL_COVARIANCE = 64  # dimensions; beyond these only the variances are learnt
_SETTLED = 1e-3  # of the first spread: the population is on one hill, and an ascent is quicker
_PARENTS = 1 / 4  # the highest share of a population, from which the next one is drawn
_MAX_RATE = 0.8  # of learning the covariance, which otherwise collapses before the trend is clear
_MAX_GROWTH = 2.0  # of the spread over that of the whole set, beyond which most draws miss the set
_OUTSIDE = 0.25  # of the population: the ranks lost by the point that lies farthest outside

# Annealing.
_LEAST_CONVEX = 3  # coordinates; fewer have so few vertices that a pool holds them all
_PRESSING = 1e-3  # of the usual gradient: a peak with less is not held by the boundary
_HOT = 2.0  # the first noise on a gradient, in units of its spread: enough to leave any vertex
_COLD = 0.15  # the last noise, which only decides between vertices that nearly tie
_QUENCH = 0.85  # the share of the jumps after which there is no noise, so that the walkers settle
_LEAST_SHARE = 0.2  # of its coordinates that a walker may move in one jump; fewer would be slow
_MOST_SHARE = 0.8  # a walker that moved them all would oscillate


class Trajectory(NamedTuple):
    """What one population went through, with a row for each generation."""

    best: Tensor  # (G, m) its highest point
    value: Tensor  # (G,) of that point
    mean: Tensor  # (G, m) of its parents, which may lie outside the set
    width: Tensor  # (G,) its largest standard deviation along a coordinate


def evolve(
    values: Callable[[Tensor], Tensor],
    chart: Chart,
    samples: Tensor,
    tops: Tensor,
    generations: int,
    generator: Generator,
) -> list[Trajectory]:
    """Evolve independent populations side by side, so that they share each call of f.

    `samples` holds a sample of the set for each, shape (P, size, m), whose mean and spread it
    starts from. Discrete coordinates keep the values that they have in its row of `tops` (P, m).
    """
    populations = _Populations(chart, samples, tops)
    running = list(range(len(tops)))  # the numbers of those that have not settled
    records: list[Trajectory] = []  # one for each generation, with a row for each running number
    numbers: list[int] = []
    for _ in range(generations):
        record, unsettled = populations.advance(values, generator)
        records.append(record)
        numbers += running
        rows = [row for row, goes_on in enumerate(unsettled.tolist()) if goes_on]
        if not rows:
            break
        if len(rows) < len(running):
            running = [running[row] for row in rows]
            populations.keep(rows)
    columns = [torch.cat(column) for column in zip(*records, strict=True)]
    owner = torch.tensor(numbers, device=tops.device)
    return [Trajectory(*(column[owner == own] for column in columns)) for own in range(len(tops))]


class _Populations:
    """The normal distributions from which P populations are drawn.

    For standard normal z, a point is mean + unit * (z @ root), where `root` (P, m, m) is a factor
    of the covariance times the step size. With variances alone, `root` is (P, 1, m) and multiplies
    z entry by entry. `unit` is the first standard deviation of each coordinate, and 0 for one that
    cannot move. It has shape (P, 1, m), as have `mean` and the evolution `path`.
    """

    def __init__(self, chart: Chart, samples: Tensor, tops: Tensor) -> None:
        count, size, dim = samples.shape
        self.chart = chart
        self.strategy = _Strategy(size, dim, tops)
        self._set_tops(tops)
        u = chart.step_to(self.fallback, samples.flatten(0, 1)).view(count, size, dim)
        self.mean = u.mean(1, keepdim=True)
        self.unit = u.std(1, keepdim=True)
        self.root = self.strategy.identity.expand(count, -1, -1)
        self.path = torch.zeros_like(self.mean)

    def advance(
        self, values: Callable[[Tensor], Tensor], generator: Generator
    ) -> tuple[Trajectory, Tensor]:
        """One generation: a row for each population, and a mask of those that have not settled."""
        strategy, dim = self.strategy, self.chart.dim
        movable = self.unit.sign()
        z = standard_normal(self.chart, (len(self.mean), strategy.size, dim), generator)
        if strategy.full:
            drawn = self.mean.baddbmm(z, self.root * self.unit)
        else:
            drawn = self.mean + z * (self.root * self.unit)
        u, value = self._scored(values, drawn)
        value, order = value.sort(descending=True, stable=True)
        best = u.gather(1, order[:, :1, None].expand(-1, 1, dim))
        if not torch.equal(u, drawn):
            order = strategy.penalised(order, ((drawn - u) * movable).square_().sum(2))

        parents = order[:, : strategy.parents, None].expand(-1, -1, dim)
        self.mean = strategy.weights @ drawn.gather(1, parents)
        root, self.path = strategy.adapted(self.root, self.path, z.gather(1, parents))
        deviations = vector_norm(root, dim=1, keepdim=True) * movable  # in units of `unit`
        largest = deviations.amax(2, keepdim=True)
        self.root = root * (_MAX_GROWTH / largest).clamp_max_(1)

        width = (deviations * self.unit).amax((1, 2))
        # On a plateau the parents are no higher than the rest, and there is nothing to learn.
        unsettled = (largest.view(-1) > _SETTLED) & (value[:, 0] > value[:, strategy.parents])
        return Trajectory(best[:, 0], value[:, 0], self.mean[:, 0], width), unsettled

    def keep(self, rows: list[int]) -> None:
        """Drop all the populations but these."""
        self.mean, self.unit = self.mean[rows], self.unit[rows]
        self.root, self.path = self.root[rows], self.path[rows]
        self._set_tops(self.tops[rows])

    def _set_tops(self, tops: Tensor) -> None:
        self.tops = tops
        self.fallback = tops.repeat_interleave(self.strategy.size, 0)  # a point for each member
        self.into_set = self.chart.retraction(self.fallback)

    def _scored(self, values: Callable[[Tensor], Tensor], drawn: Tensor) -> tuple[Tensor, Tensor]:
        """`drawn` brought into the set, and the values there: -inf where either step fails."""
        u = self.into_set(drawn.flatten(0, 1))
        if math.isnan(u.sum()):
            lost = u.isnan().any(1)
            u = torch.where(lost[:, None], self.fallback, u)
            value = values(u).masked_fill(lost, -torch.inf)
        else:
            value = values(u)
        return u.view(drawn.shape), undefined_as_lowest(value).view(drawn.shape[:2])


class _Strategy:
    """The constants of CMA-ES for one size of population, and the updates that use them.

    The comments give the tutorial's symbols.
    """

    def __init__(self, size: int, dim: int, like: Tensor) -> None:
        self.size = size  # λ
        self.parents = int(_PARENTS * size)  # μ
        self.full = dim <= _FULL_COVARIANCE
        self.identity = like.new_ones(dim).diag() if self.full else like.new_ones(1, dim)
        self.ranks = torch.arange(size, dtype=like.dtype, device=like.device)
        weights = math.log(self.parents + 0.5) - self.ranks[None, : self.parents].log1p()
        self.weights = weights / weights.sum()  # w, shape (1, μ)
        mass = 1 / float(self.weights.square().sum())  # μ_eff

        rate = 2 * (mass - 2 + 1 / mass) / ((dim + 2) ** 2 + mass)  # c_μ
        if not self.full:
            rate = rate * (dim + 2) / 3  # variances alone are fewer to learn (Ros and Hansen, 2008)
        self.covariance_rate = min(_MAX_RATE, rate)

        self.path_rate = (mass + 2) / (dim + mass + 5)  # c_σ
        self.path_gain = math.sqrt(self.path_rate * (2 - self.path_rate) * mass)
        damping = 1 + self.path_rate + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)  # d_σ
        self.step_rate = self.path_rate / damping
        self.expected_norm = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))  # E‖N(0, I)‖

    def penalised(self, order: Tensor, outside: Tensor) -> Tensor:
        """`order` (P, size), after each point has lost ranks by its squared distance `outside`.

        A point outside the set is scored at its projection. So f is flat out there, and without a
        penalty the mean would drift away.
        """
        outside = outside.gather(1, order) / outside.amax(1, keepdim=True).clamp_min_(TINY32)
        ranks = self.ranks.add(outside, alpha=_OUTSIDE * self.size)
        return order.gather(1, ranks.argsort(stable=True))

    def adapted(self, root: Tensor, path: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The new root and evolution path, from the parents' standard normal draws z (P, μ, m).

        The rank-μ update is C ← rootᵀ ((1 - c_μ) I + c_μ Σ w z zᵀ) root. The step size is then
        multiplied by exp(c_σ / d_σ (‖path‖ / E‖N(0, I)‖ - 1)), if that is below 1.
        """
        rate = self.covariance_rate
        path = (self.path_gain * (self.weights @ z)).add_(path, alpha=1 - self.path_rate)
        if self.full:
            update = self.identity.baddbmm(z.mT * self.weights, z, beta=1 - rate, alpha=rate)
            root = torch.linalg.cholesky_ex(update, upper=True).L.bmm(root)
        else:
            root = root * self.identity.lerp(self.weights @ z.square(), rate).sqrt()
        length = vector_norm(path, dim=2, keepdim=True)
        exponent = torch.add(-self.step_rate, length, alpha=self.step_rate / self.expected_norm)
        return root * exponent.clamp_max_(0).exp_(), path


def curvatures(
    evaluate: ValueAndGradient, chart: Chart, u: Tensor, generator: Generator
) -> Tensor | None:
    """Half of f's second derivative along each coordinate, by secants from the one point u.

    None where annealing is of no use: if the set has no vertices to search, if u is a peak inside
    it, or if f is concave along almost every coordinate.
    """
    # A set without vertices to search leaves u where it is, for a gradient and for its opposite.
    direction = chart.place.put(uniform(generator, 1, chart.dim)) - 0.5
    both_ways = torch.cat([direction, -direction])
    twice = u.expand(2, -1)
    none_held = torch.zeros_like(both_ways, dtype=torch.bool)
    if torch.equal(chart.best_vertex(twice, both_ways, 0 * both_ways, none_held), twice):
        return None

    count = min(CURVATURE_PROBES_PER_DIMENSION * chart.dim, MAX_CURVATURE_PROBES)
    others = chart.variations(u, count, generator)
    gradient = evaluate(torch.cat([u[None], others]))[1].nan_to_num(0, 0, 0)
    # A peak on the boundary has a gradient normal to its face. The whole gradient would not tell,
    # since it is not zero at a kink inside the set either.
    face = chart.face(u[None], gradient[:1])
    normal_part = face.gradient - face.projected_gradient()
    if normal_part.norm() < _PRESSING * gradient.norm(dim=1).median():
        return None

    # For each coordinate, the least-squares fit of: change of gradient = 2 · curvature · step.
    steps = others - u
    changes = gradient[1:] - gradient[0]
    squares = steps.square().sum(0)
    curvature = (steps * changes).sum(0) / (2 * squares).clamp_min(TINY32)
    rounding = torch.finfo(chart.place.dtype).eps ** 0.5 * gradient.abs().amax(0)
    curvature = curvature * (curvature.abs() > rounding)
    varied = squares > 0
    if ((curvature >= 0) & varied).sum() < _LEAST_CONVEX:
        return None
    return curvature.where(varied, curvature[varied].median())


def anneal(
    evaluate: ValueAndGradient,
    chart: Chart,
    u: Tensor,
    curvature: Tensor,
    jumps: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The highest point that each walker from a row of u has visited, and its value.

    A walker starts at a random vertex, and keeps u in the concave coordinates. Each jump takes a
    random share of its coordinates to the best vertex of a separable quadratic model of f, whose
    gradient carries a falling noise.
    """

    def noise() -> Tensor:
        return standard_normal(chart, u.shape, generator)

    curvature = curvature.expand_as(u)
    u = chart.best_vertex(u, noise(), 0 * curvature, curvature < 0)
    value, gradient = _finite(evaluate, u)
    # The unit of the noise: how much a partial derivative varies with the other coordinates. That
    # coupling is what traps an ascent.
    spread = (gradient - 2 * curvature * u).std(0, correction=0)
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * uniform(generator, len(u), 1)
    best, highest = u, value
    for jump in range(jumps):
        progress = jump / (_QUENCH * jumps)
        if progress < 1:
            temperature = _HOT + (_COLD - _HOT) * progress
            gradient = gradient.addcmul(noise(), spread, value=temperature)
        held = (uniform(generator, *u.shape) > share).to(u.device)
        u = chart.best_vertex(u, gradient, curvature, held)
        value, gradient = _finite(evaluate, u)
        best = u.where((value > highest)[:, None], best)
        highest = torch.maximum(value, highest)
    return best, highest


def _finite(evaluate: ValueAndGradient, u: Tensor) -> tuple[Tensor, Tensor]:
    """f and its gradient, with -inf for a value and 0 for a derivative that is not finite."""
    value, gradient = evaluate(u)
    return undefined_as_lowest(value), gradient.nan_to_num(0, 0, 0)


def standard_normal(chart: Chart, shape: tuple[int, ...], generator: Generator) -> Tensor:
    # Single precision is several times quicker to draw.
    drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return chart.place.put(drawn)
