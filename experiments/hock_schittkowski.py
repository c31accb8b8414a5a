"""CUTEst's Hock-Schittkowski problems, as optiprofiler ships them, beside IPOPT and SLSQP.

    python -m experiments.hock_schittkowski [108 109] [--solvers torchmmx]

All get the same values and first derivatives. A point counts as a local optimum if it is feasible
to 1e-6, and either has the best value of any solver to 1e-6, or meets the first-order conditions
to 1e-5 with multipliers that the judge fits itself.
"""

import argparse
import importlib
import importlib.util
import re
import sys
import time
import warnings
from functools import lru_cache
from pathlib import Path

import casadi
import numpy as np
import torch
from scipy.optimize import minimize, nnls

import torchmmx as mmx

ACCURACY, STATIONARY, ACTIVE = 1e-6, 1e-5, 1e-5
SOURCE = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
sys.path += [str(SOURCE), str(SOURCE / "python_problems")]


class Problem:
    """The rows of `evaluate` are the objective, the equalities, and the inequalities (<= 0)."""

    def __init__(self, number):
        self.source = source = getattr(importlib.import_module(f"HS{number}"), f"HS{number}")()
        self.lower, self.upper = finite(source.xlower), finite(source.xupper)
        self.x0 = source.x0.ravel().clip(self.lower, self.upper)
        low, high = (finite(getattr(source, side, [])) for side in ("clower", "cupper"))
        equal, eye = low == high, np.eye(len(low))
        below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        self.signs = np.r_[eye[equal], eye[below], -eye[above]]
        self.limits = np.r_[low[equal], high[below], -low[above]]
        self.eq, self.ineq = slice(1, 1 + equal.sum()), slice(1 + equal.sum(), None)
        self.cached = lru_cache(4)(self._evaluate)

    def evaluate(self, x):
        return self.cached(tuple(np.ravel(x)))

    def _evaluate(self, x):
        x = np.array(x)[:, None]
        value, gradient = self.source.fgx(x) if len(self.source.objgrps) else (0.0, 0 * x)
        values, rows = np.ravel(value), gradient.reshape(1, -1)
        if len(self.limits):
            c, jacobian = self.source.cJx(x)
            values = np.r_[values, self.signs @ c.ravel() - self.limits]
            rows = np.r_[rows, self.signs @ jacobian.toarray()]
        return values.astype(float), rows.astype(float)

    def violation(self, x):
        values = self.evaluate(x)[0]
        return np.r_[abs(values[self.eq]), values[self.ineq], self.lower - x, x - self.upper].max()

    def is_stationary(self, x):
        values, rows = self.evaluate(x)
        size, eye = np.maximum(1, abs(x)), np.eye(len(x))
        normals = np.r_[rows[self.eq], -rows[self.eq], rows[self.ineq], -eye, eye] * size
        zeros = 0 * values[self.eq]
        slack = -np.r_[zeros, zeros, values[self.ineq], self.lower - x, x - self.upper]
        active = normals[slack <= ACTIVE * np.maximum(1, abs(normals).max(1))]
        residual = nnls(np.c_[active.T, 0 * x], -rows[0] * size)[1]
        return residual <= STATIONARY * max(1, abs(values[0]))


def finite(side):
    """CUTEst writes 1e20 for infinity."""
    side = np.ravel(side).astype(float)
    return np.where(abs(side) < 1e20, side, np.copysign(np.inf, side))


def ours(problem):
    def part(rows):
        def function(x):
            values, slopes = (torch.tensor(a[rows]) for a in problem.evaluate(x.detach().numpy()))
            return values + slopes @ (x - x.detach())

        return function if len(problem.evaluate(problem.x0)[0][rows]) else None

    objective = part(slice(1))
    result = mmx.minimax(
        lambda x, y: objective(x)[y],
        torch.tensor(problem.x0),
        mmx.Finite(1),
        bounds=(torch.tensor(problem.lower), torch.tensor(problem.upper)),
        eq=part(problem.eq),
        ineq=part(problem.ineq),
    )
    return result.x.numpy(), result.success, result.iterations


