"""`certify` on the bundled problems, on global-optimisation functions, and as Y grows.

    python -m experiments.proofs [--only bundled functions lyapunov dimensions] [--seconds 20]

Times are CPU time on one thread, and so are the limits on them.
"""

import argparse
import time
from unittest import mock

import torch

import torchmmx as mmx
from experiments.ode.measure import print_header, print_row
from torchmmx.problems import catalog, lyapunov

from .functions import FUNCTIONS

UNUSED = torch.zeros(1, dtype=torch.float64)


def timed(f, x, y, seconds, tol=1e-6):
    began = time.process_time()
    with mock.patch("time.monotonic", time.process_time):
        proof = mmx.certify(f, x, y, tol, seconds)
    return proof, time.process_time() - began


def bundled(_):
    """At the solution, where the worst cases tie and a proof is hardest."""
    rows = {}
    for name, entry in catalog().items():
        if entry.source and not isinstance((problem := entry.problem())["y"], mmx.Finite):
            rows[name] = timed(problem["f"], mmx.minimax(**problem).x, problem["y"], 5)
    slowest = max(rows, key=lambda name: rows[name][1])
    print(f"{sum(proof.tight for proof, _ in rows.values())} of {len(rows)} close within 5 s")
    print(f"slowest: {slowest}, {rows[slowest][1]:.2f} s")
    print("open:", [name for name, (proof, _) in rows.items() if not proof.tight])


def functions(seconds):
    print_header("Function", "Variables", "Least value, proved", "Published", "Gap", "CPU s")
    for name, (function, lower, upper, least) in FUNCTIONS.items():
        proof, spent = timed(lambda x, y, g=function: -g(y), UNUSED, mmx.Box(lower, upper), seconds)
        figures = f"{-proof.upper:.7g}", least, f"{proof.upper - proof.lower:.0e}", f"{spent:.1f}"
        print_row(name + " (open)" * (not proof.tight), len(lower), *figures)


def lyapunov_function(_):
    from . import crown

    problem = lyapunov.problem()
    result = mmx.minimax(**problem)
    gap = 0.01 * abs(result.value)
    proof, spent = timed(problem["f"], result.x, problem["y"], 60, gap)
    print_header("Bounds by", "Attained", "Upper bound", "CPU s")
    print_row("certify", f"{proof.lower:.4f}", f"{proof.upper:.4f}", f"{spent:.0f}")
    function, began = crown.growth_rate(result.x), time.process_time()
    assert abs(function(proof.maximizers).item() - proof.lower) < 1e-9
    ring = torch.tensor([lyapunov.LOWER, lyapunov.UPPER], dtype=torch.float64)
    bounds = crown.bound(function, *ring, gap, 60)
    print_row(
        "bound-propagation", *(f"{b:.4f}" for b in bounds), f"{time.process_time() - began:.0f}"
    )


def dimensions(seconds):
    """A family is dropped once it no longer closes."""
    families = {"Eight random waves": (8, torch.sin), "A random tanh layer of 32": (32, torch.tanh)}
    print_header("Function on [-1, 1]^m", *(f"m = {m}" for m in range(1, 9)))
    for name, (width, activation) in families.items():
        cells = []
        for m in range(1, 9):
            generator = torch.Generator().manual_seed(m)
            table = torch.randn(m + 2, width, generator=generator, dtype=torch.float64)

            def f(x, y, activation=activation):
                return activation(y @ x[2:] * 3 / len(x[2:]) ** 0.5 + x[0]) @ x[1]

            proof, spent = timed(f, table, mmx.Box([-1] * m, 1), seconds)
            cells.append(
                f"{spent:.1f} s" if proof.tight else f"gap {proof.upper - proof.lower:.1g}"
            )
            if not proof.tight:
                break
        print_row(name, *cells, *[""] * (8 - len(cells)))


def main():
    parts = {
        "bundled": bundled,
        "functions": functions,
        "lyapunov": lyapunov_function,
        "dimensions": dimensions,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.only:
        parts[name](options.seconds)


if __name__ == "__main__":
    main()
