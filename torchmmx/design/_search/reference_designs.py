"""The adversary of a standardized design: theta together with the best design for it.

The efficiency of a design is measured against this reference design. The worst-case search climbs
in theta and in the reference at once. Random references would be too poor to show which theta is
worst, so a few thetas, the anchors, get their locally optimal designs beforehand, and each fresh
theta starts with the design of the nearest anchor.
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

# Every anchor rates the same random designs, and climbs from the best few. The worst-case search
# refines the results, so a loose integration will do.
_RANDOM, _CLIMBERS, _INTEGRATION_TOLERANCE = 23, 3, 1e-4
_ASCENT_STEPS, _ASCENT_TOLERANCE = 60, 1e-6


class ThetaAndReference(UncertaintySet):
    """Points (theta, z). `anchors` holds chart coordinates of theta, then the local design z."""

    def __init__(self, theta: UncertaintySet, anchors: Tensor) -> None:
        super().__init__()
        self.theta, self.anchors = theta, anchors

    def _chart(self, place: Place) -> Chart:
        theta = chart_of(self.theta, place)
        cube = chart_of(Box([0.0] * (self.anchors.shape[1] - theta.dim), 1.0), place)
        return _ReferenceChart(theta, cube, place.put(self.anchors))


class _ReferenceChart(ProductChart):
    kind = "_RivalChart"  # the name that checkpoints hold

    def __init__(self, theta: Chart, cube: Chart, anchors: Tensor) -> None:
        super().__init__([theta, cube], theta.place)
        self.anchors = anchors

    def sample(self, count: int, generator: Generator) -> Tensor:
        if count <= len(self.anchors):
            return self.anchors[:count]
        theta = self.parts[0].sample(count - len(self.anchors), generator)
        centres, designs = self.anchors.split(self.dims, dim=1)
        nearest = designs[torch.cdist(theta, centres).argmin(1)]
        return torch.cat([self.anchors, torch.cat([theta, nearest], dim=1)])


def with_reference_designs(study: Study, anchors: Tensor) -> Study:
    return dataclasses.replace(study, adversary=ThetaAndReference(study.theta, anchors))


def find_local_designs(study: Study, generator: Generator) -> Tensor:
    """Local designs for a spread of theta, all climbed in one batch."""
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
        # The first coordinate labels a point's anchor. It has no gradient, so it never moves.
        owner = (points[:, 0].detach() * (len(thetas) - 1)).round().long()
        return score(from_cube(layout, points[:, 1:]), thetas[owner])

    def best_of(pool: Tensor, climbers: int) -> Tensor:
        owners = labels.repeat_interleave(len(pool))[:, None]
        pairs = torch.cat([owners, pool.repeat(len(thetas), 1)], dim=1)
        with torch.no_grad():
            starts = _highest(pairs, rate(pairs), len(thetas), climbers)
        points, ratings = ascend(rate, starts, _ASCENT_STEPS, _ASCENT_TOLERANCE, slack=0)
        return _highest(points, ratings, len(thetas), 1)[:, 1:]

    pool = torch.cat([even_design(layout), random_designs(layout, _RANDOM, generator)])
    # A second round lets each anchor try the others' designs, in case its own is a lesser optimum.
    designs = from_cube(layout, best_of(best_of(pool, _CLIMBERS), 1))
    return torch.cat([coordinates, to_cube(layout, in_order(layout, designs))], dim=1)


def _highest(points: Tensor, ratings: Tensor, groups: int, count: int) -> Tensor:
    """The `count` best points of each of `groups` equal runs."""
    index = ratings.nan_to_num(-torch.inf).reshape(groups, -1).topk(count).indices
    grouped = points.reshape(groups, -1, points.shape[1])
    return grouped.take_along_dim(index[..., None], 1).flatten(0, 1)
