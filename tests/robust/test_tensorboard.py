import copy

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torchmmx as mmx
from tests.robust.models import events, mlp, plain_loss, sample
from torchmmx import robust


@pytest.mark.parametrize("shape", [(12,), (3, 4), (3, 2, 2), (2, 2, 3)])
def test_the_minibatch_route_writes_curves_and_pictures(shape, tmp_path):
    model, (inputs, labels) = torch.nn.Sequential(torch.nn.Flatten(), mlp(12, 3)), sample(9, *shape)
    with SummaryWriter(tmp_path) as writer:
        adversarial = robust.AdversarialLoss(0.1, reduction="none", writer=writer, log_every=2)
        worst_group = robust.WorstGroupLoss(["a", "b", "c", "empty"], writer=writer, log_every=2)
        for _ in range(3):
            losses = adversarial(model, inputs, labels)
            worst_group(losses, labels)
        copy.deepcopy(adversarial)
        options = {"steps": 2, "progress": False, "writer": writer, "global_step": 7}
        result = robust.evaluate(model, [(inputs, labels)], 0.1, **options)
    written = events(tmp_path)
    for tag, value in {
        "train/clean_loss": plain_loss(model, inputs, labels),
        "train/worst_loss": losses.mean(),
        "group_loss/b": losses[labels == 1].mean(),
        "group_weight/c": worst_group.weights[2],
    }.items():
        assert [event.step for event in written.Scalars(tag)] == [0, 2]
        assert written.Scalars(tag)[-1].value == pytest.approx(value.item())
    (event,) = written.Scalars("evaluate/robust_accuracy")
    assert (event.step, event.value) == (7, pytest.approx(result.robust_accuracy))
    assert written.Tags()["images"] == ["train/worst_inputs", "evaluate/worst_inputs"]


def test_the_solver_route_writes_curves_and_pictures(tmp_path):
    model, (inputs, labels) = mlp(6, 3).double(), sample(30, 6)
    inputs = inputs.double()
    f = robust.LoaderGroupLoss([(inputs, labels, labels)], 3)
    with SummaryWriter(tmp_path) as writer:
        curves = robust.TrainingCurves(
            writer,
            clean=lambda model: plain_loss(model, inputs, labels),
            groups=["a", "b", "c"],
            inputs=lambda y: (inputs, inputs + y),
        )
        last = []
        note = lambda record: last.append(f(record.x, torch.arange(3)).tolist())  # noqa: E731
        mmx.minimax(f, model, mmx.Finite(3), max_iter=4, log_dir=writer, callbacks=[curves, note])
    written = events(tmp_path)
    groups = [written.Scalars(f"group_loss/{name}")[-1].value for name in "abc"]
    assert groups == pytest.approx(last[-1])
    assert written.Scalars("train/worst_loss")[-1].value == pytest.approx(max(groups))
    assert min(groups) <= written.Scalars("train/clean_loss")[-1].value <= max(groups)
    assert len(written.Images("train/worst_inputs")) == 1


def test_a_path_is_not_a_writer():
    with pytest.raises(TypeError, match="SummaryWriter"):
        robust.AdversarialLoss(0.1, writer="runs")
