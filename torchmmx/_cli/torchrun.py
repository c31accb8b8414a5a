"""The process group of a run started by ``torchrun``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from torchmmx._monitor import ranks

from .terminal import notify


def is_distributed() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def is_leader() -> bool:
    """Whether this process is the one that writes and prints."""
    return not is_distributed() or int(os.environ.get("RANK", 0)) == 0


@contextmanager
def process_group(device: torch.device | None, timeout: float) -> Iterator[None]:
    """Join the other ranks, if any. One that is silent for ``timeout`` seconds ends the run."""
    if not is_distributed():
        yield
        return
    on_gpu = device is not None and device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    backend = "cpu:gloo,cuda:nccl" if on_gpu else "gloo"
    dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    try:
        with ranks.taking_part(device or torch.device("cpu")):
            yield
    except RuntimeError:
        notify(f"rank {dist.get_rank()} failed or lost another rank; go on with --resume")
        raise
    finally:
        dist.destroy_process_group()
