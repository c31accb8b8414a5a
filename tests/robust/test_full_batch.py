"""A module on the solver, with its losses summed over a loader."""

import weakref

import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchmmx as mmx
from tests.robust.models import flat, mlp, sample
from torchmmx import robust

SQUARES = nn.MSELoss(reduction="none")


def regression():
    inputs, groups = sample(45, 2)
    inputs = inputs.double()
    targets = (inputs[:, 0] * (groups - 1) + inputs[:, 1])[:, None]
    return inputs, targets, groups


def shuffled(*tensors):
    return DataLoader(TensorDataset(*tensors), batch_size=16, shuffle=True)


def shifted_squares(model, batch, y):
    """Each y is one shift of every input."""
    return (model(batch[0] + y[:, None]) - batch[1])[..., 0] ** 2


def jacobian(values, tensors):
    rows = [torch.autograd.grad(value, tensors, retain_graph=True) for value in values]
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def test_values_and_gradients_equal_those_in_memory():
    model, data = mlp(2, 5, 1, activation=nn.Tanh).double(), regression()
    y = sample(4, 2)[0].double().requires_grad_()
    random_state = torch.get_rng_state()
    found = robust.LoaderLoss(shuffled(*data), shifted_squares)(model, y)
    expected, tensors = shifted_squares(model, data, y).mean(1), [y, *model.parameters()]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(jacobian(found, tensors), jacobian(expected, tensors))
    assert torch.equal(torch.get_rng_state(), random_state)


def test_worst_group_regression_agrees_with_slsqp_and_ignores_an_empty_group():
    inputs, targets, groups = regression()

    def slack(v):
        errors = (inputs @ torch.tensor(v[:2]) + v[2] - targets[:, 0]) ** 2
        return [v[3] - float(errors[groups == group].mean()) for group in range(3)]

    limits = [{"type": "ineq", "fun": slack}, {"type": "eq", "fun": lambda v: v[0] + v[1] - 0.5}]
    peer = minimize(lambda v: v[3], [0, 0, 0, 5], method="SLSQP", constraints=limits, tol=1e-13)
    f = robust.LoaderGroupLoss(shuffled(inputs, targets, groups), 4, SQUARES)
    model = mlp(2, 1).double()
    result = mmx.minimax(f, model, mmx.Finite(4), eq=lambda model: model[0].weight.sum() - 0.5)
    assert result.success and result.value == pytest.approx(peer.fun, abs=1e-7)
    assert flat(model).tolist() == pytest.approx(peer.x[:3], abs=1e-4)


def test_a_continuous_set_gives_the_answer_of_the_loss_in_memory():
    data, box = regression(), mmx.Box([-0.1, -0.1], [0.1, 0.1])
    direct = mmx.minimax(lambda m, y: shifted_squares(m, data, y).mean(1), mlp(2, 1).double(), box)
    f = robust.LoaderLoss(shuffled(*data), shifted_squares)
    result = mmx.minimax(f, mlp(2, 1).double(), box)
    assert result.success and result.value == pytest.approx(direct.value, abs=1e-8)


def test_two_passes_give_every_gradient_and_hold_no_batch():
    class Stream:
        made, most = [], 0

        def __iter__(self):
            for seed in range(20):
                inputs, labels = sample(8, 6, seed=seed)
                self.most = max(self.most, sum(batch() is not None for batch in self.made))
                self.made.append(weakref.ref(inputs))
                yield inputs, labels, labels

    model, stream = mlp(6, 8, 3), Stream()
    values = robust.LoaderGroupLoss(stream, 3)(model, torch.arange(3))
    assert jacobian(values, list(model.parameters())).any(1).all()
    assert len(stream.made) == 2 * 20 and stream.most <= 1


def test_frozen_and_tied_parameters_and_buffers_are_respected():
    model = mlp(2, 2, 2, 1, norm=True, activation=nn.Tanh).double().eval()
    model[3].weight = model[0].weight
    model[0].bias.requires_grad_(False)
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    f = robust.LoaderGroupLoss([regression()], 3, SQUARES)
    result = mmx.minimax(f, model, mmx.Finite(3), max_iter=10)
    same = {name for name, tensor in model.state_dict().items() if tensor.equal(before[name])}
    assert same == {"0.bias", *dict(model.named_buffers())}
    assert model[3].weight is model[0].weight and all(p.grad is None for p in model.parameters())
    assert f(model, torch.arange(3)).max().item() == pytest.approx(result.value)


def test_dropout_is_named_and_the_model_is_untouched():
    model = mlp(2, 8, 1, activation=nn.Dropout).double()
    before = flat(model)
    with pytest.raises(ValueError, match="dropout"):
        mmx.minimax(
            robust.LoaderGroupLoss(shuffled(*regression()), 3, SQUARES), model, mmx.Finite(3)
        )
    assert torch.equal(flat(model), before)


def test_a_784_64_10_network_in_float32_trains_without_a_dense_hessian():
    model, (inputs, labels) = mlp(784, 64, 10), sample(60, 784, classes=10)
    f = robust.LoaderGroupLoss([(inputs, labels, labels % 3)], 3)
    result = mmx.minimax(f, model, mmx.Finite(3), max_iter=25)
    assert result.value < 0.5 * result.history[0].value
    assert F.cross_entropy(model(inputs), labels) <= result.value + 1e-6
    with pytest.raises(ValueError, match="dense"):
        mmx.minimax(f, model, mmx.Finite(3), hessian="dense")


def test_bad_input_is_named():
    model, y = mlp(2, 1).double(), torch.zeros(3, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match="no examples"):
        mmx.minimax(robust.LoaderGroupLoss([], 3), model, mmx.Finite(3))
    with pytest.raises(ValueError, match=r"Finite\(3\)"):
        mmx.minimax(robust.LoaderGroupLoss([regression()], 3, SQUARES), model, mmx.Finite(4))
    with pytest.raises(TypeError, match="read many times"):
        robust.LoaderLoss(iter([regression()]), shifted_squares)
    with pytest.raises(ValueError, match=r"shape \(3, examples\)"):
        robust.LoaderLoss([regression()], lambda *a: shifted_squares(*a).mean(1))(model, y)
    with pytest.raises(ValueError, match="process group"):
        robust.LoaderLoss([regression()], shifted_squares, distributed=True)
