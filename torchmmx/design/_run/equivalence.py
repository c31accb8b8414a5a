"""The equivalence theorem: how good a static design is beside every other, and what it lacks.

Each criterion Φ is concave in M and grows in proportion to it. So any matrix at which Φ is
linearised gives a root R with Φ(M′) ≤ trace(RᵀM′R) for all M′. For a design with readings q(x),
that trace is a mean of ‖q(x)ᵀR‖², and at most its largest value over x. A mixture of such tangents,
over several θ, bounds the worst case of every design with any number of points. The best mixture
solves a linear program, and the x at which its sensitivity peaks are where weight is lacking.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, poll
from torchmmx._sets import Box

from .._describe import WEIGHTS, Values, blocks, repeated
from .._measure import Regression, covariance_root, triangle
from .._problem import Score, Study, chart_on, seeded
from .._search import LOCAL_DESIGNS, ascend
from .simplex import maximize

OPTIMAL = 0.999
"""A design whose efficiency is shown to be this high lacks nothing that a lab could notice."""

_TIGHT_ENOUGH, _PROGRESS = 0.99995, 2e-5  # a bound that ends the work, and a gain that prolongs it
_ROUNDS, _PATIENCE = 25, 2  # of new tangents and settings: in all, and in a row without progress

# The settings tried: a spread, the same crowded towards each end of the ranges, and neighbours of
# the design's points at these shares of the ranges. The highest peaks are then climbed.
_SPREAD, _DECADES, _NEIGHBOURS = 160, 8, (1e-2, 1e-3, 1e-4)
_MOST_NEIGHBOURS, _CLIMBERS, _CLIMB_STEPS, _CLIMB_TOLERANCE = 1000, 12, 25, 1e-7

_MOST_ENTRIES = 2**24  # sensitivities held at once, which limits the number of θ
_DISTINCT = 2e-3  # settings closer than this share of every range are one

# Where M is singular, or its least eigenvalue repeated, Φ has many tangents. The useful ones are
# found a little way towards the design that does best against the tangents so far. A trace of all
# settings keeps that matrix invertible.
_NUDGE, _TRACE = 1e-4, 1e-8


class Equivalence(NamedTuple):
    efficiency: float  # at least this, against the best design with any number of points
    lacking: list[Tensor]  # for each experiment, new settings that deserve weight, best first


class _Tangents(NamedTuple):
    cases: Tensor  # (C,): the index of each one's θ
    roots: Tensor  # (C, p, k), in units of the design's own worst Φ


class _Settings:
    """The settings tried for one experiment, as points z of the unit cube, and their readings."""

    def __init__(self, study: Study, simulation: Regression, values: Values) -> None:
        self.simulation, self.relative = simulation, study.relative
        ranges = [(b.lower[0], b.upper[0]) for b in blocks(simulation.experiment) if b.is_points]
        self.lower, self.upper = study.nominal.new_tensor(ranges).T
        own = ((simulation.inputs(values)[0] - self.lower) / (self.upper - self.lower)).nan_to_num()
        self.support = own.clamp(0, 1)[values[WEIGHTS][0] > 0]
        chart = chart_on(Box([0.0] * len(ranges), 1.0), own)
        spread = chart.embed(chart.sample(_SPREAD * len(ranges), seeded(0)))
        crowded = 10 ** (-_DECADES * spread[: len(spread) // 2])
        axes = torch.diag(torch.ones_like(self.lower))
        shifts = torch.cat([sign * reach * axes for reach in _NEIGHBOURS for sign in (1, -1)])
        near = (self.support[:, None] + shifts).flatten(0, 1)[:_MOST_NEIGHBOURS].clamp(0, 1)
        every = torch.cat([self.support, near, spread, crowded, 1 - crowded[::2]])
        self.z = (every * (self.upper > self.lower)).unique(dim=0)

    def inputs(self, z: Tensor) -> Tensor:
        return self.lower.lerp(self.upper, z)

    def readings(self, z: Tensor, thetas: Tensor) -> Tensor:
        """q(x) for all the runs: (K, G, r, p). A setting where the model fails tells nothing."""
        each = self.simulation
        inputs = self.inputs(z).expand(len(thetas), -1, -1)
        rows = each.noise.weigh(*each.responses(inputs, thetas)).nan_to_num(0, 0, 0)
        rows = rows * thetas[:, None, None] if self.relative else rows
        return rows * (each.experiment.runs or 1) ** 0.5

    def peaks(self, starts: Tensor, thetas: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
        """Local maxima of the sensitivity of a mixture, whose weights are in its roots."""

        def sensitivity(z: Tensor) -> Tensor:
            return _sensitivities(self.readings(z, thetas), roots).sum(1) + 0 * z.sum(1)

        return ascend(sensitivity, starts, _CLIMB_STEPS, _CLIMB_TOLERANCE, slack=0)


def equivalence(study: Study, values: Sequence[Values], worst: Tensor) -> Equivalence:
    """For a design of static experiments, whose worst cases y are among `worst`."""
    score = Score(study, FASTEST)
    pairs = zip(score.sensitivities.simulations, values, strict=True)
    pools = [_Settings(study, each, own) for each, own in pairs if isinstance(each, Regression)]
    count = len(study.names)
    size = sum(len(p.z) * p.readings(p.z[:1], worst[:1, :count]).numel() for p in pools)
    y = torch.cat([worst, study.sample(LOCAL_DESIGNS, seeded(0))])[: max(1, _MOST_ENTRIES // size)]
    thetas, offsets = y[:, :count], score.reference_score(y)
    rows = score.sensitivities(repeated(values, len(y)), thetas)
    levels = offsets + (study.criterion.score(rows, thetas) - offsets).min()
    if not levels.isfinite().all():
        return Equivalence(0.0, [pool.z[:0] for pool in pools])

    readings = [pool.readings(pool.z, thetas) for pool in pools]
    traces = [(_TRACE / q.shape[1]) ** 0.5 * q.flatten(1, 2) for q in readings]
    factor, lengths = triangle(torch.cat([rows, *traces], dim=1))
    rows, cases = factor * lengths[:, None], torch.arange(len(y), device=y.device)
    roots = _roots(study, rows, thetas, levels)
    usable = roots.square().sum((1, 2)).isfinite()  # not so where a target stands still
    tangents = _Tangents(cases[usable], roots[usable])
    best, idle = Equivalence(0.0, [pool.z[:0] for pool in pools]), 0
    for _ in range(_ROUNDS if usable.any() else 0):
        poll()
        tables = [_sensitivities(q[tangents.cases], tangents.roots) for q in readings]
        priors = (study.prior_root @ tangents.roots).square().sum((1, 2))
        mixture, rivals = _best_mixture(tables, priors)
        used = mixture > 0
        mixed = tangents.roots[used] * mixture[used, None, None].sqrt()
        ceiling, lacking, nudges = priors @ mixture, [], []
        for index, (pool, rival) in enumerate(zip(pools, rivals, strict=True)):
            heights = tables[index] @ mixture
            starts = pool.z[_apart(pool.z, heights)]
            z, peaks = pool.peaks(starts, thetas[tangents.cases[used]], mixed)
            ceiling = ceiling + peaks.max().maximum(heights.max())
            lacking.append(pool.inputs(_new_peaks(z, peaks, pool.support)))
            shares = (_NUDGE * rival[rival > 0]).sqrt()[:, None, None]
            nudges.append((readings[index][:, rival > 0] * shares).flatten(1, 2))
            pool.z = torch.cat([pool.z, z])
            readings[index] = torch.cat([readings[index], pool.readings(z, thetas)], dim=1)
        found = Equivalence((1 / ceiling).nan_to_num(0, 0).clamp_max(1).item(), lacking)
        idle = 0 if found.efficiency > best.efficiency + _PROGRESS else idle + 1
        best = max(best, found, key=lambda each: each.efficiency)
        if best.efficiency > _TIGHT_ENOUGH or idle == _PATIENCE:
            break
        active = tangents.cases[used].unique()
        fresh = _roots(study, torch.cat([rows, *nudges], 1)[active], thetas[active], levels[active])
        tangents = _Tangents(
            torch.cat([tangents.cases, active]), torch.cat([tangents.roots, fresh])
        )
    return best


def _roots(study: Study, rows: Tensor, thetas: Tensor, levels: Tensor) -> Tensor:
    """The tangent at M = rowsᵀrows, in units of the Φ whose score is `levels`: (B, p, k).

    Let M⁻¹ = F Fᵀ, and let the quantities of interest have the Jacobian K, with K F = V S Uᵀ. By
    Gauss and Markov, their information under any M′ is at most V S⁻¹ (UᵀFᵀM′F U) S⁻¹ Vᵀ.
    """
    criterion, root = study.criterion, covariance_root(*triangle(rows))
    _, spread, right = torch.linalg.svd(criterion.of_interest(root, thetas), full_matrices=False)
    if criterion.name == "D":
        score, shares = -2 * spread.log().sum(1), torch.ones_like(spread)
    elif criterion.name == "A":
        score, shares = -spread.square().sum(1).log(), spread.square()
    else:
        score, shares, right = -2 * spread[:, 0].log(), spread[:, :1], right[:, :1]
    size = ((score - levels) / criterion.degree).exp()[:, None]
    return root @ right.mT * (size * shares / shares.sum(1, keepdim=True)).sqrt()[:, None]


def _sensitivities(readings: Tensor, roots: Tensor) -> Tensor:
    """‖q(x)ᵀR‖² for each setting and tangent: (G, C)."""
    return (readings @ roots[:, None]).square().sum((2, 3)).T


def _best_mixture(tables: Sequence[Tensor], priors: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The weights π of the tangents that minimise priorsᵀπ + Σ max(table π), and for each
    experiment the weights of the settings that do best against every mixture."""
    sizes, count = [len(table) for table in tables], len(priors)
    # In v = π / bound and t = each experiment's share of the bound: most Σv with table v ≤ t.
    owners = torch.block_diag(*(-table.new_ones(len(table), 1) for table in tables))
    budget = torch.cat([priors, priors.new_ones(len(tables))])
    matrix = torch.cat([torch.cat([torch.cat(list(tables)), owners], dim=1), budget[None]])
    limits, gains = matrix.new_zeros(len(matrix)), torch.zeros_like(budget)
    scale = matrix.abs().amax(0).clamp_min(1)
    limits[-1], gains[:count] = 1, scale[:count].min() / scale[:count]
    solution, multipliers = maximize(gains, matrix / scale, limits)
    mixture = (solution / scale)[:count]
    rivals = [(part / part.sum()).nan_to_num() for part in multipliers[:-1].split(sizes)]
    return mixture / mixture.sum(), rivals


def _apart(z: Tensor, heights: Tensor) -> Tensor:
    """The indices of the highest points that have no higher one among their nearest neighbours."""
    order = heights.argsort(descending=True, stable=True)[:_MOST_NEIGHBOURS]
    distances = torch.cdist(z[order], z, compute_mode="donot_use_mm_for_euclid_dist")
    nearest = distances.topk(min(len(z), 4 * z.shape[1] + 1), largest=False).indices
    return order[heights[nearest].amax(1) <= heights[order]][:_CLIMBERS]


def _new_peaks(z: Tensor, heights: Tensor, support: Tensor) -> Tensor:
    """The distinct peaks that are not points of the design, highest first."""
    z = z[heights.argsort(descending=True, stable=True)]
    known = torch.cat([support, z])
    # Near an end of a range, distances count in proportion: a model may work on a log scale.
    room = torch.minimum(z, 1 - z).sqrt()[:, None] + _DISTINCT
    same = ((z[:, None] - known).abs() <= _DISTINCT * room).all(2)
    return z[~same.tril(len(support) - 1).any(1)]
