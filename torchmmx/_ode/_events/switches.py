"""The switches of a model: which there are, and the model with their modes held."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Flag, auto
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model import Model

SYMBOLS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}


class Step(NamedTuple):
    """The function's value is `result(mode(level))`, and is smooth while the mode is held."""

    level: Tensor
    mode: Callable[[Tensor], Tensor]  # elementwise
    result: Callable[[Tensor], Tensor]
    binary: bool = False
    table: Tensor | None = None  # what `mode` takes to be constant


def _comparison(holds: Callable[..., Tensor], input: Any, other: Any) -> Step:
    return Step(input - other, lambda x: holds(x, 0), lambda mode: mode > 0.5, binary=True)


def _staircase(function: Callable[..., Tensor], input: Tensor, **options: Any) -> Step:
    return Step(input, partial(function, **options), lambda mode: mode.clone())


def _rest(rounded: Callable[[Tensor], Tensor], input: Any, other: Any = 1) -> Step:
    return Step(input / other, rounded, lambda mode: input - mode * other)


def _quotient(input: Any, other: Any, rounding_mode: str | None = None) -> Step | None:
    return _staircase(getattr(torch, rounding_mode), input / other) if rounding_mode else None


def _heaviside(input: Tensor, values: Tensor) -> Step:
    return Step(input, torch.sign, lambda mode: torch.where(mode == 0, values, mode.relu()))


def _threshold(input: Tensor, threshold: float, value: float, inplace: bool = False) -> Step:
    step = _comparison(torch.gt, input, threshold)
    return step._replace(result=lambda mode: torch.where(mode > 0.5, input, value))


def _hardshrink(input: Tensor, lambd: float = 0.5) -> Step:
    return _comparison(torch.gt, input.abs(), lambd)._replace(result=lambda mode: input * mode)


def _close(input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, **_: bool) -> Step:
    return _comparison(torch.le, (input - other).abs(), atol + rtol * other.abs())


def _copysign(input: Tensor, other: Any) -> Step:
    return _comparison(torch.lt, other, 0)._replace(result=lambda m: input.abs() * (1 - 2 * m))


def _whole(input: Tensor, *args: Any, **options: Any) -> Step | None:
    dtype = next((a for a in (*args, *options.values()) if isinstance(a, torch.dtype)), None)
    if dtype is None or dtype.is_floating_point or dtype.is_complex or dtype == torch.bool:
        return None
    return Step(input, torch.trunc, lambda mode: mode.to(dtype))


def _place(sorted_sequence: Tensor, input: Any, **options: Any) -> Step:
    def mode(x: Tensor) -> Tensor:
        return torch.searchsorted(sorted_sequence.flatten(), x.contiguous(), **options)

    return Step(input, mode, lambda mode: mode.long(), table=sorted_sequence)


_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_STAIRCASES = ("sign", "sgn", "floor", "ceil", "round", "trunc", "fix")
_RULES: dict[str, Callable[..., Step | None]] = {
    **{n: partial(_comparison, getattr(torch, n)) for pair in _COMPARISONS.items() for n in pair},
    **{name: partial(_staircase, getattr(torch, name)) for name in _STAIRCASES},
    **dict.fromkeys(("fmod", "frac"), partial(_rest, torch.trunc)),
    **dict.fromkeys(("remainder", "mod", "imod"), partial(_rest, torch.floor)),
    **dict.fromkeys(
        ("floor_divide", "floordiv", "ifloordiv"), partial(_quotient, rounding_mode="floor")
    ),
    **dict.fromkeys(("div", "divide"), _quotient),
    **dict.fromkeys(("to", "type"), _whole),
    "rmod": lambda a, b: _rest(torch.floor, b, a),
    "rfloordiv": lambda a, b: _quotient(b, a, "floor"),
    "signbit": lambda input: _comparison(torch.lt, input, 0),
    "long": partial(_whole, dtype=torch.long),
    "int": partial(_whole, dtype=torch.int),
    "isclose": _close,
    "copysign": _copysign,
    "heaviside": _heaviside,
    "threshold": _threshold,
    "hardshrink": _hardshrink,
    "searchsorted": _place,
    "bucketize": lambda input, boundaries, **options: _place(boundaries, input, **options),
    # An index has no level. It is its own table, so that it is refused wherever it varies.
    **dict.fromkeys(
        ("argmax", "argmin"),
        lambda input, *_, **__: Step(input, torch.sign, torch.sign, table=input),
    ),
}


