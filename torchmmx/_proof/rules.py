"""What each of torch's operations means in real arithmetic.

A few operations are primitives, with a rule on Taylor models: those in `ELEMENTWISE`, `sum` and
`bmm`. Every other one is rewritten in simpler ones, and the tracer records the rewritten form. That
form comes from `COMPOSED` where it gives a tighter enclosure or torch has none, and otherwise from
torch's own decompositions. Truth values are the numbers 0 and 1. The operands of a formula here
are never whole or complex numbers: `whole` and `complex` have seen to those.

A formula gets an operation's arguments as torch's dispatcher passes them. If it does not cover
them it raises TypeError or NotImplementedError, and the operation has no enclosure.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchmmx._trace import Call

from . import functions, layers, taylor
from .program import Rule
from .taylor import TaylorModel


def _pow(base: TaylorModel, exponent: TaylorModel) -> TaylorModel:
    is_exact_constant = exponent.boxes == 1 and torch.equal(exponent.lower, exponent.upper)
    if is_exact_constant:
        return functions.power(base, exponent.lower)
    return functions.general_power(base, exponent)


ELEMENTWISE: dict[str, Rule] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": lambda a, b: a * functions.reciprocal(b),
    "reciprocal": functions.reciprocal,
    "pow": _pow,
    "abs": functions.absolute,
    "maximum": taylor.maximum,
    "where": taylor.where,
    "gt": lambda a, b: functions.staircase(lambda x: x > 0, a - b),
    "ge": lambda a, b: functions.staircase(lambda x: x >= 0, a - b),
    "eq": lambda a, b: functions.is_zero(a - b),
    "logical_not": functions.is_zero,
    "isnan": lambda u: taylor.interval(0 * u.lower, 0 * u.upper),
    "exp": functions.exp,
    "log": functions.log,
    "sin": functions.sin,
    "cos": functions.cos,
    "atan": functions.atan,
    "atan2": functions.atan2,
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
        if not x.ndim or not x.numel():
            return x.clone()
        parts = list(x.unbind(dim))
        for k in range(1, len(parts)):
            parts[k] = combine(parts[k - 1], parts[k])
        return torch.stack(parts, dim)

    return running


def _sums_at(base: Tensor, positions: Tensor, terms: Tensor) -> Tensor:
    """base, with each term added to the entry at its flat position.

    The terms are laid out in a table with a row for each entry, whose rows are then summed.
    """
    positions, order = positions.flatten().sort(stable=True)
    if not len(positions):
        return base.clone()
    columns = torch.arange(len(order), device=order.device) - torch.searchsorted(
        positions, positions
    )
    table = base.new_zeros(base.numel(), int(columns.max()) + 1)
    table = table.index_put((positions, columns), terms.flatten()[order])
    return base + table.sum(1).view(base.shape)


def _flat_positions(x: Tensor) -> Tensor:
    return torch.arange(x.numel(), device=x.device).view(x.shape)


def _index_put_sum(base: Tensor, indices: list, values: Tensor, accumulate: bool) -> Tensor:
    positions = torch.ops.aten.index(_flat_positions(base), indices)
    return _sums_at(base, positions, values.broadcast_to(positions.shape))


def _scatter_add(base: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    terms = values[tuple(map(slice, index.shape))]
    return _sums_at(base, _flat_positions(base).gather(dim, index), terms)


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


def _xlogy(a: Tensor, b: Tensor) -> Tensor:
    """a log b, which is zero wherever a is, unless b itself is undefined."""
    return torch.where(a == 0, b * 0, a * b.log())


def _true(x: Tensor) -> Tensor:
    """x != 0."""
    return x if x.dtype == torch.bool else ~x.logical_not()


def _and(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), _true(b), False)


def _or(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(_true(a), True, _true(b))


def _truth_reduction(
    combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: Dims = None, keepdim: bool = False
) -> Tensor:
    """For `any` and `all`, unlike other reductions, an empty list stands for no dimension."""
    return _true(x) if dim in ([], ()) else _reduction(combine)(_true(x), dim, keepdim)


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
    "xlogy": _xlogy,
    "logaddexp": lambda a, b: torch.stack(torch.broadcast_tensors(a, b)).logsumexp(0),
    "logsumexp": lambda x, dim, keepdim=False: _logsumexp(reduced_last(x, dim, keepdim)),
    "tan": lambda x: x.sin() / x.cos(),
    "acos": lambda x: _tensor(1, x).asin() - x.asin(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: (x + (x**2 + 1).sqrt()).log(),
    "acosh": lambda x: (x + (x**2 - 1).sqrt()).log(),
    "atanh": lambda x: ((x + 1).log() - (-x + 1).log()) / 2,
    "erfc": lambda x: -x.erf() + 1,
    "sgn": torch.sign,
    "isinf": lambda x: x.abs() == math.inf,
    # Comparisons and logic. For a number b, Python would turn b > a back into a < b.
    "lt": lambda a, b: -a > -b,
    "le": lambda a, b: -a >= -b,
    "ne": lambda a, b: ~(a == b),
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
    "max": lambda x, *dim: x.amax(*dim),  # The indices have no enclosure.
    "min": lambda x, *dim: x.amin(*dim),
    "any": lambda x, *dim: _truth_reduction(_or, x, *dim),
    "all": lambda x, *dim: _truth_reduction(_and, x, *dim),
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
    # Sums at fixed indices. torch writes `index_add` with the first.
    "index_put": _index_put_sum,
    "scatter_add": _scatter_add,
    # Layers that torch does not take apart.
    "convolution": layers.convolution,
    "avg_pool2d": partial(layers.average_pool, 2),
    "avg_pool3d": partial(layers.average_pool, 3),
    "max_pool2d_with_indices": partial(layers.max_pool, 2),
    "max_pool3d_with_indices": partial(layers.max_pool, 3),
    "adaptive_max_pool2d": layers.adaptive_max_pool,
    "adaptive_max_pool3d": layers.adaptive_max_pool,
    "mkldnn_rnn_layer": layers.lstm,
}


def has_rule(name: str) -> bool:
    return name in ELEMENTWISE or name in COMPOSED or name in ("sum", "bmm")


def formula(call: Call) -> Callable[[], object] | None:
    """The call in terms of simpler operations, with its arguments bound."""
    own = COMPOSED.get(call.name)
    return decomposition(call) if own is None else partial(own, *call.args, **call.kwargs)


def decomposition(call: Call) -> Callable[[], object] | None:
    from torch._decomp import decomposition_table

    found = decomposition_table.get(call.func)
    return None if found is None else partial(found, *call.args, **call.kwargs)
