"""Models, batches and tasks as people write them."""

import copy
from collections import UserDict
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.robust.models import mlp, sample
from torchmmx import robust

pytestmark = pytest.mark.filterwarnings("error")
both_methods = pytest.mark.parametrize("method", ["madry", "trades"])
QUICK = {"steps": 4, "restarts": 2}
score = partial(robust.evaluate, progress=False, **QUICK)


class Encoder(nn.Module):
    """The interface of a Hugging Face text classifier, on a linear model."""

    def __init__(self):
        super().__init__()
        self.head = mlp(4, 2)

    def forward(self, input_ids=None, attention_mask=None, inputs_embeds=None):
        return SimpleNamespace(logits=self.head((inputs_embeds * attention_mask[..., None]).sum(1)))


@pytest.fixture
def text():
    """The model, embeddings, mask, labels, and the wrong class's exact lead at eps=0.05."""
    model, inputs = Encoder(), 2 * sample(40, 5, 4)[0] - 1
    mask = torch.arange(5) <= torch.arange(40)[:, None] % 5
    logits = model(attention_mask=mask, inputs_embeds=inputs).logits.detach()
    reach = 0.05 * mask.sum(1) * model.head[0].weight.detach().diff(dim=0).abs().sum()
    return model, inputs, mask, logits.argmax(1), reach - logits.diff()[:, 0].abs()


def test_a_mask_follows_its_rows_however_it_is_passed(text):
    model, inputs, mask, labels, lead = text
    side = {"attention_mask": mask}
    batch = UserDict(inputs_embeds=inputs, labels=labels, index=torch.arange(40), **side)
    found = [
        score(lambda x: model(inputs_embeds=x, **side), [(inputs, labels)], 0.05),
        score(lambda x: model(None, mask[: len(x)], x), [(inputs, labels)], 0.05),
        score(model, [batch], 0.05),
        score(
            lambda x, **side: model(inputs_embeds=x, **side),
            [batch],
            0.05,
            unpack=lambda batch: (batch["inputs_embeds"], batch["labels"], side),
        ),
    ]
    for each in found:
        assert 0 < each.robust_accuracy == int((lead < 0).sum()) / 40 < 1
        assert each.worst_loss == pytest.approx(F.softplus(lead).mean().item())


@both_methods
def test_training_with_a_mask_in_side_inputs_or_in_a_closure(text, method):
    model, inputs, mask, labels, lead = text
    make = partial(robust.AdversarialLoss, 0.05, method=method, reduction="none")
    passed = make()(lambda x, m: model(None, m, x), inputs, labels, side_inputs={"m": mask})
    torch.testing.assert_close(passed, make()(lambda x: model(None, mask, x), inputs, labels))
    if method == "madry":
        torch.testing.assert_close(passed, F.softplus(lead))


@pytest.mark.parametrize(
    "pack",
    [lambda z: (z, None), lambda z: {"logits": z, "h": 1}, lambda z: z[..., None], torch.squeeze],
)
@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("method", ["madry", "trades"])
def test_outputs_in_any_wrapping(pack, count, method):
    net, batch = mlp(6, 3), sample(count, 6)
    models = net, lambda x: pack(net(x))
    assert score(models[0], [batch], 0.1) == score(models[1], [batch], 0.1)
    torch.testing.assert_close(
        *(robust.AdversarialLoss(0.1, method=method)(m, *batch) for m in models)
    )


@both_methods
def test_a_loss_gets_the_whole_outputs_or_else_the_logits(method):
    net, batch, entropy = mlp(6, 3), sample(6, 6), nn.CrossEntropyLoss(reduction="none")
    expected = robust.AdversarialLoss(0.1, method=method, loss=entropy)(net, *batch)
    for loss in (entropy, lambda outputs, targets: entropy(outputs[0], targets)):
        criterion = robust.AdversarialLoss(0.1, method=method, loss=loss)
        torch.testing.assert_close(criterion(lambda x: (net(x), x), *batch), expected)


@pytest.mark.parametrize(
    ("ignored", "loss"),
    [
        (-100, None),
        (255, nn.CrossEntropyLoss(reduction="none", ignore_index=255)),
        (2, lambda z, t: F.cross_entropy(z, t, reduction="none", ignore_index=2)),
    ],
)
def test_a_segmentation_counts_the_labelled_pixels(ignored, loss):
    pixel, inputs = mlp(4, 2), 4 * sample(6, 4, 5, 5)[0] - 2

    def model(x):
        return F.pad(pixel(x.movedim(1, -1)), (0, 1), value=-9.0).movedim(-1, 1)

    logits = model(inputs).detach()
    kept = sample(6, 5, 5, seed=1)[0] < torch.linspace(0, 1, 6)[:, None, None]
    labels = logits.argmax(1).where(kept, ignored)
    safe = (logits[:, 0] - logits[:, 1]).abs() > 0.2 * pixel[0].weight.diff(dim=0).abs().sum()
    mean = F.cross_entropy(logits, labels, ignore_index=ignored)
    found = score(model, zip(inputs.split(4), labels.split(4), strict=True), 0.2, loss=loss)
    assert found.clean_accuracy == 1 and found.clean_loss == pytest.approx(mean.item())
    assert found.robust_accuracy == pytest.approx(safe[kept].float().mean().item())
    for method in ("madry", "trades"):
        criterion = robust.AdversarialLoss(0, method=method, loss=loss)
        torch.testing.assert_close(criterion(model, inputs, labels), mean)


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2)])
def test_a_radius_for_each_feature_and_example(norm, dual):
    model, (inputs, labels) = mlp(4, 1), sample(6, 4, classes=2)
    eps = torch.tensor([0, 1e-3, 0.1, 0.3]) * torch.arange(1, 7)[:, None]
    worst = robust.attack(model, inputs, labels, eps, norm)
    expected = (eps * model[0].weight).norm(dual, dim=1) * (1 - 2 * labels)
    torch.testing.assert_close((model(worst) - model(inputs))[:, 0], expected)
    assert torch.equal(worst[:, 0], inputs[:, 0])


