"""The equivalence theorem: how good a static design is beside every other, and what it lacks.

Each criterion Φ = exp(score / degree) is concave in M and grows in proportion to it. So at any
matrix it has a tangent R with Φ(M′) ≤ trace(RᵀM′R) for all M′. If a run at the setting x has the
rows q(x), that trace is a design's mean of the "sensitivity function" ‖q(x) R‖², and so at most
the largest value of that function. For D at one θ this is the bound of Kiefer and Wolfowitz.

A mixture of tangents, over several θ, bounds the worst case of every design with any number of
points. The best mixture solves a linear program, and the x at which its sensitivity function peaks
are where weight is lacking. Each round adds those x and new tangents to the program.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._ode import FASTEST, poll
from torchmmx._sets import Box

from .._describe import WEIGHTS, Values, blocks_of, repeated
from .._measure import Regression, scaled_qr_factor
from .._problem import Score, Study, chart_on, seeded
from .._search import LOCAL_DESIGNS, ascend

OPTIMAL = 0.999
"""A design whose efficiency is shown to be this high lacks nothing that a lab could notice."""

_TIGHT_ENOUGH = 0.99995  # a bound that leaves nothing worth another round
_ROUNDS = 25  # the most, each with one linear program and one ascent for each experiment
_PROGRESS = 2e-5  # a round that raises the bound by less is idle
_PATIENCE = 2  # idle rounds in a row that end the work

# The settings tried: a spread, the same crowded towards each end of the ranges, and neighbours of
# the design's points. The highest peaks are then climbed.
_SPREAD = 160  # settings for each input
_DECADES = 8  # that the crowded settings span, for a model that works on a log scale
_NEIGHBOURS = (1e-2, 1e-3, 1e-4)  # their distances from a point, as shares of the ranges
_MOST_NEIGHBOURS = 1000  # bounds the linear program for a design with many points
_MOST_CANDIDATES = 1000  # the highest settings among which peaks are sought, to bound the memory
_CLIMBERS = 12  # peaks that are climbed, in one batch
_CLIMB_STEPS = 25  # few, since each starts near its top
_CLIMB_TOLERANCE = 1e-7  # far below `_PROGRESS`

_PROGRAM_TOLERANCE = 1e-9  # of the linear program, whose scaled gains span many orders
_MOST_ENTRIES = 2**24  # sensitivities held at once, which limits the number of θ
_DISTINCT = 2e-3  # settings closer than this share of every range are one

_NUDGE = 1e-4
"""Where M is singular, or its least eigenvalue repeated, Φ has many tangents. The useful ones are
found by adding this share of the design that does best against the tangents so far."""

_BACKGROUND = 1e-8
"""This much weight, spread over all the settings, keeps M invertible where tangents are taken."""


class Equivalence(NamedTuple):
    efficiency: float  # at least this, against the best design with any number of points
    lacking: list[Tensor]  # for each experiment, new settings that deserve weight, best first


class _Tangents(NamedTuple):
    cases: Tensor  # (C,): the index of each one's θ
    roots: Tensor  # (C, p, k), in units of the design's own worst Φ


class _DesignAtThetas(NamedTuple):
    """The design at K values of θ."""

    thetas: Tensor  # (K, p)
    rows: Tensor  # (K, ·, p), with M = rowsᵀrows
    unit_scores: Tensor  # (K,): the score at each θ that would equal the design's worst case


class _TriedSettings:
    """The G settings tried for one experiment, as points `z` of the unit cube."""

    def __init__(self, study: Study, simulation: Regression, values: Values) -> None:
        self.simulation = simulation
        self.relative = study.relative
        inputs = [block for block in blocks_of(simulation.experiment) if block.is_points]
        ranges = [(block.lower[0], block.upper[0]) for block in inputs]
        self.lower, self.upper = study.nominal.new_tensor(ranges).T
        own = ((simulation.inputs(values)[0] - self.lower) / (self.upper - self.lower)).nan_to_num()
        self.support = own.clamp(0, 1)[values[WEIGHTS][0] > 0]  # the design's points
        self.z = (_settings_around(self.support) * (self.upper > self.lower)).unique(dim=0)

    def inputs(self, z: Tensor) -> Tensor:
        return self.lower.lerp(self.upper, z)

    def rows(self, z: Tensor, thetas: Tensor) -> Tensor:
        """q(x) for all the runs: (K, G, r, p). It is zero where the model fails."""
        simulation = self.simulation
        inputs = self.inputs(z).expand(len(thetas), -1, -1)
        rows = simulation.noise.weigh(*simulation.responses(inputs, thetas)).nan_to_num(0, 0, 0)
        if self.relative:
            rows = rows * thetas[:, None, None]
        return rows * (simulation.experiment.runs or 1) ** 0.5

    def peaks(self, heights: Tensor, thetas: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
        """Local maxima z of the sensitivity function of a mixture, and its values there.

        `heights`, (G,), are its values at the settings. The mixture's weights are in its `roots`.
        """

        def sensitivity(z: Tensor) -> Tensor:
            # The last term gives z a gradient even if the model ignores its inputs.
            return _sensitivities(self.rows(z, thetas), roots).sum(1) + 0 * z.sum(1)

        starts = self.z[_local_maxima(self.z, heights)]
        return ascend(sensitivity, starts, _CLIMB_STEPS, _CLIMB_TOLERANCE, slack=0)


def _settings_around(support: Tensor) -> Tensor:
    """A design's points, their neighbours, and a spread over the unit cube."""
    dim = support.shape[1]
    chart = chart_on(Box([0.0] * dim, 1.0), support)
    spread = chart.embed(chart.sample(_SPREAD * dim, seeded(0)))
    crowded = 10 ** (-_DECADES * spread[: len(spread) // 2])
    axes = torch.diag(support.new_ones(dim))
    shifts = torch.cat([sign * distance * axes for distance in _NEIGHBOURS for sign in (1, -1)])
    neighbours = (support[:, None] + shifts).flatten(0, 1)[:_MOST_NEIGHBOURS].clamp(0, 1)
    return torch.cat([support, neighbours, spread, crowded, 1 - crowded[::2]])


def equivalence(study: Study, values: Sequence[Values], worst: Tensor) -> Equivalence:
    """Bound the efficiency of a design of static experiments. `worst` holds its worst cases y."""
    score = Score(study, FASTEST)
    pools = [
        _TriedSettings(study, simulation, design)
        for simulation, design in zip(score.sensitivities.simulations, values, strict=True)
        if isinstance(simulation, Regression)
    ]
    best = Equivalence(0.0, [pool.z[:0] for pool in pools])
    cases = _cases(score, values, worst, pools)
    if not cases.unit_scores.isfinite().all():
        return best
    idle = 0
    for found in islice(_EfficiencyBounds(study, cases, pools), _ROUNDS):
        idle = 0 if found.efficiency > best.efficiency + _PROGRESS else idle + 1
        best = max(best, found, key=lambda each: each.efficiency)
        if best.efficiency > _TIGHT_ENOUGH or idle == _PATIENCE:
            break
    return best


def _cases(
    score: Score, values: Sequence[Values], worst: Tensor, pools: Sequence[_TriedSettings]
) -> _DesignAtThetas:
    """The design at its worst cases and at a spread of the set, as far as the memory allows."""
    study = score.study
    count = len(study.names)
    entries = sum(len(pool.z) * pool.rows(pool.z[:1], worst[:1, :count]).numel() for pool in pools)
    y = torch.cat([worst, study.sample(LOCAL_DESIGNS, seeded(0))])
    y = y[: max(1, _MOST_ENTRIES // entries)]
    thetas = y[:, :count]
    references = score.reference_score(y)
    rows = score.sensitivities(repeated(values, len(y)), thetas)
    worst_score = (study.criterion.score(rows, thetas) - references).min()
    return _DesignAtThetas(thetas, rows, references + worst_score)


class _EfficiencyBounds:
    """Yields one bound for each round, and adds tangents and settings between them."""

    def __init__(
        self, study: Study, cases: _DesignAtThetas, pools: Sequence[_TriedSettings]
    ) -> None:
        self.study = study
        self.pools = pools
        self.pool_rows = [pool.rows(pool.z, cases.thetas) for pool in pools]
        background = [(_BACKGROUND / q.shape[1]) ** 0.5 * q.flatten(1, 2) for q in self.pool_rows]
        factor, lengths = scaled_qr_factor(torch.cat([cases.rows, *background], dim=1))
        self.cases = cases._replace(rows=factor * lengths[:, None])
        roots = study.criterion.tangent(self.cases.rows, cases.thetas, cases.unit_scores)
        usable = roots.square().sum((1, 2)).isfinite()  # not so where a target's Jacobian is zero
        indices = torch.arange(len(roots), device=roots.device)
        self.tangents = _Tangents(indices[usable], roots[usable])

    def __iter__(self) -> Iterator[Equivalence]:
        while len(self.tangents.cases):
            poll()
            cases, roots = self.tangents
            tables = [_sensitivities(rows[cases], roots) for rows in self.pool_rows]
            priors = (self.study.prior_root @ roots).square().sum((1, 2))
            if (solution := _best_mixture(tables, priors)) is None:
                return  # the bounds so far still hold
            mixture, best_designs = solution
            nudges = list(map(_nudge, self.pool_rows, best_designs))
            yield self._bound(mixture, tables, priors)
            self._add_tangents(cases[mixture > 0].unique(), nudges)

    def _bound(self, mixture: Tensor, tables: Sequence[Tensor], priors: Tensor) -> Equivalence:
        """What a mixture of the tangents shows. The peaks that it finds join the settings."""
        used = mixture > 0
        thetas = self.cases.thetas[self.tangents.cases[used]]
        roots = self.tangents.roots[used] * mixture[used, None, None].sqrt()
        ceiling = priors @ mixture  # on any design's worst Φ, in units of this design's
        lacking = []
        for index, pool in enumerate(self.pools):
            heights = tables[index] @ mixture
            z, peaks = pool.peaks(heights, thetas, roots)
            ceiling = ceiling + peaks.max().maximum(heights.max())
            lacking.append(pool.inputs(_new_peaks(z, peaks, pool.support)))
            pool.z = torch.cat([pool.z, z])
            new_rows = pool.rows(z, self.cases.thetas)
            self.pool_rows[index] = torch.cat([self.pool_rows[index], new_rows], dim=1)
        return Equivalence((1 / ceiling).nan_to_num(0, 0).clamp_max(1).item(), lacking)

    def _add_tangents(self, active: Tensor, nudges: Sequence[Tensor]) -> None:
        """One for each of the `active` cases, at its M with the rows in `nudges` added."""
        thetas, rows, unit_scores = self.cases
        nudged = torch.cat([rows, *nudges], dim=1)
        fresh = self.study.criterion.tangent(nudged[active], thetas[active], unit_scores[active])
        cases, roots = self.tangents
        self.tangents = _Tangents(torch.cat([cases, active]), torch.cat([roots, fresh]))


def _nudge(rows: Tensor, weights: Tensor) -> Tensor:
    """Rows, (K, ·, p), for the share `_NUDGE` of the design with these weights on the settings."""
    used = weights > 0
    return (rows[:, used] * (_NUDGE * weights[used]).sqrt()[:, None, None]).flatten(1, 2)


def _sensitivities(rows: Tensor, roots: Tensor) -> Tensor:
    """‖q(x) R‖², (G, C), from the rows, (C, G, r, p), at each tangent's θ."""
    return (rows @ roots[:, None]).square().sum((2, 3)).T


def _best_mixture(tables: Sequence[Tensor], priors: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """The weights π, (C,), of the tangents that minimise the bound priorsᵀπ + Σₑ max(tableₑ π).

    Each experiment e has a table, (G, C). With v = π / bound, and tₑ for that experiment's share
    of the bound, this is the linear program

        maximise Σv  subject to  tableₑ v ≤ tₑ,  priorsᵀv + Σt ≤ 1,  v ≥ 0,  t ≥ 0.

    Its multipliers give the second result: for each experiment, the weights on the settings of
    the design that does best against every mixture. Any π gives a true bound, so an inexact one
    only makes it less sharp. None if the program cannot be solved.
    """
    count = len(priors)
    by_shares = torch.block_diag(*(-table.new_ones(len(table), 1) for table in tables))
    settings_rows = torch.cat([torch.cat(list(tables)), by_shares], dim=1)
    budget_row = torch.cat([priors, priors.new_ones(len(tables))])
    matrix = torch.cat([settings_rows, budget_row[None]])
    limits = matrix.new_zeros(len(matrix))
    limits[-1] = 1
    # Tangents differ in size by many orders, so the columns and the gains are scaled to at most 1.
    scale = matrix.abs().amax(0).clamp_min(1)
    gains = torch.zeros_like(budget_row)
    gains[:count] = scale[:count].min() / scale[:count]
    if (optimum := _maximize(gains, matrix / scale, limits)) is None:
        return None
    solution, multipliers = optimum
    mixture = (solution / scale)[:count]
    by_experiment = multipliers[:-1].split([len(table) for table in tables])
    return mixture / mixture.sum(), [(part / part.sum()).nan_to_num() for part in by_experiment]


def _maximize(gains: Tensor, matrix: Tensor, limits: Tensor) -> tuple[Tensor, Tensor] | None:
    """The v ≥ 0 with matrix v ≤ limits that maximises gainsᵀv, and the rows' multipliers.

    The dual simplex method ends at a vertex, so few entries of either are nonzero. None if it
    finds no optimum with a gain.
    """
    from scipy.optimize import linprog

    if not matrix.isfinite().all():
        return None
    arrays = (each.numpy(force=True) for each in (-gains, matrix, limits))
    options = {f"{side}_feasibility_tolerance": _PROGRAM_TOLERANCE for side in ("primal", "dual")}
    found = linprog(*arrays, method="highs-ds", options=options)
    if not found.success or found.fun >= 0:
        return None
    solution = matrix.new_tensor(found.x)
    multipliers = -matrix.new_tensor(found.ineqlin.marginals)
    return solution.clamp_min(0), multipliers.clamp_min(0)


def _local_maxima(z: Tensor, heights: Tensor) -> Tensor:
    """The indices of the highest points that have no higher one among their nearest neighbours."""
    order = heights.argsort(descending=True, stable=True)[:_MOST_CANDIDATES]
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
    repeats_earlier = same.tril(len(support) - 1).any(1)
    return z[~repeats_earlier]
