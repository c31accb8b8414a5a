"""Limits on the design and on the states."""

import math

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.design.models import tank
from torchmmx import design
from torchmmx.design._describe.matching import broken_limits
from torchmmx.design._problem import StudyOptions, make_study, seeded
from torchmmx.design._problem.cube import from_cube, repair
from torchmmx.design._run.rounding import as_numbers
from torchmmx.design._search.start import _within_limits, even_design, random_designs, variations

GAIN_AND_RATE = mmx.Box([1, 0.5], [2, 1])


def tank_experiment(control, samples, horizon, **options):
    controls = {"u": control}
    return design.Experiment(
        tank, {"y": 0}, controls=controls, samples=samples, horizon=horizon, **options
    )


@pytest.mark.parametrize("horizon", [10, design.Free(1, 30)])
@pytest.mark.parametrize("gap", [None, (1, 3), (0, 1), (2.5, None), (0.1, 0.1)])
@pytest.mark.parametrize("duration", [None, (2, 4), (10 / 3, 10 / 3)])
def test_every_start_keeps_the_limits(horizon, gap, duration):
    control = design.Piecewise(0, 1, pieces=3, duration=duration)
    experiment = tank_experiment(control, design.Samples(4, gap), horizon)
    study = make_study(experiment, [1, 1], StudyOptions())
    layout, generator = study.layout, seeded(0)
    drawn = from_cube(
        layout, torch.cat([even_design(layout), random_designs(layout, 8, generator)])
    )
    designs = torch.cat([drawn, from_cube(layout, variations(layout, drawn, 8, generator))])
    limits = layout.constraints()
    for x in designs:
        assert all(b.excess < 1e-9 for b in broken_limits([experiment], as_numbers(study, x)))
        assert limits.get("ineq", torch.zeros_like)(x).max() < 1e-9
    assert torch.allclose(repair(layout, designs), designs)

    # The solver's bounds and rows must say what the experiment says, no more and no less.
    lower, upper = limits["bounds"]
    shaken = designs + 0.5 * torch.randn(designs.shape, generator=generator, dtype=torch.float64)
    for x in shaken.clamp(lower, upper):
        if limits.get("ineq", torch.zeros_like)(x).max() <= 0:
            assert all(b.excess < 1e-9 for b in broken_limits([experiment], as_numbers(study, x)))


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_state_limit_caps_the_input_for_the_worst_theta(unit):
    """y rises to gain u (1 - exp(-k t)) / k, most of all for the largest gain and least k."""
    feed = design.Free(0, 10 * unit, start=unit)
    experiment = tank_experiment(feed, [1, 4], 5, limits={"y": (None, 2 * unit)})
    result = design.optimize(experiment, GAIN_AND_RATE, engine="collocation")
    assert result.success and result.violation <= 1e-6
    level = result.design.controls["u"]["levels"].item() / unit
    assert level == approx(2 * 0.5 / (2 * (1 - math.exp(-0.5 * 5))), abs=1e-6)


def test_a_peak_on_a_free_switch_is_held_to_the_limit():
    pulse = design.Piecewise([4, 0], [4, 0], pieces=2)
    experiment = tank_experiment(pulse, [2, 4], 5, limits={"y": (0, 2)})
    result = design.optimize(experiment, GAIN_AND_RATE, engine="collocation")
    assert result.success and result.violation <= 1e-6
    switch = result.design.controls["u"]["switch_times"].item()
    assert switch == approx(-2 * math.log(1 - 2 * 0.5 / (2 * 4)), abs=1e-6)


def test_a_limit_that_no_design_keeps_gives_the_theta_that_breaks_it():
    """The state x - p must stay above 0 for every p in [0, 2], while x <= 1."""
    experiment = design.Experiment(
        lambda t, y, u, theta: -theta + 0 * y,
        {"x": design.Free(0, 1)},
        samples=[1],
        horizon=1,
        limits={"x": (0, None)},
    )
    result = design.optimize(experiment, mmx.Box([0], [2]), parameters=["p"], engine="collocation")
    assert result.status == "infeasible" and not result.success
    assert result.violation == approx(1, abs=1e-5)
    assert "state x at time 1, for p = 2" in result.message


def test_an_edited_design_is_told_each_limit_that_it_breaks():
    control = design.Piecewise(0, 1, pieces=2, duration=(2, None))
    experiment = tank_experiment(control, design.Samples(3, (1, 5)), 6, limits={"y": (None, 2)})
    edited = {
        "initial": {"y": 0.1},
        "sample_times": [1, 1.5, 6.25],
        "controls": {"u": {"levels": [1, 1.5], "switch_times": [5]}},
    }
    result = design.evaluate(experiment, edited, GAIN_AND_RATE)
    expected = [
        "initial.y is 0.1, but is fixed at 0",
        "gap before sample 2 in sample_times (1 to 1.5) is 0.5, below its lower limit 1",
        "last of sample_times to the horizon (6.25 to 6) is -0.25",
        "entry 2 of controls.u.levels is 1.5, above its upper limit 1",
        "duration of piece 2 of control u (5 to 6) is 1, below its lower limit 2",
        "state y at time 6, for theta[0] = 2, theta[1] = 0.5",
    ]
    assert result.status == "infeasible" and math.isfinite(result.value)
    for part, found in zip(expected, result.broken_limits, strict=True):
        assert part in found and part in result.summary()


@pytest.mark.parametrize(
    "times, switch, named", [([-1, 2], 1, "gap before sample 1"), ([1, 2], -1, "piece 1")]
)
def test_a_design_without_meaning_is_told_its_limit_and_gets_no_value(times, switch, named):
    experiment = tank_experiment(design.Piecewise(0, 1, pieces=2), design.Samples(2), 6)
    edited = {
        "sample_times": times,
        "controls": {"u": {"levels": [1, 0], "switch_times": [switch]}},
    }
    result = design.evaluate(experiment, edited, [1, 1])
    assert result.status == "infeasible" and named in result.summary()
    assert math.isnan(result.value)
    with pytest.raises(ValueError, match="negative"):
        design.information(experiment, edited, [1, 1])


@pytest.mark.parametrize("times", [[1, 1e12], [1.0] * 5000])
def test_an_outlandish_design_is_not_integrated(times):
    def never(t, y, u, theta):
        raise AssertionError("integrated")

    experiment = design.Experiment(never, {"y": 1}, samples=design.Samples(2), horizon=6)
    result = design.evaluate(experiment, {"sample_times": times}, [1.0])
    assert result.status == "infeasible" and "sample_times" in result.message


def test_a_state_that_blows_up_after_the_last_sample_breaks_its_limit():
    experiment = design.Experiment(
        lambda t, y, u, theta: theta * y**2,
        {"y": 1},
        samples=[0.5],
        horizon=2,
        limits={"y": (0, 9)},
    )
    result = design.evaluate(experiment, {"sample_times": [0.5]}, [1.0])
    assert result.status == "infeasible" and "state y" in result.message


def test_a_screened_start_retreats_from_a_broken_state_limit():
    experiment = tank_experiment(design.Free(0, 2), [1, 4], 5, limits={"y": (None, 2)})
    study = make_study(experiment, GAIN_AND_RATE, StudyOptions())
    feed = _within_limits(study, study.nominal.new_tensor([2.0]), seeded(0)).item()
    highest = 2 * 0.5 / (2 * (1 - math.exp(-0.5 * 5)))
    assert highest - 2 / 8 <= feed <= highest
