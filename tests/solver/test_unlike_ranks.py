"""Two real processes whose starts, seeds, rounding or problems differ."""

import json
import os
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchmmx as mmx
from tests.solver.cases import vector
from torchmmx import design, robust
from torchmmx._monitor import supervisor
from torchmmx._ranks import Group, gpus


def distance(x, y):
    return (x - y).square().sum(1)


def solve(f=distance, x0=(3, -2), y=None, **options):
    y = mmx.Finite([[0, 0], [2, 0]]) if y is None else y
    return mmx.minimax(f, vector(*x0), y, distributed=True, **options)


def network(seed):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def loader_loss(shift=0):
    inputs = torch.linspace(-1, 1, 12, dtype=torch.float64)[:, None] + shift
    batches = [(x, x.exp(), (x[:, 0] > 0).long()) for x in inputs.split(4)]
    return robust.LoaderGroupLoss(batches, 2, lambda a, b: (a - b)[:, 0] ** 2, distributed=True)


def own_networks(rank, folder):
    def f(model, y):
        return (model(y)[:, 0] - y[:, 0].exp()) ** 2

    y = mmx.Finite([-1.0, 0.0, 1.0])
    result = mmx.minimax(f, network(rank), y, distributed=True, max_iter=5)
    assert result.value == pytest.approx(mmx.worst_case(f, result.x, y).value)
    return result


def own_rounding(rank, folder):
    off = 1 + rank * 2.0**-52
    disc = mmx.Box([-2, -2], 2, ineq=lambda y: off * y.square().sum(1) - 1)
    return solve(y=disc, ineq=lambda x: 1 - off * x[0], seed=rank, tol=10.0 ** -(6 + rank))


def own_state(rank, folder):
    """As if the solver's own sums were rounded otherwise."""

    def disturb(group, run):
        run.current.state.point.x[0] += rank * 1e-13 * (len(run.history) == 2)
        return realign(group, run)

    realign, supervisor.realign = supervisor.realign, disturb
    try:
        return solve(eq=lambda x: x[1] - 1, x0=(3 + rank, -2))
    finally:
        supervisor.realign = realign


def wrapped_loader(rank, folder):
    loss, files = loader_loss(), folder / f"loader{rank}"
    return mmx.minimax(
        lambda model, y: 2 * loss(model, y),
        network(rank),
        mmx.Finite(2),
        checkpoint=files / "run.pt",
        log_dir=files,
        callbacks=[lambda record: rank == 1 and record.iteration == 3],
    )


def late_rank(rank, folder):
    slow = [lambda record: time.sleep(0.2 * rank)]
    return solve(max_time=0.1, callbacks=slow, checkpoint=None if rank else folder / "late.pt")


def failing_f(rank, folder):
    def f(x, y):
        if rank and x[0] < 2:
            raise ZeroDivisionError("the real cause")
        return distance(x, y)

    return solve(f)


def own_row(rank, folder):
    """The worst member is the second rank's to score, and only the first has its data."""
    table = torch.zeros(500, 2, dtype=torch.float64)
    table[123] = 9 * (rank == 0)
    return solve(lambda x, i: distance(x, table[i]), y=mmx.Finite(500))


def line(slope=1.0):
    inputs = {"x": design.Free(-1, 1)}
    return design.StaticExperiment(
        lambda x, t: t[..., :1] + slope * t[..., 1:] * x, inputs, points=2
    )


SCENES = {
    "networks": own_networks,
    "rounding": own_rounding,
    "state": own_state,
    "loader": wrapped_loader,
    "late": late_rank,
    "first proves": lambda rank, _: solve(certify=rank == 0, effort=1 + rank),
    "second proves": lambda rank, _: solve(certify=rank == 1),
    "design": lambda rank, _: design.optimize(line(), [1, 1], seed=rank, distributed=True),
    "failure": failing_f,
    "other f": lambda rank, _: solve(lambda x, y: distance(x, y) + rank * x[0], x0=(0, 0)),
    "other row": own_row,
    "other member": lambda rank, _: mmx.worst_case(
        lambda x, i: x * rank * (i == 123), torch.ones(()), mmx.Finite(500), distributed=True
    ),
    "other shape": lambda rank, _: solve(x0=(1,) * (1 + rank)),
    "other set": lambda rank, _: solve(y=mmx.Box([0, 0], 1 + rank)),
    "other constraints": lambda rank, _: solve(eq=(lambda x: x[0]) if rank else None),
    "other data": lambda rank, _: mmx.minimax(loader_loss(rank), network(0), mmx.Finite(2)),
    "other model": lambda rank, _: design.optimize(line(1 + rank), [1, 1], distributed=True),
    "other x": lambda rank, _: mmx.worst_case(
        distance, vector(rank), mmx.Box(0, 1), distributed=True
    ),
    "apart": lambda rank, _: Group().first_tensor(torch.zeros(1 + rank)),
    "one GPU": lambda rank, _: gpus.refuse_shared(gpus._all_names("GPU 0 of node7")),
}


def run_rank(rank, folder):
    store, found = dist.FileStore(str(folder / "meeting"), 2), {}
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 120))
    for name, scene in SCENES.items():
        try:
            result = scene(rank, folder)
        except Exception as error:
            found[name] = f"{type(error).__name__}: {error}"
            continue
        x = getattr(result, "x", result.maximizers)
        x = nn.utils.parameters_to_vector(x.parameters()) if isinstance(x, nn.Module) else x
        found[name] = [result.status, result.value, x.tolist(), repr(result.history)]
    print(json.dumps(found))
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, rank, folder],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
            stdout=subprocess.PIPE,
        )
        for rank in "01"
    ]
    try:
        return *(json.loads(process.communicate(timeout=300)[0]) for process in processes), folder
    finally:
        for process in processes:
            process.kill()


def test_all_ranks_return_the_first_ones_result(outcomes):
    first, second, folder = outcomes
    expected = {
        "networks": ("iteration_limit", None),
        "rounding": ("solved", 4),
        "state": ("solved", 2),
        "loader": ("interrupted", None),
        "late": ("time_limit", None),
        "first proves": ("solved", 1),
        "second proves": ("solved", 1),
        "design": ("solved", 0),
    }
    for name, (status, value) in expected.items():
        assert first[name] == second[name] and first[name][0] == status, first[name]
        assert value is None or first[name][1] == pytest.approx(value, abs=1e-5)
    assert (folder / "loader0" / "run.pt").exists() and not (folder / "loader1").exists()

    refusals = {
        "failure": "ZeroDivisionError: the real cause",
        "other f": "rank 1 differs from rank 0 in the values of f",
        "other row": "rank 1 differs from rank 0 in the values of f",
        "other member": "rank 1 differs from rank 0 in the values of f",
        "other shape": "in the shape or dtype of x",
        "other set": "in the set of f",
        "other constraints": "in the constraints",
        "other data": "in the first batch of the loader",
        "other model": "in the model, noise or prior",
        "other x": "differs from rank 0 in x",
        "apart": "the ranks have come apart",
        "one GPU": "ranks 0 and 1 both use GPU 0 of node7",
    }
    for name, words in refusals.items():
        assert words in first[name] and words in second[name], first[name]


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
