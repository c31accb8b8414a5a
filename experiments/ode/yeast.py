"""Whole commands on the yeast design, beside an exchange method on CasADi, judged on CVODES.

    python -m experiments.ode.yeast [--only casadi default ...] [--seeds 0 1 ...] [--out DIR]

Every time is that of a process, with its imports, its compilation and, for torchmmx, its report.
A baseline uses one thread, and torchmmx its default, so compare CPU times too. Each seed is a run
of each command. A baseline has no seed, and runs `--repeats` times.
`casadi` needs a C compiler. `cvodes` takes about 15 minutes, and runs only if named.
"""

import argparse
import compileall
import json
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from .measure import Cost, alone, print_header, print_row, python

BASELINES = {"casadi": "CasADi, compiled RK4", "cvodes": "CasADi, CVODES"}
COMMANDS = {
    "compiled": "run yeast --engine compiled",
    "default": "run yeast",
    "collocation": "run yeast --engine collocation",
    "adjoint": "run yeast --engine adjoint --starts 1",
}
GOOD = 38.93  # just under the second best optimum known; the best is 38.981


class Run(NamedTuple):
    cost: Cost
    claimed: float
    judged: float
    violation: float


# These two run in processes of their own, so that this one stays small.
def yeast_start():
    from torchmmx.problems import yeast

    return yeast.START


def judge(design):
    from . import casadi_yeast

    return casadi_yeast.judge(design)


def run(name, start, seed):
    """The design, the worst ln det M claimed for it, and what it cost."""
    if name in BASELINES:
        integrator = "rk4" if name == "casadi" else "cvodes"
        printed, cost = python("-m", "experiments.ode.casadi_yeast", integrator, json.dumps(start))
        return *json.loads(printed.splitlines()[-1]), cost
    with tempfile.TemporaryDirectory() as folder:
        flags = *COMMANDS[name].split(), "--seed", seed, "--out", folder
        _, cost = python("-m", "torchmmx", *flags, one_thread=False)
        design, result = (
            Path(folder, f"{stem}.json").read_bytes() for stem in ("design", "result")
        )
    return json.loads(design), json.loads(result)["value"], cost


def mean_cost(runs):
    return Cost(*map(statistics.mean, zip(*(each.cost for each in runs), strict=True)))


def report(rows):
    baseline = next((mean_cost(rows[name]) for name in BASELINES if name in rows), None)
    speeds = ["Speed, wall", "Speed, CPU"] if baseline else []
    values = ["Judged", f"At least {GOOD}", "Overclaimed", "Violation"]
    print_header("Method", "Mean wall s", "Longest", "Mean CPU s", *speeds, *values, "Peak MiB")
    for name, runs in rows.items():
        cost, judged = mean_cost(runs), [each.judged for each in runs]
        longest = max(each.cost.wall for each in runs)
        ratios = [baseline.wall / cost.wall, baseline.cpu / cost.cpu] if baseline else []
        print_row(
            BASELINES.get(name) or f"`{COMMANDS[name]}`",
            *(f"{figure:.1f}" for figure in (cost.wall, longest, cost.cpu, *ratios)),
            f"{min(judged):.3f} to {max(judged):.3f}",
            f"{sum(value >= GOOD for value in judged)} of {len(runs)}",
            f"{max(0, *(each.claimed - each.judged for each in runs)):.0e}",
            f"{max(each.violation for each in runs):.0e}",
            f"{max(each.cost.peak_mib for each in runs):.0f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--only", nargs="+", choices=[*BASELINES, *COMMANDS], default=["casadi", *COMMANDS])
    add("--seeds", type=int, nargs="+", default=[0])
    add("--repeats", type=int, default=1, help="runs of each baseline")
    add("--out", type=Path, help="a folder for each run's design, as NAME-SEED.json")
    options = parser.parse_args()
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    # An installed package has its bytecode, so a checkout must not be timed making it.
    compileall.compile_dir(Path(__file__).parents[2] / "torchmmx", quiet=1)
    start, runs = alone(yeast_start), []
    print_header("Method", "Seed", "Wall s", "CPU s", "Claimed")
    for name in options.only:
        for seed in range(options.repeats) if name in BASELINES else options.seeds:
            design, claimed, cost = run(name, start, seed)
            if options.out:
                path = options.out / f"{name}-{seed}.json"
                path.write_text(json.dumps(design), encoding="utf-8")
            runs.append((name, design, cost, claimed))
            print_row(name, seed, f"{cost.wall:.1f}", f"{cost.cpu:.1f}", f"{claimed:.4f}")
    # Judging takes longer than designing, so it comes last, on every core.
    with ProcessPoolExecutor() as pool:
        verdicts = pool.map(judge, [design for _, design, _, _ in runs])
    rows = {}
    for (name, _, cost, claimed), verdict in zip(runs, verdicts, strict=True):
        rows.setdefault(name, []).append(Run(cost, claimed, *verdict))
    report(rows)


if __name__ == "__main__":
    main()
