import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from tests.robust.models import mlp
from torchmmx import robust


class Jittered(Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return torch.tensor([random.random(), np.random.rand(), torch.rand(())]).float(), 0, index


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_every_pass_draws_the_same_and_leaves_the_generators_alone(options):
    loader, model = DataLoader(Jittered(), 2, **options), mlp(3, 2)
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    f = robust.LoaderGroupLoss(loader, 4)
    first, second = (f(model, torch.arange(4)) for _ in range(2))
    assert torch.equal(first, second) and len(first.unique()) == 4
    assert before == (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
    )
    assert loader.persistent_workers == bool(options)
