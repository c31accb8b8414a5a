"""Elementary functions of Taylor models, by Taylor's theorem with Lagrange's remainder."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .taylor import (
    FUNCTION_ERROR,
    TINY,
    Model,
    add_products,
    either,
    interval,
    maximum,
    model,
    product_range,
    widened,
)

# The relative error of a derivative's formula. It covers exp(-x²) and x^(p-1) for any x.
_FORMULA_ERROR = 2.0**-38
_WHOLE = 2.0**52  # below it, float64 adds whole numbers exactly
_ROOT_PI = math.sqrt(math.pi)

Ends = tuple[Tensor, Tensor]


def _composed(
    u: Model, taylor: Sequence[Tensor], third: Callable[[Tensor, Tensor], Tensor], ends: Ends
) -> Model:
    """φ(u), from φ, φ' and φ'' at u's center, a bound on |φ'''| over an interval, and φ's range."""
    value, slope, half = taylor[0], taylor[1], taylor[2] / 2
    lower, upper = torch.minimum(u.lower, u.center), torch.maximum(u.upper, u.center)
    reach, rest = torch.maximum(upper - u.center, u.center - lower), u.second + u.error
    slopes = u.slopes * slope
    error = slope.abs() * u.error + half.abs() * rest * (2 * u.first + rest)
    error = error + (add_products(slopes, u, u, half) if u.m else 0)
    error = error + (third(lower, upper) + TINY) * reach * reach * reach / 6
    spread = u.first + rest
    formulas = (slope.abs() + TINY) * spread + (half.abs() + TINY) * spread * spread
    error = error + _FORMULA_ERROR * (error + formulas) + FUNCTION_ERROR * value.abs()
    return model(value, slopes, error, *ends, u.m)


def _rising(
    function: Callable[[Tensor], Tensor], u: Model, least: float = -math.inf, most: float = math.inf
) -> Ends:
    lower, upper = widened(function(u.lower), function(u.upper))
    # A positive function that gives zero has underflowed.
    return lower.clamp_min(least), (upper + TINY * (least == 0)).clamp_max(most)


def _nearest(lower: Tensor, upper: Tensor) -> Tensor:
    """The least absolute value in the interval."""
    return torch.maximum(lower, -upper).clamp_min(0)


def _farthest(lower: Tensor, upper: Tensor) -> Tensor:
    return torch.maximum(upper, -lower)


def exp(u: Model) -> Model:
    value = u.center.exp()
    return _composed(u, [value] * 3, lambda _, upper: upper.exp(), _rising(torch.exp, u, 0))


def log(u: Model) -> Model:
    inverse = 1 / u.center
    taylor = u.center.log(), inverse, -inverse * inverse
    return _composed(u, taylor, lambda lower, _: 2 / lower.clamp_min(0) ** 3, _rising(torch.log, u))


def tanh(u: Model) -> Model:
    value, slope = u.center.tanh(), u.center.cosh() ** -2

    def third(lower: Tensor, upper: Tensor) -> Tensor:
        return (4 * _nearest(lower, upper).cosh() ** -2).clamp_max(2)

    return _composed(u, (value, slope, -2 * value * slope), third, _rising(torch.tanh, u, -1, 1))


def sigmoid(u: Model) -> Model:
    def slope(x: Tensor) -> Tensor:
        return x.sigmoid() * (-x).sigmoid()

    taylor = u.center.sigmoid(), slope(u.center), -slope(u.center) * (u.center / 2).tanh()
    ends = _rising(torch.sigmoid, u, 0, 1)
    return _composed(u, taylor, lambda *box: slope(_nearest(*box)).clamp_max(1 / 8), ends)


def erf(u: Model) -> Model:
    def third(lower: Tensor, upper: Tensor) -> Tensor:
        size = (4 * _farthest(lower, upper) ** 2 + 2) * (-(_nearest(lower, upper) ** 2)).exp()
        return size.clamp_max(2) * (2 / _ROOT_PI)

    slope = (-(u.center**2)).exp() * (2 / _ROOT_PI)
    taylor = u.center.erf(), slope, -2 * u.center * slope
    return _composed(u, taylor, third, _rising(torch.erf, u, -1, 1))


def atan(u: Model) -> Model:
    slope = 1 / (1 + u.center**2)
    taylor, ends = (u.center.atan(), slope, -2 * u.center * slope**2), _rising(torch.atan, u)
    return _composed(u, taylor, lambda *box: 2 * (1 + _nearest(*box) ** 2) ** -1.5, ends)


def asin(u: Model) -> Model:
    def slope(x: Tensor) -> Tensor:
        return ((1 - x) * (1 + x)).rsqrt()

    taylor = u.center.asin(), slope(u.center), u.center * slope(u.center) ** 3
    return _composed(
        u, taylor, lambda *box: 3 * slope(_farthest(*box)) ** 5, _rising(torch.asin, u)
    )


def sin(u: Model) -> Model:
    value = u.center.sin()
    return _wave(u, (value, u.center.cos(), -value), torch.sin, peak=1 / 4)


def cos(u: Model) -> Model:
    value = u.center.cos()
    return _wave(u, (value, -u.center.sin(), -value), torch.cos, peak=0)


def _wave(
    u: Model, taylor: Sequence[Tensor], function: Callable[[Tensor], Tensor], peak: float
) -> Model:
    """`peak` is where the function is 1, in periods."""
    first, last = widened(u.lower / math.tau, u.upper / math.tau)

    def passes(phase: float) -> Tensor:
        return (last - phase + FUNCTION_ERROR).floor() >= first - phase - FUNCTION_ERROR

    a, b = function(u.lower), function(u.upper)
    lower, upper = widened(torch.minimum(a, b), torch.maximum(a, b))
    lower, upper = lower.where(~passes(peak + 1 / 2), -1), upper.where(~passes(peak), 1)
    ends = lower.clamp_min(-1), upper.clamp_max(1)
    return _composed(u, taylor, lambda lower, _: torch.ones_like(lower), ends)


def power(u: Model, p: Tensor) -> Model:
    """For exponents that are known exactly."""

    def term(factor: Tensor, x: Tensor, drop: int) -> Tensor:
        return (factor * x ** (p - drop)).where(factor != 0, 0)

    def third(lower: Tensor, upper: Tensor) -> Tensor:
        x = torch.where(p < 3, _nearest(lower, upper), _farthest(lower, upper))
        return term(p * (p - 1) * (p - 2), x, 3).abs()

    taylor = u.center**p, term(p, u.center, 1), term(p * (p - 1), u.center, 2)
    return _composed(u, taylor, third, _power_range(u, p))


def _power_range(u: Model, p: Tensor) -> Ends:
    if (p == 2).all():  # by products, which are exact more often
        near, far = _nearest(u.lower, u.upper), _farthest(u.lower, u.upper)
        return product_range(near, near)[0], product_range(far, far)[1]
    # The extremes lie at the ends or at zero, where a negative power is infinite.
    points = torch.stack([u.lower, u.upper, torch.minimum(u.lower.clamp_min(0), u.upper)])
    values = points**p
    lower, upper = widened(values, values)
    underflowed, negative = TINY * ((values == 0) & (points != 0)).double(), values.signbit()
    lower, upper = lower - underflowed * negative, upper + underflowed * ~negative
    exact, undefined = (points.abs() == 1) | (p == 0), 0 * u.lower  # even to the power 0
    return values.where(exact, lower).amin(0) + undefined, values.where(exact, upper).amax(0)


def general_power(u: Model, p: Model) -> Model:
    """For exponents that vary or are rounded. Where u may be 0, its logarithm has no bound."""
    top = torch.maximum(u.upper**p.lower, u.upper**p.upper)
    from_zero = interval(0 * top, widened(top, top)[1] + TINY)
    return either((u.lower == 0) & (p.lower > 0), from_zero, exp(p * log(u)))


def wrapped(dtype: torch.dtype, u: Model) -> Model:
    """A whole number as `dtype` holds it, which is modulo the size of its range."""
    least, most = float(torch.iinfo(dtype).min), float(torch.iinfo(dtype).max)
    lower, upper, span = u.lower.ceil(), u.upper.floor(), most - least + 1
    outside = (lower < least) | (upper > most)
    shift = ((lower - least) / span).floor() * span
    known = (upper - shift <= most) & (_farthest(lower, upper) < _WHOLE)
    moved = interval((lower - shift).where(known, least), (upper - shift).where(known, most))
    return either(outside, moved, u)


def absolute(u: Model) -> Model:
    result = maximum(u, -u)
    return replace(result, lower=result.lower.clamp_min(0))


def staircase(function: Callable[[Tensor], Tensor], u: Model) -> Model:
    """For a function that never falls and is computed exactly, such as floor."""
    undefined = 0 * u.lower
    return interval(function(u.lower).double() + undefined, function(u.upper).double())


def is_zero(u: Model) -> Model:
    certain, possible = (u.lower == 0) & (u.upper == 0), (u.lower <= 0) & (u.upper >= 0)
    return interval(certain + 0 * u.lower, possible + 0 * u.upper)
