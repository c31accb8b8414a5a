"""What each of torch's operations means in real arithmetic.

A few are primitives, with a rule on Taylor models. The others are written in those: here where
that gives a tighter enclosure or torch has no formula, and otherwise by torch's own decompositions.
Truth values are the numbers 0 and 1.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import functions, taylor
from .taylor import Model


def _pow(base: Model, exponent: Model) -> Model:
    if exponent.center.shape[-1] == 1 and torch.equal(exponent.lower, exponent.upper):
        return functions.power(base, exponent.lower)
    return functions.general_power(base, exponent)


def _reciprocal(u: Model) -> Model:
    return functions.power(u, u.center.new_full((), -1))


def _steps(function: Callable[[Tensor], Tensor]) -> Callable[[Model], Model]:
    return partial(functions.staircase, function)


ELEMENTWISE: dict[str, Callable[..., Model]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": lambda a, b: a * _reciprocal(b),
    "reciprocal": _reciprocal,
    "pow": _pow,
    "abs": functions.absolute,
    "maximum": taylor.maximum,
    "where": taylor.where,
    "gt": lambda a, b: functions.staircase(lambda x: x > 0, a - b),
    "ge": lambda a, b: functions.staircase(lambda x: x >= 0, a - b),
    "eq": lambda a, b: functions.is_zero(a - b),
    "logical_not": functions.is_zero,
    **{name: getattr(functions, name) for name in ("exp", "log", "sin", "cos", "atan", "asin")},
    **{name: getattr(functions, name) for name in ("tanh", "sigmoid", "erf")},
    **{name: _steps(getattr(torch, name)) for name in ("floor", "ceil", "round", "trunc", "sign")},
}

Dims = Sequence[int] | int | None
Number = Tensor | float


def last(x: Tensor, dim: Dims, keepdim: bool) -> Tensor:
    """x with the dimensions to reduce as one, at the end. The rest has the result's shape."""
    listed = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims = sorted(d % x.ndim for d in listed) if x.ndim else []
    kept = [1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d not in dims]
    moved = x.movedim(dims, list(range(x.ndim - len(dims), x.ndim))) if dims else x
    return moved.reshape(*kept, math.prod(x.shape[d] for d in dims))


