"""Reports rows that the steps have left out for want of a finite value.

A NaN is how a batch says that it lacks a row, so it is a fault only if no batch ever has the row. A
loss or an inequality of -inf does no harm: the one is not the largest, and the other holds. Any
other infinity is an *overflow*. Such a row matters most of all, but gives no size for a correction.
"""

from collections import Counter

import torch
from torch import Tensor

from torchmmx._remedies import warn_caller

from .rows import listed, row_names, summed_over_ranks
from .weighting import Weighting

_LASTING = 5  # overflows with no other value between them, which are not put down to odd batches
_REMEDY = (
    "Avoid the overflow: sum in float32, take the logarithm of a constraint that grows like exp, "
    "or start nearer. Only NaN marks a row that a batch lacks"
)


class NonFiniteRows:
    """Keeps this rank's rows from one check to the next, so that a step need not look at them."""

    def __init__(self) -> None:
        self._batches: list[Tensor] = []
        self._overflows: Counter[str] = Counter()  # of each row, since it last had another value
        self._accounted_for: set[str] = set()  # rows that a batch has had, or a warning has named
        self._warned_of_overflow = False

    def add(self, values: Tensor) -> None:
        self._batches.append(values)

    def check(self, weighting: Weighting, ending: bool) -> None:
        """Warn of the first overflow. If the run is `ending`, report the rows that are still out.

        An overflow is no error before that, since the other rows may yet lead out of it.
        """
        overflowed = self._take_in_batches(weighting) if self._batches else []
        lasting = [name for name, count in self._overflows.items() if count >= _LASTING]
        if ending and lasting:
            raise FloatingPointError(
                f"rows are still infinite, and lr has all but vanished: {listed(lasting)}. The "
                f"parameters were trained without them. {_REMEDY}"
            )
        if overflowed and not self._warned_of_overflow:
            self._warned_of_overflow = True
            warn_caller(
                f"rows were infinite, and were left out of those batches: {listed(overflowed)}. "
                f"{_REMEDY}"
            )
        absent = [name for name in row_names(weighting.sizes) if name not in self._accounted_for]
        if ending and absent:
            self._accounted_for.update(absent)
            warn_caller(
                f"rows were NaN in every batch, and lr has all but vanished: {listed(absent)}. The "
                "parameters were trained without them. Check how they are computed, and that the "
                "data has their groups"
            )

    def _take_in_batches(self, weighting: Weighting) -> list[str]:
        """Returns the rows that overflowed in the kept batches of any rank. This waits."""
        sizes, table = weighting.sizes, torch.stack(self._batches)
        self._batches = []
        equalities = table[:, sizes.losses : sizes.losses + sizes.eq]
        equalities.abs_()
        counts = summed_over_ranks(torch.stack([table.isposinf(), ~table.isnan()]).sum(1))
        # The estimates also know of the batches before a run was resumed.
        known = weighting.values.sightings > 0
        each_row = torch.vstack([counts, known]).T.tolist()
        overflowed = []
        for name, (overflows, present, is_known) in zip(row_names(sizes), each_row, strict=True):
            self._overflows[name] = self._overflows[name] + overflows if overflows == present else 0
            if present or is_known:
                self._accounted_for.add(name)
            if overflows:
                overflowed.append(name)
        return overflowed
