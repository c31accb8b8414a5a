"""The method, its members one by one, and the buffers around it."""

import math
import threading

import numpy as np
import pytest
import torch

from tests.ode.models import (
    YEAST_NOMINAL,
    assert_agree,
    by_scipy,
    decay,
    inputs,
    robertson,
    tensor,
    van_der_pol,
    yeast,
    yeast_inputs,
)
from torchmmx._ode import Engine, interruptible
from torchmmx._ode._kernel import integration, jit
from torchmmx._ode._kernel.esdirk import BUTCHER, ERROR_WEIGHTS, NODES

pytestmark = pytest.mark.filterwarnings("error")


def with_gradient(model, arguments, tolerance=1e-6):
    leaves = [x.clone().requires_grad_() for x in arguments]
    y, s = Engine("compiled", model, tolerance).solve(*leaves)
    return y, s, *torch.autograd.grad(y.nansum() + s.nansum(), leaves)


def yeast_batch(size):
    generator = torch.Generator().manual_seed(0)
    return yeast_inputs(tensor(YEAST_NOMINAL) * (0.5 + torch.rand(size, 4, generator=generator)))


def test_the_tableau_has_order_five_and_its_embedding_order_four():
    a, c = BUTCHER, NODES
    trees = [(c**0, 1), (c, 2), (c**2, 3), (a @ c, 6), (c**3, 4), (c * (a @ c), 8)]
    trees += [(a @ c**2, 12), (a @ a @ c, 24)]
    fifth = [(c**4, 5), (c * (a @ c**2), 15), (a @ c**3, 20), (a @ a @ c**2, 60)]
    assert [a[-1] @ tree * density for tree, density in trees + fifth] == pytest.approx([1] * 12)
    assert [ERROR_WEIGHTS @ tree for tree, _ in trees] == pytest.approx([0] * 8, abs=1e-14)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (robertson, inputs([[0.04, 1e4, 3e7]], [1, 0, 0], [0, 0.4, 40, 4e5])),
        (van_der_pol, inputs([[300.0]], [2, 0], [0, 100, 400])),
        (yeast, yeast_inputs([[0.98, 0.01, 0.05, 0.05]])),
    ],
    ids=["Robertson", "van der Pol", "yeast"],
)
def test_stiff_models_match_scipy(model, arguments):
    # In each of van der Pol's jumps S peaks at 1e8 times its later size, and errors with it.
    actual = Engine("compiled", model, 1e-9).solve(*arguments)
    assert_agree(actual, by_scipy(model, arguments, "LSODA", 1e-11), 1e-5)


def test_the_whole_wide_yeast_box_is_integrated():
    arguments = yeast_inputs(torch.cartesian_prod(*[tensor([0.01, 0.3, 0.98])] * 4))
    usual, tight = (Engine("compiled", yeast, t).solve(*arguments) for t in (1e-6, 1e-9))
    for member in range(81):
        assert_agree([x[member:] for x in usual], [x[member] for x in tight], 1e-4)


@pytest.mark.parametrize("n", [6, 30], ids=["unrolled", "looped"])
def test_a_dense_stiff_linear_system_matches_its_matrix_exponential(n):
    generator = torch.Generator().manual_seed(n)
    basis = torch.linalg.qr(torch.randn(n, n, generator=generator, dtype=torch.float64)).Q
    spin = torch.randn(n, n, generator=generator, dtype=torch.float64)
    matrix = basis * -torch.logspace(-1, 4, n, dtype=torch.float64) @ basis.T + spin - spin.T
    arguments = inputs([[1.3]], [1.0] * n, [0, 1])
    y, s, by_theta, *_ = with_gradient(lambda t, y, u, k: k * (y @ matrix.T), arguments, 1e-8)
    exact = torch.linalg.matrix_exp(1.3 * matrix).sum(1)
    torch.testing.assert_close((y[0, 1], s[0, 1, :, 0]), (exact, matrix @ exact), rtol=0, atol=1e-6)
    assert by_theta.item() == pytest.approx(
        (matrix @ (exact + matrix @ exact)).sum().item(), rel=1e-5
    )


