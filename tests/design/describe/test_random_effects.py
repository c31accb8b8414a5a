"""Log-normal and additive variability between subjects."""

from dataclasses import replace

import pytest
import torch

import torchmmx as mmx
from tests.design.models import vector
from torchmmx import design

TIMES = vector(0.5, 1, 3)
LINE = design.Experiment(
    lambda t, y, u, theta: theta[..., 1:] + 0 * y, {"y": lambda theta: theta[..., 0]},
    samples=TIMES, horizon=3, noise_std=0.5, variability=[0.3, 0.1],
)  # fmt: skip


@pytest.mark.parametrize(
    ("kinds", "scales"), [("additive", (1, 1)), (["lognormal", "additive"], (2, 1))]
)
def test_the_information_of_a_line_with_random_coefficients(kinds, scales):
    jacobian = torch.stack([TIMES**0, TIMES], dim=1)
    omega = torch.diag(vector(0.3, 0.1) * vector(*scales) ** 2)
    covariance = jacobian @ omega @ jacobian.T + 0.25 * torch.eye(3)
    found = design.information(replace(LINE, random_effects=kinds), {}, [2, -1])
    torch.testing.assert_close(found, jacobian.T @ covariance.inverse() @ jacobian)


def test_a_lognormal_parameter_must_be_positive_unless_it_is_shared(tmp_path):
    remedy = r'theta\[1\] can be .*random_effects="additive"'
    with pytest.raises(ValueError, match=remedy):
        design.evaluate(LINE, {}, mmx.Box([1, -0.1], [2, 1]))
    (tmp_path / "falling.csv").write_text("time,y\n0.5,4\n1,3\n3,1\n")
    with pytest.raises(ValueError, match=remedy):
        design.fit(LINE, {}, tmp_path / "falling.csv", [1, 1], starts=1, engine="collocation")
    assert design.information(replace(LINE, variability=[0.3, 0]), {}, [2, -1]).isfinite().all()


@pytest.mark.parametrize("kinds", ["normal", ["additive"], None])
def test_other_kinds_are_refused(kinds):
    with pytest.raises(ValueError, match="random_effects"):
        replace(LINE, random_effects=kinds)
