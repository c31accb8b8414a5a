"""Resident memory over 2,000 iterations with TensorBoard and a checkpoint. Linux only.

python -m experiments.long_run
"""

import os
import tempfile
from pathlib import Path

import torch

import torchmmx as mmx


def chained_rosenbrock(x, y):
    """Its solution advances by about one variable in five iterations, so the run is long."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum() + torch.sin(y + x[:2]).sum(
        1
    )


def show(record):
    if record.iteration % 250 == 0:
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        print(f"iteration {record.iteration}: {pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.0f} MiB")


def main():
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        result = mmx.minimax(
            chained_rosenbrock,
            torch.full((2000,), -1.0, dtype=torch.float64),
            mmx.Box([-2, -2], 2),
            max_iter=2000,
            log_dir=folder,
            checkpoint=Path(folder) / "checkpoint.pt",
            callbacks=[show],
        )
    print(result.status, "after", result.iterations, "iterations")


if __name__ == "__main__":
    main()
