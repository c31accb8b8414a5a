"""Continuous minimax in PyTorch: find the x whose worst case over y in Y is best.

`torchmmx.design` designs experiments, and `torchmmx.robust` trains robust networks.
"""

import importlib
from types import ModuleType

from ._api import maximin, minimax
from ._sets.public import Ball, Box, Ellipsoid, Finite, Product, Simplex
from ._solver.record import Record
from ._solver.result import Result
from ._solver.worst_case import WorstCase, worst_case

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


def __getattr__(name: str) -> ModuleType:
    # On first use, since torchdiffeq and matplotlib are slow to import.
    if name in ("design", "robust"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
