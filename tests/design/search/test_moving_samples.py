"""The shortcuts for moving a sample, against scoring and checking whole designs."""

import pytest
import torch

from tests.design.algebra import CRITERIA, draws
from torchmmx.design._describe.blocks import SAMPLES, Block
from torchmmx.design._search.moving_samples import Trials, _allowed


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
