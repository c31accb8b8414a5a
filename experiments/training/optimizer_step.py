"""The CPU time of a step of `MinimaxOptimizer` beside Adam's, on a CNN of a million parameters."""

import argparse
import copy
import time

import torch
import torch.nn.functional as F
from torch import nn

from experiments.training.report import SEEDS, each, print_table
from torchmmx import robust

CLASSES = 10
WARM_UP = 3  # steps, in the second of which every row's gradient is measured


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 640), nn.ReLU(), nn.Linear(640, CLASSES)),
    )


def milliseconds(seed: int, batch: int, steps: int) -> list[float]:
    """Of a step of Adam, of fused Adam and of ours, which take turns on the same batches."""
    torch.manual_seed(seed)
    first = cnn()
    models = [first, copy.deepcopy(first), copy.deepcopy(first)]
    optimizers = [
        torch.optim.Adam(models[0].parameters(), 1e-3),
        torch.optim.Adam(models[1].parameters(), 1e-3, fused=True),
        robust.MinimaxOptimizer(models[2].parameters(), 1e-3),
    ]
    totals = [0.0] * len(models)
    for step in range(WARM_UP + steps):
        images, labels = torch.randn(batch, 1, 28, 28), torch.randint(CLASSES, (batch,))
        for index, (model, optimizer) in enumerate(zip(models, optimizers, strict=True)):
            start = time.process_time()
            logits = model(images)
            losses = F.cross_entropy(logits, labels, reduction="none")
            optimizer.zero_grad()
            if isinstance(optimizer, robust.MinimaxOptimizer):
                members = F.one_hot(labels, CLASSES).float()
                shares = logits.softmax(1).mean(0)
                optimizer.backward(losses @ members / members.sum(0), ineq=shares - 0.11)
            else:
                losses.mean().backward()
            optimizer.step()
            totals[index] += (time.process_time() - start) * (step >= WARM_UP)
    return [1e3 * total / steps for total in totals]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--steps", type=int, default=80, help="40 hold one round of extra passes")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(sum(parameter.numel() for parameter in cnn().parameters()), "parameters")
    *peers, ours = zip(*(milliseconds(s, options.batch, options.steps) for s in SEEDS), strict=True)
    rows = [
        [name, each(times, ".0f"), each([a / b for a, b in zip(ours, times, strict=True)], ".2f")]
        for name, times in zip(("Adam", "Fused Adam", "Ours"), (*peers, ours), strict=True)
    ]
    print_table(["Optimizer", "ms a step", "Ours over this"], rows)
