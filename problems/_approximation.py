"""Fits with the least maximum error, over an interval or over a grid.

Where the last component of y is a sign, it stands for the absolute value of the error, which
keeps f smooth.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torchmmx as mmx

from ._entry import LUKSAN, Arguments, cube, grid, known, polynomial, torch, vector, with_both_signs

if TYPE_CHECKING:
    from torch import Tensor

WATSON = "Watson 1983; Coope & Watson 1985; constant coefficient eliminated"
START = (0.28, -0.15, -0.24, 0.21, 0.18, -0.26)


@known("cheb_exp_deg1_abs", 0.2788015857955, "Atkinson 1989", recalled=True)
def cheb_exp_deg1_abs() -> Arguments:
    """The best line through exp on [-1, 1], written with abs."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t = y[:, 0]
        return (t.exp() - x[0] - x[1] * t).abs()

    return {"f": f, "x0": vector(0.3, -0.2), "y": cube(-1, 1, 1)}


@known("cheb_exp_deg3", 0.005528370108688, "Atkinson 1989", recalled=True)
def cheb_exp_deg3() -> Arguments:
    """The best cubic through exp on [-1, 1]."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, sign = y.T
        return sign * (t.exp() - polynomial(x, t))

    return {"f": f, "x0": vector(*START[:4]), "y": cube(-1, 1, 2)}


@known("cheb_monomial6", 1 / 32, "Chebyshev 1854", recalled=True)
def cheb_monomial6() -> Arguments:
    """The best quintic through t**6 on [-1, 1], with seven maximisers."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, sign = y.T
        return sign * (t**6 - polynomial(x, t))

    return {"f": f, "x0": vector(*START), "y": cube(-1, 1, 2)}


@known("cheb_point_constraint", 1 / 97, "Chebyshev's extremal growth, Rivlin 1974", recalled=True)
def cheb_point_constraint() -> Arguments:
    """The quartic that is smallest on [-1, 1] among those that equal 1 at t = 2."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, sign = y.T
        return sign * polynomial(x, t)

    def eq(x: Tensor) -> Tensor:
        return polynomial(x, x.new_tensor([2])) - 1

    return {"f": f, "x0": vector(*START[:5]), "y": cube(-1, 1, 2), "eq": eq}


@known("OET1", 0.5382453181669, "Oettershagen 1982")
def oet1() -> Arguments:
    """t**2 by t and exp(t) on [0, 2], with only two maximisers for two variables."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, sign = y.T
        return sign * (t**2 - x[0] * t - x[1] * t.exp())

    return {"f": f, "x0": vector(0.3, -0.2), "y": mmx.Box([0, -1], [2, 1])}


@known("Watson4_n3", 0.6490420932967, WATSON)
def watson4() -> Arguments:
    """The parabola of least area above tan on [0, 1]."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t = y[:, 0]
        return t.tan() + x[0] * (1 / 2 - t) + x[1] * (1 / 3 - t**2)

    return {"f": f, "x0": vector(0, 0), "y": cube(0, 1, 1)}


@known("Watson8_n6", 2.435643488161, WATSON, recalled=True)
def watson8() -> Arguments:
    """The quadratic of least volume above exp(s**2 + t**2) on the unit square."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        s, t = y.T
        monomials = torch.stack([s, t, s**2, s * t, t**2], dim=1)
        means = x.new_tensor([1 / 2, 1 / 2, 1 / 3, 1 / 4, 1 / 3])
        return torch.exp(s**2 + t**2) + (means - monomials) @ x

    return {"f": f, "x0": vector(*START[:5]), "y": cube(0, 1, 2)}


@known("PBC3", 0.004202142672152, LUKSAN)
def pbc3() -> Arguments:
    """A damped sine through an impulse response at 21 times."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, response, sign = y.T
        return sign * (x[2] / x[1] * torch.exp(-t * x[0]) * torch.sin(t * x[1]) - response)

    t = grid(0, 10, 21)
    ringing = torch.exp(-2 * t) * (3 * torch.sin(2 * t) + 11 * torch.cos(2 * t)) / 65
    response = 3 / 20 * torch.exp(-t) + torch.exp(-5 * t) / 52 - ringing
    return {"f": f, "x0": vector(1, 1, 1), "y": with_both_signs(torch.column_stack([t, response]))}


@known("Bard", 0.05081632653061, LUKSAN)
def bard() -> Arguments:
    """A rational fit to 15 observations, with a segment of minimisers."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        u, v, w, observed, sign = y.T
        return sign * (observed - x[0] - u / (v * x[1] + w * x[2]))

    u = grid(1, 15, 15)
    observed = vector(14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439) / 100
    table = torch.column_stack([u, 16 - u, torch.minimum(u, 16 - u), observed])
    return {"f": f, "x0": vector(1, 1, 1), "y": with_both_signs(table)}


@known("Davidon2", 115.706439521, f"{LUKSAN}; negated pieces left out")
def davidon2() -> Arguments:
    """The largest of 20 sums of two squares."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t = y[:, 0]
        return (x[0] + x[1] * t - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2

    return {"f": f, "x0": vector(25, 5, -5, -1), "y": mmx.Finite(grid(0.2, 4, 20)[:, None])}


@known("OET5", 0.002635973497369, LUKSAN)
def oet5() -> Arguments:
    """The square root by a squared parabola, at 21 points."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, root, sign = y.T
        return sign * (x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - root)

    t = grid(0.25, 1, 21)
    table = torch.column_stack([t, t.sqrt()])
    return {"f": f, "x0": vector(1, 1, 1, 1), "y": with_both_signs(table)}


@known("EXP", 0.0001223712511478, LUKSAN)
def rational_exp() -> Arguments:
    """A rational fit to exp at 21 points, where a step can cross a pole."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t, sign = y.T
        return sign * (polynomial(x[:2], t) / (1 + t * polynomial(x[2:], t)) - t.exp())

    return {"f": f, "x0": vector(0.5, 0, 0, 0, 0), "y": with_both_signs(grid(-1, 1, 21))}


@known("MAD6", 0.1018308887586, LUKSAN)
def mad6() -> Arguments:
    """The lowest side lobes of an antenna array: 326 pieces and linear constraints."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        wavenumber, sign = y.T
        return sign * (1 + 2 * torch.cos(wavenumber[:, None] * x).sum(1)) / 15

    return {
        "f": f,
        "x0": grid(0.5, 3.5, 7),
        "y": with_both_signs(2 * math.pi * grid(9, 90, 163).deg2rad().sin()),
        "bounds": ([0.4] + [-math.inf] * 6, None),
        "eq": lambda x: torch.stack([x[5] - x[3] - 1, x[6] - 3.5]),
        "ineq": lambda x: 0.4 + x[:-1] - x[1:],
    }
