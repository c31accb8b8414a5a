"""What can be checked in one process. The tests with two are beside the code that they run."""

import pickle
import sys
import time

import pytest
import torch
import torch.distributed as dist

import torchmmx as mmx
from tests.design.models import regression
from torchmmx import design, robust
from torchmmx._ranks import SOLO, Collective, Group
from torchmmx._ranks import group as group_module


@pytest.fixture
def one_rank(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield Group()
    monkeypatch.undo()
    time.sleep(group_module._PAUSE_SECONDS)
    dist.destroy_process_group()


def answers(group):
    rows, table = torch.arange(6.0).view(3, 2), torch.zeros(2)
    with group.taking_part(rows.device), group.summing(table):
        table += 2
    return {
        "rank": group.rank,
        "size": group.size,
        "is_first": group.is_first,
        "summing": table.tolist(),
        "sharded": group.sharded(torch.square, rows, 2).tolist(),
        "largest": group.largest(rows).tolist(),
        "extremes": group.extremes(3, -1),
        "first_tensor": group.first_tensor(rows).tolist(),
        "as_first": group.as_first("a"),
        "from_first": group.from_first(lambda: "b"),
        "from_all": group.from_all("c"),
    }


def test_solo_answers_as_a_group_of_one_without_a_process_group(request):
    alone = answers(SOLO)
    methods = {name for name in vars(Group) if not name.startswith("_")}
    assert methods == {*alone, "alone", "taking_part"}
    assert answers(request.getfixturevalue("one_rank")) == alone


def test_only_the_outermost_call_pauses(one_rank, monkeypatch):
    pauses = []
    monkeypatch.setattr(group_module, "_PAUSE_SECONDS", 0.125)
    monkeypatch.setattr(time, "sleep", pauses.append)
    assert design.optimize(regression(2), [1, 1], distributed=True).success
    assert pauses == [0.125]
    mmx.worst_case(lambda x, y: x * y[:, 0], torch.ones(()), mmx.Box(0, 1), distributed=True)
    assert pauses == [0.125, 0.125]


def test_a_released_loss_over_a_shared_loader_loads(one_rank):
    inputs = torch.arange(4.0)[:, None]
    batches = [(inputs, torch.tensor([0, 1, 0, 1]), torch.tensor([0, 0, 1, 1]))]
    loss = robust.LoaderGroupLoss(batches, 2, distributed=True)
    model, groups = torch.nn.Linear(1, 2), torch.arange(2)
    expected = loss(model, groups)

    # The second release kept a flag, and had `Collective` in another module.
    del loss._passes._group
    loss._passes._distributed = True
    stored = pickle.dumps(loss, protocol=2)
    assert Collective.__module__.encode() in stored
    stored = stored.replace(Collective.__module__.encode(), b"torchmmx._inner.unanimity")

    loaded = pickle.loads(stored)
    assert not loaded._passes._group.alone and isinstance(loaded._passes._collective, Collective)
    assert torch.equal(loaded(model, groups), expected)
