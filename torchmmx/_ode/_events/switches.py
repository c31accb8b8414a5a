"""Runs a model with its switches held in given modes, or to read their event functions.

The model is not rewritten. While it runs, a `TorchFunctionMode` intercepts torch's step functions,
and splits each into an event function, a mode and a result. The calls are told apart by their
order, so the model must make the same calls every time. Functions with a kink, such as `clamp`,
are intercepted in the same way, but only to read their event functions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Flag, auto
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model import Model

SYMBOLS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}  # as messages show these operations


class StepCall(NamedTuple):
    """One call of a step function, whose value is `result(mode(event_value))`.

    While the mode is held, that value is a smooth function of the call's arguments.
    """

    event_value: Tensor  # g
    mode: Callable[[Tensor], Tensor]  # elementwise
    result: Callable[[Tensor], Tensor]
    binary: bool = False  # whether the mode is 0 or 1
    table: Tensor | None = None  # a tensor that `mode` assumes to be constant


# The rules below get the arguments of a call as the model gave them, and so use torch's names for
# them. A rule returns None for a call that is no step function after all.


def _comparison(holds: Callable[..., Tensor], input: Any, other: Any) -> StepCall:
    return StepCall(input - other, lambda g: holds(g, 0), lambda mode: mode > 0.5, binary=True)


def _staircase(function: Callable[..., Tensor], input: Tensor, **options: Any) -> StepCall:
    return StepCall(input, partial(function, **options), lambda mode: mode.clone())


def _remainder(rounded: Callable[[Tensor], Tensor], input: Any, other: Any = 1) -> StepCall:
    return StepCall(input / other, rounded, lambda mode: input - mode * other)


def _quotient(input: Any, other: Any, rounding_mode: str | None = None) -> StepCall | None:
    return _staircase(getattr(torch, rounding_mode), input / other) if rounding_mode else None


def _heaviside(input: Tensor, values: Tensor) -> StepCall:
    return StepCall(input, torch.sign, lambda mode: torch.where(mode == 0, values, mode.relu()))


def _threshold(input: Tensor, threshold: float, value: float, inplace: bool = False) -> StepCall:
    above = _comparison(torch.gt, input, threshold)
    return above._replace(result=lambda mode: torch.where(mode > 0.5, input, value))


def _hardshrink(input: Tensor, lambd: float = 0.5) -> StepCall:
    return _comparison(torch.gt, input.abs(), lambd)._replace(result=lambda mode: input * mode)


def _isclose(
    input: Tensor, other: Tensor, rtol: float = 1e-5, atol: float = 1e-8, **_: bool
) -> StepCall:
    return _comparison(torch.le, (input - other).abs(), atol + rtol * other.abs())


def _copysign(input: Tensor, other: Any) -> StepCall:
    negative = _comparison(torch.lt, other, 0)
    return negative._replace(result=lambda mode: input.abs() * (1 - 2 * mode))


def _to_integer(input: Tensor, *args: Any, **options: Any) -> StepCall | None:
    dtype = next((a for a in (*args, *options.values()) if isinstance(a, torch.dtype)), None)
    if dtype is None or dtype.is_floating_point or dtype.is_complex or dtype == torch.bool:
        return None
    return StepCall(input, torch.trunc, lambda mode: mode.to(dtype))


def _searchsorted(sorted_sequence: Tensor, input: Any, **options: Any) -> StepCall:
    def mode(g: Tensor) -> Tensor:
        return torch.searchsorted(sorted_sequence.flatten(), g.contiguous(), **options)

    return StepCall(input, mode, lambda mode: mode.long(), table=sorted_sequence)


def _index_of_extreme(input: Tensor, *_: Any, **__: Any) -> StepCall:
    """argmax and argmin have no event function, so their mode and result are never used.

    The input is declared as the table, which gets the call refused if the input moves with time.
    """
    return StepCall(input, torch.sign, torch.sign, table=input)


_COMPARISONS = ("lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal")
_STAIRCASES = ("sign", "sgn", "floor", "ceil", "round", "trunc", "fix")
# By the name of the function or method, without underscores at its ends.
_RULES: dict[str, Callable[..., StepCall | None]] = {
    **{name: partial(_comparison, getattr(torch, name)) for name in _COMPARISONS},
    **{name: partial(_staircase, getattr(torch, name)) for name in _STAIRCASES},
    **dict.fromkeys(("fmod", "frac"), partial(_remainder, torch.trunc)),
    **dict.fromkeys(("remainder", "mod", "imod"), partial(_remainder, torch.floor)),
    **dict.fromkeys(
        ("floor_divide", "floordiv", "ifloordiv"), partial(_quotient, rounding_mode="floor")
    ),
    **dict.fromkeys(("div", "divide"), _quotient),
    **dict.fromkeys(("to", "type"), _to_integer),
    "rmod": lambda a, b: _remainder(torch.floor, b, a),
    "rfloordiv": lambda a, b: _quotient(b, a, "floor"),
    "signbit": lambda input: _comparison(torch.lt, input, 0),
    "long": partial(_to_integer, dtype=torch.long),
    "int": partial(_to_integer, dtype=torch.int),
    "isclose": _isclose,
    "copysign": _copysign,
    "heaviside": _heaviside,
    "threshold": _threshold,
    "hardshrink": _hardshrink,
    "searchsorted": _searchsorted,
    "bucketize": lambda input, boundaries, **options: _searchsorted(boundaries, input, **options),
    "argmax": _index_of_extreme,
    "argmin": _index_of_extreme,
}


def _kink(input: Any, *corners: Any) -> StepCall | None:
    """A function with a kink wherever `input` equals one of the `corners` that are not None."""
    gaps = [input - corner for corner in corners if corner is not None]
    if not gaps:
        return None
    return _comparison(torch.gt, torch.stack(torch.broadcast_tensors(*gaps), dim=-1), 0)


def _extreme(input: Tensor, other: Any = None, *_: Any, **options: Any) -> StepCall | None:
    """Of two tensors, or along dimensions, where any two entries that meet may make a kink."""
    if isinstance(other, Tensor):
        return _kink(input, other)
    dims = options.get("dim", options.get("axis", other))
    dims = (dims,) if isinstance(dims, int) else tuple(dims or ())
    if not dims or not input.dim():
        return None
    entries = input.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))
    size = entries.shape[-1]
    first, second = torch.triu_indices(size, size, offset=1, device=input.device)
    return _kink(entries[..., first], entries[..., second]) if len(first) else None


_KINKED_AT_ZERO = ("abs", "absolute", "relu", "leaky_relu", "prelu", "elu", "selu")
_KINK_RULES: dict[str, Callable[..., StepCall | None]] = {
    **dict.fromkeys(_KINKED_AT_ZERO, lambda input, *_, **__: _kink(input, 0)),
    **dict.fromkeys(("maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin"), _extreme),
    **dict.fromkeys(
        ("clamp", "clip", "clamp_min", "clamp_max"),
        lambda input, min=None, max=None, **_: _kink(input, min, max),
    ),
    **dict.fromkeys(("hardsigmoid", "hardswish"), lambda input, *_, **__: _kink(input, -3, 3)),
    "hardtanh": lambda input, min_val=-1, max_val=1, *_, **__: _kink(input, min_val, max_val),
    "relu6": lambda input, *_, **__: _kink(input, 0, 6),
    "softshrink": lambda input, lambd=0.5: _kink(input, -lambd, lambd),
}


class Intercepted(TorchFunctionMode):
    """Takes the mode of each call of a step function from `choose(number, name, call)`.

    The calls are numbered from 1. Where `choose` gives None, the call runs as it is written.
    With `kinks`, it is also shown the calls of functions with a kink, numbered from −1 downwards,
    for which it must give None.
    """

    def __init__(
        self, choose: Callable[[int, str, StepCall], Tensor | None], kinks: bool = False
    ) -> None:
        super().__init__()
        self._choose = choose
        self._rules = _RULES | _KINK_RULES if kinks else _RULES
        self._step_numbers, self._kink_numbers = count(1), count(-1, -1)

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs = kwargs or {}
        full_name = getattr(func, "__name__", "")
        name = full_name.strip("_")
        if name not in self._rules or not any(map(_is_real_tensor, (*args, *kwargs.values()))):
            return func(*args, **kwargs)
        call = self._rules[name](*args, **kwargs)
        if call is None or not isinstance(call.event_value, Tensor):
            return func(*args, **kwargs)
        number = next(self._step_numbers if name in _RULES else self._kink_numbers)
        mode = self._choose(number, name, call)
        if mode is None:
            return func(*args, **kwargs)
        in_place = full_name in (f"{name}_", "__imod__", "__ifloordiv__") or kwargs.get("inplace")
        return args[0].copy_(call.result(mode)) if in_place else call.result(mode)


def _is_real_tensor(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


_GET_DATA = vars(torch._C.TensorBase)["data"].__get__  # what a mode sees of `tensor.data`


class _KeepDerivatives(TorchFunctionMode):
    """Keeps the derivatives that a model drops by `detach`, `no_grad` or an autograd.Function.

    A model may well detach the arguments of a comparison, which has no derivative. But the moment
    of its jump has one, and that needs the derivatives of the event function.
    """

    def __init__(self) -> None:
        super().__init__()
        self._caller_needs_derivatives = torch.is_grad_enabled()

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs = kwargs or {}
        if not self._caller_needs_derivatives:
            return func(*args, **kwargs)
        if args and func in (torch.detach, Tensor.detach, _GET_DATA):
            return args[0]
        if args and _needs_detached(func, args[0]):
            return func(args[0].detach(), *args[1:], **kwargs)
        if torch.is_grad_enabled() or func is torch._C._set_grad_enabled:
            return func(*args, **kwargs)
        with torch.enable_grad():
            return func(*args, **kwargs)


def _needs_detached(func: Callable, first_argument: object) -> bool:
    """Whether the call fails on a tensor that requires grad: for NumPy, or to write a parameter."""
    name = getattr(func, "__name__", "")
    if name in ("numpy", "__array__"):
        return True
    in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
    return in_place and isinstance(first_argument, torch.nn.Parameter)


class Source(Flag):
    """What a tensor may depend on."""

    NOTHING = 0
    TIME = auto()
    THETA = auto()
    STATE = auto()  # or a control that runs linearly
    # A piecewise-constant control, or the mode of a switch that is not timed: constant on each
    # segment, but not known from t and θ.
    STEPWISE = auto()


class Site(NamedTuple):
    """A call of a step function, or of one with a kink, whose event function moves with time."""

    number: int  # as `Intercepted` counts the calls
    name: str  # of the step function
    axis: int  # the batch dimension of the event function, or -1 if it cannot be told
    size: int  # switches for each member
    sources: Source  # of the event function
    mode: Callable[[Tensor], Tensor]
    binary: bool

    @property
    def is_step(self) -> bool:
        return self.number > 0

    @property
    def timed(self) -> bool:
        """Whether its crossings can be found without integrating."""
        return not self.sources & (Source.STATE | Source.STEPWISE)


class _AllRead(Exception):
    """Ends a run of the model as soon as all the wanted event functions have been read."""


class Switches:
    """A model and its m switches.

    Values of the event functions, and modes, are (B, m). The timed switches come first and then
    those with a threshold on the states, each group in the order of the model's calls. An event
    function can depend only on the modes of earlier calls. Kinks are not `held`: whatever modes are
    given, the model then runs as it is written.
    """

    def __init__(self, model: Model, sites: Sequence[Site], held: bool = True) -> None:
        self.model = model
        self._held = held
        self.sites = sorted(sites, key=lambda site: not site.timed)
        self.columns: list[Site] = []  # the site of each switch
        self._by_number: dict[int, tuple[Site, slice]] = {}  # each site, and its columns
        for site in self.sites:
            first = len(self.columns)
            self.columns += [site] * site.size
            self._by_number[site.number] = site, slice(first, len(self.columns))
        self.timed_count = sum(site.timed for site in self.columns)
        self.threshold_count = len(self.columns) - self.timed_count
        self.timed_by_theta = any(s.timed and Source.THETA in s.sources for s in self.sites)

    def rate(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor, modes: Tensor) -> Tensor:
        """f, with all switches held in `modes`."""
        if not self.sites:
            return self.model(t, y, u, theta)
        with Intercepted(lambda number, _, call: self._held_mode(number, call, modes)):
            return self.model(t, y, u, theta)

    def event_values(
        self,
        t: Tensor,
        y: Tensor,
        u: Tensor,
        theta: Tensor,
        modes: Tensor,
        timed_only: bool = False,
    ) -> Tensor:
        """The event functions g of the switches, (B, m).

        `modes`, (B, k), holds the first k switches. The others follow their event functions.
        """
        values: dict[int, Tensor] = {}
        wanted = [site.number for site in self.sites if site.timed or not timed_only]

        def choose(number: int, _: str, call: StepCall) -> Tensor | None:
            if number in wanted:
                site = self._by_number[number][0]
                value = call.event_value.movedim(site.axis, 0)
                values[number] = value.reshape(len(y), -1).to(y.dtype).clone()
                if len(values) == len(wanted):
                    raise _AllRead
            return self._held_mode(number, call, modes)

        with suppress(_AllRead), _KeepDerivatives(), Intercepted(choose, kinks=not self._held):
            self.model(t, y, u, theta)
        return torch.cat([values[number] for number in wanted], dim=1)

    def modes(self, event_values: Tensor) -> Tensor:
        """The modes that follow from g, for all switches or the timed ones. NaN becomes 0."""
        event_values = event_values.detach()
        each = [
            site.mode(event_values[..., columns]).to(event_values.dtype)
            for site, columns in self._by_number.values()
            if columns.stop <= event_values.shape[-1]
        ]
        modes = torch.cat(each, dim=-1)
        return torch.where(modes == modes, modes, 0.0)

    def _held_mode(self, number: int, call: StepCall, modes: Tensor) -> Tensor | None:
        """This call's part of `modes`, in the shape of its event function. None if it has none."""
        if not self._held or number not in self._by_number:
            return None
        site, columns = self._by_number[number]
        if columns.stop > modes.shape[1]:
            return None
        shape = call.event_value.movedim(site.axis, 0).shape
        return modes[:, columns].reshape(shape).movedim(0, site.axis)


def jump_error(name: str, why: str, remedy: str) -> ValueError:
    """The error for a jump, written with the step function `name`, that cannot be followed."""
    what = SYMBOLS.get(name, name)
    return ValueError(f"the model has a jump, written with `{what}`, {why}. {remedy}")
