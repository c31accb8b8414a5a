"""A wrong rule, or a value that gets past the trace, ends in a refusal and never in a bound."""

import copy
import logging
import operator
import pickle
import warnings
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils.dlpack import to_dlpack

import torchmmx as mmx
from torchmmx._proof import functions, rules, taylor, whole
from torchmmx._proof.tracing import trace

from .test_certify import ZERO, assert_proves, spike

pytestmark = pytest.mark.filterwarnings("error")

LOG = logging.getLogger(__name__)
SQUARE = mmx.Box([0.1, 0.1], [1, 1])


def without_error(rule):
    """Right at single points and in its interval, but its polynomial claims to be exact."""
    return lambda *args: replace(u := rule(*args), error=0 * u.error)


def scaled(rule, factor):
    return lambda u: (
        rule(u) * taylor.constant(torch.full([1] * (u.center.ndim - 1), factor).double())
    )


def unwrapped(dtype, u, modular=True):
    return u


PLANTED = {
    "exp": (rules.ELEMENTWISE, scaled(functions.exp, 1 - 1e-6), lambda a, b: (a * b).exp()),
    "sin": (rules.ELEMENTWISE, without_error(functions.sin), lambda a, b: (9 * a + b).sin()),
    "tanh": (rules.ELEMENTWISE, functions.atan, lambda a, b: (a - b).tanh()),
    "sub": (rules.ELEMENTWISE, operator.add, lambda a, b: a - b),
    "maximum": (rules.ELEMENTWISE, lambda a, b: a, torch.maximum),
    "where": (rules.ELEMENTWISE, lambda c, a, b: b, lambda a, b: torch.where(a > 0.5, a, -b)),
    "floor": (rules.ELEMENTWISE, rules.ELEMENTWISE["round"], lambda a, b: (5 * a).floor() * b),
    "lt": (rules.COMPOSED, lambda a, b: a > b, lambda a, b: (a < 0.5) * b),
    "cumsum": (rules.COMPOSED, lambda x, dim: x, lambda a, b: torch.stack([a, b]).cumsum(0)[1]),
    "log1p": (rules.COMPOSED, torch.log, lambda a, b: (a + b).log1p()),
    "hypot": (rules.COMPOSED, torch.maximum, torch.hypot),
    "relu": (rules.COMPOSED, torch.abs, lambda a, b: (a - b).relu()),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_wrong_rule_is_caught_and_named(name, dtype, monkeypatch):
    table, wrong, f = PLANTED[name]
    if (name, dtype) == ("exp", torch.float32):
        wrong = scaled(functions.exp, 0.999)  # One in a million is within float32's rounding.
    assert mmx.certify(lambda x, y: f(*y.T), ZERO.to(dtype), SQUARE, tol=0.01).tight
    monkeypatch.setitem(table, name, wrong)
    with pytest.raises(ValueError, match=f"torch's {name} gives .* outside its enclosure"):
        mmx.certify(lambda x, y: f(*y.T), ZERO.to(dtype), SQUARE, tol=0.01)


def test_an_exact_conversion_does_not_blunt_the_audit(monkeypatch):
    monkeypatch.setitem(rules.ELEMENTWISE, "sin", scaled(functions.sin, 1 - 1e-6))
    with pytest.raises(ValueError, match="torch's sin gives"):
        mmx.certify(lambda x, y: y[:, 0].sin() + (y[:, 1] > 0.5).float(), ZERO, SQUARE, tol=0.01)


@pytest.mark.parametrize("y", [mmx.Box(0, 1), mmx.Finite([[0.5], [1.0]])])
def test_a_root_at_the_edge_of_its_domain_does_not_blind_the_audit(y, monkeypatch):
    def f(x, y):  # The second term is zero, but may be undefined once rounding is allowed for.
        return y[:, 0].sin() + (x + 0.1 - 0.1).sqrt()

    assert mmx.certify(f, ZERO, y, tol=0.01).tight
    monkeypatch.setitem(rules.ELEMENTWISE, "sin", scaled(functions.sin, 0.9))
    assert mmx.certify(f, ZERO, y, tol=0.01).upper == torch.inf


@pytest.mark.parametrize("f", [torch.reciprocal, lambda a: (4 * a).tan(), lambda a: a.abs().log()])
def test_a_pole_in_float32_is_no_disagreement(f):
    assert (
        mmx.certify(lambda x, y: f(y[:, 0] - 0.3), ZERO.float(), mmx.Box(0, 1)).upper == torch.inf
    )


def test_a_missing_wrap_is_caught(monkeypatch):
    monkeypatch.setattr(whole, "wrapped", unwrapped)
    with pytest.raises(ValueError, match="torch's neg gives 255"):
        mmx.certify(lambda x, y: -(y[:, 0] > 0.5).to(torch.uint8) + y[:, 1], ZERO, SQUARE)


@pytest.mark.parametrize("y", [mmx.Box(0, 1), mmx.Box(0, 1, ineq=lambda y: y**2 - 0.9)])
def test_a_rule_that_is_wrong_only_at_a_narrow_peak_is_caught_during_the_proof(y, monkeypatch):
    monkeypatch.setitem(rules.ELEMENTWISE, "exp", scaled(functions.exp, 0.5))
    with pytest.raises(ValueError, match="torch's exp gives"):
        mmx.certify(lambda x, y: 4 * spike(y) + y[:, 0], ZERO, y)


def test_a_wrong_rule_in_a_cut_is_caught(monkeypatch):
    monkeypatch.setitem(rules.ELEMENTWISE, "sin", functions.exp)
    with pytest.raises(ValueError, match="torch's sin gives"):
        mmx.certify(lambda x, y: y[:, 0], ZERO, mmx.Box(0, 1, ineq=lambda y: y.sin() - 0.5))


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda y: torch.where(y < 0.3, y, -y), 0.3),
        (lambda y: (y * 7).floor() / 7 - y, 0),
        (lambda y: (y + 1000) - 1000 - y * y, 0.25),
        (lambda y: (1 - y * y).sqrt() + y, 2**0.5),
        (lambda y: -(y * y - 0.6 * y + 0.0900001).sqrt(), -3.16228e-4),
        (lambda y: (200 * y).exp().reciprocal(), 1),
    ],
)
def test_rounding_in_float32_is_no_disagreement(f, value):
    proof = mmx.certify(lambda x, y: f(y[:, 0]), ZERO.float(), mmx.Box(0, 1), tol=1e-4, max_time=5)
    assert value - 1e-4 <= proof.lower and value <= proof.upper <= value + 1e-4


