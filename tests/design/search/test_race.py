"""The batched SQP, the hops and the search that they make up, against known answers."""

import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize

import torchmmx as mmx
from tests.design.models import regression, tank
from torchmmx import design
from torchmmx.design._problem import StudyOptions, make_study, repair, seeded
from torchmmx.design._run import multistart
from torchmmx.design._search import Search, sqp
from torchmmx.design._search.hops import hops_from
from torchmmx.design._search.start import plain_start


def study_of(experiment, theta):
    return make_study(experiment, theta, StudyOptions())


def test_a_batch_of_programs_agrees_with_slsqp():
    generator = seeded(0)
    roots, slopes = torch.randn(2, 6, 4, 4, generator=generator, dtype=torch.float64)
    hessians = roots @ roots.mT + torch.eye(4)
    rows = torch.constant_pad_nd(slopes, (0, 1), 1.0)
    limits, above, below = 0.3 * torch.rand(3, 6, 4, generator=generator, dtype=torch.float64)
    steps, multipliers = sqp.solve_programs(hessians, rows, limits, above, below)
    assert multipliers.sum(1).tolist() == approx([1] * 6, abs=1e-3)
    for step, *program in zip(steps, hessians, rows, limits, above, below, strict=True):
        h, g, limit, upper, lower = (each.numpy() for each in program)
        peer = minimize(
            lambda v, h=h: v[:4] @ h @ v[:4] / 2 - v[4],
            np.zeros(5),
            method="SLSQP",
            bounds=[*zip(-lower, upper, strict=True), (None, None)],
            constraints={"type": "ineq", "fun": lambda v, g=g, limit=limit: limit - g @ v},
            tol=1e-12,
        )
        assert step.tolist() == approx(peer.x[:4], abs=5e-3)


@pytest.mark.parametrize("most_moving", [128, 3])
def test_samples_that_want_one_time_gather_around_it_and_draw_the_horizon_out(
    monkeypatch, most_moving
):
    monkeypatch.setattr(sqp, "MOST_MOVING", most_moving)
    experiment = design.Experiment(
        tank, {"y": 1}, samples=design.Samples(3, gap=(1, None)), horizon=design.Free(4, 12)
    )
    study = study_of(experiment, [1, 1])

    def evaluate(x, u):
        offsets = (8 - x) * x.new_tensor([0, 1, 1, 1])
        return -offsets.square().sum(1, keepdim=True) / 2, offsets[:, None], 0 * u

    solver, generator = sqp.BatchedSQP(study.layout, study.chart, evaluate), seeded(0)
    x = torch.tensor([[4, 1, 2, 3]], dtype=torch.float64)
    climbers = sqp.Climbers.at(x, study.chart.sample(1, generator)[None], 0.25)
    for _ in range(40):
        climbers = solver.climb(climbers, 3, generator)
    assert climbers.x[0, 1:].tolist() == approx([7, 8, 9], abs=0.05)
    assert climbers.x[0, 0] >= climbers.x[0, 3]


@pytest.mark.parametrize(
    "theta",
    [
        mmx.Box([1.0], [4.0]),
        mmx.Ellipsoid([3], [[4]], 0.5),
        mmx.Finite([[1.0], [4.0], [2.0]]),
        mmx.Finite(torch.linspace(1, 4, 31)[:, None]),
        [4.0],
    ],
)
def test_the_race_finds_the_best_time_for_the_fastest_decay_in_any_set(theta):
    """One sample of exp(-kt) has M = t² exp(-2kt), which is least at k = 4 and then best at 1/4."""
    experiment = design.StaticExperiment(
        lambda x, theta: torch.exp(-theta * x), {"t": design.Free(0, 5)}, points=1
    )
    study = study_of(experiment, theta)
    pool = Search(study).race(plain_start(study, None)[None], 1, seeded(0))
    assert pool.ratings[0].item() == approx(2 * math.log(0.25) - 2, abs=5e-3)


def test_the_race_keeps_the_sum_of_weights_and_needs_no_hops_when_its_leaders_agree():
    study = study_of(regression(3), [1, 1, 1])
    pool = Search(study).race(plain_start(study, None)[None], 0, seeded(0))
    assert 3 * pool.ratings[0].item() == approx(math.log(4 / 27), abs=1e-3)
    assert pool.hops_left == 0


def test_hops_keep_every_kind_of_limit():
    controls = {
        "ramp": design.Piecewise(0, 1, pieces=3, duration=(0.5, 4), linear=True),
        "steps": design.Piecewise([0, 1], [1, 3], pieces=2),
        "constant": design.Free(1, 2),
    }
    samples = [design.Samples(3, gap=(0.5, 3)), design.Samples(2, within=[(1, 2), (0, 3)]), [1]]
    experiments = [
        design.Experiment(tank, {"y": 0}, controls=controls, samples=s, horizon=design.Free(4, 8))
        for s in samples
    ]
    study = study_of(experiments, [1, 1])
    parent = plain_start(study, None)[None]
    x, limits = hops_from(study.layout, parent, 90, seeded(0)), study.layout.constraints()
    assert len(x.unique(dim=0)) > 80 and torch.allclose(x, repair(study.layout, x))
    assert (x >= limits["bounds"][0] - 1e-12).all() and (x <= limits["bounds"][1] + 1e-12).all()
    assert max(limits["ineq"](each).max() for each in x) < 1e-12


def test_a_start_that_beats_its_solve_stays_a_finalist(monkeypatch):
    """Every solve but the polishing one is sent to the lower of two optima."""
    solve = multistart.solve_design

    def astray(study, start, *rest):
        if start.closeness >= multistart.CLOSE:
            start = start._replace(x=start.x.new_tensor([2.0]))
        return solve(study, start, *rest)

    monkeypatch.setattr(multistart, "solve_design", astray)
    experiment = design.StaticExperiment(
        lambda x, theta: theta * x * torch.sin(x), {"x": design.Free(0, 12)}, points=1
    )
    monkeypatch.setattr("torchmmx.design._run.stages.with_missing_points", lambda *_: None)
    result = design.optimize(experiment, [1.0], starts=2)
    assert result.success
    assert result.design.points["x"].item() == approx(11.085538, abs=1e-5)  # tan x = -x
