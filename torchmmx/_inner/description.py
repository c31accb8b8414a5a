"""Parts of a problem as plain data, to tell it from a checkpoint's or from another rank's.

Sets and dataclasses are described by their attributes, whose names pickles have already fixed. An
attribute that only one side has counts for nothing, so files outlive the addition of one.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmmx._ranks import Group, RankError
from torchmmx._sets import Place, UncertaintySet

Description = dict[str, Any]
"""For each part of a problem, by the name that a message gives it, plain data."""

Tabulate = Callable[[Callable[..., Any], object], object]
"""Stands in for a function, given the object that holds it: its values at some points."""

MOST_COMPARED = 2**20  # members of a finite set that ranks compare: their values are one message
_MOST_NUMBERS = 4096  # a larger tensor is kept as a digest
_CUT_POINTS = 64  # of a box, at which its ineq is tabulated
_SAME_DATA = 1e-6  # relative; numbers may have passed through float32
# Relative, by dtype. A function in float64 may still use float32 inside.
_SAME_VALUES = {torch.float64: 1e-6, torch.float32: 1e-3}


def describe(part: object, tabulate: Tabulate, owner: object = None) -> object:
    if hasattr(part, "tolist") and not isinstance(part, Tensor):  # from NumPy
        part = part.tolist()
    if part is None or isinstance(part, str):
        return part
    if isinstance(part, Real):
        return float(part)
    if isinstance(part, Tensor):
        return _numbers(part) if part.numel() > _MOST_NUMBERS else part.tolist()
    if isinstance(part, Mapping):
        return [[str(key), describe(value, tabulate, owner)] for key, value in part.items()]
    if isinstance(part, list | tuple | range):
        return [describe(entry, tabulate, owner) for entry in part]
    if isinstance(part, UncertaintySet):
        attributes = vars(part)
    elif is_dataclass(part) and not isinstance(part, type):
        attributes = {field.name: getattr(part, field.name) for field in fields(part)}
    else:
        return tabulate(part, owner) if callable(part) else None
    # Where a run starts is no part of its problem.
    described = {k: describe(v, tabulate, part) for k, v in attributes.items() if k != "start"}
    return described | {"class": type(part).__name__}


def values_of(call: Callable[[], Any]) -> Tensor | None:
    """What a user's function gives, on the CPU. None if it fails, which the run itself reports."""
    try:
        # A physics-informed loss differentiates inside.
        with torch.enable_grad():
            result = call()
        parts = result if isinstance(result, list | tuple) else [result]
        return torch.cat([part.detach().reshape(-1).cpu() for part in parts])
    except RankError:
        raise
    except Exception:
        return None


def tabulate_cut(place: Place, ineq: Callable[[Tensor], Tensor], box: object) -> Tensor | None:
    """The values of a set's function at fixed points of its box."""
    lower, upper = (getattr(box, side, None) for side in ("_lower", "_upper"))
    if lower is None or upper is None:
        return None
    y = torch.lerp(lower.cpu(), upper.cpu(), scattered(_CUT_POINTS, len(lower)))
    return values_of(partial(ineq, y.to(place.dtype).to(place.device)))


def in_batches(f: Callable[[Tensor], Tensor], y: Tensor, size: int) -> list[Tensor]:
    return [f(batch).detach() for batch in y.split(size)]


def scattered(count: int, dim: int) -> Tensor:
    """Points of the unit cube that depend on no generator, and so on no version of torch."""
    rows, columns = (
        torch.arange(1, n + 1, dtype=torch.float64, device="cpu") for n in (count, dim)
    )
    return rows.outer((columns * torch.pi).sqrt()).frac()


def difference(now: Description, other: Description) -> str | None:
    """The name of the first part in which two problems differ."""
    return next((name for name in now if name in other and not _same(now[name], other[name])), None)


def require_as_first(group: Group, own: Description) -> None:
    require_same_on_ranks(group, difference(own, group.as_first(own)))


def require_same_on_ranks(group: Group, own: str | None) -> None:
    """`own` is the part in which this rank's problem differs from the first rank's, if any."""
    for rank, differs in enumerate(group.from_all(own)):
        if differs is not None:
            raise ValueError(
                f"the ranks have different problems: rank {rank} differs from rank 0 in {differs}. "
                "Give every rank the same problem and the same data, and draw anything random "
                "in them from the same seed."
            )


def _numbers(tensor: Tensor) -> str:
    rounded = tensor.detach().float().cpu() + 0.0  # the sum drops the sign of a zero
    return f"{tuple(tensor.shape)} {hashlib.sha256(rounded.numpy().tobytes()).hexdigest()}"


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.shape == b.shape and _same_values(a, b)
    if isinstance(a, dict) and isinstance(b, dict):
        return difference(a, b) is None
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return bool(a == b or abs(a - b) < _SAME_DATA * min(abs(a), abs(b)) or a != a and b != b)
    return type(a) is type(b) and bool(a == b)


def _same_values(a: Tensor, b: Tensor) -> bool:
    share = max(_SAME_VALUES.get(side.dtype, _SAME_VALUES[torch.float32]) for side in (a, b))
    a, b = a.cpu().double(), b.cpu().double()
    typical = float(a.abs().nanmedian().nan_to_num(0, 0)) if a.numel() else 0.0
    return a.allclose(b, rtol=share, atol=share * typical, equal_nan=True)