def through_numpy_memory(a):
    memory = np.zeros(len(a))
    torch.from_numpy(memory)[:] = a
    return torch.tensor(memory)


def through_bits(a):
    memory = torch.zeros(len(a), dtype=torch.int64)
    memory.view(torch.float64).copy_(a)
    return memory.double()


def with_new_data(a):
    other = torch.zeros_like(a)
    other.data = a
    return other


def by_an_error(a):
    try:
        torch.linalg.cholesky((a - 0.5).diag())
    except RuntimeError:
        return 0 * a
    return a


class NumpyBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, a):
        context.save_for_backward(a)
        return a * a / 2

    @staticmethod
    def backward(context, weight):
        return weight * torch.tensor(context.saved_tensors[0].detach().numpy())


def through_a_backward_pass(a):
    a = a.detach().requires_grad_()
    return torch.autograd.grad(NumpyBackward.apply(a).sum(), a)[0]


def through_copied_views(a):
    half = a / 2
    first, second = copy.deepcopy([half, half[:]])
    first *= 4
    return second - 2 * half


EXITS = {
    "tensor": lambda a: torch.tensor(list(a)),
    "as_tensor": lambda a: torch.as_tensor(deque(a)),
    "new_tensor": lambda a: a.new_tensor([[each] for each in a])[:, 0],
    "float": lambda a: torch.Tensor(list(a)),
    "apply": lambda a: a.clone().apply_(abs),
    "map": lambda a: torch.zeros_like(a).map_(a, max),
    "allclose": lambda a: a + (0 if torch.allclose(a, 0 * a) else 1),
    "equal": lambda a: a + a.equal(0 * a),
    "repr": lambda a: a * len(repr(a)),
    "format": lambda a: a * len(f"{a}"),
    "storage": lambda a: pickle.loads(pickle.dumps(a)),
    "unique": lambda a: a * len(a.unique_consecutive()),
    "repeat_interleave": lambda a: a * len(torch.repeat_interleave(a.long() + 1)),
    "tensor_split": lambda a: a * len(torch.ones(3).tensor_split(a[:1].long())[0]),
    "NumPy": through_numpy_memory,
    "view": through_bits,
    "data": with_new_data,
    "cholesky": lambda a: by_an_error(a) + by_an_error(a + 1),
    "numpy": through_a_backward_pass,
}


