"""Taylor models: enclosures of functions of t in [-1, 1]^m, for many boxes at once.

A Taylor model (Berz and Makino) is a polynomial in t with a bound on its error. Here the polynomial
has degree two, and comes with a plain interval. The polynomial follows how terms cancel, so its
error falls as the cube of the box's size. The interval knows signs and ranges, and takes over on
boxes too large for the polynomial.

Everything is in float64, where +, -, × and ÷ round to the nearest number. The ends of intervals
are moved outwards after each operation, and the rounding of a polynomial is added to its error.

Tensors have the boxes last, and a constant has one box. NaN in the interval means that the function
may be undefined or unbounded on the box. Adding `0 * end` to a result passes this on, since that
is NaN for an end that is NaN or infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import torch
from torch import Tensor

EPS = 2.0**-52  # at least one unit in the last place, relative to any normal number
UNDERFLOW = 1e-300  # an absolute error that covers whatever underflows
FUNCTION_ERROR = 16 * EPS  # torch's exp, log, pow, sin and the like are assumed right to half this
_FEW_ROUNDINGS = 8 * EPS  # covers the handful of operations behind one coefficient

_MOST_QUADRATIC = 10  # dimensions with quadratic terms, whose number grows as m²
_MOST_LINEAR = 2000  # dimensions with linear terms, of which the input alone has m² for each box

Interval = tuple[Tensor, Tensor]
"""The lower and the upper ends."""


def _round_down(x: Tensor, exact: Tensor) -> Tensor:
    """The next number below a rounded result, except where it is `exact`.

    +0 stays too: a product that underflows to it is positive.
    """
    kept = exact | ((x == 0) & ~x.signbit())
    return x.where(kept, x.nextafter(x.new_full((), -math.inf)))


def _round_up(x: Tensor, exact: Tensor) -> Tensor:
    return -_round_down(-x, exact)


def _sum_range(lower: Tensor, upper: Tensor) -> Interval:
    """The range of a sum, from the rounded sums of the ends. A sum that gives zero is exact."""
    return _round_down(lower, lower == 0), _round_up(upper, upper == 0)


def _checked_sum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """a + b, and whether that is exact. Subtracting the larger term from a sum never rounds."""
    total = a + b
    return total, (total - a == b) & (total - b == a)


def product_range(a: Tensor, b: Tensor) -> Interval:
    """An interval around a b.

    The product of two numbers that float32 holds is exact in float64. It stays a point, so that
    1 - y² is not negative at y = 1.
    """
    exact = ((a == a.float()) & (b == b.float())) | (a == 0) | (b == 0)
    product = a * b
    return _round_down(product, exact), _round_up(product, exact)


def widened(lower: Tensor, upper: Tensor) -> Interval:
    """Ends that torch's functions gave, moved outwards. An end at zero is taken to be exact."""

    def error(x: Tensor) -> Tensor:
        return x.abs() * FUNCTION_ERROR + x.abs().clamp_max(UNDERFLOW)

    return lower - error(lower), upper + error(upper)


