"""Telling whether a problem is the same as a checkpoint's, or as another rank's.

Each caller lists the parts of its problem in a `Description`. Data become plain data by `describe`.
Functions cannot be compared, so their values at some fixed points stand in for them. `difference`
then names the first part that differs.

Checkpoints hold descriptions, so what `describe` gives for an object must not change. Sets and
dataclasses are described by the names of their class and attributes, which pickles have already
fixed. An attribute that only one side has counts for nothing, so files outlive the addition of one.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ._numerics import seeded_generator
from ._ranks import Group, RankError
from ._sets import Chart, Place, UncertaintySet

Description = dict[str, Any]
"""For each part of a problem, by the name that a message gives it, plain data."""

Tabulate = Callable[[Callable[..., Any], object], object]
"""Stands in for a function, given the object that holds it: its values at some points."""

SAME_DATA = 1e-6  # relative; numbers may have passed through float32
# Relative, for the values of a function, by dtype. One in float64 may still use float32 inside.
_SAME_VALUES = {torch.float64: 1e-6, torch.float32: 1e-3}

_MOST_NUMBERS = 4096  # a larger tensor is kept as a digest
_PROBE_POINTS = 8  # of a set, at which its function is called
_CUT_POINTS = 64  # of a box, at which its ineq is called
_MOST_MEMBERS = 2**20  # of a finite set that ranks compare, as their values are one message


# Describing data.


def describe(part: object, tabulate: Tabulate | None = None, owner: object = None) -> object:
    """`part` as numbers, strings, lists and dicts. None for what cannot be described.

    A function within it is replaced by `tabulate(function, the object that holds it)`.
    """
    if hasattr(part, "tolist") and not isinstance(part, Tensor):  # from NumPy
        part = part.tolist()
    if part is None or isinstance(part, str):
        return part
    if isinstance(part, Real):
        return float(part)
    if isinstance(part, Tensor):
        return _digest(part) if part.numel() > _MOST_NUMBERS else part.tolist()
    if isinstance(part, Mapping):
        return [[str(key), describe(value, tabulate, owner)] for key, value in part.items()]
    if isinstance(part, list | tuple | range):
        return [describe(entry, tabulate, owner) for entry in part]
    return _describe_object(part, tabulate, owner)


def _describe_object(part: object, tabulate: Tabulate | None, owner: object) -> object:
    if isinstance(part, UncertaintySet):
        attributes = vars(part)
    elif is_dataclass(part) and not isinstance(part, type):
        attributes = {field.name: getattr(part, field.name) for field in fields(part)}
    else:
        return tabulate(part, owner) if tabulate and callable(part) else None
    # Where a run starts is no part of its problem, nor is the dtype in which a set was written.
    kept = {k: v for k, v in attributes.items() if k not in ("start", "_dtype")}
    described = {k: describe(v, tabulate, part) for k, v in kept.items()}
    return described | {"class": type(part).__name__}


def _digest(tensor: Tensor) -> str:
    rounded = tensor.detach().float().cpu() + 0.0  # the sum drops the sign of a zero
    return f"{tuple(tensor.shape)} {hashlib.sha256(rounded.numpy().tobytes()).hexdigest()}"


# Probing functions.


def probe_points(chart: Chart) -> Tensor:
    """A few points y of a set, the same at every call."""
    return chart.embed(chart.sample(_PROBE_POINTS, seeded_generator()))


def scattered(count: int, dim: int) -> Tensor:
    """Points of the unit cube that depend on no generator, and so on no version of torch.

    They are a Kronecker sequence: coordinate j of point i is the fractional part of i √(jπ).
    """
    rows = torch.arange(1, count + 1, dtype=torch.float64, device="cpu")
    columns = torch.arange(1, dim + 1, dtype=torch.float64, device="cpu")
    return rows.outer((columns * torch.pi).sqrt()).frac()


def values_of(call: Callable[[], Any]) -> Tensor | None:
    """What a user's function gives, as a vector on the CPU. None if it fails: the run says why."""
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


