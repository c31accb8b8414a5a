"""`estimate_noise`, against the closed forms of linear models."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import optimize, stats

import torchmmx as mmx
from tests.design.models import vector
from torchmmx import design

from .test_tables import BODY, LINE, LOW, X, Y, censored_loss, fit, level


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.mark.parametrize("stated", [1e-4, 1e4])
def test_the_errors_and_the_region_are_those_of_ordinary_regression(tmp_path, stated):
    line = replace(LINE, noise_std=stated)
    fitted = fit(tmp_path, table("x,signal", X, Y), line, estimate_noise=True)
    peer = stats.linregress(X, Y)
    assert fitted.success and fitted.chi_square == approx(8)
    assert fitted.standard_errors.tolist() == approx([peer.intercept_stderr, peer.stderr])
    steepest = mmx.worst_case(lambda x, y: x * y[:, 1], vector(1), fitted.region()).value
    radius = (2 * stats.f.ppf(0.95, 2, 8)) ** 0.5
    assert steepest == approx(peer.slope + radius * peer.stderr, rel=1e-4)


def test_each_response_has_its_own_factor(tmp_path):
    both = replace(LINE, model=lambda x, theta: theta + 0 * x, responses=["a", "b"])
    fitted = fit(tmp_path, table("x,a,b", X, Y, Y**3), both, estimate_noise=True)
    design.report(fitted, tmp_path)
    factors = json.loads((tmp_path / "fit.json").read_text())["noise_factors"]
    assert factors == approx({"a": 2 * Y.std(ddof=1), "b": 2 * (Y**3).std(ddof=1)})


def test_where_subjects_vary_it_maximises_the_restricted_likelihood(tmp_path):
    constant = design.Experiment(
        lambda t, y, u, theta: 0 * y, {"y": lambda theta: theta[..., 0]}, samples=[1], horizon=9,
        variability=[2.0], random_effects="additive",
    )  # fmt: skip
    ids = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 3])

    def loss(std):
        precision = np.linalg.inv(2.0 * (ids[:, None] == ids) + std**2 * np.eye(10))
        residuals = Y - (precision @ Y).sum() / precision.sum()
        volume = np.log(precision.sum()) - np.linalg.slogdet(precision)[1]
        return volume + residuals @ precision @ residuals

    fitted = fit(tmp_path, table("ID,time,y", ids, X, Y), constant, [1], estimate_noise=True)
    best = optimize.minimize_scalar(loss, bounds=(0.1, 9)).x
    assert fitted._noise_factors == approx({"y": best}, rel=1e-4)


def test_with_censored_readings_and_known_theta_it_maximises_the_likelihood(tmp_path):
    text = table("x,signal", X, np.where(LOW, "<3", Y.astype(str)))
    fitted = fit(tmp_path, text, LINE, [0, 1], bounds=([0, 1], [0, 1]), estimate_noise=True)
    best = optimize.minimize_scalar(lambda std: censored_loss(0, 1, std), bounds=(0.1, 9)).x
    assert fitted._noise_factors == approx({"signal": best / 0.5}, rel=1e-4)


def test_exact_readings_are_fitted_and_too_few_refused(tmp_path):
    text = "time,dv,amt\n0,.,60\n" + "".join(f"{t},{level(t, (0, 60, 0))},.\n" for t in (1, 2, 4))
    fitted = fit(tmp_path, text, BODY, estimate_noise=True)
    assert fitted.success and (fitted.standard_errors < 1e-5 * fitted.theta).all()
    assert torch.isfinite(fitted.covariance).all()
    with pytest.raises(ValueError, match="noise of signal cannot be estimated"):
        fit(tmp_path, "x,signal\n0,1\n1,2", LINE, estimate_noise=True)
