"""Robust linear programs: the solver beside HiGHS on the robust counterpart.

    python -m experiments.robust_lp [--seeds 3]

The solver gets the uncertain rows as one for_all constraint. HiGHS gets the counterpart, a linear
program that has to be derived by hand, and its time includes building the matrices.
"""

import argparse
import statistics
import time

import numpy as np
import torch

from experiments.false_success import solve
from experiments.random_problems import uncertain_rows

SIZES = ((100, 10, 5), (1000, 30, 10), (3000, 100, 30))  # rows, variables, uncertain coefficients


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def measure(size, seed):
    """Success, the two times, the relative gap between the values, and the true violation."""
    problem, counterpart = uncertain_rows(np.random.default_rng(seed), *size, norm=np.inf)
    (result, x), ours = timed(solve, problem, seed)
    exact, theirs = timed(counterpart)
    gap = abs(result.value / exact.fun - 1)
    return result.success, ours, theirs, gap, max(0.0, problem.for_all[2](x))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3, help="problems of each size")
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    measure(SIZES[0], 0)  # so that neither pays for imports
    print("| Rows | Variables | Entries of y | Solved | torchmmx, s | HiGHS, s | Ratio |", end="")
    print(" Gap | Violation |\n" + "| --- " * 9 + "|")
    for rows, n, m in SIZES:
        runs = [measure((rows, n, m), seed) for seed in range(seeds)]
        solved, ours, theirs, gaps, violations = zip(*runs, strict=True)
        ours, theirs = statistics.median(ours), statistics.median(theirs)
        print(
            f"| {rows:,} | {n} | {m + 1} | {sum(solved)} of {seeds} | {ours:.2f} | {theirs:.3f} | "
            f"{ours / theirs:.1f} | {max(gaps):.0e} | {max(violations):.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
