"""Markdown tables and the performance profile."""

import numpy as np
from matplotlib.figure import Figure


def by_solver(rows):
    solvers = {}
    for row in rows:
        solvers.setdefault(row.solver, {})[row.problem] = row
    return solvers


def totals(rows):
    lines = []
    for solver, results in by_solver(rows).items():
        runs = results.values()
        lines.append(
            [
                solver,
                f"{sum(run.solved for run in runs)} of {len(runs)}",
                sum(run.success and not run.solved for run in runs),
                sum(run.understated for run in runs),
                f"{sum(run.calls for run in runs):,}",
                f"{np.median([run.calls for run in runs]):g}",
                f"{sum(run.seconds for run in runs):.2f}",
                ", ".join(run.problem for run in runs if not run.solved),
            ]
        )
    heading = ["Solver", "Solved", "Wrong success", "Understated", "Calls of f", "Median calls"]
    return _table([*heading, "CPU s", "Not solved"], lines)


def head_to_head(rows, reference):
    """Ratios over the problems that both solve, so that nobody is charged for a failure."""
    solvers = by_solver(rows)
    own = solvers.pop(reference)
    lines = []
    for solver, results in solvers.items():
        shared = [name for name, run in results.items() if run.solved and own[name].solved]
        ratios = [
            sum(getattr(own[name], cost) for name in shared)
            / sum(getattr(results[name], cost) for name in shared)
            for cost in (("calls", "seconds") if shared else ())
        ]
        lines.append([solver, len(shared), *[f"{ratio:.2f}" for ratio in ratios]])
    return _table(["Against", "Both solve", "Our calls / theirs", "Our time / theirs"], lines)


def details(rows):
    """Calls and milliseconds for each problem; a star marks one that was not solved."""
    solvers = by_solver(rows)

    def cell(run):
        return f"{run.calls} / {run.seconds * 1e3:.0f}{'' if run.solved else '*'}" if run else ""

    problems = dict.fromkeys(row.problem for row in rows)
    lines = [[name, *[cell(runs.get(name)) for runs in solvers.values()]] for name in problems]
    return _table(["Calls / ms", *solvers], lines)


def draw_profile(rows, path):
    """Dolan and Moré's profile: the share solved within a factor of the cheapest solver's cost."""
    solvers = by_solver(rows)
    problems = list(dict.fromkeys(row.problem for row in rows))
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, cost, label in zip(panels, ("calls", "seconds"), ("calls of f", "time"), strict=True):
        costs = np.full((len(solvers), len(problems)), np.inf)
        for row in rows:
            if row.solved:
                position = list(solvers).index(row.solver), problems.index(row.problem)
                costs[position] = getattr(row, cost)
        ratios = costs / np.minimum(costs.min(0), np.finfo(float).max)
        factors = np.geomspace(1, 1.5 * ratios[np.isfinite(ratios)].max(), 400)
        for (solver, runs), own in zip(solvers.items(), ratios, strict=True):
            name = solver if len(runs) == len(problems) else f"{solver} (its {len(runs)} only)"
            share = (own[:, None] <= factors).sum(0) / len(runs)
            axes.semilogx(factors, share, label=name, lw=2.5 if solver == "torchmmx" else 1.2)
        axes.set(xlabel=f"{label}, as a multiple of the best solver's", ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of problems solved")
    panels[0].legend(fontsize=8, loc="lower right")
    figure.savefig(path, dpi=100)


def _table(heading, lines):
    rows = [heading, ["---"] * len(heading), *lines]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
