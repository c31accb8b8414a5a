"""Outward rounding in float64, where +, -, × and ÷ round to the nearest number."""

import math

from torch import Tensor

EPS = 2.0**-52  # at least one unit in the last place, relative to any normal number
TINY = 1e-300  # covers whatever underflows

FUNCTION_ERROR = 16 * EPS
"""torch's exp, log, pow, sin and the like are assumed to be right to half of this."""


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
