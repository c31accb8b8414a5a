"""Doses, responses with their own times and subjects, against closed forms."""

import pytest
import torch

import torchmmx as mmx
from tests.design.algebra import draws
from torchmmx import design
from torchmmx.design._describe import broken_limits
from torchmmx.design._problem import Score, StudyOptions, from_cube, make_study, repair, to_cube

ENGINES = ["adjoint", "collocation", "compiled"]
THETA = torch.tensor([[0.3, 0.8, 0.7, 1.5], [0.2, 0.6, 2.1, 0.4]], dtype=torch.float64)


def decay(t, y, u, theta):
    return -theta[..., :1] * y


def gram(readings, theta):
    rows = torch.autograd.functional.jacobian(readings, theta, create_graph=True)
    return rows.T @ rows


def dosed(times, theta):
    """Boluses of 10 F at 0 and 4 after a lag, and 6 over a duration from 1 plus that lag."""
    k, share, lag, duration = theta
    since = times[:, None] - lag - times.new_tensor([0, 4])
    boluses = (10 * share * (-k * since).exp() * (since > 0)).sum(1)
    since = (times - 1 - lag).clamp_min(0)
    ran = since.minimum(duration)
    return boluses + 6 / duration / k * (1 - (-k * ran).exp()) * (-k * (since - ran)).exp()


@pytest.mark.parametrize("engine", ENGINES)
def test_doses_that_depend_on_theta_and_their_gradients(engine):
    times = THETA.new_tensor([0.5, 1, 2, 3.3, 5, 9])
    doses = [
        design.Dose("y", lambda th: 10 * th[..., 1], [0, 4, 50], lag=lambda th: th[..., 2]),
        design.Dose("y", 6, [1], duration=lambda th: th[..., 3], lag=lambda th: th[..., 2]),
    ]
    experiment = design.Experiment(decay, {"y": 0}, doses=doses, samples=times, horizon=9)
    theta = THETA.clone().requires_grad_()
    found = design.information(experiment, {"sample_times": times}, theta, engine=engine)
    exact = torch.stack([gram(lambda th: dosed(times, th), row) for row in theta])
    torch.testing.assert_close(found, exact, rtol=1e-6, atol=1e-6)
    slopes = [torch.autograd.grad(m.square().sum().log(), theta)[0] for m in (found, exact)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-6)


def test_a_sample_at_the_moment_of_a_bolus_comes_before_it():
    doses = [design.Dose("y", 1, [0]), design.Dose("y", 100, [0.7], lag=0.1)]
    experiment = design.Experiment(decay, {"y": 0}, doses=doses, samples=[0, 0.8], horizon=1)
    found = design.information(experiment, {"sample_times": [0, 0.8]}, [1.0], engine="compiled")
    assert found.item() == pytest.approx((0.8 * torch.e**-0.8) ** 2)


def oral(t, y, u, theta):
    cl, v, ka = theta.unbind(-1)
    return torch.stack([-ka * y[..., 0], ka * y[..., 0] - cl / v * y[..., 1]], -1)


def test_warfarin_has_the_published_standard_errors():
    times, theta = [0.5, 1, 2, 6, 24, 36, 72, 120], THETA.new_tensor([0.15, 8, 1])
    for variability, percent in (
        ([0.07, 0.02, 0.6], [4.738, 2.756, 13.926]),
        (None, [0.76, 1.16, 2.54]),
    ):
        experiment = design.Experiment(
            oral,
            {"gut": 0, "blood": 0},
            doses=[design.Dose("gut", 70)],
            observe=lambda y, theta: y[..., 1] / theta[..., 1],
            noise_std=lambda y: 0.1 * y,
            samples=times,
            horizon=120,
            subjects=32,
            variability=variability,
        )
        result = design.evaluate(experiment, {"sample_times": times}, theta)
        assert result.success
        found = (100 * result.standard_errors / theta).tolist()
        assert found == pytest.approx(percent, abs=6e-4 if variability else 6e-3)


