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
    against. With S for those steps, each case has

        C = -S f_uu Sᵀ = V diag(c) Vᵀ,   D = S f_ux,   R = diag(√(weight / c)) Vᵀ D,

    in which `length` cancels. A direction counts only if its curvature c exceeds `noise`.
    """
    chart, u = function.chart, cases.u
    jacobian = function.jacobian(x, u)
    face = chart.face(u, function.value_and_gradient(x, u)[1])
    axes = torch.eye(chart.dim, dtype=u.dtype, device=u.device)[chart.moving()]
    steps = face.restrict(length * axes.expand(len(u), -1, -1))  # (cases, axes, m)
    jacobian_changes, gradient_changes = [], []
    for step in steps.unbind(1):
        beside = face.retract(u + step)  # unlike `step_to`, this keeps to the active constraints
        beside = beside.where(beside.isfinite(), u)
        jacobian_changes.append(function.jacobian(x, beside) - jacobian)
        gradient = function.value_and_gradient(x, beside)[1]
        gradient_changes.append(chart.face(beside, gradient).gradient_change(face))

    negative_hessian = (steps @ torch.stack(gradient_changes, 2)).nan_to_num(0, 0, 0)
    curvatures, directions = torch.linalg.eigh((negative_hessian + negative_hessian.mT) / 2)
    concave = curvatures > noise
    # The median of the cases' largest curvatures, which `eigh` puts last.
    typical = curvatures[:, -1].where(concave[:, -1], torch.nan).nanmedian()
    factors = (cases.weight[:, None] / curvatures.clamp_min(_FLATTEST * typical)).where(concave, 0)
    root = factors.sqrt()[:, :, None] * (directions.mT @ torch.stack(jacobian_changes, 1))
    return root.flatten(0, 1).nan_to_num(0, 0, 0)