@pytest.mark.parametrize("name", EXITS)
def test_an_exit_is_refused_even_where_no_sample_would_show_it(name):
    if name == "numpy" and not hasattr(torch.overrides, "redispatch_function"):
        pytest.skip("this torch cannot watch a backward pass")
    with pytest.raises(ValueError, match=f"(in|torch's) [a-z_ ]*(to memory shared with )?{name}"):
        mmx.certify(lambda x, y: EXITS[name](spike(y, width=1e-9)).double(), ZERO, mmx.Box(0, 1))


def by_capsule(a):
    return torch.from_dlpack(to_dlpack(a))


EXPORTS = {
    "to NumPy": np.from_dlpack,
    "to torch": torch.from_dlpack,
    "by capsule": by_capsule,
    "by capsule to NumPy": lambda a: by_capsule(a).numpy(),
}
ALIAS_READS = {
    "as it is": torch.as_tensor,
    "copied": lambda alias: torch.as_tensor(alias).clone(),
    "in Python": lambda alias: torch.tensor(alias.tolist(), dtype=torch.float64),
}


@pytest.mark.parametrize("read", ALIAS_READS.values(), ids=ALIAS_READS)
@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
@pytest.mark.parametrize("is_written_first", [False, True])
def test_y_in_memory_that_is_shared_by_dlpack_is_refused(is_written_first, export, read):
    def f(x, y):
        buffer = y.new_zeros(len(y) + 1)[1:]
        alias = None if is_written_first else export(buffer)
        buffer.copy_(spike(y, width=1e-9))
        return read(export(buffer) if is_written_first else alias)

    # torch's own import first asks whether the tensor is pinned.
    with pytest.raises(ValueError, match=r"DLPack|dlpack|is_pinned"):
        mmx.certify(f, ZERO, mmx.Box(0, 1))


def test_an_alias_from_before_the_trace_is_refused():
    buffer = torch.zeros(3, dtype=torch.float64)
    alias = torch.from_dlpack(buffer[1:])
    with pytest.raises(ValueError, match="DLPack"):
        trace(lambda v: (buffer.copy_(v), alias)[1], torch.ones(3, dtype=torch.float64))


def test_a_constant_that_is_changed_through_an_alias_counts_as_it_then_is():
    def f(x, y):
        heights = x + y.new_ones(2)
        by_capsule(heights[1:]).fill_(5)
        return heights[1] * spike(y)

    assert_proves(mmx.certify(f, ZERO, mmx.Box(0, 1)), 5)


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_constants_may_be_shared_by_dlpack(export):
    def f(x, y):
        heights, result = y.new_zeros(2), y.new_zeros(len(y))
        alias = export(heights[1:])
        heights += 5
        result += spike(y)
        return torch.as_tensor(alias) * result

    assert_proves(mmx.certify(f, ZERO, mmx.Box(0, 1)), 5)


@pytest.mark.parametrize(
    ("compare", "value"),
    [(lambda a: a == 1j, 1), (lambda a: a != 1j, 2), (lambda a: (a > 2).long() == 0j, 2)],
)
def test_a_real_tensor_may_be_compared_with_a_complex_number(compare, value):
    assert_proves(mmx.certify(lambda x, y: spike(y) + compare(y[:, 0]), ZERO, mmx.Box(0, 1)), value)


@pytest.mark.parametrize(
    "overwrite", [lambda c: c.apply_(lambda _: 5.0), lambda c: c.numpy().fill(5)]
)
def test_a_constant_that_is_changed_behind_the_trace_counts_as_it_then_is(overwrite):
    def f(x, y):
        height = x + 1
        overwrite(height)
        return height * spike(y)

    assert_proves(mmx.certify(f, ZERO, mmx.Box(0, 1)), 5)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: torch.func.vmap(torch.func.grad(lambda a: a * a / 2))(y),
        lambda y: torch.func.jvp(lambda a: a * a / 2, (y,), (torch.ones_like(y),))[1],
        lambda y: y * y.new_tensor([1.0]).type_as(y).to(y).expand_as(y),
        lambda y: torch.as_tensor(y).contiguous().data.type(y.type()),
        lambda y: torch.nn.functional.dropout(y.clone(), training=False, inplace=True),
        lambda y: (y.sort().values, y)[1],
        lambda y: print(y, [y], f"first {y[0]:.3f}, all {y!r}") or y,
        lambda y: LOG.warning("%s", y) or LOG.warning(f"{y}") or y,
        copy.deepcopy,
        through_copied_views,
    ],
)
def test_what_stays_in_the_trace_is_not_refused(f):
    warnings.filterwarnings("ignore", ".*torch.jit.script")  # which torch's own jvp calls
    assert_proves(mmx.certify(lambda x, y: f(y[:, 0]), ZERO, mmx.Box(0, 1)), 1)


