"""The kink test of a costly f takes a few wide calls, and can still fail."""

import pytest
import torch
from pytest import approx

import torchmmx as mmx
from torchmmx._inner import RowWise
from torchmmx._solver.termination import limits, status

UNIT = mmx.Box([0.0], [1.0])


class Kinks(RowWise):
    """Σ |xᵢ − xᵢ₊₁| + Σ (xᵢ − 1)² / 10, which is 0 at x = 1. A `cliff` at x₀ = 0 bars the way."""

    noise, negligible = 1e-8, 1e-4

    def __init__(self, cliff):
        self.cliff, self.calls = cliff, 0

    def __call__(self, x, y):
        self.calls += 1
        smooth = (x - 1).square().sum(1) / 10 - (y[:, 0] - 0.5).square()
        return x.diff(dim=1).abs().sum(1) + smooth + self.cliff * (x[:, 0] > 0)


@pytest.mark.parametrize("cliff", [0, 50])
def test_it_passes_on_many_kinks_and_fails_on_a_slope_within_its_bound(monkeypatch, cliff):
    f, kink_test, tests = Kinks(cliff), status.kink_test, []

    def counted(current):
        before = f.calls
        passed = kink_test(current)
        tests.append((passed, f.calls - before))
        return passed

    monkeypatch.setattr(status, "kink_test", counted)
    result = mmx.minimax(f, torch.linspace(-2, -1, 8, dtype=torch.float64), UNIT)
    assert tests[-1][0] == result.success == (not cliff)
    assert max(calls for _, calls in tests) <= 3 * limits._LEAST_WIDE_SAMPLES
    assert cliff or result.value == approx(0, abs=2e-3)
