"""Models written in the ordinary ways: made to work on a batch in float64, or told how to.

The engines call a model on a batch, with components last. A model that was written for one point
indexes its components first, as in y[0], and often works on a batch once its arguments or its
result are transposed. Which form works is found by trial, against the model's value at one point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmmx._remedies import COMPONENTS_LAST, with_remedy
from torchmmx._trace import tensors_in

from .rates import Model, rate
from .tracing import plain_copies

_SPREAD = 0.1  # how far the trial points may lie from the given one, relative to its size
_AGREEMENT = 1e-5  # relative, between a batch and one point; a model may compute in float32


class _Lenient(TorchFunctionMode):
    """Promotes float32 where it meets float64, and lets torch.tensor join tensors."""

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in ("tensor", "as_tensor") and (tensors := tensors_in(args[:1])):
            return _stacked(args[0], like=max(tensors, key=Tensor.dim))
        dtypes = {x.dtype for x in tensors_in([args, list(kwargs.values())])}
        if {torch.float32, torch.float64} <= dtypes:
            kept = 1 if _writes_in_place(name) else 0  # A write to a promoted copy would be lost.
            args = (*args[:kept], *_promoted(args[kept:]))
            kwargs = {key: _promoted(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)


def _writes_in_place(name: str) -> bool:
    """As `__setitem__`, `__iadd__` and `add_` do, to their first argument."""
    return name == "__setitem__" or name.startswith("__i") or name == f"{name.strip('_')}_"


def _stacked(value: Any, like: Tensor) -> Tensor:
    """Nested lists of tensors and numbers as one tensor, with each item broadcast to `like`."""
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item, like) for item in value])
    return value + torch.zeros_like(like)


def _promoted(value: Any) -> Any:
    if isinstance(value, list | tuple):
        items = [_promoted(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def _adapted(
    model: Model, transpose_inputs: bool, transpose_result: bool, t: Tensor, *rest: Tensor
) -> Tensor:
    """Call a model that has components first in its arguments, its result, both or neither."""
    with _Lenient():
        result = model(t, *(x.T if transpose_inputs else x for x in rest))
    return result.t() if transpose_result else result


def _run(model: Model, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    """The model's rates (B, n), called and checked as the engines do it."""
    return rate(model, y.T, theta.T, torch.cat([t[None], u.T])).T


def _agree(first: Tensor, second: Tensor) -> bool:
    tolerance = _AGREEMENT * float(first.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(first, second.to(first), rtol=0, atol=tolerance, equal_nan=True)


def _trial_points(member: Sequence[Tensor], count: int) -> list[Tensor]:
    """`count` different points a little above the model's arguments for a batch of one."""
    points = []
    for x in member:
        steps = torch.arange(1, count * x.numel() + 1, dtype=x.dtype, device=x.device)
        shares = steps.sqrt().sin().square().view(count, *x.shape[1:])  # irregular, in [0, 1]
        points.append(x + _SPREAD * shares * torch.where(x == 0, 1.0, x.abs()))
    return points


def batched(model: Model, member: Sequence[Tensor]) -> Model:
    """The model as it is if it treats each point of a batch by itself, and else a form that does.

    `member` holds its arguments for a batch of one. If no form works, raises the model's own error,
    or ValueError if it mixes the points. A model that draws random numbers is returned as it is.
    """
    # No number of components equals this size of a batch, so a transposition cannot go unnoticed.
    count = 2 + max(x.shape[1] for x in member[1:])
    with plain_copies(_trial_points(member, count)) as points:
        mixes_points = False
        with suppress(Exception):
            rates = _run(model, *points)
            if _agree(rates[-1:], _run(model, *(x[-1:] for x in points))):
                return model
            mixes_points = _agree(rates, _run(model, *points))  # or else it draws random numbers
        if (form := _working_form(model, points)) is not None:
            return form
    if mixes_points:
        raise ValueError(f"the model mixes the points of a batch. {COMPONENTS_LAST}")
    # Let the model raise its error, with a note on the remedy.
    with plain_copies([x.expand(count, *x.shape[1:]) for x in member]) as points, with_remedy():
        _run(model, *points)
    return model


def _working_form(model: Model, points: Sequence[Tensor]) -> Model | None:
    """The first adapted form that gives the batch's last point what the model gives it alone."""
    for transpose_inputs, transpose_result in product((False, True), repeat=2):
        form = partial(_adapted, model, transpose_inputs, transpose_result)
        written_for_one_point = transpose_inputs or transpose_result
        with suppress(Exception):
            rates = _run(form, *points)
            last = (x[-1] if written_for_one_point else x[-1:] for x in points)
            alone = _adapted(model, False, False, *last).reshape(-1)
            if _agree(rates[-1], alone):
                return form
    return None


def nonnegative_states(model: Model, member: Sequence[Tensor]) -> Tensor | None:
    """Which states, (n,), may reach zero but not pass it, as y in √y; None if there are none.

    The model is tried on 2 n points: with each state in turn at zero, and then negative.
    """
    n = member[1].shape[1]
    with suppress(Exception), plain_copies(_trial_points(member, 2 * n)) as (t, y, u, theta):
        y[:n].diagonal().zero_()
        y[n:].diagonal().copy_(-y[n:].diagonal().abs())
        defined = _run(model, t, y, u, theta).isfinite().all(1)
        if (rooted := defined[:n] & ~defined[n:]).any():
            return rooted
    return None
