"""Objects that the releases pickled go on working, and new pickles name the public classes.

Each fixture is a dict of pickles that its release wrote. They are never regenerated.
"""

import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torchmmx as mmx
from tests.robust.models import mlp, sample
from torchmmx import robust

FIXTURES = Path(__file__).parent / "fixtures"
both_releases = pytest.mark.parametrize("release", ["first_release", "second_release"])


def released(release, name):
    return pickle.loads(pickle.loads((FIXTURES / f"{release}.pickle").read_bytes())[name])


def shifted_loss(model, batch, y):
    """The loss that the stored `LoaderLoss` names."""
    return model(batch[0] + y[:, None]).square().sum(2)


def assert_same_with_gradient(found, expected, model):
    torch.testing.assert_close(found.float(), expected)  # a loader is summed in float64
    gradients = [torch.autograd.grad(v.sum(), model[0].weight) for v in (found, expected)]
    torch.testing.assert_close(*gradients)


@both_releases
def test_a_released_loader_loss_gives_the_mean_over_its_loader(release):
    model, batch, y = mlp(4, 3), released(release, "batch"), sample(6, 4)[0]
    found = released(release, "loader_loss")(model, y)
    assert_same_with_gradient(found, shifted_loss(model, batch, y).mean(1), model)


@both_releases
def test_a_released_group_loss_gives_the_means_and_can_be_solved(release):
    model, (inputs, labels, groups) = mlp(4, 3), released(release, "batch")
    f = released(release, "group_loss")
    losses = F.cross_entropy(model(inputs), labels, reduction="none")
    means = torch.stack([losses[groups == group].mean() for group in range(2)])
    assert_same_with_gradient(f(model, torch.arange(2)), means, model)
    callbacks = [released(release, "curves")]
    assert mmx.minimax(f, model, mmx.Finite(2), max_iter=3, callbacks=callbacks).value < means.max()


@both_releases
def test_released_partial_functions_still_attack(release):
    model, (inputs, labels) = mlp(4, 3), sample(8, 4)
    worst = released(release, "attack")(model, inputs, labels)
    assert torch.equal(worst, robust.attack(model, inputs, labels, eps=0.1, steps=2))
    assert released(release, "evaluate")(model, [(inputs, labels)]).examples == 8


@both_releases
def test_a_released_adversarial_loss_keeps_its_warm_starts_when_pickled_again(release):
    criterion = pickle.loads(pickle.dumps(released(release, "adversarial_loss")))
    inputs, labels, _ = released(release, "batch")
    criterion(mlp(4, 3), inputs, labels)
    state = criterion.get_extra_state()
    assert state["calls"] == 2 and len(state["keys"]) == len(inputs)


def test_new_pickles_name_the_public_module():
    members = [getattr(robust, name) for name in robust.__all__]
    classes = [member for member in members if isinstance(member, type)]
    assert len(classes) == 7
    for cls in classes:
        assert b"robust._" not in pickle.dumps(cls)
