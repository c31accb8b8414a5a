"""Attacks and training over sets other than an Linf or L2 ball.

    pip install --no-deps mlxtend torchattacks==3.5.1 pyautoattack==0.2.0
    python -m experiments.training.sets turns       # `evaluate` beside a grid, on MNIST
    python -m experiments.training.sets l1          # `evaluate` beside AutoAttack
    python -m experiments.training.sets training    # against turns and shifts, at equal time
    python -m experiments.training.sets tumours     # a Polytope and a Budget, on a table

Times are CPU seconds on one thread.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from statistics import mean
from typing import TypeVar

import torch
import torch.nn.functional as F
from pyautoattack import AutoAttack
from sklearn.datasets import load_breast_cancer
from torch import Tensor, nn

import torchmmx as mmx
from experiments.training.collapse import load
from experiments.training.fashion import CLIP, Data, batches, network
from experiments.training.report import SEEDS, each, print_table
from torchmmx import robust

T = TypeVar("T")
Criterion = Callable[[nn.Module, Tensor, Tensor], Tensor]
Transform = Callable[[Tensor, Tensor], Tensor]

LIMITS = torch.tensor([30.0, 3.0, 3.0])  # degrees, and pixels across and down
TURNS = mmx.Box(-LIMITS, LIMITS)
GRID = LIMITS * torch.cartesian_prod(*(torch.linspace(-1, 1, count) for count in (31, 7, 7)))
SIDE = 28
CENTERS = (2 * torch.arange(SIDE) + 1) / SIDE - 1  # of the pixels along a side, which spans ±1
PIXELS = torch.stack([CENTERS.repeat(SIDE), CENTERS.repeat_interleave(SIDE), torch.ones(SIDE**2)])
SLICES = 40  # of time that each run gets in turn, so that all meet the machine's load alike
JUDGED_BATCH = 200


def warp(images: Tensor, y: Tensor) -> Tensor:
    """Bilinear. On the CPU, `affine_grid` would take longer than the network."""
    angle, shift = y[:, 0].deg2rad(), y[:, 1:] * 2 / SIDE
    cos, sin = angle.cos(), angle.sin()
    rows = torch.stack([cos, -sin, shift[:, 0], sin, cos, shift[:, 1]], 1).view(-1, 3)
    grid = (rows @ PIXELS).view(-1, 2, SIDE, SIDE).permute(0, 2, 3, 1)
    return F.grid_sample(images, grid, align_corners=False)


def mnist(judged: int) -> tuple[Data, Data]:
    train, (images, labels) = load("mnist")
    return train, (images[:judged], labels[:judged])


def plain(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(model(inputs), labels)


def worst_of(count: int, draw: Callable[[int], Tensor], transform: Transform) -> Criterion:
    """Training on each example's worst of `count` random y. With one, that is augmentation."""

    def loss(model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        moved = torch.stack([transform(inputs, draw(len(inputs))) for _ in range(count)])
        if count == 1:
            return plain(model, moved[0], labels)
        with torch.no_grad():
            losses = [F.cross_entropy(model(copy), labels, reduction="none") for copy in moved]
        return plain(model, moved[torch.stack(losses).argmax(0), torch.arange(len(inputs))], labels)

    return loss


def uniform_turns(count: int, stretch: float = 1.0) -> Tensor:
    """Uniform in a box that is `stretch` times as wide as the set, and then clamped to the set."""
    return LIMITS * (stretch * (2 * torch.rand(count, 3) - 1)).clamp(-1, 1)


def timed(function: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return function(), time.process_time() - start


class Run:
    """Adam with a rate that falls to 0 on a cosine over a budget of CPU time."""

    def __init__(self, model: nn.Module, criterion: Criterion, data: Data, rate: float) -> None:
        self.model, self.criterion, self.rate = model, criterion, rate
        self.optimizer = torch.optim.Adam(model.parameters(), rate)
        self.stream = batches(data)
        self.spent, self.updates = 0.0, 0

    def advance(self, until: float, budget: float) -> None:
        start = time.process_time() - self.spent
        while self.spent < until:
            decay = (1 + math.cos(math.pi * self.spent / budget)) / 2
            self.optimizer.param_groups[0]["lr"] = self.rate * decay
            self.optimizer.zero_grad()
            self.criterion(self.model, *next(self.stream)).backward()
            self.optimizer.step()
            self.spent, self.updates = time.process_time() - start, self.updates + 1


def trained(
    make: Callable[[], nn.Module],
    methods: Mapping[str, Criterion],
    data: Data,
    options: argparse.Namespace,
    seed: int,
) -> dict[str, Run]:
    """One run for each criterion, from the same weights."""
    runs = {}
    for name, criterion in methods.items():
        torch.manual_seed(seed)
        runs[name] = Run(make(), criterion, data, options.rate)
    for number, run in itertools.product(range(1, SLICES + 1), runs.values()):
        run.advance(options.seconds * number / SLICES, options.seconds)
    for run in runs.values():
        run.model.eval()
    return runs


@torch.no_grad()
def accuracy_on(members: Tensor, model: nn.Module, data: Data, transform: Transform) -> float:
    """The percentage that is right under all `members`. An example leaves at its first error."""
    right = 0
    members = members[torch.randperm(len(members), generator=torch.Generator().manual_seed(0))]
    for inputs, labels in in_batches(data):
        for y in members:
            kept = model(transform(inputs, y.expand(len(inputs), -1))).argmax(1) == labels
            inputs, labels = inputs[kept], labels[kept]
            if not len(labels):
                break
        right += len(labels)
    return 100 * right / len(data[1])


@torch.no_grad()
def scores_on_grid(model: nn.Module, data: Data) -> tuple[float, float]:
    """The robust percentage and the worst loss, for which every image meets the whole grid."""
    rights, losses = [], []
    for images, labels in in_batches(data):
        logits = torch.stack([model(warp(images, y.expand(len(images), -1))) for y in GRID], 2)
        repeated = labels[:, None].expand(-1, len(GRID))
        rights.append((logits.argmax(1) == repeated).all(1))
        losses.append(F.cross_entropy(logits, repeated, reduction="none").amax(1))
    return 100 * float(torch.cat(rights).float().mean()), float(torch.cat(losses).mean())


def in_batches(data: Data) -> Iterator[Data]:
    return zip(data[0].split(JUDGED_BATCH), data[1].split(JUDGED_BATCH), strict=True)


def evaluated(model: nn.Module, data: Data, y: object, **options: object) -> tuple[float, float]:
    """The robust percentage and the worst loss by `evaluate`."""
    result = robust.evaluate(model, in_batches(data), y, progress=False, **options)
    return 100 * result.robust_accuracy, result.worst_loss


def turn_criteria(seed: int) -> dict[str, Criterion]:
    return {
        "Uniform augmentation": worst_of(1, uniform_turns, warp),
        "The worst of 10 uniform draws": worst_of(10, uniform_turns, warp),
        "Augmentation near the boundary": worst_of(1, partial(uniform_turns, stretch=2), warp),
        "`AdversarialLoss`": robust.AdversarialLoss(TURNS, transform=warp, seed=seed),
    }


def turns(options: argparse.Namespace) -> None:
    train, test = mnist(options.judged)
    methods = turn_criteria(0)
    del methods["The worst of 10 uniform draws"]
    rows = []
    for name, run in trained(network, methods, train, options, 0).items():
        (grid, grid_loss), grid_time = timed(partial(scores_on_grid, run.model, test))
        _, short_time = timed(partial(accuracy_on, GRID, run.model, test, warp))
        search = partial(evaluated, run.model, test, TURNS, transform=warp)
        (ours, our_loss), our_time = timed(search)
        losses = each([grid_loss, our_loss], ".2f")
        times = each([grid_time, short_time, our_time], ".1f")
        rows.append([name, f"{grid:.1f}", f"{ours:.1f}", losses, times])
    header = ["Trained by", "Grid %", "`evaluate` %", "Worst loss: grid, `evaluate`"]
    print_table([*header, "CPU s: grid, stopping grid, `evaluate`"], rows)


def l1(options: argparse.Namespace) -> None:
    train, test = mnist(options.judged)
    images, labels = test
    ball = mmx.Ball(torch.zeros(SIDE**2), options.radius, p=1)
    methods = {
        "Plain training": plain,
        "`AdversarialLoss`, Linf 0.1": robust.AdversarialLoss(0.1, clip=CLIP),
        "`AdversarialLoss`, this ball": robust.AdversarialLoss(ball, clip=CLIP),
    }
    rows = []
    for name, run in trained(network, methods, train, options, 0).items():
        (ours, _), our_time = timed(partial(evaluated, run.model, test, ball, clip=CLIP))
        judge = AutoAttack(run.model, norm="L1", eps=options.radius, seed=0, device="cpu")
        judge.attacks_to_run = options.attacks
        (worst, _), peer_time = timed(partial(judge.run_standard_evaluation, images, labels))
        peer = 100 * float((run.model(worst).argmax(1) == labels).float().mean())
        rows.append([name, f"{ours:.1f}", f"{peer:.1f}", each([our_time, peer_time], ".0f")])
        print(rows[-1], flush=True)
    print_table(["Trained by", "`evaluate` %", "AutoAttack %", "CPU s of each"], rows)


def contest(
    make: Callable[[], nn.Module],
    criteria: Callable[[int], dict[str, Criterion]],
    split: Callable[[int], tuple[Data, Data]],
    judges: Mapping[str, Callable[[nn.Module, Data], float]],
    options: argparse.Namespace,
) -> None:
    """Train by each criterion on each seed, and print every judge's scores."""

    def scores(seed: int) -> dict[str, list[float]]:
        """By the judges, and then the number of updates."""
        train, test = split(seed)
        found = {}
        for name, run in trained(make, criteria(seed), train, options, seed).items():
            found[name] = [*(judge(run.model, test) for judge in judges.values()), run.updates]
            print(f"{name}, seed {seed}: {found[name]}", flush=True)
        return found

    results = [scores(seed) for seed in SEEDS]
    rows = []
    for name in results[0]:
        *columns, updates = zip(*(result[name] for result in results), strict=True)
        cells = [f"{mean(column):.1f} ({each(column, '.1f')})" for column in columns]
        rows.append([name, f"{mean(updates):,.0f}", *cells])
    print_table(["Training", "Updates", *judges], rows)


def training(options: argparse.Namespace) -> None:
    train, test = mnist(options.judged)
    judges = {"Grid %: mean (seeds)": partial(accuracy_on, GRID, transform=warp)}
    contest(network, turn_criteria, lambda _: (train, test), judges, options)


def tumours(options: argparse.Namespace) -> None:
    """Ten quantities, each given as a mean, a standard error and a largest value."""
    table = load_breast_cancer()
    features, labels = torch.tensor(table.data).float(), torch.tensor(table.target)
    center, spread = features.mean(0), features.std(0)
    standardised = (features - center) / spread

    def split(seed: int) -> tuple[Data, Data]:
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
        train, test = order.split(369)
        return (standardised[train], labels[train]), (standardised[test], labels[test])

    def miscalibrated(inputs: Tensor, gains: Tensor) -> Tensor:
        return inputs + gains.repeat(1, 3) * (inputs + center / spread)

    # Each quantity's gain is off by up to 20%, and the errors add up to zero.
    gains = mmx.Polytope(-0.2, 0.2, A_eq=torch.ones(1, 10), b_eq=[0])
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 10)
    # Two entries are off by up to 1.5 standard deviations.
    outliers = mmx.Budget(torch.zeros(30), 1.5, 2)
    axes = torch.cat([torch.eye(30), -torch.eye(30)])
    pairs = axes[torch.combinations(torch.arange(60))].sum(1)

    for y, vertices, transform in (
        (gains, 0.2 * signs[signs.sum(1) == 0], miscalibrated),
        (outliers, 1.5 * pairs[pairs.any(1)], None),
    ):
        _contest_on_vertices(y, vertices, transform, split, options)


def _contest_on_vertices(
    y: object,
    vertices: Tensor,
    transform: Transform | None,
    split: Callable[[int], tuple[Data, Data]],
    options: argparse.Namespace,
) -> None:
    """The baselines and the first judge are given the set's vertices, and `robust` the set."""
    move = transform or torch.add

    def draw(count: int) -> Tensor:
        return vertices[torch.randint(len(vertices), (count,))]

    def criteria(seed: int) -> dict[str, Criterion]:
        return {
            "Plain": plain,
            "A random vertex": worst_of(1, draw, move),
            "The worst of 10 vertices": worst_of(10, draw, move),
            "`AdversarialLoss`": robust.AdversarialLoss(y, transform=transform, seed=seed),
        }

    def make() -> nn.Module:
        return nn.Sequential(nn.Linear(30, 16), nn.ReLU(), nn.Linear(16, 2))

    short_attack = {"transform": transform, "steps": 10, "restarts": 1}
    judges = {
        f"All {len(vertices):,} vertices %": partial(accuracy_on, vertices, transform=move),
        "`evaluate` %": lambda model, data: evaluated(model, data, y, **short_attack)[0],
    }
    contest(make, criteria, split, judges, options)


def main() -> None:
    parser = argparse.ArgumentParser()
    commands = parser.add_subparsers(required=True)

    def command(
        function: Callable[..., None], seconds: float, rate: float
    ) -> Callable[..., object]:
        subparser = commands.add_parser(function.__name__)
        subparser.set_defaults(function=function)
        subparser.add_argument("--seconds", type=float, default=seconds, help="of each training")
        subparser.add_argument("--rate", type=float, default=rate, help="Adam's, at the start")
        return subparser.add_argument

    command(turns, 6, 0.005)("--judged", type=int, default=200, help="test images")
    option = command(l1, 6, 0.005)
    option("--judged", type=int, default=100, help="test images")
    option("--radius", type=float, default=6.0)
    option("--attacks", nargs="+", default=["apgd-ce", "apgd-t", "square"], help="and fab-t")
    command(training, 12, 0.005)("--judged", type=int, default=400, help="test images")
    command(tumours, 1, 0.01)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for a second, on no one's budget
    options.function(options)


if __name__ == "__main__":
    main()
