"""Continuous minimax in PyTorch: find the x whose worst case over y in Y is best.

`torchmmx.design` designs experiments, and `torchmmx.robust` trains robust networks.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._api import maximin, minimax
    from ._sets import Ball, Box, Ellipsoid, Finite, Product, Simplex
    from ._solver import Record, Result, WorstCase, worst_case

__version__ = "0.1.0"

__all__ = [
    "Ball",
    "Box",
    "Ellipsoid",
    "Finite",
    "Product",
    "Record",
    "Result",
    "Simplex",
    "WorstCase",
    "maximin",
    "minimax",
    "worst_case",
]

# Names are imported on first use, so that the command can prepare its process before torch loads,
# and nobody waits for a part that they do not need.
_HOMES = {
    "._api": ("maximin", "minimax"),
    "._sets.public": ("Ball", "Box", "Ellipsoid", "Finite", "Product", "Simplex"),
    "._solver.record": ("Record",),
    "._solver.result": ("Result",),
    "._solver.worst_case": ("WorstCase", "worst_case"),
}


def __getattr__(name: str) -> ModuleType:
    # Annotated for the subpackages: a type checker has the other names from the imports above.
    if name in ("design", "robust"):
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(home, __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