def test_a_step_that_meets_a_zero_pivot_is_taken_again():
    """The first step is a hundredth of the time, so that 1 - γhθ is zero for the first member."""
    rate = 1 / (BUTCHER[1, 1] * integration._FIRST_STEP)
    y, _ = Engine("compiled", decay).solve(*inputs([[-rate], [1.0]], [1.0], [0, 1]))
    assert y[:, -1, 0].log().tolist() == pytest.approx([rate, -1], rel=1e-5)


def test_a_member_gets_the_same_bits_alone_as_in_any_batch():
    arguments = yeast_batch(11)
    arguments[0][4, 1] = -0.005  # a pole on its way
    arguments[0][7] = math.nan
    together = with_gradient(yeast, arguments)
    for member in range(11):
        alone = with_gradient(yeast, [x[member, None] for x in arguments])
        among = [x[member, None] for x in together]
        torch.testing.assert_close(alone, among, rtol=0, atol=0, equal_nan=True)


def test_a_wide_batch_shares_out_over_torchs_threads(monkeypatch):
    arguments, seen = yeast_batch(200), set()
    expected = with_gradient(yeast, arguments, 1e-3)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with interruptible(lambda: seen.add(threading.get_ident())):
        actual = with_gradient(yeast, arguments, 1e-3)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    assert seen - {threading.get_ident()}


def test_blocks_of_eight_agree_with_blocks_of_four(monkeypatch):
    results, host = [], jit.host()
    for width in (4, 8):
        monkeypatch.setattr(jit, "host", lambda width=width: host._replace(width=width))
        monkeypatch.setattr(jit, "_kernels", {})
        results.append(with_gradient(yeast, yeast_batch(9)))
    torch.testing.assert_close(*results, rtol=1e-9, atol=0)


def test_steps_that_found_no_room_on_the_tape_are_taken_again(monkeypatch):
    expected = with_gradient(yeast, yeast_batch(9))
    monkeypatch.setattr(integration, "_PAGE_BYTES", 0)
    monkeypatch.setattr(integration, "_TAPE_BYTES", 100_000)
    torch.testing.assert_close(with_gradient(yeast, yeast_batch(9)), expected, rtol=0, atol=0)


def test_no_input_writes_outside_a_buffer(monkeypatch):
    margin, fenced = 64, []

    def with_fences(*shape):
        fenced.append(np.full(math.prod(shape) + 2 * margin, -7.0))
        return fenced[-1][margin:-margin].reshape(shape)

    monkeypatch.setattr(integration, "aligned", with_fences)
    monkeypatch.setattr(integration, "_PAGE_BYTES", 0)
    monkeypatch.setattr(integration, "_MOST_ATTEMPTS", 100)
    random, odd = np.random.default_rng(0), [math.nan, math.inf, -1e308, 1e308, 0, -1, 5e-324]
    for size in (1, 3, 4, 9) * 5:
        arguments = yeast_batch(size)
        for argument in arguments:
            if random.random() < 0.5:
                argument.view(-1)[random.integers(argument.numel())] = random.choice(odd)
        with_gradient(yeast, arguments)
    assert fenced and all((np.r_[x[:margin], x[-margin:]] == -7).all() for x in fenced)


def test_inputs_of_other_sizes_are_refused():
    theta, y0, s0, edges, u, _ = yeast_batch(2)
    with pytest.raises(ValueError, match="sizes of the model"):
        Engine("compiled", yeast).solve(theta, y0, s0.repeat(1, 1, 2), edges, u, u)


def test_a_member_with_too_many_steps_fails_alone():
    def spring(t, y, u, theta):
        return torch.stack([y[..., 1], -y[..., 0]], -1) * theta

    engine = Engine("compiled", spring)
    y, _ = engine.solve(*inputs([[1.0], [1e7]], [1.0, 0.0], [0, 2]))
    assert y[1].isnan().all() and "too many steps" in engine.failure
    assert y[0, -1, 0].item() == pytest.approx(math.cos(2), rel=1e-5)


def test_a_model_that_chatters_fails_where_it_begins():
    engine = Engine("compiled", lambda t, y, u, theta: -theta * y.sign())
    assert engine.solve(*inputs([[1.0]], [1.0], [0, 3]))[0].isnan().all()
    assert float(engine.failure.split("t = ")[1].split(":")[0]) == pytest.approx(1, abs=0.01)


