"""Restate problems in ways that change no answer but switch a mechanism of the solver.

    python -m experiments.seams [saddle valley] [--variables 100 101] [--seed 1] [--whole]

Five problems with known answers are padded to either side of each size limit, given further
constraints that cost nothing, and solved in both dtypes. Those four choices are crossed in full.
The form of x, the form of Y, the scales and a resume are drawn for each run from the seed, unless
`--whole` crosses them too, which takes 72 times as long.

A success is false if the true worst case at x misses the known answer by more than 1e-5 (1e-3 in
float32), or if x breaks a constraint by as much.
"""

import argparse
import itertools
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

import torchmmx as mmx

ACCURACY = {"float64": 1e-5, "float32": 1e-3}
OUTCOMES = ("true success", "no success", "false success")


class Known(NamedTuple):
    """A problem in two variables a and b, from (0, 0). Its worst t in [-1, 1] is at an end."""

    f: Callable
    value: float
    ineq: Callable | None = None


def valley(a, b, t, flatness):
    """The gradient along the floor is below `tol` in float64, and the optimum is far away."""
    return (a + b - 1) ** 2 + (flatness * (a - b) - 1) ** 2 + t


FLATNESS = {"float64": 1e-9, "float32": 1e-4}
PROBLEMS = {
    "vertex": Known(
        lambda a, b, t, _: 1 + t * (a - b) + (a + b) / 4, 4 / 3, lambda a, b: 2 - a - 2 * b
    ),
    "kink": Known(lambda a, b, t, _: (a - b - 1).abs() + ((a - 2) ** 2 + b**2) / 2 + t, 1.25),
    "saddle": Known(lambda a, b, t, _: 9 * (a - b) ** 2 - (a + b) ** 2 + (a + b) ** 4 + t, 0.75),
    "valley": Known(valley, 1.0),
    "constraint": Known(
        lambda a, b, t, _: (a - 2) ** 2 + (b + t) ** 2, 2.0, lambda a, b: a**2 + b**2 - 1
    ),
}

# Each set, and the t that a member stands for.
SETS = {
    "box": (mmx.Box(-1, 1), lambda y: y[:, 0]),
    "finite": (mmx.Finite([-1.0, 0.0, 1.0]), lambda y: y.reshape(-1)),
    "product": (mmx.Product(mmx.Box(0, 1), mmx.Finite([-1, 1])), lambda y: y[:, 0] * y[:, 1]),
    "union": (mmx.Union(mmx.Box(-1, 0), mmx.Box(0, 1)), lambda y: y[:, 0]),
}

CROSSED = {
    "problem": list(PROBLEMS),
    # The limits of the zigzag test, of a Hessian, of gradients for far rows, and of a dense H.
    "variables": [2, 83, 84, 100, 101, 255, 256, 1000, 1001],
    # A Jacobian is searched for zeros from 128 rows on. The equalities are active.
    "rows": ["none", "127 sparse", "128 sparse", "128 dense", "equalities"],
    "dtype": list(ACCURACY),
}
DRAWN = {
    "form": ["tensor", "dict", "module"],
    "y": list(SETS),
    "scales": [(1, 1), (1e3, 1e-4), (1e-3, 1e4)],  # of x and of f
    "resumed": [False, True],
}


class Statement(NamedTuple):
    problem: str
    variables: int
    rows: str
    dtype: str
    form: str
    y: str
    scales: tuple[float, float]
    resumed: bool


def objective(statement, v, t):
    """The padding is a sum of squares, whose least value is zero."""
    weights = torch.linspace(1, 4, len(v) - 2, dtype=v.dtype)
    padding = (weights * (v[2:] - 0.5).square()).sum()
    return PROBLEMS[statement.problem].f(v[0], v[1], t, FLATNESS[statement.dtype]) + padding


def inactive_rows(kind, n):
    """Rows that hold with room to spare at every answer, where a ≥ -1 and b ≤ 1."""
    count, storage = kind.split()
    numbers = torch.arange(int(count))
    signs = torch.ones(n)
    signs[0] = -1
    if storage == "sparse":
        return lambda v: (signs.to(v) * v)[numbers % n] - 10 - numbers / len(numbers)
    generator = torch.Generator().manual_seed(0)
    matrix = signs * (1 + torch.rand(len(numbers), n, generator=generator)) / n
    return lambda v: matrix.to(v) @ v - 10


