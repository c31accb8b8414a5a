"""`worst_case` beside SciPy's differential evolution, on shifted and rotated test functions.

    python -m experiments.global_search [--dims 2 5 10] [--seeds 2]

An optimum is found if the value is within 1e-4 of it. Differential evolution runs vectorised on
NumPy, with its default population, stopping rule and final polish.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from scipy.optimize import differential_evolution

import torchmmx as mmx
from experiments.global_functions import HALF_WIDTHS, instance

FOUND = 1e-4


def ours(problem, seed):
    box = mmx.Box([-problem.half_width] * len(problem.shift), problem.half_width)
    x = torch.zeros(1, dtype=torch.float64)
    return -mmx.worst_case(lambda x, y: -problem(y), x, box, seed=seed).value


def theirs(problem, seed):
    bounds = [(-problem.half_width, problem.half_width)] * len(problem.shift)
    # The stopping rule is relative to the values, so an optimum of 0 would never end it in time.
    return differential_evolution(
        lambda y: problem(np.atleast_2d(y.T)).squeeze()[()],
        bounds,
        atol=FOUND / 100,
        seed=seed,
        vectorized=True,
        updating="deferred",
    ).fun


def timed(solver, problem, seed):
    began = time.process_time()
    return solver(problem, seed) < FOUND, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10])
    parser.add_argument("--seeds", type=int, default=2, help="instances of each size")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    runs = list(itertools.product(arguments.dims, seeds))
    print(f"| Function | Found of {len(runs)} | CPU s | Found by DE | CPU s | Only by DE |")
    print("| --- " * 6 + "|")
    totals = np.zeros(5)
    for function in HALF_WIDTHS:
        row = np.zeros(5)
        for dim, seed in runs:
            problem = instance(function, dim, seed)
            mine, peer = timed(ours, problem, seed), timed(theirs, problem, seed)
            row += [*mine, *peer, peer[0] and not mine[0]]
        totals += row
        show(function.__name__, row)
    show("All", totals)


def show(name, row):
    print("| {} | {:.0f} | {:.1f} | {:.0f} | {:.1f} | {:.0f} |".format(name, *row), flush=True)


if __name__ == "__main__":
    main()
