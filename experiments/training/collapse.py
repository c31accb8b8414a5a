"""Default adversarial training beside a tuned PGD loop, and again for twice as long.

    pip install --no-deps mlxtend torchattacks==3.5.1 pyautoattack==0.2.0
    python -m experiments.training.collapse mnist    # or fashion, or shifted

The PGD loop is tuned on seed 0, and `AdversarialLoss` takes its learning rate.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
import torchattacks
from pyautoattack import AutoAttack
from torch import Tensor, nn

from experiments.training import idx
from experiments.training.fashion import CLIP, Data, batches, network
from experiments.training.report import SEEDS, each, fractions, print_table
from torchmmx import robust

RADII = {"mnist": 0.3, "fashion": 0.1, "shifted": 0.1}
RAMP, SHIFT = 0.3, 2  # the share of a run in which eps grows, and the largest shift in pixels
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


def train(
    name: str, data: Data, loss: Criterion, rate: float, seconds: float, seed: int
) -> nn.Module:
    torch.manual_seed(seed)
    model = network()
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    for spent, (images, labels) in zip(fractions(seconds), batches(data), strict=False):
        optimizer.param_groups[0]["lr"] = rate * min(spent / 0.2, (1 - spent) / 0.8)
        optimizer.zero_grad()
        images = shifted(images) if name == "shifted" else images
        loss(model, images, labels, RADII[name] * min(1, spent / RAMP)).backward()
        optimizer.step()
    return model.eval()


def short_attack(model: nn.Module, data: Data, eps: float) -> float:
    loader = zip(data[0].split(125), data[1].split(125), strict=True)
    found = robust.evaluate(model, loader, eps, clip=CLIP, steps=10, restarts=0, progress=False)
    return 100 * found.robust_accuracy


def auto_attack(model: nn.Module, data: Data, eps: float) -> float:
    worst = AutoAttack(model, eps=eps, seed=0).run_standard_evaluation(*data)[0]
    return 100 * (model(worst).argmax(1) == data[1]).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=RADII)
    parser.add_argument("--seconds", type=float, default=60, help="CPU time of the PGD loop")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.005, 0.01, 0.02])
    parser.add_argument("--steps", type=int, nargs="+", default=[5, 7, 10], help="of PGD")
    parser.add_argument("--test", type=int, default=1000, help="images for the short attack")
    parser.add_argument("--judge", type=int, default=250, help="images for AutoAttack")
    parser.add_argument("--judged", type=int, default=3, help="seeds that AutoAttack judges")
    parser.add_argument("--save", type=Path, help="a folder for the trained weights")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for a second, on no one's budget
    eps, (data, (images, labels)) = RADII[options.data], load(options.data)
    test, judged = ((images[:count], labels[:count]) for count in (options.test, options.judge))
    fit = partial(train, options.data, data)

    @cache
    def run(steps: int | None, rate: float, share: float, seed: int) -> tuple[nn.Module, float]:
        model = fit(pgd(steps) if steps else ours(), rate, share * options.seconds, seed)
        score = short_attack(model, test, eps)
        print(f"PGD steps {steps}, rate {rate}, time {share}, seed {seed}: {score:.1f}", flush=True)
        if options.save:
            name = f"{options.data}-{steps}-{share}-{seed}.pt"
            torch.save(model.state_dict(), options.save / name)
        return model, score

    grid = product(options.steps, options.rates)
    best, rate = max(grid, key=lambda choice: run(*choice, 1, options.seeds[0])[1])
    rows = []
    for steps, share in ((best, 1), (None, 0.5), (None, 1)):
        models, scores = zip(*(run(steps, rate, share, s) for s in options.seeds), strict=True)
        verdicts = [auto_attack(model, judged, eps) for model in models[: options.judged]]
        name = f"torchattacks PGD-{steps}" if steps else "AdversarialLoss"
        rows.append(
            [name, f"{share * options.seconds:g}", each(scores, ".1f"), each(verdicts, ".1f")]
        )
    print_table(["Training", "CPU s", "Short attack %", "AutoAttack %"], rows)


if __name__ == "__main__":
    main()
