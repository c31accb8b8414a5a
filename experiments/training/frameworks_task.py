"""One short training run, which `frameworks_resume` and `frameworks_ranks` put through frameworks.

It has two forms: `MinimaxOptimizer` on the worst group under constraints, and Adam on
`WorstGroupLoss` over `AdversarialLoss`. It is in float64, so that runs can be compared closely.
"""

from collections.abc import Callable
from functools import cache

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchmmx import robust

KINDS = ("optimizer", "losses")
EPOCH, BATCH = 10, 32  # batches, and examples in each
STEPS, PAUSE = 60, 30  # a run is saved after PAUSE steps, and new objects take it on
GROUPS = 3
Batch = tuple[Tensor, Tensor]


@cache
def epoch() -> list[Batch]:
    pixels, labels = (torch.tensor(part[: EPOCH * BATCH]) for part in load_digits(return_X_y=True))
    return list(zip((pixels / 16).view(-1, 1, 8, 8).split(BATCH), labels.split(BATCH), strict=True))


def batches(start: int, stop: int) -> list[Batch]:
    return [epoch()[step % EPOCH] for step in range(start, stop)]


def mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 15), nn.Tanh(), nn.Linear(15, 10))


def as_loss(optimizer: robust.MinimaxOptimizer, losses: Tensor, **constraints: Tensor) -> Tensor:
    """The recipe of docs/optimizer.md: a loss whose backward pass is the optimizer's."""
    loss = losses.detach().nan_to_num(-torch.inf).max().requires_grad_()
    loss.register_hook(lambda _: optimizer.backward(losses, **constraints))
    return loss


def rows(logits: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """The groups' losses, while class 0 gets 15% of the predictions and the logits stay small."""
    members = F.one_hot(labels % GROUPS, GROUPS).to(logits)
    return {
        "losses": F.cross_entropy(logits, labels, reduction="none") @ members / members.sum(0),
        "eq": logits.softmax(1)[:, 0].mean() - 0.15,
        "ineq": logits.square().mean() - 1,
    }


class Learner(nn.Module):
    """The network and, for the kind "losses", the criteria. Calling it gives a batch's loss."""

    def __init__(self, kind: str, build: Callable[[], nn.Module] = mlp) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.kind, self.net = kind, build().double()
        if kind == "losses":
            self.adversarial = robust.AdversarialLoss(0.05, clip=(0, 1), reduction="none")
            self.worst_group = robust.WorstGroupLoss(GROUPS, step_size=0.1)

    def new_optimizer(self) -> torch.optim.Optimizer:
        method = robust.MinimaxOptimizer if self.kind == "optimizer" else torch.optim.Adam
        self.optimizer = method(self.net.parameters(), 0.01)
        return self.optimizer

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        if self.kind == "losses":
            return self.worst_group(self.adversarial(self.net, images, labels), labels % GROUPS)
        outputs = self.net(images)
        return as_loss(self.optimizer, **rows(getattr(outputs, "logits", outputs), labels))


def train(
    learner: nn.Module, optimizer: torch.optim.Optimizer, batches: list[Batch]
) -> list[float]:
    """The plain loop. Returns the losses."""
    losses = []
    for batch in batches:
        optimizer.zero_grad()
        loss = learner(*batch)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def flat(net: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(net.parameters()).detach()
