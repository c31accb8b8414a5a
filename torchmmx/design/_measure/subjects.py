"""The information about a population's θ in the readings of one subject, to first order."""

import torch
from torch import Tensor


def between_subjects(rows: Tensor, effects: Tensor) -> Tensor:
    """Rows whose Gram matrix is Qᵀ(I + Z Zᵀ)⁻¹Q for Z = Q `effects`, which is Jᵀ V⁻¹ J.

    That matrix is what is left about θ once the subject's random effects are estimated too, with
    their standard normal prior. So the effects' columns [Z; I] are projected out of [Q; 0], which
    is linear in the number of readings and does not square the condition number.
    """
    if not (count := effects.shape[2]):
        return rows
    prior = torch.diag_embed(rows.new_ones(len(rows), count))
    basis = torch.linalg.qr(torch.cat([rows @ effects, prior], dim=1)).Q
    padded = torch.constant_pad_nd(rows, (0, 0, 0, count))
    return padded - basis @ (basis.mT @ padded)
