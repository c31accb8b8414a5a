"""Whole numbers and masks: how torch promotes and wraps them.

The rules compute in real numbers, and never get a whole dtype. An operation on whole numbers is

1. a cast of its operands to the dtype in which torch computes it, which may wrap them;
2. the same operation in float64;
3. if the result is whole, its reduction to the result's dtype, by `wrapped`.

That is right only where whole and real arithmetic agree up to the wrap, so those operations are
listed. Any other is left to torch's decomposition of it, or refused. `tracing` records the
casts and step 3, since they need its tape.
"""

import torch
from torch import Tensor

from torchmmx._trace import Call

from . import rules
from .taylor import TaylorModel, interval

_LARGEST_EXACT = 2.0**52  # below it, float64 adds whole numbers exactly

# Their result is a mask, and their operands are promoted with each other.
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "logical_and", "logical_or", "logical_xor"}
# A number among their positional arguments is an operand, and not a dimension.
POINTWISE = _COMPARISONS | (
    {"add", "sub", "rsub", "mul", "div", "floor_divide", "remainder", "fmod", "pow", "neg", "abs"}
    | {"maximum", "minimum", "fmax", "fmin", "clamp", "clamp_min", "clamp_max", "relu", "where"}
    | {"sign", "sgn", "floor", "ceil", "round", "trunc", "masked_fill", "logical_not", "isnan"}
)
_AS_IN_REALS = POINTWISE | (
    {"sum", "prod", "cumsum", "cumprod", "amax", "amin", "max", "min", "any", "all"}
    | {"mm", "bmm", "mv", "dot", "index_put", "scatter_add"}
    | {"convolution", "max_pool2d_with_indices", "max_pool3d_with_indices"}
)
# The position of an argument that selects entries, and so keeps its dtype.
_SELECTORS = {"where": 0, "masked_fill": 1, "index_put": 1, "scatter_add": 2}
# What the operations on bits mean for masks.
_BITWISE = {
    "bitwise_and": torch.ops.aten.logical_and.default,
    "bitwise_or": torch.ops.aten.logical_or.default,
    "bitwise_xor": torch.ops.aten.logical_xor.default,
    "bitwise_not": torch.ops.aten.logical_not.default,
}


def is_whole(dtype: torch.dtype) -> bool:
    """Masks count as whole numbers."""
    return not (dtype.is_floating_point or dtype.is_complex)


def is_involved(call: Call) -> bool:
    """Whether the call computes with whole numbers, other than to select entries by them."""
    operands = [x for k, x in enumerate(call.args) if k != _SELECTORS.get(call.name)]
    dtypes = [x.dtype for x in operands if isinstance(x, Tensor)]
    return any(map(is_whole, [*dtypes, call.kwargs.get("dtype") or torch.float64]))


def has_real_form(call: Call, result: Tensor) -> bool:
    if call.name in _BITWISE:
        return result.dtype == torch.bool
    return call.name in _AS_IN_REALS if is_whole(result.dtype) else rules.has_rule(call.name)


def in_reals(call: Call, result: Tensor) -> object:
    """Steps 1 and 2, for a call that `has_real_form`. `result` is the first that torch gave."""
    name = call.name
    common = torch.result_type(*call.args) if name in _COMPARISONS else result.dtype
    args = [
        x if k == _SELECTORS.get(name) else _lifted(x, common, name)
        for k, x in enumerate(call.args)
    ]
    options = {key: value for key, value in call.kwargs.items() if key != "dtype"}
    if name in _BITWISE:
        return _BITWISE[name](*(torch.as_tensor(x, device=result.device) for x in args))
    # The overload is chosen anew, since the dispatcher passes some scalar tensors as numbers.
    real = call.func.overloadpacket(*args, **options)
    if name == "pow" and is_whole(common):  # A negative power is a fraction, which torch cuts off.
        return real.trunc().where(torch.as_tensor(args[1], device=real.device) < 0, real)
    return real


def _lifted(x: object, common: torch.dtype, name: str) -> object:
    """An argument of the operation `name` in float64, after its cast to the `common` dtype."""
    if isinstance(x, Tensor):
        return (x.to(common) if is_whole(common) else x).double()
    if name in POINTWISE and isinstance(x, int | float) and is_whole(common):
        exact = torch.float64 if isinstance(x, float) else torch.int64
        return float(torch.tensor(x, dtype=exact, device="cpu").to(common))
    return x


def wrapped(dtype: torch.dtype, u: TaylorModel, *, modular: bool = True) -> TaylorModel:
    """A whole number as `dtype` holds it: modulo the size of its range, or as a truth value.

    An interval that overflows is shifted back into the range. The result is the whole range if it
    then straddles the range's end, or is too large for exact arithmetic, or if overflow is not
    `modular`: torch does not define it for a conversion from floating point.
    """
    lower, upper = u.lower.ceil(), u.upper.floor()
    undefined = 0 * lower
    if dtype == torch.bool:
        certain, possible = (lower > 0) | (upper < 0), (lower < 0) | (upper > 0)
        return interval(certain + undefined, possible + undefined)
    least, most = float(torch.iinfo(dtype).min), float(torch.iinfo(dtype).max)
    modulus = most - least + 1
    shift = ((lower - least) / modulus).floor() * modulus
    is_inside = (lower >= least) & (upper < most + 1)
    is_exact = torch.maximum(upper, -lower) < _LARGEST_EXACT
    shift = shift.where(~is_inside, 0)
    fits = is_inside | (is_exact & (lower - shift >= least) & (upper - shift <= most) & modular)
    lower, upper = (lower - shift).where(fits, least), (upper - shift).where(fits, most)
    return interval(lower + undefined, upper)
