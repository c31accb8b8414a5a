import pytest
from torch.utils.data import DataLoader, TensorDataset

import torchmmx as mmx
from tests.device_check import count_host_reads, strict_device
from tests.robust.models import mlp, sample
from torchmmx import robust


@pytest.mark.parametrize(("norm", "method"), [("linf", "madry"), ("l2", "trades")])
def test_the_minibatch_route_stays_on_the_device(norm, method, device):
    model, batch = mlp(6, 8, 3, norm=True).to(device), sample(8, 6)
    inputs, labels = (part.to(device) for part in batch)
    with strict_device():
        adversarial = robust.AdversarialLoss(0.1, norm, (0, 1), method=method, reduction="none")
        worst_group = robust.WorstGroupLoss(3)
        for count in (4, 8):
            loss = worst_group(adversarial(model, inputs[:count], labels[:count]), labels[:count])
            loss.backward()
            adversarial.load_state_dict(adversarial.state_dict())
        result = robust.evaluate(model, [batch], 0.01, norm, steps=2, restarts=1, progress=False)
    assert loss.device == worst_group.weights.device == device
    assert result.worst_loss > result.clean_loss


def test_the_loader_losses_stay_on_the_device(device):
    model, (inputs, labels) = mlp(6, 3).to(device), sample(8, 6)
    loader = DataLoader(TensorDataset(inputs, labels, labels), batch_size=5, shuffle=True)
    shifted = robust.LoaderLoss(
        loader, lambda m, batch, y: m(batch[0] + y[:, None]).square().sum(2)
    )
    grouped = robust.LoaderGroupLoss(loader, 3)
    for f, y in ((grouped, mmx.Finite(3)), (shifted, mmx.Box([0], [1]))):
        with strict_device():
            result = mmx.minimax(f, model, y, max_iter=2)
        assert result.value < result.history[0].value and result.maximizers.device == device


@pytest.mark.parametrize("method", ["madry", "trades"])
def test_host_reads_do_not_grow_with_the_steps(method):
    model, (inputs, labels), counts = mlp(6, 8, 3), sample(8, 6), []
    for steps in (1, 10):
        with count_host_reads() as training:
            robust.AdversarialLoss(0.1, method=method, steps=steps)(model, inputs, labels)
        with count_host_reads() as attacking:
            robust.attack(model, inputs, labels, 1e-4, steps=steps, restarts=2)
        counts.append((training.count, attacking.count))
    assert counts[0] == counts[1] and max(counts[0]) <= 12
