"""`certify`, against maxima that are known in closed form."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from pytest import approx
from torch import nn

import torchmmx as mmx
from tests.device_check import strict_device
from torchmmx._sets import cover
from torchmmx.problems import catalog

pytestmark = pytest.mark.filterwarnings("error")

ZERO = torch.zeros(1, dtype=torch.float64)
SLOPES = torch.tensor([3.0, -1.0, 2.0], dtype=torch.float64)


def linear(x, y):
    return y @ x


def spike(y, at=0.7312345, width=1e-6):
    return torch.exp(-(((y - at) / width) ** 2).sum(1))


def assert_proves(proof, value, tol=1e-6):
    rounding = 1e-14 * max(1, abs(value))
    assert proof.tight and proof.lower - rounding <= value <= proof.upper + rounding
    assert proof.upper - proof.lower <= tol * max(1, abs(value))


@pytest.mark.parametrize(
    ("y", "value"),
    [
        (mmx.Box([-1, 0, 2], [1, 4, 2]), 7),
        (mmx.Ball([1, 0, 0], 2), 3 + 2 * 14**0.5),
        (mmx.Ball([0, 0, 0], 2, p=1), 6),
        (mmx.Ball([0, 0, 0], 2, p=math.inf), 12),
        (mmx.Ellipsoid([0, 0, 0], [[4, 1, 0], [1, 1, 0], [0, 0, 1e-6]]), (31 + 4e-6) ** 0.5),
        (mmx.Simplex(3), 3),
        (mmx.Budget([0, 0, 1], [1, 4, 1], 1.5), 7.5),
        (mmx.Polytope([0] * 3, 1, A=[[1, 0, 1]], b=[1.5], A_eq=[[1, -2, 0]], b_eq=[0]), 3.5),
        (mmx.Union(mmx.Ball([0, 0, 0], 1), mmx.Finite([[0, -4, 0]]), mmx.Simplex(3)), 4),
        (mmx.Finite([[1, 0, 0], [0, -5, 0], [1, 1, 1]]), 5),
        (mmx.Product(mmx.Finite([1, -2]), mmx.Ball([0, 0], 1)), 3 + 5**0.5),
        (mmx.Box([-2] * 3, [2] * 3, ineq=lambda y: y.square().sum(1) - 1), 14**0.5),
    ],
)
def test_a_linear_function_on_every_set(y, value):
    proof = mmx.certify(linear, SLOPES, y)
    assert_proves(proof, value)
    assert linear(SLOPES, proof.maximizers).item() == approx(proof.lower, rel=1e-12)


def test_a_maximum_inside_a_simplex_and_members_that_index():
    assert_proves(mmx.certify(lambda x, y: y.prod(1), ZERO, mmx.Simplex(3)), 1 / 27)
    proof = mmx.certify(lambda x, k: (x**2)[k], SLOPES, mmx.Finite(3))
    assert_proves(proof, 9)
    assert proof.maximizers.tolist() == [0]
    mixed = mmx.Product(mmx.Finite(3), mmx.Box([0], [3]))
    assert_proves(mmx.certify(lambda x, y: x[y[:, 0].long()] * y[:, 1].sin(), SLOPES, mixed), 3)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_peak_a_millionth_of_the_box_wide_is_found(m):
    def f(x, y):
        return 2 * spike(y) - y.square().sum(1) / m

    box = mmx.Box([0] * m, [1] * m)
    assert mmx.worst_case(f, ZERO, box).value < 0.1
    proof = mmx.certify(f, ZERO, box)
    assert_proves(proof, 2 - 0.7312345**2)
    assert proof.maximizers[0].tolist() == approx([0.7312345] * m, abs=1e-8)


def test_a_peak_on_a_face_of_a_cut_set_is_found():
    at = torch.tensor([0.2123, 0.3, 0.4877], dtype=torch.float64)
    assert_proves(mmx.certify(lambda x, y: spike(y, at, 1e-4), ZERO, mmx.Simplex(3)), 1)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scales_and_single_precision(size, dtype):
    def f(x, y):
        return 1e4 * x[0] * (y[:, 0] / size).sin() * torch.exp(-((y[:, 1] * size - 1) ** 2))

    proof = mmx.certify(f, torch.ones(1, dtype=dtype), mmx.Box([0, 0], [3 * size, 3 / size]))
    assert_proves(proof, 1e4)
    assert proof.maximizers.dtype == dtype


def test_arithmetic_on_x_is_enclosed_too():
    """In floating point, (x + 1e16) - 1e16 is 0."""
    proof = mmx.certify(
        lambda x, y: (x[0] + 1e16) - 1e16 + y[:, 0], ZERO + 0.9, mmx.Box(0, 1), max_time=0.2
    )
    assert proof.lower <= 1.9 <= proof.upper and not proof.tight


def test_a_function_that_differentiates_a_module():
    net = nn.Sequential(nn.Linear(1, 1), nn.Tanh()).double()
    nn.init.constant_(net[0].weight, 3), nn.init.constant_(net[0].bias, -1)

    def f(model, y):
        y = y.detach().requires_grad_()
        return torch.autograd.grad(model(y).sum(), y, create_graph=True)[0][:, 0]

    with torch.inference_mode():
        assert_proves(mmx.certify(f, net, mmx.Box(-2, 2)), 3)
    assert net.training and net[0].weight.grad is None


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda y: (1 - y**2).sqrt() + y, 2**0.5),
        (lambda y: -y.abs().sqrt(), 0),
        (lambda y: torch.where(y < 0.3, y, -y), 0.3),
        (lambda y: torch.where(y > 0.5, y.log(), -(y**2) - 1), 0),
        (lambda y: 0 * y + 2, 2),
    ],
)
def test_roots_at_zero_jumps_and_branches_that_are_not_taken(f, value):
    assert_proves(mmx.certify(lambda x, y: f(y[:, 0]), ZERO, mmx.Box(-1, 1)), value)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: y.log(),
        lambda y: -1 / (y - 0.3) ** 2,
        lambda y: ((y - 0.3) ** 2 - 1e-18).sqrt(),
        lambda y: (2 * y).tan().tanh(),
        lambda y: 0 * (y - 0.3).reciprocal(),
    ],
)
def test_a_function_that_may_be_undefined_gets_no_finite_bound(f):
    proof = mmx.certify(lambda x, y: f(y[:, 0]) + y[:, 1], ZERO, mmx.Box([-1, -1], [1, 1]))
    assert proof.upper == math.inf and not proof.tight


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x, y: y[:, 0].lgamma(), "lgamma.*elementary"),
        (lambda x, y: torch.linalg.solve(y.diag_embed(), y)[:, 0], "solve"),
        (lambda x, y: y.sort(1).values[:, 0], "sort"),
        (lambda x, y: y[:, 0] * x.digamma(), "digamma.*outside"),
        (lambda x, y: y[:, 0] if y.min() > 0 else y[:, 1], "reads values"),
        (lambda x, y: torch.tensor([a for a, _ in y.tolist()]), "reads values"),
        (lambda x, y: SLOPES[y[:, 0].long()], "selects by them"),
        (lambda x, y: y[:, 0] + 0 * torch.rand(1, generator=torch.Generator()), "random"),
        (lambda x, y: y[:, 0] - y[:, 0].mean(), "rest of the batch"),
        (lambda x, y: y, "one value for each"),
    ],
)
def test_what_has_no_enclosure_is_refused_by_name(f, cause):
    with pytest.raises(ValueError, match=cause):
        mmx.certify(f, ZERO + 1, mmx.Box([1, 1], [2, 2]))


def rugged(x, y):
    return (7 * y + y.roll(1, 1)).sin().sum(1)


def test_out_of_time_or_memory_the_bounds_so_far_hold(monkeypatch):
    box = mmx.Box([-3] * 12, [3] * 12)
    proofs = [mmx.certify(rugged, ZERO, box, max_time=0)]
    monkeypatch.setattr("torchmmx._proof.proof._MOST_NUMBERS", 10_000)
    proofs.append(mmx.certify(rugged, ZERO, box, max_time=None))
    for proof in proofs:
        assert not proof.tight and proof.lower < 12 <= proof.upper < 12.001


def test_a_linear_function_of_many_dimensions():
    x = torch.linspace(-1, 1, 300, dtype=torch.float64)
    assert_proves(mmx.certify(linear, x, mmx.Box([-1] * 300, 1)), x.abs().sum().item())


@pytest.mark.parametrize(("budget", "value"), [(1.5, 4), (0.7, 2.1), (2.25, 5.25)])
def test_a_flat_lagrangian_closes_without_a_search(budget, value, monkeypatch):
    monkeypatch.setattr("torchmmx._proof.proof._BATCHES_BEFORE_SEARCH", -1)
    assert_proves(mmx.certify(linear, SLOPES, mmx.Budget([0, 0, 0], 1, budget), max_time=10), value)


@pytest.mark.parametrize("y", [mmx.Box(-1, 2), mmx.Finite([[-1.0], [2.0]])])
def test_a_squeezed_result(y):
    assert_proves(mmx.certify(lambda x, y: (y**2).squeeze(), ZERO, y), 4)


def test_the_pieces_of_a_product_are_built_as_they_are_needed(monkeypatch):
    built, point = [], cover._point
    monkeypatch.setattr(cover, "_point", lambda y: built.append(y) or point(y))
    mmx.certify(rugged, ZERO, mmx.Product(mmx.Finite(100_000), mmx.Box(0, 1)), max_time=0)
    assert 0 < len(built) < 5


@pytest.mark.parametrize("terms", [lambda y: torch.xlogy(y, y), lambda y: y * y.log()])
def test_a_lower_bound_is_attained_where_there_is_no_upper(terms):
    proof = mmx.certify(lambda x, y: -terms(y).sum(1), ZERO, mmx.Simplex(3), max_time=1)
    assert proof.lower == approx(-terms(proof.maximizers).sum().item())
    assert 0 < proof.lower <= math.log(3) <= proof.upper


def test_adaptive_pooling_and_a_padded_transformer():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        image = torch.randn(4, 4).double()
        layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    encoder = nn.TransformerEncoder(layer, 1).double().eval()
    padding = torch.tensor([False, False, False, True])
    for model in (
        nn.AdaptiveMaxPool2d(3),
        lambda a: encoder(a, src_key_padding_mask=padding.expand(len(a), 4)),
    ):

        def f(x, y, model=model):
            return model(image + y[:, :, None] * image.T)[:, 1, 1]

        largest = f(ZERO, torch.linspace(0, 0.1, 501, dtype=torch.float64)[:, None]).max().item()
        proof = mmx.certify(f, ZERO, mmx.Box(0, 0.1), tol=1e-3)
        assert proof.tight and largest - 1e-14 <= proof.upper <= largest + 0.01


def test_wrong_arguments():
    for options in ({"tol": 0}, {"tol": math.nan}, {"max_time": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            mmx.certify(linear, SLOPES, mmx.Simplex(3), **options)
    with pytest.raises(TypeError, match="must be a set"):
        mmx.certify(linear, SLOPES, (0, 1))


def test_every_tensor_is_made_on_the_problems_device(device):
    x, y = SLOPES.to(device), mmx.Product(mmx.Finite(2), mmx.Ball([0, 0], 1))
    with strict_device():
        proof = mmx.certify(lambda x, y: (y @ x).relu().clamp(max=9) + 1, x, y)
    assert_proves(proof, 4 + 5**0.5)


def test_a_solve_takes_up_the_worse_case_and_goes_on():
    def f(x, y):
        return (x[0] - y[:, 0]) ** 2 + spike(y, 0.9)

    # With the spike, the worst case is 1 + (x - 0.9)².
    plain = mmx.minimax(f, ZERO, mmx.Box(0, 1))
    assert plain.certificate is None and plain.value == approx(0.25)
    result = mmx.minimax(f, ZERO, mmx.Box(0, 1), bounds=(0, 2), certify=True)
    assert result.success and result.x.item() == approx(0.9, abs=1e-3)
    assert_proves(result.certificate, result.value)
    assert result.value == approx(1, abs=1e-6)


def test_constraints_are_proved_and_maximin_swaps_the_bounds():
    def limit(x, y):
        return x[0] * (0.5 + spike(y, 0.3)) - 1

    slack = lambda x, y: y[:, 0] - 5 + x[0]  # noqa: E731
    result = mmx.maximin(
        lambda x, y: x[0] + y[:, 0] ** 2,
        ZERO,
        mmx.Box(-1, 1),
        for_all=[(limit, mmx.Box(0, 1)), (slack, mmx.Box(0, 1))],
        certify=True,
    )
    proof = result.certificate
    assert result.success and result.x.item() == approx(2 / 3, abs=1e-5)
    assert proof.lower <= result.x.item() <= proof.upper + 1e-12 and proof.tight
    assert [part.upper <= 2e-6 for part in proof.for_all] == [True, True]


def test_a_solve_refuses_before_its_first_iteration():
    seen = []
    limit = (lambda x, y: y[:, 0].lgamma() - x[0], mmx.Box(1, 2))
    with pytest.raises(ValueError, match=r"for_all\[0\] cannot be certified.*lgamma"):
        mmx.minimax(
            linear, ZERO, mmx.Box(0, 1), for_all=[limit], certify=True, callbacks=[seen.append]
        )
    assert not seen


def test_a_solve_without_a_proof_is_no_success():
    def f(x, y):
        return x[0] ** 2 + y[:, 0] + 1e-3 * ((y[:, 0] - 0.3) ** 2 - 1e-18).sqrt()

    result = mmx.minimax(f, ZERO + 1, mmx.Box(0, 1), certify=True)
    assert result.status == "unproved" and not result.success
    assert result.certificate.upper == math.inf


@pytest.mark.parametrize("name", ["cheb_exp_deg3", "MWP11", "Bard"])
def test_bundled_optima_are_proved(name):
    entry = catalog()[name]
    result = mmx.minimax(**entry.problem(), certify=True)
    assert result.success and result.certificate.upper == approx(entry.value, abs=1e-6)


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (lambda y: (y > -0.9).to(torch.uint8) - 1, 255),
        (lambda y: (y > 0.9).to(torch.int8) * -100 - 29, 127),
        (lambda y: (-(y > 0.9).long()).to(torch.uint8), 255),
        (lambda y: (y > 0.9).to(torch.uint8).neg_(), 255),
        (lambda y: (y > 0.9).long() * 3 - 1, 2),
    ],
)
def test_whole_numbers_wrap_around_as_in_torch(f, value):
    y = mmx.Box(-1, 1)
    assert_proves(mmx.certify(lambda x, y: f(y[:, 0]).double() - y[:, 0] * 0, ZERO, y), value)


@pytest.mark.parametrize(
    "h",
    [
        lambda y: 0.5 - (1 - y).sqrt(),
        lambda y: math.log(0.25) - (1 - y).log(),
        lambda y: 1 / (1 + 2**-52 - y) - 4,
    ],
)
def test_a_steep_cut_admits_no_point_beyond_it(h):
    proof = mmx.certify(linear, ZERO + 1, mmx.Box(0, 1, ineq=h))
    assert proof.lower == approx(0.75) and proof.upper >= 0.75


def test_the_rounding_of_a_large_cut_hides_no_small_one():
    def h(y):
        return torch.stack([1e12 * (y[:, 0] - 0.3 + 2e-17), 1e-9 * (y[:, 1] ** 8 - 0.4**8)], 1)

    y = mmx.Box([0, 0], [0.3, 1], ineq=h)
    assert_proves(mmx.certify(linear, ZERO.new_ones(2), y), 0.7)


def test_an_inexact_power_of_zero():
    box = mmx.Box([0, -1], [1, 1])
    assert_proves(mmx.certify(lambda x, y: y.norm(3, 1), ZERO, box), 2 ** (1 / 3))
    assert_proves(mmx.certify(lambda x, y: y[:, 0] ** (x / 3) - y[:, 0], ZERO + 1.5, box), 0.25)


def in_a_thread(x, y):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: y[:, 0] + spike(y)).result()


def with_a_fallback(x, y):
    try:
        return y.new_tensor([a + (abs(a - 0.7312) < 1e-4) for (a,) in y.tolist()])
    except ValueError:
        return y[:, 0]


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (in_a_thread, "another thread"),
        (with_a_fallback, "reads values"),
        (lambda x, y: (1j * y[:, 0]).asin().real, "asin"),
        (lambda x, y: (x[None].to_sparse() @ y.T)[0], "sparse"),
        (lambda x, y: (y[:, 0] + 3000.7).half().double() - 3000, "rounding"),
    ],
)
def test_what_the_trace_cannot_follow_is_refused(f, cause):
    with pytest.raises(ValueError, match=cause):
        mmx.certify(f, ZERO, mmx.Box(0, 1))
