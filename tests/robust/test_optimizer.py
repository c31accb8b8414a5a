"""`MinimaxOptimizer` on problems whose constrained minimax points are known in closed form."""

import copy
import io
import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch.utils.tensorboard import SummaryWriter

from tests.device_check import count_host_reads, strict_device
from tests.robust.models import events, flat, mlp, sample
from torchmmx import robust

FIXTURES = Path(__file__).parents[1] / "fixtures"
CENTRES = torch.tensor([[1.0, 0, 0], [-1, 0, 0], [0, 0.1, 0]])


def distances(x):
    """Least at (0, 1, 1/2), with β = (1/2, 1/2, 0) and multipliers -2 and (1, 0)."""
    return (x - CENTRES).square().sum(1), x[1] - 1, torch.stack([0.5 - x[2], x[0] - 5])


def train(optimizer, rows, steps, before_step=lambda: None):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        optimizer.backward(*rows())
        before_step()
        optimizer.step()
        schedule.step()


def solved(rows, start, steps=500, lr=0.05, **options):
    x = torch.as_tensor(start).clone().requires_grad_()
    optimizer = robust.MinimaxOptimizer([x], lr, **options)
    train(optimizer, lambda: rows(x), steps)
    return x.tolist(), optimizer


def class_rows(model, step, dtype=torch.float32):
    inputs, labels = sample(12, 6, seed=step)
    outputs, members = model(inputs.to(dtype)), F.one_hot(labels, 3).to(dtype)
    losses = F.cross_entropy(outputs, labels, reduction="none").to(dtype)
    return losses @ members / members.sum(0), outputs.mean() - 1, outputs.square().mean() - 2


