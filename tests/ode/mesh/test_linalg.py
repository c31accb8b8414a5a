import pytest
import torch

from torchmmx._ode._mesh.linalg import scan, solve, solver, spectral_radius


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("size", [2, 7, 17])
@pytest.mark.parametrize("lengths", [[1], [3, 1, 2], [701, 2, 300, 1, 1024]])
def test_scan_equals_a_loop_and_a_broken_chain_harms_no_other(size, lengths):
    count = sum(lengths)
    transition, offset = random(size, size, count + 5) / size**0.5 / 1.1, random(size, 3, count + 5)
    transition[..., :5] = torch.nan
    transition[..., torch.tensor([5, *lengths[:-1]]).cumsum(0)] = 0
    expected = [offset[..., 5]]
    for k in range(6, count + 5):
        expected.append(transition[..., k] @ expected[-1] + offset[..., k])
    actual = scan(transition, offset, max(5, *lengths))[..., 5:]
    torch.testing.assert_close(actual, torch.stack(expected, -1))


@pytest.mark.parametrize("size", [1, 10, 25])
def test_solves_match_lapack(size):
    matrix, right = random(9, size, size) + 5 * torch.eye(size), random(9, size, 2)
    expected = torch.linalg.solve(matrix, right).permute(1, 2, 0)
    matrix, right = matrix.permute(1, 2, 0), right.permute(1, 2, 0)
    torch.testing.assert_close(solve(torch.cat([matrix, right], 1)), expected)
    torch.testing.assert_close(solver(matrix)(right), expected)


def test_spectral_radius_ignores_units():
    oscillator = torch.tensor([[0, 3e9], [-3e-9, 0]], dtype=torch.float64)[..., None]
    assert 3 <= spectral_radius(oscillator) < 3.5