def values_at(f: Callable[[Tensor], Tensor], y: Tensor, max_batch: int | None) -> Tensor | None:
    """Like `values_of`, for f at the points y, in calls of at most `max_batch` of them."""
    size = int(max_batch or _PROBE_POINTS)
    return values_of(lambda: [f(batch).detach() for batch in y.split(size)])


def values_at_members(f: Callable[[Tensor], Tensor], chart: Chart, batch: int) -> Tensor | None:
    """Like `values_at`, on the whole of a finite set. None for any other set.

    In a run only one rank scores each member, so a row of data that differs could be missed.
    """
    if not chart.finite:
        return None
    numbers = torch.arange(min(chart.choices, _MOST_MEMBERS), device=chart.place.device)
    return values_at(lambda some: f(chart.embed(chart.member(some))), numbers, batch)


def tabulate_cut(place: Place, ineq: Callable[[Tensor], Tensor], box: object) -> Tensor | None:
    """With `place` bound, the `Tabulate` for sets: a Box's ineq at fixed points of that box."""
    lower = getattr(box, "_lower", None)
    upper = getattr(box, "_upper", None)
    if lower is None or upper is None:
        return None
    y = torch.lerp(lower.cpu(), upper.cpu(), scattered(_CUT_POINTS, len(lower)))
    return values_of(partial(ineq, y.to(place.dtype).to(place.device)))


# Comparing descriptions.


def difference(now: Description, other: Description, rtol: float | None = None) -> str | None:
    """The name of the first part that both descriptions have, and in which they differ.

    Tensors are taken for values of functions, whose small entries may be rounding error of the
    typical one. With `rtol`, each entry must instead agree to that share of its own size.
    """
    shared = (name for name in now if name in other)
    return next((name for name in shared if not _same(now[name], other[name], rtol)), None)


def another_problem(part: str) -> str:
    """Why a checkpoint that differs in `part` cannot be resumed."""
    return f"it belongs to another problem (it differs in {part})"


def require_as_first(group: Group, own: Description) -> None:
    """Raise ValueError on every rank, unless all have the first one's description."""
    require_no_difference(group, difference(own, group.as_first(own)))


def require_no_difference(group: Group, own: str | None) -> None:
    """`own` is the part in which this rank's problem differs from the first rank's, if any."""
    for rank, part in enumerate(group.from_all(own)):
        if part is not None:
            raise ValueError(
                f"the ranks have different problems: rank {rank} differs from rank 0 in {part}. "
                "Give every rank the same problem and the same data, and draw anything random "
                "in them from the same seed."
            )


def _same(a: Any, b: Any, rtol: float | None) -> bool:
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return isinstance(a, Tensor) and isinstance(b, Tensor) and _same_tensors(a, b, rtol)
    if isinstance(a, dict) and isinstance(b, dict):
        return difference(a, b, rtol) is None
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(_same(x, y, rtol) for x, y in zip(a, b, strict=True))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return _same_numbers(a, b)
    return bool(a == b)


def _same_numbers(a: float, b: float) -> bool:
    if isinstance(a, int) and isinstance(b, int):  # sizes and indices are never rounded
        return a == b
    if math.isnan(a) and math.isnan(b):
        return True
    return a == b or abs(a - b) < SAME_DATA * min(abs(a), abs(b))


def _same_tensors(a: Tensor, b: Tensor, rtol: float | None) -> bool:
    if a.shape != b.shape:
        return False
    typical = 0.0
    if rtol is None:
        rtol = max(_SAME_VALUES.get(side.dtype, _SAME_VALUES[torch.float32]) for side in (a, b))
        if a.numel():
            typical = float(a.cpu().double().abs().nanmedian().nan_to_num(0, 0))
    return a.cpu().double().allclose(b.cpu().double(), rtol, rtol * typical, equal_nan=True)
