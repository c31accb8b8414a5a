"""PyGRANSO on the largest piece of a finite problem: nonsmooth objectives are what it is for."""

import contextlib
import io

import numpy as np
import numpy.core.numeric
import torch

from .case import Counted, Outcome

numpy.core.numeric.Inf = np.inf  # PyGRANSO 1.2 imports this name, which NumPy 2 dropped

from pygranso.pygranso import pygranso  # noqa: E402
from pygranso.pygransoStruct import pygransoStruct  # noqa: E402

# Converged, or a bracketed minimiser, which is how PyGRANSO usually ends on a kink.
SUCCESS_CODES = (0, 6)


def granso(case):
    f, members = Counted(case.f), torch.tensor(case.members)
    lower, upper = torch.tensor(case.lower), torch.tensor(case.upper)

    def functions(variables):
        x = variables.x[:, 0]
        ineq = [(lower - x)[lower.isfinite()], (x - upper)[upper.isfinite()]]
        ineq += [case.constraints["ineq"](x)] if "ineq" in case.constraints else []
        eq = [case.constraints["eq"](x)] if "eq" in case.constraints else []
        return f(x, members).max(), _constraints(ineq), _constraints(eq)

    options = pygransoStruct()
    options.x0 = torch.tensor(case.x0)[:, None]
    options.viol_ineq_tol = options.viol_eq_tol = 1e-8
    options.evaldist = 1e-7  # the default stops anywhere within 1e-4 of a kink
    options.print_level = 0
    with contextlib.redirect_stdout(io.StringIO()):
        found = pygranso(
            var_spec={"x": [len(case.x0), 1]}, combined_fn=functions, user_opts=options
        )
    best = getattr(found, "best", found.final)
    x = best.x.detach().numpy().ravel()
    return Outcome(x, float(best.f), found.termination_code in SUCCESS_CODES, f.calls)


def _constraints(parts):
    if not sum(map(len, parts)):
        return None
    constraints = pygransoStruct()
    constraints.c = torch.cat(parts)[:, None]
    return constraints
