"""Nonlinear programs: minimax problems with one piece, which test the handling of constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torchmmx as mmx

from ._entry import Arguments, known, torch, vector

if TYPE_CHECKING:
    from torch import Tensor

HOCK = "Hock & Schittkowski 1981"


def _minimize(objective: Callable[[Tensor], Tensor]) -> Arguments:
    return {"f": lambda x, y: objective(x)[None][y], "y": mmx.Finite(1)}


@known("HS006", 0.0, HOCK)
def hs006() -> Arguments:
    """Rosenbrock's valley as an equality."""
    return _minimize(lambda x: (1 - x[0]) ** 2) | {
        "x0": vector(-1.2, 1),
        "eq": lambda x: 10 * (x[1:] - x[:1] ** 2),
    }


@known("HS039", -1.0, HOCK)
def hs039() -> Arguments:
    """A linear objective on two curved equalities."""
    return _minimize(lambda x: -x[0]) | {
        "x0": vector(2, 2, 2, 2),
        "eq": lambda x: torch.stack([x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
    }


@known("HS071", 17.01401728916, HOCK)
def hs071() -> Arguments:
    """An equality, an inequality and bounds, with the start on the bounds."""
    return _minimize(lambda x: x[0] * x[3] * x[:3].sum() + x[2]) | {
        "x0": vector(1, 5, 5, 1),
        "bounds": (1, 5),
        "eq": lambda x: (x @ x - 40)[None],
        "ineq": lambda x: (25 - x[0] * x[1] * x[2] * x[3])[None],
    }


@known("WaechterBiegler", 1.0, "Waechter & Biegler 2000, with a = -1 and b = 0.5")
def waechter_biegler() -> Arguments:
    """Traps line-search interior-point methods at an infeasible point."""
    return _minimize(lambda x: x[0]) | {
        "x0": vector(-2, 1, 1),
        "bounds": ([-math.inf, 0, 0], None),
        "eq": lambda x: torch.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
    }


@known("Maratos", -1.0, "Powell 1986; Nocedal & Wright 2006", recalled=True)
def maratos() -> Arguments:
    """Full Newton steps raise both the objective and the violation."""
    return _minimize(lambda x: 2 * (x @ x - 1) - x[0]) | {
        "x0": vector(math.cos(0.8), math.sin(0.8)),
        "eq": lambda x: (x @ x - 1)[None],
    }
