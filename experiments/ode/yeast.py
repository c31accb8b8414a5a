"""Whole commands on the yeast design, beside an exchange method on CasADi, judged on CVODES.

    python -m experiments.ode.yeast [--only casadi compiled default ...] [--repeats N] [--out DIR]

Every time is that of a process on one thread, with its imports, its compilation and, for torchmmx,
its report. `casadi` needs a C compiler. `cvodes` takes about 15 minutes, and runs only if named.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from .measure import Cost, alone, print_header, print_row, python

BASELINES = {"casadi": "CasADi, compiled RK4", "cvodes": "CasADi, CVODES"}
COMMANDS = {
    "compiled": "run yeast --engine compiled",
    "default": "run yeast",
    "collocation": "run yeast --engine collocation",
    "adjoint": "run yeast --engine adjoint --starts 1",
}


# These two run in processes of their own, so that this one stays small.
def yeast_start():
    from torchmmx.problems import yeast

    return yeast.START


def judge(design):
    from . import casadi_yeast

    return casadi_yeast.judge(design)


def run(name, start):
    """The design, the worst ln det M claimed for it, and what it cost."""
    if name in BASELINES:
        integrator = "rk4" if name == "casadi" else "cvodes"
        printed, cost = python("-m", "experiments.ode.casadi_yeast", integrator, json.dumps(start))
        return *json.loads(printed.splitlines()[-1]), cost
    with tempfile.TemporaryDirectory() as folder:
        _, cost = python("-m", "torchmmx", *COMMANDS[name].split(), "--out", folder)
        design, result = (
            Path(folder, f"{stem}.json").read_bytes() for stem in ("design", "result")
        )
    return json.loads(design), json.loads(result)["value"], cost


def report(rows):
    baseline = next((rows[name][0] for name in BASELINES if name in rows), None)
    speeds = ["Speed, wall", "Speed, CPU"] if baseline else []
    print_header("Method", "Wall s", "CPU s", *speeds, "Claimed", "Judged", "Violation", "Peak MiB")
    for name, (cost, claimed, judged, violation) in rows.items():
        ratios = [baseline.wall / cost.wall, baseline.cpu / cost.cpu] if baseline else []
        print_row(
            BASELINES.get(name) or f"`{COMMANDS[name]}`",
            *(f"{figure:.1f}" for figure in (cost.wall, cost.cpu, *ratios)),
            f"{claimed:.3f}",
            f"{judged:.3f}",
            f"{violation:.0e}",
            f"{cost.peak_mib:.0f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--only", nargs="+", choices=[*BASELINES, *COMMANDS], default=["casadi", *COMMANDS])
    add("--repeats", type=int, default=1, help="runs of each method, whose median cost is shown")
    add("--out", type=Path, help="a folder for each method's design, as NAME.json")
    options = parser.parse_args()
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    start, rows = alone(yeast_start), {}
    for name in options.only:
        designs, claims, costs = zip(
            *(run(name, start) for _ in range(options.repeats)), strict=True
        )
        cost = Cost(*map(statistics.median, zip(*costs, strict=True)))
        if options.out:
            (options.out / f"{name}.json").write_text(json.dumps(designs[0]), encoding="utf-8")
        judged, violation = alone(judge, designs[0])
        rows[name] = cost, claims[0], judged, violation
        print(f"{name}: {judged:.3f} in {cost.wall:.1f} s", flush=True)
    report(rows)


if __name__ == "__main__":
    main()
