import errno
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmmx as mmx
from tests.solver.cases import everything, monomial, smooth, vector
from torchmmx._monitor import CheckpointFile
from torchmmx._solver import Status
from torchmmx.problems import catalog

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_minimax_v1.pt"
PROBLEMS = {
    "everything": everything(),
    "limited memory": everything() | {"hessian": "lbfgs"},
    "exchange": monomial(3) | {"method": "exchange"},
    "restoration": catalog()["WaechterBiegler"].problem(),
    "nudges": smooth(lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, 0, 0),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def trace(result):
    return result.x.tolist(), result.status, [replace(r, seconds=0) for r in result.history]


@pytest.mark.parametrize("name", PROBLEMS)
def test_stopping_after_every_iteration_changes_no_bit(name, path):
    unbroken = mmx.minimax(**PROBLEMS[name])
    for limit in range(unbroken.iterations):
        mmx.minimax(**PROBLEMS[name], checkpoint=path, max_iter=limit)
    seen = []
    resumed = mmx.minimax(**PROBLEMS[name], checkpoint=path, callbacks=[seen.append])
    assert trace(resumed) == trace(unbroken)
    assert [record.iteration for record in seen] == [unbroken.iterations]
    assert trace(mmx.minimax(**PROBLEMS[name], checkpoint=path)) == trace(unbroken)


def layout(value):
    if isinstance(value, dict):
        return {key: layout(entry) for key, entry in value.items()}
    return layout(value[0]) if isinstance(value, tuple) else type(value)


def test_the_iterate_is_stored_with_the_keys_and_types_of_version_1(path):
    mmx.minimax(**everything(), checkpoint=path, max_iter=3)
    new, old = (torch.load(file, weights_only=True)["state"] for file in (path, FIXTURE))
    optional = {"escapes": int, "least_penalty": float}  # a file without them is read with zeros
    assert new.keys() == old.keys()
    assert layout(new["state"]) == layout(old["state"]) | optional
    assert list(map(type, new["history"][-1])) == list(map(type, old["history"][-1]))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_returns(number, path):
    def send(record):
        if record.iteration == 2:
            signal.raise_signal(number)

    before = signal.signal(number, signal.SIG_DFL)
    try:
        result = mmx.minimax(**everything(), checkpoint=path, callbacks=[send])
    finally:
        signal.signal(number, before)
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert len(torch.load(path, weights_only=True)["state"]["history"]) == 3


@pytest.mark.parametrize(
    "other",
    [
        {"f": lambda x, y: 1.01 * everything()["f"](x, y)},
        {"y": mmx.Box([-1, 0, 0], [1, 1, 0.6])},
        {"bounds": (-2, 2)},
        {"eq": lambda x: x @ x - 2},
        {"ineq": None},
        {"for_all": None},
        {"method": "exchange"},
        monomial(4) | {"bounds": None, "eq": None, "ineq": None, "for_all": None},
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_kept(other, path):
    mmx.minimax(**everything(), checkpoint=path, max_iter=2)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        mmx.minimax(**everything() | other, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path, data: path.write_bytes(data[: len(data) // 2]), "truncated"),
        (lambda path, data: path.write_bytes(b""), "truncated"),
        (lambda path, data: path.write_bytes(data.replace(b"penalty", b"panalty")), "damaged"),
        (lambda path, data: torch.save({"weight": torch.ones(1)}, path), "not written by"),
        (lambda path, data: torch.save(torch.load(path) | {"version": 99}, path), "version 99"),
        (lambda path, data: torch.save(torch.load(path) | {"state": {}}, path), "damaged"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(damage, words, path):
    mmx.minimax(**everything(), checkpoint=path, max_iter=1)
    damage(path, path.read_bytes())
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        mmx.minimax(**everything(), checkpoint=path)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_previous_checkpoint_whole(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    mmx.minimax(**everything(), checkpoint=path, max_iter=1)
    before = path.read_bytes()
    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match="earlier checkpoint is whole"),
    ):
        patch.setattr(os, "fsync", full)
        mmx.minimax(**everything(), checkpoint=path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_a_checkpoint_of_format_1_resumes(path):
    """The fixture is `everything()` after two iterations."""
    shutil.copy(FIXTURE, path)
    seen = []
    result = mmx.minimax(**everything(), checkpoint=path, callbacks=[seen.append])
    assert seen[0].iteration == 3
    assert result.value == pytest.approx(mmx.minimax(**everything()).value, abs=1e-7)


def disc(radius):
    return mmx.Box([-3, -3], 3, ineq=lambda y: y.square().sum(1) - radius**2)


def many(last):
    return mmx.Finite(torch.cat([torch.linspace(-1, 1, 5000), torch.tensor([last])]))


def distance(x, y):
    return (x[0] - y[:, 0]).square()


CHANGES = {
    "a smaller cut": ({"y": disc(2)}, {"y": disc(1)}),
    "a larger cut": ({"y": disc(1)}, {"y": disc(2)}),
    "a cut in a product": tuple({"y": mmx.Product(mmx.Box(0, 1), disc(r))} for r in (1, 2)),
    "a norm in a product": tuple({"y": mmx.Product(mmx.Ball([0, 0], 1, p))} for p in (2, 1)),
    "a polytope": tuple({"y": mmx.Polytope(0, 1, [[1, 1]], [b])} for b in (1.5, 1.6)),
    "a budget": tuple({"y": mmx.Budget([0, 0], 1, budget)} for budget in (1.5, 1.6)),
    "a cut in a union": tuple({"y": mmx.Union(mmx.Box([-9, 0], 9), disc(r))} for r in (1, 2)),
    "one member of many": ({"y": many(0.1)}, {"y": many(0.2)}),
    "the set of a constraint": tuple(
        {"for_all": [(lambda x, y: y[:, 0] - x[0] - 9, disc(r))]} for r in (1, 2)
    ),
    "the slope of f alone": ({}, {"f": lambda x, y: distance(x, y) + x[0]}),
    "the slope of ineq alone": ({"ineq": lambda x: x[0] - 1}, {"ineq": lambda x: 2 * x[0] - 1}),
    "a fixed variable": tuple({"bounds": ([-1, at], [1, at])} for at in (0, 1)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_every_part_of_a_problem_is_noticed(name, path):
    plain = {"f": distance, "x0": vector(0, 0), "y": mmx.Box(0, 1)}
    before, after = (plain | change for change in CHANGES[name])
    for _ in range(2):
        mmx.minimax(**before, checkpoint=path, max_iter=0)
    with pytest.raises(ValueError, match="another problem"):
        mmx.minimax(**after, checkpoint=path)


def test_a_smaller_cut_is_noticed_in_a_file_of_the_first_release(path):
    mmx.minimax(distance, vector(0), disc(2), checkpoint=path, max_iter=1)
    content = torch.load(path, weights_only=True)
    del content["state"]["problem"]["identity"]
    torch.save(content, path)
    with pytest.raises(ValueError, match="outside the set"):
        mmx.minimax(distance, vector(0), disc(1), checkpoint=path)


def test_whatever_is_saved_loads(path):
    state = {np.str_("a"): (np.float64(0.5), [np.int32(2), np.bool_(True)], Status.SOLVED)}
    CheckpointFile(path).save(state)
    assert CheckpointFile(path).load() == {"a": (0.5, [2, True], "solved")}
