"""The forms of x, wrong calls, and state that is not the solver's to change."""

import copy
import math
import random
import signal

import pytest
import torch
from torch import nn

import torchmmx as mmx
from tests.solver.cases import UNIT, everything, vector

GOOD = {"f": lambda x, y: (x - y).square().sum(1), "x0": vector(3, 4), "y": UNIT}
META = torch.zeros(2, device="meta")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": (1, 0)}, "reversed"),
        ({"bounds": ([0, 0, 0], None)}, "shape"),
        ({"bounds": (math.nan, None)}, "NaN"),
        ({"bounds": [(0, 1)] * 3}, "pair"),
        ({"bounds": (META, None)}, "device"),
        ({"x0": vector(math.nan, 0)}, "x0 contains NaN"),
        ({"x0": [1.0, 2.0]}, "x0 must be a tensor"),
        ({"x0": torch.tensor([1, 2])}, "dtype"),
        ({"x0": vector()}, "no variables"),
        ({"x0": nn.Linear(1, 1).requires_grad_(False)}, "requires grad"),
        ({"x0": {"a": vector(1), "b": META}}, "mixed devices"),
        ({"x0": {"a": vector(1)}, "bounds": ({"c": 0}, None)}, "'c', which is not a variable"),
        ({"f": 3}, "f must be a function"),
        ({"f": lambda x, y: (x - y).square().sum()}, "sum or average over its batch"),
        ({"f": lambda x, y: x[0] ** 2 + y[:, 0] + y.sum()}, "other members of its batch"),
        ({"f": lambda x, y: (x - y).square()}, "shape"),
        ({"f": lambda x, y: 1.0}, "must return a tensor"),
        ({"f": lambda x, y: (x.detach() - y).sum(1)}, "autograd.* in x"),
        ({"f": lambda x, y: (x - y.detach()).sum(1)}, "autograd.* in y"),
        ({"f": lambda x, y: (x - y).sum(1).detach()}, "autograd"),
        ({"f": lambda x, i: x.detach()[i], "y": mmx.Finite(2)}, "autograd"),
        ({"f": lambda x, y: y[:, 0].to("meta")}, "mixed devices"),
        ({"f": lambda x, y: x[0] + (y[:, 0] - 0.5).log()}, "not finite.*start point, for y ="),
        ({"f": lambda x, y: (x[0] - 3).sqrt() + y[:, 0]}, "gradient in x is not finite"),
        ({"eq": lambda x: 0.0}, "eq must return"),
        ({"eq": [torch.sum]}, "one function"),
        ({"ineq": lambda x: x > 0}, "floating-point"),
        ({"ineq": lambda x: x.detach()}, "ineq is cut off"),
        ({"ineq": lambda x: (-x).log()}, "ineq is not finite"),
        ({"for_all": (GOOD["f"], UNIT)}, "list of pairs"),
        ({"for_all": [(lambda x, y: x, UNIT)]}, r"for_all\[0\] returned shape"),
        ({"method": "newton"}, "method"),
        ({"hessian": "exact"}, "hessian"),
        ({"hessian": "dense", "x0": torch.zeros(10**6)}, "GiB.*lbfgs"),
        ({"tol": 0}, "tol"),
        ({"max_iter": -1}, "max_iter"),
        ({"max_time": math.nan}, "max_time"),
        ({"seed": "a"}, "seed"),
        ({"max_batch": 0}, "max_batch"),
        ({"callbacks": print}, "list of functions"),
        ({"checkpoint": 3}, "path"),
        ({"distributed": True}, "torchrun"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mmx.minimax(**GOOD | change)


def test_a_dict_keeps_its_shapes_and_takes_bounds_by_name():
    x0 = {"a": torch.zeros(2, 2, dtype=torch.float64), "b": vector(5)[0]}

    def f(x, y):
        return (x["a"] - 2).square().sum() + (x["b"] - y[:, 0]) ** 2

    result = mmx.minimax(f, x0, UNIT, bounds=(None, {"a": 1}))
    assert torch.allclose(result.x["a"], torch.ones_like(x0["a"]))
    assert result.x["b"].shape == ()
    assert float(result.x["b"]) == pytest.approx(0.5)
    assert not x0["a"].any()


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second, third = nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 1)
    second.weight = first.weight
    third.bias.requires_grad_(False)
    return nn.Sequential(first, nn.BatchNorm1d(2), nn.Tanh(), second, third).double()


def loss(model, y):
    data = torch.linspace(-1, 1, 16, dtype=torch.float64).reshape(8, 2)
    return (model(data).T - y).square().mean(1)


@pytest.mark.filterwarnings("ignore:The model's BatchNorm1d")
def test_a_module_holds_the_solution_and_is_otherwise_as_it_was():
    model = network()
    before = copy.deepcopy(model)
    result = mmx.minimax(loss, model, UNIT)
    assert result.x is model
    assert result.value == pytest.approx(0.25, abs=1e-7)
    assert model.training and model[0].weight is model[3].weight
    assert torch.equal(model[4].bias, before[4].bias)
    assert all(map(torch.equal, model.buffers(), before.buffers()))
    assert all(parameter.grad is None for parameter in model.parameters())
    assert mmx.worst_case(loss, model, UNIT).value == pytest.approx(result.value, abs=1e-12)


@pytest.mark.filterwarnings("ignore:The model's BatchNorm1d")
def test_an_exception_in_f_reaches_the_caller_and_the_module_is_restored():
    model, seen = network(), []
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ZeroDivisionError):
        mmx.minimax(
            lambda m, y: loss(m, y) * (1 / (2 - len(seen))), model, UNIT, callbacks=[seen.append]
        )
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


def test_batch_norm_in_training_mode_is_named():
    for solve in (mmx.minimax, mmx.worst_case):
        with pytest.warns(UserWarning, match=r"BatchNorm1d '1'.*model.eval\(\)") as caught:
            solve(loss, network(), UNIT)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_batch_norm_in_eval_mode_has_the_reported_value():
    model = network().eval()
    result = mmx.minimax(loss, model, UNIT)
    assert result.value == pytest.approx(loss(model, torch.tensor([[0], [1]])).max().item())


def test_dropout_is_named():
    model = nn.Sequential(network(), nn.Dropout(0.5))
    with torch.random.fork_rng(), pytest.raises(ValueError, match="random.*dropout"):
        torch.manual_seed(0)
        mmx.minimax(loss, model, UNIT)
    assert mmx.minimax(loss, model.eval(), UNIT).success


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_run_repeats_exactly_and_leaves_global_state_alone(mode):
    def global_state():
        handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
        generators = torch.get_rng_state().tolist(), random.getstate()
        return handlers, generators, torch.get_default_dtype(), torch.get_num_threads()

    before = global_state()
    with mode():
        result = mmx.minimax(**everything())
    assert global_state() == before
    assert torch.equal(result.x, mmx.minimax(**everything()).x)
    assert not result.x.requires_grad


def test_callbacks_see_the_iterate_and_history_keeps_no_tensors():
    seen, problem = [], everything()
    result = mmx.minimax(**problem, callbacks=[seen.append])
    assert [record.iteration for record in seen] == list(range(result.iterations + 1))
    for record in seen:
        assert torch.allclose(problem["f"](record.x, record.points), record.values)
    assert all(record.x is None for record in result.history)
