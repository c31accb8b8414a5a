"""A 13-parameter network with the least maximum error to Runge's function on [-1, 1]."""

from typing import Any

from torch import Tensor, nn

import torchmmx as mmx

from ._network import network


def residual(model: nn.Module, t: Tensor) -> Tensor:
    """The network's error at the points t, shape (B, 1)."""
    return (model(t) - 1 / (1 + 25 * t**2))[:, 0]


def signed_error(model: nn.Module, y: Tensor) -> Tensor:
    """y is (t, sign). The larger of the two signs is the absolute error, with no kink."""
    return y[:, 1] * residual(model, y[:, :1])


def problem(seed: int = 0) -> dict[str, Any]:
    domain = mmx.Product(mmx.Box([-1.0], [1.0]), mmx.Finite([[-1.0], [1.0]]))
    return {"f": signed_error, "x0": network(1, 4, seed), "y": domain}
