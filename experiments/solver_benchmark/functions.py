"""A problem's functions on NumPy arrays, with exact derivatives from torch or from CasADi.

``pieces`` and ``constraint`` return the values and a function for their Jacobian, so that a line
search pays for no derivative, and a Jacobian costs no second call of f.
"""

from functools import cache

import casadi
import numpy as np
import torch

from .case import Case, Counted
from .tracing import trace


class TorchFunctions:
    def __init__(self, case: Case):
        self._case = case
        self._f = Counted(case.f)

    @property
    def calls(self):
        return self._f.calls

    def values(self, x, points):
        return self._f(torch.tensor(x), torch.tensor(points)).numpy()

    def slopes(self, x, points):
        """f at each point, and its gradient in y there."""
        y = torch.tensor(points, requires_grad=True)
        values = self._f(torch.tensor(x), y)
        return values.detach().numpy(), torch.autograd.grad(values.sum(), y)[0].numpy()

    def pieces(self, x, points):
        return _with_jacobian(lambda x: self._f(x, torch.tensor(points)), x)

    def constraint(self, kind, x):
        return _with_jacobian(self._case.constraints[kind], x)


def _with_jacobian(function, x):
    x = torch.tensor(x, requires_grad=True)
    values = function(x)

    def jacobian():
        if len(values) == 1:
            return torch.autograd.grad(values, x, retain_graph=True)[0][None].numpy()
        rows = torch.eye(len(values), dtype=x.dtype)
        batched = torch.autograd.grad(values, x, rows, retain_graph=True, is_grads_batched=True)
        return batched[0].numpy()

    return values.detach().numpy(), jacobian


class CasadiFunctions:
    """Built outside the timing: a CasADi user would have written these expressions by hand."""

    def __init__(self, case: Case):
        self.calls = 0
        x0 = torch.tensor(case.x0)
        x = casadi.SX.sym("x", len(x0))
        if case.is_finite:
            y = casadi.SX.sym("y", 0)
            f = trace(case.f, (x0, torch.tensor(case.members)), [x])
        else:
            y = casadi.SX.sym("y", case.y_bounds.shape[1])
            f = trace(case.f, (x0, torch.tensor(case.y_bounds[:1])), [x, y])
            self._slopes = casadi.Function("slopes", [x, y], [f, casadi.gradient(f, y)])
        self._is_finite = case.is_finite
        self._f = casadi.Function("f", [x, y], [f])
        self._gradients = casadi.Function("gradients", [x, y], [casadi.jacobian(f, x).T])
        self._mapped = cache(lambda function, width: function.map(width))
        self.constraints, self._jacobians = {}, {}
        for kind, function in case.constraints.items():
            c = trace(function, (x0,), [x])
            self.constraints[kind] = casadi.Function(kind, [x], [c])
            self._jacobians[kind] = casadi.Function(kind, [x], [casadi.jacobian(c, x)])

    def expression(self, x, points):
        """f at each point as a column, for a numeric or a symbolic x."""
        return casadi.vec(self._over(self._f, x, points))

    def values(self, x, points):
        self.calls += 1
        return self.expression(x, points).full().ravel()

    def slopes(self, x, points):
        self.calls += 1
        values, gradients = self._over(self._slopes, x, points)
        return values.full().ravel(), gradients.full().T

    def pieces(self, x, points):
        return self.values(x, points), lambda: self._over(self._gradients, x, points).full().T

    def constraint(self, kind, x):
        return self.constraints[kind](x).full().ravel(), lambda: self._jacobians[kind](x).full()

    def _over(self, function, x, points):
        if self._is_finite:
            return function(x, np.empty(0))
        return self._mapped(function, len(points))(x, points.T)
