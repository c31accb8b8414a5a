import pytest
import torch

import torchmmx as mmx
from tests.device_check import strict_device
from torchmmx.problems import catalog

KNOWN = {name: entry for name, entry in catalog().items() if entry.value is not None}


def test_the_catalog_holds_forty_sourced_problems_and_the_applications():
    assert len(KNOWN) == 40
    assert all("formula from" in entry.source for entry in KNOWN.values())
    assert {"yeast", "yeast-wide", "reactor", "box-lucas", "michaelis-menten"} < set(catalog())
    assert all(entry.description for entry in catalog().values())


@pytest.mark.parametrize("name", KNOWN)
def test_default_settings_reach_the_known_optimum(name):
    problem = KNOWN[name].problem()
    result = mmx.minimax(**problem)
    assert result.success, result.message
    assert result.value == pytest.approx(KNOWN[name].value, rel=1e-6, abs=1e-6)
    if "eq" in problem:
        assert problem["eq"](result.x).abs().max() <= 1e-6
    if "ineq" in problem:
        assert problem["ineq"](result.x).max() <= 1e-6


@pytest.mark.parametrize("name", KNOWN)
def test_functions_follow_the_device_and_dtype_of_x(name):
    problem = KNOWN[name].problem()
    f, x0, y = problem["f"], problem["x0"], problem["y"]
    with strict_device():
        single = mmx.worst_case(f, x0.float(), y)
        constraints = [problem[kind](x0.float()) for kind in ("eq", "ineq") if kind in problem]
    assert single.value == pytest.approx(mmx.worst_case(f, x0, y).value, rel=1e-4, abs=1e-4)
    assert all(c.dtype == torch.float32 for c in constraints)


@pytest.mark.parametrize("name", ["MWP1", "MAD6", "Tammes6", "HS071"])
def test_a_problem_is_built_on_the_default_device(name, device):
    with torch.device(device):
        problem = KNOWN[name].problem()
    assert mmx.minimax(**problem, max_iter=1).x.device.type == torch.device(device).type
