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


def test_the_worst_loss_is_that_of_the_worst_corner():
    generator = torch.Generator().manual_seed(0)
    weight, inputs = (torch.randn(n, 8, generator=generator) for n in (5, 60))
    logits = 0.3 * inputs @ weight.T
    labels = logits.argmax(1)
    corners = 0.04 * torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 8)
    everywhere = (logits[:, None] + corners @ weight.T).mT
    losses = F.cross_entropy(everywhere, labels[:, None].expand(-1, 256), reduction="none")
    batches = [(0.3 * inputs, labels)]
    result = robust.evaluate(lambda x: x @ weight.T, batches, 0.04, restarts=0, progress=False)
    assert result.worst_loss == pytest.approx(losses.amax(1).mean().item(), rel=1e-3)


@pytest.mark.parametrize(
    "finish", [lambda z: z, lambda z: (z / 1).log_softmax(-1), lambda z: z.mT.contiguous()]
)
def test_as_many_tokens_as_classes(finish):
    layer, inputs = mlp(6, 4)[0], sample(12, 6)[0].view(3, 4, 6)
    logits = layer(inputs).detach()
    labels = logits.argmax(-1)
    expected = F.cross_entropy(logits.mT, labels).item()

    def model(x):
        return finish(layer(x))

    result = robust.evaluate(model, [(inputs, labels)], 0.0, steps=1, restarts=0, progress=False)
    assert result.clean_accuracy == 1
    assert result.clean_loss == pytest.approx(expected)
    for method in ("madry", "trades"):
        value = robust.AdversarialLoss(0.0, method=method)(model, inputs, labels)
        assert value.item() == pytest.approx(expected, abs=1e-5)


def test_a_function_does_not_pair_an_output_with_other_targets():
    model, inputs = mlp(6, 1), sample(8, 6)[0]
    batches = [(inputs, model(inputs).detach()[:, 0] + 1)]
    result = robust.evaluate(
        model, batches, 0.1, loss=lambda a, b: (a - b).square(), steps=2, progress=False
    )
    assert result.clean_loss == pytest.approx(1)
    assert result.worst_loss == pytest.approx((1 + 0.1 * model[0].weight.abs().sum().item()) ** 2)


@pytest.mark.parametrize(("norm", "eps"), [("linf", 0.1), ("l2", 0.4)])
def test_an_eps_that_the_dtype_loses_is_named(norm, eps):
    model, (inputs, labels) = mlp(6, 3).bfloat16(), sample(8, 6)
    inputs = (inputs + 100).bfloat16()
    with pytest.warns(UserWarning, match="rounded away"):
        robust.evaluate(model, [(inputs, labels)], eps, norm, steps=1, restarts=0, progress=False)
    with pytest.warns(UserWarning, match="rounded away"):
        robust.AdversarialLoss(eps, norm)(model, inputs, labels)


def test_a_random_model_gets_its_expected_accuracy():
    def model(x):
        return 0.01 * x + torch.randn_like(x)

    batches = [(torch.zeros(500, 3), torch.zeros(500, dtype=torch.long))]
    with pytest.warns(UserWarning, match="random"):
        result = robust.evaluate(model, batches, 0.0, steps=1, restarts=0, progress=False)
    assert result.robust_accuracy == pytest.approx(1 / 3, abs=0.025)
    assert result.worst_loss == pytest.approx(result.clean_loss, rel=0.05)
