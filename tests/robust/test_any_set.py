"""A set in place of eps, in `attack`, `evaluate` and `AdversarialLoss`."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import linprog
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchmmx as mmx
from tests.device_check import count_host_reads, strict_device
from tests.robust.models import events, fit, mlp, sample
from tests.robust.sets import SETS, normal
from torchmmx import robust

ANGLES = mmx.Box(-0.5, 0.5)


def turn(points, y):
    cos, sin = y[:, 0].cos(), y[:, 0].sin()
    a, b = points.unbind(1)
    return torch.stack([cos * a - sin * b, sin * a + cos * b], 1)


def on_circle(count):
    """Points, their angles, and whether they lie right of the vertical axis."""
    angles = (torch.arange(count) + 0.3) * 2 * math.pi / count - math.pi
    return torch.stack([angles.cos(), angles.sin()], 1), angles, (angles.cos() > 0).long()


def right_half(points):
    return 3 * points[:, 0]


def as_it_is(outputs, _):
    return outputs


def weighted(inputs, weights):
    return (inputs * weights).sum(1)


def evaluate(model, inputs, targets, y, **options):
    return robust.evaluate(model, [(inputs, targets)], y, progress=False, **options)


@pytest.mark.parametrize("name", SETS)
def test_an_attack_on_a_linear_model_reaches_the_support(name):
    known = SETS[name]
    inputs, weights = normal(16, known.width, seed=1), normal(16, known.width)
    options = {"loss": as_it_is, "side_inputs": {"weights": weights}, "restarts": 1}
    moves = robust.attack(weighted, inputs, torch.zeros(16), known.set, **options) - inputs
    assert known.excess(moves).max() < 1e-5
    torch.testing.assert_close(weighted(moves, weights), known.support(weights), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", SETS)
def test_a_linear_classifier_has_its_exact_scores(name):
    known = SETS[name]
    model, inputs = mlp(known.width, 3), 3 * normal(40, known.width, seed=1)
    with torch.no_grad():
        logits = model(inputs)
        labels = logits.argmax(1)
        leads = model[0].weight - model[0].weight[labels, None]
        reach = known.support(leads.flatten(0, 1)).view(40, 3)
        margins = logits - logits.gather(1, labels[:, None]) + reach
    result = evaluate(model, inputs, labels, known.set, restarts=2)
    assert result.clean_accuracy == 1
    assert result.robust_accuracy == pytest.approx(float((margins <= 0).all(1).float().mean()))


@pytest.mark.parametrize("name", SETS)
def test_training_with_steps_nears_the_support_and_never_passes_it(name):
    known = SETS[name]
    inputs, weights = torch.zeros(16, known.width), normal(16, known.width)
    criterion = robust.AdversarialLoss(known.set, loss=as_it_is, steps=8, reduction="none")
    losses = criterion(weighted, inputs, torch.zeros(16), side_inputs={"weights": weights})
    gaps = known.support(weights) - losses
    assert gaps.min() > -1e-5
    if any(word in name for word in ("finite", "product", "union")):
        # Three draws may miss the best discrete choice, but they beat the average member.
        middle = (known.support(weights) - known.support(-weights)) / 2
        assert (losses - middle).mean() > 0.2 * (known.support(weights) - middle).mean()
    else:
        assert gaps.mean() < 0.02


@pytest.mark.parametrize("y", [mmx.Ball([0] * 30, 3, p=1), mmx.Budget([0] * 30, 0.5, 6)])
def test_no_radius_is_wasted_beyond_clip(y):
    inputs, weights = sample(8, 30)[0].round(decimals=1), normal(8, 30)
    options = {"clip": (0, 1), "loss": as_it_is, "side_inputs": {"weights": weights}}
    moves = robust.attack(weighted, inputs, torch.zeros(8), y, **options) - inputs
    room = torch.where(weights > 0, 1 - inputs, inputs).clamp_max(1 if type(y) is mmx.Ball else 0.5)
    for move, weight, limits in zip(moves, weights, room.tolist(), strict=True):
        bounds = [(0, limit) for limit in limits]
        best = -linprog(-weight.abs().numpy(), np.ones((1, 30)), [3], bounds=bounds).fun
        assert float(move @ weight) == pytest.approx(best, rel=1e-3)
    assert moves.abs().sum(1).max() < 3 + 1e-5


@pytest.mark.parametrize("steps", [None, 0])
def test_a_turn_has_its_exact_accuracy_and_loss(steps):
    points, angles, labels = on_circle(100)
    result = evaluate(right_half, points, labels, ANGLES, transform=turn, steps=steps)
    to_axis = (angles.abs() - math.pi / 2).abs()
    assert result.robust_accuracy == pytest.approx(float((to_axis > 0.5).float().mean()))
    assert result.worst_loss == pytest.approx(float(F.softplus(-3 * (to_axis - 0.5).sin()).mean()))


def test_an_attack_climbs_to_an_angle_inside_the_set():
    points, angles, _ = on_circle(50)
    worst = robust.attack(right_half, points, angles, ANGLES, loss=as_it_is, transform=turn)
    torch.testing.assert_close(worst[:, 0], (angles.abs() - 0.5).relu().cos())


def test_clean_inputs_outside_the_set_are_no_worst_case():
    result = evaluate(right_half, -torch.ones(4, 1), torch.ones(4), mmx.Box(2, 3))
    assert (result.clean_accuracy, result.robust_accuracy) == (0, 1)


def test_a_large_finite_set_is_tried_whole():
    needles = torch.arange(0, 1000, 125)

    def hide(inputs, y):
        return torch.where(y[:, None] == inputs, -inputs - 1, inputs + 1)

    result = evaluate(
        right_half, needles[:, None].float(), torch.ones(8), mmx.Finite(1000), transform=hide
    )
    assert (result.clean_accuracy, result.robust_accuracy) == (7 / 8, 0)


def at_distances(weights, reach, count=200):
    """A linear score, and points and labels of which 17% outlast a fall of `reach` in it."""
    inputs = torch.linspace(0.5, 1.1, count)[:, None] * reach * weights / weights.dot(weights)
    return lambda x: x @ weights, inputs, torch.ones(count)


SIGN = mmx.Finite([-1.0, 1.0])


@pytest.mark.parametrize(
    "y",
    [
        mmx.Product(*[SIGN] * 20),
        mmx.Product(*[mmx.Product(*[SIGN] * 10)] * 2),
        mmx.Product(mmx.Box([-1] * 2, 1), *[SIGN] * 18),
        mmx.Product(*[mmx.Union(mmx.Box(-1, -0.5), mmx.Box(0.5, 1))] * 4, *[SIGN] * 16),
    ],
)
def test_a_product_of_many_choices_has_its_exact_scores(y, monkeypatch):
    monkeypatch.setattr("torchmmx.robust._attack.set_search.MAX_MEMBERS", 0)  # a small sample
    weights = normal(20)
    model, inputs, labels = at_distances(weights, weights.abs().sum())
    result = evaluate(model, inputs, labels, y)
    assert result.robust_accuracy == 0.17
    worst_loss = F.softplus(weights.abs().sum() - model(inputs)).mean()
    assert result.worst_loss == pytest.approx(float(worst_loss), rel=1e-4)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (mmx.Finite(normal(5000, 8)), {}, "only a sample of them is tried"),
        (mmx.Box([-1] * 8, 1), {"steps": 0}, "leave steps out"),
    ],
)
def test_a_sample_that_may_miss_much_is_warned_of(y, options, message):
    with pytest.warns(UserWarning, match=message):
        robust.attack(lambda x: x[:, 0], -torch.ones(2, 8), torch.ones(2), y, **options)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    ("y", "breaks"),
    [
        (mmx.Product(mmx.Finite(300), mmx.Finite(1)), lambda y: y[:, :1].float() == 299),
        (mmx.Box(3000, 3000.9), lambda y: y.float() > 3000.5),
    ],
)
def test_y_is_not_rounded_as_the_inputs_are(dtype, y, breaks):
    inputs, options = torch.ones(2, 1, dtype=dtype), {"transform": lambda x, y: x - 2 * breaks(y)}
    assert evaluate(right_half, inputs, torch.ones(2), y, steps=0, **options).robust_accuracy == 0


def test_y_takes_the_dtype_of_its_set_first():
    def shift(inputs, y):
        assert (inputs.dtype, y.dtype) == (torch.float32, torch.float64)
        return inputs - (y - 1e9)

    y = mmx.Box(torch.tensor(1e9, dtype=torch.float64), 1e9 + 2)
    assert robust.attack(right_half, torch.ones(1, 1), torch.ones(1), y, transform=shift) == -1


@pytest.mark.parametrize(("p", "shortfall"), [(1, 0.05), (2, 1e-4)])
def test_a_transform_wastes_little_radius_beyond_clip(p, shortfall):
    inputs, weights = sample(16, 100)[0].round(), normal(16, 100)
    room = torch.where(weights > 0, 1 - inputs, inputs) * weights.abs()
    y = mmx.Ball([0] * 100, 3 if p == 1 else 1, p)
    options = {"clip": (0, 1), "loss": as_it_is, "side_inputs": {"weights": weights}}
    worst = robust.attack(weighted, inputs, torch.zeros(16), y, transform=torch.add, **options)
    best = room.topk(3).values.sum(1) if p == 1 else room.norm(dim=1)
    torch.testing.assert_close(weighted(worst - inputs, weights), best, rtol=shortfall, atol=0)


@pytest.mark.parametrize(
    "mislead",
    [
        lambda y: 2 * y.detach() - y,
        lambda y: y.detach() + (y - y.detach()).flip(1),
        lambda y: y + 1e-3 * (1e4 * y).sin(),
    ],
    ids=["reversed", "permuted", "ripples"],
)
def test_misleading_gradients_in_few_dimensions_are_overcome(mislead):
    weights = torch.tensor([1.0, -2.0, 0.5, -0.7, 1.5, -1.0])
    model, inputs, labels = at_distances(weights, weights.norm())
    with pytest.warns(UserWarning, match="gradients mislead"):
        result = evaluate(
            model, inputs, labels, mmx.Ball([0] * 6, 1), transform=lambda x, y: x + mislead(y)
        )
    assert result.robust_accuracy == pytest.approx(0.17, abs=0.011)


def test_a_tensor_from_inference_mode_is_named_as_the_cause():
    with torch.inference_mode():
        points, _, labels = on_circle(8)
        with pytest.raises(RuntimeError, match="use no_grad instead"):
            robust.attack(right_half, points, labels, ANGLES, transform=lambda _, y: points * y)
        with pytest.raises(RuntimeError, match="use no_grad instead"):
            robust.attack(lambda x: x * points, points, labels, 0.1)
        with pytest.raises(RuntimeError, match="use no_grad instead"):
            robust.worst_cases(lambda y: points[:, :1] * y, ANGLES, 8)
        y = robust.worst_cases(lambda y: points[:, :1].clone() * y, ANGLES, 8)
    assert torch.equal(y, 0.5 * points[:, :1].sign())


def test_broken_examples_drop_out():
    (points, angles, labels), sizes = on_circle(100), []

    def model(points):
        sizes.append(len(points))
        return right_half(points)

    robust.attack(model, points, labels, ANGLES, transform=turn)
    unbroken = int(((angles.abs() - math.pi / 2).abs() > 0.5).sum())
    assert sum(size <= unbroken for size in sizes) > 0.8 * len(sizes)


def test_a_transform_may_hold_data_for_each_example_of_the_batch():
    points, angles, labels = on_circle(40)
    reach = torch.linspace(0, 2, 40)
    result = evaluate(
        right_half, points, labels, ANGLES, transform=lambda x, y: turn(x, y * reach[:, None])
    )
    to_axis = (angles.abs() - math.pi / 2).abs()
    assert result.robust_accuracy == pytest.approx(float((to_axis > 0.5 * reach).float().mean()))


@pytest.mark.parametrize("cut", [torch.detach, lambda y: (8 * y).round() / 8])
def test_a_transform_without_gradients_is_warned_of_and_still_searched(cut):
    points, angles, labels = on_circle(100)
    options = {"transform": lambda x, y: turn(x, cut(y))}
    with pytest.warns(UserWarning, match="a transform none in y") as caught:
        result = evaluate(right_half, points, labels, ANGLES, **options)
    assert caught[0].filename == __file__
    assert result.robust_accuracy == float(((angles.abs() - math.pi / 2).abs() > 0.5).sum()) / 100
    evaluate(right_half, points, labels, ANGLES, steps=0, **options)
    robust.AdversarialLoss(ANGLES, **options)(right_half, points, labels)


def test_training_with_steps_tells_of_useless_gradients():
    points, _, labels = on_circle(20)
    rounded = robust.AdversarialLoss(
        ANGLES, steps=1, transform=lambda x, y: turn(x, (8 * y).round())
    )
    with pytest.warns(UserWarning, match="gradient in the inputs is 0"):
        rounded(right_half, points, labels)
    detached = robust.AdversarialLoss(ANGLES, steps=1, transform=lambda x, y: turn(x, y.detach()))
    with pytest.raises(ValueError, match="pass steps=0"):
        detached(right_half, points, labels)


@pytest.mark.parametrize("method", ["madry", "trades"])
def test_the_loss_and_its_gradients_are_those_at_the_worst_member(method):
    model, (points, _, labels) = mlp(2, 8, 2), on_circle(20)
    points.requires_grad_()
    members = torch.tensor([[-0.5], [0.1], [0.5]])
    found = robust.AdversarialLoss(mmx.Finite(members), method=method, transform=turn)(
        model, points, labels
    )

    clean = model(points).log_softmax(1)
    turned = torch.stack([model(turn(points, y.expand(20, 1))).log_softmax(1) for y in members])
    if method == "madry":
        expected = -turned[:, range(20), labels].amin(0).mean()
    else:
        divergence = (clean.exp() * (clean - turned)).sum(2).amax(0)
        expected = F.nll_loss(clean, labels) + 6 * divergence.mean()
    torch.testing.assert_close(found, expected)
    leaves = [points, *model.parameters()]
    torch.testing.assert_close(*(torch.autograd.grad(loss, leaves) for loss in (found, expected)))


@pytest.mark.parametrize("method", ["madry", "trades"])
def test_training_learns_to_ignore_the_angle(method):
    # In the data the angle tells the class as well as the radius does.
    labels = torch.arange(200) % 2
    points = (1.0 + labels[:, None]) * turn(torch.eye(2)[labels], 0.1 * normal(200, 1))
    whole_turn = mmx.Box(-2, 2)
    criterion = robust.AdversarialLoss(whole_turn, method=method, beta=1.0, transform=turn)
    models = (
        fit(mlp(2, 32, 2), points, labels, 30),
        fit(mlp(2, 32, 2), points, labels, 100, criterion),
    )
    plain, trained = (evaluate(m, points, labels, whole_turn, transform=turn) for m in models)
    assert plain.robust_accuracy < 0.2 and trained.robust_accuracy > 0.9


@pytest.mark.parametrize("name", ["polytope", "large box", "1-ball around zero"])
def test_a_resumed_run_equals_an_unbroken_one(name):
    known = SETS[name]
    model, batch = mlp(known.width, 8, 3), sample(8, known.width)
    unbroken, resumed = (robust.AdversarialLoss(known.set, seed=seed) for seed in (1, 2))
    for _ in range(62):
        unbroken(model, *batch)
    resumed.load_state_dict(unbroken.state_dict())
    criteria = unbroken, resumed, pickle.loads(pickle.dumps(unbroken)), copy.deepcopy(unbroken)
    for _ in range(4):
        assert len({criterion(model, *batch).item() for criterion in criteria}) == 1


@pytest.mark.parametrize(
    ("sign", "options", "passes"), [(1, {}, 4), (-1, {}, 1), (-1, {"steps": 0}, 4)]
)
def test_a_classifier_warms_up_on_single_draws_while_it_is_wrong(sign, options, passes):
    batch, calls = (torch.tensor([[1.0, 0.0]] * 8), torch.ones(8)), []

    def model(points):
        calls.append(points)
        return sign * right_half(points)

    first, resumed = (robust.AdversarialLoss(ANGLES, transform=turn, **options) for _ in range(2))
    first(model, *batch)
    resumed.load_state_dict(first.state_dict())
    calls.clear()
    resumed(model, *batch)
    assert len(calls) == passes
    # Neither validation nor a long run is left with single draws.
    resumed.eval()(model, *batch)
    resumed.set_extra_state(resumed.get_extra_state() | {"calls": 2049})
    resumed.train()(model, *batch)
    assert len(calls) == passes + 8


def test_the_set_may_change_between_calls():
    criterion = robust.AdversarialLoss(mmx.Finite([1.0]), loss=as_it_is)
    for eps, worst in (
        (mmx.Finite([2.0]), 2),
        (0.5, 0.5),
        (mmx.Box(-1, 0.25), 0.25),
        (mmx.Box(3, 3), 3),
    ):
        criterion.eps = eps
        assert criterion(lambda x: x, torch.zeros(4, 1), torch.zeros(4)) == worst


def test_curves_and_pictures_are_written(tmp_path):
    model, (images, labels) = nn.Sequential(nn.Flatten(), mlp(16, 3)), sample(8, 1, 4, 4)
    options = {"clip": (0, 1), "transform": lambda x, y: x * y[:, :, None, None]}
    with SummaryWriter(tmp_path) as writer:
        robust.AdversarialLoss(mmx.Box(0.5, 2), writer=writer, **options)(model, images, labels)
        evaluate(model, images, labels, mmx.Box(0.5, 2), writer=writer, **options)
    tags = events(tmp_path).Tags()
    assert set(tags["images"]) == {"train/worst_inputs", "evaluate/worst_inputs"}
    assert {"train/worst_loss", "evaluate/robust_accuracy"} <= set(tags["scalars"])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_y_follows_the_inputs_in_any_mode(dtype, mode, device):
    model = mlp(2, 8, 3).to(device, dtype)

    def scale_in_place(inputs, y):
        wide = torch.promote_types(dtype, torch.float32)
        assert (y.dtype, y.device) == (inputs.dtype, inputs.device) == (wide, device)
        return inputs.mul_(y)

    options = {"clip": (0, 1), "steps": 2, "transform": scale_in_place}
    with mode():
        inputs, labels = (part.to(device) for part in sample(8, 2))
        inputs, gains = inputs.to(dtype), mmx.Ball([1, 1], 0.5)
        before = inputs.clone()
        with strict_device():
            loss = robust.AdversarialLoss(gains, **options)(model, inputs, labels)
            result = evaluate(model, inputs, labels, gains, **options)
    assert loss > result.clean_loss < result.worst_loss and torch.equal(inputs, before)


@pytest.mark.parametrize("name", ["box", "large 2-ball", "polytope", "finite"])
def test_a_set_adds_no_wait_to_a_training_call(name):
    known, counts = SETS[name], []
    for eps in (0.1, known.set):
        model, batch = mlp(known.width, 3), sample(8, known.width)
        criterion = robust.AdversarialLoss(eps)
        criterion(model, *batch)
        with count_host_reads() as reads:
            criterion(model, *batch)
        counts.append(reads.count)
    assert counts[1] <= 3 < counts[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"transform": None}, ValueError, "have 1 entries, and cannot be added to examples of 2"),
        ({"eps": 0.1}, TypeError, "eps must be the set of its y"),
        ({"norm": "l2"}, ValueError, "leave norm out"),
        ({"norm": "l1"}, ValueError, "p=1"),
        ({"transform": "turn"}, TypeError, "transform must be a function"),
        ({"transform": lambda x, y: (x, y)}, TypeError, "must return a tensor"),
        ({"transform": lambda x, y: torch.cat([x, y], 1)}, ValueError, "use robust.worst_cases"),
        ({"steps": -1}, ValueError, "steps must be at least 0"),
    ],
)
def test_a_wrong_call_is_refused(options, error, message):
    points, _, labels = on_circle(8)
    options = {"eps": ANGLES, "transform": turn} | options
    with pytest.raises(error, match=message):
        robust.attack(right_half, points, labels, **options)
    with pytest.raises(error, match=message):
        robust.AdversarialLoss(**options)(right_half, points, labels)


def test_a_transform_that_is_nan_on_a_part_of_the_set_is_not_scored_on_the_rest():
    with pytest.raises(ValueError, match="NaN for some members"):
        evaluate(
            right_half, torch.ones(4, 1), torch.ones(4), ANGLES, transform=lambda x, y: x + y.sqrt()
        )


def test_trades_with_a_loss_of_classes_makes_one_clean_pass():
    model, batch, passes = mlp(4, 3), sample(8, 4), []
    model.register_forward_hook(
        lambda _, inputs, __: passes.append(torch.equal(inputs[0], batch[0]))
    )
    loss = nn.CrossEntropyLoss(reduction="none")
    robust.AdversarialLoss(0.1, method="trades", loss=loss).eval()(model, *batch)
    assert sum(passes) == 1
