"""The optimizer and the losses in the hands of tools that wrap, save and average them."""

import copy
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint import state_dict as dcp_state

from tests.robust.models import flat, mlp, sample
from tests.robust.test_adversarial_loss import remembered, train, training_parts
from tests.robust.test_optimizer import run
from torchmmx import robust

FIXTURES = Path(__file__).parent / "fixtures"
in_one_process = pytest.mark.filterwarnings("ignore:torch.distributed is")


def fresh():
    model = mlp(6, 8, 3)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.02}]
    return model, robust.MinimaxOptimizer(groups, bounds=(-0.5, None))


def unbroken(steps):
    model, optimizer = fresh()
    run(model, optimizer, range(steps))
    return model, optimizer


def test_a_wrapper_that_keeps_writes_to_itself_changes_nothing():
    model, real = fresh()

    class Wrapper(robust.MinimaxOptimizer):
        def __init__(self):
            pass

        def __getattr__(self, name):
            return getattr(real, name)

        def step(self):
            real.step()

    wrapper = Wrapper()
    run(model, wrapper, range(30))
    expected_model, expected = unbroken(30)
    assert torch.equal(flat(model), flat(expected_model)) and not vars(wrapper)
    assert torch.equal(real.weights, expected.weights)


@in_one_process
@pytest.mark.parametrize("stop", [0, 1, 13])
def test_a_run_resumes_exactly_from_a_distributed_checkpoint(stop, tmp_path):
    def state_of(model, optimizer):
        return dict(zip("mo", dcp_state.get_state_dict(model, optimizer), strict=True))

    saved, resumed = unbroken(stop), fresh()
    dcp.save(state_of(*saved), checkpoint_id=tmp_path)
    state = state_of(*resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    dcp_state.set_state_dict(*resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
    expected = flat(unbroken(30)[0])
    for model, optimizer in (saved, resumed):
        run(model, optimizer, range(stop, 30))
        assert torch.equal(flat(model), expected)
        assert "minimax" not in optimizer.param_groups[0]


def test_a_flattened_state_is_refused_and_not_half_loaded():
    options = dcp_state.StateDictOptions(flatten_optimizer_state_dict=True)
    state = dcp_state.get_optimizer_state_dict(*unbroken(3), options=options)
    with pytest.raises(ValueError, match="without flatten_optimizer_state_dict"):
        dcp_state.set_optimizer_state_dict(*fresh(), state, options=options)


@pytest.mark.parametrize("keys", [("state", "param_groups", "minimax"), ("state", "param_groups")])
def test_the_optimizers_stored_format_3_goes_on(keys):
    stored = torch.load(FIXTURES / "minimax_optimizer_v3.pt", weights_only=True)
    model, optimizer = fresh()
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict({key: stored["optimizer"][key] for key in keys})
    run(model, optimizer, range(13, 15))
    torch.testing.assert_close(flat(model), stored["two steps later"])


def test_an_optimizer_that_the_second_release_pickled_goes_on():
    stored = torch.load(FIXTURES / "second_release_optimizer.pt", weights_only=False)
    model, optimizer = copy.deepcopy(stored["run"])
    run(model, optimizer, range(13, 15))
    torch.testing.assert_close(flat(model), stored["two steps later"])
    run(model, optimizer, range(15, 60))
    assert optimizer.state_dict()["minimax"]["steps"] == 60 and flat(model).isfinite().all()


def test_the_losses_states_are_plain_tensors_that_an_ema_can_follow():
    parts = training_parts()
    average = copy.deepcopy(parts)
    state = train(parts, range(4)).state_dict()
    assert all(type(value) is torch.Tensor and value.is_contiguous() for value in state.values())
    for name, value in average.state_dict().items():
        if value.is_floating_point():
            value.lerp_(state[name], 0.5)
    torch.testing.assert_close(flat(average), (flat(parts) + flat(training_parts())) / 2)


def test_the_losses_pass_through_the_distributed_state_dict():
    resumed = training_parts()
    state = dcp_state.get_model_state_dict(train(training_parts(), range(4)))
    dcp_state.set_model_state_dict(resumed, state)
    assert torch.equal(flat(train(resumed, range(4, 8))), flat(train(training_parts(), range(8))))


@pytest.mark.parametrize("calls", [0, 2])
def test_a_seed_of_any_size_is_resumed(calls):
    model, batch = mlp(6, 8, 3), sample(8, 6)
    criterion, resumed = (
        robust.AdversarialLoss(1, "l2", seed=2**70),
        robust.AdversarialLoss(1, "l2"),
    )
    for _ in range(calls):
        criterion(model, *batch)
    resumed.load_state_dict(criterion.state_dict())
    assert resumed(model, *batch) == criterion(model, *batch)


def test_the_losses_stored_format_2_loads_and_a_damaged_or_newer_one_is_refused():
    state, parts = torch.load(FIXTURES / "robust_losses_v2.pt", weights_only=True), training_parts()
    parts.load_state_dict(state)
    assert remembered(train(parts, [3])["loss"]) == 19  # these examples are known by their keys
    data = state["loss._extra_state"]
    newer = torch.cat([data[:1] + 1, data[1:]])
    for bad, words in ((data[:-1], "cut short"), (data[:60], "cut short"), (newer, "format 3")):
        with pytest.raises(ValueError, match=words):
            parts["loss"].load_state_dict({"_extra_state": bad})
    assert remembered(parts["loss"]) == 19
