"""Run the benchmark: python -m experiments.solver_benchmark --profile docs/images/profile.png"""

import argparse
import warnings

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from torchmmx.problems import catalog

from . import report
from .case import Case
from .solvers import SOLVERS, measure, ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="default: all with a known optimum")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds torchmmx runs on")
    parser.add_argument("--details", action="store_true", help="print a row for each problem")
    parser.add_argument("--profile", metavar="PNG", help="where to draw the performance profile")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    entries = {name: entry for name, entry in catalog().items() if entry.value is not None}
    cases = [Case(entries[name]) for name in options.problems or entries]
    with threadpool_limits(1):
        # Unmeasured, so that no solver is charged for loading its libraries.
        compare([Case(entries["CB2"]), Case(entries["PT"])], options.solvers)
        rows = compare(tqdm(cases, disable=None), options.solvers)
        reseeded = [
            measure(case, f"torchmmx, seed {seed}", ours(case, seed=seed))
            for seed in range(1, options.seeds)
            for case in cases
        ]

    print(report.totals(rows + reseeded))
    if "torchmmx" in options.solvers:
        print("", report.head_to_head(rows, "torchmmx"), sep="\n")
    if options.details:
        print("", report.details(rows), sep="\n")
    if options.profile:
        report.draw_profile(rows, options.profile)


def compare(cases, solvers):
    """Problem by problem, so that a busy spell of the machine falls on all solvers alike."""
    return [
        measure(case, solver, solve)
        for case in cases
        for solver in solvers
        if (solve := SOLVERS[solver](case))
    ]


if __name__ == "__main__":
    main()
