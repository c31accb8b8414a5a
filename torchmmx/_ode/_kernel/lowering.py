"""torch's elementwise operations, written in the kernel's primitives.

A rule takes an operation's arguments as ATen passes them, with terms for the tensors and for
positional numbers. An operation without a rule becomes a call back into torch.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import torch

from .._model import Expressions, Operation, Ref
from .foreign import TorchFunction
from .terms import Operand, Term, power, sign, where

_HIGHEST_MULTIPLIED_POWER = 64  # beyond it, repeated squaring is no more accurate than exp and log


def _primitive(name: str) -> Callable[[Term], Term]:
    return lambda x: x.apply(name)


def _libm(name: str, x: Term, *others: Operand) -> Term:
    return x.apply("libm", *others, detail=name)


_exp, _expm1, _log, _log1p = map(_primitive, ("exp", "expm1", "log", "log1p"))
_sqrt, _tanh, _sigmoid, _floor = map(_primitive, ("sqrt", "tanh", "sigmoid", "floor"))


def _pow(base: Term, exponent: Term) -> Term:
    fixed = exponent.constant
    if fixed is None or not abs(fixed) <= _HIGHEST_MULTIPLIED_POWER:
        return power(base, exponent)
    if abs(fixed) == 0.5:
        return _sqrt(base) if fixed > 0 else 1 / _sqrt(base)
    if not fixed.is_integer():
        return power(base, exponent)
    result = base.graph.of(1)  # by repeated squaring, from the exponent's highest bit
    for bit in f"{int(abs(fixed)):b}":
        result = result * result * (base if bit == "1" else 1)
    return result if fixed >= 0 else 1 / result


def _trunc(x: Term) -> Term:
    return sign(x) * _floor(abs(x))


def _remainder(a: Term, b: Term) -> Term:
    """Python's a % b, which has the sign of b. C's fmod has the sign of a."""
    rest = _libm("fmod", a, b)
    return where(rest * sign(b) < 0, rest + b, rest)


def _div(a: Term, b: Term, rounding_mode: str | None = None) -> Term:
    if rounding_mode == "floor":  # exact where a / b would round up to a whole number
        return ((a - _remainder(a, b)) / b).apply("rint")
    return _trunc(a / b) if rounding_mode else a / b


def _maximum(a: Term, b: Term) -> Term:
    """The mean passes NaN on, and at a tie gives each side half the gradient, as torch does."""
    return where(a > b, a, where(a < b, b, (a + b) * 0.5))


def _clamp(x: Term, least: Term | None = None, most: Term | None = None) -> Term:
    x = x if least is None else where(x < least, least, x)
    return x if most is None else where(x > most, most, x)


def _softplus(x: Term, beta: Operand = 1, threshold: Operand = 20) -> Term:
    return where(x * beta > threshold, x, _log1p(_exp(x * beta)) / beta)


def _elu(x: Term, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Term:
    return where(x > 0, x, _expm1(x * input_scale) * alpha) * scale


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return x * 0.5 * (1 + _tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return x * 0.5 * _libm("erfc", x * -math.sqrt(0.5))


def _hardtanh(x: Term, least: Operand = -1, most: Operand = 1) -> Term:
    return where(x <= least, least, where(x >= most, most, x))


def _hardsigmoid(x: Term) -> Term:
    return _hardtanh(x + 3, 0, 6) / 6


def _logaddexp(a: Term, b: Term) -> Term:
    return where(a > b, a + _log1p(_exp(b - a)), b + _log1p(_exp(a - b)))


def _truth(x: Term) -> Term:
    return where(x, 1, 0)


def _converted(x: Term, dtype: torch.dtype) -> Term:
    if dtype.is_floating_point:
        return x
    return _truth(x) if dtype == torch.bool else _trunc(x)


# By the name of the operation. One that is missing, or given other arguments, is left to torch.
_RULES: dict[str, Callable[..., Term]] = {
    **{name: _primitive(name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "abs")},
    **{name: _primitive(name) for name in ("tanh", "sigmoid", "floor")},
    **{name: partial(_libm, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: partial(_libm, name) for name in ("asinh", "acosh", "erf", "erfc", "atan2", "fmod")},
    "_to_copy": _converted,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "neg": lambda x: -x,
    "div": _div,
    "floor_divide": lambda a, b: _div(a, b, "floor"),
    "remainder": _remainder,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "pow": _pow,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "hypot": lambda a, b: _sqrt(a * a + b * b),
    "exp2": lambda x: _exp(x * math.log(2)),
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "logit": lambda x: _log(x / (1 - x)),
    "logaddexp": _logaddexp,
    "xlogy": lambda a, b: where(a.equals(0) * (b <= 0), 0, a * _log(b)),
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) * 0.5,
    "cosh": lambda x: (_exp(x) + _exp(-x)) * 0.5,
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) * 0.5,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "ceil": lambda x: -_floor(-x),
    "round": _primitive("rint"),
    "trunc": _trunc,
    "frac": lambda x: x - _trunc(x),
    "sign": sign,
    "sgn": sign,
    "heaviside": lambda x, at_zero: where(x.equals(0), at_zero, x > 0),
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, most: _clamp(x, None, most),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": Term.equals,
    "ne": lambda a, b: 1 - a.equals(b),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: abs(x).equals(math.inf),
    "logical_and": lambda a, b: where(a, _truth(b), 0),
    "logical_or": lambda a, b: where(a, 1, _truth(b)),
    "logical_xor": lambda a, b: 1 - _truth(a).equals(_truth(b)),
    "logical_not": lambda x: x.equals(0),
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "_prelu_kernel": lambda x, slope: where(x > 0, x, x * slope),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "softplus": _softplus,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * _sigmoid(x),
    "mish": lambda x: x * _tanh(_softplus(x)),
    "hardtanh": _hardtanh,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda x: x * _hardsigmoid(x),
    # A model that calls autograd itself, as a Hamiltonian network does, runs these.
    "tanh_backward": lambda weight, r: weight * (1 - r * r),
    "sigmoid_backward": lambda weight, r: weight * r * (1 - r),
    "threshold_backward": lambda weight, x, threshold: where(x <= threshold, 0, weight),
    "softplus_backward": lambda weight, x, beta, threshold: (
        weight * where(x * beta > threshold, 1, _sigmoid(x * beta))
    ),
}


def lower(expressions: Expressions, results: Sequence[int], inputs: Sequence[Term]) -> list[Term]:
    """The terms of the traced expressions `results`, given one term for each of their inputs."""
    return expressions.evaluate(results, inputs, inputs[0].graph.of, _lowered)


def _lowered(operation: Operation, operands: Sequence[Term]) -> Term:
    """The term of one operation. `operands` has a term for each Ref among its arguments."""
    graph = operands[0].graph
    remaining = iter(operands)

    def as_term(argument: object) -> object:
        if isinstance(argument, Ref):
            return next(remaining)
        return graph.of(argument) if isinstance(argument, int | float) else argument

    args = [as_term(argument) for argument in operation.args]
    if rule := _RULES.get(operation.name):
        try:
            return rule(*args, **dict(operation.kwargs))
        except TypeError:  # the rule does not cover these arguments
            pass
    places = itertools.count()
    template = tuple(Ref(next(places)) if isinstance(a, Ref) else a for a in operation.args)
    function = TorchFunction(operation.function, template, operation.kwargs)
    return graph.term("torch", tuple(operands), function)
