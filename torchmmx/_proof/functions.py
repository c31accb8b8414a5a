"""Elementary functions of Taylor models, by Taylor's theorem with Lagrange's remainder.

A smooth function φ needs three things: φ, φ' and φ'' at a point, a bound on |φ'''| over an
interval, and its range over an interval. `_composed` makes the model of φ(u) from them. Functions
with jumps get plain intervals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .taylor import (
    FUNCTION_ERROR,
    UNDERFLOW,
    Interval,
    TaylorModel,
    add_linear_product,
    interval,
    maximum,
    product_range,
    select,
    tightened,
    widened,
)

# The relative error of a derivative's formula. It covers exp(-x²) and x^(p-1) for any x.
_FORMULA_ERROR = 2.0**-38
_ROOT_PI = math.sqrt(math.pi)


def _composed(
    u: TaylorModel,
    derivatives: Sequence[Tensor],
    third: Callable[[Tensor, Tensor], Tensor],
    ends: Interval,
) -> TaylorModel:
    """φ(u) = φ(c) + φ'(c) d + φ''(c) d² / 2 + φ'''(ξ) d³ / 6, for u's center c and d = u - c.

    Of d² the polynomial keeps the square of u's linear part. The rest of d², and the last term, go
    to the error.

    Args:
        derivatives: φ(c), φ'(c) and φ''(c).
        third: a bound on |φ'''| between a lower and an upper end.
        ends: the range of φ over u's interval.
    """
    value, first, second = derivatives
    half_second = second / 2
    nonlinear = u.quadratic_bound + u.error  # bounds d less its linear part

    coefficients = u.coefficients * first
    error = first.abs() * u.error + half_second.abs() * nonlinear * (2 * u.linear_bound + nonlinear)
    if u.dim:
        error = error + add_linear_product(coefficients, u, u, half_second)

    # ξ lies between c and u, and c may lie outside u's interval.
    lower, upper = torch.minimum(u.lower, u.center), torch.maximum(u.upper, u.center)
    distance = torch.maximum(upper - u.center, u.center - lower)
    error = error + (third(lower, upper) + UNDERFLOW) * distance * distance * distance / 6

    # The derivatives are rounded themselves, and so is every term that holds one.
    spread = u.linear_bound + nonlinear
    terms = (first.abs() + UNDERFLOW) * spread + (half_second.abs() + UNDERFLOW) * spread * spread
    error = error + _FORMULA_ERROR * (error + terms) + FUNCTION_ERROR * value.abs()
    return tightened(value, coefficients, error, ends, u.dim)


def _increasing_range(
    function: Callable[[Tensor], Tensor],
    u: TaylorModel,
    least: float = -math.inf,
    most: float = math.inf,
) -> Interval:
    """The range over u of an increasing function, all of whose values lie in [least, most]."""
    lower, upper = widened(function(u.lower), function(u.upper))
    # A positive function that gives zero has underflowed.
    return lower.clamp_min(least), (upper + UNDERFLOW * (least == 0)).clamp_max(most)


def _least_abs(lower: Tensor, upper: Tensor) -> Tensor:
    return torch.maximum(lower, -upper).clamp_min(0)


def _largest_abs(lower: Tensor, upper: Tensor) -> Tensor:
    return torch.maximum(upper, -lower)


def exp(u: TaylorModel) -> TaylorModel:
    derivatives = [u.center.exp()] * 3
    ends = _increasing_range(torch.exp, u, least=0)
    return _composed(u, derivatives, lambda _, upper: upper.exp(), ends)


def log(u: TaylorModel) -> TaylorModel:
    def third(lower: Tensor, _: Tensor) -> Tensor:
        return 2 / lower.clamp_min(0) ** 3

    inverse = 1 / u.center
    derivatives = u.center.log(), inverse, -inverse * inverse
    return _composed(u, derivatives, third, _increasing_range(torch.log, u))


def tanh(u: TaylorModel) -> TaylorModel:
    def third(lower: Tensor, upper: Tensor) -> Tensor:
        """φ''' = (6 tanh² x - 2) / cosh² x, which is largest in size at 0."""
        return (4 * _least_abs(lower, upper).cosh() ** -2).clamp_max(2)

    value, first = u.center.tanh(), u.center.cosh() ** -2
    derivatives = value, first, -2 * value * first
    return _composed(u, derivatives, third, _increasing_range(torch.tanh, u, -1, 1))


def sigmoid(u: TaylorModel) -> TaylorModel:
    def first(x: Tensor) -> Tensor:
        return x.sigmoid() * (-x).sigmoid()

    def third(lower: Tensor, upper: Tensor) -> Tensor:
        """φ''' = φ' (1 - 6 φ'), and 0 < φ' <= 1/4."""
        return first(_least_abs(lower, upper)).clamp_max(1 / 8)

    at_center = first(u.center)
    derivatives = u.center.sigmoid(), at_center, -at_center * (u.center / 2).tanh()
    return _composed(u, derivatives, third, _increasing_range(torch.sigmoid, u, 0, 1))


def erf(u: TaylorModel) -> TaylorModel:
    def third(lower: Tensor, upper: Tensor) -> Tensor:
        """φ''' = (4 x² - 2) exp(-x²) 2 / √π, which is largest in size at 0."""
        polynomial = 4 * _largest_abs(lower, upper) ** 2 + 2
        gaussian = (-(_least_abs(lower, upper) ** 2)).exp()
        return (polynomial * gaussian).clamp_max(2) * (2 / _ROOT_PI)

    first = (-(u.center**2)).exp() * (2 / _ROOT_PI)
    derivatives = u.center.erf(), first, -2 * u.center * first
    return _composed(u, derivatives, third, _increasing_range(torch.erf, u, -1, 1))


def atan(u: TaylorModel) -> TaylorModel:
    def third(lower: Tensor, upper: Tensor) -> Tensor:
        """φ''' = -2 cos(3 atan x) / (1 + x²)^(3/2)."""
        return 2 * (1 + _least_abs(lower, upper) ** 2) ** -1.5

    first = 1 / (1 + u.center**2)
    derivatives = u.center.atan(), first, -2 * u.center * first**2
    return _composed(u, derivatives, third, _increasing_range(torch.atan, u))


def asin(u: TaylorModel) -> TaylorModel:
    def first(x: Tensor) -> Tensor:
        return ((1 - x) * (1 + x)).rsqrt()

    def third(lower: Tensor, upper: Tensor) -> Tensor:
        """φ''' = (1 + 2 x²) φ'⁵."""
        return 3 * first(_largest_abs(lower, upper)) ** 5

    at_center = first(u.center)
    derivatives = u.center.asin(), at_center, u.center * at_center**3
    return _composed(u, derivatives, third, _increasing_range(torch.asin, u))


