import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.robust.models import mlp, sample
from torchmmx import robust


def test_uneven_batches_give_the_closed_form(capsys):
    model, (inputs, labels) = mlp(6, 1), sample(50, 6, classes=2)
    loader = DataLoader(TensorDataset(inputs, labels, labels), batch_size=16)
    result = robust.evaluate(model, loader, 0.1, steps=2, restarts=0)
    clean = ((1 - 2 * labels) * model(inputs)[:, 0]).detach()
    worst = clean + 0.1 * model[0].weight.detach().abs().sum()
    assert result.examples == 50
    assert result.clean_accuracy == int((clean < 0).sum()) / 50
    assert result.robust_accuracy == int((worst < 0).sum()) / 50 < result.clean_accuracy
    assert result.clean_loss == pytest.approx(F.softplus(clean).mean().item())
    assert result.worst_loss == pytest.approx(F.softplus(worst).mean().item())
    assert "4/4" in capsys.readouterr().err


def test_a_regression_has_losses_and_no_accuracy(capsys):
    model, inputs = mlp(6, 1), sample(8, 6)[0]
    batches, loss = [(inputs, model(inputs).detach() + 1)], nn.L1Loss(reduction="none")
    result = robust.evaluate(model, batches, 0.1, loss=loss, steps=2, progress=False)
    assert result.clean_accuracy is None and result.robust_accuracy is None
    assert result.worst_loss == pytest.approx(1 + 0.1 * model[0].weight.abs().sum().item())
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("loader", "error", "words"),
    [
        (DataLoader(TensorDataset(torch.zeros(0, 6), torch.zeros(0))), ValueError, "no examples"),
        ([torch.zeros(2, 6)], TypeError, r"\(inputs, targets\)"),
    ],
)
def test_a_bad_loader_is_named(loader, error, words):
    with pytest.raises(error, match=words):
        robust.evaluate(mlp(6, 3), loader, 0.1, progress=False)
