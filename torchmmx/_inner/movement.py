"""The curvature that the max-function owes to the movement of its peaks.

A peak that is free to move adds f_xu (-f_uu)⁻¹ f_ux to the Hessian in x. BFGS learns that one
direction a step, which is too slow for hundreds of peaks, so there it is measured instead.
"""

import torch
from torch import Tensor

from .cases import Cases
from .function import Function

_FLATTEST = 0.1  # of the median curvature; a flatter peak soon leaves the range of its parabola


def movement_root(
    function: Function, x: Tensor, cases: Cases, length: float, noise: float
) -> Tensor:
    """R, (rows, n), such that RᵀR is the sum of those terms under the weights of `cases`.

    Both derivatives are differences over `length`, along each axis of the face that a case presses
    against. A direction counts only if f bends down along it by more than `noise`.
    """
    chart, u = function.chart, cases.u
    rows = function.jacobian(x, u)
    face = chart.face(u, function.value_and_gradient(x, u)[1])
    axes = torch.eye(chart.dim, dtype=u.dtype, device=u.device)[chart.moving()]
    steps = face.restrict(length * axes.expand(len(u), -1, -1))  # (cases, axes, m)
    row_changes, slope_changes = [], []
    for step in steps.unbind(1):
        beside = face.retract(u + step)
        beside = beside.where(beside.isfinite(), u)
        row_changes.append(function.jacobian(x, beside) - rows)
        slopes = function.value_and_gradient(x, beside)[1]
        slope_changes.append(chart.face(beside, slopes).gradient_change(face))
    table = (steps @ torch.stack(slope_changes, 2)).nan_to_num(0, 0, 0)
    bends, directions = torch.linalg.eigh((table + table.mT) / 2)
    concave = bends > noise
    typical = bends[:, -1].where(concave[:, -1], torch.nan).nanmedian()
    shares = (cases.weight[:, None] / bends.clamp_min(_FLATTEST * typical)).where(concave, 0)
    root = shares.sqrt()[:, :, None] * (directions.mT @ torch.stack(row_changes, 1))
    return root.flatten(0, 1).nan_to_num(0, 0, 0)