def constraints(statement):
    """eq and ineq as functions of the vector v. Either may be None."""
    known, parts = PROBLEMS[statement.problem], []
    if known.ineq:
        parts.append(lambda v: known.ineq(v[0], v[1])[None])
    if statement.rows[0].isdigit():
        parts.append(inactive_rows(statement.rows, statement.variables))
    ineq = (lambda v: torch.cat([part(v) for part in parts])) if parts else None
    has_equalities = statement.rows == "equalities" and statement.variables > 3
    return (lambda v: v[2:].diff()) if has_equalities else None, ineq


def start(statement):
    """x0 in its form, and the function that makes the vector v of such an x."""
    zeros = torch.zeros(statement.variables, dtype=getattr(torch, statement.dtype))
    unit = statement.scales[0]
    if statement.form == "tensor":
        return zeros, lambda x: x / unit
    parts = {"head": zeros[:1].clone(), "tail": zeros[1:].clone()}
    x0 = parts if statement.form == "dict" else torch.nn.ParameterDict(parts)
    return x0, lambda x: torch.cat([x["head"], x["tail"]]) / unit


def solve(statement, checkpoint, **limits):
    x0, vector = start(statement)
    (y, t_of), (eq, ineq) = SETS[statement.y], constraints(statement)
    result = mmx.minimax(
        lambda x, y: statement.scales[1] * objective(statement, vector(x), t_of(y)),
        x0,
        y,
        eq=eq and (lambda x: eq(vector(x))),
        ineq=ineq and (lambda x: ineq(vector(x))),
        checkpoint=checkpoint,
        **limits,
    )
    return result, vector(result.x).detach().double()


def judge(statement, max_time=None):
    """The outcome of one statement, its result, and how far its x is from the known answer."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder) / "run.pt" if statement.resumed else None
        if statement.resumed:
            solve(statement, checkpoint, max_iter=2)
        result, v = solve(statement, checkpoint, max_time=max_time)
    worst = objective(statement, v, v.new_tensor([-1, 1])).max()
    eq, ineq = constraints(statement)
    errors = [(worst - PROBLEMS[statement.problem].value).abs()]
    errors += [eq(v).abs().max()] if eq else []
    errors += [ineq(v).max()] if ineq else []
    error = float(max(errors))
    if not result.success:
        return "no success", result, error
    return "true success" if error <= ACCURACY[statement.dtype] else "false success", result, error


def statements(crossed, seed):
    """Every combination of the choices in `crossed`, with the others drawn."""
    for values in itertools.product(*crossed.values()):
        chosen = dict(zip(crossed, values, strict=True))
        rng = random.Random(f"{seed} {values}")
        yield Statement(**{name: rng.choice(options) for name, options in DRAWN.items()} | chosen)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help="default: all")
    parser.add_argument("--variables", nargs="+", type=int, default=CROSSED["variables"])
    parser.add_argument("--rows", nargs="+", choices=CROSSED["rows"], default=CROSSED["rows"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-time", type=float, default=10, help="seconds for each solve")
    parser.add_argument("--whole", action="store_true", help="cross every choice")
    options = parser.parse_args()
    torch.set_num_threads(1)
    table = ["| Problem | " + " | ".join(OUTCOMES) + " | CPU s |", "| --- " * 5 + "|"]
    for problem in options.problems or PROBLEMS:
        crossed = CROSSED | {
            "problem": [problem],
            "variables": options.variables,
            "rows": options.rows,
        }
        counts, began = Counter(), time.process_time()
        for statement in statements(crossed | (DRAWN if options.whole else {}), options.seed):
            outcome, result, error = judge(statement, options.max_time)
            counts[outcome] += 1
            if outcome != "true success":
                ending = f"{result.status} after {result.iterations}, off by {error:.2g}"
                print(f"{outcome}: {ending}; {tuple(statement)}", flush=True)
        cells = [problem, *(counts[outcome] for outcome in OUTCOMES)]
        table.append(f"| {' | '.join(map(str, cells))} | {time.process_time() - began:.0f} |")
    print(*table, sep="\n")


if __name__ == "__main__":
    main()
