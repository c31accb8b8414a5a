"""The same solves on the CPU and on another device, for whoever has one.

python -m experiments.cpu_against_gpu [--device cuda]
"""

import argparse
import time

import torch

import torchmmx as mmx
from experiments import wide_problem
from torchmmx import design
from torchmmx.problems import yeast


def small(device):
    x0 = torch.zeros(2, dtype=torch.float64, device=device)
    return mmx.minimax(lambda x, y: (x - y).square().sum(1), x0, mmx.Box([0, 0], [1, 2]))


def many_variables(device):
    target = torch.linspace(-2, 2, 200_000, dtype=torch.float64, device=device)
    y = mmx.Finite([-1, 1])
    return mmx.minimax(lambda x, y: (x - target - y).square().mean(1), 0 * target, y, (-1, 1))


def costly_f(device):
    return mmx.minimax(**wide_problem.problem(400, device))


def yeast_design(device):
    options = {"engine": "collocation", "starts": 1, "max_iter": 10, "device": device}
    return design.optimize(**yeast.problem() | options)


def timed(solve, device):
    """Reading `value` as a float has already waited for the device."""
    began = time.perf_counter()
    return solve(device).value, time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda")
    device = torch.device(parser.parse_args().device)
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device; install a CUDA build of torch on a GPU machine")
    small("cpu"), small(device)  # the first runs pay for imports and for the device's start-up
    print(
        f"| Problem | CPU s | {device} s | Speed-up | Difference in value |\n" + "| --- " * 5 + "|"
    )
    for solve in (small, many_variables, costly_f, yeast_design):
        (here, before), (there, after) = timed(solve, "cpu"), timed(solve, device)
        figures = f"{before:.2f} | {after:.2f} | {before / after:.2f} | {abs(here - there):.0e}"
        print(f"| {solve.__name__.replace('_', ' ')} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
