"""A catalog entry, and the few shorthands that the test problems share.

No test problem's formula was copied from the work it cites. Each follows an open implementation
or, where ``recalled`` is set, was written from memory. What ties it to its source is its optimum,
which was computed with SLSQP or IPOPT and agrees with a published figure or a closed form. For a
nonconvex problem that is the best value known.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torchmmx as mmx


class _LazyTorch:
    """Imports torch on first use, so that the catalog can be listed without waiting for it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("torch"), name)


if TYPE_CHECKING:
    import torch as torch
    from torch import Tensor
else:
    torch = _LazyTorch()

LUKSAN = "Luksan & Vlcek 2000"

Arguments = dict[str, Any]
Builder = Callable[[], Arguments]


@dataclass(frozen=True)
class Entry:
    """A bundled problem. ``value`` and ``source`` are None unless its optimum is known."""

    name: str
    description: str
    problem: Builder
    value: float | None = None
    source: str | None = None


def known(
    name: str, value: float, source: str, recalled: bool = False
) -> Callable[[Builder], Entry]:
    """Turn a function that builds a problem into an entry, described by its docstring."""
    origin = "memory" if recalled else "an open implementation"

    def entry(problem: Builder) -> Entry:
        description = (problem.__doc__ or "").partition("\n")[0]
        return Entry(name, description, problem, value, f"{source}; formula from {origin}")

    return entry


def vector(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def cube(lower: float, upper: float, dimension: int) -> mmx.Box:
    return mmx.Box([lower] * dimension, [upper] * dimension)


def grid(first: float, last: float, count: int) -> Tensor:
    return torch.linspace(first, last, count, dtype=torch.float64)


def with_both_signs(points: Tensor) -> mmx.Finite:
    """Each point followed by +1 and by -1: the largest ``sign * error`` is the largest |error|."""
    rows = points.reshape(len(points), -1).repeat_interleave(2, dim=0)
    return mmx.Finite(torch.column_stack([rows, vector(1, -1).repeat(len(points))]))


def polynomial(coefficients: Tensor, t: Tensor) -> Tensor:
    """The polynomial with these coefficients, constant first, at each t."""
    powers = torch.stack([t**degree for degree in range(len(coefficients))], dim=1)
    return powers @ coefficients
