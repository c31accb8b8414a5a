"""Coordinate ascent over the discrete choices of a set, along which no gradient leads.

A *choice* is a member of a finite set or a part of a union. A product has more combinations of them
than a sample can hold, so its factors are searched one at a time, while the others stay.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmmx._numerics import seeded_generator
from torchmmx._sets import Chart, ProductChart

from .members import Members, RowValues
from .region import keep_higher

MAX_MEMBERS = 4096  # of one finite set that are tried by default, each by a pass through the model
_SAMPLES_PER_CHOICE = 16  # cover a choice that has continuous coordinates too
_SWEEPS = 3  # over all factors, at most; one is exact if their effects add up


def samples_for_choices(chart: Chart) -> int:
    """The size of a sample that covers every combination of choices."""
    return chart.choices * (1 if chart.finite else _SAMPLES_PER_CHOICE)


class ChoiceSearch:
    """Tries the choices that a sample of ``samples`` points may have missed."""

    def __init__(self, members: Members, samples: int) -> None:
        chart, limit = members.chart, max(samples, MAX_MEMBERS)
        factors = list(_discrete_factors(chart))
        self.misses_members = any(factor.choices > limit for factor, _ in factors)
        # A set that is no product would only be sampled again.
        is_redundant = not isinstance(chart, ProductChart) and samples >= min(chart.choices, limit)
        if is_redundant or samples >= samples_for_choices(chart):
            factors = []
        generator = seeded_generator(members.seed)
        self._options = [
            (columns, factor.sample(min(factor.choices, limit), generator))
            for factor, columns in factors
        ]

    @property
    def is_needed(self) -> bool:
        return bool(self._options)

    def improve(self, function: RowValues, u: Tensor) -> Tensor:
        """The points (B, m) that sweeps over the factors reach from u."""
        if not self.is_needed:
            return u
        value = function(u).detach()
        for _ in range(min(_SWEEPS, len(self._options))):
            before = u
            for columns, options in self._options:
                for option in options:
                    trial = u.clone()
                    trial[:, columns] = option
                    u, value = keep_higher(u, value, trial, function(trial).detach())
            if torch.equal(u, before):
                break
        return u


def _discrete_factors(chart: Chart, first: int = 0) -> Iterator[tuple[Chart, slice]]:
    """The factors that have several choices, each with its columns of u, counted from ``first``."""
    if isinstance(chart, ProductChart):
        for part in chart.parts:
            yield from _discrete_factors(part, first)
            first += part.dim
    elif chart.choices > 1:
        yield chart, slice(first, first + chart.dim)