def test_text_that_is_kept_is_refused_although_it_is_printed():
    def f(x, y):
        text = str(y)
        print(text)
        return y[:, 0] * ("nan" not in text)

    with pytest.raises(ValueError, match="in repr"):
        mmx.certify(f, ZERO, mmx.Box(0, 1))


OPERATORS = [operator.add, operator.sub, operator.mul, operator.lt, operator.ge, operator.eq]
OPERATORS += [torch.maximum, torch.logical_and, operator.floordiv, operator.mod]
OTHERS = [3, -1, 250, 300, 2.5, True, torch.tensor(256), torch.tensor(-3)]
OTHERS += [torch.tensor([200], dtype=torch.uint8), torch.tensor([-100], dtype=torch.int8)]


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int8, torch.int64])
@pytest.mark.parametrize("operation", OPERATORS)
def test_whole_numbers_are_promoted_as_in_torch(operation, dtype):
    v = torch.tensor([0.5, 1.5, 44.5, 127.5], dtype=torch.float64)
    compared = 0
    for other in OTHERS:

        def f(v, other=other):
            return operation(v.long().to(dtype), other).double()

        try:
            values = f(v)
        except (RuntimeError, TypeError):
            continue
        u = trace(f, v).enclose(v[:, None] - 0.1, v[:, None] + 0.1)[0]
        assert ((u.lower[:, 0] <= values) & (values <= u.upper[:, 0])).all(), other
        compared += 1
    assert compared or (operation, dtype) == (operator.sub, torch.bool)


@pytest.mark.parametrize(
    ("operation", "dtype", "value"),
    [
        (lambda a, out: torch.sum(a.expand(2, -1) * -0.6, 0, out=out), torch.int64, 1),
        (lambda a, out: torch.cumsum(a.expand(2, -1) * -0.6, 0, out=out)[1], torch.int64, 1),
        (lambda a, out: torch.sum(a[None] * 0.7, 0, out=out), torch.float64, 1.7),
        (lambda a, out: torch.full((1,), 0.7, out=out), torch.float64, 1.7),
        (lambda a, out: torch.linspace(0, 1, 4, out=out)[1], torch.float64, 4 / 3),
    ],
)
def test_the_dtype_of_out_acts_as_in_torch(operation, dtype, value):
    """A sum into whole numbers cuts each term, and a constant is not made in float32 first."""

    def f(x, y):
        a = spike(y)
        return a * (1 + operation(a, torch.empty(0, dtype=dtype)))

    assert_proves(mmx.certify(f, ZERO, mmx.Box(0, 1), max_time=5), value)


def writing(write):
    def f(x, y):
        a = spike(y, width=1e-9)[:, None] * y.new_tensor([1, 1, 0, 0, 0, 0])
        write(a)
        return a[:, 4] + a[:, 2]

    return f


@pytest.mark.parametrize(
    "write",
    [
        lambda a: a[:, 2::2].add_(a[:, :-2:2]),
        lambda a: a[:, 2::2].copy_(a[:, :-2:2]),
        lambda a: torch.sub(a[:, :-2:2], 0, out=a[:, 2::2]),
        lambda a: operator.setitem(a, (slice(None), [2, 4]), a[:, :4:2]),
    ],
)
def test_a_write_that_overtakes_its_own_reads_is_refused(write):
    """torch carries the first entry along the whole row, which out of place it would not."""
    with pytest.raises(ValueError, match="overwrites entries that it has yet to read"):
        mmx.certify(writing(write), ZERO, mmx.Box(0, 1))


@pytest.mark.parametrize(
    ("write", "value"),
    [
        (lambda a: a[:, 2::2].add_(a[:, :-2:2].clone()), 1),
        (lambda a: a[:, 2::2].add_(a[:, 1:-1:2]), 1),
        (lambda a: a[:, 2:].add_(a[:, :1]), 2),
        (lambda a: a.add_(a[:, :1].clone())[:, :-2:2].add_(a[:, 2::2]), 3),
    ],
)
def test_other_writes_within_one_tensor_are_followed(write, value):
    assert_proves(mmx.certify(writing(write), ZERO, mmx.Box(0, 1)), value)


def test_a_running_count_of_a_mask():
    def f(x, y):
        return (y * y.new_tensor([1, 1.5, 2]) > 0.9).cumsum(1).sum(1) - 5 * y[:, 0]

    assert_proves(mmx.certify(f, ZERO, mmx.Box(0, 1)), 6 - 4.5)