def sin(u: TaylorModel) -> TaylorModel:
    value = u.center.sin()
    return _sinusoid(u, (value, u.center.cos(), -value), torch.sin, peak=1 / 4)


def cos(u: TaylorModel) -> TaylorModel:
    value = u.center.cos()
    return _sinusoid(u, (value, -u.center.sin(), -value), torch.cos, peak=0)


def _sinusoid(
    u: TaylorModel, derivatives: Sequence[Tensor], function: Callable[[Tensor], Tensor], peak: float
) -> TaylorModel:
    """`peak` is where the function is 1, in periods. Half a period later it is -1."""
    start, stop = widened(u.lower / math.tau, u.upper / math.tau)

    def may_contain(phase: float) -> Tensor:
        return (stop - phase + FUNCTION_ERROR).floor() >= start - phase - FUNCTION_ERROR

    at_lower, at_upper = function(u.lower), function(u.upper)
    lower, upper = widened(torch.minimum(at_lower, at_upper), torch.maximum(at_lower, at_upper))
    lower = lower.where(~may_contain(peak + 1 / 2), -1).clamp_min(-1)
    upper = upper.where(~may_contain(peak), 1).clamp_max(1)
    return _composed(u, derivatives, lambda end, _: torch.ones_like(end), (lower, upper))


