"""What each of torch's operations means in real arithmetic.

A few operations are primitives, with a rule on Taylor models: those in `ELEMENTWISE`, `sum` and
`bmm`. Every other one is rewritten in simpler ones, and the tracer records the rewritten form. That
form comes from `COMPOSED` where it gives a tighter enclosure or torch has none, and otherwise from
torch's own decompositions. Truth values are the numbers 0 and 1.

A formula gets an operation's arguments as torch's dispatcher passes them. If it does not cover
them it raises TypeError or NotImplementedError, and the operation has no enclosure.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import functions, taylor
from .program import Rule
from .taylor import TaylorModel


def _pow(base: TaylorModel, exponent: TaylorModel) -> TaylorModel:
    is_exact_constant = exponent.boxes == 1 and torch.equal(exponent.lower, exponent.upper)
    if is_exact_constant:
        return functions.power(base, exponent.lower)
    return functions.general_power(base, exponent)


def _reciprocal(u: TaylorModel) -> TaylorModel:
    return functions.power(u, u.center.new_full((), -1))


ELEMENTWISE: dict[str, Rule] = {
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
    "exp": functions.exp,
    "log": functions.log,
    "sin": functions.sin,
    "cos": functions.cos,
    "atan": functions.atan,
    "asin": functions.asin,
    "tanh": functions.tanh,
    "sigmoid": functions.sigmoid,
    "erf": functions.erf,
    "floor": partial(functions.staircase, torch.floor),
    "ceil": partial(functions.staircase, torch.ceil),
    "round": partial(functions.staircase, torch.round),
    "trunc": partial(functions.staircase, torch.trunc),
    "sign": partial(functions.staircase, torch.sign),
}

Dims = Sequence[int] | int | None
Number = Tensor | float


def reduced_last(x: Tensor, dim: Dims, keepdim: bool) -> Tensor:
    """x with the dimensions that a reduction removes flattened into one, at the end.

    The dimensions before it have the shape of the reduction's result. No `dim` stands for all.
    """
    listed = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    dims = sorted(d % x.ndim for d in listed) if x.ndim else []
    kept = [1 if d in dims else n for d, n in enumerate(x.shape) if keepdim or d not in dims]
    moved = x.movedim(dims, list(range(x.ndim - len(dims), x.ndim))) if dims else x
    return moved.reshape(*kept, math.prod(x.shape[d] for d in dims))


def _reduction(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """The reduction by `combine`. It pairs the halves, so n entries take about log₂ n calls."""

    def reduced(x: Tensor, dim: Dims = None, keepdim: bool = False, dtype: None = None) -> Tensor:
        x = reduced_last(x, dim, keepdim)
        while half := x.shape[-1] // 2:
            pairs = combine(x[..., :half], x[..., half : 2 * half])
            x = torch.cat([pairs, x[..., 2 * half :]], -1)
        return x[..., 0].clone()

    return reduced


def _tensor(value: Number, like: Tensor) -> Tensor:
    """A number becomes a float64 scalar, which promotes no float32 tensor that has dimensions."""
    return value if isinstance(value, Tensor) else like.new_tensor(value, dtype=torch.float64)


def _clamp(x: Tensor, min: Number | None = None, max: Number | None = None) -> Tensor:
    result = x.clone()
    if isinstance(min, Tensor) or (min is not None and min != -math.inf):
        result = torch.maximum(result, _tensor(min, x))
    if isinstance(max, Tensor) or (max is not None and max != math.inf):
        result = torch.minimum(result, _tensor(max, x))
    return result


def _norm(
    x: Tensor, order: float = 2, dim: Dims = None, keepdim: bool = False, dtype: None = None
) -> Tensor:
    x = reduced_last(x, dim, keepdim)
    if math.isinf(order):
        return x.abs().amax(-1) if order > 0 else x.abs().amin(-1)
    if order == 0:
        return (x != 0).to(x.dtype).sum(-1)
    if order == 1:
        return x.abs().sum(-1)
    base = x if order % 2 == 0 else x.abs()  # An even power needs no kink.
    return (base**order).sum(-1) ** _tensor(order, x).reciprocal()


def _var(
    x: Tensor, dim: Dims = None, correction: float | None = 1, keepdim: bool = False
) -> Tensor:
    x = reduced_last(x, dim, keepdim)
    degrees_of_freedom = x.shape[-1] - (1 if correction is None else correction)
    return ((x - x.mean(-1, keepdim=True)) ** 2).sum(-1) / degrees_of_freedom


def _cumulative(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def running(x: Tensor, dim: int, dtype: None = None) -> Tensor:
        parts = list(x.unbind(dim))
        for k in range(1, len(parts)):
            parts[k] = combine(parts[k - 1], parts[k])
        return torch.stack(parts, dim)

    return running


def _convolution(
    x: Tensor, weight: Tensor, bias: Tensor | None, *geometry: Sequence[int]
) -> Tensor:
    """A matrix product of the kernels with the patches of x, which is (batch, channels, *space)."""
    stride, padding, dilation, transposed, _, groups = geometry
    if transposed:
        raise NotImplementedError
    axes = x.ndim - 2
    # A single number stands for every axis.
    stride, padding, dilation = (list(v) * (axes // len(v)) for v in (stride, padding, dilation))
    x = pad(x, [side for amount in reversed(padding) for side in (amount, amount)])
    for axis, (size, step, gap) in enumerate(zip(weight.shape[2:], stride, dilation, strict=True)):
        x = x.unfold(2 + axis, gap * (size - 1) + 1, step)[..., ::gap]
    positions = x.shape[2 : 2 + axes]  # x is now (batch, channels, *positions, *kernel)
    grouped = x.unflatten(1, (groups, -1)).movedim(2, 2 + axes)
    patches = grouped.flatten(2 + axes).flatten(2, -2)  # (batch, groups, positions, patch)
    kernels = weight.flatten(1).unflatten(0, (groups, -1))  # (groups, outputs, patch)
    result = (kernels @ patches.mT).reshape(len(x), -1, *positions)
    return result if bias is None else result + bias.view(-1, *[1] * axes)


def _average_pool(
    x: Tensor,
    size: list[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor:
    if any(padding) or ceil_mode or divisor_override:
        raise NotImplementedError
    for axis in (0, -1):  # the height and the width, for which one number may stand
        x = x.unfold(-2, size[axis], (stride or size)[axis])
    return x.mean((-2, -1))


def _leaky_relu(x: Tensor, negative_slope: float = 0.01) -> Tensor:
    extreme = torch.maximum if negative_slope < 1 else torch.minimum
    return extreme(x, x * negative_slope)


def _scaled(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor


def _mean(x: Tensor) -> Tensor:
    return x.sum(-1) / x.shape[-1]


def _logsumexp(x: Tensor) -> Tensor:
    top = x.amax(-1)
    return top + (x - top[..., None]).exp().sum(-1).log()


def _true(x: Tensor) -> Tensor:
    """x != 0."""
    return x if x.dtype == torch.bool else ~x.logical_not()


def _and(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), _true(b), False)


def _or(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), True, _true(b))


COMPOSED: dict[str, Callable[..., object]] = {
    # Arithmetic. `add`, `sub` and `div` come here only with their options.
    "add": lambda a, b, alpha: a + b * alpha,
    "sub": lambda a, b, alpha: a - b * alpha,
    "rsub": lambda a, b, alpha=1: -(a if alpha == 1 else a * alpha) + b,
    "div": lambda a, b, rounding_mode: getattr(a / b, rounding_mode)(),
    "floor_divide": lambda a, b: (a / b).floor(),
    "remainder": lambda a, b: a - (a / b).floor() * b,
    "fmod": lambda a, b: a - (a / b).trunc() * b,
    # Elementary functions. Constants such as log 2 are computed in torch, and so enclosed too.
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "exp2": lambda x: 2.0**x,
    "expm1": lambda x: x.exp() - 1,
    "log1p": lambda x: (x + 1).log(),
    "log2": lambda x: x.log() / _tensor(2, x).log(),
    "log10": lambda x: x.log() / _tensor(10, x).log(),
    "logaddexp": lambda a, b: torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0),
    "logsumexp": lambda x, dim, keepdim=False: _logsumexp(reduced_last(x, dim, keepdim)),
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
    # Comparisons and logic. For a number b, Python would turn b > a back into a < b.
    "lt": lambda a, b: -a > -b,
    "le": lambda a, b: -a >= -b,
    "ne": lambda a, b: ~(a == b),
    "isnan": lambda x: ~(x * 0 == 0),
    "logical_and": _and,
    "logical_or": _or,
    "logical_xor": lambda a, b: _true(a) != _true(b),
    "masked_fill": lambda x, mask, value: torch.where(mask, _tensor(value, x), x).to(x.dtype),
    # Kinks.
    "minimum": lambda a, b: -torch.maximum(-a, -b),
    "fmax": torch.maximum,
    "fmin": torch.minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, most: _clamp(x, None, most),
    "relu": lambda x: _clamp(x, 0),
    "leaky_relu": _leaky_relu,
    # The result r appears once in each, which keeps the interval tight.
    "tanh_backward": lambda weight, r: weight * (-(r**2) + 1),
    "sigmoid_backward": lambda weight, r: weight * (-((r - 0.5) ** 2) + 0.25),
    # Reductions.
    "mean": lambda x, dim=None, keepdim=False, dtype=None: _mean(reduced_last(x, dim, keepdim)),
    "var": _var,
    "std": lambda *args, **kwargs: _var(*args, **kwargs).sqrt(),
    "prod": _reduction(torch.mul),
    "amax": _reduction(torch.maximum),
    "amin": _reduction(torch.minimum),
    "max": lambda x, *dim: (x.amax(*dim), x.argmax(*dim)) if dim else x.amax(),
    "min": lambda x, *dim: (x.amin(*dim), x.argmin(*dim)) if dim else x.amin(),
    "any": lambda x, *dim: _reduction(_or)(_true(x), *dim),
    "all": lambda x, *dim: _reduction(_and)(_true(x), *dim),
    "cumsum": _cumulative(torch.add),
    "cumprod": _cumulative(torch.mul),
    "linalg_vector_norm": _norm,
    "norm": lambda x, order=2, *dim: _norm(x, 2 if order is None else order, *dim),
    "_cdist_forward": lambda a, b, order, _: _norm(a[..., None, :] - b[..., None, :, :], order, -1),
    # Matrix products, which end in `bmm` or `sum`.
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