@dataclass(frozen=True)
class TaylorModel:
    """Encloses a tensor of values that depend on t. For every t in [-1, 1]^m,

        |value - center - Σₖ coefficientsₖ monomialₖ(t)| <= error  and  lower <= value <= upper.

    The K monomials are the m terms tᵢ, then the m squares tᵢ², then tᵢ tⱼ for i < j. In many
    dimensions the list is cut short: see `monomial_count`.
    """

    center: Tensor  # (*shape, boxes), as are all but the coefficients
    coefficients: Tensor  # (K, *shape, boxes)
    error: Tensor
    lower: Tensor
    upper: Tensor
    linear_bound: Tensor  # at least Σ |linear coefficients|
    quadratic_bound: Tensor  # at least Σ |quadratic coefficients|
    dim: int  # m, or 0 if there are no monomials, as for a constant

    @property
    def magnitude(self) -> Tensor:
        """A bound on the polynomial's absolute value."""
        return self.center.abs() + self.linear_bound + self.quadratic_bound

    @property
    def boxes(self) -> int:
        return self.center.shape[-1]

    @classmethod
    def of(cls, parts: Iterable[Tensor], dim: int) -> TaylorModel:
        """The inverse of `parts`."""
        center, coefficients, error, lower, upper, linear_bound, quadratic_bound = parts
        return cls(center, coefficients, error, lower, upper, linear_bound, quadratic_bound, dim)

    def parts(self) -> tuple[Tensor, ...]:
        bounds = self.linear_bound, self.quadratic_bound
        return self.center, self.coefficients, self.error, self.lower, self.upper, *bounds

    def rearranged(self, move: Callable[[Tensor], Tensor]) -> TaylorModel:
        """With an indexing or reshaping applied to each part.

        `move` must count dimensions from the last, since the coefficients have one more in front.
        """
        return TaylorModel.of(map(move, self.parts()), self.dim)

    def entry(self, index: int | slice) -> TaylorModel:
        """Indexes the last dimension of the shape."""
        return self.rearranged(lambda x: x[..., index, :])

    def expanded(self, boxes: int) -> TaylorModel:
        """With a constant's one box repeated."""
        return self.rearranged(lambda x: x.expand(*x.shape[:-1], boxes))

    def __neg__(self) -> TaylorModel:
        return replace(
            self,
            center=-self.center,
            coefficients=-self.coefficients,
            lower=-self.upper,
            upper=-self.lower,
        )

    def __add__(self, other: TaylorModel) -> TaylorModel:
        a, b = self, other
        coefficients = _sum_coefficients(a, a.coefficients, b, b.coefficients)
        error = a.error + b.error + EPS * (a.magnitude + b.magnitude)
        if a.dim or b.dim:
            ends = _sum_range(a.lower + b.lower, a.upper + b.upper)
        else:  # Constants stay exact where they can, as the exponents 2 k + 1 must.
            ends = (
                _round_down(*_checked_sum(a.lower, b.lower)),
                _round_up(*_checked_sum(a.upper, b.upper)),
            )
        return tightened(a.center + b.center, coefficients, error, ends, max(a.dim, b.dim))

    def __sub__(self, other: TaylorModel) -> TaylorModel:
        return self + -other

    def __mul__(self, other: TaylorModel) -> TaylorModel:
        """The product of the polynomials, whose terms of degree three and four go to the error."""
        a, b = self, other
        coefficients = _sum_coefficients(a, a.coefficients * b.center, b, b.coefficients * a.center)
        error = a.error * (b.magnitude + b.error)
        error = error + (b.error + _FEW_ROUNDINGS * b.magnitude) * a.magnitude
        if a.dim and b.dim:
            error = error + a.quadratic_bound * (b.linear_bound + b.quadratic_bound)
            error = error + a.linear_bound * b.quadratic_bound
            error = error + add_linear_product(coefficients, a, b)
        corners = [product_range(x, y) for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
        lowers, uppers = zip(*corners, strict=True)
        ends = reduce(torch.minimum, lowers), reduce(torch.maximum, uppers)
        return tightened(a.center * b.center, coefficients, error, ends, max(a.dim, b.dim))


def monomial_count(dim: int) -> int:
    """K, the number of a polynomial's coefficients besides its center."""
    if dim <= _MOST_QUADRATIC:
        return dim * (dim + 3) // 2
    return dim if dim <= _MOST_LINEAR else 0


@cache
def mixed_pairs(dim: int) -> tuple[list[int], list[int]]:
    """i and j of the monomials tᵢ tⱼ with i < j, in the order of the coefficients."""
    pairs = [(i, j) for i in range(dim) for j in range(i + 1, dim)]
    return [i for i, _ in pairs], [j for _, j in pairs]


def add_linear_product(
    coefficients: Tensor, a: TaylorModel, b: TaylorModel, factor: Tensor | None = None
) -> Tensor | float:
    """Add `factor` times the product of the linear parts of a and b to `coefficients`, in place.

    Returns a bound on what was left out. That is the whole product if the polynomials have no
    quadratic terms, and otherwise nothing.
    """
    dim = a.dim
    if len(coefficients) == dim:
        return a.linear_bound * b.linear_bound * (1 if factor is None else factor.abs())
    left, right = a.coefficients[:dim], b.coefficients[:dim]
    if factor is not None:
        left = left * factor
    i, j = mixed_pairs(dim)
    coefficients[dim : 2 * dim].addcmul_(left, right)
    coefficients[2 * dim :].addcmul_(left[i], right[j]).addcmul_(left[j], right[i])
    return 0.0


def _sum_coefficients(a: TaylorModel, from_a: Tensor, b: TaylorModel, from_b: Tensor) -> Tensor:
    """from_a + from_b, where the coefficients that come from a constant are empty."""
    if a.dim and b.dim:
        return from_a + from_b
    return from_b if b.dim else from_a


def _middle_and_radius(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Of intervals, with the radius rounded up."""
    middle = lower / 2 + upper / 2
    return middle, torch.maximum(upper - middle, middle - lower) * (1 + 2 * EPS)


def tightened(
    center: Tensor, coefficients: Tensor, error: Tensor, ends: Interval, dim: int
) -> TaylorModel:
    """The model in which a polynomial and an interval have narrowed each other.

    The interval is cut down to the polynomial's range. Where the polynomial's error exceeds the
    interval's radius, the interval's midpoint replaces the polynomial. `error` may itself be
    rounded, by a few operations.
    """
    center, error, lower, upper = torch.broadcast_tensors(center, error, *ends)
    coefficients = coefficients.expand(len(coefficients), *center.shape)
    sizes = coefficients.abs()
    inflation = 1 + _FEW_ROUNDINGS + len(coefficients) * EPS  # for the rounding of sums of sizes
    linear_bound = sizes[:dim].sum(0) * inflation
    quadratic_bound = sizes[dim:].sum(0) * inflation
    error = error * (1 + 4 * _FEW_ROUNDINGS) + UNDERFLOW

    deviation = (linear_bound + quadratic_bound + error) * inflation + 2 * EPS * center.abs()
    unknown = lower * 0 + upper * 0
    lower = lower.fmax(center - deviation) + unknown
    upper = upper.fmin(center + deviation) + unknown

    middle, radius = _middle_and_radius(lower, upper)
    keeps_polynomial = (error <= radius) & (deviation < math.inf)
    return TaylorModel(
        center.where(keeps_polynomial, middle),
        coefficients.where(keeps_polynomial, 0),
        error.where(keeps_polynomial, radius),
        lower,
        upper,
        linear_bound.where(keeps_polynomial, 0),
        quadratic_bound.where(keeps_polynomial, 0),
        dim,
    )


def interval(lower: Tensor, upper: Tensor) -> TaylorModel:
    """A plain interval, whose midpoint is the model's center and whose radius is its error."""
    no_coefficients = lower.new_zeros(0, *lower.shape)
    return tightened(lower, no_coefficients, torch.full_like(lower, math.inf), (lower, upper), 0)


def constant(values: Tensor) -> TaylorModel:
    """Numbers that count as exact. They may be infinite, as in clamp(max=inf)."""
    points = values.double()[..., None]
    if values.dtype in (torch.int64, torch.uint64) and (rounded := points.abs() >= 2**53).any():
        return interval(_round_down(points, ~rounded), _round_up(points, ~rounded))
    zero = points.new_zeros(()).expand_as(points)
    no_coefficients = zero[None][:0]
    return TaylorModel(points, no_coefficients, zero, points, points, zero, zero, 0)


def undefined(shape: torch.Size, device: torch.device, *_: TaylorModel) -> TaylorModel:
    """The model that says nothing, whatever the arguments of its operation."""
    return constant(torch.full(shape, math.nan, dtype=torch.float64, device=device))


def coordinates(
    lower: Tensor, upper: Tensor, count: int | None = None
) -> tuple[TaylorModel, Tensor, Tensor]:
    """The model of v = middle + radius t on boxes with these ends, then middle and radius.

    The ends, the middle and the radius are (m, boxes). `count` may cut the monomials short, to m or
    to none.
    """
    dim, box = len(lower), interval(lower, upper)
    middle, radius = box.center, box.error
    count = monomial_count(dim) if count is None else count
    if not count:
        return box, middle, radius
    identity = torch.eye(count, dim, dtype=lower.dtype, device=lower.device)[..., None]
    zero = torch.zeros_like(lower)
    v = TaylorModel(middle, identity * radius, zero, lower, upper, radius, zero, dim)
    return v, middle, radius


def range_at(u: TaylorModel, lower: Tensor, upper: Tensor, points: Tensor) -> Interval:
    """What a vector's model on boxes with these ends says at one point of each, (m, boxes)."""
    u = u.expanded(points.shape[1])
    polynomial = u.center
    if u.dim:
        middle, radius = _middle_and_radius(lower, upper)
        t = ((points - middle) / radius).nan_to_num(0, 0, 0)
        if len(u.coefficients) > u.dim:
            i, j = mixed_pairs(u.dim)
            t = torch.cat([t, t * t, t[i] * t[j]])
        polynomial = polynomial + (u.coefficients * t[:, None]).sum(0)
    error = u.error + (len(u.coefficients) * EPS + _FEW_ROUNDINGS) * u.magnitude
    is_defined = ~u.lower.isnan()
    least = u.lower.fmax(polynomial - error).where(is_defined, math.nan)
    return least, u.upper.fmin(polynomial + error).where(is_defined, math.nan)


def _aligned(models: Sequence[TaylorModel]) -> list[TaylorModel]:
    """The same models, with zero coefficients for the constants and as many boxes each."""
    widest = max(models, key=lambda u: u.dim)
    boxes = max(u.boxes for u in models)

    def padded(u: TaylorModel) -> TaylorModel:
        if u.dim == widest.dim and u.boxes == boxes:
            return u
        if not u.dim:
            zeros = u.center.new_zeros(()).expand(len(widest.coefficients), *u.center.shape)
            u = replace(u, coefficients=zeros, dim=widest.dim)
        return u.expanded(boxes)

    return [padded(u) for u in models]


def concatenated(vectors: Sequence[TaylorModel]) -> TaylorModel:
    vectors = _aligned(vectors)
    by_part = zip(*(u.parts() for u in vectors), strict=True)
    return TaylorModel.of((torch.cat(parts, -2) for parts in by_part), vectors[0].dim)


def select(mask: Tensor, a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """a for the entries and boxes of the mask, and b for the others."""
    a, b = _aligned([a, b])
    pairs = zip(a.parts(), b.parts(), strict=True)
    return TaylorModel.of((x.where(mask, y) for x, y in pairs), a.dim)


def _near_mixture(
    a: TaylorModel, b: TaylorModel, share: Tensor, excess: Interval, ends: Interval
) -> TaylorModel:
    """A value that lies in `ends`, and equals share · a + (1 - share) · b + e for e in `excess`."""
    low, high = excess
    rest = 1 - share
    rounding = _FEW_ROUNDINGS * (share * a.magnitude + rest * b.magnitude + low.abs() + high.abs())
    error = share * a.error + rest * b.error + (high - low) / 2 + rounding
    coefficients = _sum_coefficients(a, a.coefficients * share, b, b.coefficients * rest)
    center = share * a.center + rest * b.center + (low + high) / 2
    return tightened(center, coefficients, error, ends, max(a.dim, b.dim))


def maximum(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """max(a, b), by a linear relaxation of the kink.

    For g = a - b and s in [0, 1], max(a, b) = s a + (1 - s) b + max((1 - s) g, -s g). The last term
    is never negative, and its bound is least if s is the slope of the chord of max(g, 0).
    """
    gap = a - b
    share = (gap.upper / (gap.upper - gap.lower)).nan_to_num(1).clamp(0, 1)
    high = torch.maximum(gap.upper * (1 - share), -gap.lower * share).clamp_min(0)
    ends = torch.maximum(a.lower, b.lower), torch.maximum(a.upper, b.upper)
    return _near_mixture(a, b, share, (torch.zeros_like(high), high), ends)


def where(condition: TaylorModel, if_true: TaylorModel, if_false: TaylorModel) -> TaylorModel:
    """torch.where, for a `condition` of 0 or 1: the branches' mean, within half their difference.

    A branch that is certainly not taken is first replaced by the other, so it may be undefined.
    """
    a = select(condition.upper < 1, if_false, if_true)
    b = select(condition.lower > 0, if_true, if_false)
    gap = a - b
    decided = condition.lower == condition.upper
    half = torch.maximum(gap.upper, -gap.lower).where(~decided, 0) / 2
    unknown = 0 * condition.lower
    ends = torch.minimum(a.lower, b.lower) + unknown, torch.maximum(a.upper, b.upper)
    return _near_mixture(a, b, torch.full_like(half, 0.5), (-half, half), ends)


def summed(u: TaylorModel) -> TaylorModel:
    """The sum over the last dimension of the shape, in whatever order torch adds."""
    rounding = (u.center.shape[-2] + 1) * EPS
    error = (u.error + rounding * u.magnitude).sum(-2) * (1 + rounding)
    lower = u.lower.sum(-2) - rounding * u.lower.abs().sum(-2)
    upper = u.upper.sum(-2) + rounding * u.upper.abs().sum(-2)
    return tightened(u.center.sum(-2), u.coefficients.sum(-2), error, (lower, upper), u.dim)


def matrix_product(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """torch.bmm, of shapes (n, i, k) and (n, k, j)."""
    if b.boxes == 1 and not b.dim:
        return _times_constant(a, b)
    if a.boxes == 1 and not a.dim:
        return _transposed(_times_constant(_transposed(b), _transposed(a)))
    rows = a.rearranged(lambda x: x.unsqueeze(-3))  # (n, i, 1, k)
    columns = _transposed(b).rearranged(lambda x: x.unsqueeze(-4))  # (n, 1, j, k)
    return summed(rows * columns)


def _transposed(u: TaylorModel) -> TaylorModel:
    return u.rearranged(lambda x: x.transpose(-2, -3))


def _times_constant(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """a b for a constant b, by torch's matrix product on each part of a.

    The intervals are multiplied in midpoint-radius form.
    """

    def times(x: Tensor, matrix: Tensor) -> Tensor:
        return torch.einsum("...nikb,nkj->...nijb", x, matrix[..., 0])

    # The rounding of the sums of k products is charged to b, as a relative error of its entries.
    rounding = (a.center.shape[-2] + 4) * EPS
    b_error = (b.error + rounding * b.center.abs()) * (1 + rounding)
    b_bound = (b.center.abs() + b_error) * (1 + rounding)
    error = times(a.error, b_bound) + times(a.magnitude, b_error)

    box = interval(a.lower, a.upper)
    middle = times(box.center, b.center)
    radius = times(box.error, b_bound) + times(box.center.abs(), b_error) + UNDERFLOW
    lower, upper = _sum_range(middle - radius, middle + radius)
    # A sum of products of nonnegative factors is nonnegative. A root of that sum needs to know it.
    nonnegative = (a.lower >= 0).all(-2, keepdim=True) & (b.lower >= 0).all(-3, keepdim=True)
    lower = lower.where(~nonnegative, lower.clamp_min(0))

    center, coefficients = times(a.center, b.center), times(a.coefficients, b.center)
    return tightened(center, coefficients, error, (lower, upper), a.dim)
