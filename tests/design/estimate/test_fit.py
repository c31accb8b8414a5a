"""Fits against certified values and closed forms, and what they say when something is wrong."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from tests.design.models import decay_experiment, decay_rows, regression, vector
from torchmmx import design

TIMES = [0.25 * step for step in range(1, 13)]


def written(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def decay_file(tmp_path, noise=0.05, name="readings.csv", seed=0):
    values = 3 * torch.exp(-0.5 * vector(*TIMES)) + noise * normal(len(TIMES), seed=seed)
    return written(tmp_path / name, "time,y", zip(TIMES, values.tolist(), strict=True))


# NIST's Statistical Reference Datasets: model, x, y, the far start, and the certified parameters,
# their standard deviations and the residual standard deviation.
NIST = {
    "BoxBOD": (
        lambda x, a, b: a * (1 - torch.exp(-b * x)),
        [1, 2, 3, 5, 7, 10],
        [109, 149, 149, 191, 213, 224],
        [1, 1],
        [2.1380940889e02, 5.4723748542e-01],
        [1.2354515176e01, 1.0455993237e-01],
        1.7088072423e01,
    ),
    "MGH09": (
        lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
        [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
        [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246],
        [25, 39, 41.5, 39],
        [1.9280693458e-01, 1.9128232873e-01, 1.2305650693e-01, 1.3606233068e-01],
        [1.1435312227e-02, 1.9633220911e-01, 8.0842031232e-02, 9.0025542308e-02],
        6.6279236551e-03,
    ),
}


@pytest.mark.parametrize("name", NIST)
def test_certified_values(tmp_path, name):
    formula, x, y, start, theta, errors, noise = NIST[name]
    experiment = design.StaticExperiment(
        lambda x, b: formula(x[..., 0], *b.unbind(-1)), {"x": design.Free(0, 10)},
        points=2, noise_std=noise,
    )  # fmt: skip
    file = written(tmp_path / "nist.csv", "x,y", zip(x, y, strict=True))
    fitted = design.fit(experiment, {}, file, start)
    assert fitted.theta.tolist() == approx(theta, rel=1e-6) and fitted.success
    assert fitted.standard_errors.tolist() == approx(errors, rel=1e-6)
    assert fitted.chi_square == approx(fitted.degrees_of_freedom) == len(x) - len(theta)


@pytest.mark.parametrize("engine", ["adjoint", "collocation", "compiled"])
def test_a_dose_and_named_responses_on_every_engine(tmp_path, engine):
    experiment = design.Experiment(
        lambda t, y, u, theta: -theta[..., 1:] * y,
        {"body": 0},
        doses=[design.Dose("body", design.Free(0, 9), times=[1])],
        observe=lambda y, theta: torch.cat([y / theta[..., :1], y], -1),
        responses=["plasma", "scan"],
        samples={"plasma": design.Samples(2), "scan": [2]},
        horizon=4,
    )
    rows = [[1, 0, ""], [1.5, 3 * math.exp(-0.25), ""], [3, "", 6 * math.exp(-1)]]
    file = written(tmp_path / "r.csv", "time,plasma,scan", rows)
    fitted = design.fit(
        experiment, {"doses": [{"amount": 6}]}, file, [1.5, 0.7], starts=1, engine=engine
    )
    assert fitted.theta.tolist() == approx([2, 0.5], rel=1e-6)


def test_noise_in_proportion_weighs_by_the_fit_and_files_add(tmp_path):
    experiment = decay_experiment(TIMES, noise_std=lambda y: 0.05 * y)
    files = [decay_file(tmp_path, name=f"{seed}.csv", seed=seed) for seed in (0, 1)]
    fitted = design.fit(experiment, {}, files, [1, 5])
    expected = design.information([experiment] * 2, {}, fitted.theta, engine="compiled")
    assert torch.allclose(fitted.information, expected)
    rows = decay_rows(TIMES, *fitted.theta)
    score = (rows / rows[:, :1]).T @ sum(fitted.residuals)  # zero for weights that are held fixed
    assert score.abs().max() < 1e-4


def test_correlated_noise_with_missing_readings_is_generalised_least_squares(tmp_path):
    noise = vector(1, 1.2, 1.2, 4).view(2, 2)
    experiment = design.StaticExperiment(
        lambda x, theta: theta * x, {"x": design.Free(0, 3)}, points=1, noise_variance=noise
    )
    rows = [[1, 1.5, 2.5], [2, "", 3], [3, 2, 7]]
    fitted = design.fit(
        experiment, {}, written(tmp_path / "r.csv", "x,response 1,response 2", rows), [0, 0]
    )
    jacobian, y = vector(1, 0, 0, 1, 0, 2, 3, 0, 0, 3).view(5, 2), vector(1.5, 2.5, 3, 2, 7)
    weighted = jacobian.T @ torch.block_diag(noise, noise[1:, 1:], noise).inverse()
    assert torch.allclose(fitted.information, weighted @ jacobian)
    assert torch.allclose(fitted.theta, torch.linalg.solve(weighted @ jacobian, weighted @ y))


def test_subjects_who_vary(tmp_path):
    experiment = decay_experiment([0.5, 1, 3], noise_std=0.05, subjects=6, variability=[0.04, 0.01])
    design.report(design.evaluate(experiment, {}, [3, 0.5]), tmp_path)
    header, *rows = csv.reader((tmp_path / "readings.csv").read_text().splitlines())
    assert header == ["time", "subject", "y"] and len(rows) == 18
    thetas = vector(3, 0.5) * torch.exp(normal(6, 2) * vector(0.2, 0.1))
    for row, error in zip(rows, 0.05 * normal(18, seed=1), strict=True):
        a, k = thetas[int(row[1]) - 1]
        row[2] = (a * torch.exp(-k * float(row[0])) + error).item()
    file = written(tmp_path / "readings.csv", ",".join(header), sorted(rows))
    fitted = design.fit(experiment, {}, file, [1, 1])
    expected = design.information(experiment, {}, fitted.theta, engine="compiled")
    assert fitted.success and torch.allclose(fitted.information, expected)
    # In a balanced design the estimate rests on the mean residual of each time.
    means = vector(*(row[2] for row in rows)).view(6, 3).mean(0)
    jacobian = decay_rows([0.5, 1, 3], *fitted.theta)
    assert (jacobian.T @ (means - fitted.theta[0] * jacobian[:, 0])).abs().max() < 1e-5
    with pytest.raises(ValueError, match="add a column 'subject'"):
        design.fit(experiment, {}, decay_file(tmp_path), [1, 1])


def test_the_region_is_the_chi_square_ellipse_and_keeps_the_bounds(tmp_path):
    arguments = decay_experiment(TIMES, noise_std=0.05), {}, decay_file(tmp_path), [1, 1]
    fitted = design.fit(*arguments)
    reach = math.sqrt(-2 * math.log(0.05)) * fitted.standard_errors[1].item()
    k = fitted.theta[1].item()
    bounded = design.fit(*arguments, bounds=(0, [None, k + reach / 2]))
    assert isinstance(fitted.region(), mmx.Ellipsoid)
    for region, ends in ((fitted.region(0.95), (-1, 1)), (bounded.region(0.95), (-1, 0.5))):
        for sign, end in zip((-1, 1), ends, strict=True):
            found = mmx.worst_case(lambda x, y: x * y[:, 1], vector(sign), region).value
            assert sign * found == approx(k + end * reach, abs=1e-3 * reach)
    on_bound = design.fit(*arguments, bounds=(0, [None, k - reach / 2]), parameters=["a", "k"])
    assert on_bound.success and "k rests on its bound" in on_bound.message


@pytest.mark.parametrize("level", [0.01, 0.95, 0.999999])
def test_the_region_of_one_parameter_is_the_normal_interval(tmp_path, level):
    file = written(tmp_path / "r.csv", "x,y", [[0, -1], [1, 1]])
    fitted = design.fit(regression(1), {}, file, [1], starts=1)
    highest = mmx.worst_case(lambda x, y: y[:, 0], vector(0), fitted.region(level)).value
    assert highest == approx(NormalDist(0, 2**-0.5).inv_cdf((1 + level) / 2), rel=1e-7)


def test_residuals_that_contradict_the_noise(tmp_path):
    file = decay_file(tmp_path)
    large = design.fit(decay_experiment(TIMES, noise_std=0.01), {}, file, [1, 1])
    assert large.status == "misfit" and "deviations, is y in row" in large.message
    with pytest.warns(UserWarning, match="contradict the stated noise"):
        large.region()
    small = design.fit(decay_experiment(TIMES), {}, file, [1, 1])
    assert small.success and "too cautious" in small.message


def test_parameters_that_are_not_determined(tmp_path):
    product = replace(
        regression(1), model=lambda x, b: b[..., 0] * b[..., 1] * x[..., 0] + b[..., 2]
    )
    arguments = (
        product,
        {},
        written(tmp_path / "r.csv", "x,y", [[-1, 1], [0, 6], [1, 8]]),
        [1, 1, 1],
    )
    fitted = design.fit(*arguments, parameters=["a", "b", "c"])
    assert fitted.status == "undetermined" and "a and b are not determined" in fitted.message
    assert fitted.standard_errors.tolist() == approx([math.inf, math.inf, 3**-0.5])
    with pytest.raises(ValueError, match="do not determine a, b"):
        fitted.region()
    design.report(fitted, tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["standard_errors"][0] is None
    fixed = design.fit(*arguments, bounds=([2, None, None], [2, None, None]))
    assert fixed.theta.tolist() == approx([2, 1.75, 5]) and fixed.success
    assert fixed.standard_errors.tolist() == approx([0, 8**-0.5, 3**-0.5])
    highest = mmx.worst_case(lambda x, y: y[:, 2], vector(0), fixed.region()).value
    assert highest == approx(5 + math.sqrt(-2 * math.log(0.05) / 3), rel=1e-4)


def test_of_two_equal_fits_the_nearer_is_taken_and_the_other_named(tmp_path):
    square = replace(regression(1, noise_std=0.1), model=lambda x, b: b.square() * x)
    file = written(tmp_path / "r.csv", "x,y", [[1, 4.1], [1, 3.9]])
    fitted = design.fit(square, {}, file, [-1], bounds=(-5, 5))
    assert fitted.theta.item() == approx(-2) and "= 2 fits about as well" in fitted.message


def test_a_model_that_bends_across_the_region_is_said_to(tmp_path):
    file = written(tmp_path / "r.csv", "x,y", [[1, 1.1], [1, 0.9]])
    for noise, bends in ((0.1, False), (1, True)):
        growth = replace(regression(1, noise_std=noise), model=lambda x, b: (b * x).exp())
        assert ("far from linear" in design.fit(growth, {}, file, [1]).message) == bends


def test_fit_json_keeps_the_layout_of_its_stored_sample(tmp_path, monkeypatch):
    stored = json.loads((Path(__file__).parents[2] / "fixtures" / "fit_v1.json").read_text())
    monkeypatch.chdir(tmp_path)
    file = written(Path("readings.csv"), "x,y", [[-1, 8], [0, 13], [1, 16]])
    design.report(design.fit(regression(2), {}, file, [0, 0]), tmp_path)
    now = json.loads(Path("fit.json").read_text())
    assert stored.keys() <= now.keys() and stored["version"] == now["version"]
    assert now["theta"] == approx(stored["theta"]) and now["theta"] == approx([37 / 3, 4])


def test_wrong_calls(tmp_path):
    experiment, file = decay_experiment(TIMES), decay_file(tmp_path)
    for cause, arguments in {
        "2 experiments, 1 designs and 1 files": ([experiment] * 2, {}, file, [1, 1]),
        "for row 2 of .*not finite": (
            replace(regression(1), model=lambda x, b: b * x.log()),
            {},
            written(tmp_path / "zero", "x,y", [[0, 1], [2, 1]]),
            [1],
        ),
        "a file twice": (experiment, {}, [file, file], [1, 1]),
        "reversed": (experiment, {}, file, [1, 1], [(0, 9), (0, 1)]),
        "row 2 has the time -1": (
            experiment,
            {},
            written(tmp_path / "n", "time,y", [[-1, 1]]),
            [1, 1],
        ),
    }.items():
        with pytest.raises(ValueError, match=cause):
            design.fit(*arguments)


def test_a_dose_that_is_noted_beside_every_reading_is_not_given_again(tmp_path):
    rows = [(t, 3 * math.exp(-0.5 * t), 320) for t in TIMES] + [(4, "", 320)]
    path = written(tmp_path / "readings.csv", "time,y,AMT", rows)
    result = design.fit(decay_experiment(TIMES), design.Design(), path, [1, 1])
    assert result.theta.tolist() == approx([3, 0.5], rel=1e-5)
