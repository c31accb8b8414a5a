"""`MinimaxOptimizer` on two real gloo processes. Run as a module, this file is one of them."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from tests.robust.models import mlp, sample
from torchmmx import robust
from torchmmx.robust._optimizer.shards import whole


def rows(model, step, rank):
    """A rank's rows. Its four examples often lack a class."""
    inputs, labels = sample(4, 6, seed=2 * step + rank)
    outputs, members = model(inputs.double()), F.one_hot(labels, 3).double()
    losses = F.cross_entropy(outputs, labels, reduction="none") @ members
    losses = (losses / members.sum(0).clamp_min(1)).where(members.any(0), torch.nan)
    return torch.hstack([losses, outputs.mean() - 1, outputs.square().mean() - 2])


def sharded(model):
    from torch.distributed.fsdp import fully_shard

    mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


WRAPPERS = {"ddp": DistributedDataParallel, "fsdp": sharded}


def train(ranks, wrap=lambda model: model):
    model = wrap(mlp(6, 8, 3).double())
    first, *others = model.parameters()
    groups = [
        {"params": [first], "bounds": (-torch.linspace(0.1, 0.5, 6), 0.4)},
        {"params": others},
    ]
    optimizer = robust.MinimaxOptimizer(groups)
    for step in range(55):
        each = torch.stack([rows(model, step, rank) for rank in ranks])
        pooled = each.where(each.isfinite(), 0).sum(0) / each.isfinite().sum(0)
        optimizer.zero_grad()
        losses, eq, ineq = pooled.split([3, 1, 1])
        optimizer.backward(losses, eq, [ineq, first.square().sum() - 1])
        optimizer.step()
    found = optimizer.multipliers
    parts = [*model.parameters(), optimizer.weights, found["eq"], found["ineq"], found["lower"][0]]
    return torch.cat([whole(part).detach().flatten() for part in parts])


def results_of_two_ranks(module, folder, *arguments):
    """Run `module`, which calls `as_rank`, in two processes."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    options = {
        "env": os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
        "cwd": Path(__file__).parents[2],
    }
    command = [sys.executable, "-m", module, folder]
    processes = [subprocess.Popen([*command, rank, *arguments], **options) for rank in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in "01"]


def as_rank(main):
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 120))
    torch.save(main(rank, *sys.argv[3:]), folder / f"{rank}.pt")
    dist.barrier()  # torch 2.4 can hang if the group ends straight after an exchange of tensors
    dist.destroy_process_group()


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_two_ranks_take_the_steps_of_one_on_their_mean_rows(wrapper, tmp_path):
    if wrapper == "fsdp" and torch.__version__ < "2.6":
        pytest.skip("FSDP2 is not public")
    first, second = results_of_two_ranks("tests.robust.test_optimizer_ranks", tmp_path, wrapper)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, train([0, 1]), rtol=0, atol=1e-6)


def warnings_of_an_overflow_on_the_second(rank):
    x = torch.ones(1, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x])
    with pytest.warns(UserWarning) as caught:
        for _ in range(2):
            optimizer.backward(x.square(), eq=x - (torch.inf if rank else 0))
            optimizer.step()
    return [str(warning.message) for warning in caught]


def test_an_overflow_on_one_rank_is_named_on_both(tmp_path):
    first, second = results_of_two_ranks("tests.robust.test_optimizer_ranks", tmp_path, "overflow")
    assert first == second and "left out of those batches: eq[0]." in first[0]


def main(rank, job):
    if job == "overflow":
        return warnings_of_an_overflow_on_the_second(rank)
    return train([rank], WRAPPERS[job])


if __name__ == "__main__":
    as_rank(main)
