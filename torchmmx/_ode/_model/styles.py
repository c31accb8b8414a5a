"""Models written in the ordinary ways: made to work on a batch in float64, or told how to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmmx._trace import tensors_in

from .rates import Model, rate
from .tracing import plain_copies

_SPREAD = 0.1  # of the trial points about the given one
_AGREEMENT = 1e-5  # of a batch with one point; a model may compute in float32

_COMPONENTS = (
    "Each argument holds a batch of points, with components last: write y[..., 0] for y[0], "
    "a, b = y.unbind(-1) for a, b = y, and join the results with torch.stack([...], dim=-1)."
)
# By a part of torch's message.
_REMEDIES = {
    "Boolean value of Tensor": (
        "Each argument holds a batch of points, so Python cannot branch on it: write "
        "torch.where(t < 3, a, b) for `if`, torch.clamp(a, min=0) or torch.maximum for `max`, "
        "and & and | for `and` and `or`."
    ),
    **dict.fromkeys(
        ("converted to Python scalars", "cannot be converted to Scalar"),
        "Each argument is a tensor that holds a batch of points: write torch.exp(t) for "
        "math.exp(t), torch.stack([...], dim=-1) for torch.tensor([...]), and leave out float().",
    ),
    **dict.fromkeys(
        ("numpy", "NumPy"),
        "NumPy cannot be differentiated: use torch's functions, as torch.exp for np.exp.",
    ),
    **dict.fromkeys(
        ("dtype", "scalar type"),
        "The arguments are float64: convert constants with .double(), or with .to(y).",
    ),
    **dict.fromkeys(("values to unpack", "out of bounds", "size", "shape"), _COMPONENTS),
}


@contextmanager
def with_remedy() -> Iterator[None]:
    """Adds to an error in a user's function a note on how to write it, if the cause is known."""
    try:
        yield
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        if remedy := next((text for part, text in _REMEDIES.items() if part in str(error)), None):
            error.add_note(remedy)
        raise


class _Lenient(TorchFunctionMode):
    """Promotes float32 where it meets float64, and lets torch.tensor join tensors."""

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in ("tensor", "as_tensor") and (found := tensors_in(args[:1])):
            return _joined(args[0], max(found, key=Tensor.dim))
        dtypes = {x.dtype for x in tensors_in([args, list(kwargs.values())])}
        if {torch.float32, torch.float64} <= dtypes:
            written = (
                name == "__setitem__" or name.startswith("__i") or name == f"{name.strip('_')}_"
            )
            args = (*args[:written], *_promoted(args[written:]))
            kwargs = {key: _promoted(value) for key, value in kwargs.items()}
        return func(*args, **kwargs)


def _joined(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_joined(item, like) for item in value])
    return value + torch.zeros_like(like)


def _promoted(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_promoted, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def _adapted(model: Model, first_in: bool, first_out: bool, t: Tensor, *rest: Tensor) -> Tensor:
    """The model with components first in its arguments or its result, as for one point."""
    with _Lenient():
        result = model(t, *(x.T if first_in else x for x in rest))
    return result.t() if first_out else result


def _run(model: Model, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    return rate(model, y.T, theta.T, torch.cat([t[None], u.T])).T


def _agree(first: Tensor, second: Tensor) -> bool:
    scale = _AGREEMENT * float(first.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(first, second.to(first), rtol=0, atol=scale, equal_nan=True)


def nearby(member: Sequence[Tensor], count: int) -> list[Tensor]:
    """`count` different points a little above the model's arguments for a batch of one."""
    points = []
    for x in member:
        steps = torch.arange(1, count * x.numel() + 1, dtype=x.dtype, device=x.device)
        shares = steps.sqrt().sin().square().view(count, *x.shape[1:])
        points.append(x + _SPREAD * shares * torch.where(x == 0, 1.0, x.abs()))
    return points


def batched(model: Model, member: Sequence[Tensor]) -> Model:
    """The model as it is if it treats each point of a batch by itself, and else a form that does.

    `member` holds its arguments for a batch of one. Raises the model's error if no form works.
    """
    count = 2 + max(x.shape[1] for x in member[1:])  # unlike any number of components
    with plain_copies(nearby(member, count)) as points:
        mixes = False
        with suppress(Exception):
            rates = _run(model, *points)
            if _agree(rates[-1:], _run(model, *(x[-1:] for x in points))):
                return model
            mixes = _agree(rates, _run(model, *points))  # or else it draws random numbers
        for first_in, first_out in product((False, True), repeat=2):
            form = partial(_adapted, model, first_in, first_out)
            with suppress(Exception):
                rates = _run(form, *points)
                last = (x[-1] if first_in or first_out else x[-1:] for x in points)
                alone = _adapted(model, False, False, *last).reshape(-1)
                if _agree(rates[-1], alone):
                    return form
    if mixes:
        raise ValueError(f"the model mixes the points of a batch. {_COMPONENTS}")
    with plain_copies([x.expand(count, *x.shape[1:]) for x in member]) as points, with_remedy():
        _run(model, *points)
    return model


def under_roots(model: Model, member: Sequence[Tensor]) -> Tensor | None:
    """Which states, (n,), may reach zero but not pass it, as y in √y; None if there are none."""
    count = member[1].shape[1]
    with suppress(Exception), plain_copies(nearby(member, 2 * count)) as (t, y, u, theta):
        y[:count].diagonal().zero_()
        y[count:].diagonal().copy_(-y[count:].diagonal().abs())
        defined = _run(model, t, y, u, theta).isfinite().all(1)
        if (rooted := defined[:count] & ~defined[count:]).any():
            return rooted
    return None
