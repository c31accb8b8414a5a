"""Rules for arguments that may hold an infinity on purpose, as a mask of −inf before a softmax.

Such an entry has both ends infinite. It only ever stems from a constant: a value that merely has
no bound is NaN, like one that may be undefined. The tracer uses these slower rules only where an
infinite constant can reach. Any other rule gives NaN for an infinity, or its limit there.
"""

import math
from collections.abc import Callable
from functools import partial, reduce

import torch
from torch import Tensor

from . import taylor
from .program import Rule
from .rules import ELEMENTWISE
from .taylor import TaylorModel, select

# Operations whose results are always finite.
FINITE = frozenset({"gt", "ge", "eq", "isnan", "sigmoid", "tanh", "reciprocal"})
# At an infinity these are exact, and monotonic in any other argument.
_LIMITS = FINITE | {"add", "sub", "mul", "div", "neg", "abs", "exp"}


def _is_infinite(u: TaylorModel) -> Tensor:
    return u.lower.isinf() & (u.lower == u.upper)


def _with_limits(rule: Rule, operation: Callable[..., Tensor], *args: TaylorModel) -> TaylorModel:
    """Where an argument is infinite, the operation's value if both ends of the others give it."""
    at_lower = operation(*(u.lower for u in args)).double()
    at_upper = operation(*(u.upper for u in args)).double()
    undefined = reduce(torch.logical_or, (u.lower.isnan() for u in args))
    limit = at_lower.where((at_lower == at_upper) & ~undefined, math.nan)
    infinite = reduce(torch.logical_or, map(_is_infinite, args))
    return select(infinite, taylor.constant(limit).rearranged(lambda x: x[..., 0]), rule(*args))


def _maximum(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    result = taylor.maximum(a, b)
    for u, other in ((a, b), (b, a)):
        result = select(_is_infinite(u) & (u.lower < 0), other, result)
    return result


def _where(condition: TaylorModel, if_true: TaylorModel, if_false: TaylorModel) -> TaylorModel:
    result = select(condition.lower > 0, if_true, taylor.where(condition, if_true, if_false))
    return select(condition.upper < 1, if_false, result)


RULES: dict[str, Rule] = {
    **{name: partial(_with_limits, ELEMENTWISE[name], getattr(torch, name)) for name in _LIMITS},
    "maximum": _maximum,
    "where": _where,
}