def power(u: TaylorModel, p: Tensor) -> TaylorModel:
    """u^p, for exponents that are known exactly."""

    def derivative(factor: Tensor, x: Tensor, order: int) -> Tensor:
        """factor x^(p - order). A factor of zero cancels the pole at x = 0."""
        return (factor * x ** (p - order)).where(factor != 0, 0)

    def third(lower: Tensor, upper: Tensor) -> Tensor:
        x = torch.where(p < 3, _least_abs(lower, upper), _largest_abs(lower, upper))
        return derivative(p * (p - 1) * (p - 2), x, 3).abs()

    derivatives = u.center**p, derivative(p, u.center, 1), derivative(p * (p - 1), u.center, 2)
    return _composed(u, derivatives, third, _power_range(u, p))


def _power_range(u: TaylorModel, p: Tensor) -> Interval:
    if (p == 2).all():  # Products are known to be exact more often than powers.
        least, largest = _least_abs(u.lower, u.upper), _largest_abs(u.lower, u.upper)
        return product_range(least, least)[0], product_range(largest, largest)[1]

    # The extremes lie at the ends or at zero, where a negative power is infinite.
    nearest_to_zero = torch.minimum(u.lower.clamp_min(0), u.upper)
    points = torch.stack([u.lower, u.upper, nearest_to_zero])
    values = points**p
    lower, upper = widened(values, values)

    # A power that has underflowed to zero still has its sign.
    underflow = UNDERFLOW * ((values == 0) & (points != 0)).double()
    negative = values.signbit()
    lower, upper = lower - underflow * negative, upper + underflow * ~negative

    exact = (points.abs() == 1) | (p == 0)
    undefined = 0 * u.lower  # NaN to the power 0 is 1, which would hide an undefined u
    return values.where(exact, lower).amin(0) + undefined, values.where(exact, upper).amax(0)


def general_power(u: TaylorModel, p: TaylorModel) -> TaylorModel:
    """u^p = exp(p log u), for exponents that vary or are rounded.

    Where u starts at 0 its logarithm has no bound, so a positive power gets a plain interval.
    """
    largest = torch.maximum(u.upper**p.lower, u.upper**p.upper)
    from_zero = interval(0 * largest, widened(largest, largest)[1] + UNDERFLOW)
    return select((u.lower == 0) & (p.lower > 0), from_zero, exp(p * log(u)))


def reciprocal(u: TaylorModel) -> TaylorModel:
    return power(u, u.center.new_full((), -1))


def atan2(y: TaylorModel, x: TaylorModel) -> TaylorModel:
    """atan(y / x) right of the origin, and ±π/2 - atan(x / y) above and below it.

    A box that meets the origin or the negative x axis, where the angle jumps, gets [-π, π].
    """
    height = _least_abs(y.lower, y.upper)
    is_right = x.lower > height
    ratio = select(is_right, y, -x) * reciprocal(select(is_right, x, y))
    quarter = (y.lower.sign() * (math.pi / 2)).where(~is_right, 0)
    angle = atan(ratio) + interval(*widened(quarter, quarter))
    half = math.pi + 0 * (x.lower + y.lower)
    return select(is_right | (height > 0), angle, interval(*widened(-half, half)))


def absolute(u: TaylorModel) -> TaylorModel:
    result = maximum(u, -u)
    return replace(result, lower=result.lower.clamp_min(0))


def staircase(function: Callable[[Tensor], Tensor], u: TaylorModel) -> TaylorModel:
    """For a function that never decreases and is computed exactly, such as floor."""
    undefined = 0 * u.lower
    return interval(function(u.lower).double() + undefined, function(u.upper).double())


def is_zero(u: TaylorModel) -> TaylorModel:
    """The truth value of u == 0, as 0 or 1."""
    certain = (u.lower == 0) & (u.upper == 0)
    possible = (u.lower <= 0) & (u.upper >= 0)
    return interval(certain + 0 * u.lower, possible + 0 * u.upper)
