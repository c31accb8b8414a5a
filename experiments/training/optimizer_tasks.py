"""Six kinds of constrained training: `MinimaxOptimizer` on its defaults, beside Cooper.

    python -m experiments.training.optimizer_tasks [TASK ...] [--steps 1000]

Every run has the same steps and a cosine decay of lr. Where a task is small and smooth, SciPy's
SLSQP gives its optimum on the whole data. Adam moves a parameter by about lr a step at most, so the
distance to the optimum matters: two of the tasks come in versions that differ in it.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from torch import Tensor, nn

from experiments.training.optimizer import METHODS, Outcome, Rows, run, tuned
from experiments.training.report import SEEDS, each, print_table

UNTUNED = {
    "MinimaxOptimizer": {"lr": 0.01},  # its default
    "Cooper": {"lr": 0.01, "dual_lr": 0.01, "penalty": 0},  # it has no defaults for these
}


@dataclass(frozen=True)
class SmallTask:
    """A task in the form that `optimizer.run` takes."""

    build: Callable[[], nn.Module]
    rows: Callable[[nn.Module, bool], Rows]  # on a random batch, or if True on the whole data
    kind: str = "ineq"
    judge: Callable[[nn.Module], Tensor] | None = None  # in place of the largest loss
    optimum: Callable[["SmallTask"], float] | None = None

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.build()

    def stream(self, model: nn.Module, size: int) -> Iterator[Rows]:
        while True:
            yield self.rows(model, False)

    def score(self, model: nn.Module) -> tuple[float, float]:
        losses, limits = (part.detach() for part in self.rows(model, True))
        value = losses.max() if self.judge is None else self.judge(model).detach()
        excess = limits.abs() if self.kind == "eq" else limits
        return float(value), max([0, *excess.tolist()])


def slsqp(task: SmallTask) -> float:
    """min t under losses <= t and the inequalities, in float64. A point is (t, parameters)."""
    model = task.model(0).double()
    parameters = list(model.parameters())

    def slacks(point: np.ndarray) -> Tensor:
        nn.utils.vector_to_parameters(torch.tensor(point[1:]), parameters)
        losses, limits = task.rows(model, True)
        return torch.cat([point[0] - losses, -limits])

    def jacobian(point: np.ndarray) -> np.ndarray:
        losses = len(task.rows(model, True)[0])
        rows = [torch.autograd.grad(row, parameters, retain_graph=True) for row in slacks(point)]
        matrix = torch.stack([nn.utils.parameters_to_vector(row) for row in rows])
        return np.column_stack([np.arange(len(rows)) < losses, matrix.numpy()])

    start = np.append(1, nn.utils.parameters_to_vector(parameters).detach().numpy())
    found = minimize(
        lambda point: point[0],
        start,
        jac=lambda point: np.eye(len(point))[0],
        constraints={"type": "ineq", "fun": lambda p: slacks(p).detach().numpy(), "jac": jacobian},
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-7},
    )
    return found.fun if found.success else math.nan


def batch_of(count: int, size: int, whole: bool) -> Tensor:
    return torch.arange(count) if whole else torch.randint(count, (size,))


def standardised(values: np.ndarray) -> Tensor:
    return torch.tensor((values - values.mean(0)) / values.std(0)).float()


def linear(model: nn.Module, x: Tensor) -> Tensor:
    return model(x.to(model.weight))[..., 0]


def scaled_qp(half_spaces: int, size: float) -> SmallTask:
    """20 unknowns of curvatures 0.01 to 100, under half-spaces of scales 0.001 to 1,000.

    The optimum's distance from the start is in proportion to `size`, and grows with `half_spaces`.
    """
    generator = torch.Generator().manual_seed(0)
    curvatures = torch.logspace(-2, 2, 20)
    centre = size * torch.randn(20, generator=generator)
    normals = F.normalize(torch.randn(half_spaces, 20, generator=generator))
    scales = torch.logspace(-3, 3, half_spaces)

    def rows(model: nn.Module, whole: bool) -> Rows:
        x = model.weight[0]
        loss = (curvatures * (x - centre).square()).sum() / 2
        return loss[None], scales * (normals.to(x) @ x + size / 2)

    return SmallTask(lambda: nn.Linear(20, 1, bias=False), rows, optimum=slsqp)


def l1_ball() -> SmallTask:
    """Least squares on scikit-learn's diabetes data, with weights of 1-norm at most 0.5."""
    x, y = map(standardised, load_diabetes(return_X_y=True))

    def rows(model: nn.Module, whole: bool) -> Rows:
        batch = batch_of(len(x), 64, whole)
        loss = (linear(model, x[batch]) - y[batch]).square().mean()
        return loss[None], model.weight.abs().sum(1) - 0.5

    def optimum(task: SmallTask) -> float:
        """With the weights as a difference of two nonnegative vectors, the problem is smooth."""
        both = torch.cat([x, -x], 1).double().numpy()
        return minimize(
            lambda parts: np.mean((both @ parts - y.numpy()) ** 2),
            np.zeros(20),
            bounds=[(0, None)] * 20,
            constraints={"type": "ineq", "fun": lambda parts: 0.5 - parts.sum()},
            method="SLSQP",
        ).fun

    return SmallTask(lambda: nn.Linear(10, 1, bias=False), rows, optimum=optimum)