def test_a_root_of_a_state_that_runs_out_or_starts_slowly():
    y, s = Engine("compiled", lambda t, y, u, k: -k * y.sqrt()).solve(
        *inputs([[1.0]], [1.0], [0, 1, 3])
    )
    assert y.flatten().tolist() == pytest.approx([1, 0.25, 0], abs=1e-6)
    assert s.flatten().tolist() == pytest.approx([0, -0.5, 0], abs=1e-5)

    def chain(t, y, u, theta):
        return torch.cat([theta, y[..., :6], y[..., 6:7] ** 0.5], -1)

    y, _ = Engine("compiled", chain).solve(*inputs([[1.0]], [0.0] * 8, [0, 2]))
    assert y[0, -1, -1].item() == pytest.approx(2**4.5 / 4.5 / math.factorial(7) ** 0.5, rel=1e-5)


def test_a_root_of_a_state_that_really_turns_negative_fails():
    def model(t, y, u, theta):
        return torch.cat([-theta, y[..., :1].sqrt()], -1)

    y, _ = Engine("compiled", model).solve(*inputs([[1.0], [0.25]], [1.0, 0.0], [0, 2]))
    assert y[0].isnan().all() and y[1, -1, 0].item() == pytest.approx(0.5)


def test_a_hill_function_that_divides_by_an_empty_compartment():
    def model(t, y, u, theta):
        return torch.cat([u, 1 / (1 + (theta / y[..., :1]) ** 2)], -1)

    # The second state ends at 1 - θ atan(1 / θ).
    y, s, by_theta, *_ = with_gradient(model, inputs([[1.0]], [0, 0], [0, 1, 2], [[0.0], [1.0]]))
    slope = 0.5 - math.pi / 4
    assert [y[0, -1, 1].item(), s[0, -1, 1].item()] == pytest.approx([1 - math.pi / 4, slope], 1e-5)
    assert by_theta.item() == pytest.approx(slope + 0.5, rel=1e-3)


@pytest.mark.parametrize("name", ["compiled", "collocation"])
def test_the_states_alone_have_the_same_values_and_gradients(name):
    engine, results = Engine(name, yeast, 1e-8), []
    theta, y0, s0, *schedule = leaves = [x.requires_grad_() for x in yeast_batch(2)]
    for y in (engine.states(theta, y0, *schedule), engine.solve(*leaves)[0]):
        results.append((y, *torch.autograd.grad(y.square().sum(), [theta, y0, *schedule])))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["compiled", "collocation", "adjoint"])
def test_an_integration_can_be_interrupted(name):
    def check():
        raise TimeoutError

    engine = Engine(name, yeast)
    with interruptible(check), pytest.raises(TimeoutError):
        engine.solve(*yeast_batch(2))
    assert engine.solve(*yeast_batch(2))[1].isfinite().all()


@pytest.mark.parametrize("feedback", [0, 1e-3, 50])
@pytest.mark.parametrize("rate", [0.01, 1, 30])
def test_a_chain_that_grows_from_zero_is_right_in_every_state(rate, feedback):
    """Its last state begins as t¹². With feedback, an early error would be carried along."""
    n = 12
    matrix = torch.diag(torch.ones(n - 1), -1).double() - torch.eye(n)
    matrix[0, 2] = feedback

    def chain(t, y, u, theta):
        return theta * (y @ matrix.T + torch.eye(n)[0])

    y, s = Engine("compiled", chain).solve(*inputs([[rate]], [0.0] * n, [0, 2]))
    with_feed = torch.constant_pad_nd(matrix, (0, 1, 0, 1))
    with_feed[0, n] = 1
    # A product of many short steps keeps the relative accuracy of the tiny entries.
    exact = torch.linalg.matrix_power(torch.matrix_exp(with_feed * rate * 2 / 2**12), 2**12)[:, n]
    torch.testing.assert_close(y[0, -1], exact[:n], rtol=1e-4, atol=0)
    slope = 2 * (with_feed @ exact)[:n]  # ∂y/∂θ is t f / θ
    torch.testing.assert_close(s[0, -1, :, 0], slope, rtol=1e-4, atol=1e-12 * exact[:n].min())
