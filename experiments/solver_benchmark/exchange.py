"""The exchange method on SLSQP or IPOPT.

Each round solves ``min t  s.t.  f(x, y_i) <= t`` over the points so far, from the last x, and adds
every local maximiser that breaks the bound. A finite Y needs one round, with all its members.
"""

from functools import lru_cache, partial

import casadi
import numpy as np
from scipy.optimize import Bounds, minimize

from .case import Outcome
from .search import BoxSearch

MAX_ROUNDS = 100
MAX_ITERATIONS = 1000
GAP = 1e-7  # a tenth of what counts as solved
TOLERANCE = 1e-8  # IPOPT's default; tighter only costs SLSQP calls, and solves no more


def exchange(case, functions, master, together=True):
    if case.is_finite:
        x, bound, success = master(case, functions, case.x0, case.members)
        return Outcome(x, bound, success, functions.calls)
    search = BoxSearch(case.y_bounds, together=together)
    x = case.x0
    # The spread keeps the first round bounded when f is linear in x.
    points = np.vstack([search.spread, search(functions, x)[0]])
    for _ in range(MAX_ROUNDS):
        x, bound, success = master(case, functions, x, points)
        found, values = search(functions, x)
        breaking = values > bound + GAP * max(1, abs(bound))
        if not breaking.any():
            return Outcome(x, values[0], success, functions.calls)
        points = np.vstack([points, found[breaking]])
    return Outcome(x, values[0], False, functions.calls)


def slsqp(case, functions, x, points):
    """The variables are x followed by t."""

    def constraint(kind, evaluate, t_slope):
        at = lru_cache(maxsize=1)(lambda key: evaluate(np.frombuffer(key)))

        def jacobian(z):
            rows = at(z[:-1].tobytes())[1]()
            return np.column_stack([-rows, np.full(len(rows), t_slope)])

        def margin(z):
            return t_slope * z[-1] - at(z[:-1].tobytes())[0]

        return {"type": kind, "fun": margin, "jac": jacobian}

    epigraph = constraint("ineq", partial(functions.pieces, points=points), 1.0)
    others = [constraint(k, partial(functions.constraint, k), 0.0) for k in case.constraints]
    along_t = np.eye(len(x) + 1)[-1]
    found = minimize(
        lambda z: z[-1],
        np.append(x, -epigraph["fun"](np.append(x, 0)).min()),
        jac=lambda z: along_t.copy(),
        method="SLSQP",
        bounds=Bounds(np.append(case.lower, -np.inf), np.append(case.upper, np.inf)),
        constraints=[epigraph, *others],
        options={"ftol": TOLERANCE, "maxiter": MAX_ITERATIONS},
    )
    return found.x[:-1], found.x[-1], bool(found.success)


def ipopt(case, functions, x, points):
    """With exact Hessians."""
    symbol, t = casadi.SX.sym("x", len(x)), casadi.SX.sym("t")
    rows = {"pieces": functions.expression(symbol, points) - t}
    rows |= {kind: function(symbol) for kind, function in functions.constraints.items()}
    lower = [np.full(row.numel(), 0 if kind == "eq" else -np.inf) for kind, row in rows.items()]
    problem = {"x": casadi.vertcat(symbol, t), "f": t, "g": casadi.vertcat(*rows.values())}
    settings = {"tol": TOLERANCE, "max_iter": MAX_ITERATIONS, "print_level": 0, "sb": "yes"}
    options = {"ipopt": settings, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("master", "ipopt", problem, options)
    found = solver(
        x0=np.append(x, functions.values(x, points).max()),
        lbx=np.append(case.lower, -np.inf),
        ubx=np.append(case.upper, np.inf),
        lbg=np.concatenate(lower),
        ubg=0,
    )
    functions.calls += solver.stats()["n_call_nlp_g"]
    z = found["x"].full().ravel()
    return z[:-1], z[-1], solver.stats()["success"]
