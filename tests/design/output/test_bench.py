"""What a report tells the lab."""

import csv

import numpy as np
import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.design.models import decay, decay_experiment, regression
from tests.design.output.drawn import assert_report_is_legible
from torchmmx import design
from torchmmx.design._output import plots


def test_what_the_experiment_fixes_may_be_left_out(tmp_path):
    experiment = design.Experiment(decay, {"y": design.Free(0, 2)}, samples=[1], horizon=2)
    design.save({"initial": {"y": 1}}, tmp_path / "design.json")
    assert design.evaluate(experiment, design.load(tmp_path / "design.json"), [1]).value == approx(
        -2
    )
    with pytest.raises(ValueError, match="lacks sample_times"):
        design.evaluate(decay_experiment(design.Samples(2)), {}, [1, 1])


def test_a_grid_of_200_points_is_scored_and_reported(tmp_path):
    grid = torch.linspace(-1, 1, 200, dtype=torch.float64)
    plan = {"points": {"x": grid}, "weights": [1 / 200] * 200}
    result = design.evaluate(regression(2), plan, mmx.Finite([[1, 1], [2, 2]]))
    assert result.success and result.value == approx(grid.square().mean().log().item())
    assert "nominal design" in design.report(result, tmp_path)


def test_doses_responses_and_times_as_the_lab_needs_them(tmp_path):
    experiment = design.Experiment(
        decay,
        {"gut": 0, "=skin": 0},
        doses=[
            design.Dose("gut", 18, times=[0, 1000], lag=0.5),
            design.Dose("=skin", design.Free(0, 5), duration=2, lag=design.Free(0, 9)),
        ],
        samples={"gut": design.Samples(3), "=skin": [8]},
        horizon=1010,
    )
    plan = {
        "sample_times": {"gut": [1.23456789, 1.23456789, 1000.76543219]},
        "doses": [{}, {"amount": 4, "lag": 3}],
    }
    text = design.report(design.evaluate(experiment, plan, [0.3]), tmp_path)
    assert "dose: 18 into gut at 0, 1000; it acts after 0.5" in text
    assert "dose: 4 into =skin over 2 at 3" in text
    assert "samples of gut: 1.2346 (2 replicates), 1000.7654" in text
    steps = [
        {key: value for key, value in row.items() if value and key != "experiment"}
        for row in csv.DictReader((tmp_path / "schedule.csv").read_text().splitlines())
    ]
    assert steps[1:4] == [
        {"time": "0", "action": "dose", "dose gut": "18"},
        {"time": "1.2346", "action": "sample", "sample gut": "2"},
        {"time": "3", "action": "dose", "dose =skin": "4", "duration": "2"},
    ]
    blank = (tmp_path / "readings.csv").read_text().splitlines()
    assert blank == ["time,gut,'=skin", "1.2346,,", "1.2346,,", "8,,", "1000.7654,,"]


def test_a_useless_estimate_is_flagged():
    plan = {"points": {"x": [-1, 1]}, "weights": [0.5, 0.5]}
    text = design.evaluate(regression(2, runs=4), plan, [10, 0.25], parameters=["a", "b"]).summary()
    assert "5%" in text and "b would be useless: its standard error is 200%" in text
    assert "a would be" not in text


def test_the_band_reaches_the_corner_of_a_large_set(tmp_path, monkeypatch):
    signs = torch.tensor([1.0, -1] * 10, dtype=torch.float64)
    experiment = design.StaticExperiment(
        lambda x, theta: x[..., 0] * (theta * signs).sum(-1), {"x": design.Free(0, 1)}, points=1
    )
    box = mmx.Box([-1] * 20, [1] * 20)
    result = design.evaluate(experiment, {"points": {"x": [1]}}, box)
    bands, band = [], plots.response_band
    monkeypatch.setattr(
        plots, "response_band", lambda *a, **k: bands.append(band(*a, **k)) or bands[-1]
    )
    design.report(result, tmp_path)
    assert (bands[0].lower.min().item(), bands[0].upper.max().item()) == approx((-20, 20))


def test_no_label_overprints_at_large_values(tmp_path, monkeypatch):
    experiment = design.StaticExperiment(
        lambda x, theta: theta[..., 0] * x[..., 0] + theta[..., 1] * x[..., 1],
        {"pressure " * 9: design.Free(-1.000002e9, -1.000001e9), "speed": design.Free(-99e3, 99e3)},
        points=2,
        runs=4,
    )
    result = design.optimize(experiment, mmx.Box([-7.2501e10, 1e5], [-7.25e10, 1.00001e5]))
    assert_report_is_legible(result, tmp_path, monkeypatch)


def test_a_sample_is_listed_before_a_bolus_that_it_meets_up_to_rounding(tmp_path):
    doses = [design.Dose("y", 1, np.array([0.7, 1.4], dtype=np.float32))]
    experiment = design.Experiment(decay, {"y": 1}, doses=doses, samples=[0.7, 1.4], horizon=2)
    design.report(design.evaluate(experiment, {}, [0.3]), tmp_path)
    rows = list(csv.DictReader((tmp_path / "schedule.csv").read_text().splitlines()))
    assert [(row["time"], row["action"]) for row in rows[1:-1]] == [
        (time, action) for time in ("0.7", "1.4") for action in ("sample", "dose")
    ]
