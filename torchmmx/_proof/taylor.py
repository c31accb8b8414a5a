"""Taylor models: enclosures of functions of t in [-1, 1]^m, for many boxes at once.

A model is a polynomial of degree two in t with a bound on its error, together with a plain
interval. The polynomial follows how terms cancel, so its error falls as the cube of the box's size.
The interval knows signs and ranges, and takes over on boxes too large for the polynomial.

Tensors have the boxes last, and a constant has one box. NaN in the interval means that the function
may be undefined or unbounded on the box.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import torch
from torch import Tensor

EPS = 2.0**-52  # at least one unit in the last place, relative to any normal number
TINY = 1e-300  # covers whatever underflows

FUNCTION_ERROR = 16 * EPS
"""torch's exp, log, pow, sin and the like are assumed to be right to half of this."""

# Dimensions up to which the polynomial has its quadratic terms, and its linear ones.
_MOST_QUADRATIC, _MOST_LINEAR = 10, 2000
_FEW_ROUNDINGS = 8 * EPS  # covers the handful of operations behind one coefficient


def down(x: Tensor, exact: Tensor) -> Tensor:
    """Below a rounded result. +0 stays: it is what a positive product underflows to."""
    kept = exact | ((x == 0) & ~x.signbit())
    return x.where(kept, x.nextafter(x.new_full((), -math.inf)))


def up(x: Tensor, exact: Tensor) -> Tensor:
    return -down(-x, exact)


