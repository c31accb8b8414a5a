"""The largest of a few smooth functions. y holds the indices of the pieces asked for."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torchmmx as mmx

from ._entry import LUKSAN, Arguments, known, torch, vector

if TYPE_CHECKING:
    from torch import Tensor


@known("CB2", 1.952224493871, LUKSAN)
def cb2() -> Arguments:
    """Three convex pieces, two of them active."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2 = x
        return torch.stack([x1**2 + x2**4, (2 - x1) ** 2 + (2 - x2) ** 2, 2 * (x2 - x1).exp()])[y]

    return {"f": f, "x0": vector(2, 2), "y": mmx.Finite(3)}


@known("WF", 0.0, LUKSAN)
def wf() -> Arguments:
    """A pole lies next to the solution, and long steps jump over it."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2 = x
        ratio = 10 * x1 / (x1 + 0.1)
        return torch.stack([x1 + ratio, ratio - x1, x1 - ratio])[y] / 2 + x2**2

    return {"f": f, "x0": vector(3, 1), "y": mmx.Finite(3)}


@known("SPIRAL", 0.0, LUKSAN)
def spiral() -> Arguments:
    """A narrow spiral valley, with only one derivative at its centre."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        radius = torch.sqrt(x @ x)
        on_spiral = radius * torch.stack([radius.cos(), radius.sin()])
        return (x - on_spiral)[y] ** 2 + 0.005 * (x @ x)

    return {"f": f, "x0": vector(1.41831, -4.79462), "y": mmx.Finite(2)}


@known("RosenSuzuki", -44.0, LUKSAN)
def rosen_suzuki() -> Arguments:
    """A quadratic with exact penalties for three quadratic constraints."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2, x3, x4 = x
        objective = x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4
        constraints = [
            torch.zeros_like(objective),
            x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8,
            x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10,
            x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 - 5,
        ]
        return objective + 10 * torch.stack(constraints)[y]

    return {"f": f, "x0": vector(0, 0, 0, 0), "y": mmx.Finite(4)}


@known("Wong1", 680.6300573744, LUKSAN)
def wong1() -> Arguments:
    """A polynomial in seven variables with exact penalties for four constraints."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2, x3, x4, x5, x6, x7 = x
        separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
        objective = separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
        constraints = [
            torch.zeros_like(objective),
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]
        return objective + 10 * torch.stack(constraints)[y]

    return {"f": f, "x0": vector(1, 2, 0, 4, 0, 1, 1), "y": mmx.Finite(5)}


@known("Polak3", 261.0825806064, f"{LUKSAN}, whose weights differ from CUTEst's")
def polak3() -> Arguments:
    """Ten weighted sums of exp(square) in eleven variables."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        i, j = y[:, None], torch.arange(len(x), dtype=x.dtype, device=x.device)
        return ((i + j + 1) * torch.exp((x - torch.sin(i + 2 * j)) ** 2)).sum(1)

    return {"f": f, "x0": vector(*[1] * 11), "y": mmx.Finite(10)}


@known("fminimax_doc", 0.0, "MathWorks' documentation of fminimax", recalled=True)
def fminimax_doc() -> Arguments:
    """Two quadratic and three linear pieces."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2 = x
        quadratic = [2 * x1**2 + x2**2 - 48 * x1 - 40 * x2 + 304, -(x1**2) - 3 * x2**2]
        linear = [x1 + 3 * x2 - 18, -x1 - x2, x1 + x2 - 8]
        return torch.stack(quadratic + linear)[y]

    return {"f": f, "x0": vector(0.1, 0.1), "y": mmx.Finite(5)}


@known("MAD1", -0.3896595160972, LUKSAN)
def mad1() -> Arguments:
    """Three pieces under a linear inequality."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2 = x
        return torch.stack([x1**2 + x2**2 + x1 * x2 - 1, x1.sin(), -x2.cos()])[y]

    return {"f": f, "x0": vector(1, 2), "y": mmx.Finite(3), "ineq": lambda x: 0.5 - x[:1] - x[1:]}


@known("MAD4", -0.4489107861066, LUKSAN)
def mad4() -> Arguments:
    """Starts on a bound, just outside which a logarithm is undefined."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2 = x
        return torch.stack([-(x1 - x2).exp(), (x1 - 1).sinh() - 1, -x2.log() - 1])[y]

    return {
        "f": f,
        "x0": vector(-1, 0.01),
        "y": mmx.Finite(3),
        "bounds": ([-math.inf, 0.01], None),
        "ineq": lambda x: x[1:] - 0.05 * x[:1] - 0.5,
    }


@known("Tammes6", 0.0, "Tammes 1930; Fejes Toth 1943", recalled=True)
def tammes6() -> Arguments:
    """Six points far apart on a sphere; rotations make the KKT matrix singular."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        first, second = torch.tril_indices(6, 6, offset=-1, device=x.device)[:, y]
        points = x.reshape(6, 3)
        return (points[first] * points[second]).sum(1)

    points = [
        (0.64, 0.91, -0.37),
        (-0.17, 0.47, 0.98),
        (-0.37, 1.0, 0.8),
        (-0.73, -0.95, 0.8),
        (-0.56, 0.47, -0.86),
        (-0.86, 0.47, -0.56),
    ]
    return {
        "f": f,
        "x0": torch.tensor(points, dtype=torch.float64).flatten(),
        "y": mmx.Finite(15),
        "eq": lambda x: (x.reshape(6, 3) ** 2).sum(1) - 1,
    }