def run(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        optimizer.backward(*class_rows(model, step))
        optimizer.step()


def test_it_finds_the_point_the_weights_and_the_multipliers():
    x, optimizer = solved(distances, [3.0, -2, -1])
    assert x == approx([0, 1, 0.5], abs=1e-4)
    assert optimizer.weights.tolist() == approx([0.5, 0.5, 0], abs=1e-2)
    assert optimizer.multipliers["eq"].tolist() == approx([-2], abs=1e-2)
    assert optimizer.multipliers["ineq"].tolist() == approx([1, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("rows", "start", "answer", "steps"),
    [
        (lambda x: (x.sum(), x.square().sum() - 2), [0.1, 0.02], [-1, -1], 800),
        (lambda x: ([x[0], x[1], 1 - x[0] - 2 * x[1]],), [2.0, -1], [0.25, 0.25], 300),
        (lambda x: (-x.square().sum(), None, [x - 1, -x - 1]), [0.2, -0.1], [1, -1], 300),
        (lambda x: (x.square().sum(), [x.sum() - 1, 3 * x.sum() - 3]), [0.0, 0], [0.5, 0.5], 300),
    ],
    ids=["circle", "vertex", "concave", "a repeated row, from a stationary point"],
)
def test_problems_on_which_descent_and_ascent_circles(rows, start, answer, steps):
    assert solved(rows, start, steps)[0] == approx(answer, abs=2e-3)


@pytest.mark.parametrize(("angle", "noise"), [(0.02, 0), (0.1, 0.1)])
def test_nearly_equal_equalities(angle, noise):
    generator = torch.Generator().manual_seed(0)

    def rows(x):
        first = x[0] + x[1] - 1 + noise * torch.randn((), generator=generator)
        return x.square().sum(), [first, 1e3 * (first + angle * (x[2] - 1))]

    x, optimizer = solved(rows, [0.0, 0, 0], 800)
    assert x == approx([0.5, 0.5, 1], abs=2e-3 + noise / 5)
    assert optimizer.multipliers["eq"][1].item() == approx(-2e-3 / angle, rel=0.1)


def test_more_rows_than_are_measured_at_the_start():
    angles = torch.arange(60) * (2 * math.pi / 60)
    normals = torch.stack([angles.cos(), angles.sin()], 1)
    x, _ = solved(lambda x: (-normals[50] @ x - 0.01 * x[0], None, normals @ x - 1), [0.0, 0])
    assert float((normals @ torch.tensor(x)).max()) == approx(1, abs=1e-3)
    assert float(normals[50] @ torch.tensor(x)) == approx(1, abs=1e-3)


def test_noisy_rows_that_are_often_missing():
    generator, chances = torch.Generator().manual_seed(0), torch.tensor([1, 0.3, 0.7, 0.5, 0.5, 1])

    def rows(x):
        values = torch.hstack(distances(x)) + 0.05 * torch.randn(6, generator=generator)
        return values.where(torch.rand(6, generator=generator) < chances, torch.nan).split(
            [3, 1, 2]
        )

    x, optimizer = solved(rows, [1.0, 0, 0], 1200, 0.02)
    assert x == approx([0, 1, 0.5], abs=0.03)
    assert optimizer.weights.tolist() == approx([0.5, 0.5, 0], abs=0.1)
    assert optimizer.multipliers["eq"].item() == approx(-2, abs=0.3)


def test_a_noisy_inequality_is_met_on_the_whole_data():
    errors = torch.tensor([0.1, -0.1]).repeat(200)
    batches = iter(errors)
    (x,), _ = solved(lambda x: (-x, None, x - 1 + next(batches)), [0.0], len(errors))
    assert 0.98 < x < 1


def test_a_steep_start_leaves_no_margin_on_an_exact_inequality():
    (x,), _ = solved(lambda x: (-x, None, (3 * x).exp() - 1), [2.0], 700)
    assert x == approx(0, abs=1e-4)


def test_a_rare_equality_on_parameters_that_the_losses_leave_at_rest():
    generator = torch.Generator().manual_seed(0)

    def rows(x):
        seen = torch.rand((), generator=generator) < 0.05
        return distances(x)[0], (x[1] + x[2] - 1).where(seen, torch.nan)

    assert solved(rows, [0.5, -0.5, 0], 800)[0] == approx([0, 0.5, 0.5], abs=0.05)


def test_the_scale_of_a_constraint_changes_nothing():
    def rows(x, scales):
        losses, eq, ineq = distances(x)
        return losses, *(torch.hstack([eq, eq + x[0], ineq]) * scales).split(2)

    start = torch.tensor([3.0, -2, -1], dtype=torch.float64)
    scales = start.new_tensor([1e3, 1e-5, 1e-6, 1e6])
    x, plain = solved(lambda x: rows(x, 1), start, 80)
    y, other = solved(lambda x: rows(x, scales), start, 80)
    assert x == approx(y, abs=1e-6)
    found = other.multipliers["eq"] * scales[:2]
    assert plain.multipliers["eq"].tolist() == approx(found.tolist(), rel=1e-5)


@pytest.mark.skipif(torch.__version__ < "2.6", reason="optimizers take no names for parameters")
def test_groups_with_bounds_and_rates_of_their_own_under_heavy_clipping():
    a, b = torch.zeros(2, requires_grad=True), torch.zeros(1, requires_grad=True)
    groups = [
        {"params": [], "param_names": []},
        {"params": [("a", a)], "bounds": ([-1, -0.5], 0.25)},
        {"params": [("b", b)], "lr": 0.02},
    ]
    optimizer = robust.MinimaxOptimizer(groups, 0.05)

    def rows():
        return (a[0] - 2) ** 2 + (a[1] + 2) ** 2 + b[0] ** 2, a[0] + b[0] - 1

    train(optimizer, rows, 500, lambda: torch.nn.utils.clip_grad_norm_([a, b], 1e-3))
    found = optimizer.multipliers
    assert a.tolist() == [0.25, -0.5] and b.item() == approx(0.75, abs=1e-3)
    assert found["eq"].item() == approx(-1.5, abs=0.02)
    assert found["lower"]["a"].tolist() == approx([0, 3], abs=0.1)
    assert found["upper"]["a"].tolist() == approx([5, 0], abs=0.1)


def test_one_loss_alone_is_adam():
    models, (inputs, labels) = [mlp(6, 8, 3) for _ in range(2)], sample(12, 6)
    ours = robust.MinimaxOptimizer(models[0].parameters(), 0.01, weight_decay=0.1)
    adam = torch.optim.Adam(models[1].parameters(), 0.01, (0.9, 0.99), weight_decay=0.1)
    for _ in range(10):
        ours.step(
            lambda: (ours.zero_grad(), ours.backward(F.cross_entropy(models[0](inputs), labels)))
        )
        adam.step(lambda: (adam.zero_grad(), F.cross_entropy(models[1](inputs), labels).backward()))
    torch.testing.assert_close(*map(flat, models))
    assert ours.weights.tolist() == [1]


def test_an_absent_group_stays_out_of_the_gradient():
    x, members = torch.tensor([1.0, 2], requires_grad=True), torch.tensor([[1.0, 0], [1, 0]])
    means = x @ members / members.sum(0)
    robust.MinimaxOptimizer([x]).backward(means.square(), ineq=(means - x.mean()).abs() - 1)
    assert x.grad.tolist() == [0.75, 0.75]


def test_a_nan_row_that_spoils_the_gradient_is_an_error_and_harms_nothing():
    x, members = torch.tensor([1.0, 2], requires_grad=True), torch.tensor([[1.0, 0], [1, 0]])
    with pytest.raises(FloatingPointError, match="divide last"):
        train(robust.MinimaxOptimizer([x]), lambda: (x @ (members / members.sum(0)),), 60)
    assert x.tolist() == [1, 2]


def test_constraints_with_no_solution_end_between_them_and_not_in_nan():
    with pytest.warns(UserWarning, match=r"constraints are broken.*ineq\[[01]\] by") as caught:
        x, optimizer = solved(lambda x: (x.square(), None, [x + 1, 1 - x, x - 9]), [3.0], 300)
    assert len(caught) == 1 and "ineq[2]" not in str(caught[0].message)
    first, second, third = optimizer.multipliers["ineq"].tolist()
    assert abs(x[0]) <= 1.01 and 0 < first < math.inf and 0 < second < math.inf and third == 0


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_noisy_equality_beyond_the_bounds_is_named_and_one_that_holds_is_not(scale):
    generator = torch.Generator().manual_seed(0)

    def rows(x):
        noise = 0.1 * torch.randn(2, generator=generator)
        return x.square().sum(), scale * (x - torch.tensor([0.5, 3]) + noise)

    with pytest.warns(UserWarning, match=r"vanished: eq\[1\] by [^,]*\. Either") as caught:
        solved(rows, [0.0, 0], 150, bounds=(-1, 1))
    assert caught[0].filename == __file__  # past the scheduler's wrapper of the step


def test_a_steep_start_does_not_pass_for_noise_that_excuses_a_broken_constraint():
    with pytest.warns(UserWarning, match=r"vanished: ineq\[0\] by"):
        solved(lambda x: ((x - 1).square().sum(), None, (10 * x[0]).exp() - 1), [3.0, 0], 300)


def test_at_a_constant_lr_a_stalled_constraint_is_named_and_one_on_its_way_is_not():
    x = torch.zeros(2, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x], 0.01)
    with pytest.warns(UserWarning, match=r"stopped improving: ineq\[0\] by 1\. Either") as caught:
        for _ in range(610):
            optimizer.zero_grad()
            optimizer.backward(x.square().sum(), x[0] - 10, x[1].square() + 1)
            optimizer.step()
    assert x[0] < 9 and caught[0].filename == __file__


@pytest.mark.parametrize("count", [4, 200])
def test_passes_and_host_waits_do_not_grow_with_the_rows(count, device):
    model, inputs, passes = mlp(6, 8, count).to(device), sample(8, 6)[0].to(device), []
    model[0].weight.register_hook(passes.append)
    optimizer = robust.MinimaxOptimizer(model.parameters(), bounds=(-5, 5))

    def steps(number):
        for _ in range(number):
            means = model(inputs).mean(0)
            optimizer.zero_grad()
            optimizer.backward(means[:2].square(), ineq=means[2:] - 9)
            optimizer.step()

    with strict_device():
        steps(6)
    passes.clear()
    with count_host_reads() as reads:
        steps(40)
    assert len(passes) == 48 and reads.count == 0


@pytest.mark.parametrize("stop", [0, 1, 33])
def test_a_resumed_run_equals_an_unbroken_one(stop):
    model, file = mlp(6, 8, 3), io.BytesIO()
    optimizer = robust.MinimaxOptimizer(model.parameters(), bounds=(-0.5, None))
    run(model, optimizer, range(stop))
    torch.save(optimizer.state_dict(), file)
    other, copies = copy.deepcopy(model), copy.deepcopy((model, optimizer))
    resumed = robust.MinimaxOptimizer(other.parameters(), lr=1)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for pair in ((model, optimizer), (other, resumed), copies):
        run(*pair, range(stop, 55))
        assert torch.equal(flat(pair[0]), flat(model))
        assert torch.equal(pair[1].weights, optimizer.weights)


@pytest.mark.parametrize("version", [1, 2])
def test_the_released_state_goes_on_to_the_answer(version):
    stored = torch.load(FIXTURES / f"minimax_optimizer_v{version}.pt", weights_only=True)
    x = stored["x"].requires_grad_()
    optimizer = robust.MinimaxOptimizer([x])
    optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.weights.tolist() == stored["weights"].tolist()
    train(optimizer, lambda: distances(x), 300)
    assert x.tolist() == approx([0, 1, 0.5], abs=1e-3)


def test_a_grad_scaler_that_overflows_and_grows_leaves_the_answer():
    x, scaler = torch.tensor([1.0, 0, 0], requires_grad=True), torch.amp.GradScaler("cpu", 2.0**20)
    scaler.set_growth_interval(40)
    optimizer = robust.MinimaxOptimizer([x], 0.02, scaler=scaler)
    for _ in range(400):
        optimizer.zero_grad()
        optimizer.backward(*distances(x.half().float()))
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2**30  # some steps were skipped
    assert x.tolist() == approx([0, 1, 0.5], abs=0.02)
    assert optimizer.multipliers["eq"].item() == approx(-2, abs=0.1)


def test_gradients_accumulate_over_batches():
    x = torch.tensor([1.0, 0, 0], requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x], 0.02)
    train(optimizer, lambda: distances(x), 300, lambda: optimizer.backward(*distances(x)))
    assert x.tolist() == approx([0, 1, 0.5], abs=1e-3)


