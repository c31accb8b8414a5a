"""A working set with more peaks than the usual budgets hold."""

from functools import partial

import torch

import torchmmx as mmx
from experiments.long_filter import by_torchmmx
from torchmmx._inner import Maximizer


def test_a_crowded_run_resumes_bit_for_bit(monkeypatch, tmp_path):
    minimax, is_crowded, crowded = mmx.minimax, Maximizer.is_crowded, []

    def watched(maximizer, cases):
        crowded.append(is_crowded(maximizer, cases))
        return crowded[-1]

    def run(**options):
        crowded.clear()
        monkeypatch.setattr(mmx, "minimax", partial(minimax, **options))
        return by_torchmmx(151, seed=0, signed=True)

    monkeypatch.setattr(Maximizer, "is_crowded", watched)
    whole = run(max_iter=7)
    for stop in (5, 7):
        resumed = run(max_iter=stop, checkpoint=tmp_path / "run.pt")
    assert crowded[0] and resumed.iterations == 7
    assert torch.equal(resumed.x, whole.x)
    assert [r.value for r in resumed.history] == [r.value for r in whole.history]