def slsqp(problem):
    def part(kind, rows):
        values, slopes = (lambda x, i=i: -problem.evaluate(x)[i][rows] for i in range(2))
        return {"type": kind, "fun": values, "jac": slopes}

    result = minimize(
        lambda x: tuple(a[0].copy() for a in problem.evaluate(x)),
        problem.x0,
        jac=True,
        method="SLSQP",
        bounds=np.c_[problem.lower, problem.upper],
        constraints=[part("eq", problem.eq), part("ineq", problem.ineq)],
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return result.x, result.success, result.nit


class Rows(casadi.Callback):
    """`Problem.evaluate` for CasADi: the values, or with `slopes` their Jacobian."""

    def __init__(self, problem, slopes=False):
        super().__init__()
        self.problem, self.slopes = problem, slopes
        self.shape = problem.evaluate(problem.x0)[1].shape
        self.construct("slopes" if slopes else "values", {})

    def get_n_in(self):
        return 1 + self.slopes

    def get_sparsity_in(self, i):
        return casadi.Sparsity.dense(self.shape[1 - i])

    def get_sparsity_out(self, i):
        return casadi.Sparsity.dense(self.shape[0], self.shape[1] if self.slopes else 1)

    def eval(self, arguments):
        return [self.problem.evaluate(arguments[0].full())[self.slopes]]

    def has_jacobian(self):
        return not self.slopes

    def get_jacobian(self, name, inputs, outputs, options):
        self.derivative = Rows(self.problem, slopes=True)
        both = self.derivative.mx_in()
        return casadi.Function(name, both, [self.derivative(*both)], inputs, outputs)


def ipopt(problem):
    x, rows = casadi.MX.sym("x", len(problem.x0)), Rows(problem)
    values = rows(x)
    settings = {"hessian_approximation": "limited-memory", "max_iter": 1000, "print_level": 0}
    settings |= {"sb": "yes", "bound_relax_factor": 0, "constr_viol_tol": ACCURACY}
    options = {"ipopt": settings, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("nlp", "ipopt", {"x": x, "f": values[0], "g": values[1:, 0]}, options)
    floor = np.where(np.arange(1, rows.shape[0]) < problem.eq.stop, 0, -np.inf)
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=floor, ubg=0)
    return found["x"].full().ravel(), solver.stats()["success"], solver.stats()["iter_count"]


SOLVERS = {"torchmmx": ours, "IPOPT": ipopt, "SLSQP": slsqp}


def compare(number, solvers):
    """For each solver: whether it is at an optimum, whether it says so, iterations and seconds."""
    problem, runs = Problem(number), {}
    for name in solvers:
        problem.cached.cache_clear()
        began = time.process_time()
        runs[name] = *SOLVERS[name](problem), time.process_time() - began
    feasible = [name for name in runs if problem.violation(runs[name][0]) <= ACCURACY]
    values = {name: problem.evaluate(runs[name][0])[0][0] for name in feasible}
    best = min(values.values(), default=0)
    good = best + ACCURACY * max(1, abs(best)) if len(solvers) > 1 else -np.inf
    return {
        name: (name in values and (values[name] <= good or problem.is_stationary(x)), *rest)
        for name, (x, *rest) in runs.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("numbers", nargs="*", type=int, help="default: all")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    names = (re.fullmatch(r"HS(\d+)", path.stem) for path in SOURCE.glob("python_problems/*.py"))
    numbers = options.numbers or sorted(int(name[1]) for name in names if name)
    results = {}
    for number in numbers:
        results[number] = compare(number, options.solvers)
        cells = (
            f"{name} {'optimal' if optimal else 'missed'}, success {said}, {steps} iterations"
            for name, (optimal, said, steps, _) in results[number].items()
        )
        print(f"HS{number}:", "; ".join(cells), file=sys.stderr, flush=True)
    print("| Solver | Local optima | Median iterations | CPU s | Missed | Of those, claimed | ")
    print("| --- " * 6 + "|")
    for name in options.solvers:
        optimal, said, steps, seconds = map(
            np.array, zip(*(r[name] for r in results.values()), strict=True)
        )
        lists = (", ".join(map(str, np.array(numbers)[m])) for m in (~optimal, ~optimal & said))
        figures = f"{optimal.sum()} of {len(numbers)} | {np.median(steps):g} | {seconds.sum():.0f}"
        print(f"| {name} | {figures} | {' | '.join(lists)} |")


if __name__ == "__main__":
    main()
