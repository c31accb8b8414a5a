"""What counts as the same problem."""

import math

import pytest
import torch

from torchmmx._identity import difference


def tensor(*entries):
    return torch.tensor(entries, dtype=torch.float64)


@pytest.mark.parametrize(
    "now, other, same",
    [
        (0.1, float(torch.tensor(0.1, dtype=torch.float32)), True),
        (0.1, 0.10001, False),
        (math.nan, math.nan, True),
        (math.inf, 1e300, False),
        (2_000_000, 2_000_001, False),
        ([1.0], [1.0, 1.0], False),
        ({"old": 1, "new": 2}, {"old": 1}, True),
        (tensor(1, 1, 0), tensor(1, 1, 1e-9), True),
        (tensor(1, 1, 0), tensor(1, 1, 1e-4), False),
        (tensor(1), None, False),
    ],
)
def test_only_rounding_is_forgiven(now, other, same):
    assert difference({"part": now}, {"part": other}) == (None if same else "part")


def test_with_rtol_a_small_entry_counts_as_much_as_a_large_one():
    now = {"bounds": [tensor(1, 1, 1e-9)]}
    assert difference(now, {"bounds": [tensor(1, 1, 2e-9)]}, rtol=1e-6) == "bounds"
    assert difference(now, {"bounds": [tensor(1 + 1e-7, 1, 1e-9)]}, rtol=1e-6) is None
