"""A time limit or a signal ends any long stretch of calls of f."""

import signal
import time

import pytest
import torch

import torchmmx as mmx
from tests.solver.cases import UNIT, vector
from torchmmx._inner import Interruption


def distance(x, y):
    return (x - y).square().sum(1)


@pytest.mark.parametrize("calls", [2, 100, 300, 2000], ids=["probe", "pool", "ascent", "last"])
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_run_ends_soon_with_a_point_and_its_true_value(monkeypatch, status, calls):
    """From call number `calls` on there is a reason to stop, and each call takes 0.1 s."""
    made = 0

    def f(x, y):
        nonlocal made
        made += 1
        if made == calls and status == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return distance(x, y)

    monkeypatch.setattr(time, "monotonic", lambda: 0 if made < calls else 5 + (made - calls) / 10)
    limit = 5 if status == "time_limit" else None
    result = mmx.minimax(f, vector(3.0), UNIT, max_time=limit, max_batch=1)
    assert result.status == status and "worse case may exist" in result.message
    assert made < calls + 64  # a whole search would take hundreds or thousands
    assert result.value == pytest.approx(float(distance(result.x, result.maximizers).max()))
    assert torch.is_grad_enabled()


def test_the_search_alone_never_passes_a_sample_off_as_the_worst_case():
    def f(x, y):
        if y.requires_grad:  # the pool has been scored, and the ascents begin
            raise Interruption
        return distance(x, y)

    with pytest.raises(Interruption):
        mmx.worst_case(f, vector(3.0), UNIT)
