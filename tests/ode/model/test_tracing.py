"""Traced programs against autograd."""

from functools import partial

import pytest
import torch
from torch.nn import functional

from torchmmx._ode._model import rates
from torchmmx._ode._model.expressions import Untraceable
from torchmmx._ode._model.field import pullback
from torchmmx._ode._model.tracing import trace

MATRIX = torch.tensor([[1.0, -2, 0], [0, 0.5, -1], [3, 0, 0]], dtype=torch.float64)


def written_in_place(t, y, u, theta):
    rate = torch.zeros(y.shape, dtype=y.dtype)
    rate[..., 0] = -theta[..., 0] * y[..., 1]
    rate[..., 1:] += y[..., :2].exp() / 4
    rate[..., 2] *= t
    return rate


def filled_when_empty(t, y, u, theta):
    rate = torch.empty_like(y)
    for i in range(3):
        rate[..., i] = theta[..., i] * y[..., i - 1] ** 2 - 1
    return rate


MODELS = {
    "in place": written_in_place,
    "empty": filled_when_empty,
    "powers": lambda t, y, u, k: y**k / (2**y + y**2.5) - (1 - y) ** 3 + 1 / y + y.sqrt(),
    "arrhenius": lambda t, y, u, k: -k * torch.exp(-k.flip(-1) / (8.314 * u)) * y.log(),
    "matrix": lambda t, y, u, k: (k * y) @ MATRIX.T + torch.einsum("ij,...j->...i", MATRIX, y * y),
    "network": lambda t, y, u, k: functional.linear(y.tanh(), MATRIX, MATRIX[0]).sigmoid() * k,
    "softplus": lambda t, y, u, k: functional.softplus(y - k) + (y - k).relu(),
    "kinks": lambda t, y, u, k: torch.where(y > k, y, -k * y).clamp(min=-1) + y.maximum(u).abs(),
    "masks": lambda t, y, u, k: (t > 1)[..., None] * y - (y < k).double() * k + ~(y > 1) * u,
    "reductions": lambda t, y, u, k: y / y.sum(-1, keepdim=True) - (k * y).mean(-1)[..., None],
    "indices": lambda t, y, u, k: y[..., [2, 0, 0]] * y.roll(1, -1) * k[..., [1]],
    "pieces": lambda t, y, u, k: torch.cat((y * k).split([1, 2], -1)[::-1], -1).sub(y, alpha=2),
    "constant": lambda t, y, u, k: torch.ones_like(y) * -2,
}


def point(count, *shapes):
    generator = torch.Generator().manual_seed(count)
    return [0.5 + torch.rand(*s, count, generator=generator, dtype=torch.float64) for s in shapes]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_first_and_second_derivatives_are_traced_correctly(model):
    second = partial(pullback, rates.with_sensitivities, 3, model)
    for function, shapes in [
        (partial(rates.linearize, model), [(3,), (3,), (2,)]),
        (second, [(3, 4), (3,), (2,), (3, 4)]),
    ]:
        with torch.no_grad():
            program = trace(function, point(1, *shapes))
            torch.testing.assert_close(program(*point(20, *shapes)), function(*point(20, *shapes)))


@pytest.mark.parametrize(
    "model",
    [
        lambda t, y, u, k: y if y.sum() > 0 else -y,
        lambda t, y, u, k: y * MATRIX[t.long(), t.long()][..., None],
        lambda t, y, u, k: y[y > 0].view_as(y),
        lambda t, y, u, k: y.sort(-1).values,
    ],
    ids=["branch", "two indices", "mask", "sort"],
)
def test_what_depends_on_the_data_is_refused(model):
    with pytest.raises(Untraceable):
        trace(partial(rates.rate, model), point(1, (3,), (3,), (2,)))


KNOTS = torch.tensor([0.6, 0.8, 1.0, 1.3], dtype=torch.float64)
TABLE = torch.arange(15, dtype=torch.float64).sin().view(5, 3)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda y: TABLE[:, 1][torch.searchsorted(KNOTS, y)],
        lambda y: TABLE[torch.searchsorted(KNOTS, y[0], side="right")].T,
        lambda y: TABLE.T[:, torch.bucketize(y[1], KNOTS, right=True) - 3],
        lambda y: TABLE.index_select(0, torch.bucketize(y[2], KNOTS, out_int32=True)).T,
        lambda y: y.gather(0, (2 * y).long()),
    ],
)
def test_tables_are_traced_also_at_their_knots(look_up):
    (y,) = point(20, (3,))
    y[:, :4] = KNOTS
    assert torch.equal(trace(look_up, [y[:, :1]])(y), look_up(y))


def test_an_index_beyond_a_table_gives_nan():
    program = trace(lambda y: KNOTS[y.long()], point(1, (1,)))
    found = program(torch.tensor([[-5, -4, 3, 4]], dtype=torch.float64))
    assert found.isnan().tolist() == [[True, False, False, True]]


@pytest.mark.parametrize("leave", ["tolist", "numpy", "__array__", "__dlpack__"])
def test_only_constants_may_leave_torch(leave):
    def doubled(y, leaving):
        getattr(leaving, leave)()
        return 2 * y

    (y,) = point(5, (3,))
    assert torch.equal(trace(lambda y: doubled(y, MATRIX + 1), [y[:, :1]])(y), 2 * y)
    with pytest.raises(Untraceable, match="reads the values"):
        trace(lambda y: doubled(y, (y + 1)[1:]), [y[:, :1]])
