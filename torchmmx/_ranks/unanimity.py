"""Giving every rank the first rank's values and gradients, so that all decide alike.

Ranks may round a user's function differently, as sums on CUDA do, and one bit can tip a decision.
"""

import copy
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any, TypeVar
from weakref import WeakSet

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchmmx._sets import UncertaintySet

from .group import Group, in_group

T = TypeVar("T")

_ALL = Group()  # nothing here is used by a process that works alone
_busy = ContextVar("inside a unanimous method", default=False)
_listening = ContextVar("asking whether a function is collective", default=False)
_collectives: WeakSet["Collective"] = WeakSet()


class _CollectiveReached(BaseException):
    """Ends a call at its first exchange. No `except Exception` in a user's f can swallow it."""


class Collective:
    """Held by a loss that every rank must call together, such as one over a shared loader."""

    def __init__(self) -> None:
        _collectives.add(self)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Collective, ()  # so that a copy is registered too

    def announce(self) -> None:
        """To be called before the loss first talks to the other ranks."""
        if _listening.get():
            raise _CollectiveReached


def is_collective(call: Callable[[], object]) -> bool:
    """Whether `call` reaches a collective loss, however the user has wrapped it.

    The call is ended at that loss, before anything is exchanged.
    """
    if not (_collectives and in_group()):
        return False
    token = _listening.set(True)
    try:
        call()
    except _CollectiveReached:
        return True
    finally:
        _listening.reset(token)
    return False


def make_unanimous(evaluator: object) -> None:
    """From now on, each tensor that a public method of `evaluator` returns is the first rank's."""
    for name, _ in inspect.getmembers(type(evaluator), inspect.isfunction):
        if not name.startswith("_"):
            setattr(evaluator, name, _unanimous(getattr(evaluator, name)))


def unanimous_set(part: T) -> T:
    """A copy of a set whose functions, such as a Box's ineq, answer as on the first rank."""
    changed: Any = part
    if isinstance(part, UncertaintySet):
        changed = copy.copy(part)
        vars(changed).update({name: unanimous_set(value) for name, value in vars(part).items()})
    elif type(part) in (list, tuple):
        changed = type(changed)(map(unanimous_set, changed))
    elif callable(part):
        return lambda y: _FirstValue.apply(changed(_FirstGradient.apply(y)))  # type: ignore[return-value]
    return changed


def _unanimous(method: Callable[..., object]) -> Callable[..., object]:
    """`method` with the first rank's result. Only the outermost of nested calls exchanges it."""

    def call(*args: object, **kwargs: object) -> object:
        if _busy.get():
            return method(*args, **kwargs)
        token = _busy.set(True)
        try:
            return tree_map(_as_on_first, method(*args, **kwargs))
        finally:
            _busy.reset(token)

    return call


def _as_on_first(part: object) -> object:
    if isinstance(part, Tensor):
        return _ALL.first_tensor(part) if part.numel() and not part.requires_grad else part
    if is_dataclass(part):  # such as a sparse Jacobian
        devices = (value.device for value in vars(part).values() if isinstance(value, Tensor))
        return _ALL.as_first(part, next(devices, None))
    return part


class _FirstValue(torch.autograd.Function):
    """The first rank's value, through which gradients pass unchanged."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return _ALL.first_tensor(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient


class _FirstGradient(torch.autograd.Function):
    """The identity, whose backward pass gives the first rank's gradient."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _ALL.first_tensor(gradient)
