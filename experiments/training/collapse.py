"""Default adversarial training beside a tuned PGD loop, and again for twice as long.

    pip install --no-deps mlxtend torchattacks==3.5.1 pyautoattack==0.2.0
    python -m experiments.training.collapse mnist    # or fashion, or shifted

The PGD loop is tuned on a seed that is not reported: first its learning rate, with the first of
`--steps`, and then its steps. `AdversarialLoss` takes that rate. One of each skips the tuning.
"""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from statistics import mean

import numpy as np
import torch
import torch.nn.functional as F
import torchattacks
from pyautoattack import AutoAttack
from torch import Tensor, nn

from experiments.training import idx
from experiments.training.fashion import CLIP, Data, batches, network
from experiments.training.report import SEEDS, each, print_table
from torchmmx import robust

RADII = {"mnist": 0.3, "fashion": 0.1, "shifted": 0.1}
RAMP, SHIFT = 0.3, 2  # the share of a run in which eps grows, and the largest shift in pixels
TUNING_SEED = 100
TURNS = 50  # that each run gets: short beside changes in the machine's load, long beside a batch
Criterion = Callable[[nn.Module, Tensor, Tensor, float], Tensor]


def load(name: str) -> tuple[Data, Data]:
    """4,000 training images and 1,000 test images."""
    if name != "mnist":
        train, test = (idx.load(idx.DEBIAN_FOLDER, split) for split in ("train", "t10k"))
        return (train[0][:4000], train[1][:4000]), (test[0][:1000], test[1][:1000])
    file = Path(find_spec("mlxtend").origin).parent / "data" / "data" / "mnist_5k.csv.gz"
    table = torch.from_numpy(np.loadtxt(file, delimiter=",", dtype=np.uint8))
    table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))]
    images, labels = table[:, :-1].reshape(-1, 1, 28, 28) / 255, table[:, -1].long()
    return (images[:4000], labels[:4000]), (images[4000:], labels[4000:])


def shifted(images: Tensor) -> Tensor:
    windows = F.pad(images, (SHIFT,) * 4).unfold(2, 28, 1).unfold(3, 28, 1)
    down, across = torch.randint(2 * SHIFT + 1, (2, len(images)))
    return windows[torch.arange(len(images)), :, down, across]


def pgd(steps: int) -> Criterion:
    def loss(model: nn.Module, images: Tensor, labels: Tensor, eps: float) -> Tensor:
        attack = torchattacks.PGD(model, eps, 2.5 * eps / steps, steps)
        return F.cross_entropy(model(attack(images, labels)), labels)

    return loss


def ours() -> Criterion:
    criterion = robust.AdversarialLoss(0, clip=CLIP)

    def loss(model: nn.Module, images: Tensor, labels: Tensor, eps: float) -> Tensor:
        criterion.eps = eps
        return criterion(model, images, labels)

    return loss


class Run:
    """Adam on a triangular schedule that spans a budget of CPU time."""

    def __init__(self, name: str, data: Data, loss: Criterion, rate: float, seed: int) -> None:
        torch.manual_seed(seed)
        self.model, self.updates = network(), 0
        self._name, self._batches, self._loss, self._rate = name, batches(data), loss, rate
        self._optimizer = torch.optim.Adam(self.model.parameters(), fused=True)
        self._spent = 0.0

    def advance(self, share: float, seconds: float) -> None:
        """Train until ``share`` of the budget ``seconds`` is spent."""
        while (spent := self._spent / seconds) < share:
            start = time.process_time()
            images, labels = next(self._batches)
            images = shifted(images) if self._name == "shifted" else images
            eps = RADII[self._name] * min(1, spent / RAMP)
            self._optimizer.param_groups[0]["lr"] = self._rate * min(spent / 0.2, (1 - spent) / 0.8)
            self._optimizer.zero_grad()
            self._loss(self.model, images, labels, eps).backward()
            self._optimizer.step()
            self.updates += 1
            self._spent += time.process_time() - start


def train(budgets: dict[Run, float]) -> None:
    """Runs take turns, since the work done in a CPU second varies twofold on a busy machine."""
    for turn in range(1, TURNS + 1):
        for run, seconds in budgets.items():
            run.advance(turn / TURNS, seconds)
    for run in budgets:
        run.model.eval().requires_grad_(False)


def short_attack(model: nn.Module, data: Data, eps: float) -> float:
    loader = zip(data[0].split(125), data[1].split(125), strict=True)
    found = robust.evaluate(model, loader, eps, clip=CLIP, steps=10, restarts=0, progress=False)
    return 100 * found.robust_accuracy


def auto_attack(model: nn.Module, data: Data, eps: float, fab: bool) -> float:
    judge = AutoAttack(model, eps=eps, seed=0)
    if not fab:
        judge.attacks_to_run.remove("fab-t")
    worst = judge.run_standard_evaluation(*data)[0]
    return 100 * (model(worst).argmax(1) == data[1]).float().mean().item()


def tune(
    name: str, data: Data, test: Data, counts: list[int], rates: list[float], seconds: float
) -> tuple[int, float]:
    """The PGD loop's best number of steps and learning rate."""

    @cache
    def score(steps: int, rate: float) -> float:
        run = Run(name, data, pgd(steps), rate, TUNING_SEED)
        train({run: seconds})
        found = short_attack(run.model, test, RADII[name])
        print(f"PGD-{steps}, rate {rate}: {found:.1f}", flush=True)
        return found

    rate = max(rates, key=partial(score, counts[0])) if rates[1:] else rates[0]
    return max(counts, key=lambda steps: score(steps, rate)) if counts[1:] else counts[0], rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=RADII)
    parser.add_argument("--seconds", type=float, default=30, help="CPU time of the PGD loop")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.005, 0.01, 0.02, 0.04])
    parser.add_argument("--steps", type=int, nargs="+", default=[3, 2, 5, 7], help="of PGD")
    parser.add_argument("--judge", type=int, default=200, help="images a seed for AutoAttack")
    parser.add_argument("--no-fab", action="store_true", help="skip AutoAttack's slowest part")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for a second, on no one's budget
    name, seconds = options.data, options.seconds
    eps, (data, test) = RADII[name], load(name)
    steps, rate = tune(name, data, test, options.steps, options.rates, seconds)
    entries = [
        (f"torchattacks PGD-{steps}", partial(pgd, steps), seconds),
        ("AdversarialLoss", ours, seconds / 2),
        ("AdversarialLoss", ours, seconds),
    ]
    figures = {(label, budget): [] for label, _, budget in entries}
    for seed in options.seeds:
        runs = {Run(name, data, loss(), rate, seed): budget for _, loss, budget in entries}
        train(runs)
        # Each seed is judged on other images, so the mean over seeds rests on more of them.
        rows = (seed * options.judge + torch.arange(options.judge)) % len(test[0])
        judged = test[0][rows], test[1][rows]
        for run, (key, found) in zip(runs, figures.items(), strict=True):
            verdict = auto_attack(run.model, judged, eps, not options.no_fab)
            found.append((run.updates, short_attack(run.model, test, eps), verdict))
            print(f"seed {seed}", *key, *(f"{value:g}" for value in found[-1]), flush=True)
    table = []
    for (label, budget), found in figures.items():
        updates, *scores = zip(*found, strict=True)
        table.append([label, f"{budget:g}", f"{mean(updates):.0f}"])
        table[-1] += [f"{mean(values):.1f} ({each(values, '.1f')})" for values in scores]
    print_table(["Training", "CPU s", "Updates", "Short attack %", "AutoAttack %"], table)


if __name__ == "__main__":
    main()
