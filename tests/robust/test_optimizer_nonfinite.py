"""`MinimaxOptimizer` names the rows that it had to train without."""

import itertools
import math
import re
import warnings

import pytest
import torch
from pytest import approx

from tests.robust.test_optimizer import solved, train
from torchmmx import robust

STEPS = 120
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def loss(x):
    return (x - 2).square().sum()


@pytest.mark.parametrize(
    ("rows", "name"),
    [
        (lambda x: (loss(x), None, [x - 9, (100 * x).exp() - 1]), "ineq[1]"),
        (lambda x: (loss(x), None, x.expand(100_000).half().sum().float() - 1000), "ineq[0]"),
        (lambda x: (loss(x), x + math.inf), "eq[0]"),
        (lambda x: (loss(x), x - math.inf), "eq[0]"),
        (lambda x: ([loss(x), (100 * x).exp()],), "losses[1]"),
        (lambda x: ((100 * x).exp(),), "losses[0]"),
    ],
)
def test_an_overflow_is_named_at_once_and_is_an_error_if_it_lasts(rows, name):
    named = re.escape(f": {name}.")
    with pytest.warns(UserWarning, match=f"were infinite.*{named}") as caught:
        solved(rows, [1.0], 2)
    assert caught[0].filename.endswith("test_optimizer.py")
    with (
        pytest.warns(UserWarning, match="were infinite") as caught,
        pytest.raises(FloatingPointError, match=f"still infinite.*{named}"),
    ):
        solved(rows, [1.0], STEPS)
    assert len(caught) == 1


@pytest.mark.parametrize("overflows", [range(60), [30], [110]], ids=str)
def test_an_overflow_that_passes_is_a_warning_and_leaves_the_answer(overflows):
    steps = itertools.count()

    def rows(x):
        return loss(x), None, x - 9 + (math.inf if next(steps) in overflows else 0)

    with pytest.warns(UserWarning, match="were infinite") as caught:
        x, _ = solved(rows, [1.0], STEPS)
    assert len(caught) == 1 and x == approx([2], abs=0.02)


def test_a_loss_or_an_inequality_of_minus_infinity_is_no_fault():
    x, _ = solved(lambda x: ([loss(x), x - math.inf], None, x - math.inf), [1.0], STEPS)
    assert x == approx([2], abs=0.02)


def test_rows_that_no_batch_had_are_named_once_as_the_run_ends():
    def rows(x):
        return [loss(x), x + math.nan], x + math.nan, [x - 9, x + math.nan]

    with pytest.warns(UserWarning, match=r"every batch.*: losses\[1\], eq\[0\], ineq\[1\]\.") as w:
        solved(rows, [1.0], 160)
    assert len(w) == 1


def test_a_row_that_a_batch_had_before_the_run_was_resumed_is_not_named():
    _, first = solved(lambda x: (loss(x), None, x - 9), [1.0], 3)
    x = torch.ones(1, requires_grad=True)
    resumed = robust.MinimaxOptimizer([x])
    resumed.load_state_dict(first.state_dict())
    resumed.param_groups[0]["lr"] = 0.05
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(resumed, lambda: (loss(x), None, x + math.nan), STEPS)
    assert not caught and x.item() == approx(2, abs=0.02)
