"""Time and memory from 100,000 to 1,000,000 bounded variables.

    python -m experiments.large_scale

The problem is the largest of three separable quadratics. For given weights the best x has a closed
form, which gives a lower bound on the optimum. The peer, SciPy's L-BFGS-B, cannot solve a minimax
problem, so it is told the optimal weights and only minimises the weighted sum.
"""

import multiprocessing
import resource
import time

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

import torchmmx as mmx


def measure(n):
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    steepness, centers = rng.uniform(1, 10, n), rng.uniform(-2, 2, (3, n))
    d, c = torch.as_tensor(steepness), torch.as_tensor(centers)
    began = time.process_time()
    result = mmx.minimax(
        lambda x, i: (d * (x - c[i]).square()).mean(1), 0 * d, mmx.Finite(3), bounds=(-0.5, 0.5)
    )
    seconds = time.process_time() - began
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

    weights, active = result.weights.numpy(), centers[result.maximizers.numpy()]
    target = weights @ active
    bound = weights @ (steepness * (target.clip(-0.5, 0.5) - active) ** 2).mean(1)
    began = time.process_time()
    minimize(
        lambda x: (steepness @ (x - target) ** 2, 2 * steepness * (x - target)),
        np.zeros(n),
        jac=True,
        bounds=Bounds(-0.5, 0.5),
        options={"ftol": 1e-12},
    )
    peer = time.process_time() - began
    return (
        f"| {n:,} | {result.status} | {result.value - bound:.0e} | {result.iterations} | "
        f"{seconds:.1f} | {seconds / result.iterations:.3f} | {gib:.2f} | {seconds / peer:.1f} |"
    )


def main():
    print("| Variables | Status | Above the bound | Iterations | CPU s | Per iteration | Peak GiB "
          "| Time / peer's |\n" + "| --- " * 8 + "|")  # fmt: skip
    # A process for each size, so that each has its own peak memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for row in pool.imap(measure, (100_000, 300_000, 1_000_000)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