def sum_range(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """From the rounded sums of the ends. A sum that gives zero is exact."""
    return down(lower, lower == 0), up(upper, upper == 0)


def product_range(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Around a b. Exact products stay points, so that 1 - y² is not negative at y = 1."""
    exact = ((a == a.float()) & (b == b.float())) | (a == 0) | (b == 0)
    return down(a * b, exact), up(a * b, exact)


def widened(lower: Tensor, upper: Tensor, error: float = FUNCTION_ERROR) -> tuple[Tensor, Tensor]:
    """Ends with a relative error, moved outwards. An end at zero is taken to be exact."""
    return lower - _slack(lower, error), upper + _slack(upper, error)


def _slack(x: Tensor, error: float) -> Tensor:
    return x.abs() * error + x.abs().clamp_max(TINY)


@dataclass(frozen=True)
class Model:
    """|value - center - linear·t - quadratic·(tᵢ tⱼ)| <= error, and lower <= value <= upper."""

    center: Tensor  # (*shape, boxes)
    slopes: Tensor  # (K, *shape, boxes): m linear terms, then the squares, then tᵢ tⱼ for i < j
    error: Tensor
    lower: Tensor
    upper: Tensor
    first: Tensor  # at least Σ |linear terms|
    second: Tensor  # at least Σ |quadratic terms|
    m: int  # 0 for a constant

    @property
    def size(self) -> Tensor:
        """At least the polynomial's absolute value."""
        return self.center.abs() + self.first + self.second

    @classmethod
    def of(cls, parts: Iterable[Tensor], m: int) -> Model:
        center, slopes, error, lower, upper, first, second = parts
        return cls(center, slopes, error, lower, upper, first, second, m)

    def moved(self, move: Callable[[Tensor], Tensor]) -> Model:
        """With its entries rearranged. `move` counts dimensions from the last."""
        return Model.of(map(move, self.parts()), self.m)

    def parts(self) -> tuple[Tensor, ...]:
        return self.center, self.slopes, self.error, self.lower, self.upper, self.first, self.second

    def __neg__(self) -> Model:
        ends = -self.upper, -self.lower
        return Model(-self.center, -self.slopes, self.error, *ends, self.first, self.second, self.m)

    def __add__(self, other: Model) -> Model:
        error = self.error + other.error + EPS * (self.size + other.size)
        ends = sum_range(self.lower + other.lower, self.upper + other.upper)
        slopes = _total([(self, self.slopes), (other, other.slopes)])
        return model(self.center + other.center, slopes, error, *ends, max(self.m, other.m))

    def __sub__(self, other: Model) -> Model:
        return self + -other

    def __mul__(self, other: Model) -> Model:
        a, b = self, other
        slopes = _total([(a, a.slopes * b.center), (b, b.slopes * a.center)])
        error = a.error * (b.size + b.error) + (b.error + _FEW_ROUNDINGS * b.size) * a.size
        if a.m and b.m:
            error = error + a.second * (b.first + b.second) + a.first * b.second
            error = error + add_products(slopes, a, b, None)
        corners = [product_range(x, y) for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
        lowers, uppers = zip(*corners, strict=True)
        ends = reduce(torch.minimum, lowers), reduce(torch.maximum, uppers)
        return model(a.center * b.center, slopes, error, *ends, max(a.m, b.m))


def terms_for(m: int) -> int:
    """K, for m dimensions."""
    return m * (m + 3) // 2 if m <= _MOST_QUADRATIC else m if m <= _MOST_LINEAR else 0


@cache
def pairs(m: int) -> tuple[list[int], list[int]]:
    """i and j of the terms tᵢ tⱼ."""
    every = [(i, j) for i in range(m) for j in range(i + 1, m)]
    return [i for i, _ in every], [j for _, j in every]


def add_products(slopes: Tensor, a: Model, b: Model, factor: Tensor | None) -> Tensor | float:
    """Add `factor` times the product of the linear parts. Returns what `slopes` cannot hold."""
    m, (i, j) = a.m, pairs(a.m) if len(slopes) > a.m else ([], [])
    if len(slopes) == m:
        return a.first * b.first * (1 if factor is None else factor.abs())
    left, right = a.slopes[:m] if factor is None else a.slopes[:m] * factor, b.slopes[:m]
    slopes[m : 2 * m].addcmul_(left, right)
    slopes[2 * m :].addcmul_(left[i], right[j]).addcmul_(left[j], right[i])
    return 0.0


def _total(terms: Sequence[tuple[Model, Tensor]]) -> Tensor:
    """The sum of the slopes of those models that are not constant."""
    return reduce(torch.add, [slopes for owner, slopes in terms if owner.m] or [terms[0][1]])


def model(
    center: Tensor, slopes: Tensor, error: Tensor, lower: Tensor, upper: Tensor, m: int
) -> Model:
    """Let the polynomial and the interval narrow each other. `error` may itself be rounded."""
    center, error, lower, upper = torch.broadcast_tensors(center, error, lower, upper)
    slopes = slopes.expand(len(slopes), *center.shape)
    sizes, grow = slopes.abs(), 1 + _FEW_ROUNDINGS + len(slopes) * EPS
    first, second = sizes[:m].sum(0) * grow, sizes[m:].sum(0) * grow
    error = error * (1 + 4 * _FEW_ROUNDINGS) + TINY
    reach = (first + second + error) * grow + 2 * EPS * center.abs()
    undefined = lower * 0 + upper * 0
    lower, upper = lower.fmax(center - reach) + undefined, upper.fmin(center + reach) + undefined

    middle = lower / 2 + upper / 2
    radius = torch.maximum(upper - middle, middle - lower) * (1 + 2 * EPS)
    useful = (error <= radius) & (reach < math.inf)
    center, error = center.where(useful, middle), error.where(useful, radius)
    first, second, slopes = (x.where(useful, 0) for x in (first, second, slopes))
    return Model(center, slopes, error, lower, upper, first, second, m)


def interval(lower: Tensor, upper: Tensor) -> Model:
    nothing = lower.new_zeros(0, *lower.shape)
    return model(lower, nothing, torch.full_like(lower, math.inf), lower, upper, 0)


def exactly(values: Tensor) -> Model:
    """An infinite value, as in clamp(max=inf), keeps its interval and has no polynomial."""
    points = values.double()[..., None]
    zero = points.new_zeros(()).expand_as(points)
    return Model(points, zero[None][:0], zero, points, points, zero, zero, 0)


def coordinates(lower: Tensor, upper: Tensor) -> tuple[Model, Tensor, Tensor]:
    """v = middle + radius t on boxes (m, boxes), and those two."""
    box, count = interval(lower, upper), terms_for(len(lower))
    if not count:
        return box, box.center, box.error
    unit = torch.eye(count, len(lower), dtype=lower.dtype, device=lower.device)[..., None]
    zero = torch.zeros_like(lower)
    v = Model(box.center, unit * box.error, zero, lower, upper, box.error, zero, len(lower))
    return v, box.center, box.error


def alike(models: Sequence[Model]) -> list[Model]:
    """The same models, with zero slopes for the constants and as many boxes each."""
    widest, boxes = max(models, key=lambda u: u.m), max(u.center.shape[-1] for u in models)

    def padded(u: Model) -> Model:
        if u.m == widest.m and u.center.shape[-1] == boxes:
            return u
        slopes = (
            u.slopes if u.m else u.center.new_zeros(()).expand(len(widest.slopes), *u.center.shape)
        )
        whole = replace(u, slopes=slopes, m=widest.m)
        return whole.moved(lambda x: x.expand(*x.shape[:-1], boxes))

    return [padded(u) for u in models]


def joined(models: Sequence[Model]) -> Model:
    """Vectors, one after another."""
    models = alike(models)
    columns = zip(*(u.parts() for u in models), strict=True)
    return Model.of((torch.cat(column, -2) for column in columns), models[0].m)


def blend(a: Model, b: Model, share: Tensor, low: Tensor, high: Tensor, *ends: Tensor) -> Model:
    """Something that exceeds share · a + (1 - share) · b by `low` at least and `high` at most."""
    rest = 1 - share
    rounding = _FEW_ROUNDINGS * (share * a.size + rest * b.size + low.abs() + high.abs())
    error = share * a.error + rest * b.error + (high - low) / 2 + rounding
    slopes = _total([(a, a.slopes * share), (b, b.slopes * rest)])
    center = share * a.center + rest * b.center + (low + high) / 2
    return model(center, slopes, error, ends[0], ends[1], max(a.m, b.m))


def maximum(a: Model, b: Model) -> Model:
    """Between the chord of the kink and the parallel line through it."""
    gap = a - b
    share = (gap.upper / (gap.upper - gap.lower)).nan_to_num(1).clamp(0, 1)
    high = torch.maximum(gap.upper * (1 - share), -gap.lower * share).clamp_min(0)
    ends = torch.maximum(a.lower, b.lower), torch.maximum(a.upper, b.upper)
    return blend(a, b, share, torch.zeros_like(high), high, *ends)


def where(condition: Model, a: Model, b: Model) -> Model:
    """`condition` is 0 or 1. A branch that is certainly not taken may be undefined."""
    a, b = either(condition.upper < 1, b, a), either(condition.lower > 0, a, b)
    gap, undefined = a - b, 0 * condition.lower
    decided = condition.lower == condition.upper
    half = torch.maximum(gap.upper, -gap.lower).where(~decided, 0) / 2
    ends = torch.minimum(a.lower, b.lower) + undefined, torch.maximum(a.upper, b.upper)
    return blend(a, b, torch.full_like(half, 0.5), -half, half, *ends)


def either(mask: Tensor, a: Model, b: Model) -> Model:
    """a on the boxes of the mask, and b on the others."""
    a, b = alike([a, b])
    return Model.of((x.where(mask, y) for x, y in zip(a.parts(), b.parts(), strict=True)), a.m)


def total(u: Model) -> Model:
    """The sum over the last dimension of its shape."""
    rounding = (u.center.shape[-2] + 1) * EPS
    error = (u.error + rounding * u.size).sum(-2) * (1 + rounding)
    lower = u.lower.sum(-2) - rounding * u.lower.abs().sum(-2)
    upper = u.upper.sum(-2) + rounding * u.upper.abs().sum(-2)
    return model(u.center.sum(-2), u.slopes.sum(-2), error, lower, upper, u.m)


def matrix_product(a: Model, b: Model) -> Model:
    """Of (n, i, k) and (n, k, j)."""
    if b.center.shape[-1] == 1 and not b.m:
        return _times_constant(a, b)
    if a.center.shape[-1] == 1 and not a.m:
        return _transposed(_times_constant(_transposed(b), _transposed(a)))
    rows, columns = a.moved(lambda x: x.unsqueeze(-3)), _transposed(b)
    return total(rows * columns.moved(lambda x: x.unsqueeze(-4)))


def _transposed(u: Model) -> Model:
    return u.moved(lambda x: x.transpose(-2, -3))


def _times_constant(a: Model, b: Model) -> Model:
    def times(x: Tensor, matrix: Tensor) -> Tensor:
        return torch.einsum("...nikb,nkj->...nijb", x, matrix[..., 0])

    rounding = (a.center.shape[-2] + 4) * EPS
    doubt = (b.error + rounding * b.center.abs()) * (1 + rounding)
    weight = (b.center.abs() + doubt) * (1 + rounding)
    error = times(a.error, weight) + times(a.size, doubt)
    box = interval(a.lower, a.upper)
    middle = times(box.center, b.center)
    radius = times(box.error, weight) + times(box.center.abs(), doubt) + TINY
    lower, upper = sum_range(middle - radius, middle + radius)
    # A sum of products that are not negative is not negative, as under the root of y @ y.
    positive = (a.lower >= 0).all(-2, keepdim=True) & (b.lower >= 0).all(-3, keepdim=True)
    lower = lower.where(~positive, lower.clamp_min(0))
    return model(times(a.center, b.center), times(a.slopes, b.center), error, lower, upper, a.m)
