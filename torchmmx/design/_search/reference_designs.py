"""The adversary of a standardized design: theta together with the best design for it.

The efficiency of a design is measured against this reference design. The worst-case search climbs
in theta and in the reference at once. Random references would be too poor to show which theta is
worst, so a few thetas get their locally optimal designs beforehand, and each fresh theta starts
with the local design of the nearest of them.
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Generator, Tensor

from torchmmx._ode import FASTEST
from torchmmx._sets import Box, Chart, Place, ProductChart, UncertaintySet, chart_of

from .._problem import Score, Study, from_cube, in_order, to_cube
from .screening import ascend
from .start import even_design, random_designs

LOCAL_DESIGNS = 32
"""Thetas that get a local design: enough to cover the set, and few enough for one batch."""

_RANDOM = 23  # designs that every theta rates, beside the even one
_CLIMBERS = 3  # the best of those, from which it climbs
_INTEGRATION_TOLERANCE = 1e-4  # loose, since the worst-case search refines the results
_ASCENT_STEPS = 60  # the most for one ascent
_ASCENT_TOLERANCE = 1e-6  # the gain in the score below which an ascent stops


class ThetaAndReference(UncertaintySet):
    """Points (theta, z), where z is a reference design in the unit cube.

    Each row of `local_designs` holds the chart coordinates of a theta, then its local design z.
    """

    def __init__(self, theta: UncertaintySet, local_designs: Tensor) -> None:
        super().__init__()
        self.theta = theta
        self.anchors = local_designs  # under the name that checkpoints and pickles hold

    def _chart(self, place: Place) -> Chart:
        theta = chart_of(self.theta, place)
        cube = chart_of(Box([0.0] * (self.anchors.shape[1] - theta.dim), 1.0), place)
        return _ReferenceChart(theta, cube, place.put(self.anchors))


class _ReferenceChart(ProductChart):
    kind = "_RivalChart"  # the name that checkpoints hold

    def __init__(self, theta: Chart, cube: Chart, local_designs: Tensor) -> None:
        super().__init__([theta, cube], theta.place)
        self.anchors = local_designs  # under the name that pickles hold

    def sample(self, count: int, generator: Generator) -> Tensor:
        """The local designs first, then fresh thetas, each with the nearest one's design."""
        if count <= len(self.anchors):
            return self.anchors[:count]
        theta = self.parts[0].sample(count - len(self.anchors), generator)
        centres, designs = self.anchors.split(self.dims, dim=1)
        nearest = designs[torch.cdist(theta, centres).argmin(1)]
        return torch.cat([self.anchors, torch.cat([theta, nearest], dim=1)])


def with_reference_designs(study: Study, local_designs: Tensor) -> Study:
    return dataclasses.replace(study, adversary=ThetaAndReference(study.theta, local_designs))


def find_local_designs(study: Study, generator: Generator) -> Tensor:
    """Local designs for a spread of theta, all climbed in one batch, for `ThetaAndReference`."""
    layout = study.layout
    if not layout.size:
        raise ValueError(
            "standardized=True compares with the best design for each theta, "
            "but the experiment leaves nothing free; use standardized=False"
        )
    coordinates = study.chart.sample(LOCAL_DESIGNS, generator)
    thetas = study.chart.embed(coordinates)
    score = Score(study.at(study.nominal), FASTEST, _INTEGRATION_TOLERANCE)
    labels = torch.linspace(0, 1, len(thetas), dtype=thetas.dtype, device=thetas.device)

    def rate(points: Tensor) -> Tensor:
        # The first coordinate labels a point's theta. It has no gradient, so it never moves.
        owner = (points[:, 0].detach() * (len(thetas) - 1)).round().long()
        return score(from_cube(layout, points[:, 1:]), thetas[owner])

    def best_of(pool: Tensor, climbers: int) -> Tensor:
        """For each theta, the best design z after climbing from its best few of the pool."""
        owners = labels.repeat_interleave(len(pool))[:, None]
        pairs = torch.cat([owners, pool.repeat(len(thetas), 1)], dim=1)
        with torch.no_grad():
            starts = _highest(pairs, rate(pairs), len(thetas), climbers)
        points, ratings = ascend(rate, starts, _ASCENT_STEPS, _ASCENT_TOLERANCE, slack=0)
        return _highest(points, ratings, len(thetas), 1)[:, 1:]

    pool = torch.cat([even_design(layout), random_designs(layout, _RANDOM, generator)])
    first_round = best_of(pool, _CLIMBERS)
    # A second round lets each theta try the others' designs, in case its own is a lesser optimum.
    designs = from_cube(layout, best_of(first_round, 1))
    return torch.cat([coordinates, to_cube(layout, in_order(layout, designs))], dim=1)


def _highest(points: Tensor, ratings: Tensor, groups: int, count: int) -> Tensor:
    """The `count` best points of each of `groups` consecutive groups of equal size."""
    index = ratings.nan_to_num(-torch.inf).reshape(groups, -1).topk(count).indices
    grouped = points.reshape(groups, -1, points.shape[1])
    return grouped.take_along_dim(index[..., None], 1).flatten(0, 1)
