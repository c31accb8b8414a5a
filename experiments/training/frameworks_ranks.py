"""FSDP2 and DDP on two gloo ranks train, save and resume, and end where one process does.

    python -m experiments.training.frameworks_ranks

Each rank takes half of every batch. The single process takes both halves, and pools them.
"""

import copy
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.multiprocessing
from torch import Tensor
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from experiments.training import frameworks_task as task
from experiments.training.frameworks_task import Batch, Learner, batches, flat, train
from experiments.training.report import print_table

RANKS = 2
TOLERANCE = 1e-6


def share(batch: Batch, rank: int) -> Batch:
    images, labels = batch
    return images.chunk(RANKS)[rank], labels.chunk(RANKS)[rank]


def alone(kind: str) -> Tensor:
    learner = Learner(kind)
    net, optimizer = learner.net, learner.new_optimizer()
    # Each rank's criterion has warm starts of its own.
    criteria = [copy.deepcopy(getattr(learner, "adversarial", None)) for _ in range(RANKS)]
    for batch in batches(0, task.STEPS):
        shares = [share(batch, rank) for rank in range(RANKS)]
        optimizer.zero_grad()
        if kind == "optimizer":
            each = [task.rows(net(images), labels) for images, labels in shares]
            optimizer.backward(**{key: sum(rows[key] for rows in each) / RANKS for key in each[0]})
        else:
            losses = [loss(net, *part) for loss, part in zip(criteria, shares, strict=True)]
            learner.worst_group(torch.cat(losses), batch[1] % task.GROUPS).backward()
        optimizer.step()
    return flat(net)


def sharded(learner: Learner) -> None:
    mesh = init_device_mesh("cpu", (RANKS,))
    for module in (learner.net[1], learner.net):
        fully_shard(module, mesh=mesh)


def replicated(learner: Learner) -> None:
    learner.net = DistributedDataParallel(learner.net)


WRAPPERS = {"FSDP2": sharded, "DDP": replicated}


def together(kind: str, wrapper: str, folder: Path, start: int, stop: int) -> Tensor:
    """Train new objects from `start` to `stop`, between two distributed checkpoints."""
    learner, rank = Learner(kind), dist.get_rank()
    WRAPPERS[wrapper](learner)
    net, optimizer = learner.net, learner.new_optimizer()
    criteria_file = folder / f"criteria-{rank}.pt"
    if start:
        stored = get_state_dict(net, optimizer)
        dcp.load(state := {"net": stored[0], "own": stored[1]}, checkpoint_id=folder / str(start))
        set_state_dict(net, optimizer, model_state_dict=state["net"], optim_state_dict=state["own"])
        learner.load_state_dict(torch.load(criteria_file), strict=False)
    train(learner, optimizer, [share(batch, rank) for batch in batches(start, stop)])
    stored = get_state_dict(net, optimizer)
    dcp.save({"net": stored[0], "own": stored[1]}, checkpoint_id=folder / str(stop))
    criteria = {k: v for k, v in learner.state_dict().items() if not k.startswith("net.")}
    torch.save(criteria, criteria_file)
    whole = [p.full_tensor() if isinstance(p, DTensor) else p for p in net.parameters()]
    return torch.nn.utils.parameters_to_vector(whole).detach()


def run_rank(rank: int, folder: Path, expected: dict[str, Tensor]) -> None:
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), RANKS)
    limit = timedelta(seconds=60)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=RANKS, timeout=limit)
    found: dict[str, list[float]] = {wrapper: [] for wrapper in WRAPPERS}
    for kind in task.KINDS:
        for wrapper in WRAPPERS:
            place = folder / f"{kind}-{wrapper}"
            together(kind, wrapper, place, 0, task.PAUSE)
            end = together(kind, wrapper, place, task.PAUSE, task.STEPS)
            found[wrapper].append(float((end - expected[kind]).abs().max()))
            print(f"rank {rank}, {wrapper}, {kind}: {found[wrapper][-1]:.0e}", flush=True)
    dist.barrier()
    dist.destroy_process_group()
    if rank == 0:
        table = [[name, *(f"{value:.0e}" for value in pair)] for name, pair in found.items()]
        print_table(["Framework", *task.KINDS], table)
    sys.exit(int(not all(value < TOLERANCE for pair in found.values() for value in pair)))


def main() -> None:
    torch.set_num_threads(1)
    expected = {kind: alone(kind) for kind in task.KINDS}
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(run_rank, (Path(folder), expected), RANKS)


if __name__ == "__main__":
    main()
