"""Count the false successes on seeded random problems.

    python -m experiments.false_success [--count 100] [--families intervals rugged]

A success is false if an independent judge in NumPy and SciPy finds a worse case than the one
reported, if x breaks a for_all constraint, or if the value misses a known optimum. A false success
whose message says that a worse case may exist is counted as false, and listed as flagged.
"""

import argparse
import time
from collections import Counter

import numpy as np
import torch

import torchmmx as mmx
from experiments.random_problems import FAMILIES

OUTCOMES = ("true success", "no success", "false success")


def solve(problem, seed):
    """The result, and its x as the judges take it."""

    def cast(array):
        return torch.as_tensor(array, dtype=problem.dtype)

    unit = cast(problem.x_unit * np.ones_like(problem.x0))

    def in_torch(f):
        return lambda x, y: problem.f_unit * f(x / unit, y, torch, cast)

    result = mmx.minimax(
        in_torch(problem.f),
        cast(problem.x0) * unit,
        problem.y,
        bounds=problem.bounds and tuple(side * unit for side in problem.bounds),
        for_all=problem.for_all and [(in_torch(problem.for_all[0]), problem.for_all[1])],
        seed=seed,
    )
    return result, (result.x / unit).double().numpy()


def trial(family, seed):
    """One of the outcomes, and what there is to say about a bad one."""
    problem = family(np.random.default_rng(seed))
    result, x = solve(problem, seed)
    if not result.success:
        return "no success", result.status
    value = result.value / problem.f_unit
    errors = {"beaten": problem.judge(x) - value}
    if problem.for_all is not None:
        errors["broken"] = problem.for_all[2](x)
    if problem.optimum is not None:
        errors["off the optimum"] = abs(value - problem.optimum)
    for fault, error in errors.items():
        if (relative := error / max(1, abs(value))) > problem.tolerance:
            flagged = ", flagged" * ("a worse case may exist" in result.message)
            return "false success", f"{fault} by {relative:.0e}{flagged}"
    return "true success", ""


def main():
    families = {family.__name__: family for family in FAMILIES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| Family | " + " | ".join(OUTCOMES) + " | CPU s | Seeds |\n" + "| --- " * 6 + "|")
    for name in arguments.families:
        began, seeds = (
            time.process_time(),
            range(arguments.first, arguments.first + arguments.count),
        )
        trials = {seed: trial(families[name], seed) for seed in seeds}
        counts = Counter(outcome for outcome, _ in trials.values())
        row = " | ".join(str(counts[outcome]) for outcome in OUTCOMES)
        odd = "; ".join(f"{seed}: {remark}" for seed, (_, remark) in trials.items() if remark)
        print(f"| {name} | {row} | {time.process_time() - began:.0f} | {odd} |", flush=True)


if __name__ == "__main__":
    main()
