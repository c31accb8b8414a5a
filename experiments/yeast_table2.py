"""The paper's Table 2 for our yeast instance: interior point (MMX) against exchange (SIP).

    python -m experiments.yeast_table2

Each row is the worst ln det M after one global search of the parameter box, which is the
expensive "max" problem that the paper counts.
"""

import argparse
import itertools
import time

import torch

from torchmmx import design
from torchmmx.problems import yeast

METHODS = {"MMX": "interior-point", "SIP": "exchange"}
NUMERALS = {100: "C", 90: "XC", 50: "L", 40: "XL", 10: "X", 9: "IX", 5: "V", 4: "IV", 1: "I"}


def roman(number):
    letters = ""
    for worth, numeral in NUMERALS.items():
        count, number = divmod(number, worth)
        letters += numeral * count
    return letters


def solve(method, engine):
    """The value after each global search, and the rows that close the column."""
    settings = {"method": method, "engine": engine, "starts": 1}
    started = time.process_time()
    result = design.optimize(**yeast.problem() | settings)
    closing = {
        "result": f"{result.value:.5f}",
        "status": result.status,
        "steps": result.iterations,
        "calls of f": result.f_calls,
        "time": f"{time.process_time() - started:.1f} s",
    }
    return [f"{record.value:.5f}" for record in result.history if "g" in record.event], closing


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--engine", choices=["collocation", "adjoint"], default="collocation")
    engine = parser.parse_args().engine
    torch.set_num_threads(1)
    searches, closings = zip(*[solve(method, engine) for method in METHODS.values()], strict=True)
    rows = [["iteration", "", *METHODS], ["---"] * 4]
    for number, values in enumerate(itertools.zip_longest(*searches, fillvalue="-"), start=1):
        rows.append([roman(number), "max", *values])
    rows += [["", label, *[closing[label] for closing in closings]] for label in closings[0]]
    for row in rows:
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    main()
