"""The sets as users write them. Numbers given as lists follow the device and dtype of x.

A set checks its arguments and keeps them on the CPU in float64. Its chart is made for each problem,
once the device and dtype are known. Pickles and checkpoints hold the names of the sets' attributes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sized
from functools import reduce
from numbers import Integral

import torch
from torch import Tensor

from torchmmx._arguments import as_host_tensor, check_device, refuse_over, whole

from .chart import Chart, Place
from .composite import FiniteChart, ProductChart, union_chart
from .convex import BallChart, BoxChart, DiamondChart, SimplexChart
from .cut import cut_chart
from .polyhedron import Limits
from .polytope import budget_chart, polytope_chart

_MAX_DIMENSIONS = 10**7  # a search holds about a hundred points at once: 8 GB at this size
_MAX_MEMBERS = 10**8  # of a finite set; a sample shuffles the numbers of them all
_MAX_CUT_DIMENSIONS = 200_000  # of a Polytope or a Budget, whose projections then take 5 GB
_ROUNDING = 1e-5  # the asymmetry or negative variance of a correlation matrix; allows for float32


class UncertaintySet(ABC):
    """A compact set Y."""

    _dtype: torch.dtype | None = None  # of the floating-point tensors that it was made from

    def __init__(self, *given: object) -> None:
        """`given` are the arguments whose lengths are limited and whose devices must match x."""
        for value in given:
            is_scalar = getattr(value, "ndim", None) == 0
            # The length of a Finite's points counts members, not dimensions.
            if isinstance(value, Sized) and not is_scalar and not isinstance(self, Finite):
                self._check_dimension(len(value))
        self._devices = {value.device for value in given if isinstance(value, Tensor)}
        self._dtype = _widest([value.dtype for value in given if isinstance(value, Tensor)])

    def _check_dimension(self, dim: int, limit: int = _MAX_DIMENSIONS) -> None:
        name = f"{type(self).__name__}: the dimension"
        refuse_over(dim, name, limit, "describe y by fewer numbers")

    def _width(self) -> int:
        """The number of entries of y."""
        raise NotImplementedError

    @abstractmethod
    def _chart(self, place: Place) -> Chart: ...


def device_of(y: UncertaintySet) -> torch.device | None:
    """The device of the tensors from which the set was made, if it was made from any."""
    if isinstance(y, Product | Union):
        return next(filter(None, map(device_of, y._sets)), None)
    return next(iter(y._devices), None)


def dtype_of(y: UncertaintySet) -> torch.dtype | None:
    """The dtype of the floating-point tensors from which the set was made, if there were any."""
    return _widest(map(dtype_of, y._sets)) if isinstance(y, Product | Union) else y._dtype


def _widest(dtypes: Iterable[torch.dtype | None]) -> torch.dtype | None:
    """The dtype that holds all the floating-point ones, if there are any."""
    floating = [dtype for dtype in dtypes if dtype is not None and dtype.is_floating_point]
    return reduce(torch.promote_types, floating) if floating else None


def width_of(y: UncertaintySet) -> int:
    """The number of entries of a member."""
    return y._width()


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

    `ineq` maps y of shape (B, m) to shape (B,) or (B, k). It is smooth, or piecewise linear.
    """

    def __init__(
        self, lower: object, upper: object, *, ineq: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__(lower, upper)
        self._lower, self._upper = _corners(lower, upper, "Box")
        if ineq is not None and not callable(ineq):
            raise TypeError("Box: ineq must be a function of y that returns a tensor.")
        self._ineq = ineq

    def _width(self) -> int:
        return len(self._lower)

    def _chart(self, place: Place) -> Chart:
        if self._ineq is None:
            return BoxChart(self._lower, self._upper, place)
        return cut_chart(self._lower, self._upper, self._ineq, place)


class Polytope(UncertaintySet):
    """The y with lower <= y <= upper, A y <= b and A_eq y == b_eq."""

    def __init__(
        self,
        lower: object,
        upper: object,
        A: object = None,
        b: object = None,
        A_eq: object = None,
        b_eq: object = None,
    ) -> None:
        super().__init__(lower, upper, A, b, A_eq, b_eq)
        low, high = _corners(lower, upper, "Polytope")
        inequalities = _rows(A, b, "A", "b")
        equalities = _rows(A_eq, b_eq, "A_eq", "b_eq")
        widths = [given[0].shape[1] for given in (inequalities, equalities) if given is not None]
        # Bounds that are single numbers hold for every coordinate, so the rows give the dimension.
        dim = widths[0] if widths and len(low) == 1 else len(low)
        if any(width != dim for width in widths):
            raise ValueError(
                f"Polytope: y has {dim} entries, so A and A_eq need {dim} columns, not "
                f"{' and '.join(map(str, widths))}. Give one row for each constraint."
            )
        self._lower, self._upper = low.expand(dim), high.expand(dim)
        no_rows = low.new_zeros(0, dim), low.new_zeros(0)
        self._A, self._b = inequalities or no_rows
        self._A_eq, self._b_eq = equalities or no_rows
        if self._b_eq.isinf().any() or self._b.isneginf().any():
            raise ValueError("Polytope: no y meets an infinite b_eq, or a b of -inf.")
        binding = self._b.isfinite()  # a row with b = inf always holds
        self._A, self._b = self._A[binding], self._b[binding]
        if len(self._b) + len(self._b_eq):
            self._check_dimension(dim, _MAX_CUT_DIMENSIONS)

    def _width(self) -> int:
        return len(self._lower)

    def _chart(self, place: Place) -> Chart:
        if not len(self._b) + len(self._b_eq):
            return BoxChart(self._lower, self._upper, place)
        bottom = torch.cat([torch.full_like(self._b, -math.inf), self._b_eq])
        limits = Limits(bottom, torch.cat([self._b, self._b_eq]))
        rows = torch.cat([self._A, self._A_eq])
        return polytope_chart(self._lower, self._upper, rows, limits, place)


class Budget(UncertaintySet):
    """The y with |y - center| <= deviation and Σ |y - center| / deviation <= budget.

    So at most `budget` entries are at their extremes at once. One with no deviation is fixed.
    """

    def __init__(self, center: object, deviation: object, budget: object) -> None:
        super().__init__(center, deviation)
        self._center, self._deviation = _vector_pair("Budget", center=center, deviation=deviation)
        self._budget = _finite(budget, "Budget: budget", 0)
        for name, value in (("deviation", self._deviation), ("budget", self._budget)):
            if (value < 0).any():
                raise ValueError(f"Budget: {name} must not be negative, but is {value.min():g}.")
        if 0 < self._budget < self._deviation.count_nonzero():  # or else the set is a box
            self._check_dimension(len(self._center), _MAX_CUT_DIMENSIONS)

    def _width(self) -> int:
        return len(self._center)

    def _chart(self, place: Place) -> Chart:
        deviation = self._deviation * (self._budget > 0)
        if self._budget >= deviation.count_nonzero():  # the budget never binds
            return BoxChart(self._center - deviation, self._center + deviation, place)
        return budget_chart(self._center, deviation, self._budget, place)


class Ball(UncertaintySet):
    """The y within `radius` of `center` in the p-norm, for p = 1, 2 or inf."""

    def __init__(self, center: object, radius: object, p: float = 2) -> None:
        super().__init__(center)
        self._center = _finite(center, "Ball: center", 1).reshape(-1)
        self._radius = _radius(radius, "Ball")
        self._p = math.inf if p == "inf" else p
        if self._p not in (1, 2, math.inf):
            raise ValueError(f"Ball: p must be 1, 2 or math.inf, not {p!r}.")

    def _width(self) -> int:
        return len(self._center)

    def _chart(self, place: Place) -> Chart:
        if self._p == math.inf or len(self._center) == 1:
            return BoxChart(self._center - self._radius, self._center + self._radius, place)
        return (BallChart if self._p == 2 else DiamondChart)(self._center, self._radius, place)


class Ellipsoid(UncertaintySet):
    """The y with (y - center)ᵀ covariance⁻¹ (y - center) <= radius².

    A singular covariance gives a flat ellipsoid, in which y varies only along its range.
    """

    def __init__(self, center: object, covariance: object, radius: object = 1.0) -> None:
        super().__init__(center, covariance)
        self._center = _finite(center, "Ellipsoid: center", 1).reshape(-1)
        matrix = torch.atleast_2d(_finite(covariance, "Ellipsoid: covariance", 2))
        dim = len(self._center)
        if matrix.shape != (dim, dim):
            raise ValueError(
                f"Ellipsoid: covariance has shape {tuple(matrix.shape)}, but a center of "
                f"{dim} entries needs ({dim}, {dim})."
            )
        self._shape = _square_root(matrix) * _radius(radius, "Ellipsoid")

    def _width(self) -> int:
        return len(self._center)

    def _chart(self, place: Place) -> Chart:
        return BallChart(self._center, self._shape, place)


class Simplex(UncertaintySet):
    """The y of n non-negative entries that add to 1."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self._n = whole(n, "Simplex: n", 1)
        self._check_dimension(self._n)

    def _width(self) -> int:
        return self._n

    def _chart(self, place: Place) -> Chart:
        return SimplexChart(self._n, place)


class Finite(UncertaintySet):
    """The rows of `points`; or, for an integer k, the indices 0 to k - 1 as a (B,) tensor."""

    def __init__(self, points: object) -> None:
        super().__init__(points)
        self._points: Tensor | None = None
        if isinstance(points, Integral):
            self._count = whole(points, "Finite: the number of members", 1)
            refuse_over(self._count, "Finite: the number of members", _MAX_MEMBERS, "use a Box")
            return
        rows = _finite(points, "Finite: points")
        if rows.ndim == 0:
            raise TypeError("Finite takes an integer, or points of shape (k, m).")
        self._count = len(rows)
        self._points = rows[:, None] if rows.ndim == 1 else rows

    def _width(self) -> int:
        return 1 if self._points is None else self._points[0].numel()

    def _chart(self, place: Place) -> Chart:
        return FiniteChart(self._count, self._points, place)


class Product(UncertaintySet):
    """One member of each set, side by side in y. An index takes one floating-point column."""

    def __init__(self, *sets: UncertaintySet) -> None:
        super().__init__()
        if not sets or not all(isinstance(part, UncertaintySet) for part in sets):
            raise TypeError("Product takes one or more sets, as in Product(Finite(3), Box(0, 1)).")
        self._sets = sets

    def _width(self) -> int:
        return sum(part._width() for part in self._sets)

    def _chart(self, place: Place) -> Chart:
        return ProductChart([chart_of(part, place) for part in self._sets], place)


class Union(UncertaintySet):
    """The members of any of the sets, which all have one dimension. They may overlap."""

    def __init__(self, *sets: UncertaintySet) -> None:
        super().__init__()
        if not sets or not all(isinstance(part, UncertaintySet) for part in sets):
            raise TypeError("Union takes one or more sets, as in Union(Box(0, 1), Box(2, 3)).")
        widths = [part._width() for part in sets]
        if len(set(widths)) > 1:
            raise ValueError(
                f"Union: the sets must have one dimension, but theirs are {widths}. "
                "To put sets side by side, use Product."
            )
        self._sets = sets

    def _width(self) -> int:
        return self._sets[0]._width()

    def _chart(self, place: Place) -> Chart:
        return union_chart([chart_of(part, place) for part in self._sets], self._width(), place)


def _finite(value: object, name: str, ndim: int | None = None) -> Tensor:
    """A float64 copy on the CPU that is not empty, and has at most `ndim` dimensions."""
    tensor = as_host_tensor(value, name)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: give at least one number.")
    if tensor.isinf().any():
        raise ValueError(f"{name} is infinite, but the set must be bounded: give finite numbers.")
    if ndim is not None and tensor.ndim > ndim:
        wanted = ("one number", "a vector (flatten it, and reshape y inside f)", "a matrix")[ndim]
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must be {wanted}.")
    return tensor


def _vector_pair(owner: str, **given: object) -> tuple[Tensor, Tensor]:
    """Two vectors of one length, either of which may be given as one number."""
    first, second = given
    a = _finite(given[first], f"{owner}: {first}", 1)
    b = _finite(given[second], f"{owner}: {second}", 1)
    if a.ndim and b.ndim and len(a) != len(b):
        raise ValueError(
            f"{owner}: {first} has {len(a)} entries and {second} has {len(b)}. "
            "Give both the same shape, or one number for either."
        )
    a, b = torch.broadcast_tensors(a.reshape(-1), b.reshape(-1))
    return a, b


def _corners(lower: object, upper: object, owner: str) -> tuple[Tensor, Tensor]:
    low, high = _vector_pair(owner, lower=lower, upper=upper)
    reversed_at = (low > high).nonzero()[:, 0].tolist()
    if reversed_at:
        raise ValueError(
            f"{owner} is reversed: lower exceeds upper at index {reversed_at[0]}. Swap the two."
        )
    return low, high


def _rows(matrix: object, side: object, name: str, side_name: str) -> tuple[Tensor, Tensor] | None:
    """A polytope's matrix (k, m) and right-hand side (k,), if it has any such rows."""
    if (matrix is None) != (side is None):
        raise ValueError(f"Polytope: {name} and {side_name} go together. Give both, or neither.")
    if matrix is None or not as_host_tensor(matrix, f"Polytope: {name}").numel():
        return None
    rows = torch.atleast_2d(_finite(matrix, f"Polytope: {name}", 2))
    right = as_host_tensor(side, f"Polytope: {side_name}")
    if right.ndim and (len(right), right.numel()) != (len(rows), len(rows)):
        raise ValueError(
            f"Polytope: {name} has {len(rows)} rows, but {side_name} has shape "
            f"{tuple(right.shape)}. Give one number for each row."
        )
    return rows, right.reshape(-1).expand(len(rows))


def _square_root(covariance: Tensor) -> Tensor:
    """A square matrix S with S Sᵀ = covariance, which may be singular."""
    spread = covariance.diagonal().abs().sqrt()
    if ((covariance - covariance.T).abs() > _ROUNDING * spread.outer(spread)).any():
        raise ValueError("Ellipsoid: covariance is not symmetric. Pass (C + C.T) / 2.")
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not failed:
        return factor
    # As correlations, so that the units of the entries of y do not decide what counts as zero.
    unit = spread.where(spread > 0, 1)
    variances, axes = torch.linalg.eigh(covariance / unit.outer(unit))
    if variances[0] < -_ROUNDING * variances[-1]:
        raise ValueError(
            "Ellipsoid: covariance is not positive semidefinite: it gives some direction a "
            "negative variance. Check its entries, or clip its eigenvalues at zero."
        )
    is_positive = variances > len(variances) * torch.finfo(variances.dtype).eps * variances[-1]
    return spread[:, None] * axes * (variances * is_positive).sqrt()


def _radius(radius: object, owner: str) -> Tensor:
    value = _finite(radius, f"{owner}: radius", 0)
    if value < 0:
        raise ValueError(f"{owner}: radius must not be negative, but is {float(value)}.")
    return value
