"""The solver against tuned baselines on one problem, at equal CPU time."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

import torchmmx as mmx
from experiments.training.report import SEEDS, each, fractions, print_table

NEARLY_FEASIBLE = 1e-3  # a baseline that violates no more is tuned for its value alone

Problem = dict[str, Any]
Score = Callable[[nn.Module], tuple[float, float]]
"""The worst case and the constraint violation, found without the solver."""


@dataclass(frozen=True)
class Contender:
    name: str
    train: Callable[..., None]  # (problem, seconds, **settings), which trains problem["x0"]
    grid: Mapping[str, Sequence[float]] = field(default_factory=dict)


def solver(problem: Problem, seconds: float) -> None:
    end = time.process_time() + seconds
    result = mmx.minimax(**problem, max_iter=10**6, callbacks=[lambda _: time.process_time() > end])
    print(f"  {result.status} after {result.iterations} iterations, at {result.value:.6g}")


def annealed(optimizer: torch.optim.Optimizer, seconds: float) -> Iterator[None]:
    """Yield once per step, while the learning rate falls to 0 on a cosine over the budget."""
    rate = optimizer.defaults["lr"]
    for spent in fractions(seconds):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * spent)) / 2
        yield


def adam(model: nn.Module, loss: Callable[[], Tensor], seconds: float, rate: float) -> None:
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in annealed(optimizer, seconds):
        optimizer.zero_grad()
        loss().backward()
        # Without this, the huge gradients of a poor start would slow Adam for the whole run.
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()


def compare(
    problem: Callable[[int], Problem], baselines: Sequence[Contender], score: Score, seconds: float
) -> None:
    """Tune each contender on the first seed, run it on all, and print the table."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seconds", type=float, default=seconds, help="CPU time of each run")
    parser.add_argument("--only", default="", help="run the methods whose name has this in it")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for a second, on no one's budget

    def run(contender: Contender, settings: dict[str, float], seed: int) -> tuple[float, ...]:
        arguments = problem(seed)
        torch.manual_seed(seed)
        start = time.process_time()
        contender.train(arguments, options.seconds, **settings)
        spent = time.process_time() - start
        with torch.no_grad():
            value, violation = score(arguments["x0"])
        print(f"{contender.name} {settings} seed {seed}: {value:.6g}, {violation:.1e}", flush=True)
        return value, violation, spent

    rows = []
    for contender in (Contender("mmx.minimax", solver), *baselines):
        if options.only not in contender.name:
            continue
        choices = itertools.product(*contender.grid.values())
        grid = [dict(zip(contender.grid, choice, strict=True)) for choice in choices]
        trials = [(run(contender, settings, SEEDS[0]), settings) for settings in grid]
        first, best = min(trials, key=lambda trial: _rank(*trial[0][:2]))
        others = [run(contender, best, seed) for seed in SEEDS[1:]]
        values, violations, times = zip(first, *others, strict=True)
        rows.append(
            [contender.name, each(values, ".5g"), each(violations, ".0e"), each(times, ".0f")]
        )
    print_table(["Method", "Worst case", "Violation", "CPU s"], rows)


def _rank(value: float, violation: float) -> tuple[float, float]:
    if math.isnan(value + violation):
        return math.inf, math.inf
    return max(violation, NEARLY_FEASIBLE), value
