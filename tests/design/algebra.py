"""Inputs for the tests of gradients and shortcuts."""

import torch

from torchmmx.design._measure import Criterion

CRITERIA = [Criterion(n, subset, False) for n in "DAE" for subset in [(0, 1, 2, 3), (2, 0), (1,)]]


def draws(*shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
