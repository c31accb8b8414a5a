"""Recognises the sets that are a norm ball around zero, for searches that are made for those."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .public import Ball, Box, Budget, UncertaintySet


class NormBall(NamedTuple):
    """The y with ‖y / radii‖ <= 1 in the norm of this `order`, and lower <= y <= upper.

    The tensors have shape (m,). An entry whose radius is zero is fixed at zero.
    """

    order: float
    radii: Tensor
    lower: Tensor
    upper: Tensor


def as_norm_ball(y: UncertaintySet) -> NormBall | None:
    """The set in that form, if it has one."""
    match y:
        case Ball() if not y._center.any():
            radii = y._radius.expand_as(y._center)
            return NormBall(float(y._p), radii, -radii, radii)
        case Budget() if not y._center.any():
            return NormBall(1.0, y._budget * y._deviation, -y._deviation, y._deviation)
        case Box(_ineq=None) if (y._lower <= 0).all() and (y._upper >= 0).all():
            return NormBall(math.inf, torch.maximum(-y._lower, y._upper), y._lower, y._upper)
    return None
