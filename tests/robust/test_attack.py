import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.robust.models import mlp, sample
from torchmmx import robust

ORDERS = {"linf": math.inf, "l2": 2}
DUALS = {"linf": 1, "l2": 2}
both_norms = pytest.mark.parametrize("norm", ORDERS)
QUICK = {"steps": 5, "restarts": 1}


def distances(worst, inputs, norm):
    return (worst - inputs).reshape(len(inputs), -1).norm(ORDERS[norm], dim=1)


def right(model, inputs, labels):
    return model(inputs).argmax(1) == labels


@both_norms
@pytest.mark.parametrize("classes", [2, 10])
def test_breaks_exactly_the_examples_that_a_linear_model_cannot_defend(norm, classes):
    model, inputs = mlp(20, classes).double(), 4 * sample(300, 20)[0].double() - 2
    logits = model(inputs)
    labels = logits.argmax(1)
    slopes = (model[0].weight - model[0].weight[labels, None]).norm(DUALS[norm], dim=2)
    eps = {"linf": 0.08, "l2": 0.3}[norm]
    safe = (logits - logits.amax(1, keepdim=True) + eps * slopes).amax(1) <= 0
    worst = robust.attack(model, inputs, labels, eps, norm)
    assert 0.1 < safe.double().mean() < 0.9
    assert torch.equal(right(model, worst, labels), safe)
    assert worst.dtype == torch.float64
    assert distances(worst, inputs, norm).max() <= eps + 1e-12


@both_norms
@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize("flatten", [False, True])
def test_one_logit_moves_by_the_dual_norm(norm, as_float, flatten):
    linear = mlp(6, 1)
    model = nn.Sequential(linear, nn.Flatten(0)) if flatten else linear
    inputs, labels = sample(16, 6, classes=2)
    worst = robust.attack(model, inputs, labels.float() if as_float else labels, 0.1, norm, **QUICK)
    expected = 0.1 * linear[0].weight.norm(DUALS[norm]) * (1 - 2 * labels)
    torch.testing.assert_close((model(worst) - model(inputs)).flatten(), expected)


@both_norms
def test_regression_reaches_the_closed_form_even_from_a_perfect_fit(norm):
    model, inputs = mlp(6, 1), sample(16, 6)[0]
    residuals = torch.linspace(0, 1, 16)[:, None]
    targets, loss = model(inputs).detach() + residuals, nn.MSELoss(reduction="none")
    worst = robust.attack(model, inputs, targets, 0.2, norm, loss=loss, steps=10, restarts=2)
    expected = (residuals + 0.2 * model[0].weight.norm(DUALS[norm])) ** 2
    torch.testing.assert_close(loss(model(worst), targets), expected)


@both_norms
def test_steps_shrink_onto_a_maximum_inside_the_ball(norm):
    inputs = sample(8, 3)[0]
    peaks = inputs + 0.3 * (sample(8, 3, seed=1)[0] - 0.5)
    worst = robust.attack(
        lambda x: x, inputs, peaks, 1, norm, loss=lambda x, t: -((x - t) ** 2), steps=50
    )
    assert (worst - peaks).abs().max() < 0.01


def test_l2_spends_no_length_against_the_clip():
    inputs, weights = torch.tensor([[1.0, 0.5]]), torch.tensor([100.0, 1.0])
    worst = robust.attack(lambda x: x @ weights, inputs, torch.tensor([0]), 0.25, "l2", (0, 1))
    torch.testing.assert_close(worst, torch.tensor([[1.0, 0.75]]))


def test_beats_plain_pgd_whatever_the_scale_of_the_logits(classifier, held_out):
    inputs, labels = held_out
    pgd = inputs
    for _ in range(40):
        pgd = pgd.detach().requires_grad_()
        (slope,) = torch.autograd.grad(F.cross_entropy(classifier(pgd), labels), pgd)
        pgd = (pgd + 0.01 * slope.sign()).clamp(inputs - 0.1, inputs + 0.1).clamp(0, 1)
    counts = set()
    for scale in (1e-3, 1, 1e3):
        worst = robust.attack(
            lambda x, scale=scale: scale * classifier(x), inputs, labels, 0.1, clip=(0, 1)
        )
        counts.add(int(right(classifier, worst, labels).sum()))
    assert len(counts) == 1
    assert 0 < counts.pop() <= right(classifier, pgd, labels).sum()


@both_norms
@pytest.mark.parametrize("shape", [(), (6,), (2, 3), (3, 2, 2), (1, 2, 2, 2)])
@pytest.mark.parametrize("count", [1, 5])
def test_any_shape(norm, shape, count):
    linear = mlp(math.prod(shape), 2)
    inputs, labels = sample(count, *shape, classes=2)
    worst = robust.attack(lambda x: linear(x.reshape(len(x), -1)), inputs, labels, 0.1, norm)
    assert worst.shape == inputs.shape and not worst.requires_grad
    torch.testing.assert_close(distances(worst, inputs, norm), torch.full((count,), 0.1))


def test_channels_last_with_a_clip_per_channel():
    inputs, labels = sample(4, 3, 2, 2)
    upper = torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)
    inputs = (inputs * upper).to(memory_format=torch.channels_last)
    model = nn.Sequential(nn.Flatten(), mlp(12, 3))
    worst = robust.attack(model, inputs, labels, 1.0, clip=(None, upper), **QUICK)
    assert (worst <= upper).all() and (worst == upper).any() and worst.min() < 0
    assert torch.equal(
        worst,
        robust.attack(model, inputs.contiguous(), labels, 1.0, "linf", (None, upper), **QUICK),
    )


