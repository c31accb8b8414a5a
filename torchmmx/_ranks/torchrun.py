"""The process group of a run started by ``torchrun``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from .group import SOLO, Group


@contextmanager
def torchrun_group(device: torch.device | None, timeout: float) -> Iterator[Group]:
    """Join the other ranks, if any. One that is silent for ``timeout`` seconds ends the run."""
    if int(os.environ.get("WORLD_SIZE", 1)) <= 1:
        yield SOLO
        return
    on_gpu = device is not None and device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    backend = "cpu:gloo,cuda:nccl" if on_gpu else "gloo"
    dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
    group = Group()
    try:
        with group.taking_part(device or torch.device("cpu")):
            yield group
    finally:
        dist.destroy_process_group()
