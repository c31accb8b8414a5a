import math

import pytest
import torch

from torchmmx import robust


def test_one_step_by_hand():
    criterion, losses = robust.WorstGroupLoss(2, 0.5), torch.tensor([1.0, 3, 4]).requires_grad_()
    loss = criterion(losses, torch.tensor([0, 0, 1]))
    loss.backward()
    first = 1 / (1 + math.e)
    assert loss.item() == pytest.approx(2 * first + 4 * (1 - first))
    assert losses.grad.tolist() == pytest.approx([first / 2, first / 2, 1 - first])


def test_converges_to_the_minimax_point_rather_than_the_mean():
    centers, groups = torch.tensor([0.0] * 9 + [2.0]), torch.tensor([0] * 9 + [1])
    x = torch.zeros((), requires_grad=True)
    criterion, optimizer = robust.WorstGroupLoss(["many", "few"], 0.1), torch.optim.SGD([x], 0.1)
    for _ in range(200):
        optimizer.zero_grad()
        criterion((x - centers) ** 2, groups).backward()
        optimizer.step()
    assert x.item() == pytest.approx(1, abs=1e-3)


def test_a_rare_group_with_the_worst_loss_gains_weight():
    criterion = robust.WorstGroupLoss(2, 0.1)
    for step in range(50):
        count = 1 if step % 10 else 2
        criterion(torch.tensor([1.0, 2.0])[:count], torch.arange(count))
    assert criterion.weights[1] > 0.99


def test_an_empty_group_and_a_huge_loss_give_no_nan_and_are_forgotten():
    criterion, groups = robust.WorstGroupLoss(3, 1.0), torch.tensor([0, 1])
    losses = torch.tensor([1e4, 1.0], requires_grad=True)
    loss = criterion(losses, groups)
    loss.backward()
    assert loss.item() == pytest.approx(1e4) and losses.grad.isfinite().all()
    for _ in range(30):
        criterion(torch.tensor([1.0, 2.0]), groups)
    assert criterion.weights.argmax() == 1


def test_an_overflow_does_not_poison_the_weights():
    criterion = robust.WorstGroupLoss(2)
    criterion(torch.tensor([torch.inf, 1.0], dtype=torch.float16), torch.arange(2))
    assert criterion.weights.tolist() == [0.5, 0.5]


def test_eval_mode_keeps_the_weights():
    criterion = robust.WorstGroupLoss(2).eval()
    assert criterion(torch.tensor([1.0, 5.0]), torch.arange(2)) == 3
    assert criterion.weights.tolist() == [0.5, 0.5]


def test_a_call_in_inference_mode_does_not_break_training_or_loading():
    criterion, losses = robust.WorstGroupLoss(2), torch.ones(2, requires_grad=True)
    with torch.inference_mode():
        criterion(torch.ones(2), torch.arange(2))
    criterion.load_state_dict(robust.WorstGroupLoss(2).state_dict())
    criterion(losses, torch.arange(2)).backward()
    assert losses.grad.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("losses", "groups", "words"),
    [(1.0, [0], 'reduction="none"'), ([1.0], [2], "from 0 to 1"), ([1.0], [0.5], "whole numbers")],
)
def test_bad_input_is_named(losses, groups, words):
    with pytest.raises(ValueError, match=words):
        robust.WorstGroupLoss(2)(torch.tensor(losses), torch.tensor(groups))


def test_a_group_that_most_batches_lack_gets_its_weight_on_average():
    criterion, gradient = robust.WorstGroupLoss(2, 0), torch.zeros(2)
    for step in range(1, 201):
        count, losses = 1 if step % 10 else 2, torch.ones(2, requires_grad=True)
        criterion(losses[:count], torch.arange(count)).backward()
        gradient += losses.grad * (step > 100) / 100
    assert gradient.tolist() == pytest.approx([0.5, 0.5])


def test_a_group_that_is_gone_does_not_take_all_the_weight():
    criterion = robust.WorstGroupLoss(2, 0.1)
    criterion(torch.tensor([1.0, 2.0]), torch.arange(2))
    for _ in range(200):
        loss = criterion(torch.ones(1), torch.arange(1))
    assert loss > 0.3
