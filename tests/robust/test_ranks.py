"""Two real processes on gloo. Run as a module, this file is one of them."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchmmx as mmx
from tests.robust.models import events, flat, mlp, sample
from torchmmx import robust


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.unused = mlp(6, 8, 3, norm=True), mlp(6, 3)

    def forward(self, inputs):
        return self.used(inputs)


class Counted(TensorDataset):
    def __init__(self, *tensors):
        super().__init__(*tensors)
        self.seen = set()

    def __getitem__(self, index):
        self.seen.add(index)
        return super().__getitem__(index)


CRITERIA = {
    "madry": {"eps": 0.05},
    "trades": {"eps": 0.05, "method": "trades"},
    "set": {"eps": mmx.Box(0.9, 1.1), "transform": torch.mul, "steps": 1},
}


def train_adversarially(rank, name, writer):
    model = DistributedDataParallel(TwoHeads(), find_unused_parameters=True)
    criterion = robust.AdversarialLoss(**CRITERIA[name], reduction="none", writer=writer)
    worst_group, optimizer = robust.WorstGroupLoss(3), torch.optim.SGD(model.parameters(), 0.3)
    history = []
    for step in range(30):
        # Only rank 1 keeps meeting new examples, so the ranks make different numbers of passes.
        inputs = sample(16, 6, seed=rank * (1 + step))[0]
        labels = inputs[:, :3].argmax(1)
        optimizer.zero_grad()
        loss = worst_group(criterion(model, inputs, labels), labels)
        loss.backward()
        optimizer.step()
        history.append(loss.item())
    return {"parameters": flat(model), "weights": worst_group.weights, "history": history}


def train_on_groups(wrap, rows):
    model, (inputs, labels) = wrap(mlp(6, 3).double()), sample(20, 6)
    inputs, labels, groups = inputs[rows].double(), labels[rows], (torch.arange(20) // 7)[rows]
    worst_group, optimizer = robust.WorstGroupLoss(3, 0.5), torch.optim.SGD(model.parameters(), 0.3)
    for _ in range(5):
        optimizer.zero_grad()
        worst_group(F.cross_entropy(model(inputs), labels, reduction="none"), groups).backward()
        optimizer.step()
    return flat(model)


def solve(distributed, batch_size):
    inputs, groups = sample(48, 3)
    data = Counted(inputs.double(), (inputs[:, :1] * groups[:, None]).double(), groups)
    loader = DataLoader(data, batch_size, shuffle=True)
    f = robust.LoaderGroupLoss(loader, 3, nn.MSELoss(reduction="none"), distributed=distributed)
    # Before the start, each rank also reads one batch to compare its loader with the others'.
    forget = [lambda record: data.seen.clear() if record.iteration == 0 else None]
    result = mmx.minimax(f, mlp(3, 1).double(), mmx.Finite(3), callbacks=forget)
    return {"success": result.success, "x": flat(result.x), "seen": data.seen}


def refusal_of_double_sharing():
    f = robust.LoaderGroupLoss([(*sample(8, 6), torch.arange(8) % 2)], 2, distributed=True)
    with pytest.raises(ValueError) as error:
        mmx.minimax(f, mlp(6, 3), mmx.Finite(2), distributed=True)
    return str(error.value)


def run_rank(rank, folder):
    torch.manual_seed(rank)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 120))
    with SummaryWriter(folder / f"events{rank}") as writer:
        found = {name: train_adversarially(rank, name, writer) for name in CRITERIA}
    found["groups"] = train_on_groups(DistributedDataParallel, slice(10 * rank, 10 * rank + 10))
    found |= {size: solve(True, size) for size in (12, 48)}
    found["refusal"] = refusal_of_double_sharing()
    torch.save(found, folder / f"rank{rank}.pt")
    dist.barrier()  # torch 2.4 can hang if the group ends straight after an exchange of tensors
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    command, root = [sys.executable, "-m", "tests.robust.test_ranks"], Path(__file__).parents[2]
    processes = [
        subprocess.Popen([*command, rank, folder], cwd=root, env=environment) for rank in "01"
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("method", CRITERIA)
def test_ddp_with_batch_norm_and_an_unused_head_trains_and_stays_equal(ranks, method):
    first, second = (rank[method] for rank in ranks)
    assert torch.equal(first["parameters"], second["parameters"])
    assert torch.equal(first["weights"], second["weights"])
    assert first["history"][-1] < 0.8 * first["history"][0]


def test_two_ranks_of_unequal_groups_take_the_steps_of_one(ranks):
    torch.testing.assert_close(ranks[0]["groups"], train_on_groups(lambda m: m, slice(None)))


@pytest.mark.parametrize(("batch_size", "shares"), [(12, [24, 24]), (48, [48, 0])])
def test_a_shared_loader_gives_the_answer_of_one_rank(ranks, batch_size, shares):
    first, second = (rank[batch_size] for rank in ranks)
    assert first["success"] and torch.equal(first["x"], second["x"])
    torch.testing.assert_close(first["x"], solve(False, batch_size)["x"], rtol=0, atol=1e-8)
    assert [len(first["seen"]), len(second["seen"])] == shares


def test_sharing_both_the_loader_and_y_is_refused(ranks):
    assert all("not both" in rank["refusal"] for rank in ranks)


def test_only_rank_0_writes(folder):
    assert events(folder / "events0").Tags()["scalars"]
    assert not any(events(folder / "events1").Tags()[kind] for kind in ("scalars", "images"))


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
