"""The paper's problem: reference values from CVODES, and gradients against finite differences."""

import pytest
import torch
from pytest import approx

from torchmmx import design
from torchmmx.design._problem import StudyOptions, make_study
from torchmmx.design._problem.objective import Score
from torchmmx.design._search.start import as_start
from torchmmx.problems import yeast, yeast_wide

from .models import vector
from .scipy_yeast import radau_logdet

NOMINAL = vector(*yeast.NOMINAL)
PROBLEM = yeast.problem()
ENGINES = ["adjoint", "collocation"]


@pytest.mark.parametrize("engine", ENGINES)
def test_reference_values(engine):
    constant = {
        "initial": {"y1": 5.5},
        "sample_times": list(range(1, 11)),
        "controls": {
            name: {"levels": [level], "switch_times": []}
            for name, level in (("u1", 0.2), ("u2", 15))
        },
    }
    thetas = torch.stack([NOMINAL, NOMINAL * vector(1.5, 0.5, 0.5845, 0.5)])
    start = design.information(PROBLEM["experiment"], yeast.START, thetas, engine=engine)
    simple = design.information(PROBLEM["experiment"], constant, NOMINAL, engine=engine)
    assert start.logdet().tolist() == approx([29.661146, 22.72559], abs=1e-5)
    assert simple.logdet().item() == approx(29.015105, abs=1e-5)


def test_the_worst_case_of_the_start_lies_on_an_edge():
    result = design.evaluate(PROBLEM["experiment"], yeast.START, PROBLEM["theta"])
    assert result.status == "evaluated"
    assert result.value == approx(22.72559, abs=1e-5)
    assert (result.maximizers[0] / NOMINAL).tolist() == approx([1.5, 0.5, 0.5845, 0.5], abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_gradients_in_all_29_variables_and_in_theta(engine):
    study = make_study(PROBLEM["experiment"], NOMINAL, StudyOptions())
    point = torch.cat([as_start(study, yeast.START), NOMINAL]).requires_grad_()
    assert len(point) == 29 + 4
    (gradient,) = torch.autograd.grad(Score(study, engine, 1e-8)(*point[None].split(29, 1)), point)

    steps = torch.diag(1e-5 * point.detach())
    with torch.no_grad():
        shifted = torch.cat([point + steps, point - steps])
        above, below = Score(study, "collocation", 1e-10)(*shifted.split(29, 1)).chunk(2)
    assert (gradient * point).tolist() == approx(
        ((above - below) / 2e-5).tolist(), abs=1e-4, rel=1e-4
    )
    assert gradient.abs().min() > 1e-4


def test_a_stiff_corner_of_the_wide_box_agrees_with_scipy():
    theta, experiment = [0.98, 0.05, 0.05, 0.05], yeast_wide.problem()["experiment"]
    matrix = design.information(experiment, yeast.START, theta, engine="collocation")
    assert matrix.logdet().item() == approx(radau_logdet(yeast.START, theta), abs=1e-3)
