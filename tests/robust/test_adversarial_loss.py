import copy
import io
import math
import tracemalloc
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from tests.robust.models import events, fit, flat, mlp, sample
from torchmmx import robust
from torchmmx.robust._training.warm_starts import example_keys

FIXTURE = Path(__file__).parents[1] / "fixtures" / "robust_losses_v1.pt"
both_methods = pytest.mark.parametrize("method", ["madry", "trades"])


def remembered(criterion):
    return len(criterion.get_extra_state()["keys"])


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2)])
@pytest.mark.parametrize("scale", [1, 1000])
def test_madry_is_the_closed_form_for_logistic_regression(norm, dual, scale):
    model, (inputs, labels) = mlp(6, 1).double(), sample(16, 6, classes=2)
    inputs, weight = inputs.double(), model[0].weight
    weight.data *= scale
    expected = F.softplus((1 - 2 * labels) * model(inputs)[:, 0] + 0.1 * weight.norm(dual))
    criterion = robust.AdversarialLoss(0.1, norm, steps=20, reduction="none")
    losses = criterion(model, inputs, labels)
    torch.testing.assert_close(losses, expected)
    gradients = [torch.autograd.grad(each.sum(), weight) for each in (losses, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_trades_is_its_formula_at_one_of_the_two_worst_vertices():
    model, (inputs, labels) = mlp(6, 2), sample(16, 6, classes=2)
    move, clean = 0.3 * model[0].weight.diff(dim=0).sign(), model(inputs)
    criterion = robust.AdversarialLoss(0.3, method="trades", beta=2, reduction="none")
    found = criterion(model, inputs, labels) - F.cross_entropy(clean, labels, reduction="none")
    ends = torch.stack([model(inputs + move), model(inputs - move)]).log_softmax(2)
    expected = 2 * F.kl_div(ends, clean.softmax(1).expand_as(ends), reduction="none").sum(2)
    assert (found - expected).abs().amin(0).max() < 1e-5 < expected.min()


def test_trades_has_a_finite_gradient_at_saturated_logits():
    model, (inputs, labels) = mlp(6, 3), sample(8, 6)
    model[0].bias.data = torch.tensor([200.0, 0, 0])
    robust.AdversarialLoss(0.1, method="trades")(model, inputs, labels).backward()
    assert model[0].weight.grad.isfinite().all() and model[0].weight.grad.any()


def test_a_regression_loss():
    model, inputs = mlp(6, 1), sample(8, 6)[0]
    criterion = robust.AdversarialLoss(0.1, loss=nn.L1Loss(reduction="none"), reduction="sum")
    loss = criterion(model, inputs, model(inputs).detach() + 1)
    torch.testing.assert_close(loss, 8 * (1 + 0.1 * model[0].weight.abs().sum()))


def test_warm_starts_do_not_bias_a_regression():
    inputs, noise = 4 * sample(200, 6)[0] - 2, sample(200, 1, seed=1)[0]
    targets = inputs.sum(1, keepdim=True) + noise

    def exact(model, inputs, targets):
        return ((model(inputs) - targets).abs() + 0.2 * model[0].weight.abs().sum()).square().mean()

    criterion = robust.AdversarialLoss(0.2, loss=nn.MSELoss(reduction="none"))
    found, best = (fit(mlp(6, 1), inputs, targets, 120, loss) for loss in (criterion, exact))
    assert exact(found, inputs, targets) < 1.01 * exact(best, inputs, targets)


@both_methods
def test_training_buys_robust_accuracy(method, digits, classifier, held_out):
    criterion = robust.AdversarialLoss(0.1, clip=(0, 1), method=method)
    model = fit(mlp(64, 32, 10), digits[0][:1200], digits[1][:1200], 15, criterion)
    before, after = (
        robust.evaluate(each, [held_out], 0.1, clip=(0, 1), steps=10, progress=False)
        for each in (classifier, model)
    )
    assert after.robust_accuracy > max(0.65, before.robust_accuracy + 0.15)


def test_a_known_example_costs_one_step_in_any_batch_and_keeps_its_worst_case(classifier, held_out):
    model, (inputs, labels), sizes = copy.deepcopy(classifier), held_out, []
    model.register_forward_pre_hook(lambda _, batch: sizes.append(len(batch[0])))
    criterion = robust.AdversarialLoss(0.1, clip=(0, 1), reduction="none")
    first = criterion(model, inputs[:100], labels[:100])
    sizes.clear()
    second = criterion(model, inputs[:105].flip(0), labels[:105].flip(0)).flip(0)
    criterion(model, inputs[:150], labels[:150])
    assert sizes == [105, 105, 150, 150, 150]
    assert second[:100].mean() > 0.98 * first.mean()


def test_fingerprints_tell_apart_shifts_swaps_signs_and_labels():
    eye = torch.eye(60)
    pairs = (eye[:, None] + 2 * eye).flatten(0, 1)
    rows = torch.cat([pairs, -pairs, pairs])
    labels = (torch.arange(len(rows)) >= 2 * len(pairs)).long()
    assert len(set(example_keys(rows, labels))) == len(rows)


def test_memory_is_flat_over_500_batches_that_never_repeat():
    model, criterion = mlp(784, 2), robust.AdversarialLoss(0.1, memory=100_000)
    for step in range(500):
        if step == 400:
            tracemalloc.start()
        criterion(model, *sample(8, 784, classes=2, seed=step)).backward()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0 < remembered(criterion) * 784 <= 100_000 and held < 200_000


@both_methods
def test_batch_norm_sees_one_batch_per_call(method):
    model, (inputs, labels) = mlp(6, 8, 8, 3, norm=True), sample(8, 6)
    model[1].eval()
    robust.AdversarialLoss(0.1, method=method)(model, inputs, labels)
    assert [int(model[i].num_batches_tracked) for i in (1, 4)] == [0, 1]
    assert [model[i].training for i in (1, 4)] == [False, True]
    assert all(parameter.grad is None for parameter in model.parameters())


@both_methods
def test_autocast_trains_every_parameter(method):
    model, (inputs, labels) = mlp(6, 8, 3), sample(8, 6)
    with torch.autocast("cpu"):
        loss = robust.AdversarialLoss(1 / 255, method=method)(model, inputs, labels)
    loss.backward()
    assert loss.dtype == torch.float32
    assert all(parameter.grad.any() for parameter in model.parameters())


@both_methods
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_validation_needs_no_autograd_and_changes_no_state(method, mode):
    model, (inputs, labels) = mlp(6, 8, 3), sample(8, 6)
    criterion = robust.AdversarialLoss(0.1, method=method).eval()
    with mode():
        loss = criterion(model, inputs + 0, labels + 0)
    assert loss == criterion(model, inputs, labels) > F.cross_entropy(model(inputs), labels)
    assert remembered(criterion) == 0


def test_the_gradient_reaches_an_embedding_that_made_the_inputs():
    embedding, labels = nn.Embedding(3, 6), torch.arange(3)
    robust.AdversarialLoss(0.1)(mlp(6, 3), embedding(labels), labels).backward()
    assert embedding.weight.grad.all()


def test_bad_inputs_leave_the_model_untouched():
    model, (inputs, labels) = mlp(6, 8, 3, norm=True), sample(8, 6)
    state, criterion = copy.deepcopy(model.state_dict()), robust.AdversarialLoss(0.1, clip=(0, 1))
    for bad, words in ((inputs + 1, "outside clip"), (inputs * torch.nan, "NaN")):
        with pytest.raises(ValueError, match=words):
            criterion(model, bad, labels)
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)


@pytest.mark.parametrize(
    "change", [{"eps": -1}, {"method": "mart"}, {"beta": -1}, {"reduction": None}, {"memory": -1}]
)
def test_bad_settings_are_named(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
        robust.AdversarialLoss(**{"eps": 0.1} | change)


def training_parts():
    adversarial = robust.AdversarialLoss(0.1, reduction="none")
    parts = {"model": mlp(6, 8, 3), "loss": adversarial, "groups": robust.WorstGroupLoss(3, 0.5)}
    return nn.ModuleDict(parts)


def train(parts, steps):
    inputs, labels = sample(40, 6)
    optimizer = torch.optim.SGD(parts.parameters(), 0.1)
    for step in steps:
        rows = slice(3 * step, 3 * step + 10)
        optimizer.zero_grad()
        losses = parts["loss"](parts["model"], inputs[rows], labels[rows])
        parts["groups"](losses, labels[rows]).backward()
        optimizer.step()
    return parts


def test_save_load_and_go_on_equals_an_unbroken_run():
    whole, file = train(training_parts(), range(8)), io.BytesIO()
    torch.save(train(training_parts(), range(4)).state_dict(), file)
    resumed = training_parts()
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    train(resumed, range(4, 8))
    assert torch.equal(flat(resumed), flat(whole))
    assert torch.equal(resumed["groups"].weights, whole["groups"].weights)


def test_the_stored_format_still_loads_and_a_newer_one_is_refused():
    state, parts = torch.load(FIXTURE, weights_only=True), training_parts()
    parts.load_state_dict(state)
    assert remembered(parts["loss"]) == 19
    # The ten examples of the last step are known by the keys in the file.
    assert remembered(train(parts, [3])["loss"]) == 19
    state["loss._extra_state"]["version"] = 2
    with pytest.raises(ValueError, match="format 2"):
        parts.load_state_dict(state)


def test_examples_that_never_return_are_not_kept_and_those_that_do_are():
    model, criterion = mlp(6, 3), robust.AdversarialLoss(0.1)
    for seed in range(20):
        criterion(model, *sample(500, 6, seed=seed))
    assert remembered(criterion) <= 1024
    for seed in 2 * list(range(20)):
        criterion(model, *sample(500, 6, seed=seed))
    assert remembered(criterion) == 10_000


def test_the_search_works_harder_while_it_is_behind_and_logs_the_gap(tmp_path):
    def peaked(x):  # its maximum is inside the ball, and long steps jump over it
        return -(x - 0.3).square().sum(1)

    inputs, labels = torch.zeros(16, 8), torch.zeros(16)
    with SummaryWriter(tmp_path) as writer:
        criterion = robust.AdversarialLoss(1.0, writer=writer)
        for model, calls in ((peaked, 65), (lambda x: x.sum(1), 160)):
            for _ in range(calls):
                criterion(model, inputs, labels)
    written = events(tmp_path)
    gaps, steps = (
        [e.value for e in written.Scalars(f"train/search_{n}")] for n in ("gap", "steps")
    )
    assert gaps[0] > 0.2 > gaps[-1] and steps[0] < max(steps) > steps[-1]
    resumed = robust.AdversarialLoss(1.0)
    resumed.load_state_dict(criterion.state_dict())
    assert resumed(peaked, inputs, labels) == criterion(peaked, inputs, labels)


def test_audits_add_steps_where_the_log_odds_are_nearly_found_and_the_loss_is_not():
    """A confident linear model in l2, whose worst case is known."""
    generator = torch.Generator().manual_seed(0)
    normal = torch.full((100,), 0.1)

    def model(inputs):
        return torch.stack([10 * inputs @ normal, 0 * inputs[:, 0]], 1)

    criterion, labels = robust.AdversarialLoss(4.0, "l2"), torch.zeros(16, dtype=torch.long)
    for _ in range(100):
        noise = torch.randn(16, 100, generator=generator)
        loss = criterion(model, noise + (4 - noise @ normal)[:, None] * normal, labels)
    assert loss > 0.7 * math.log(2)  # each ball just touches the boundary
