"""Which engine runs which stage, and the second engine's check of the result."""

import math
import shutil
import warnings
from pathlib import Path

import pytest
from pytest import approx

import torchmmx as mmx
from tests.design.models import decay_experiment, decay_rows, tank
from torchmmx import design
from torchmmx._ode import Engine
from torchmmx.design._measure.simulation import Dynamics

FIXTURES = Path(__file__).parents[2] / "fixtures"
RATES = mmx.Box([1, 1], [1, 2])
TANK = design.Experiment(
    tank,
    {"y": 0},
    controls={"u": design.Free(0, 10, start=0.3)},
    samples=design.Samples(2),
    horizon=5,
    limits={"y": (None, 2)},
)
GAIN_AND_RATE = mmx.Finite([[2, 0.5], [1, 1]])
HIGHEST_FEED = 0.5 / (1 - math.exp(-2.5))  # at which y(5) = 2 for the gain 2 and the rate 0.5


def spoil(monkeypatch, name, states=1.0, sensitivities=1.0):
    """Make one engine's results wrong by these factors."""
    at_edges = Engine.at_edges

    def spoilt(engine, *arguments):
        z = at_edges(engine, *arguments)
        factors = z.new_tensor([states] + [sensitivities] * (z.shape[-1] - 1))
        return z * factors if engine.name == name else z

    monkeypatch.setattr(Engine, "at_edges", spoilt)


def evaluate_decay(times=(0, 1)):
    return design.evaluate(decay_experiment(list(times)), {"sample_times": list(times)}, RATES)


@pytest.mark.parametrize("name", ["compiled", "collocation"])
def test_a_wrong_engine_is_no_success(monkeypatch, name):
    spoil(monkeypatch, name, sensitivities=1.001)
    result = evaluate_decay()
    assert result.status == "unconfirmed" and not result.success
    assert "the compiled and collocation engines differ by 0.004" in result.message


def test_a_state_on_which_the_engines_differ_is_no_success(monkeypatch):
    spoil(monkeypatch, "compiled", states=0.9)
    too_high = {"sample_times": [1, 4], "controls": {"u": {"levels": [1.05 * HIGHEST_FEED]}}}
    result = design.evaluate(TANK, too_high, GAIN_AND_RATE)
    assert result.status == "unconfirmed" and "state y" in result.message


def test_a_member_that_only_the_kernel_integrates_is_no_success(monkeypatch):
    spoil(monkeypatch, "collocation", sensitivities=math.nan)
    assert evaluate_decay().success  # the adjoint engine stands in
    spoil(monkeypatch, "adjoint", sensitivities=math.nan)
    assert "only the compiled engine can integrate" in evaluate_decay().message


def test_collocation_scores_what_the_kernel_cannot_integrate(monkeypatch):
    spoil(monkeypatch, "compiled", sensitivities=math.nan)
    result = evaluate_decay()
    assert result.success and result.engine == "collocation" and result.value == approx(-4)
    spoil(monkeypatch, "adjoint", sensitivities=1.001)
    assert "the collocation and adjoint engines differ" in evaluate_decay().message


def test_a_value_that_no_second_engine_can_repeat_says_so(monkeypatch):
    spoil(monkeypatch, "compiled", sensitivities=math.nan)
    assert "No second engine" not in evaluate_decay().message
    spoil(monkeypatch, "adjoint", sensitivities=math.nan)
    found = design.optimize(decay_experiment([0, 1]), RATES)
    start = {"sample_times": [0.1, 1]}
    experiment = decay_experiment(design.Samples(2))
    solved = design.optimize(experiment, RATES, engine="collocation", start=start)
    for result in (evaluate_decay(), found, solved):
        assert result.success and "No second engine" in result.message


def test_an_ill_conditioned_matrix_is_confirmed():
    times = [1, 1 + 1e-5]
    result, rows = evaluate_decay(times), decay_rows(times, 1, 2)
    assert result.success and result.value == approx(2 * rows.det().abs().log().item(), abs=1e-3)


@pytest.mark.parametrize(
    "engine, starts, expected",
    [
        ("adjoint", None, ["compiled", "adjoint"]),
        ("adjoint", 1, ["adjoint"]),
        ("collocation", None, ["collocation"]),
        ("compiled", None, ["compiled"]),
    ],
)
def test_the_engines_that_give_the_solver_its_gradients(monkeypatch, engine, starts, expected):
    rows, latest, used = Dynamics.rows, [], []

    def noting(dynamics, *arguments):
        found = rows(dynamics, *arguments)
        latest[:] = [dynamics.engine.name]
        return found

    monkeypatch.setattr(Dynamics, "rows", noting)
    options = {"engine": engine, "starts": starts, "callbacks": [lambda _: used.extend(latest)]}
    result = design.optimize(decay_experiment(design.Samples(2)), RATES, **options)
    assert list(dict.fromkeys(used)) == expected and result.engine == expected[-1]
    assert result.success and result.design.sample_times.tolist() == approx([0, 0.5], abs=1e-4)


@pytest.mark.parametrize("engine, count", [("compiled", 1), ("adjoint", 0), ("collocation", 0)])
def test_a_fallback_is_explained_once_and_only_to_those_who_asked_for_the_kernel(engine, count):
    def untraceable(t, y, u, theta):
        return -theta * y if (t >= 0).all() else y

    experiment = design.Experiment(untraceable, {"y": 1}, samples=design.Samples(1), horizon=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = design.optimize([experiment] * 2, [2.0], engine=engine)
    assert len(caught) == count and result.success
    assert result.engine == ("adjoint" if engine == "adjoint" else "collocation")


@pytest.mark.parametrize("engine", ["adjoint", "collocation"])
def test_a_released_checkpoint_from_the_middle_of_a_solve_resumes(tmp_path, engine):
    path, seen = shutil.copy(FIXTURES / f"design_checkpoint_{engine}_v1.pt", tmp_path), []
    options = {"engine": engine, "checkpoint": path, "callbacks": [seen.append]}
    result = design.optimize(TANK, GAIN_AND_RATE, **options)
    assert result.success and result.engine == engine and seen[0].iteration == 3
    assert result.design.controls["u"]["levels"].item() == approx(HIGHEST_FEED, abs=1e-6)
