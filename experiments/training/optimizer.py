"""`MinimaxOptimizer` beside Cooper, humancompatible-train and group DRO, at equal CPU time."""

import argparse
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import cooper
import torch
import torch.nn.functional as F
from humancompatible.train.dual_optim import ALM
from sklearn.datasets import load_digits
from torch import Tensor, nn

from experiments.training.contest import NEARLY_FEASIBLE
from experiments.training.report import SEEDS, each, fractions, print_table
from torchmmx import robust
from torchmmx.problems import rand_hie

Rows = tuple[Tensor, Tensor]
"""The losses and the constraints."""
Budget = Iterable[float]
"""For each step, the share of the run that is over."""


@dataclass(frozen=True)
class Task:
    widths: tuple[int, ...]
    data: tuple[Tensor, ...]
    rows: Callable[..., Rows]  # (model, *batch)
    kind: str = "ineq"

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        pairs = itertools.pairwise(self.widths)
        layers = [layer for pair in pairs for layer in (nn.Linear(*pair), nn.Tanh())]
        return nn.Sequential(*layers[:-1])

    def stream(self, model: nn.Module, size: int) -> Iterator[Rows]:
        """The rows of batches of about `size`, from shuffled epochs. Size 0 is the full batch."""
        count = len(self.data[0])
        parts = round(count / size) if size else 1
        while True:
            batches = torch.randperm(count).tensor_split(parts) if parts > 1 else [slice(None)]
            for batch in batches:
                yield self.rows(model, *(part[batch] for part in self.data))

    def score(self, model: nn.Module) -> tuple[float, float]:
        """The largest loss and violation on the whole data, in float64."""
        with torch.no_grad():
            losses, limits = self.rows(model.double(), *(part.double() for part in self.data))
        excess = limits.abs() if self.kind == "eq" else limits
        return float(losses.max()), max([0, *excess.tolist()])


def squared_norm(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters()).square().sum()


def shares(labels: Tensor, values: Tensor) -> Tensor:
    """Columns whose mean product with anything is its total per label, over that of `values`."""
    members = F.one_hot(labels).double()
    return (len(labels) * members / (values.double() @ members)).float()


def fairness() -> Task:
    """Each of four groups' mean prediction stays within 0.02 of the overall mean."""
    count, generator = 8000, torch.Generator().manual_seed(1)
    sizes = torch.tensor([0.5, 0.3, 0.15, 0.05])
    members = F.one_hot(torch.multinomial(sizes, count, True, generator=generator))
    x = torch.randn(count, 20, generator=generator, dtype=torch.float64)
    x[:, :4] += 1.5 * members
    odds = x[:, 0] - x[:, 2] + 2 * x[:, 4] * x[:, 5] + 2 * (2 * x[:, 6]).sin() + x[:, 7].abs() - 1
    labels = torch.rand(count, generator=generator) < odds.sigmoid()

    def rows(model: nn.Module, x: Tensor, labels: Tensor, members: Tensor) -> Rows:
        logits = model(x)[:, 0]
        loss = F.binary_cross_entropy_with_logits(logits, labels) + 3e-4 * squared_norm(model)
        chances = logits.sigmoid()
        gaps = chances @ members / members.sum(0).clamp_min(1) - chances.mean()
        return loss[None], torch.cat([gaps, -gaps]) - 0.02

    return Task((20, 64, 64, 1), (x.float(), labels.float(), members.float()), rows)


def doctor_visits() -> Task:
    """The bundled problem rand-hie, with rows whose mean over the batches is that of all data."""
    x, visits, health, plans = rand_hie.load()
    by_health = shares(health, rand_hie.null_deviance(visits, health)[health])

    def rows(model: nn.Module, x: Tensor, visits: Tensor, health: Tensor, plans: Tensor) -> Rows:
        log_rate = model(x)
        losses = rand_hie.deviance(log_rate, visits) @ health / len(x) + rand_hie.decay(model)
        return losses, (log_rate[:, 0].exp() - visits) @ plans / len(x)

    data = x.float(), visits.float(), by_health, shares(plans, visits)
    return Task((x.shape[1], 6, 1), data, rows, "eq")


