"""Frequency responses and the layers of ordinary models, and the limits of time and memory."""

import math

import pytest
import torch
import torch.nn.functional as F
from pytest import approx
from torch import nn

import torchmmx as mmx
from torchmmx._proof import program, tape
from torchmmx._proof.tracing import trace

from .test_certify import ZERO, assert_proves
from .test_enclosures import MATRIX, assert_enclosed_and_closing, layers, seeded

pytestmark = pytest.mark.filterwarnings("error")

INDEX = torch.tensor([2, 0, 2])
TAPS = torch.tensor([0.25, 0.5, 0.25], dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("damping", [0.1, 1e-4])
def test_the_peak_gain_of_a_second_order_lag(damping, dtype):
    def gain(x, y):
        s = 1j * y[:, 0]
        return (1 / (s**2 + 2 * damping * s + 1)).abs()

    proof = mmx.certify(gain, ZERO.to(dtype), mmx.Box(0, 10))
    assert_proves(proof, 1 / (2 * damping * math.sqrt(1 - damping**2)))


def test_the_ripple_of_a_filter():
    """Its gain is cos²(ω/2), which falls over the stop band."""

    def gain(x, y):
        return (torch.exp(-1j * y * torch.arange(3)) @ x.to(torch.complex128)).abs()

    assert_proves(mmx.certify(gain, TAPS, mmx.Box(2, 3)), math.cos(1) ** 2)


def test_a_solve_is_proved_on_resonances_that_a_search_can_miss():
    """Each peak is height / (1 + x), up to the other's tail, so the best x makes them equal."""
    modes, heights = MATRIX.new_tensor([3, 500]), MATRIX.new_tensor([1, 1.5])

    def gain(x, y):
        s = 1j * 10**y
        return (
            (2e-5 * heights * modes**2 / (s * s + 2e-5 * (1 + x) * modes * s + modes**2))
            .sum(1)
            .abs()
        )

    options = {"bounds": (0, None), "ineq": lambda x: x.sum() - 1, "certify": True}
    result = mmx.minimax(gain, 0 * modes + 0.25, mmx.Box(-2, 4), **options)
    assert result.success and result.certificate.upper == approx(2.5 / 3, rel=1e-4)


def parts(function):
    def real(y):
        z = function(torch.complex(y[:, :1], y[:, 1:]))
        return torch.cat([z.real, z.imag], 1) if z.is_complex() else z

    return real


def written(z):
    out = torch.ones(len(z), 2, dtype=z.dtype)
    out[:, :1] = z.conj()
    out[:, 1:].imag.add_(z.real)
    return out.mul_(z)


def attention(**options):
    def attend(y):
        x = (y[:, :, None] * MATRIX)[:, None]
        return F.scaled_dot_product_attention(x, x.flip(-1), x + 1, **options)

    return attend


def encoder():
    layer = seeded(lambda: nn.TransformerEncoderLayer(3, 1, 4, batch_first=True))
    mask = nn.Transformer.generate_square_subsequent_mask(2, dtype=torch.float64)
    return lambda y: layer(y[:, :, None] / 4 + MATRIX, mask)


def on_an_image(module):
    return layers(lambda: nn.Unflatten(1, (2, 2, 3)), module)


FUNCTIONS = {
    "complex arithmetic": parts(lambda z: (z * z - 2j) / (z + 5) + 1 / (z - 9j) - z * 0.5),
    "complex powers": parts(lambda z: (z + 5) ** torch.arange(-1, 3) + (z + 6) ** 0.5 + 2**z),
    "complex functions": parts(lambda z: z.exp() + z.sin() + (z + 6).log() + (z + 6).sqrt()),
    "conjugates": parts(lambda z: z.conj() * z.exp() + z.conj().imag),
    "polar": parts(lambda z: torch.polar(z.abs(), 2 * z.angle())),
    "complex products": parts(lambda z: (z * TAPS).conj() @ (MATRIX.T * (1 - 2j))),
    "complex reductions": parts(lambda z: (z + TAPS).prod(1, True) + (z * TAPS).cumsum(1)),
    "complex writes": parts(written),
    "attention": attention(),
    "causal attention": attention(is_causal=True),
    "masked attention": attention(attn_mask=torch.tensor([[False, True], [True, True]])),
    "encoder": encoder(),
    "padded max pooling": on_an_image(lambda: nn.MaxPool2d(2, 2, 1, ceil_mode=True)),
    "padded mean pooling": on_an_image(lambda: nn.AvgPool2d(3, 2, 1, count_include_pad=False)),
    "circular padding": on_an_image(lambda: nn.CircularPad2d((2, 1, 1, 2))),
    "transposed": on_an_image(lambda: nn.ConvTranspose2d(2, 4, 2, 2, 1, 1, groups=2)),
    "index_add": lambda y: (y @ MATRIX).index_add(1, INDEX, (y @ MATRIX).sin(), alpha=2),
    "scatter_add": lambda y: (y @ MATRIX).scatter_add(
        1, INDEX.expand(len(y), 3), (y @ MATRIX) ** 2
    ),
    "powers in a tensor": lambda y: y[:, :1] ** (2 * torch.arange(3, dtype=y.dtype) + 1) / 50,
    "mask": lambda y: (y @ MATRIX).masked_fill(INDEX == 0, -math.inf).softmax(1),
    "added mask": lambda y: (y @ MATRIX + y.new_tensor([0, -math.inf, 0])).logsumexp(1),
    "nan_to_num": lambda y: y.nan_to_num() * y.new_tensor([math.nan, 2]).nan_to_num(3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_enclosures(name):
    assert_enclosed_and_closing(FUNCTIONS[name])


@pytest.mark.parametrize("options", [{}, {"bidirectional": True, "num_layers": 2, "bias": False}])
def test_an_lstm_in_float32(options):
    lstm = seeded(lambda: nn.LSTM(1, 2, batch_first=True, **options)).float()

    def f(x, y):
        return lstm(torch.stack([y, 1 - y], 1))[0].sum((1, 2))

    top = f(None, torch.linspace(0, 1, 1001)[:, None]).max().item()
    proof = mmx.certify(f, ZERO.float(), mmx.Box(0, 1), tol=1e-4)
    assert proof.tight and top - 1e-6 <= proof.upper <= top + 2e-4


def test_angles_on_the_left_half_plane():
    left = mmx.Box([-2, 0.5], [-1, 1])
    proof = mmx.certify(lambda x, y: y[:, 1].atan2(y[:, 0]), ZERO, left)
    assert_proves(proof, math.atan2(0.5, -2))
    proof = mmx.certify(lambda x, y: y.sin().atan2(y.cos())[:, 0] ** 2, ZERO, mmx.Box(0, 4))
    assert_proves(proof, math.pi**2)


def test_the_time_limit_ends_a_trace(monkeypatch):
    steps = []
    monkeypatch.setattr("time.monotonic", lambda: len(steps) / 100)

    def f(x, y):
        for _ in range(150):
            steps.append(None)
            y = y.sin()
        return y[:, 0]

    proof = mmx.certify(f, ZERO, mmx.Box(0, 1), max_time=1)
    assert proof.upper == math.inf and not proof.tight and len(steps) <= 201


def test_short_of_memory_the_polynomials_get_shorter_and_then_f_is_refused(monkeypatch):
    def f(v):
        return (v[:, None] * torch.arange(100)).sin().sum()[None]

    counts = []
    for numbers in (10**6, 10**5, 6 * 10**4):
        monkeypatch.setattr(program, "_MOST_NUMBERS", numbers)
        counts.append(trace(f, ZERO.new_ones(5)).monomials)
    assert counts == [20, 5, 0]
    monkeypatch.setattr(program, "_MOST_NUMBERS", 1000)
    with pytest.raises(ValueError, match="too large for the memory"):
        mmx.certify(lambda x, y: (y * torch.arange(100)).sum(1), ZERO, mmx.Box(0, 1))


def test_a_finite_set_is_taken_in_batches_that_fit(monkeypatch):
    monkeypatch.setattr(tape, "MOST_ENTRIES", 20_000)
    weights = torch.ones(200, dtype=torch.float64)
    assert_proves(
        mmx.certify(lambda x, k: (k[:, None] * x).sum(1), weights, mmx.Finite(300)), 59800
    )


def test_a_huge_finite_factor_is_refused_at_once():
    y = mmx.Product(mmx.Finite(10**6), mmx.Box(0, 1))
    with pytest.raises(ValueError, match="1,000,000 parts"):
        mmx.certify(lambda x, y: pytest.fail("f was called"), ZERO, y)
