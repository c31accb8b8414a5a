import gc

import pytest
import torch

import torchmmx as mmx
from tests.device_check import count_host_reads, strict_device
from tests.solver.cases import events, everything, monomial, rosenbrock, smooth, vector

SETS = {
    "box": (mmx.Box([0] * 3, 2), 3),
    "cut box": (mmx.Box([-2] * 3, 2, ineq=lambda y: y.abs().square().sum(1) - 1), 1),
    "ball": (mmx.Ball([1] * 3, 2), 4),
    "diamond": (mmx.Ball([1] * 3, 2, p=1), 4),
    "ellipsoid": (mmx.Ellipsoid([0] * 3, [[4, 0, 0], [0, 1, 0], [0, 0, 1]], 1), 4),
    "simplex": (mmx.Simplex(3), 2 / 3),
    "finite": (mmx.Finite([[0, 0, i / 50] for i in range(101)]), 1),
    "product": (mmx.Product(mmx.Finite(3), mmx.Ball([0, 0], 1)), 2),
}


@pytest.mark.parametrize("name", SETS)
def test_every_set_stays_on_the_device(name, device):
    (y, squared_radius), x0 = SETS[name], vector(3, -1, 2, device=device)
    with strict_device():
        result = mmx.minimax(lambda x, y: (x - y).square().sum(1), x0, y, tol=1e-6)
    assert result.value == pytest.approx(squared_radius, abs=1e-4)
    assert result.x.device == result.maximizers.device == device


@pytest.mark.parametrize("options", [{}, {"hessian": "lbfgs"}, {"method": "exchange"}], ids=str)
def test_the_solver_stays_on_the_device(options, device, tmp_path):
    problem, expected = everything(device), mmx.minimax(**everything()).value
    with strict_device():
        mmx.minimax(**problem, **options, checkpoint=tmp_path / "run.pt", max_iter=2)
        result = mmx.minimax(**problem, **options, checkpoint=tmp_path / "run.pt")
    assert result.value == pytest.approx(expected, abs=1e-6)


def test_restoration_stays_on_the_device(device):
    problem = everything(device) | {"eq": lambda x: x[2] - 1}
    with strict_device():
        assert "r" in events(mmx.minimax(**problem, max_iter=10))


def test_a_checkpoint_moves_between_devices(device, tmp_path):
    mmx.minimax(**everything(device), checkpoint=tmp_path / "run.pt", max_iter=2)
    result = mmx.minimax(**everything(), checkpoint=tmp_path / "run.pt")
    assert result.value == pytest.approx(mmx.minimax(**everything()).value, abs=1e-7)


def test_the_strict_check_catches_a_stray_tensor():
    with pytest.raises(AssertionError, match="device"), strict_device():
        torch.zeros(1)


@pytest.mark.parametrize(
    ("problem", "budget"),
    [(smooth(rosenbrock, -1.2, 1), 30), (monomial(6), 150), (everything(), 150)],
    ids=["one piece", "seven maximisers", "every kind of constraint"],
)
def test_host_reads_per_iteration(problem, budget):
    with count_host_reads() as reads:
        result = mmx.minimax(**problem)
    assert 0 < reads.count / (result.iterations + 1) <= budget


def test_tensors_do_not_pile_up():
    def count_tensors(record):
        if record.iteration in (50, 200):
            gc.collect()
            held.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    def f(x, y):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum() + y[:, 0] * x[0]

    held, x0 = [], torch.full((300,), -1.0, dtype=torch.float64)
    mmx.minimax(f, x0, mmx.Box(0, 1), hessian="lbfgs", max_iter=200, callbacks=[count_tensors])
    assert abs(held[1] - held[0]) < 50
