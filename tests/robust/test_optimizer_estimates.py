"""The running estimates of `MinimaxOptimizer`, against what they estimate."""

from itertools import pairwise

import pytest
import torch
from pytest import approx

from torchmmx.robust._optimizer.estimates import GradientSketches, RowValues, TuningSchedule

LIKE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("block", [1, 7, 42])
def test_a_summary_of_many_batches_skips_those_that_lack_a_row(block):
    table = torch.randn(42, 3, generator=torch.Generator().manual_seed(0), dtype=LIKE.dtype)
    table[torch.arange(42) % 3 != 2, 1] = torch.nan
    table[:, 2] = torch.inf
    values = RowValues(3, LIKE)
    for batches in table.split(block):
        for batch in batches:
            values.add(batch, torch.eye(3).to(LIKE))
        values.summarise()
    for row, seen in enumerate([table[:, 0], table[2::3, 1]]):
        variance = seen.diff(n=2).square().sum() / (6 * len(seen))
        assert values.covariance[row, row].item() == approx(variance.item())
        assert values.mean[row].item() == approx(seen[-1].item())
    assert values.gap.tolist() == approx([1, 3, 1])
    assert values.current.tolist() == [True, True, False]


def test_rows_that_turn_together_keep_the_angle_between_them():
    gradients, both = GradientSketches(2, LIKE), torch.arange(2)
    for pair in ([[1, 0, 0], [1, 0, 0.01]], [[0, 1, 0], [0, 1, 0.01]]):
        sketches = torch.stack([gradients.fold(LIKE.new_tensor(row), 0) for row in pair])
        gradients.update(both, sketches, LIKE.new_ones(2), both >= 0)
    assert gradients.gram.flatten().tolist() == approx([1, 1, 1, 1.0001])


def test_a_warm_restart_is_tuned_for_at_once():
    schedule, tuned = TuningSchedule(), []
    for step, lr in enumerate([1e-6] * 610 + [0.1] * 10):
        schedule.begin_step(3, lr)
        tuned += [step] * schedule.tuning
        schedule.end_step(3, lr)
    assert tuned[-2:] == [601, 610]


def test_the_sketches_of_a_gradient_s_parts_add_up_to_that_of_the_whole():
    sketches = GradientSketches(1, LIKE)
    width = sketches.sketches.shape[1]
    whole = torch.randn(3 * width + 5, generator=torch.Generator().manual_seed(0), dtype=LIKE.dtype)
    expected = LIKE.new_zeros(width).index_add(0, torch.arange(len(whole)) % width, whole)
    cuts = [0, 7, width + 7, width + 7, 3 * width + 1, len(whole)]
    found = sum(sketches.fold(whole[start:end], start) for start, end in pairwise(cuts))
    torch.testing.assert_close(found, expected)
