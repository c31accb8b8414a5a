"""Checks of what callers pass, whose errors name the argument and the remedy.

Each takes the value and then the name by which the caller knows it. Those named `check_` or
`refuse_` only raise, and the others return the value in the form that we compute with.
"""

import math
import operator
import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MAX_EFFORT = 100  # beyond this, memory and not the effort would bound the search

# These apply to a matrix that is scaled to a unit diagonal, and may have been computed in float32.
_SYMMETRY_RTOL = 1e-6  # a few roundings of an entry in float32
_SYMMETRY_ATOL = 1e-7  # the same for an entry that should be zero
_NEGATIVE_EIGENVALUE = -1e-6  # float32 rounding can take a zero eigenvalue down to this
_ZERO_EIGENVALUE = 1e-14  # anything smaller is float64 rounding

_GIB = 2**30
_ASSUMED_MEMORY = 16 * _GIB  # where the system does not tell
_BYTES_PER_ENTRY = 4 * 8  # an iteration holds four float64 copies of a matrix at once


# Single numbers.


def whole(value: Any, name: str, least: int) -> int:
    """An integer from `least` up, which may come from NumPy or torch, but is no bool."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise _not_an_integer(value, name) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def check_count(value: object, name: str, least: int) -> None:
    """Like `whole`, for a caller that keeps `value` as it is, and so cannot take a tensor.

    A bool passes here, since released functions accept False for 0.
    """
    if not isinstance(value, Integral):
        raise _not_an_integer(value, name)
    whole(int(value), name, least)


def _not_an_integer(value: object, name: str) -> TypeError:
    return TypeError(f"{name} must be an integer, not {type(value).__name__}.")


def refuse_over(size: int, name: str, most: int, remedy: str) -> None:
    if size > most:
        raise ValueError(f"{name} is {size:,}, over the limit of {most:,}: {remedy}.")


def refuse_beyond_memory(entries: int, what: str, device: torch.device, remedy: str) -> None:
    """Refuse dense matrices with this many entries, if the solver's copies of them cannot fit."""
    if device.type == "cuda":
        present = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        present = _ASSUMED_MEMORY
    needed = _BYTES_PER_ENTRY * entries
    if needed > present:
        raise ValueError(
            f"{what} needs {needed / _GIB:.0f} GiB, and the device has {present / _GIB:.0f} GiB of "
            f"memory. {remedy}"
        )


def as_number(value: Any, name: str) -> float:
    """A finite float, from anything that converts to one but text or a bool."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number


def check_nonnegative(value: float, name: str) -> None:
    """Refuse anything but one finite number from 0 up, which may be a tensor."""
    if not isinstance(value, Real) and not (isinstance(value, Tensor) and value.ndim == 0):
        raise TypeError(f"{name} must be one number, not {type(value).__name__}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}")


def check_tol(tol: object) -> None:
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")


def check_effort(effort: object) -> None:
    if isinstance(effort, bool) or not isinstance(effort, Real):
        raise TypeError(f"effort must be a number, not {type(effort).__name__}.")
    if not 0 < float(effort) <= _MAX_EFFORT:
        raise ValueError(
            f"effort must be above 0 and at most {_MAX_EFFORT}, not {effort!r}. The default is 1; "
            "for a still longer search, call worst_case with several seeds."
        )


# Lists and tensors.


def as_numbers(value: object, name: str, repeat: int | None = None) -> tuple[float, ...]:
    """A sequence of finite floats; with `repeat`, exactly that many, or one that stands for all."""
    entries = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        if repeat is None:
            raise TypeError(f"{name} must be a list of numbers, not {value!r}")
        return (as_number(entries, name),) * repeat
    if repeat is not None and len(entries) != repeat:
        raise ValueError(f"{name} has {len(entries)} entries; give one number, or {repeat}")
    return tuple(as_number(entry, f"each entry of {name}") for entry in entries)


def as_tensor(value: object, name: str, like: Tensor) -> Tensor:
    """A finite copy with the dtype and device of `like`. Gradients flow back to `value`."""
    tensor = _copied(value, name, like.dtype, like.device)
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf")
    return tensor


def as_host_tensor(value: object, name: str) -> Tensor:
    """A detached float64 copy on the CPU. It may hold infinities, but no NaN."""
    if isinstance(value, Tensor):
        if value.is_meta:
            raise ValueError(f"{name} is on the meta device: put it on the device of x0.")
        value = value.detach().cpu()  # before the conversion, since MPS has no float64
    tensor = _copied(value, name, torch.float64, torch.device("cpu"))
    if tensor.isnan().any():
        raise ValueError(f"{name} contains NaN: give a number for every entry.")
    return tensor


def _copied(value: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    try:
        return torch.as_tensor(value, dtype=dtype, device=device).clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a number, a list of numbers or a tensor ({error})."
        ) from None


def check_device(found: torch.device, wanted: torch.device, name: str) -> None:
    if found != wanted:
        raise ValueError(
            f"mixed devices: {name} is on {found} but x is on {wanted}. "
            f"Move it with .to({str(wanted)!r})."
        )


def refuse_complex(values: Tensor, name: str) -> None:
    """`values` is what the user's function `name` returned."""
    if values.is_complex():
        raise TypeError(
            f"{name} returned complex numbers, which have no order. Return a real quantity, such "
            "as .abs() or .real."
        )