def test_adversarial_training_under_autocast_meets_its_constraint_and_logs_it(tmp_path):
    model, inputs = mlp(6, 8, 3), sample(60, 6)[0]
    labels, criterion = inputs[:, :3].argmax(1), robust.AdversarialLoss(0.02, reduction="none")
    members = F.one_hot(labels).float()

    def rows():
        with torch.autocast("cpu", torch.bfloat16):
            losses = criterion(model, inputs, labels)
        return losses @ members / members.sum(0), model[2].weight.square().sum() - 4

    with SummaryWriter(tmp_path) as writer:
        optimizer = robust.MinimaxOptimizer(model.parameters(), 0.05, writer=writer, log_every=20)
        train(optimizer, rows, 201)
    losses, eq = (part.detach() for part in rows())
    assert losses.max() < 0.6 and eq.item() == approx(0, abs=0.01)
    written = events(tmp_path)
    last = {tag: written.Scalars(tag)[-1].value for tag in written.Tags()["scalars"]}
    assert [last[f"group_weight/{i}"] for i in range(3)] == approx(optimizer.weights.tolist())
    assert last["multiplier/eq_0"] == approx(optimizer.multipliers["eq"].item())
    assert last["violation/eq_0"] == last["train/violation"] == approx(0, abs=0.01)
    assert last["train/worst_group_loss"] == approx(float(losses.max()), abs=0.05)


