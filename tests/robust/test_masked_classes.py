"""Classes that are masked with -inf count for nothing: the truth is the model without them."""

import pytest
import torch
from torch import nn

from tests.robust.models import mlp, sample
from torchmmx import robust

MASK = torch.tensor([0, 0, 0, -torch.inf, -torch.inf])


@pytest.mark.parametrize("method", ["madry", "trades"])
@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss(reduction="none")], ids=str)
@pytest.mark.parametrize("tokens", [(), (4,)])
def test_the_loss_and_its_gradient_are_those_of_the_live_classes(method, loss, tokens):
    net, inputs = mlp(6, 5), sample(8, *tokens, 6)[0]
    labels = inputs[..., :3].argmax(-1)

    def value_and_gradient(head):
        criterion = robust.AdversarialLoss(0.1, method=method, loss=loss)
        value = criterion(lambda x: head(net(x)).movedim(-1, 1), inputs, labels)
        return value, torch.autograd.grad(value, net[0].weight)

    expected = value_and_gradient(lambda logits: logits[..., :3])
    torch.testing.assert_close(value_and_gradient(lambda logits: logits + MASK), expected)


def test_the_scores_are_those_of_the_live_classes():
    net, batches = mlp(6, 5), [sample(16, 6)]
    masked, cut = (
        robust.evaluate(model, batches, 0.05, steps=5, progress=False)
        for model in (lambda x: net(x) + MASK, lambda x: net(x)[:, :3])
    )
    assert masked.robust_accuracy == cut.robust_accuracy
    assert masked.worst_loss == pytest.approx(cut.worst_loss, rel=1e-3)
