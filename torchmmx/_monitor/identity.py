"""The parts that tell one minimax problem from another: its data, and its functions' values.

A checkpoint keeps a stamp, {"data": ..., "probe": ..., "values": ...}. The probe is the point
{"x": x, "y": [some points of each set]} at which the values were taken.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchmmx._identity import (
    Description,
    another_problem,
    describe,
    difference,
    probe_points,
    require_as_first,
    scattered,
    tabulate_cut,
    values_at,
    values_at_members,
    values_of,
)
from torchmmx._inner import RowWise, default_batch
from torchmmx._ranks import Group
from torchmmx._sets import chart_of
from torchmmx._solver import Saved, Statement, UnusableSnapshotError, Variables

_KEY = "identity"  # of the stamp in a snapshot's "problem"; the first release did not write it
_NUDGE = 0.1  # in scaled x: many functions agree at a start such as 0, and nowhere else


class Identity:
    """Compares a problem with a checkpoint's, or with the first rank's."""

    def __init__(self, statement: Statement, variables: Variables, max_batch: int | None) -> None:
        self._variables = variables
        self._place = variables.layout.place
        self._max_batch = max_batch
        self._sign = statement.objective.sign
        # A design's functions keep warm starts, and its checkpoint compares them itself.
        self._searched = [each for each in statement.searched() if not isinstance(each.f, RowWise)]
        plain = {"eq": statement.eq, "ineq": statement.ineq}
        self._plain = {name: g for name, g in plain.items() if g is not None}

    def stamp(self, saved: Saved | None) -> Description:
        """What a checkpoint keeps of the problem. Refuses a `saved` state of another one."""
        earlier = (saved or {}).get("problem", {}).get(_KEY)
        if earlier is None:
            probe = self._probe()
            return {"data": self._data(), "probe": probe, "values": self._values(probe)}
        part = difference(self._data(), earlier["data"])
        part = part or difference(self._values(earlier["probe"]), earlier["values"])
        if part is not None:
            raise UnusableSnapshotError(another_problem(part))
        return earlier

    @staticmethod
    def stamped(snapshot: Saved, stamp: Description) -> Saved:
        return snapshot | {"problem": snapshot["problem"] | {_KEY: stamp}}

    def require_same_on_ranks(self, group: Group) -> None:
        # The data first: a function over a shared loader must be called by all ranks or by none.
        require_as_first(group, self._data())
        probe = group.from_first(self._probe)
        require_as_first(group, self._values(probe))
        require_as_first(group, self._member_values(probe))

    def call_each(self) -> None:
        self._values(self._probe())

    def _data(self) -> Description:
        variables = self._variables
        far = torch.full_like(variables.origin, torch.inf)  # `flat` clamps this to the bounds
        parts = {
            "the shape of x": {key: t.shape for key, t in variables.layout.tensors.items()},
            "the bounds": [variables.flat(-far), variables.flat(far)],
            "minimax or maximin": self._sign,
            "the constraints": [*(each.name for each in self._searched), *self._plain],
            **{f"the set of {each.name}": each.y for each in self._searched},
        }
        tabulate = partial(tabulate_cut, self._place)
        return {name: describe(part, tabulate) for name, part in parts.items()}

    def _probe(self) -> Description:
        """An x near the start, and some points of each set. Stored, so that they never change."""
        lower, upper = self._variables.limits()
        nudge = self._place.put(_NUDGE * (2 * scattered(1, len(lower))[0] - 1))
        x = self._variables.flat(nudge.clamp(lower / 2, upper / 2))
        points = [probe_points(chart_of(each.y, self._place)).cpu() for each in self._searched]
        return {"x": x.cpu(), "y": points}

    def _values(self, probe: Description) -> Description:
        values = {}
        with self._at(probe["x"]) as x:
            for each, y in zip(self._searched, probe["y"], strict=True):
                dtype = self._place.dtype if y.is_floating_point() else y.dtype
                y = y.to(dtype).to(self._place.device)
                found = values_at(partial(each.f, x), y, self._max_batch)
                values[f"the values of {each.name}"] = found
            for name, g in self._plain.items():
                values[f"the values of {name}"] = values_of(partial(g, x))
        return values

    def _member_values(self, probe: Description) -> Description:
        values = {}
        with self._at(probe["x"]) as x:
            for each in self._searched:
                chart = chart_of(each.y, self._place)
                batch = self._max_batch or default_batch(self._variables.size, chart.dim)
                found = values_at_members(partial(each.f, x), chart, batch)
                values[f"the values of {each.name}"] = found
        return values

    @contextmanager
    def _at(self, flat: Tensor) -> Iterator[object]:
        """`flat` in the user's form of x. A module is changed in place, and then put back."""
        layout = self._variables.layout
        start = layout.flat()
        try:
            yield layout.bind(self._place.put(flat))[0]
        finally:
            layout.bind(start)
