"""A seeded part of torch's own catalogue. `python -m experiments.proofs.catalogue` runs it all."""

import random
from collections import Counter

import pytest
import torch

from experiments.proofs import catalogue, samples
from torchmmx._proof import functions, rules

# These run in every dtype, since whole numbers have their own promotion and wrapping in each.
ALWAYS = {"lt", "cumsum", "sub", "nn.functional.upsample_bilinear"}


@pytest.fixture(scope="module")
def operations():
    return samples.operations()


def assert_sound(found):
    counts = Counter()
    for case, outcome, details in found:
        assert outcome not in ("unsound", "crashed"), (case.name, case.dtype, details)
        counts[outcome] += 1
    assert counts["enclosed"] > counts["refused"] + counts["unbounded"]


@pytest.mark.parametrize("dtype", samples.DTYPES, ids=str)
def test_operations_are_enclosed_or_refused_by_name(operations, dtype):
    supported = [op for op in operations if dtype in op.supported_dtypes("cpu")]
    chosen = random.Random(str(dtype)).sample(supported, 30)
    chosen += [op for op in supported if op.name in ALWAYS]
    assert_sound(catalogue.outcomes(chosen, [dtype], count=1, seed=0))


def test_the_catalogue_notices_a_wrong_rule(operations, monkeypatch):
    monkeypatch.setitem(rules.ELEMENTWISE, "tanh", functions.atan)
    chosen = [op for op in operations if op.name == "tanh"]
    found = catalogue.outcomes(chosen, [torch.float64], count=1, seed=0)
    assert [outcome for _, outcome, _ in found] == ["unsound"]
