"""Runs that the second release stopped part way go on to their answers."""

import shutil
from pathlib import Path

import pytest
from pytest import approx

import torchmmx as mmx
from tests.released_problems import MINIMAX, pulsed_tank
from torchmmx import design

FIXTURES = Path(__file__).parent / "fixtures" / "second_release"
TANK_VALUE = -0.317975  # where that release's own run of the pulsed tank ended


@pytest.mark.parametrize("name", MINIMAX)
def test_a_solve_resumes_to_its_known_optimum(tmp_path, name):
    problem, stopped_at, optimum = MINIMAX[name]
    path, seen = shutil.copy(FIXTURES / f"minimax_{name}.pt", tmp_path), []
    result = mmx.minimax(**problem(), checkpoint=path, callbacks=[seen.append])
    assert result.success and result.value == approx(optimum, abs=1e-6)
    assert seen[0].iteration == stopped_at + 1


@pytest.mark.parametrize("stage", ["first_solve", "population", "second_solve", "adjoint_solve"])
def test_a_design_run_resumes_from_any_stage(tmp_path, stage):
    path, seen = shutil.copy(FIXTURES / f"design_{stage}.pt", tmp_path), []
    result = design.optimize(**pulsed_tank("adjoint"), checkpoint=path, callbacks=[seen.append])
    assert result.success and result.value >= TANK_VALUE - 1e-3
    assert seen[0].iteration > 0