def test_a_first_layer_may_work_in_place():
    inputs, labels = sample(5, 6)
    model, before = nn.Sequential(nn.ReLU(inplace=True), mlp(6, 3)), inputs - 0.5
    shifted = before.clone()
    worst = robust.attack(model, shifted, labels, 0.1, **QUICK)
    assert torch.equal(shifted, before) and not torch.equal(worst, before)


def test_standardised_data_is_not_clipped():
    inputs, labels = sample(50, 6)
    inputs = 4 * inputs - 2
    worst = robust.attack(mlp(6, 3), inputs, labels, 0.1, **QUICK)
    torch.testing.assert_close(distances(worst, inputs, "linf"), torch.full((50,), 0.1))


@both_norms
def test_eps_zero_moves_nothing(norm):
    inputs, labels = sample(5, 6)
    assert torch.equal(robust.attack(mlp(6, 3), inputs, labels, 0, norm, (0, 1), **QUICK), inputs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_last_layer_of_zeros_gives_finite_output(dtype):
    model, (inputs, labels) = mlp(6, 4, 3).to(dtype), sample(5, 6)
    nn.init.zeros_(model[-1].weight)
    worst = robust.attack(model, inputs.to(dtype), labels, 0.5, "l2", **QUICK)
    assert distances(worst, inputs.to(dtype), "l2").max() <= 0.5 + 1e-6


@pytest.mark.parametrize("autocast", [False, True])
def test_a_small_perturbation_survives_bfloat16(autocast):
    model, (inputs, labels) = mlp(64, 2), sample(8, 64, classes=2)
    if not autocast:
        model, inputs = model.bfloat16(), inputs.bfloat16()
    with torch.autocast("cpu", enabled=autocast):
        worst = robust.attack(model, inputs, labels, 1 / 255, **QUICK)
    assert worst.dtype == torch.float32
    torch.testing.assert_close((worst - inputs).abs(), torch.full((8, 64), 1 / 255))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss(reduction="none")])
def test_works_with_autograd_off(mode, loss):
    model, (inputs, labels) = mlp(6, 8, 3), sample(5, 6)
    expected = robust.attack(model, inputs, labels, 0.1, clip=(0, 1), loss=loss, **QUICK)
    with mode():
        worst = robust.attack(model, inputs + 0, labels + 0, 0.1, clip=(0, 1), loss=loss, **QUICK)
    assert torch.equal(worst, expected) and not torch.equal(worst, inputs)


@pytest.mark.parametrize("fails", [False, True])
def test_modes_statistics_gradients_and_the_generator_are_left_alone(fails):
    model, (inputs, labels) = mlp(6, 8, 8, 3, norm=True).append(nn.Dropout()), sample(5, 6)
    model[1].eval()
    modes, state = [m.training for m in model.modules()], copy.deepcopy(model.state_dict())
    random_state = torch.get_rng_state()
    if fails:
        with pytest.raises(ValueError, match="class index from 0 to 2"):
            robust.attack(model, inputs, labels + 3, 0.1)
    else:
        robust.attack(model, inputs.requires_grad_(), labels, 0.1, **QUICK)
    assert [m.training for m in model.modules()] == modes
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert all(p.grad is None and p.requires_grad for p in model.parameters())
    assert inputs.grad is None and torch.equal(torch.get_rng_state(), random_state)


def test_a_nan_at_a_trial_point_is_never_returned():
    inputs = torch.full((4, 1), 0.5)
    worst = robust.attack(lambda x: x.sqrt(), inputs, inputs, 1.0, loss=lambda root, _: -root)
    assert (worst >= 0).all() and (worst < 0.1).all()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"eps": -0.1}, ValueError, "eps must be finite and at least 0"),
        ({"eps": math.nan}, ValueError, "eps must be finite"),
        ({"eps": "0.1"}, TypeError, "eps must be one number"),
        ({"norm": "l1"}, ValueError, "norm must be"),
        ({"clip": (0, 0.5)}, ValueError, "outside clip"),
        ({"clip": (1, 0)}, ValueError, "lower <= upper"),
        ({"clip": 1}, TypeError, "a pair"),
        ({"clip": (torch.zeros(4), 1)}, ValueError, "does not broadcast"),
        ({"inputs": torch.full((5, 6), math.nan)}, ValueError, "inputs contain NaN"),
        ({"inputs": torch.zeros(0, 6)}, ValueError, "empty"),
        ({"inputs": torch.zeros(5, 6, dtype=torch.uint8)}, TypeError, "floating point"),
        ({"targets": torch.zeros(4)}, ValueError, "one target per example"),
        ({"targets": torch.full((5,), 0.3)}, ValueError, "pass a loss"),
        ({"targets": torch.full((5,), math.nan)}, ValueError, "targets contain NaN"),
        ({"loss": nn.CrossEntropyLoss()}, ValueError, 'reduction="none"'),
        ({"eps": torch.tensor([0.1, -0.1])}, ValueError, "eps must be finite and at least 0"),
        ({"eps": torch.ones(4)}, ValueError, "eps has shape"),
        ({"side_inputs": torch.ones(5)}, TypeError, "side_inputs must be a dict"),
        ({"model": lambda x: x * math.nan}, ValueError, "outputs are NaN"),
        ({"model": lambda x: {"a": x, "b": x}}, TypeError, "tensor of logits"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
    ],
)
def test_bad_input_is_named(change, error, words):
    inputs, targets = sample(5, 6)
    arguments = {"model": mlp(6, 3), "inputs": inputs, "targets": targets, "eps": 0.1}
    with pytest.raises(error, match=words):
        robust.attack(**arguments | change)