class Intercepted(TorchFunctionMode):
    """Numbers the calls of step functions, and takes each one's mode from `choose`. Where that
    gives None, the call runs as it is written."""

    def __init__(self, choose: Callable[[int, str, Step], Tensor | None]) -> None:
        super().__init__()
        self._choose, self._count = choose, 0

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, full = kwargs or {}, getattr(func, "__name__", "")
        name = full.strip("_")
        real = name in _RULES and any(
            isinstance(a, Tensor) and a.is_floating_point() for a in (*args, *kwargs.values())
        )
        step = _RULES[name](*args, **kwargs) if real else None
        if step is None or not isinstance(step.level, Tensor):
            return func(*args, **kwargs)
        self._count += 1
        if (mode := self._choose(self._count, name, step)) is None:
            return func(*args, **kwargs)
        in_place = full in (f"{name}_", "__imod__", "__ifloordiv__") or kwargs.get("inplace")
        return args[0].copy_(step.result(mode)) if in_place else step.result(mode)


_DATA = vars(torch._C.TensorBase)["data"].__get__


class Attached(TorchFunctionMode):
    """Keeps the derivatives that a model drops by `detach`, by `no_grad` or inside a custom
    autograd function. A comparison has no use for them, but the moment of its jump has."""

    def __init__(self) -> None:
        super().__init__()
        self._tracked = torch.is_grad_enabled()

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if not self._tracked:
            return func(*args, **kwargs or {})
        if args and func in (torch.detach, Tensor.detach, _DATA):
            return args[0]
        name, first = getattr(func, "__name__", ""), args[0] if args else None
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if name in ("numpy", "__array__") or (writes and isinstance(first, torch.nn.Parameter)):
            return func(args[0].detach(), *args[1:], **kwargs or {})
        if torch.is_grad_enabled() or func is torch._C._set_grad_enabled:
            return func(*args, **kwargs or {})
        with torch.enable_grad():
            return func(*args, **kwargs or {})


class Source(Flag):
    """What a tensor may depend on."""

    NOTHING = 0
    TIME = auto()
    THETA = auto()
    STATE = auto()  # or a control that runs linearly
    STEPWISE = auto()  # what is constant on each segment, but is not known from t and θ


class Site(NamedTuple):
    """One call of a step function whose level moves with time."""

    number: int
    name: str
    axis: int  # of the batch
    size: int  # switches for each member
    sources: Source
    mode: Callable[[Tensor], Tensor]
    binary: bool

    @property
    def timed(self) -> bool:
        """Whether its moments can be found without integrating."""
        return not self.sources & (Source.STATE | Source.STEPWISE)


class _Enough(Exception):
    """The rest of the model is not needed."""


class Switches:
    """Levels and modes are (B, m), with the `timed` switches first, each kind in the order of the
    model's calls. A level can depend only on the modes of earlier calls."""

    def __init__(self, model: Model, sites: Sequence[Site]) -> None:
        self.model, self.sites = model, sorted(sites, key=lambda site: not site.timed)
        ends = list(accumulate(site.size for site in self.sites))
        self._places = {
            site.number: (site, slice(end - site.size, end))
            for site, end in zip(self.sites, ends, strict=True)
        }
        self.columns = [site for site in self.sites for _ in range(site.size)]
        self.timed = sum(site.timed for site in self.columns)
        self.by_theta = any(site.timed and Source.THETA in site.sources for site in self.sites)

    def rate(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor, modes: Tensor) -> Tensor:
        """f, with all switches held in `modes`."""
        if not self.sites:
            return self.model(t, y, u, theta)
        with Intercepted(lambda number, _, step: self._held(number, step, modes)):
            return self.model(t, y, u, theta)

    def levels(
        self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor, modes: Tensor, timed: bool = False
    ) -> Tensor:
        """Of all switches, or the timed ones. `modes` holds as many as it has columns."""
        found: dict[int, Tensor] = {}
        wanted = [site.number for site in self.sites if site.timed or not timed]

        def choose(number: int, _: str, step: Step) -> Tensor | None:
            if number in wanted:
                level = step.level.movedim(self._places[number][0].axis, 0)
                found[number] = level.reshape(len(y), -1).to(y.dtype).clone()
                if len(found) == len(wanted):
                    raise _Enough
            return self._held(number, step, modes)

        with suppress(_Enough), Attached(), Intercepted(choose):
            self.model(t, y, u, theta)
        return torch.cat([found[number] for number in wanted], dim=1)

    def modes(self, levels: Tensor) -> Tensor:
        """Those that follow from the levels of all switches, or of the timed ones."""
        levels = levels.detach()
        each = [
            site.mode(levels[..., where]).to(levels.dtype)
            for site, where in self._places.values()
            if where.stop <= levels.shape[-1]
        ]
        modes = torch.cat(each, dim=-1)
        return torch.where(modes == modes, modes, 0.0)

    def _held(self, number: int, step: Step, modes: Tensor) -> Tensor | None:
        site, where = self._places.get(number, (None, slice(0)))
        if site is None or where.stop > modes.shape[1]:
            return None
        shape = step.level.movedim(site.axis, 0).shape
        return modes[:, where].reshape(shape).movedim(0, site.axis)


def refusal(name: str, why: str, remedy: str) -> ValueError:
    what = SYMBOLS.get(name, name)
    return ValueError(f"the model has a jump, written with `{what}`, {why}. {remedy}")
