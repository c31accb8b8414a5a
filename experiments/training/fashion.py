"""Training and attacks on Fashion-MNIST at Linf 0.1, beside torchattacks and AutoAttack.

    pip install --no-deps torchattacks==3.5.1 pyautoattack==0.2.0
    python -m experiments.training.fashion training    # 20 minutes on one core
    python -m experiments.training.fashion attacks     # 5 minutes

Every method is tuned on held-out training images with seed 0.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import mean

import torch
import torch.nn.functional as F
import torchattacks
from pyautoattack import AutoAttack
from torch import Tensor, nn

from experiments.training import idx
from experiments.training.report import SEEDS, each, fractions, print_table
from torchmmx import robust

EPS, CLIP, BATCH = 0.1, (0, 1), 64
RATES = (0.005, 0.01, 0.02)

Data = tuple[Tensor, Tensor]
Run = tuple[nn.Module, float]
Criterion = Callable[[Tensor, Tensor], Tensor]


def pgd(model: nn.Module, step: float) -> Criterion:
    attack = torchattacks.PGD(model, EPS, step, steps=10)
    return lambda images, labels: F.cross_entropy(model(attack(images, labels)), labels)


def ours(model: nn.Module, _: float) -> Criterion:
    criterion = robust.AdversarialLoss(EPS, clip=CLIP)
    return lambda images, labels: criterion(model, images, labels)


@dataclass(frozen=True)
class Method:
    name: str
    criterion: Callable[[nn.Module, float], Criterion]
    attack_steps: tuple[float, ...]  # to tune over
    budgets: tuple[float, ...]  # shares of --seconds; tuned, and judged by AutoAttack, at the first


METHODS = (
    Method("torchattacks PGD-10", pgd, (0.025, 0.015, 0.04), (1, 0.5)),
    Method("AdversarialLoss", ours, (EPS,), (0.5, 0.25)),
)


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)),
    )


def batches(data: Data) -> Iterator[Data]:
    while True:
        for rows in torch.randperm(len(data[0])).split(BATCH):
            yield data[0][rows], data[1][rows]


def train(method: Method, data: Data, rate: float, step: float, seconds: float, seed: int) -> Run:
    """Adam on a triangular schedule that spans the budget. Returns the model and its epochs."""
    torch.manual_seed(seed)
    model, seen = network(), 0
    optimizer, criterion = torch.optim.Adam(model.parameters()), method.criterion(model, step)
    for spent, (images, labels) in zip(fractions(seconds), batches(data), strict=False):
        optimizer.param_groups[0]["lr"] = rate * min(spent / 0.2, (1 - spent) / 0.8)
        optimizer.zero_grad()
        criterion(images, labels).backward()
        optimizer.step()
        seen += len(images)
    return model.eval(), seen / len(data[0])


def quick_score(model: nn.Module, data: Data) -> robust.Evaluation:
    loader = zip(data[0].split(125), data[1].split(125), strict=True)
    return robust.evaluate(model, loader, EPS, clip=CLIP, steps=15, restarts=2, progress=False)


def tune(
    method: Method, fit: Callable[..., Run], held_out: Data, seconds: float
) -> tuple[float, float]:
    """The best learning rate, and then the best step of the attack at that rate."""
    scores = {}

    def score(rate: float, step: float) -> float:
        if (rate, step) not in scores:
            model, _ = fit(rate, step, seconds, SEEDS[0])
            scores[rate, step] = quick_score(model, held_out).robust_accuracy
            print(f"{method.name}, rate {rate}, step {step}: {scores[rate, step]:.1%}", flush=True)
        return scores[rate, step]

    rate = max(RATES, key=lambda rate: score(rate, method.attack_steps[0]))
    return rate, max(method.attack_steps, key=lambda step: score(rate, step))


def auto_attack(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return AutoAttack(model, eps=EPS, seed=0).run_standard_evaluation(images, labels)[0]


def our_attack(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return robust.attack(model, images, labels, EPS, clip=CLIP)


def judge(attack: Callable[..., Tensor], model: nn.Module, data: Data) -> tuple[float, float]:
    """The robust accuracy that an attack leaves, in percent, and its CPU seconds."""
    images, labels = data
    start = time.process_time()
    worst = attack(model, images, labels)
    seconds = time.process_time() - start
    assert (worst - images).abs().max() <= EPS + 1e-6 and 0 <= worst.min() <= worst.max() <= 1
    accuracy = 100 * (model(worst).argmax(1) == labels).float().mean().item()
    print(f"{attack.__name__}: {accuracy:.1f}% in {seconds:.1f} s", flush=True)
    return accuracy, seconds


def compare_training(
    methods: list[Method], data: Data, held_out: Data, test: Data, judged: Data, budget: float
) -> None:
    rows = []
    for method in methods:
        fit = cache(partial(train, method, data))
        rate, step = tune(method, fit, held_out, method.budgets[0] * budget)
        for share in method.budgets:
            models, epochs = zip(*(fit(rate, step, share * budget, s) for s in SEEDS), strict=True)
            scores = [quick_score(model, test) for model in models]
            in_full = models if share == method.budgets[0] else ()
            figures = (
                [100 * score.clean_accuracy for score in scores],
                [100 * score.robust_accuracy for score in scores],
                [judge(auto_attack, model, judged)[0] for model in in_full],
            )
            rows.append([method.name, f"{share * budget:g}", f"{mean(epochs):.1f}"])
            rows[-1] += [each(values, ".1f") for values in figures]
    print_table(["Training", "CPU s", "Epochs", "Clean %", "Short attack %", "AutoAttack %"], rows)


def compare_attacks(data: Data, judged: Data, budget: float) -> None:
    """On models trained at the highest rate, where gradient attacks have the hardest time."""
    models = [train(METHODS[1], data, max(RATES), EPS, budget / 4, seed)[0] for seed in SEEDS]
    rows = []
    for name, attack in (("AutoAttack", auto_attack), ("robust.attack", our_attack)):
        accuracies, times = zip(*(judge(attack, model, judged) for model in models), strict=True)
        rows.append([name, each(accuracies, ".1f"), each(times, ".1f")])
    print_table(["Attack", "Robust %", "CPU s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("training", "attacks"))
    parser.add_argument("--data", type=Path, default=idx.DEBIAN_FOLDER, help="folder of IDX files")
    parser.add_argument("--seconds", type=float, default=48, help="CPU time of the PGD-10 loop")
    parser.add_argument("--train", type=int, default=10_000, help="training images")
    parser.add_argument("--test", type=int, default=2000, help="test images for the short attack")
    parser.add_argument("--judge", type=int, default=250, help="test images for AutoAttack")
    parser.add_argument("--only", default="", help="train the methods whose name has this in it")
    options = parser.parse_args()
    torch.set_num_threads(1)
    images, labels = idx.load(options.data, "train")
    data = images[:-1000][: options.train], labels[:-1000][: options.train]
    held_out = images[-1000:], labels[-1000:]
    images, labels = idx.load(options.data, "t10k")
    test, judged = ((images[:count], labels[:count]) for count in (options.test, options.judge))
    if options.part == "attacks":
        compare_attacks(data, judged, options.seconds)
    else:
        methods = [method for method in METHODS if options.only in method.name]
        compare_training(methods, data, held_out, test, judged, options.seconds)


if __name__ == "__main__":
    main()
