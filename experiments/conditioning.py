"""Count false successes on convex problems that are ill conditioned, badly scaled or kinked.

    python -m experiments.conditioning [--count 20]

Each problem is well conditioned in hidden variables w, where SciPy or a closed form gives its
optimum. The solver sees x, with w = M x for a matrix M of condition number up to 1e10 (1e4 in
float32), and with x and f multiplied by 1e-6, 1 or 1e6. A success is false if the worst case at x,
computed in extended precision, misses the optimum by more than 1e-5 of it (1e-3 in float32) and by
more than rounding x explains.
"""

import argparse
import time
from collections import Counter

import numpy as np
import torch
from scipy.optimize import linprog

import torchmmx as mmx

ACCURACY = {torch.float64: 1e-5, torch.float32: 1e-3}
MOST_DECADES = {torch.float64: 10, torch.float32: 4}
OUTCOMES = ("true success", "no success", "false success")


def uniform_fit(rng, n):
    """The largest residual: a linear program."""
    a, b = rng.normal(size=(6 * n, n)), rng.normal(size=6 * n)
    b += a @ rng.normal(size=n) * 10 ** rng.uniform(0, 2)
    a, b = np.r_[a, -a], np.r_[b, -b]
    best = linprog(np.eye(n + 1)[-1], np.c_[a, -np.ones(len(a))], b, bounds=(None, None))
    return lambda w, lib, cast: cast(a) @ w - cast(b), len(a), best.x[:-1]


def least_squares(rng, n):
    """One smooth piece, whose Hessian has the square of the condition number."""
    a, b = rng.normal(size=(3 * n, n)), rng.normal(size=3 * n)
    b += a @ rng.normal(size=n)
    best = np.linalg.lstsq(a, b)[0]
    return lambda w, lib, cast: ((cast(a) @ w - cast(b)) ** 2).sum()[None], 1, best


def smooth_pieces(rng, n):
    """Three pieces that are not quadratic, and meet where their gradients add up to zero."""
    best, slopes, a = rng.normal(size=n), rng.normal(size=(3, n)), rng.normal(size=(3, 2 * n, n))
    slopes -= slopes.mean(0)

    def pieces(w, lib, cast):
        d = w - cast(best)
        return lib.sqrt(1 + (cast(a) @ d) ** 2).sum(-1) + cast(slopes) @ d

    return pieces, 3, best


def l1_fits(rng, n):
    """The worst of three sums of absolute residuals."""
    k = 3 * n
    a, b = rng.normal(size=(3, k, n)), rng.normal(size=(3, k))
    flat, eye, none = a.reshape(-1, n), np.eye(3 * k), np.zeros((3 * k, 1))
    sums = [np.zeros((3, n)), np.kron(np.eye(3), np.ones(k)), -np.ones((3, 1))]
    rows = np.block([[flat, -eye, none], [-flat, -eye, none], sums])
    right = np.r_[b.ravel(), -b.ravel(), 0, 0, 0]
    best = linprog(np.eye(rows.shape[1])[-1], rows, right, bounds=(None, None))
    return lambda w, lib, cast: abs(cast(a) @ w - cast(b)).sum(-1), 3, best.x[:n]


def eigenvalue(rng, n):
    """The largest eigenvalue of an affine matrix, built to be a triple one at the optimum."""
    best, a = rng.normal(size=n), rng.normal(size=(n + 3, n + 3, n))
    a += a.transpose(1, 0, 2)
    a[range(3), range(3)] -= a[range(3), range(3)].mean(0)
    base = np.diag(np.r_[3, 3, 3, rng.uniform(-2, 2, n)])

    def pieces(w, lib, cast):
        return lib.linalg.eigvalsh(cast(base) + cast(a) @ (w - cast(best)))[-1:]

    return pieces, 1, best


FAMILIES = (uniform_fit, least_squares, smooth_pieces, l1_fits, eigenvalue)


def draw(family, seed, largest=30):
    """The arguments of `minimax`, a judge of its x, and a description."""
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.integers(3, largest + 1)), (torch.float32, torch.float64)[seed % 3 > 0]
    pieces, count, best = family(rng, n)
    decades = rng.uniform(0, MOST_DECADES[dtype])
    of_x, of_f = 10.0 ** rng.choice([-6, 0, 6], 2)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    mixing = torch.tensor(left * np.logspace(0, -decades, n) @ right / of_x).to(dtype)
    exact = mixing.double().numpy()
    solution = np.linalg.solve(exact, best)
    reach = 2 * abs(solution).max()
    bounds = (-reach, reach) if rng.random() < 0.25 else None

    def worst(w):
        return pieces(np.asarray(w, float), np, np.asarray).max()

    def f(x, y):
        return of_f * pieces(mixing @ x, torch, lambda v: torch.as_tensor(v, dtype=dtype))[y]

    def excess(x):
        """How far x is from optimal, as a multiple of what is allowed."""
        blur = torch.finfo(dtype).eps * (abs(exact) @ abs(solution))
        rounding = max(worst(best + blur * rng.normal(size=n)) for _ in range(8)) - worst(best)
        w = exact.astype(np.longdouble) @ x.double().numpy()
        return (worst(w) - worst(best)) / (ACCURACY[dtype] * abs(worst(best)) + rounding)

    problem = {"f": f, "x0": torch.zeros(n, dtype=dtype), "y": mmx.Finite(count), "bounds": bounds}
    text = f"n={n}, {dtype}, condition 1e{decades:.1f}, x {of_x:g}, f {of_f:g}"
    return problem, excess, text + ", bounds" * bool(bounds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help="default: all")
    parser.add_argument("--count", type=int, default=20, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--largest", type=int, default=30, help="the most variables")
    parser.add_argument("--details", action="store_true", help="print the true successes too")
    options = parser.parse_args()
    torch.set_num_threads(1)
    table = ["| Family | " + " | ".join(OUTCOMES) + " | CPU s |", "| --- " * 5 + "|"]
    for family in FAMILIES:
        if options.families and family.__name__ not in options.families:
            continue
        counts, began = Counter(), time.process_time()
        for seed in range(options.first, options.first + options.count):
            problem, excess, text = draw(family, seed, options.largest)
            result = mmx.minimax(**problem)
            missed = excess(result.x)
            outcome = OUTCOMES[2 * bool(missed > 1) if result.success else 1]
            counts[outcome] += 1
            if options.details or outcome != OUTCOMES[0]:
                ending = f"{result.status} after {result.iterations}, excess {missed:.2g}"
                print(f"{family.__name__} {seed}: {outcome}; {ending}; {text}", flush=True)
        cells = [family.__name__, *(counts[outcome] for outcome in OUTCOMES)]
        table.append(f"| {' | '.join(map(str, cells))} | {time.process_time() - began:.0f} |")
    print(*table, sep="\n")


if __name__ == "__main__":
    main()
