"""Operations on complex tensors, rewritten as real operations on their two parts.

The tracer records the rewritten form, so complex numbers need no enclosures of their own.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmx._trace import INDEXING, MOVES, Call

from . import rules

_LARGEST_PRODUCT = 1024  # a whole power up to this is multiplied out, and so has no branch cut


@dataclass(frozen=True)
class Pair:
    """re + i im. A real operand has no `im`, which spares the products with zero."""

    re: Tensor
    im: Tensor | None = None

    @property
    def imag(self) -> Tensor:
        return torch.zeros_like(self.re) if self.im is None else self.im

    def joined(self) -> Tensor:
        return torch.view_as_complex(torch.stack(torch.broadcast_tensors(self.re, self.imag), -1))


def _pair(value: Tensor | complex, like: Tensor) -> Pair:
    """The parts of a tensor or a number, in float64."""
    if not isinstance(value, Tensor):
        dtype = torch.complex128 if isinstance(value, complex) else torch.float64
        value = torch.tensor(value, dtype=dtype, device=like.device)
    if not value.is_complex():
        return Pair(value.double())
    return Pair(*torch.view_as_real(value).double().unbind(-1))


def _product(times: Callable[[Tensor, Tensor], Tensor], a: Pair, b: Pair) -> Pair:
    """For any `times` that is linear in each argument."""
    re = times(a.re, b.re)
    if a.im is None:
        return Pair(re, None if b.im is None else times(a.re, b.im))
    if b.im is None:
        return Pair(re, times(a.im, b.re))
    return Pair(re - times(a.im, b.im), times(a.re, b.im) + times(a.im, b.re))


_mul = partial(_product, operator.mul)


def _conj(z: Pair) -> Pair:
    return z if z.im is None else Pair(z.re, -z.im)


def _div(a: Pair, b: Pair) -> Pair:
    if b.im is None:
        return _product(operator.truediv, a, b)
    return _product(operator.truediv, _mul(a, _conj(b)), Pair(b.re**2 + b.im**2))


def _reciprocal(z: Pair) -> Pair:
    return _div(Pair(z.re.new_ones(())), z)


def _abs(z: Pair) -> Tensor:
    return z.re.hypot(z.imag)


def _polar(size: Tensor, angle: Tensor) -> Pair:
    return Pair(size * angle.cos(), size * angle.sin())


def _exp(z: Pair) -> Pair:
    return _polar(z.re.exp(), z.imag)


def _log(z: Pair) -> Pair:
    return Pair((z.re**2 + z.imag**2).log() / 2, z.imag.atan2(z.re))


def _whole_power(z: Pair, n: int) -> Pair:
    """By repeated squaring."""
    if n < 0:
        return _reciprocal(_whole_power(z, -n))
    if n < 2:
        return z if n else Pair(1 + 0 * (z.re + z.imag))
    root = _whole_power(z, n // 2)
    square = Pair(root.re**2 - root.imag**2, 2 * root.re * root.imag)
    return _mul(square, z) if n % 2 else square


def _pow(z: Pair, p: Pair, exponents: Tensor | None) -> Pair:
    """z^p. `exponents` are the values of p, if y does not enter them."""
    if exponents is None or not all(map(_is_small_whole, exponents.flatten().tolist())):
        return _exp(_mul(p, _log(z)))
    counts = torch.view_as_real(exponents)[..., 0] if exponents.is_complex() else exponents
    counts = counts.long()
    re = im = z.re.new_zeros(())
    for n in sorted(set(counts.flatten().tolist())):
        power = _whole_power(z, n)
        re, im = power.re.where(counts == n, re), power.imag.where(counts == n, im)
    return Pair(re, im)


def _is_small_whole(p: complex) -> bool:
    return p.imag == 0 and abs(p.real) <= _LARGEST_PRODUCT and p.real == int(p.real)


# Formulas whose positional arguments are all pairs.
_ON_PAIRS: dict[str, Callable[..., Pair | Tensor]] = {
    "mul": _mul,
    "div": _div,
    "reciprocal": _reciprocal,
    "mm": partial(_product, torch.mm),
    "bmm": partial(_product, torch.bmm),
    "mv": partial(_product, torch.mv),
    "dot": partial(_product, torch.dot),
    "vdot": lambda a, b: _product(torch.dot, _conj(a), b),
    "abs": _abs,
    "angle": lambda z: z.imag.atan2(z.re),
    "conj_physical": _conj,
    "_conj_physical": _conj,
    "complex": lambda re, im: Pair(re.re, im.re),
    "polar": lambda size, angle: _polar(size.re, angle.re),
    "sgn": lambda z: _div(z, Pair(_abs(z))),
    "exp": _exp,
    "log": _log,
    "log10": lambda z: _div(_log(z), Pair(z.re.new_tensor(10).log())),
    "sqrt": lambda z: _polar(_abs(z).sqrt(), z.imag.atan2(z.re) / 2),
    "sin": lambda z: Pair(z.re.sin() * z.imag.cosh(), z.re.cos() * z.imag.sinh()),
    "cos": lambda z: Pair(z.re.cos() * z.imag.cosh(), -z.re.sin() * z.imag.sinh()),
    "sinh": lambda z: Pair(z.re.sinh() * z.imag.cos(), z.re.cosh() * z.imag.sin()),
    "cosh": lambda z: Pair(z.re.cosh() * z.imag.cos(), z.re.sinh() * z.imag.sin()),
    "eq": lambda a, b: (a.re == b.re) & (a.imag == b.imag),
    "ne": lambda a, b: (a.re != b.re) | (a.imag != b.imag),
}
# Operations that act on each part by itself, with the positions of the arguments that have parts.
_BY_PART: dict[str, tuple[int, ...]] = {
    **dict.fromkeys([*MOVES, *INDEXING, "take", "neg", "sum", "mean", "cumsum"], (0,)),
    **dict.fromkeys(["add", "sub", "rsub", "select_scatter", "slice_scatter"], (0, 1)),
    **dict.fromkeys(["index_put", "masked_fill", "constant_pad_nd"], (0, 2)),
    "where": (1, 2),
    "scatter_add": (0, 3),
}
# Operations whose formula for real numbers holds for complex ones.
_AS_FOR_REALS = {"prod", "cumprod", "addmm", "addmv", "baddbmm", "tan", "log1p", "expm1"}


def is_involved(call: Call, outputs: Sequence[Tensor]) -> bool:
    """Whether the call takes or gives complex numbers. In y == 1j, no tensor holds one."""
    has_number = any(isinstance(x, complex) for x in call.args)
    return has_number or any(x.is_complex() for x in [*call.tensors, *outputs])


def formula(call: Call, varies: Callable[[object], bool]) -> Callable[[], object] | None:
    """The call in terms of real operations, with its arguments bound, if there is such a form."""
    name, like = call.name, call.tensors[0]

    def pairs() -> list[Pair]:
        return [_pair(x, like) for x in call.args]

    if name in _ON_PAIRS and not call.kwargs:
        return lambda: _tensor(_ON_PAIRS[name](*pairs()))
    if name == "pow":
        exponent = call.args[1]
        if not isinstance(exponent, Tensor):
            exponent = torch.tensor(exponent, dtype=torch.complex128, device=like.device)
        fixed = None if varies(exponent) else exponent
        return lambda: _pow(_pair(call.args[0], like), _pair(exponent, like), fixed).joined()
    if name == "tanh":
        return lambda: like.sinh() / like.cosh()
    if name in _BY_PART:
        return partial(_by_part, call)
    if name in _AS_FOR_REALS:
        return partial(rules.COMPOSED[name], *call.args, **call.kwargs)
    if name == "linalg_vector_norm":
        return lambda: rules.COMPOSED[name](call.args[0].abs(), *call.args[1:])
    return None


def converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x.to(dtype) up to a real conversion, where x is real and dtype complex or the reverse."""
    z = _pair(x, x)
    if dtype.is_complex:
        return z.joined()
    return (z.re != 0) | (z.imag != 0) if dtype == torch.bool else z.re


def _tensor(value: Pair | Tensor) -> Tensor:
    return value.joined() if isinstance(value, Pair) else value


def _by_part(call: Call) -> Tensor:
    dtype = call.kwargs.get("dtype")
    if dtype is not None and not dtype.is_complex:
        raise NotImplementedError
    options = {key: value for key, value in call.kwargs.items() if key != "dtype"}

    def part(value: Any, which: str) -> Any:
        if isinstance(value, list | tuple):
            return [part(each, which) for each in value]
        if isinstance(value, Tensor):
            return getattr(_pair(value, value), which)
        return float(value.real if which == "re" else value.imag)

    def on(which: str) -> Tensor:
        positions = _BY_PART[call.name]
        args = [part(x, which) if k in positions else x for k, x in enumerate(call.args)]
        return call.func.overloadpacket(*args, **options)

    return Pair(on("re"), on("imag")).joined()
