"""The criteria and their closed-form gradients, against the plain formulas."""

import math
from fractions import Fraction

import pytest
import torch
from pytest import approx

from tests.design.algebra import CRITERIA, draws
from torchmmx.design._measure.criteria import Criterion


def plain_score(criterion, rows):
    subset = list(criterion.subset)
    variances = torch.linalg.eigvalsh((rows.mT @ rows).inverse()[..., subset, :][..., subset])
    scores = {"D": variances.prod(-1), "A": variances.sum(-1), "E": variances[..., -1]}
    return -scores[criterion.name].log()


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_a_criterion_and_its_gradient_match_the_plain_formula(criterion):
    rows = (draws(3, 7, 4) * draws(4)).requires_grad_()
    scores, expected = criterion.score(rows), plain_score(criterion, rows)
    torch.testing.assert_close(scores, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(each @ draws(3), rows) for each in (scores, expected))
    )


def test_the_gradient_keeps_its_digits_where_the_matrix_itself_has_none():
    rows = torch.tensor([[[1, 1], [1, 1 + 1e-9]]], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(Criterion("D", (0, 1), False).score(rows).sum(), rows)
    a, b, c, d = map(Fraction, rows.flatten().tolist())
    exact = [float(2 * entry / (a * d - b * c)) for entry in (d, -c, -b, a)]
    assert gradient.flatten().tolist() == approx(exact, rel=1e-4)


@pytest.mark.parametrize("criterion", CRITERIA[::3], ids=str)
def test_a_failed_member_has_no_gradient_and_spoils_no_other(criterion):
    rows = draws(2, 7, 4)
    rows[0, 0, 0] = math.nan
    scores = criterion.score(rows.requires_grad_())
    (gradient,) = torch.autograd.grad(scores.sum(), rows)
    assert scores.isnan().tolist() == [True, False]
    assert not gradient[0].any() and gradient[1].isfinite().all() and gradient[1].all()


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_a_tangent_touches_the_criterion_and_lies_above_it_elsewhere(criterion):
    rows = draws(40, 7, 4) * draws(4)
    unit = plain_score(criterion, rows[:1]) - 1
    values = ((plain_score(criterion, rows) - unit) / criterion.degree).exp()
    bounds = (rows @ criterion.tangent(rows[:1], draws(1, 4), unit)).square().sum((1, 2))
    torch.testing.assert_close(bounds[0], values[0])
    assert (bounds[1:] > values[1:]).all()
