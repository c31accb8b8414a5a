import pytest
import torch
from sklearn.datasets import load_digits

from tests.robust.models import fit, mlp


@pytest.fixture(scope="session")
def digits():
    data = load_digits()
    return torch.tensor(data.data, dtype=torch.float32) / 16, torch.tensor(data.target)


@pytest.fixture(scope="session")
def classifier(digits):
    """Trained without an adversary. Shared, so a test that changes it takes a copy."""
    inputs, labels = digits
    return fit(mlp(64, 32, 10), inputs[:1200], labels[:1200], epochs=10)


@pytest.fixture
def held_out(digits):
    return digits[0][1200:1400], digits[1][1200:1400]
