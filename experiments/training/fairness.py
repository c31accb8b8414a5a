"""The solver on a classifier under eight constraints, beside Cooper on the full batch.

Both train in float32, and are judged in float64.
"""

from torch import nn

import torchmmx as mmx
from experiments.training import optimizer
from experiments.training.contest import Contender, Problem, compare
from experiments.training.report import fractions

TASK = optimizer.fairness()


def problem(seed: int) -> Problem:
    return {
        "f": lambda model, y: TASK.rows(model, *TASK.data)[0][y],
        "x0": TASK.model(seed),
        "y": mmx.Finite(1),
        "ineq": lambda model: TASK.rows(model, *TASK.data)[1],
    }


def with_cooper(problem: Problem, seconds: float, lr: float, dual_lr: float) -> None:
    """With one pass for the loss and the constraints."""
    model: nn.Module = problem["x0"]
    optimizer.with_cooper(
        TASK, model, TASK.stream(model, 0), fractions(seconds), lr, dual_lr, penalty=0
    )


BASELINES = (Contender("Cooper", with_cooper, {"lr": (0.01, 0.03, 0.1), "dual_lr": (0.1,)}),)

if __name__ == "__main__":
    compare(problem, BASELINES, TASK.score, seconds=20)
