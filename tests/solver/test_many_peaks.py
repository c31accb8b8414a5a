"""Uniform fits with more active peaks than the search's usual budget."""

import pytest
import torch

import torchmmx as mmx
from torchmmx._solver.step.gram import DenseGram, bordered

DEGREES = torch.arange(150, dtype=torch.float64)
ANGLES = mmx.Product(mmx.Box(0, torch.pi), mmx.Finite([-1, 1]))


def error(x, y):
    """Of a cosine series, for a target with one more term: Chebyshev's best error is 0.01."""
    angle = y[:, 0]
    terms = (angle[:, None] * DEGREES).cos()
    return y[:, 1] * (terms @ (x - 1 / (1 + DEGREES)) - 0.01 * (150 * angle).cos())


def test_a_fit_with_151_active_peaks_reaches_chebyshevs_error():
    result = mmx.minimax(error, torch.zeros_like(DEGREES), ANGLES, max_iter=40)
    assert result.success
    assert result.value == pytest.approx(0.01, rel=1e-6)
    torch.testing.assert_close(result.x, 1 / (1 + DEGREES), rtol=0, atol=1e-6)


def test_f_is_not_called_again_after_an_interrupt_among_many_peaks():
    records, interrupts = [], []

    def interrupted(x, y):
        if records and records[-1].maximizers > 100 and records[-1].iteration >= 3:
            interrupts.append(y)
            if len(interrupts) == 1:
                raise KeyboardInterrupt
        return error(x, y)

    x0 = torch.zeros_like(DEGREES)
    result = mmx.minimax(interrupted, x0, ANGLES, callbacks=[records.append])
    assert result.status == "interrupted"
    assert len(interrupts) == 1
    assert result.value == pytest.approx(float(error(result.x, result.maximizers).max()))


@pytest.mark.parametrize("simplex", [0, 90])
def test_a_large_gram_matrix_is_factored_without_its_held_rows(simplex):
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(300, 240, generator=generator, dtype=torch.float64)
    right = torch.randn(301, generator=generator, dtype=torch.float64)
    scale = 0.1 * (torch.arange(300) % 3 > 0).double()
    total = scale * (torch.arange(300) < simplex)
    added = torch.cat([torch.where(scale > 0, 1e-9, scale + 1), right.new_tensor([not simplex])])
    gram = DenseGram(rows @ rows.T)
    whole = bordered(gram.matrix * scale * scale[:, None], added, total)
    torch.testing.assert_close(whole @ gram.factor(scale, added, total)(right), right)
