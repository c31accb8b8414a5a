"""The sets as users write them. Numbers given as lists follow the device and dtype of x."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sized
from numbers import Integral

import torch
from torch import Tensor

from .arguments import check_device, finite, refuse_over, whole
from .chart import Chart, Place
from .composite import FiniteChart, ProductChart
from .convex import BallChart, BoxChart, DiamondChart, SimplexChart
from .cut import CutBoxChart

_MAX_DIMENSIONS = 10**7  # a search holds about a hundred points at once: 8 GB at this size
_MAX_MEMBERS = 10**8  # of a finite set, all of which every search scores
_ASYMMETRY = 1e-5  # of a covariance, in units of correlation; allows for float32


class UncertaintySet(ABC):
    """A compact set Y."""

    def __init__(self, *given: object) -> None:
        for value in given:
            is_scalar = getattr(value, "ndim", None) == 0
            # The length of a Finite's points counts members, not dimensions.
            if isinstance(value, Sized) and not is_scalar and not isinstance(self, Finite):
                self._check_dimension(len(value))
        self._devices = {value.device for value in given if isinstance(value, Tensor)}

    def _check_dimension(self, dim: int) -> None:
        name = f"{type(self).__name__}: the dimension"
        refuse_over(name, dim, _MAX_DIMENSIONS, "describe y by fewer numbers")

    @abstractmethod
    def _chart(self, place: Place) -> Chart: ...


def chart_of(y: object, place: Place, name: str = "y") -> Chart:
    """The chart of the set `y` for a problem at `place`."""
    if not isinstance(y, UncertaintySet):
        raise TypeError(
            f"{name} must be a set such as Box(lower, upper) or Finite(points), "
            f"not {type(y).__name__}."
        )
    for device in y._devices:
        check_device(device, place.device, f"a tensor of the set {name}")
    return y._chart(place)


class Box(UncertaintySet):
    """The y with lower <= y <= upper and, if `ineq` is given, ineq(y) <= 0.

    `ineq` is smooth, and maps y of shape (B, m) to shape (B,) or (B, k).
    """

    def __init__(
        self, lower: object, upper: object, *, ineq: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__(lower, upper)
        low, high = finite(lower, "Box: lower", 1), finite(upper, "Box: upper", 1)
        if low.ndim and high.ndim and len(low) != len(high):
            raise ValueError(
                f"Box: lower has {len(low)} entries and upper has {len(high)}. "
                "Give both the same shape, or one number for either."
            )
        self._lower, self._upper = torch.broadcast_tensors(low.reshape(-1), high.reshape(-1))
        reversed_at = (self._lower > self._upper).nonzero()[:, 0].tolist()
        if reversed_at:
            raise ValueError(
                f"Box is reversed: lower exceeds upper at index {reversed_at[0]}. Swap the two."
            )
        if ineq is not None and not callable(ineq):
            raise TypeError("Box: ineq must be a function of y that returns a tensor.")
        self._ineq = ineq

    def _chart(self, place: Place) -> Chart:
        if self._ineq is None:
            return BoxChart(self._lower, self._upper, place)
        return CutBoxChart(self._lower, self._upper, self._ineq, place)


class Ball(UncertaintySet):
    """The y within `radius` of `center` in the p-norm, for p = 1, 2 or inf."""

    def __init__(self, center: object, radius: object, p: float = 2) -> None:
        super().__init__(center)
        self._center = finite(center, "Ball: center", 1).reshape(-1)
        self._radius = _radius(radius, "Ball")
        self._p = math.inf if p == "inf" else p
        if self._p not in (1, 2, math.inf):
            raise ValueError(f"Ball: p must be 1, 2 or math.inf, not {p!r}.")

    def _chart(self, place: Place) -> Chart:
        if self._p == math.inf or len(self._center) == 1:
            return BoxChart(self._center - self._radius, self._center + self._radius, place)
        return (BallChart if self._p == 2 else DiamondChart)(self._center, self._radius, place)


class Ellipsoid(UncertaintySet):
    """The y with (y - center)ᵀ covariance⁻¹ (y - center) <= radius²."""

    def __init__(self, center: object, covariance: object, radius: object = 1.0) -> None:
        super().__init__(center, covariance)
        self._center = finite(center, "Ellipsoid: center", 1).reshape(-1)
        matrix = torch.atleast_2d(finite(covariance, "Ellipsoid: covariance", 2))
        dim = len(self._center)
        if matrix.shape != (dim, dim):
            raise ValueError(
                f"Ellipsoid: covariance has shape {tuple(matrix.shape)}, but a center of "
                f"{dim} entries needs ({dim}, {dim})."
            )
        spread = matrix.diagonal().abs().sqrt()
        if ((matrix - matrix.T).abs() > _ASYMMETRY * spread.outer(spread)).any():
            raise ValueError("Ellipsoid: covariance is not symmetric. Pass (C + C.T) / 2.")
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise ValueError(
                "Ellipsoid: covariance is not positive definite. "
                "Drop the directions without variance, or add a little to its diagonal."
            )
        self._shape = factor * _radius(radius, "Ellipsoid")

    def _chart(self, place: Place) -> Chart:
        return BallChart(self._center, self._shape, place)


class Simplex(UncertaintySet):
    """The y of n non-negative entries that add to 1."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self._n = whole(n, "Simplex: n", 1)
        self._check_dimension(self._n)

    def _chart(self, place: Place) -> Chart:
        return SimplexChart(self._n, place)


class Finite(UncertaintySet):
    """The rows of `points`; or, for an integer k, the indices 0 to k - 1 as a (B,) tensor."""

    def __init__(self, points: object) -> None:
        super().__init__(points)
        self._points: Tensor | None = None
        if isinstance(points, Integral):
            self._count = whole(points, "Finite: the number of members", 1)
            refuse_over("Finite: the number of members", self._count, _MAX_MEMBERS, "use a Box")
            return
        rows = finite(points, "Finite: points")
        if rows.ndim == 0:
            raise TypeError("Finite takes an integer, or points of shape (k, m).")
        self._count, self._points = len(rows), rows[:, None] if rows.ndim == 1 else rows

    def _chart(self, place: Place) -> Chart:
        return FiniteChart(self._count, self._points, place)


class Product(UncertaintySet):
    """One member of each set, side by side in y. An index takes one floating-point column."""

    def __init__(self, *sets: UncertaintySet) -> None:
        super().__init__()
        if not sets or not all(isinstance(part, UncertaintySet) for part in sets):
            raise TypeError("Product takes one or more sets, as in Product(Finite(3), Box(0, 1)).")
        self._sets = sets

    def _chart(self, place: Place) -> Chart:
        return ProductChart([chart_of(part, place) for part in self._sets], place)


def _radius(radius: object, owner: str) -> Tensor:
    value = finite(radius, f"{owner}: radius", 0)
    if value < 0:
        raise ValueError(f"{owner}: radius must not be negative, but is {float(value)}.")
    return value
