"""The contestants, and the judge that they all face."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

import torchmmx as mmx

from .case import Case, Counted, Outcome
from .exchange import exchange, ipopt, slsqp
from .functions import CasadiFunctions, TorchFunctions
from .granso import granso
from .search import BoxSearch

ACCURACY = 1e-6


@dataclass(frozen=True)
class Row:
    problem: str
    solver: str
    solved: bool
    success: bool
    understated: bool  # claimed success, and the judge found a worse case than it reported
    calls: int
    seconds: float


def ours(case, **options):
    def solve():
        f = Counted(case.f)
        result = mmx.minimax(**case.arguments | {"f": f}, **options)
        return Outcome(result.x.numpy(), result.value, result.success, f.calls)

    return solve


def peer(case, functions, master, **options):
    return partial(exchange, case, functions(case), master, **options)


# Each takes a case and returns the solve to be timed, or None where it does not apply.
SOLVERS = {
    "torchmmx": ours,
    "torchmmx, exchange": partial(ours, method="exchange"),
    "SLSQP, torch": partial(peer, functions=TorchFunctions, master=slsqp),
    "SLSQP, torch, start by start": partial(
        peer, functions=TorchFunctions, master=slsqp, together=False
    ),
    "SLSQP, CasADi": partial(peer, functions=CasadiFunctions, master=slsqp),
    "IPOPT, CasADi": partial(peer, functions=CasadiFunctions, master=ipopt),
    "PyGRANSO": lambda case: partial(granso, case) if case.is_finite else None,
}


def measure(case: Case, solver: str, solve) -> Row:
    started = time.process_time()
    outcome = solve()
    seconds = time.process_time() - started
    worst = _worst_case(case, outcome.x)
    slack = ACCURACY * max(1, abs(case.optimum))
    solved = abs(worst - case.optimum) <= slack and case.violation(outcome.x) <= ACCURACY
    understated = outcome.success and worst > outcome.value + slack
    return Row(
        case.name, solver, bool(solved), outcome.success, bool(understated), outcome.calls, seconds
    )


def _worst_case(case, x):
    """By a search of the judge's own, much denser than any contestant's."""
    functions = TorchFunctions(case)
    if not np.isfinite(x).all():
        return np.nan
    if case.is_finite:
        return functions.values(x, case.members).max()
    return BoxSearch(case.y_bounds, samples=2**14, starts=24, seed=1)(functions, x)[1][0]
