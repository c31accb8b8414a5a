"""What torch expects of any optimizer, as far as it applies to one with a `backward` of its own."""

import copy
import gc
import re
import weakref
from pathlib import Path

import pytest
import torch
from pytest import approx
from torch import nn
from torch.optim import lr_scheduler

from tests.robust.models import flat, mlp
from tests.robust.test_optimizer import class_rows, distances, run, train
from torchmmx import robust

SCHEDULERS = {
    "step": lambda o: lr_scheduler.StepLR(o, 4, 0.5),
    "from zero": lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 10),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.05, 20),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 0.001, 0.05, 3),
    "restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 5),
}


def fresh(**options):
    model = mlp(6, 8, 3)
    return model, robust.MinimaxOptimizer(model.parameters(), **options)


@pytest.mark.parametrize("scheduler", SCHEDULERS.values(), ids=SCHEDULERS)
def test_a_scheduler_drives_it_as_it_drives_adam(scheduler):
    x, y = (torch.tensor([3.0, -2, -1], requires_grad=True) for _ in range(2))
    ours, adam = robust.MinimaxOptimizer([x]), torch.optim.Adam([y], 0.01, (0.9, 0.99))
    schedules = scheduler(ours), scheduler(adam)
    for _ in range(15):
        ours.zero_grad()
        adam.zero_grad()
        ours.backward(x.square().sum(), ineq=x - 100)
        y.square().sum().backward()
        for stepper in (ours, adam, *schedules):
            stepper.step()
    torch.testing.assert_close(x, y)


def test_lr_may_be_a_tensor():
    runs = fresh(lr=torch.tensor(2.0**-6)), fresh(lr=2.0**-6)
    for model, optimizer in runs:
        train(optimizer, lambda model=model: class_rows(model, 0), 12)
    torch.testing.assert_close(flat(runs[0][0]), flat(runs[1][0]))


def test_every_hook_is_called_once():
    (model, optimizer), calls = fresh(), []
    moments = ("step", "state_dict", "load_state_dict")
    names = [f"{moment}_{when}" for moment in moments for when in ("pre", "post")]
    for name in names:
        getattr(optimizer, f"register_{name}_hook")(lambda *_, name=name: calls.append(name))
    run(model, optimizer, [0])
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == names


def test_a_step_without_gradients_changes_nothing_and_returns_the_closures_value():
    model, optimizer = fresh(weight_decay=0.1)
    run(model, optimizer, range(3))
    before = flat(model)
    optimizer.zero_grad()
    assert optimizer.step(lambda: 7) == 7 and torch.equal(flat(model), before)


def test_frozen_unused_and_empty_parameters_are_left_alone():
    x, frozen = torch.tensor([1.0, 0, 0], requires_grad=True), torch.ones(2)
    unused, empty = torch.ones(2, requires_grad=True), torch.ones(0, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([frozen, empty, x, unused], 0.05)
    train(optimizer, lambda: distances(x * frozen[0] + empty.sum()), 300)
    assert x.tolist() == approx([0, 1, 0.5], abs=1e-3)
    assert frozen.tolist() == unused.tolist() == [1, 1] and unused not in optimizer.state


def test_a_group_may_be_added_during_a_run():
    early, late = torch.ones(2, requires_grad=True), torch.zeros(1, requires_grad=True)
    optimizer = robust.MinimaxOptimizer([early], 0.05)
    for _ in range(20):
        optimizer.zero_grad()
        optimizer.backward(*distances(torch.cat([early, late.detach()])))
        optimizer.step()
    optimizer.add_param_group({"params": [late]})
    train(optimizer, lambda: distances(torch.cat([early, late])), 500)
    assert [*early.tolist(), late.item()] == approx([0, 1, 0.5], abs=1e-2)


def test_sparse_gradients_give_the_steps_of_dense_ones():
    def trained(sparse):
        table = nn.Embedding.from_pretrained(torch.ones(4, 3), freeze=False, sparse=sparse)
        optimizer = robust.MinimaxOptimizer(table.parameters())
        train(optimizer, lambda: distances(table(torch.tensor([0, 2])).sum(0)), 12)
        return table.weight

    torch.testing.assert_close(trained(True), trained(False))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_state_is_cast_to_the_parameters_and_is_itself_left_unchanged(dtype):
    model, optimizer = fresh()
    run(model, optimizer, range(8))
    state = optimizer.state_dict()
    before, other = copy.deepcopy(state), copy.deepcopy(model).to(dtype)
    resumed = robust.MinimaxOptimizer(other.parameters())
    resumed.load_state_dict(state)
    torch.testing.assert_close(state["state"], before["state"])
    assert state["param_groups"][0].keys() == before["param_groups"][0].keys()
    train(resumed, lambda: class_rows(other, 0, dtype), 10)
    assert {entry["exp_avg"].dtype for entry in resumed.state.values()} == {dtype}
    assert flat(other).isfinite().all() and not torch.equal(flat(other), flat(model).to(dtype))


def test_a_state_that_was_looked_at_before_the_first_step_loads():
    model, optimizer = fresh()
    assert optimizer.state[model[0].weight] == {}
    other, resumed = fresh()
    resumed.load_state_dict(optimizer.state_dict())
    run(model, optimizer, range(3))
    run(other, resumed, range(3))
    assert torch.equal(flat(model), flat(other))


def test_it_is_freed_without_the_garbage_collector():
    fresh()  # torch's first optimizer imports modules, whose frames keep it
    gc.disable()
    try:
        model, optimizer = fresh()
        run(model, optimizer, range(3))
        reference = weakref.ref(optimizer)
        del optimizer
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("params", "error", "words"),
    [
        (lambda x: x, TypeError, "iterable of Tensors"),
        (lambda x: [], ValueError, "empty parameter list"),
        (lambda x: [2 * x], ValueError, "non-leaf"),
        (lambda x: [{"params": [x]}, {"params": [x]}], ValueError, "more than one parameter group"),
        (lambda x: [{"params": [x], "betas": (1.0, 0)}], ValueError, "betas must be"),
        (lambda x: [{"params": [x], "weight_decay": -1}], ValueError, "weight_decay must be"),
        (lambda x: [x.detach().cfloat()], TypeError, "real floating-point"),
    ],
)
def test_bad_parameters_and_settings_are_refused(params, error, words):
    with pytest.raises(error, match=words):
        robust.MinimaxOptimizer(params(torch.ones(2, requires_grad=True)))


@pytest.mark.parametrize("form", [lambda v: v, list, lambda v: (v[0], v[None, 1:])])
def test_the_manuals_loss_for_frameworks_takes_the_steps_of_backward(form):
    manual, names = Path(__file__).parents[2] / "docs" / "optimizer.md", {"torch": torch}
    exec(re.search(r"def as_loss.*?(?=```)", manual.read_text("utf-8"), re.DOTALL)[0], names)
    (model, optimizer), expected = fresh(), fresh()
    for step in range(12):
        losses, eq, ineq = class_rows(model, step)
        loss = names["as_loss"](optimizer, form(losses), eq=eq, ineq=ineq)
        assert loss == losses[~losses.isnan()].max()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    run(*expected, range(12))
    assert torch.equal(flat(model), flat(expected[0]))
