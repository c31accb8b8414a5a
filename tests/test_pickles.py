"""Pickles of the released versions load, and new ones name only public modules."""

import math
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.released_problems import LINE_ERROR, vector
from torchmmx import design

RELEASED = Path(__file__).parent / "fixtures" / "objects_v1.pickle"
both_releases = pytest.mark.parametrize("release", ["first_release", "second_release"])


def test_released_pickles_load_whole():
    stored = pickle.loads(RELEASED.read_bytes())
    chosen, static, result = stored["design"], stored["static"], stored["result"]
    assert isinstance(chosen, design.Design) and chosen.sample_times.tolist() == [1, 2.5]
    assert chosen.controls["u"]["switch_times"].tolist() == [2] and chosen.horizon == 4
    assert isinstance(static, design.StaticDesign) and static.counts(4).tolist() == [1, 3]
    assert isinstance(result, mmx.Result) and result.success and result.x.item() == approx(2)
    assert result.history[-1].value == approx(1)
    assert stored["samples"] == design.Samples(3, (1, None))


def test_a_program_that_imported_nothing_loads_them_and_writes_public_names():
    program = (
        "import pickle, sys; stored = pickle.load(open(sys.argv[1], 'rb')); "
        "sys.stdout.buffer.write(pickle.dumps(stored))"
    )
    again = subprocess.check_output([sys.executable, "-c", program, RELEASED])
    assert b"torchmmx._" not in again and b"design._" not in again
    assert pickle.loads(again)["result"].status == "solved"


def released(release, name):
    """An object that a release pickled. The problems behind them are in `released_problems`."""
    stored = pickle.loads((RELEASED.parent / release / "objects.pickle").read_bytes())
    return pickle.loads(stored[name])


@both_releases
def test_released_sets_keep_their_extent(release):
    largest_sums = [3, 2**0.5, 5**0.5, 1, 7, 4, 1.5, 1.25, 10 + 2**0.5]
    for y, largest in zip(released(release, "sets"), largest_sums, strict=False):
        found = mmx.worst_case(lambda x, y: y @ x, vector(1, 1), y)
        assert found.value == approx(largest, abs=1e-6)


@both_releases
def test_released_results_keep_their_values(release):
    assert released(release, "result").value == approx(LINE_ERROR)
    assert released(release, "worst_case").value == approx(math.e**2)
    assert released(release, "evaluation").examples == 8


def test_released_certificates_keep_their_bounds():
    assert released("second_release", "certificate").upper == approx(math.e**2, rel=1e-2)
    assert released("second_release", "result").certificate.tight


@both_releases
def test_released_experiments_can_be_designed(release):
    result = design.optimize(released(release, "static_experiment"), [1, 1, 1])
    assert result.value == approx(math.log(4 / 27))
    assert released(release, "experiment").samples == design.Samples(4, (0.5, 5))


def test_a_released_design_result_and_fit_can_be_reported(tmp_path):
    result, fit = (released("second_release", name) for name in ("design_result", "fit"))
    assert result.value == approx(math.log(4 / 27)) and "solved" in result.summary().lower()
    assert fit.theta.tolist() == approx([1, 2, 3])
    for name, outcome in (("design", result), ("fit", fit)):
        design.report(outcome, tmp_path / name)
        assert list((tmp_path / name).glob("*.png"))


@both_releases
def test_released_losses_go_on_training(release):
    model, inputs, labels = released(release, "model")
    clean = torch.nn.functional.cross_entropy(model(inputs), labels)
    assert released(release, "adversarial_loss")(model, inputs, labels) > clean
    assert released(release, "worst_group_loss")(torch.ones(8), labels).item() == approx(1)


def test_a_released_optimizer_goes_on_to_the_optimum():
    optimizer = released("second_release", "optimizer")
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(150):
        optimizer.zero_grad()
        losses = torch.stack([(x - 2).square().sum(), (x + 1).square().sum()])
        optimizer.backward(losses, ineq=x[:1] - 2)
        optimizer.step()
    assert x.tolist() == approx([0.5, 0.5], abs=0.05)