def fifty_tasks() -> SmallTask:
    """One linear model for 50 related regressions, each seen through 16 of its 100 examples."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(50, 100, 10, generator=generator)
    truths = torch.randn(10, generator=generator) + 0.5 * torch.randn(50, 10, generator=generator)
    y = (x @ truths[..., None])[..., 0] + 0.3 * torch.randn(50, 100, generator=generator)

    def rows(model: nn.Module, whole: bool) -> Rows:
        batch = batch_of(100, 16, whole)
        losses = (linear(model, x[:, batch]) - y[:, batch]).square().mean(1)
        return losses, losses.new_empty(0)

    return SmallTask(lambda: nn.Linear(10, 1), rows, optimum=slsqp)


def neyman_pearson(ridge: float) -> SmallTask:
    """The logistic loss on benign tumours, while that on malignant ones is at most 0.05.

    The smaller the `ridge` penalty, the farther the optimum is from the start.
    """
    features, labels = load_breast_cancer(return_X_y=True)
    x = standardised(features)
    malignant, benign = x[labels == 0], x[labels == 1]

    def rows(model: nn.Module, whole: bool) -> Rows:
        alarms = F.softplus(linear(model, benign[batch_of(len(benign), 64, whole)])).mean()
        misses = F.softplus(-linear(model, malignant[batch_of(len(malignant), 64, whole)])).mean()
        return (alarms + ridge * model.weight.square().sum())[None], misses[None] - 0.05

    return SmallTask(lambda: nn.Linear(30, 1), rows, optimum=slsqp)


def pinn() -> SmallTask:
    """u'' = -π² sin πt on [-1, 1], with u = 0 at both ends as equalities. Judged by max |error|."""
    grid = torch.linspace(-1, 1, 401)[:, None]

    def rows(model: nn.Module, whole: bool) -> Rows:
        t = grid[batch_of(len(grid), 64, whole)].requires_grad_()
        (first,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), t, create_graph=True)
        residuals = second + math.pi**2 * (math.pi * t).sin()
        return residuals.square().mean()[None], model(grid[[0, -1]])[:, 0]

    def build() -> nn.Module:
        hidden = nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
        return nn.Sequential(*hidden, nn.Linear(32, 1))

    return SmallTask(
        build, rows, "eq", lambda model: (model(grid) - (math.pi * grid).sin()).abs().max()
    )


class Gated(nn.Module):
    """A network with a hard-concrete gate on each input and hidden unit (Louizos et al., 2018)."""

    TEMPERATURE, LOW, HIGH = 2 / 3, -0.1, 1.1

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(64, 64), nn.Linear(64, 10)
        self.log_odds = nn.Parameter(torch.normal(1, 0.01, (2, 64)))

    def forward(self, x: Tensor) -> Tensor:
        noisy = self.log_odds + torch.rand(2, 64).logit(1e-6)
        stretched = self.LOW + (self.HIGH - self.LOW) * (noisy / self.TEMPERATURE).sigmoid()
        on_inputs, on_hidden = stretched.clamp(0, 1)
        return self.output(self.hidden(x * on_inputs).relu() * on_hidden)

    def densities(self) -> Tensor:
        """The expected share of each layer's gates that are not zero."""
        shift = self.TEMPERATURE * math.log(-self.LOW / self.HIGH)
        return (self.log_odds - shift).sigmoid().mean(1)


def sparsity() -> SmallTask:
    """scikit-learn's digits, with at most a fifth of each layer's gates open."""
    pixels, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    x = pixels.float() / 16

    def rows(model: Gated, whole: bool) -> Rows:
        batch = batch_of(len(x), 128, whole)
        return F.cross_entropy(model(x[batch]), labels[batch])[None], model.densities() - 0.2

    @torch.no_grad()
    def over_the_gates(model: Gated) -> Tensor:
        return torch.cat([rows(model, True)[0] for _ in range(200)]).mean()

    return SmallTask(Gated, rows, judge=over_the_gates)


TASKS = {
    "qp-near": partial(scaled_qp, 6, 0.3),
    "qp-middle": partial(scaled_qp, 10, 0.3),
    "qp-far": partial(scaled_qp, 10, 1.0),
    "l1-ball": l1_ball,
    "fifty-tasks": fifty_tasks,
    "neyman-pearson": partial(neyman_pearson, 1e-2),
    "neyman-pearson-far": partial(neyman_pearson, 1e-4),
    "pinn": pinn,
    "sparsity": sparsity,
}


def table_rows(task: SmallTask, steps: int, only: str) -> Iterator[list[object]]:
    """Each method untuned, and then tuned on the first seed."""

    def budget() -> Iterator[float]:
        return (step / steps for step in range(steps))

    for method, untuned in UNTUNED.items():
        if only not in method:
            continue
        trial: Callable[..., Outcome] = cache(partial(run, task, method, 0, budget))
        best = tuned(partial(trial, SEEDS[0]), METHODS[method][1])
        for label, settings in (("untuned", untuned), ("tuned", best)):
            values, violations, _ = zip(*(trial(seed, **settings) for seed in SEEDS), strict=True)
            yield [f"{method}, {label}", settings, each(values, ".4g"), each(violations, ".0e")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--steps", type=int, default=1000, help="of each run")
    parser.add_argument("--only", default="", help="run the methods whose name has this in it")
    options = parser.parse_args()
    torch.set_num_threads(1)
    table: list[list[object]] = []
    for name in options.tasks:
        task = TASKS[name]()
        if task.optimum is not None:
            table.append([name, "SLSQP", "", f"{task.optimum(task):.4g}", ""])
        table += ([name, *row] for row in table_rows(task, options.steps, options.only))
    print_table(["Task", "Method", "Settings", "Loss or error", "Violation"], table)


if __name__ == "__main__":
    main()
