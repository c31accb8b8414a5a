"""The largest f(x, ·) over a finite set, by scoring every member."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from .cases import Cases
from .function import Function
from .maximizer import Maximizer

_MAX_MEMBERS = 2**24
_KEEP_ALL = 3  # times `spare`: so few members are not worth a selection
_IMPATIENCE = 4  # idle members go this much sooner than anchors, as every step scores them anyway


class Enumerator(Maximizer):
    """Keeps the weighted members, the highest ones, and the highest local peaks of the list."""

    def __init__(self, function: Function, generator: Generator) -> None:
        super().__init__(function, generator)
        if self.chart.choices > _MAX_MEMBERS:
            raise ValueError(
                f"the set of {function.name} has {self.chart.choices} members, and every one is "
                f"scored at each step. Use at most {_MAX_MEMBERS}, or a continuous set."
            )
        self.members = self.chart.member(torch.arange(self.chart.choices, device=self.device))

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        value = self.function.taped_values(x, self.members)
        self.undefined = None
        self.note_undefined(self.members, value)
        return self._choose(value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), known)

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        value = self.function.taped_values(x, self.members)
        if not -torch.inf < float(value.max()) < torch.inf:
            return None
        return self._choose(value, cases), value[self._numbers(cases.u)]

    def _choose(self, value: Tensor, known: Cases | None) -> Cases:
        weight, idle = torch.zeros_like(value), torch.full_like(value, torch.inf)
        if known is not None:
            numbers = self._numbers(known.u)
            weight[numbers], idle[numbers] = known.weight, known.idle
        wanted = value.masked_fill(~self._wanted(value, idle), -torch.inf)
        index = wanted.argsort(descending=True, stable=True)[: int((wanted > -torch.inf).sum())]
        cases = self.anchors(self.members[index], value[index])
        return replace(
            cases, weight=weight[index], idle=idle[index].clamp_max(self.effort.patience)
        )

    def _wanted(self, value: Tensor, idle: Tensor) -> Tensor:
        spare = self.effort.spare
        if len(value) <= _KEEP_ALL * spare:
            return torch.ones_like(value, dtype=torch.bool)
        # On a grid the highest members crowd around one peak, and the others would be missed.
        padded = torch.constant_pad_nd(value, (1, 1), -torch.inf)
        peaks = value.masked_fill((value < padded[2:]) | (value <= padded[:-2]), -torch.inf)
        index = torch.cat([value.topk(spare).indices, peaks.topk(spare).indices])
        return (idle <= self.effort.patience // _IMPATIENCE).index_fill(0, index, True)

    def _numbers(self, u: Tensor) -> Tensor:
        """The inverse of `chart.member`: coordinates are the digits of a member's number."""
        number = u[:, 0]
        for digit in range(1, self.chart.dim):
            number = number * (self.members[-1, digit] + 1) + u[:, digit]
        return number.long()


class Scenarios(Maximizer):
    """The exchange method's view of a set: fixed points, to which only a search adds."""

    def __init__(self, searcher: Maximizer) -> None:
        super().__init__(searcher.function, searcher.generator)
        self.searcher = searcher

    def search(
        self, x: Tensor, known: Cases | None, tolerance: float | None, thorough: bool = False
    ) -> Cases:
        found = self.searcher.search(x, known, tolerance, thorough)
        self.undefined, self.saturated = self.searcher.undefined, self.searcher.saturated
        found = replace(found, value_error=0 * found.value_error)
        if known is None:
            return found
        # Appended, not merged: a scenario is never given up for a neighbour.
        cases = known + replace(found, weight=0 * found.weight)[found.value > known.value.max()]
        return cases[cases.value.argsort(descending=True, stable=True)]

    def follow(
        self, x: Tensor, cases: Cases, tolerance: float, ceiling: float = torch.inf
    ) -> tuple[Cases, Tensor] | None:
        value = self.function.taped_values(x, cases.u)
        if not value.isfinite().all():
            return None
        return replace(cases, value=value)[value.argsort(descending=True, stable=True)], value


def maximizer_for(
    function: Function, generator: Generator, exchange: bool = False, effort: float = 1.0
) -> Maximizer:
    finite = function.chart.finite
    searcher = Enumerator(function, generator) if finite else Maximizer(function, generator, effort)
    return Scenarios(searcher) if exchange else searcher
