"""Criteria for functions of theta, against dense algebra and known designs."""

import pytest
import torch

from tests.design.algebra import draws
from torchmmx import design
from torchmmx.design._measure import Criterion, checked_target
from torchmmx.design._search.moving_samples import Trials


def two(theta):
    return torch.stack([theta[..., 0] / theta[..., 1], theta.square().sum(-1)], -1)


@pytest.mark.parametrize("name", "DAE")
def test_the_score_its_gradients_and_its_trials(name):
    rows, theta = draws(2, 6, 3).requires_grad_(), (1 + draws(2, 3)).requires_grad_()
    criterion = Criterion(name, (0, 1), False, checked_target(two, False, name, theta.detach())[0])
    slopes = torch.stack([torch.autograd.functional.jacobian(two, row) for row in theta])
    spread = torch.linalg.eigvalsh(slopes @ (rows.mT @ rows).inverse() @ slopes.mT)
    expected = -{"D": spread.prod(1), "A": spread.sum(1), "E": spread[:, -1]}[name].log()
    torch.testing.assert_close(criterion.score(rows, theta), expected)
    assert torch.autograd.gradcheck(criterion.score, (rows, theta))
    each, kept = rows.detach()[None, :, :, None], torch.arange(5)[None]
    trials = Trials(criterion, each, each[:, :, :0, 0], 0 * each[:, :, 0, 0, 0], slopes[None])
    torch.testing.assert_close(trials.scores(kept)[0, :, 5], expected)


def polynomial(x, theta):
    return sum(theta[..., power] * x[..., 0] ** power for power in range(theta.shape[-1]))


@pytest.mark.parametrize(
    ("count", "target", "points", "weights", "variance"),
    [
        (2, lambda theta: theta[..., 0] + 2 * theta[..., 1], [-1, 1], [0.25, 0.75], 4),
        (3, lambda theta: theta[..., 0], [0], [1], 1),
        (3, lambda theta: theta @ theta.new_tensor([1, 0.3, 0.09]), [0.3], [1], 1),
    ],
)
def test_known_designs_also_where_m_is_singular(count, target, points, weights, variance):
    experiment = design.StaticExperiment(polynomial, {"x": design.Free(-1, 1)}, points=count)
    result = design.optimize(experiment, [1.0] * count, "A", target=target)
    assert result.success and result.value == pytest.approx(variance, rel=1e-5)
    assert result.design.points["x"].tolist() == pytest.approx(points, abs=1e-4)
    assert result.design.weights.tolist() == pytest.approx(weights, abs=1e-4)


def test_a_product_can_be_known_where_its_factors_cannot():
    experiment = design.Experiment(
        lambda t, y, u, theta: -theta.prod(-1, True) * y, {"y": 1}, samples=[1], horizon=1
    )
    given = experiment, {"sample_times": [1]}, [2, 0.5]
    result = design.evaluate(*given, criterion="A", target=lambda theta: theta.prod(-1))
    assert result.success and result.value == pytest.approx(torch.e**2, rel=1e-6)
    assert design.evaluate(*given, target=lambda theta: theta.sum(-1)).status == "singular"
    with pytest.raises(ValueError, match="depend on each other"):
        design.evaluate(*given, target=lambda theta: theta[..., [0, 0]])
