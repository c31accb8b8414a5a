"""Count the false successes on seeded random problems.

    python -m experiments.false_success [--count 50]

A success is false if an independent search in NumPy and SciPy finds a worse case than the one
reported, or, on the convex problems, if the value misses the known optimum. Both to 1e-6.
"""

import argparse
import itertools
from collections import Counter

import numpy as np
import torch
from scipy.optimize import minimize

import torchmmx as mmx


def saddle(rng):
    """Convex in x and concave in y, built around a known saddle point with active bounds."""
    n, m = rng.integers(2, 12), rng.integers(1, 6)
    p, q, c = rng.normal(size=(n, n)), rng.normal(size=(m, m)), rng.normal(size=(m, n))
    x, y = rng.uniform(-1.3, 1.3, n).clip(-1, 1), rng.uniform(-1.3, 1.3, m).clip(-1, 1)
    held_x, held_y = np.trunc(x) * rng.random(n), np.trunc(y) * rng.random(m)

    def f(xs, ys, lib, cast):
        dx, dy = xs - cast(x), ys - cast(y)
        bowl = ((cast(p) @ dx) ** 2).sum() + 0.1 * dx @ dx - cast(held_x) @ dx
        return bowl + dy @ (cast(c) @ dx + cast(held_y)) - ((dy @ cast(q)) ** 2).sum(-1)

    return f, n, m, 0.0


def corners(rng):
    """Convex in both, so every vertex of Y is a local maximiser. By symmetry, x = 0 is best."""
    n, m = rng.integers(2, 8), rng.integers(3, 13)
    a, b = rng.normal(size=(n, m + 2)), rng.normal(size=(m, m + 2)) / m

    def f(xs, ys, lib, cast):
        return ((xs @ cast(a) - ys @ cast(b)) ** 2).sum(-1)

    return f, n, m, ((vertices(m) @ b) ** 2).sum(-1).max()


def waves(rng):
    """Sums of random waves, with tens to hundreds of local maximisers."""
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    rates = rng.normal(size=(m, 12)) * {1: 40, 2: 10, 3: 5}[m]
    phases, mix = rng.uniform(0, 7, 12), rng.normal(size=(12, n + 1)) / 3

    def f(xs, ys, lib, cast):
        heights = cast(mix[:, 0]) + cast(mix[:, 1:]) @ xs
        return lib.sin(ys @ cast(rates) + cast(phases)) @ heights + 0.1 * xs @ xs

    return f, n, m, None


def bumps(rng):
    """Thirty narrow hills whose heights and places depend on x."""
    n, m = rng.integers(2, 7), rng.integers(1, 4)
    centers, widths = rng.uniform(-1, 1, (30, m)), rng.uniform(0.03, 0.1, 30) * m
    mix, drift = rng.normal(size=(30, n + 1)) / 3, rng.normal(size=(m, n)) / 10

    def f(xs, ys, lib, cast):
        apart = (((ys + cast(drift) @ xs)[:, None] - cast(centers)) ** 2).sum(-1)
        heights = 1 + lib.tanh(cast(mix[:, 0]) + cast(mix[:, 1:]) @ xs)
        return lib.exp(-apart / cast(widths) ** 2) @ heights + 0.1 * xs @ xs

    return f, n, m, None


def vertices(m):
    return np.array(list(itertools.product((-1.0, 1.0), repeat=m)))


def dense_search(f, x, m, rng):
    """200,000 random points and all vertices, then L-BFGS-B from the best in each of 30 cells."""
    points = np.vstack([rng.uniform(-1.05, 1.05, (200_000, m)).clip(-1, 1), vertices(m)])
    values = np.concatenate([f(x, part, np, np.asarray) for part in np.array_split(points, 20)])
    leaders = points[np.argsort(-values)[:5000]]
    firsts = np.sort(np.unique((leaders * 10).round(), axis=0, return_index=True)[1])[:30]
    polished = (
        minimize(lambda y: -f(x, y[None], np, np.asarray)[0], start, bounds=[(-1, 1)] * m)
        for start in leaders[firsts]
    )
    return max(values.max(), *(-found.fun for found in polished))


def trial(family, seed):
    rng = np.random.default_rng(seed)
    f, n, m, optimum = family(rng)
    result = mmx.minimax(
        lambda x, y: f(x, y, torch, torch.as_tensor),
        torch.as_tensor(rng.uniform(-1, 1, n)),
        mmx.Box([-1.0] * m, [1.0] * m),
        bounds=(-1, 1),
        seed=seed,
    )
    if not result.success:
        return "no success"
    allowed = 1e-6 * max(1, abs(result.value))
    beaten = dense_search(f, result.x.numpy(), m, rng) > result.value + allowed
    missed = optimum is not None and abs(result.value - optimum) > allowed
    return "false success" if beaten or missed else "true success"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=50, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    columns = ("true success", "no success", "false success")
    print("| Family | " + " | ".join(columns) + " |\n" + "| --- " * 4 + "|")
    for family in (saddle, corners, waves, bumps):
        seeds = range(arguments.first, arguments.first + arguments.count)
        outcomes = {seed: trial(family, seed) for seed in seeds}
        counts = Counter(outcomes.values())
        odd = {seed: outcome for seed, outcome in outcomes.items() if outcome != columns[0]}
        row = " | ".join(str(counts[column]) for column in columns)
        print(f"| {family.__name__} | {row} | {odd or ''}", flush=True)


if __name__ == "__main__":
    main()
