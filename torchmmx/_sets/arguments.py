"""Turning what a caller passes into checked tensors."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

_MAX_EFFORT = 100  # beyond this, memory and not the effort would bound the search


def numbers(value: object, name: str) -> Tensor:
    """A float64 copy of `value` on the CPU, without NaN."""
    if isinstance(value, Tensor) and value.is_meta:
        raise ValueError(f"{name} is on the meta device: put it on the device of x0.")
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a number, a list of numbers or a tensor ({error})."
        ) from None
    if tensor.isnan().any():
        raise ValueError(f"{name} contains NaN: give a number for every entry.")
    return tensor


def finite(value: object, name: str, ndim: int | None = None) -> Tensor:
    """Like `numbers`, and neither empty, infinite nor of more than `ndim` dimensions."""
    tensor = numbers(value, name)
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: give at least one number.")
    if tensor.isinf().any():
        raise ValueError(f"{name} is infinite, but the set must be bounded: give finite numbers.")
    if ndim is not None and tensor.ndim > ndim:
        wanted = ("one number", "a vector (flatten it, and reshape y inside f)", "a matrix")[ndim]
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must be {wanted}.")
    return tensor


def whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def refuse_over(name: str, size: int, most: int, remedy: str) -> None:
    if size > most:
        raise ValueError(f"{name} is {size:,}, over the limit of {most:,}: {remedy}.")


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


def check_device(found: torch.device, wanted: torch.device, name: str) -> None:
    if found != wanted:
        raise ValueError(
            f"mixed devices: {name} is on {found} but x is on {wanted}. "
            f"Move it with .to({str(wanted)!r})."
        )
