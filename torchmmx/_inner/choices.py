"""Starts for each of many discrete choices, of which a pool holds only a few points.

One row among hundreds may bend upwards in a small part of the set, as at a hinge. So each choice is
scored at many points, without gradients. Most are extreme points of the set, where such a bend
rises highest. A point on the bend need not be high itself, but it lies above the choice's tangent
plane, which no point of an affine or a concave f does.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from torchmmx._sets import Chart

from .affine import prediction_error
from .ascent import ValueAndGradient
from .cases import undefined_as_lowest
from .effort import EXTREME_PER_SAMPLE
from .rugged import standard_normal


def survey(
    score: Callable[[Tensor], Tensor],
    evaluate: ValueAndGradient,
    chart: Chart,
    u: Tensor,
    samples: int,
    batch: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Starts and their values, from about so many `samples` of the choice of each row of u.

    They are each choice's highest point, and the one that is farthest above the tangent plane at u.
    """
    value, gradient = evaluate(u)
    copies = max(1, min(batch // len(u), samples // (1 + EXTREME_PER_SAMPLE)))
    draws = _draws(chart, chart.choice_of(u).repeat(copies), generator)
    highest = _Records(u, value, value)
    # Its merit is the height above the tangent plane, which has to exceed rounding.
    bent = _Records(u, value, prediction_error(chart, value, gradient))
    for points in islice(draws, math.ceil(samples / copies)):
        values = undefined_as_lowest(score(points)).view(copies, -1)
        points = points.view(copies, *u.shape)
        highest.update(points, values, values)
        bent.update(points, values, values - value - vecdot(points - u, gradient))
    second = (bent.u != u).any(1) & (bent.u != highest.u).any(1)
    return torch.cat([highest.u, bent.u[second]]), torch.cat([highest.value, bent.value[second]])


class _Records:
    """For each of C choices, the point with the highest merit so far."""

    def __init__(self, u: Tensor, value: Tensor, merit: Tensor) -> None:
        self.u, self.value, self.merit = u, value, merit

    def update(self, u: Tensor, value: Tensor, merit: Tensor) -> None:
        """Take in K points of each choice: u is (K, C, m), and the others are (K, C)."""
        merit, best = merit.max(0)
        better, own = merit > self.merit, torch.arange(len(best), device=u.device)
        self.u = u[best, own].where(better[:, None], self.u)
        self.value = value[best, own].where(better, self.value)
        self.merit = merit.where(better, self.merit)


def _draws(chart: Chart, numbers: Tensor, generator: Generator) -> Iterator[Tensor]:
    """Endless batches with a point for each of the `numbers`: samples, and extreme points."""
    moving = torch.zeros(chart.dim, dtype=torch.bool, device=numbers.device)
    moving[chart.moving()] = True
    while True:
        u = chart.sample_choices(numbers, generator)
        yield u
        for _ in range(EXTREME_PER_SAMPLE):
            extreme = chart.support(u, standard_normal(chart, u.shape, generator) * moving)
            if extreme is None:
                break
            yield extreme
