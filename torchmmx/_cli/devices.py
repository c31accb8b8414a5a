"""Checking ``--device``, and building a problem there."""

import os
from collections.abc import Mapping
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from torchmmx.problems import Entry

from .loading import Arguments


def choose_device(name: str | None) -> torch.device | None:
    if name is None:
        return None
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"--device {name} is no device; try cpu, cuda, cuda:1 or mps") from None
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type, None)
    # In torch 2.4 only torch.backends knows whether there is an MPS device.
    available = getattr(backend, "is_available", None)
    if available is None and device.type == "mps":
        available = torch.backends.mps.is_available
    if backend is None or available is None or not available():
        raise ValueError(
            f"--device {name}: PyTorch {torch.__version__} finds no {device.type.upper()} device. "
            "Use --device cpu, or install a PyTorch build and a driver that support one."
        )
    # Under torchrun each rank takes its own GPU.
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= backend.device_count():
        raise ValueError(
            f"--device {name}: there is no {device.type}:{index}, as this machine has "
            f"{backend.device_count()}. Choose a lower index, or start fewer ranks."
        )
    return torch.device(device.type, index)


def build(entry: Entry, device: torch.device | None, seed: int) -> Arguments:
    """The problem's arguments. Seeded, so that every rank and every resume builds the same."""
    if device is not None and device.type == "mps" and _needs_float64(build(entry, None, seed)):
        raise ValueError(
            f"--device mps: {entry.name} is in float64, which MPS lacks. Use --device cpu or "
            "cuda, or give x0 in float32 (experiment design always needs float64)."
        )
    with torch.random.fork_rng(devices=[]), device or nullcontext():
        torch.manual_seed(seed)
        arguments = entry.problem()
    if device is None:
        return arguments
    if is_design(arguments):
        return arguments | {"device": device}
    # Tensors that came from NumPy or from a file ignore the default device.
    return arguments | {
        key: _moved(arguments[key], device) for key in ("f", "x0") if key in arguments
    }


def is_design(arguments: Arguments) -> bool:
    return "experiment" in arguments


def _needs_float64(arguments: Arguments) -> bool:
    x0 = arguments.get("x0")
    parts = x0.state_dict() if isinstance(x0, nn.Module) else x0
    tensors = parts.values() if isinstance(parts, Mapping) else [parts]
    return is_design(arguments) or any(getattr(t, "dtype", None) == torch.float64 for t in tensors)


def _moved(value: object, device: torch.device) -> object:
    if isinstance(value, Mapping):
        return {key: _moved(part, device) for key, part in value.items()}
    return value.to(device) if isinstance(value, Tensor | nn.Module) else value
