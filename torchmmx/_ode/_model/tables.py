"""Look-ups in tables as scalar expressions: `searchsorted`, and indexing by what it gives.

Each becomes a balanced tree of `where`, with a comparison for each entry of the table. All
arguments and results are expression numbers, as in `rules`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch

from .expressions import Expressions, Ref

_aten = torch.ops.aten


def search(
    graph: Expressions, knots: Sequence[int], x: int, right: bool, dtype: torch.dtype
) -> int:
    """How many of the ascending `knots` lie under x, or with `right` under it or at it."""
    compare = _aten.lt.Tensor if right else _aten.le.Tensor
    counts = [graph.constant(count, dtype) for count in range(len(knots) + 1)]
    return _choice(graph, counts, lambda k: _apply(graph, compare, x, knots[k - 1]))


def look_up(graph: Expressions, index: int, *entries: int) -> int:
    """entries[index], for real entries. An index for which torch would raise an error gives NaN."""
    whole = partial(graph.constant, dtype=torch.long)
    from_end = _apply(graph, _aten.add.Tensor, index, whole(len(entries)))
    is_negative = _apply(graph, _aten.lt.Tensor, index, whole(0))
    index = _apply(graph, _aten.where.self, is_negative, from_end, index)
    outside = graph.constant(math.nan, torch.float64)
    options = [outside, *entries, outside]
    return _choice(graph, options, lambda k: _apply(graph, _aten.lt.Tensor, index, whole(k - 1)))


def _choice(
    graph: Expressions, options: Sequence[int], comes_before: Callable[[int], int], first: int = 0
) -> int:
    """One of the options, numbered from `first`. `comes_before(k)` says if it precedes the k-th."""
    if len(set(options)) == 1:
        return options[0]
    half = (len(options) + 1) // 2  # as torch bisects, which shows if the knots do not ascend
    earlier = _choice(graph, options[:half], comes_before, first)
    later = _choice(graph, options[half:], comes_before, first + half)
    return _apply(graph, _aten.where.self, comes_before(first + half), earlier, later)


def _apply(graph: Expressions, function: Callable, *operands: int) -> int:
    return graph.apply(function, [Ref(operand) for operand in operands], {})
