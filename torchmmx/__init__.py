"""Continuous minimax in PyTorch: find the x whose worst case over y in Y is best.

`torchmmx.design` designs experiments, and `torchmmx.robust` trains robust networks.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._checkout import find_problems_in_place

if TYPE_CHECKING:
    from ._api import maximin, minimax
    from ._proof import certify
    from ._sets import Ball, Box, Budget, Ellipsoid, Finite, Polytope, Product, Simplex, Union
    from ._solver import Record, Result, WorstCase, worst_case

__version__ = "0.1.0"

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "Ellipsoid",
    "Finite",
    "Polytope",
    "Product",
    "Record",
    "Result",
    "Simplex",
    "Union",
    "WorstCase",
    "certify",
    "maximin",
    "minimax",
    "worst_case",
]

find_problems_in_place()


def __getattr__(name: str) -> ModuleType:
    """Imports on first use, so that the command can prepare its process before torch loads.

    Annotated for the subpackages: a type checker has the other names from the imports above.
    """
    if name in ("design", "robust"):
        return importlib.import_module(f".{name}", __name__)
    for home in ("._sets", "._solver", "._api", "._proof") if name in __all__ else ():
        if name in (members := vars(importlib.import_module(home, __name__))):
            return globals().setdefault(name, members[name])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