def worst_class() -> Task:
    """The worst class of scikit-learn's digits."""
    x, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))

    def rows(model: nn.Module, x: Tensor, classes: Tensor) -> Rows:
        losses = -(model(x).log_softmax(1) * classes).mean(0) + 1e-3 * squared_norm(model)
        return losses, losses.new_empty(0)

    return Task((64, 128, 10), (x.float() / 16, shares(labels, torch.ones(len(x)))), rows)


def adam(parameters: list[Tensor], lr: float) -> torch.optim.Adam:
    return torch.optim.Adam(parameters, lr, (0.9, 0.99), fused=True)


def annealed(optimizer: torch.optim.Optimizer, budget: Budget) -> Iterator[None]:
    for spent in budget:
        share = math.cos(math.pi / 2 * spent) ** 2
        optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
        yield


def ours(task: Task, model: nn.Module, stream: Iterator[Rows], budget: Budget, lr: float) -> None:
    optimizer = robust.MinimaxOptimizer(model.parameters(), lr)
    for _ in annealed(optimizer, budget):
        losses, limits = next(stream)
        optimizer.zero_grad()
        optimizer.backward(losses, **{task.kind: limits})
        optimizer.step()


def epigraph(task: Task, level: Tensor, rows: Rows) -> tuple[Tensor, dict[str, Tensor]]:
    """One objective and its constraints by kind: several losses go below a `level`."""
    losses, limits = rows
    if len(losses) == 1:
        return losses[0], {task.kind: limits}
    return level, {"ineq": losses - level, "eq": limits}


def with_cooper(
    task: Task,
    model: nn.Module,
    stream: Iterator[Rows],
    budget: Budget,
    lr: float,
    dual_lr: float,
    penalty: float,
) -> None:
    level = torch.ones((), requires_grad=True)

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self) -> cooper.CMPState:
            loss, limits = epigraph(task, level, next(stream))
            seen = {getattr(self, kind): cooper.ConstraintState(v) for kind, v in limits.items()}
            return cooper.CMPState(loss, seen)

    problem, forms = Problem(), cooper.formulations
    kinds = {"eq": cooper.ConstraintType.EQUALITY, "ineq": cooper.ConstraintType.INEQUALITY}
    for kind, values in epigraph(task, level, next(stream))[1].items():
        weights = torch.full((len(values),), float(penalty))
        constraint = cooper.Constraint(
            kinds[kind],
            forms.AugmentedLagrangian if penalty else forms.Lagrangian,
            cooper.multipliers.DenseMultiplier(len(values)),
            cooper.penalty_coefficients.DensePenaltyCoefficient(weights) if penalty else None,
        )
        setattr(problem, kind, constraint)
    primal = adam([*model.parameters(), level], lr)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_lr, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    for _ in annealed(primal, budget):
        optimizer.roll()


def with_humancompatible(
    task: Task,
    model: nn.Module,
    stream: Iterator[Rows],
    budget: Budget,
    lr: float,
    dual_lr: float,
    penalty: float,
) -> None:
    level = torch.ones((), requires_grad=True)
    (kind, values), *others = epigraph(task, level, next(stream))[1].items()
    dual = ALM(len(values), dual_lr, penalty=penalty, is_ineq=kind == "ineq")
    for kind, values in others:
        dual.add_constraint_group(len(values), dual_lr, 0.0, is_ineq=kind == "ineq")
    primal = adam([*model.parameters(), level], lr)
    for _ in annealed(primal, budget):
        loss, limits = epigraph(task, level, next(stream))
        primal.zero_grad()
        dual.forward_update(loss, torch.cat(list(limits.values()))).backward()
        primal.step()