@pytest.mark.parametrize("form", ["closure", "method", "hidden"])
def test_a_model_inside_a_function_is_searched_in_eval_mode(form):
    net, batch = mlp(6, 8, 3, norm=True).append(nn.Dropout()), sample(8, 6)
    state, shelf = copy.deepcopy(net.state_dict()), {"net": net}
    forms = {
        "closure": lambda x: net(x),
        "method": net.forward,
        "hidden": lambda x: shelf["net"](x),
    }
    assert score(forms[form], [batch], 0.1) == score(net, [batch], 0.1)
    torch.testing.assert_close(net.state_dict(), state, rtol=0, atol=0)
    robust.AdversarialLoss(0.1)(forms[form], *batch)
    assert net[1].num_batches_tracked == 1 and all(module.training for module in net.modules())


def test_the_criterion_may_be_a_submodule_of_its_model():
    class Task(nn.Linear):
        def training_step(self, batch):
            return self.criterion(self, *batch)

    task, apart, batch = Task(6, 3), robust.AdversarialLoss(0.1), sample(8, 6)
    task.criterion = robust.AdversarialLoss(0.1)
    for _ in range(3):
        assert task.training_step(batch) == apart(task, *batch)
    assert task.criterion.get_extra_state()["calls"] == 3


def test_a_recurrent_layer_is_searched_as_cudnn_needs():
    rnn, seen = nn.GRU(3, 2, num_layers=2, dropout=0.5, batch_first=True).eval(), set()
    rnn.register_forward_pre_hook(lambda layer, _: seen.add((layer.training, layer.dropout)))
    robust.attack(lambda x: rnn(x)[0][:, -1], *sample(4, 5, 3, classes=2), 0.1, **QUICK)
    assert seen == {(True, 0)} and (rnn.training, rnn.dropout) == (False, 0.5)


def bernoulli_kl(moved, clean):
    one, other = (torch.distributions.Bernoulli(logits=z) for z in (clean, moved))
    return torch.distributions.kl_divergence(one, other)


@pytest.mark.parametrize(
    ("loss", "divergence"),
    [
        (nn.MSELoss(reduction="none"), lambda moved, clean: (moved - clean) ** 2),
        (lambda z, t: (z - t).abs(), lambda moved, clean: (moved - clean).abs()),
        (nn.BCEWithLogitsLoss(reduction="none", pos_weight=torch.tensor(3.0)), bernoulli_kl),
        (partial(F.binary_cross_entropy_with_logits, reduction="none"), bernoulli_kl),
    ],
)
def test_trades_uses_the_divergence_of_the_task(loss, divergence):
    def model(x):
        return 5 * x.expand(-1, 2)

    inputs, targets = sample(8, 1)[0], sample(8, 2, seed=1)[0].round()
    criterion = robust.AdversarialLoss(0.2, method="trades", beta=2, loss=loss, reduction="none")
    found = criterion(model, inputs, targets) - loss(model(inputs), targets).mean(1)
    ends = [divergence(model(inputs + move), model(inputs)).mean(1) for move in (0.2, -0.2)]
    assert (found - 2 * torch.stack(ends)).abs().amin(0).max() < 1e-4


def test_trades_refuses_a_loss_that_has_no_divergence():
    criterion = robust.AdversarialLoss(0.1, method="trades", loss=lambda z, t: z[:, 0] * t)
    with pytest.raises(ValueError, match='use method="madry"'):
        criterion(mlp(6, 2), sample(4, 6)[0], torch.full((4,), 0.5))


def test_squeezed_outputs_do_not_broadcast_against_their_targets():
    net, inputs, loss = mlp(6, 1), sample(8, 6)[0], nn.MSELoss(reduction="none")
    batches = [(inputs, net(inputs).detach() + 1)]
    assert score(lambda x: net(x).squeeze(), batches, 0.1, loss=loss).clean_loss == pytest.approx(1)


def test_a_dict_that_cannot_be_read_names_the_remedy():
    with pytest.raises(TypeError, match="unpack="):
        score(mlp(6, 3), [dict(zip("ab", sample(4, 6), strict=True))], 0.1)


def test_a_loss_that_reads_a_dict_may_ignore_pixels():
    inputs, labels = sample(2, 3, 4)[0], torch.tensor([[0, 1, 2, 255], [255, 255, 0, 1]])

    def loss(outputs, targets):
        return F.cross_entropy(outputs["out"], targets, reduction="none", ignore_index=255)

    found = robust.AdversarialLoss(0, loss=loss)(lambda x: {"out": x, "aux": x}, inputs, labels)
    torch.testing.assert_close(found, F.cross_entropy(inputs, labels, ignore_index=255))


def test_a_model_may_differentiate_inside():
    def force(x):
        return torch.autograd.grad(x.requires_grad_().square().sum(), x, create_graph=True)[0]

    inputs = sample(4, 2)[0]
    worst = robust.attack(force, inputs, 0 * inputs, 0.1, loss=nn.L1Loss(reduction="none"), **QUICK)
    torch.testing.assert_close(worst, inputs + 0.1)
