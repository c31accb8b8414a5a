"""Two real processes on gloo, over the loopback interface."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchmmx as mmx
from tests.solver.cases import everything


def run_ranks(folder, *more):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.solver.ranks_program", folder, str(rank), *more],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        return [(*rank.communicate(timeout=120), rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


def test_two_ranks_share_the_work_survive_a_death_and_give_the_one_rank_answer(tmp_path):
    problem, members = everything(), []
    f = problem.pop("f")
    alone = mmx.minimax(lambda x, y: members.append(len(y)) or f(x, y), **problem)

    (_, error, code), (_, _, killed) = run_ranks(tmp_path, "3")
    assert (code, killed) == (1, 9)
    assert "another rank" in error

    first, second = (json.loads(output) for output, _, _ in run_ranks(tmp_path))
    assert first["x"] == second["x"] == pytest.approx(alone.x.tolist(), abs=1e-8)
    assert first["first"] == second["first"] > 0
    assert max(first["members"], second["members"]) < 0.6 * sum(members)
    assert not (tmp_path / "rank1").exists()