def test_each_response_has_its_own_times_and_windows(tmp_path):
    """The best sample of exp(-kt) is at 1/k, and a larger dose always tells more."""
    experiment = design.Experiment(
        lambda t, y, u, theta: -theta * y,
        {"a": 0, "b": 1},
        doses=[design.Dose("a", design.Free(1, 5))],
        samples={"b": design.Samples(1), "a": design.Samples(3, within=[(0, 9), (0, 1), (4, 6)])},
        horizon=10,
    )
    result = design.optimize(experiment, [0.5, 0.2], engine="compiled")
    assert result.success
    design.save(result.design, tmp_path / "design.json")
    chosen = design.load(tmp_path / "design.json")
    assert chosen.sample_times["a"].tolist() == pytest.approx([1, 2, 4], abs=1e-2)
    assert chosen.sample_times["b"].tolist() == pytest.approx([5], abs=1e-2)
    assert chosen.doses == ({"amount": pytest.approx(5)},)
    late = {"sample_times": {"a": [2, 2, 4], "b": [5]}, "doses": [{"amount": 5}]}
    assert design.evaluate(experiment, late, [0.5, 0.2]).status == "infeasible"


def test_gradients_in_free_doses_and_sample_times():
    free = design.Free(0.1, 9)
    doses = [design.Dose("y", free, [0, 4], lag=free), design.Dose("y", 6, [1], free, free)]
    experiment = design.Experiment(
        decay, {"y": 0}, doses=doses, samples=design.Samples(2), horizon=9
    )
    study = make_study(experiment, [0.3], StudyOptions())
    x = THETA.new_tensor([2, 5, 8, 0.7, 1.5, 0.7]).requires_grad_()
    times, amount, lag, duration = x[:2], x[2:3], x[3:4], x[4:5]
    exact = gram(
        lambda k: dosed(times, torch.cat([k, amount / 10, lag, duration])),
        study.nominal.requires_grad_(),
    )
    (expected,) = torch.autograd.grad(exact.log().sum(), x)
    for engine in ENGINES:
        score = Score(study, engine, 1e-8)(x[None], study.nominal.detach()[None])
        (found,) = torch.autograd.grad(score.sum(), x)
        assert score.item() == pytest.approx(exact.log().item(), abs=1e-6)
        found[3] += found[5]  # the closed form has one lag for both
        torch.testing.assert_close(found[:5], expected[:5], rtol=1e-5, atol=1e-6)


def test_a_limit_holds_at_the_peak_after_a_bolus():
    experiment = design.Experiment(
        decay,
        {"y": 0},
        doses=[design.Dose("y", design.Free(0, 10), [0, 2])],
        samples=[5],
        horizon=5,
        limits={"y": (None, 4)},
    )
    result = design.optimize(experiment, mmx.Box([0.5], [1.0]), engine="compiled")
    assert result.success
    assert result.design.doses[0]["amount"] == pytest.approx(4 / (1 + torch.e**-1), rel=1e-4)


def test_a_negative_lag_is_named():
    doses = [design.Dose("y", 1, lag=lambda theta: theta[..., 0] - 2)]
    experiment = design.Experiment(decay, {"y": 0}, doses=doses, samples=[1], horizon=1)
    result = design.evaluate(experiment, {"sample_times": [1]}, [1.0])
    assert result.status == "non_finite" and "lag of dose 1 is negative" in result.message


@pytest.mark.parametrize("gap", [None, (1, 4)])
def test_the_cube_keeps_windows_gaps_and_a_free_horizon(gap):
    samples = design.Samples(3, gap, within=[(0, 3), (2.5, 5), (7, 20)])
    experiment = design.Experiment(decay, {"y": 1}, samples=samples, horizon=design.Free(1, 10))
    layout = make_study(experiment, [1.0], StudyOptions()).layout
    z = draws(50, 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: from_cube(layout, z), z, fast_mode=True)
    x = from_cube(layout, z.detach())
    torch.testing.assert_close(to_cube(layout, x), z.detach())
    for row in torch.cat([x, repair(layout, 12 * draws(50, 4))]):
        numbers = {key: part[0].tolist() for key, part in layout.unpack(row[None])[0].items()}
        assert not any(breach.is_significant for breach in broken_limits([experiment], [numbers]))
