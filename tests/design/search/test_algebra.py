"""Hand-written gradients and shortcuts, against the plain formulas and finite differences."""

import math
from fractions import Fraction

import pytest
import torch
from pytest import approx

from torchmmx import design
from torchmmx.design._describe.blocks import SAMPLES, Block
from torchmmx.design._describe.experiment import blocks
from torchmmx.design._measure.criteria import Criterion
from torchmmx.design._problem.cube import from_cube, to_cube
from torchmmx.design._problem.layout import Layout
from torchmmx.design._search.adam import ProjectedAdam
from torchmmx.design._search.moving_samples import Trials, _allowed

CRITERIA = [Criterion(n, subset, False) for n in "DAE" for subset in [(0, 1, 2, 3), (2, 0), (1,)]]


def draws(*shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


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
def test_trials_of_a_moved_sample_score_as_whole_designs_do(criterion):
    mixing = torch.eye(4, dtype=torch.float64)
    mixing[2:, 2:] = torch.tensor([[1, 1], [0, 1e-7]])  # the condition number of M is 1e14
    rows, rest, offset = draws(2, 3, 6, 2, 4) @ mixing, draws(2, 3, 1, 4) ** 2 @ mixing, draws(2, 3)
    scores = Trials(criterion, rows, rest, offset).scores(torch.tensor([[0, 4], [0, 4]]))
    for time in range(6):
        whole = torch.cat([rows[:, :, [0, 4, time]].flatten(2, 3), rest], dim=2).flatten(0, 1)
        expected = criterion.score(whole).view(2, 3) - offset
        torch.testing.assert_close(scores[..., time], expected, atol=1e-5, rtol=0)


def test_a_sample_may_move_wherever_all_gaps_hold():
    grid = torch.arange(12, dtype=torch.float64).repeat(300, 1)
    others = (12 * draws(300, 2)).long()
    allowed = _allowed(grid, others, Block.of_times(SAMPLES, [(2, 4)] * 4), grid[:, -1])
    for flags, kept in zip(allowed.tolist(), others.tolist(), strict=True):
        for time, flag in enumerate(flags):
            times = sorted([*kept, time])
            assert flag == all(2 <= b - a <= 4 for a, b in zip([0, *times], times, strict=False))
    assert allowed.any()


def test_the_cube_has_the_right_gradient_and_inverse_under_a_free_horizon():
    experiment = design.Experiment(
        lambda t, y, u, theta: -y,
        {"y": 1},
        controls={"u": design.Piecewise(0, 1, pieces=4, duration=(1, 4))},
        samples=design.Samples(5, gap=(0.5, 3)),
        horizon=design.Free(6, 12),
    )
    layout = Layout([blocks(experiment)], draws(0))
    z = draws(6, layout.size).requires_grad_()
    assert torch.autograd.gradcheck(lambda points: from_cube(layout, points), z)
    with torch.no_grad():
        designs = from_cube(layout, z)
        torch.testing.assert_close(to_cube(layout, designs), z)
    assert all(layout.constraints()["ineq"](x).max() <= 1e-12 for x in designs)


def test_samples_that_want_one_time_gather_around_it_and_draw_the_horizon_out():
    experiment = design.Experiment(
        lambda t, y, u, theta: -y,
        {"y": 1},
        samples=design.Samples(3, gap=(1, None)),
        horizon=design.Free(4, 12),
    )
    climber = ProjectedAdam(Layout([blocks(experiment)], draws(0)))
    x = torch.tensor([[4, 1, 2, 3]], dtype=torch.float64)
    for step in range(200):
        x = climber.stepped(x, (8 - x) * x.new_tensor([0, 1, 1, 1]), 0.2 * 0.98**step)
    assert x[0, 1:].tolist() == approx([7, 8, 9], abs=0.05) and x[0, 0] >= x[0, 3]
