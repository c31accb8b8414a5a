"""What tells one minimax problem from another: its data, and its functions' values at a probe."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import (
    MOST_COMPARED,
    Description,
    RowWise,
    default_batch,
    describe,
    difference,
    in_batches,
    require_as_first,
    require_same_on_ranks,
    scattered,
    tabulate_cut,
    values_of,
)
from torchmmx._numerics import seeded_generator
from torchmmx._ranks import Group
from torchmmx._sets import Chart, chart_of
from torchmmx._solver import Statement, UnusableSnapshotError, Variables

_KEY = "identity"  # in a snapshot's "problem"; the first release did not write it
_POINTS = 8  # of each set, at which its function is probed
_NUDGE = 0.1  # in scaled x: many functions agree at a start such as 0, and nowhere else


class Identity:
    def __init__(self, statement: Statement, variables: Variables, max_batch: int | None) -> None:
        self._variables = variables
        self._plain = {"eq": statement.eq, "ineq": statement.ineq}
        self._max_batch = None if max_batch is None else int(max_batch)
        self._place = variables.layout.place
        # A design's functions keep warm starts, and its checkpoint compares them itself.
        self._searched = [each for each in statement.searched() if not isinstance(each.f, RowWise)]
        self._sign = statement.objective.sign

    def stamp(self, saved: dict[str, Any] | None) -> Description:
        """What a checkpoint keeps of the problem. Refuses a `saved` state of another one."""
        earlier = (saved or {}).get("problem", {}).get(_KEY)
        if earlier is None:
            probe = self._probe()
            return {"data": self._data(), "probe": probe, "values": self._values(probe)}
        differs = difference(self._data(), earlier["data"])
        differs = differs or difference(self._values(earlier["probe"]), earlier["values"])
        if differs is not None:
            raise UnusableSnapshotError(f"it belongs to another problem (it differs in {differs})")
        return earlier

    @staticmethod
    def stamped(snapshot: dict[str, Any], stamp: Description) -> dict[str, Any]:
        return snapshot | {"problem": snapshot["problem"] | {_KEY: stamp}}

    def require_same_on_ranks(self, group: Group) -> None:
        first = group.from_first(lambda: {"data": self._data(), "probe": self._probe()})
        # The data first: a function over a shared loader must be called by all ranks or by none.
        require_same_on_ranks(group, difference(self._data(), first["data"]))
        require_as_first(group, self._values(first["probe"]))
        require_as_first(group, self._member_values(first["probe"]["x"]))

    def call_each(self) -> None:
        self._values(self._probe())

    def _data(self) -> Description:
        variables = self._variables
        far = torch.full_like(variables.origin, torch.inf)
        parts = {
            "the shape of x": {key: t.shape for key, t in variables.layout.tensors.items()},
            "the bounds": [variables.flat(-far), variables.flat(far)],
            "minimax or maximin": self._sign,
            "the constraints": [
                *(each.name for each in self._searched),
                *(name for name, g in self._plain.items() if g is not None),
            ],
            **{f"the set of {each.name}": each.y for each in self._searched},
        }
        tabulate = partial(tabulate_cut, self._place)
        return {name: describe(part, tabulate) for name, part in parts.items()}

    def _probe(self) -> Description:
        """An x near the start, and some points of each set. Stored, so that they never change."""
        lower, upper = self._variables.limits()
        nudge = self._place.put(_NUDGE * (2 * scattered(1, len(lower))[0] - 1))
        points = []
        for each in self._searched:
            chart = chart_of(each.y, self._place)
            u = chart.sample(_POINTS, seeded_generator())
            points.append(chart.embed(u).cpu())
        return {"x": self._variables.flat(nudge.clamp(lower / 2, upper / 2)).cpu(), "y": points}

    def _values(self, probe: Description) -> Description:
        variables, place, values = self._variables, self._place, {}
        layout = variables.layout
        start = layout.flat()
        try:
            x = layout.bind(place.put(probe["x"]))[0]
            for each, y in zip(self._searched, probe["y"], strict=True):
                y = (y.to(place.dtype) if y.is_floating_point() else y).to(place.device)
                rows = partial(in_batches, partial(each.f, x), y, self._max_batch or _POINTS)
                values[f"the values of {each.name}"] = values_of(rows)
            for name, g in self._plain.items():
                if g is not None:
                    values[f"the values of {name}"] = values_of(partial(g, x))
        finally:
            layout.bind(start)  # a module is changed in place
        return values

    def _member_values(self, flat: Tensor) -> Description:
        """Each function on the whole of a finite set. In the run only one rank scores a member, so
        a row of data that the others lack could be missed."""
        layout, values = self._variables.layout, {}
        start = layout.flat()
        try:
            x = layout.bind(self._place.put(flat))[0]
            for each in self._searched:
                chart = chart_of(each.y, self._place)
                if chart.finite and chart.choices > _POINTS:
                    rows = partial(self._on_members, partial(each.f, x), chart)
                    values[f"the values of {each.name}"] = values_of(rows)
        finally:
            layout.bind(start)
        return values

    def _on_members(self, f: Callable[[Tensor], Tensor], chart: Chart) -> list[Tensor]:
        numbers = torch.arange(min(chart.choices, MOST_COMPARED), device=self._place.device)
        size = self._max_batch or default_batch(self._variables.size, chart.dim)
        return in_batches(lambda index: f(chart.embed(chart.member(index))), numbers, size)
