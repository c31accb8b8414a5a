"""The shortcuts for moving a sample, against scoring and checking whole designs."""

import pytest
import torch

from tests.design.algebra import CRITERIA, draws
from torchmmx import design
from torchmmx.design._describe.blocks import SAMPLES, Block
from torchmmx.design._problem import Score, StudyOptions, make_study
from torchmmx.design._search.moving_samples import Trials, _allowed, _on_grid, _with_effects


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


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_a_failed_scenario_spoils_no_other_trials(criterion):
    rows, rest = draws(1, 2, 6, 2, 4), draws(1, 2, 1, 4)
    rows[0, 0] = torch.nan
    scores = Trials(criterion, rows, rest, 0 * draws(1, 2)).scores(torch.tensor([[0, 4]]))
    assert scores[0, 0].isnan().all() and scores[0, 1].isfinite().all()


def test_a_sample_may_move_wherever_all_gaps_hold():
    grid = torch.arange(12, dtype=torch.float64).repeat(300, 1)
    others = (12 * draws(300, 2)).long()
    allowed = _allowed(grid, others, Block.of_times(SAMPLES, [(2, 4)] * 4), grid[:, -1])
    for flags, kept in zip(allowed.tolist(), others.tolist(), strict=True):
        for time, flag in enumerate(flags):
            times = sorted([*kept, time])
            assert flag == all(2 <= b - a <= 4 for a, b in zip([0, *times], times, strict=False))
    assert allowed.any()


@pytest.mark.parametrize("options", [{"relative": True}, {"target": lambda theta: theta.prod(-1)}])
def test_trials_among_subjects_and_responses_score_as_whole_designs_do(options):
    experiment = design.Experiment(
        lambda t, y, u, theta: -theta * y,
        {"a": 1, "b": 2},
        samples={"b": [1, 3], "a": design.Samples(2)},
        horizon=9,
        subjects=5,
        variability=[[0.3, 0.1], [0.1, 0.2]],
    )
    study = make_study(experiment, [0.5, 0.2], StudyOptions(**options))
    score, theta, grid = Score(study, "compiled", 1e-9), study.nominal[None], 9 * draws(1, 4)
    slot = study.layout.slots[-1]
    rows, rest = _on_grid(score, study.layout.unpack(grid[:, :2]), slot, grid, theta)
    criterion, slopes = _with_effects(study.criterion, theta, 2)
    trials = Trials(criterion, rows[None], rest[None], 0 * theta[:, :1], slopes[None])
    expected = score(torch.stack([grid[0, [0] * 4], grid[0]], dim=1), theta.expand(4, -1))
    torch.testing.assert_close(trials.scores(torch.tensor([[0]]))[0, 0], expected)
