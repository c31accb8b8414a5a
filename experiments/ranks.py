"""Two ranks against one single-threaded rank, in wall time. The machine should be idle.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 -m experiments.ranks
"""

import time

import torch
import torch.distributed as dist

import torchmmx as mmx
from experiments.wide_problem import problem


def timed(distributed, rows=400):
    began = time.perf_counter()
    result = mmx.minimax(**problem(rows), distributed=distributed)
    return result, time.perf_counter() - began


def main():
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    timed(distributed=True, rows=2)  # the first run pays for imports
    shared, together = timed(distributed=True)
    if dist.get_rank() == 0:
        single, alone = timed(distributed=False)
        print(
            f"{dist.get_world_size()} ranks: {together:.1f} s, {shared.status}; "
            f"one: {alone:.1f} s, {single.status}; speed-up {alone / together:.2f}; "
            f"the values differ by {abs(shared.value - single.value):.0e}, "
            f"x by {(shared.x - single.x).abs().max():.0e}"
        )
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