def _folded(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def reduced(x: Tensor, dim: Dims = None, keepdim: bool = False, dtype: None = None) -> Tensor:
        x = last(x, dim, keepdim)
        while half := x.shape[-1] // 2:
            pairs = combine(x[..., :half], x[..., half : 2 * half])
            x = torch.cat([pairs, x[..., 2 * half :]], -1)
        return x[..., 0].clone()

    return reduced


def _tensor(value: Number, like: Tensor) -> Tensor:
    """In float64, which as a scalar leaves the result's dtype alone."""
    return value if isinstance(value, Tensor) else like.new_tensor(value, dtype=torch.float64)


def _clamp(x: Tensor, min: Number | None = None, max: Number | None = None) -> Tensor:
    result = x.clone()
    for bound, side, absent in ((min, torch.maximum, -math.inf), (max, torch.minimum, math.inf)):
        if isinstance(bound, Tensor) or bound not in (None, absent):
            result = side(result, _tensor(bound, x))
    return result


def _norm(
    x: Tensor, order: float = 2, dim: Dims = None, keepdim: bool = False, dtype: None = None
) -> Tensor:
    x = last(x, dim, keepdim)
    if math.isinf(order):
        return x.abs().amax(-1) if order > 0 else x.abs().amin(-1)
    if order in (0, 1):
        return (x.abs() if order else (x != 0).to(x.dtype)).sum(-1)
    return ((x if order % 2 == 0 else x.abs()) ** order).sum(-1) ** _tensor(order, x).reciprocal()


def _var(
    x: Tensor, dim: Dims = None, correction: float | None = 1, keepdim: bool = False
) -> Tensor:
    x, lost = last(x, dim, keepdim), 1 if correction is None else correction
    return ((x - x.mean(-1, keepdim=True)) ** 2).sum(-1) / (x.shape[-1] - lost)


def _running(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def running(x: Tensor, dim: int, dtype: None = None) -> Tensor:
        parts = list(x.unbind(dim))
        for k in range(1, len(parts)):
            parts[k] = combine(parts[k - 1], parts[k])
        return torch.stack(parts, dim)

    return running


def _convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Sequence[int]
) -> Tensor:
    stride, padding, dilation, transposed, _, groups = geometry
    if transposed:
        raise NotImplementedError
    space = x.ndim - 2
    stride, padding, dilation = (list(v) * (space // len(v)) for v in (stride, padding, dilation))
    x = pad(x, [side for amount in reversed(padding) for side in (amount, amount)])
    for axis, (size, step, gap) in enumerate(zip(weight.shape[2:], stride, dilation, strict=True)):
        x = x.unfold(2 + axis, gap * (size - 1) + 1, step)[..., ::gap]
    places = x.shape[2 : 2 + space]
    patches = x.unflatten(1, (groups, -1)).movedim(2, 2 + space).flatten(2 + space).flatten(2, -2)
    kernels = weight.flatten(1).unflatten(0, (groups, -1))
    result = (kernels @ patches.mT).reshape(len(x), -1, *places)
    return result if bias is None else result + bias.view(-1, *[1] * space)


def _average_pool(
    x: Tensor, size: list[int], stride: Sequence[int] = (), padding: Sequence[int] = (), *rest: bool
) -> Tensor:
    if any(padding) or any(rest[:1]) or any(rest[2:]):  # a ragged edge, or another divisor
        raise NotImplementedError
    for side in (0, -1):
        x = x.unfold(-2, size[side], (stride or size)[side])
    return x.mean((-2, -1))


def _true(x: Tensor) -> Tensor:
    return x if x.dtype == torch.bool else ~x.logical_not()


def _and(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), _true(b), False)


def _or(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), True, _true(b))


COMPOSED: dict[str, Callable[..., object]] = {
    "add": lambda a, b, alpha: a + b * alpha,
    "sub": lambda a, b, alpha: a - b * alpha,
    "rsub": lambda a, b, alpha=1: -(a if alpha == 1 else a * alpha) + b,
    "div": lambda a, b, rounding_mode: getattr(a / b, rounding_mode)(),
    "floor_divide": lambda a, b: (a / b).floor(),
    "remainder": lambda a, b: a - (a / b).floor() * b,
    "fmod": lambda a, b: a - (a / b).trunc() * b,
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "exp2": lambda x: 2.0**x,
    "expm1": lambda x: x.exp() - 1,
    "log1p": lambda x: (x + 1).log(),
    "log2": lambda x: x.log() / _tensor(2, x).log(),
    "log10": lambda x: x.log() / _tensor(10, x).log(),
    "logaddexp": lambda a, b: torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0),
    "logsumexp": lambda x, dim, keepdim=False: _logsumexp(last(x, dim, keepdim)),
    "tan": lambda x: x.sin() / x.cos(),
    "acos": lambda x: _tensor(1, x).asin() - x.asin(),
    "atan2": lambda y, x: 2 * (y / (x.hypot(y) + x)).atan(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: (x + (x**2 + 1).sqrt()).log(),
    "acosh": lambda x: (x + (x**2 - 1).sqrt()).log(),
    "atanh": lambda x: ((x + 1).log() - (-x + 1).log()) / 2,
    "erfc": lambda x: -x.erf() + 1,
    "sgn": torch.sign,
    "lt": lambda a, b: -a > -b,
    "le": lambda a, b: -a >= -b,
    "ne": lambda a, b: ~(a == b),
    "isnan": lambda x: ~(x * 0 == 0),
    "logical_and": _and,
    "logical_or": _or,
    "logical_xor": lambda a, b: _true(a) != _true(b),
    "masked_fill": lambda x, mask, value: torch.where(mask, _tensor(value, x), x).to(x.dtype),
    "minimum": lambda a, b: -torch.maximum(-a, -b),
    "fmax": torch.maximum,
    "fmin": torch.minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, most: _clamp(x, None, most),
    "relu": lambda x: _clamp(x, 0),
    "leaky_relu": lambda x, slope=0.01: (torch.maximum if slope < 1 else torch.minimum)(
        x, x * slope
    ),
    "tanh_backward": lambda weight, r: weight * (-(r**2) + 1),
    "sigmoid_backward": lambda weight, r: weight * (-((r - 0.5) ** 2) + 0.25),
    "mean": lambda x, dim=None, keepdim=False, dtype=None: _mean(last(x, dim, keepdim)),
    "var": _var,
    "std": lambda *args, **kwargs: _var(*args, **kwargs).sqrt(),
    "prod": _folded(torch.mul),
    "amax": _folded(torch.maximum),
    "amin": _folded(torch.minimum),
    "max": lambda x, *dim: (x.amax(*dim), x.argmax(*dim)) if dim else x.amax(),
    "min": lambda x, *dim: (x.amin(*dim), x.argmin(*dim)) if dim else x.amin(),
    "any": lambda x, *dim: _folded(_or)(_true(x), *dim),
    "all": lambda x, *dim: _folded(_and)(_true(x), *dim),
    "cumsum": _running(torch.add),
    "cumprod": _running(torch.mul),
    "linalg_vector_norm": _norm,
    "norm": lambda x, order=2, *dim: _norm(x, 2 if order is None else order, *dim),
    "_cdist_forward": lambda a, b, order, _: _norm(a[..., None, :] - b[..., None, :, :], order, -1),
    "mm": lambda a, b: a[None].bmm(b[None])[0],
    "mv": lambda a, b: a.mm(b[:, None])[:, 0],
    "dot": lambda a, b: (a * b).sum(),
    "addmm": lambda c, a, b, beta=1, alpha=1: _scaled(c, beta) + _scaled(a.mm(b), alpha),
    "addmv": lambda c, a, b, beta=1, alpha=1: _scaled(c, beta) + _scaled(a.mv(b), alpha),
    "baddbmm": lambda c, a, b, beta=1, alpha=1: _scaled(c, beta) + _scaled(a.bmm(b), alpha),
    "convolution": _convolution,
    "avg_pool2d": _average_pool,
}

# What arithmetic means on truth values.
LOGICAL: dict[str, Callable[..., object]] = {
    "add": _or,
    "bitwise_or": _or,
    "mul": _and,
    "bitwise_and": _and,
    "bitwise_xor": torch.ne,
    "bitwise_not": torch.logical_not,
}


def _scaled(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor


def _mean(x: Tensor) -> Tensor:
    return x.sum(-1) / x.shape[-1]


def _logsumexp(x: Tensor) -> Tensor:
    top = x.amax(-1)
    return top + (x - top[..., None]).exp().sum(-1).log()
