"""A bundled problem as the peers see it, and what a solver hands back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

import torchmmx as mmx
from torchmmx.problems import Entry


@dataclass(frozen=True)
class Outcome:
    x: np.ndarray
    value: float
    success: bool
    calls: int


class Case:
    """x0 and bounds as arrays, and Y as either ``members`` or ``y_bounds``."""

    def __init__(self, entry: Entry):
        self.name, self.optimum = entry.name, entry.value
        self.arguments = entry.problem()
        self.f = self.arguments["f"]
        self.constraints = {k: self.arguments[k] for k in ("eq", "ineq") if k in self.arguments}
        self.x0 = self.arguments["x0"].numpy()
        lower, upper = self.arguments.get("bounds", (None, None))
        self.lower = np.full(len(self.x0), -np.inf if lower is None else lower, dtype=float)
        self.upper = np.full(len(self.x0), np.inf if upper is None else upper, dtype=float)
        y = self.arguments["y"]
        self.is_finite = isinstance(y, mmx.Finite)
        if self.is_finite:
            self.members = np.arange(y._count) if y._points is None else y._points.numpy()
        else:
            self.y_bounds = torch.stack([y._lower, y._upper]).numpy()

    def violation(self, x: np.ndarray) -> float:
        residuals = [self.lower - x, x - self.upper, [0.0]]
        for kind, function in self.constraints.items():
            residual = function(torch.tensor(x)).numpy()
            residuals.append(abs(residual) if kind == "eq" else residual)
        return float(np.concatenate(residuals).max())


class Counted:
    """f with a count of its calls. A call is one batch, whatever its width."""

    def __init__(self, f: Callable):
        self._f = f
        self.calls = 0

    def __call__(self, *arguments):
        self.calls += 1
        return self._f(*arguments)
