"""Worst-group training under a hard constraint, beside Cooper and group DRO."""

import cooper
import torch
from torch import Tensor, nn

from experiments.training.contest import Contender, Problem, adam, annealed, compare
from torchmmx import robust
from torchmmx.problems import rand_hie

FEATURES, VISITS, HEALTH, PLANS = rand_hie.load()
NULL_TOTALS = rand_hie.null_deviance(VISITS, HEALTH) * HEALTH.bincount()
OBSERVED = rand_hie.sums(VISITS, PLANS)
GROUPS = len(rand_hie.HEALTH)


def losses_and_overspend(model: nn.Module) -> tuple[Tensor, Tensor]:
    """The problem's functions from a single pass, which is the cheapest way for a baseline."""
    log_rate = model(FEATURES)
    losses = rand_hie.sums(rand_hie.deviance(log_rate, VISITS), HEALTH) / NULL_TOTALS
    return losses + rand_hie.decay(model), rand_hie.sums(log_rate[:, 0].exp(), PLANS) / OBSERVED - 1


def score(model: nn.Module) -> tuple[float, float]:
    losses, overspend = losses_and_overspend(model)
    return float(losses.max()), float(overspend.abs().max())


class Epigraph(cooper.ConstrainedMinimizationProblem):
    """Minimise a level that no group's loss exceeds, by an augmented Lagrangian."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.level = model, torch.ones((), dtype=torch.float64, requires_grad=True)
        self.groups = self._constraint(cooper.ConstraintType.INEQUALITY, GROUPS)
        self.budget = self._constraint(cooper.ConstraintType.EQUALITY, len(OBSERVED))

    @staticmethod
    def _constraint(kind: cooper.ConstraintType, count: int) -> cooper.Constraint:
        penalty = torch.ones(count, dtype=torch.float64)
        return cooper.Constraint(
            kind,
            cooper.formulations.AugmentedLagrangian,
            cooper.multipliers.DenseMultiplier(count, dtype=torch.float64),
            cooper.penalty_coefficients.DensePenaltyCoefficient(penalty),
        )

    def compute_cmp_state(self) -> cooper.CMPState:
        losses, overspend = losses_and_overspend(self.model)
        observed = {
            self.groups: cooper.ConstraintState(losses - self.level),
            self.budget: cooper.ConstraintState(overspend),
        }
        return cooper.CMPState(self.level, observed)


def with_cooper(problem: Problem, seconds: float, rate: float, dual_rate: float) -> None:
    epigraph = Epigraph(problem["x0"])
    primal = torch.optim.Adam([*problem["x0"].parameters(), epigraph.level], rate, (0.9, 0.99))
    dual = torch.optim.SGD(epigraph.dual_parameters(), dual_rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(epigraph, primal, dual)
    for _ in annealed(primal, seconds):
        optimizer.roll()


def with_group_dro(
    problem: Problem, seconds: float, rate: float, step_size: float, penalty: float
) -> None:
    criterion = robust.WorstGroupLoss(GROUPS, step_size)

    def loss() -> Tensor:
        losses, overspend = losses_and_overspend(problem["x0"])
        return criterion(losses, torch.arange(GROUPS)) + penalty * overspend.abs().sum()

    adam(problem["x0"], loss, seconds, rate)


BASELINES = (
    Contender("Cooper", with_cooper, {"rate": (0.02, 0.1), "dual_rate": (0.01, 0.1)}),
    Contender(
        "Group DRO with an exact penalty",
        with_group_dro,
        {"rate": (0.01, 0.05), "step_size": (0.3,), "penalty": (0.01, 0.1)},
    ),
)

if __name__ == "__main__":
    compare(rand_hie.problem, BASELINES, score, seconds=8)
