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
from tests.released_problems import LINE_ERROR, tank, vector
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


def released(release, name, file="objects.pickle"):
    """An object that a release pickled. The problems behind them are in `released_problems`."""
    stored = pickle.loads((RELEASED.parent / release / file).read_bytes())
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


@both_releases
def test_a_released_design_result_can_be_reported(release, tmp_path):
    result = released(release, "design_result")
    assert isinstance(result, design.Result) and result.success and result.history
    assert result.value == approx(math.log(4 / 27)) and "solved" in result.summary().lower()
    assert result.design.points["x"].tolist() == approx([-1, 0, 1], abs=1e-4)
    assert result.standard_errors.square().tolist() == approx([3, 1.5, 4.5], rel=1e-4)
    assert result.summary() in design.report(result, tmp_path)
    assert (tmp_path / "design.png").exists()


@pytest.mark.parametrize("name", ["standardized", "evaluated"])
def test_the_first_releases_robust_results_can_be_reported(name, tmp_path):
    """One is standardized, for an ODE over a box. The other is static, over a product of sets."""
    result = released("first_release", name, "design_results.pickle")
    assert result.success and f"{result.value:.7g}" in result.summary()
    assert result.summary() in design.report(result, tmp_path)
    assert (tmp_path / "design.png").exists()
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_released_fit_can_be_reported(tmp_path):
    fit = released("second_release", "fit")
    assert fit.theta.tolist() == approx([1, 2, 3])
    design.report(fit, tmp_path)
    assert (tmp_path / "fit.png").exists()


def tank_closed_at_two(t, y, u, theta):
    return tank(t, y, torch.where(t[..., None] < 2, u, 0), theta)


@pytest.mark.parametrize("engine", ["compiled", "collocation"])
def test_the_fit_of_an_ode_is_reported_the_same_after_pickling(engine, tmp_path):
    times = [1, 2, 3, 4]
    levels = [(1 - math.exp(-min(t, 2))) * math.exp(-max(t - 2, 0)) for t in times]
    rows = [f"{time},{level}" for time, level in zip(times, levels, strict=True)]
    readings = tmp_path / "readings.csv"
    readings.write_text("\n".join(["time,y", *rows]))
    experiment = design.Experiment(
        tank_closed_at_two,
        {"y": 0, "hidden": 0},
        controls={"u": 1.0},
        samples=times,
        horizon=4,
        responses=["y"],
    )
    fit = design.fit(experiment, None, readings, [1.2, 0.8], starts=1, engine=engine)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.theta.tolist() == approx([1, 1], rel=1e-5)
    assert design.report(loaded, tmp_path) == fit.summary()
    assert (tmp_path / "fit.png").exists()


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