@pytest.mark.parametrize(
    ("slip", "error", "words"),
    [
        (lambda o, x: o.backward(x[:2]), ValueError, "pass NaN"),
        (lambda o, x: o.backward(x.detach()), ValueError, "losses has no gradient"),
        (lambda o, x: o.backward(x, eq=x.detach()), ValueError, "eq has no gradient"),
        (lambda o, x: o.backward(1.0), TypeError, "floating-point tensor"),
        (lambda o, x: o.backward(x[:0]), ValueError, "at least one"),
        (lambda o, x: (x.sum().backward(), o.step()), RuntimeError, "in place of loss.backward"),
        (lambda o, x: o.load_state_dict({"minimax": {"version": 4}}), ValueError, "format 4"),
        (lambda o, x: type(o)([x], bounds=(1, 0)), ValueError, "lower <= upper"),
        (lambda o, x: type(o)([x], bounds=([0, 0], 1)), ValueError, "do not broadcast"),
        (lambda o, x: type(o)([x], bounds=1), TypeError, "a pair"),
        (lambda o, x: type(o)([x], lr=-1), ValueError, "lr must be"),
    ],
)
def test_slips_are_named(slip, error, words):
    x = torch.ones(3, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([x])
    train(optimizer, lambda: (x,), 1)
    with pytest.raises(error, match=words):
        slip(optimizer, x)
