"""No search changes a model's buffers, even those that move in eval mode."""

import copy

import pytest
import torch
from torch import nn

from tests.robust.models import mlp, sample
from torchmmx import robust

QUICK = {"steps": 3, "restarts": 1}


class Drifting(nn.Module):
    """Each call adds its own number to the first logit, so only the first call adds nothing."""

    def __init__(self, way):
        super().__init__()
        self.way, self.size = way, 1
        self.register_buffer("calls", torch.zeros(1))

    def forward(self, logits):
        assert len(self.calls) == self.size
        shifted = logits + self.calls.sum() * torch.tensor([1.0, 0, 0])
        if self.way == "in place":
            self.calls += 1
        elif self.way == "replaced":
            self.calls = self.calls + 1
        else:
            self.size += 1
            self.calls.resize_(self.size).fill_(1)
        return shifted


@pytest.mark.parametrize("way", ["in place", "replaced", "resized"])
@pytest.mark.parametrize("hidden", [False, True])
def test_every_pass_meets_the_stored_buffers_and_they_stay(way, hidden):
    plain, batch = mlp(6, 3), sample(8, 6)
    shelf = {"net": nn.Sequential(plain, Drifting(way))}
    model = (lambda x: shelf["net"](x)) if hidden else shelf["net"]
    calls = shelf["net"][1].calls
    with torch.inference_mode():
        found = robust.evaluate(model, [batch], 0.1, progress=False, **QUICK)
    assert found == robust.evaluate(plain, [batch], 0.1, progress=False, **QUICK)
    worst = robust.attack(model, *batch, 0.1, **QUICK)
    assert torch.equal(worst, robust.attack(plain, *batch, 0.1, **QUICK))
    assert shelf["net"][1].calls is calls and calls.tolist() == [0]
    assert robust.AdversarialLoss(0.1)(model, *batch) == robust.AdversarialLoss(0.1)(plain, *batch)
    assert shelf["net"][1].calls[0] == 1  # by the training pass alone


@pytest.mark.filterwarnings("ignore")  # of deprecation, and of the quantiser's rounding
@pytest.mark.parametrize("kind", ["FakeQuantize", "FusedMovingAvgObsFakeQuantize"])
def test_a_quantiser_keeps_its_scale(kind):
    quantiser = getattr(pytest.importorskip("torch.ao.quantization"), kind)()
    model, (inputs, labels) = mlp(6, 3).append(quantiser), sample(8, 6)
    model(inputs)
    state = copy.deepcopy(model.state_dict())
    robust.attack(model, inputs + 1, labels, 0.1, steps=1, restarts=1)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


def test_buffers_come_back_after_an_error():
    model, (inputs, labels) = mlp(6, 3).append(Drifting("in place")), sample(8, 6)
    with pytest.raises(ValueError, match="class index"):
        robust.attack(model, inputs, labels + 5, 0.1)
    assert model[1].calls == 0


def test_a_search_spoils_neither_an_earlier_graph_nor_a_lazy_layer():
    model, batch = mlp(6, 8, 3, norm=True).eval(), sample(8, 6)
    earlier = model(batch[0]).sum()
    model.append(nn.LazyBatchNorm1d())
    (earlier + robust.AdversarialLoss(0.1)(model, *batch)).backward()
    assert model[0].weight.grad.any() and model[-1].num_features == 3
