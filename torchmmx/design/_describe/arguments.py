"""Users' values as numbers, ranges and tensors, or an error that names the argument."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_SYMMETRY_RTOL, _SYMMETRY_ATOL = 1e-6, 1e-7  # a matrix may have been computed in float32


def as_number(name: str, value: Any) -> float:
    try:
        if isinstance(value, (str, bytes, bool)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def as_numbers(name: str, value: object, repeat: int | None = None) -> tuple[float, ...]:
    """A sequence of finite floats; with `repeat`, exactly that many, or one that stands for all."""
    entries = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        if repeat is None:
            raise TypeError(f"{name} must be a list of numbers, not {value!r}")
        return (as_number(name, entries),) * repeat
    if repeat is not None and len(entries) != repeat:
        raise ValueError(f"{name} has {len(entries)} entries; give one number, or {repeat}")
    return tuple(as_number(f"each entry of {name}", entry) for entry in entries)


def as_range(name: str, pair: object, floor: float = -math.inf) -> tuple[float, float]:
    """(least, most), where None or an infinity leaves that side open."""
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (least, most), either may be None; got {pair!r}")
    least = floor if pair[0] in (None, -math.inf) else as_number(name, pair[0])
    most = math.inf if pair[1] in (None, math.inf) else as_number(name, pair[1])
    if least < floor:
        raise ValueError(f"{name} cannot start below {floor:g}; got {pair!r}")
    if least > most:
        raise ValueError(f"{name} is reversed; write it as (least, most), not {pair!r}")
    return least, most


def as_times(name: str, value: object) -> tuple[float, ...]:
    times = as_numbers(name, value)
    if any(time < 0 for time in times):
        raise ValueError(f"{name} cannot be negative: an experiment starts at time 0")
    return times


def symmetric_matrix(name: str, value: object, like: Tensor) -> tuple[Tensor, Tensor]:
    """A checked symmetric matrix as (C, d), with unit diagonal in C and the matrix d C d."""
    matrix = as_tensor(name, value, like)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(matrix.shape)}")
    scale = matrix.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    unit = matrix / scale / scale[:, None]
    if not torch.allclose(unit, unit.T, rtol=_SYMMETRY_RTOL, atol=_SYMMETRY_ATOL):
        raise ValueError(f"{name} is not symmetric: entry (i, j) must equal entry (j, i)")
    return (unit + unit.T) / 2, scale


def as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or a list of numbers, not {value!r}") from None
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    return tensor.clone()
