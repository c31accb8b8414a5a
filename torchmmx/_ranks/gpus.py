"""One GPU for each rank."""

import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import torch
import torch.distributed as dist

_meetings = count()  # a store never forgets a key, so each exchange of names has a number


@contextmanager
def own_gpu(device: torch.device) -> Iterator[None]:
    """Make `device` the current one, which NCCL sends through. Every rank must enter."""
    if device.type != "cuda":
        yield
        return
    if "nccl" in dist.get_backend():
        refuse_shared(_all_names(_name(device)))
    with torch.cuda.device(device):
        yield


def refuse_shared(gpus: Sequence[str]) -> None:
    """Raise if two ranks use one GPU. `gpus` names that of each rank."""
    for rank, gpu in enumerate(gpus):
        if (earlier := gpus.index(gpu)) < rank:
            raise ValueError(
                f"ranks {earlier} and {rank} both use {gpu}, and NCCL needs a GPU for each rank. "
                "Put each rank's problem on cuda:LOCAL_RANK, as --device cuda does, or start "
                "fewer ranks."
            )


def _name(device: torch.device) -> str:
    index = torch.cuda.current_device() if device.index is None else device.index
    # A scheduler may show each rank another GPU under the same index.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    number = visible.split(",")[index] if visible else index
    uuid = getattr(torch.cuda.get_device_properties(index), "uuid", None)
    return f"GPU {number}{f' ({uuid})' if uuid else ''} of {socket.gethostname()}"


def _all_names(own: str) -> list[str]:
    """Each rank's `own`, sent through the group's store: NCCL fails if two ranks share a GPU."""
    store = dist.distributed_c10d._get_default_store()
    meeting = next(_meetings)
    keys = [f"torchmmx/gpus/{meeting}/{rank}" for rank in range(dist.get_world_size())]
    store.set(keys[dist.get_rank()], own)
    return [store.get(key).decode() for key in keys]
