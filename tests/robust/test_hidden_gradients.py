"""Models that fool a plain gradient attack. Each decides as a linear one, whose answer is known."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.robust.models import mlp, sample
from torchmmx import robust

EPS = 0.0625  # a multiple of the rounding below, so that rounding costs the attack nothing
QUICK = {"steps": 8, "restarts": 2, "progress": False}


@pytest.fixture(scope="module")
def linear():
    """A model, a batch that it gets right, and the exact robust accuracy for each norm."""
    model, inputs = mlp(12, 3), ((sample(120, 12)[0] * 2 - 1) * 64).round() / 64
    logits = model(inputs).detach()
    labels = logits.argmax(1)
    slopes = model[0].weight - model[0].weight[labels, None]
    lead = logits - logits.amax(1, keepdim=True)
    exact = {
        norm: ((lead + eps * slopes.norm(dual, dim=2)).amax(1) <= 0).float().mean().item()
        for norm, dual, eps in (("linf", 1, EPS), ("l2", 2, 3 * EPS))
    }
    assert all(0.2 < accuracy < 0.8 for accuracy in exact.values())
    return model, [(inputs, labels)], exact


def in_numpy(net, x):
    return torch.from_numpy(net(x).detach().numpy())


@pytest.mark.parametrize(
    ("wrap", "words"),
    [
        (lambda net, x: net((64 * x).round() / 64), "no gradient"),
        (lambda net, x: net((64 * x).round().long() / 64), "no gradient"),
        (in_numpy, "no gradient"),
        (lambda net, x: net(2 * x.detach() - x), "mislead"),
        (lambda net, x: net(x + 1e-4 * (1e6 * x).sin()), "mislead"),
        (lambda net, x: net(torch.cat([x[:, :2], (64 * x[:, 2:]).round() / 64], 1)), "mislead"),
        (lambda net, x: (1e4 * net(x)).softmax(1), "probabilities"),
    ],
)
def test_the_score_is_exact_and_the_warning_comes_once(linear, wrap, words):
    net, batches, exact = linear
    with pytest.warns(UserWarning, match=words) as caught:
        found = robust.evaluate(lambda x: wrap(net, x), batches, EPS, **QUICK)
    assert found.robust_accuracy == pytest.approx(exact["linf"], abs=0.02)
    assert [warning.filename for warning in caught] == [__file__]


def test_random_search_keeps_to_the_l2_ball(linear):
    net, [(inputs, labels)], exact = linear
    with pytest.warns(UserWarning, match="no gradient"):
        worst = robust.attack(
            lambda x: in_numpy(net, x), inputs, labels, 3 * EPS, "l2", steps=15, restarts=2
        )
    assert (worst - inputs).norm(dim=1).max() <= 3 * EPS + 1e-6
    assert (net(worst).argmax(1) == labels).float().mean() <= exact["l2"] + 0.02


def test_a_random_model_is_averaged_and_leaves_the_generator_alone(linear):
    net, [(inputs, labels)], _ = linear
    model, state = lambda x: net(F.dropout(x, 0.3)), torch.get_rng_state()
    with pytest.warns(UserWarning, match="random"):
        found = [robust.attack(model, inputs, labels, EPS, steps=6, restarts=2) for _ in "ab"]
    assert torch.equal(*found) and torch.equal(torch.get_rng_state(), state)
    best = robust.attack(net, inputs, labels, EPS, steps=6, restarts=2)
    clean, reached, possible = (F.cross_entropy(net(x), labels) for x in (inputs, found[0], best))
    assert reached - clean > 0.85 * (possible - clean)


@pytest.mark.parametrize(
    "squash", [torch.sigmoid, lambda z: 1 / (1 + (-z).exp()), lambda z: (z.tanh() + 1) / 2]
)
def test_one_probability_scores_as_its_logit(squash):
    net, inputs = mlp(6, 1), 4 * sample(60, 6)[0] - 2
    batches = [(inputs, (net(inputs)[:, 0] > 0).long())]
    with pytest.warns(UserWarning, match="probabilities"):
        found = robust.evaluate(lambda x: squash(net(x)), batches, 0.2, **QUICK)
    assert found.robust_accuracy == robust.evaluate(net, batches, 0.2, **QUICK).robust_accuracy < 1


@pytest.mark.filterwarnings("error")
def test_ordinary_models_raise_no_warning(classifier, held_out):
    robust.evaluate(classifier, [held_out], 0.1, clip=(0, 1), **QUICK)
    robust.evaluate(lambda x: classifier(x).log_softmax(1), [held_out], 0.5, "l2", **QUICK)
    between_0_and_1 = mlp(6, 4, 1, activation=nn.Tanh)
    between_0_and_1[2].weight.data *= 0.1
    between_0_and_1[2].bias.data.fill_(0.5)
    robust.evaluate(between_0_and_1, [sample(20, 6, classes=2)], 0.1, **QUICK)


@pytest.mark.parametrize("method", ["madry", "trades"])
def test_training_reads_probabilities_as_their_logits(method):
    net, batch = mlp(6, 8, 3), sample(8, 6)
    models = net, nn.Sequential(net, nn.Softmax(1))
    torch.testing.assert_close(
        *(robust.AdversarialLoss(0.1, method=method)(m, *batch) for m in models)
    )


def test_training_without_a_gradient_is_not_silent():
    net, batch = mlp(6, 3), sample(8, 6)
    with pytest.warns(UserWarning, match="gradient in the inputs is 0") as caught:
        robust.AdversarialLoss(0.1)(lambda x: net((255 * x).round()), *batch)
    assert caught[0].filename == __file__
    for model in (lambda x: net(x).detach(), lambda x: net(x.detach())):
        with pytest.raises(ValueError, match="no gradient in the inputs"):
            robust.AdversarialLoss(0.1)(model, *batch)
