"""Time and memory under 200 to 20,000 banded constraints, beside IPOPT.

    python -m experiments.many_constraints [COUNT ...]

Both problems track the worst of three noisy square waves: one under ramp limits, the other through
a first-order lag with a bounded input. IPOPT gets exact sparse derivatives from CasADi, and the
time to build them is not counted. Memory is the rise of a fresh process's peak during the solve.
"""

import multiprocessing
import resource
import sys
import time

import casadi
import numpy as np
import torch

import torchmmx as mmx

INPUT_LIMIT = 1.5


def ramps(x, n):
    rise = x[1:] - x[:-1]
    return [rise - 10 / n, -rise - 10 / n]


def lag(x, n):
    return [x[:1], x[1:n] - x[: n - 1] - 20 / n * (x[n + 1 :] - x[: n - 1])]


def statement(kind, count):
    n = count if kind == "eq" else count // 2 + 1
    waves = np.sign(np.sin(np.outer([12, 13, 14], np.linspace(0, 1, n))))
    signals = waves + 0.1 * np.random.default_rng(0).normal(size=(3, n))
    upper = np.repeat([np.inf, INPUT_LIMIT], [n, n if kind == "eq" else 0])
    return n, signals, upper, lag if kind == "eq" else ramps


def ours(kind, count):
    n, signals, upper, g = statement(kind, count)
    signals, upper = torch.as_tensor(signals), torch.as_tensor(upper)

    def solve():
        result = mmx.minimax(
            lambda x, y: (x[:n] - signals[y]).square().mean(1),
            torch.zeros_like(upper),
            mmx.Finite(3),
            bounds=(-upper, upper),
            **{kind: lambda x: g(x, n)},
        )
        return result.success, result.value

    return solve


def ipopt(kind, count):
    n, signals, upper, g = statement(kind, count)
    x, t = casadi.MX.sym("x", len(upper)), casadi.MX.sym("t")
    pieces = [casadi.sumsqr(x[:n] - signal) / n - t for signal in signals]
    problem = {"x": casadi.vertcat(x, t), "f": t, "g": casadi.vertcat(*pieces, *g(x, n))}
    options = {"ipopt": {"tol": 1e-8, "print_level": 0, "sb": "yes"}, "print_time": False}
    solver = casadi.nlpsol("peer", "ipopt", problem, options)
    limits = np.append(upper, np.inf)
    lower = np.repeat([-np.inf, 0 if kind == "eq" else -np.inf], [3, count])

    def solve():
        found = solver(x0=0, lbx=-limits, ubx=limits, lbg=lower, ubg=0)
        return solver.stats()["success"], float(found["f"])

    return solve


def measure(solver, kind, count):
    solve = solver(kind, count)
    peak, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    success, value = solve()
    seconds = time.process_time() - began
    mib = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak) / 2**10
    return f"{value:.7f}{'' if success else ' (failed)'} | {seconds:.2f} | {mib:.0f}"


def main():
    torch.set_num_threads(1)
    for solver in (ours, ipopt):  # unmeasured, so that neither is charged for loading libraries
        solver("ineq", 20)()
    print("| Constraints | Value | CPU s | MiB | IPOPT's value | CPU s | MiB |")
    print("| --- " * 7 + "|")
    for kind in ("ineq", "eq"):
        for count in map(int, sys.argv[1:] or (200, 2000, 20000)):
            with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
                cells = [pool.apply(measure, (solver, kind, count)) for solver in (ours, ipopt)]
            print(f"| {count:,} `{kind}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
