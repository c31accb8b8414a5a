"""`AdversarialLoss` on a model that FSDP2 shards. Run as a module, this file is one rank."""

from unittest.mock import Mock

import pytest
import torch

from tests.robust.models import mlp, sample
from tests.robust.test_optimizer_ranks import as_rank, results_of_two_ranks, sharded
from torchmmx import robust
from torchmmx.robust._optimizer.shards import whole


def gradients(model, criteria):
    """Of the mean loss over `criteria`, which maps a rank to its criterion."""
    for rank, criterion in criteria.items():
        (criterion(model, *sample(8, 6, seed=rank)) / len(criteria)).backward()
    return torch.cat([whole(parameter.grad).flatten() for parameter in model.parameters()])


@pytest.mark.skipif(torch.__version__ < "2.6", reason="FSDP2 is not public")
def test_ranks_that_need_different_passes_all_take_the_most_steps(tmp_path):
    criteria = {rank: robust.AdversarialLoss(0.5, "l2", steps=3) for rank in (0, 1)}
    expected = gradients(mlp(6, 8, 3), criteria)
    for found in results_of_two_ranks("tests.robust.test_sharded_losses", tmp_path):
        torch.testing.assert_close(found, expected)


def main(rank):
    criterion = robust.AdversarialLoss(0.5, "l2", steps=1 + 2 * rank, writer=Mock())
    return gradients(sharded(mlp(6, 8, 3)), {rank: criterion})


if __name__ == "__main__":
    as_rank(main)
