"""The paper's problem: reference values from CVODES, and gradients against finite differences."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.integrate import solve_ivp

from torchmmx import design
from torchmmx.design._objective import Score
from torchmmx.design._optimize import given_start
from torchmmx.design._study import make_study
from torchmmx.problems import yeast, yeast_wide

from .models import vector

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
    study = make_study(PROBLEM["experiment"], NOMINAL, "D", False, None, False, *[None] * 4)
    point = torch.cat([given_start(study, yeast.START), NOMINAL]).requires_grad_()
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


def radau_logdet(plan, theta):
    """ln det M by SciPy, with sensitivity equations derived by hand."""
    a, k, c, d = theta

    def rates(t, z, u1, u2):
        (x, s), sensitivity = z[:2], z[2:].reshape(2, 4)
        r, slope = a * s / (k + s), a * k / (k + s) ** 2
        by_state = np.array([[r - u1 - d, slope * x], [-r / c, -slope * x / c - u1]])
        by_rate = np.outer([x, -x / c], [r / a, -r / (k + s), 0, 0])
        by_theta = by_rate + np.array([[0, 0, 0, -x], [0, 0, r * x / c**2, 0]])
        state = [(r - u1 - d) * x, -r * x / c + u1 * (u2 - s)]
        return np.r_[state, (by_state @ sensitivity + by_theta).ravel()]

    controls = [{key: np.array(v) for key, v in plan["controls"][n].items()} for n in ("u1", "u2")]
    events = sorted({*plan["sample_times"], *(t for u in controls for t in u["switch_times"])})
    z, matrix = np.r_[plan["initial"]["y1"], 0.01, np.zeros(8)], np.zeros((4, 4))
    for begin, end in zip([0, *events], events, strict=False):
        u = [p["levels"][np.searchsorted(p["switch_times"], (begin + end) / 2)] for p in controls]
        z = solve_ivp(rates, (begin, end), z, "Radau", args=u, rtol=1e-7, atol=1e-10).y[:, -1]
        matrix += (end in plan["sample_times"]) * z[2:].reshape(2, 4).T @ z[2:].reshape(2, 4) / 0.04
    return np.linalg.slogdet(matrix)[1]


def test_a_stiff_corner_of_the_wide_box_agrees_with_scipy():
    theta, experiment = [0.98, 0.05, 0.05, 0.05], yeast_wide.problem()["experiment"]
    matrix = design.information(experiment, yeast.START, theta, engine="collocation")
    assert matrix.logdet().item() == approx(radau_logdet(yeast.START, theta), abs=1e-3)
