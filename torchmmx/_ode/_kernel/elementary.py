"""exp, log, pow and tanh for all lanes at once, to a few units in the last place.

LLVM would call the C library once for each lane, which doubles the cost of a small model.
"""

import math
from collections.abc import Sequence

from .lanes import Lanes, at_least, at_most, where

# ln 2 in two parts. The first ends in zeros, so that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_UNDERFLOWS = -746.0  # exp is 0 from here down
_OVERFLOWS = 710.0  # and infinite from here up
_MANTISSA_BITS = 52  # of a double
_EXPONENT_BIAS = 1023
_WHOLE = 2.0**_MANTISSA_BITS  # added to a whole number, this leaves it in the lowest bits
_LEAST_NORMAL = 2.0 ** (1 - _EXPONENT_BIAS)

# Taylor series, cut where the next term is under the rounding error on the reduced range.
_EXP_SERIES = [1 / math.factorial(k) for k in range(2, 14)]  # (exp(r) − 1 − r) / r²
_ATANH_SERIES = [1 / k for k in range(3, 23, 2)]  # (atanh(s) − s) / s³, in powers of s²


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Σ cₖ xᵏ by Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = [x.code.lanes(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in pairs] + unpaired
        x = x * x
    return terms[0]


def _two_to_the(k: Lanes) -> Lanes:
    """2ᵏ for a whole k in the normal range, by writing k into the exponent's bits."""
    return (k + (_WHOLE + _EXPONENT_BIAS)).bitwise("shl", _MANTISSA_BITS)


def _reduced(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """(m, i, j) with exp(x) = (1 + m) 2^i 2^j. Neither power overflows or underflows alone.

    With x = k ln 2 + r and |r| ≤ ln 2 / 2, m is exp(r) − 1, and i and j are the halves of k.
    """
    x = at_most(at_least(x, _UNDERFLOWS), _OVERFLOWS)
    k = (x * (1 / math.log(2))).instruction("rint")
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    half = (k * 0.5).instruction("floor")
    return r + r * r * _polynomial(r, _EXP_SERIES), half, k - half


def exp(x: Lanes) -> Lanes:
    m, i, j = _reduced(x)
    return (1 + m) * _two_to_the(i) * _two_to_the(j)


def expm1(x: Lanes) -> Lanes:
    m, i, j = _reduced(x)
    return (m * _two_to_the(i) + (_two_to_the(i) - _two_to_the(-j))) * _two_to_the(j)


def tanh(x: Lanes) -> Lanes:
    m = expm1(abs(x) * -2)
    return (m / (2 + m)).instruction("copysign", x)


def log(x: Lanes) -> Lanes:
    """With x = 2^k m and m near 1, ln m = 2 atanh((m - 1) / (m + 1))."""
    subnormal = x < _LEAST_NORMAL
    scaled = where(subnormal, x * _WHOLE, x)
    # The exponent's bits, moved to the end of _WHOLE, can be read as a number.
    biased = scaled.bitwise("lshr", _MANTISSA_BITS).bitwise("or", _bits(_WHOLE)) - _WHOLE
    k = biased - where(subnormal, _EXPONENT_BIAS + _MANTISSA_BITS, _EXPONENT_BIAS)
    m = scaled.bitwise("and", 2**_MANTISSA_BITS - 1).bitwise("or", _bits(1.0))
    high = m > math.sqrt(2)
    m = where(high, m * 0.5, m)
    k = where(high, k + 1, k)
    s = (m - 1) / (m + 1)
    result = k * _LN2_HIGH + (
        2 * (s + s * s * s * _polynomial(s * s, _ATANH_SERIES)) + k * _LN2_LOW
    )
    special = where(x.equals(0), -math.inf, where(x > 0, math.inf, math.nan))
    return where((x > 0) & (x < math.inf), result, special)


def log1p(x: Lanes) -> Lanes:
    """log(1 + x), with a first-order correction for what the sum loses in rounding."""
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + where(abs(lost) < 1, lost, 0)


def power(base: Lanes, exponent: Lanes, logarithm: Lanes) -> Lanes:
    """base ** exponent, given ln |base|. The error grows with |exponent · ln base|."""
    size = exp(exponent * logarithm)
    whole, even = (x.instruction("floor").equals(x) for x in (exponent, exponent * 0.5))
    signed = where(base < 0, where(whole, where(even, size, -size), math.nan), size)
    return where(exponent.equals(0) | base.equals(1), 1, signed)


def _bits(power_of_two: float) -> int:
    """The 64 bits of this double, as an integer."""
    return (_EXPONENT_BIAS + int(math.log2(power_of_two))) << _MANTISSA_BITS