# Pairs (lower, upper).


def as_sides(pair: object, name: str, advice: str = "", optional: bool = True) -> tuple[Any, Any]:
    """The two sides of (lower, upper), with -inf or +inf wherever they say None.

    A side keeps its form: a number, a tensor, or a list or a dict of those. The caller knows which
    shapes will do. If the pair is `optional`, None stands for (None, None). `advice` ends the error
    for anything that is no pair.
    """
    if pair is None and optional:
        pair = (None, None)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        advice = advice or f"Got {pair!r}."
        raise TypeError(
            f"{name} must be a pair (lower, upper); use None for a side that is free. {advice}"
        )
    return _without_none(pair[0], -math.inf), _without_none(pair[1], math.inf)


def _without_none(side: Any, infinity: float) -> Any:
    if getattr(side, "dtype", None) == object:  # noqa: E721 (a NumPy array that can hold None)
        side = side.tolist()
    if isinstance(side, Mapping):
        return {key: _without_none(entry, infinity) for key, entry in side.items()}
    if isinstance(side, list | tuple):
        return [_without_none(entry, infinity) for entry in side]
    return infinity if side is None else side


def as_range(pair: object, name: str, floor: float = -math.inf) -> tuple[float, float]:
    """(lower, upper) as two numbers in order. A free lower side is `floor`, the least allowed."""
    lower, upper = as_sides(pair, name, optional=False)
    lower = floor if lower == -math.inf else as_number(lower, name)
    upper = math.inf if upper == math.inf else as_number(upper, name)
    if lower < floor:
        raise ValueError(f"{name} cannot start below {floor:g}; got {pair!r}")
    if lower > upper:
        raise ValueError(f"{name} is reversed; write it as (least, most), not {pair!r}")
    return lower, upper


# Symmetric matrices.


def symmetric_matrix(value: object, name: str, like: Tensor) -> tuple[Tensor, Tensor]:
    """A symmetric matrix as C, (p, p), and d, (p,), such that it is diag(d) C diag(d).

    The diagonal of C holds only 0 and ±1, so that tests on C do not depend on units.
    """
    matrix = as_tensor(value, name, like)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(matrix.shape)}")
    scale = matrix.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    unit = matrix / scale / scale[:, None]
    if not torch.allclose(unit, unit.T, rtol=_SYMMETRY_RTOL, atol=_SYMMETRY_ATOL):
        raise ValueError(f"{name} is not symmetric: entry (i, j) must equal entry (j, i)")
    return (unit + unit.T) / 2, scale


class SemidefiniteRoot(NamedTuple):
    """The factors of R = diag(scale) · vectors · diag(lengths), where the matrix is R Rᵀ."""

    scale: Tensor  # (p,)
    vectors: Tensor  # (p, p), orthogonal
    lengths: Tensor  # (p,), exactly zero along the matrix's null space


def semidefinite_root(value: object, name: str, like: Tensor, complaint: str) -> SemidefiniteRoot:
    """A root of a matrix that may be singular, so that Cholesky's will not do.

    `complaint` follows the name in the error for a matrix with a negative eigenvalue.
    """
    unit, scale = symmetric_matrix(value, name, like)
    eigenvalues, vectors = torch.linalg.eigh(unit)
    if (eigenvalues < _NEGATIVE_EIGENVALUE).any():
        raise ValueError(f"{name} {complaint}")
    # The root of a rounding error would be large enough to pass for part of the matrix.
    eigenvalues = eigenvalues.where(eigenvalues > _ZERO_EIGENVALUE, 0)
    return SemidefiniteRoot(scale, vectors, eigenvalues.sqrt())
