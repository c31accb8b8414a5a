"""Small problems with x and y in boxes, from the literature on continuous minimax."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ._entry import Arguments, cube, known, torch, vector

if TYPE_CHECKING:
    from torch import Tensor

RUSTEM = "Rustem & Howe 2002; Marzat, Walter & Piet-Lahanier 2013"
BARBOSA = "Barbosa 1999; Lung & Dumitrescu 2011"


def _mwp1(y_curvature: float) -> Arguments:
    def f(x: Tensor, y: Tensor) -> Tensor:
        y1, y2 = y.T
        coupling = x[0] * (5 - y1 + y2) + x[1] * (3 + y1 - y2)
        return 5 * (x @ x) + y_curvature * (y1**2 + y2**2) + coupling

    return {"f": f, "x0": vector(1.3, -2.1), "y": cube(-5, 5, 2), "bounds": (-5, 5)}


@known("MWP1", -101 / 60, RUSTEM)
def mwp1() -> Arguments:
    """A convex-concave quadratic."""
    return _mwp1(y_curvature=-1)


@known("MWP1_convex_convex", 242 / 5, "our variant of MWP1, with the signs of y's squares reversed")
def mwp1_convex_convex() -> Arguments:
    """Convex in y as well, so that four vertices tie."""
    return _mwp1(y_curvature=1)


@known("MWP1_convex_convex_circle", 55 - 4 * 2**0.5, "our variant of MWP1_convex_convex")
def mwp1_convex_convex_circle() -> Arguments:
    """Four tied vertices, with x on the unit circle; a second minimum lies opposite."""
    return _mwp1(y_curvature=1) | {"x0": vector(-1.3, 0.2), "eq": lambda x: (x @ x - 1)[None]}


@known("MWP2", 1.403883020199, RUSTEM)
def mwp2() -> Arguments:
    """The worst case is quartic in one variable, so the Hessian is singular."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        y1, y2 = y.T
        return 4 * (x[0] - 2) ** 2 - 2 * y1**2 + x[0] ** 2 * y1 - y2**2 + 2 * x[1] ** 2 * y2

    return {"f": f, "x0": vector(0.7, 1.4), "y": cube(-5, 5, 2), "bounds": (-5, 5)}


@known("MWP3", -2.468775304637, RUSTEM)
def mwp3() -> Arguments:
    """A quartic that is concave in y on only half of the box."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        (x1, x2), (y1, y2) = x, y.T
        return x1**4 * y2 + 2 * x1**3 * y1 - x2**2 * y2 * (y2 - 3) - 2 * x2 * (y1 - 3) ** 2

    return {"f": f, "x0": vector(-1.6, 1.3), "y": cube(-3, 3, 2), "bounds": (-5, 5)}


@known("MWP5", 1.345299145299, RUSTEM)
def mwp5() -> Arguments:
    """A separable convex-concave quadratic in three and three variables."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        return x.new_tensor([2, 3, 1]) @ x**2 - y @ (x - x.new_tensor([1, 2, 1])) - (y**2).sum(1)

    return {"f": f, "x0": vector(1.3, -2.1, 0.8), "y": cube(-1, 1, 3), "bounds": (-5, 5)}


@known("MWP7", -6.350915358243, RUSTEM)
def mwp7() -> Arguments:
    """Five and five variables, with a second local minimum at -3.81."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        x1, x2, x3, x4, x5 = x
        gap = y[:, 3] - y[:, 4]
        quadratic = 2 * x1 * x5 + 3 * x2 * x4 + x3 * x5 + 5 * x4**2 + 5 * x5**2
        coupling = x5 * (gap + 3) - x4 * (gap - 5) + y[:, :3] @ (x[:3] ** 2 - 1)
        return quadratic + coupling - (y**2).sum(1)

    x0 = vector(1.1, 0.9, 0.7, -0.3, -0.2)
    return {"f": f, "x0": x0, "y": cube(-3, 3, 5), "bounds": (-5, 5)}


@known("MWP8", 0.0, f"{BARBOSA} (F1)")
def mwp8() -> Arguments:
    """The plain saddle."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        return (x[0] - 5) ** 2 - (y[:, 0] - 5) ** 2

    return {"f": f, "x0": vector(1.7), "y": cube(0, 10, 1), "bounds": (0, 10)}


@known("MWP9", 3.0, f"{BARBOSA} (F2)")
def mwp9() -> Arguments:
    """Not smooth: a kink passes through the maximiser, outside the method's assumptions."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        return 3 + 0.1 * y[:, 0] - 0.2 * (x[0] - y[:, 0]).abs()

    return {"f": f, "x0": vector(3.7), "y": cube(0, 10, 1), "bounds": (0, 10)}


@known("MWP11", 0.04248811234829, f"{BARBOSA} (F4)")
def mwp11() -> Arguments:
    """A damped ripple with no saddle point, whose worst case is flat over half of the box."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        radius = torch.sqrt(x[0] ** 2 + y[:, 0] ** 2)
        return radius.cos() / (radius + 10)

    return {"f": f, "x0": vector(6.6), "y": cube(0, 10, 1), "bounds": (0, 10)}


@known("MWP13", 1.0, f"{BARBOSA} (F6)")
def mwp13() -> Arguments:
    """A Lagrangian: at the solution every y is a maximiser."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        (x1, x2), (y1, y2) = x, y.T
        return (x1 - 2) ** 2 + (x2 - 1) ** 2 + y1 * (x1**2 - x2) + y2 * (x1 + x2 - 2)

    return {"f": f, "x0": vector(0.2, 1.9), "y": cube(0, 10, 2), "bounds": (-1, 3)}


@known("PT", (13**0.5 - 2) / 9, "Polak & Tits 1982")
def polak_tits() -> Arguments:
    """Linear in x: all curvature comes from the moving maximiser."""

    def f(x: Tensor, y: Tensor) -> Tensor:
        t = y[:, 0]
        return (2 * t**2 - 1) * x[0] + t * (1 - t) * (1 - x[0])

    return {"f": f, "x0": vector(0.8), "y": cube(0, 1, 1)}
