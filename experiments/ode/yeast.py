"""The yeast design on both engines, beside an exchange method on CasADi, judged on CVODES.

    python -m experiments.ode.yeast [--only adjoint collocation compiled cvodes] [--out DIR]

The CVODES baseline takes about a quarter of an hour, and the compiled one needs a C compiler.
"""

import argparse
import json
import tempfile
from pathlib import Path

from .measure import (
    ELSEWHERE,
    STAGES,
    alone,
    cpu_seconds,
    print_header,
    print_row,
    seconds_by_stage,
)

BASELINES = {"cvodes": "CasADi, CVODES", "compiled": "CasADi, compiled RK4"}
ENGINES = {"adjoint": "adjoint engine", "collocation": "collocation engine"}


# Each job imports its own libraries, so that peak memory counts nobody else's.
def yeast_start():
    from torchmmx.problems import yeast

    return yeast.START


def run_baseline(name, start):
    from . import casadi_yeast

    began = cpu_seconds()
    found, claimed = casadi_yeast.solve(start, compiled=name == "compiled")
    return {"design": found, "claimed": claimed, "seconds": cpu_seconds() - began}


def run_engine(name, _):
    from torchmmx import design
    from torchmmx.problems import yeast

    problem, began = yeast.problem(), cpu_seconds()
    with seconds_by_stage() as stages:
        result = design.optimize(**problem | {"engine": name})
    seconds = cpu_seconds() - began
    with tempfile.TemporaryDirectory() as folder:
        design.save(result.design, Path(folder, "design.json"))
        found = json.loads(Path(folder, "design.json").read_text(encoding="utf-8"))
    run = {"design": found, "claimed": result.value, "seconds": seconds, "stages": dict(stages)}
    return run | {"calls": result.f_calls}


def judge(design):
    from . import casadi_yeast

    return casadi_yeast.judge(design)


def report(runs):
    baselines = [name for name in BASELINES if name in runs]
    speedups = [f"speed over {name}" for name in baselines]
    print_header("Method", "CPU s", *speedups, "Claimed", "Judged", "Violation", "Peak MiB")
    for name, run in runs.items():
        print_row(
            (BASELINES | ENGINES)[name],
            f"{run['seconds']:.0f}",
            *(f"{runs[other]['seconds'] / run['seconds']:.1f}" for other in baselines),
            f"{run['claimed']:.3f}",
            f"{run['judged']:.3f}",
            f"{run['violation']:.0e}",
            f"{run['peak']:.0f}",
        )
    engines = [name for name in ENGINES if name in runs]
    if engines:
        print_header("CPU s spent on", *engines)
        for stage in (*STAGES, ELSEWHERE):
            print_row(stage, *(f"{runs[name]['stages'].get(stage, 0):.1f}" for name in engines))
        print_row("(calls of the criterion)", *(runs[name]["calls"] for name in engines))


def main():
    names = [*BASELINES, *ENGINES]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--out", type=Path, help="a folder for each method's design, as NAME.json")
    options = parser.parse_args()
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    (start, _), runs = alone(yeast_start), {}
    for name in options.only:
        run, peak = alone(run_engine if name in ENGINES else run_baseline, name, start)
        if options.out:
            (options.out / f"{name}.json").write_text(json.dumps(run["design"]), encoding="utf-8")
        (judged, violation), _ = alone(judge, run["design"])
        runs[name] = run | {"peak": peak, "judged": judged, "violation": violation}
        print(f"{name}: {judged:.3f} in {run['seconds']:.0f} s", flush=True)
    report(runs)


if __name__ == "__main__":
    main()