def with_group_dro(
    task: Task, model: nn.Module, stream: Iterator[Rows], budget: Budget, lr: float, step: float
) -> None:
    optimizer, scores = adam(list(model.parameters()), lr), torch.zeros(task.widths[-1])
    for _ in annealed(optimizer, budget):
        losses = next(stream)[0]
        scores = (scores + step * losses.detach()).log_softmax(0)
        optimizer.zero_grad()
        (scores.exp() @ losses).backward()
        optimizer.step()


RATES = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
LADDERS = {"lr": RATES, "dual_lr": RATES, "step": RATES, "penalty": (0, 0.1, 0.3, 1, 3, 10, 30)}
# Each method, and the settings from which its tuning starts.
METHODS = {
    "MinimaxOptimizer": (ours, {"lr": 0.03}),
    "Cooper": (with_cooper, {"lr": 0.03, "dual_lr": 0.03, "penalty": 0.3}),
    "humancompatible-train": (with_humancompatible, {"lr": 0.03, "dual_lr": 0.03, "penalty": 0.3}),
    "Group DRO": (with_group_dro, {"lr": 0.03, "step": 0.1}),
}
CONSTRAINED = ("MinimaxOptimizer", "Cooper", "humancompatible-train")
TASKS = {
    "fairness": (fairness, CONSTRAINED),
    "rand-hie": (doctor_visits, CONSTRAINED),
    "worst-class": (worst_class, ("MinimaxOptimizer", "Group DRO")),
}


class Outcome(NamedTuple):
    loss: float
    violation: float
    steps: int

    @property
    def rank(self) -> tuple[float, float]:
        if not math.isfinite(self.loss + self.violation):
            return math.inf, math.inf
        return max(self.violation, NEARLY_FEASIBLE), self.loss


def run(
    task: Task, name: str, batch: int, budget: Callable[[], Budget], seed: int, **settings: float
) -> Outcome:
    model, counter = task.model(seed), itertools.count()
    stream = (rows for rows, _ in zip(task.stream(model, batch), counter, strict=True))
    METHODS[name][0](task, model, stream, budget(), **settings)
    found = Outcome(*task.score(model), next(counter))
    print(f"{name} {settings} seed {seed}: {found}", flush=True)
    return found


def tuned(trial: Callable[..., Outcome], start: dict[str, float]) -> dict[str, float]:
    """Climb the ladders, one setting at a time, until no neighbour of the best is better."""
    best = start
    while True:
        before = best
        for key in start:
            ladder = LADDERS[key]
            rung = ladder.index(best[key])
            near = [best | {key: value} for value in ladder[max(rung - 1, 0) : rung + 2]]
            best = min(best, *near, key=lambda settings: trial(**settings).rank)
        if best == before:
            return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--seconds", type=float, default=8, help="CPU time of each run")
    parser.add_argument("--steps", type=int, help="of each run, in place of a time")
    parser.add_argument("--batch", type=int, default=1024, help="0 for the full batch")
    parser.add_argument("--only", default="", help="run the methods whose name has this in it")
    for key in LADDERS:
        parser.add_argument(f"--{key.replace('_', '-')}", type=float, help="fixed, and not tuned")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for a second, on no one's budget

    def budget() -> Budget:
        steps = options.steps
        return (step / steps for step in range(steps)) if steps else fractions(options.seconds)

    build, names = TASKS[options.task]
    task, table = build(), []
    for name in (name for name in names if options.only in name):
        start = METHODS[name][1]
        fixed = {key: value for key in start if (value := getattr(options, key)) is not None}
        trial = cache(partial(run, task, name, options.batch, budget, **fixed))
        best = tuned(partial(trial, SEEDS[0]), {k: v for k, v in start.items() if k not in fixed})
        losses, violations, steps = zip(*(trial(seed, **best) for seed in SEEDS), strict=True)
        figures = each(losses, ".5f"), each(violations, ".1e"), each(steps, "d")
        table.append([name, fixed | best, *figures])
    print_table(["Method", "Settings", "Largest loss", "Violation", "Steps"], table)


if __name__ == "__main__":
    main()
