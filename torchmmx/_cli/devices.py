"""Where a problem runs: on the device that ``--device`` names, and on how many threads."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torchmmx._threads import torch_on_one_thread
from torchmmx.problems import Entry

from .loading import Arguments, is_design

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")

LARGE_PROBLEM = 10_000
"""Numbers in x0, or in a network, from which a problem keeps all of torch's threads. In a smaller
one they have little to share, and spin while they wait, which on a busy machine stalls the run."""


def choose_device(name: str | None) -> torch.device | None:
    """The device that ``--device`` names, checked to exist; None without that flag."""
    if name is None:
        return None
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"--device {name} is no device; try cpu, cuda, cuda:1 or mps") from None
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type, None)
    if backend is None or not _is_available(device.type):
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


def _is_available(kind: str) -> bool:
    # In torch 2.4 only torch.backends knows whether there is an MPS device.
    fallback = torch.backends.mps.is_available if kind == "mps" else lambda: False
    return getattr(getattr(torch, kind), "is_available", fallback)()


def _build(entry: Entry, device: torch.device | None, seed: int) -> Arguments:
    """The problem's arguments. Seeded, so that every rank and every resume builds the same."""
    if device is not None and device.type == "mps" and _needs_float64(_build(entry, None, seed)):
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


def _needs_float64(arguments: Arguments) -> bool:
    x0 = arguments.get("x0")
    parts = x0.state_dict() if isinstance(x0, nn.Module) else x0
    tensors = parts.values() if isinstance(parts, Mapping) else [parts]
    return is_design(arguments) or any(getattr(t, "dtype", None) == torch.float64 for t in tensors)


def _moved(value: object, device: torch.device) -> object:
    if isinstance(value, Mapping):
        return {key: _moved(part, device) for key, part in value.items()}
    return value.to(device) if isinstance(value, Tensor | nn.Module) else value


@contextmanager
def built_problem(entry: Entry, device: torch.device | None, seed: int) -> Iterator[Arguments]:
    """Yield a problem's arguments, built on `device`. While the context is open, torch has one
    thread if the problem is small and the user has not chosen a number.

    The choice depends on no timing, so a resumed run makes the same one and rounds alike.
    """
    before = torch.get_num_threads()
    try:
        with _noting_choices() as choices:
            arguments = _build(entry, device, seed)
        user_has_chosen = choices or any(os.environ.get(name) for name in THREAD_VARIABLES)
        parts = [arguments.get(key) for key in ("x0", "f", "experiment")]
        keeps_threads = user_has_chosen or _size(parts) >= LARGE_PROBLEM
        with nullcontext() if keeps_threads else torch_on_one_thread():
            yield arguments
    finally:
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


@contextmanager
def _noting_choices() -> Iterator[list[int]]:
    """Record the calls of torch.set_num_threads. Comparing the count before and after would miss a
    problem file that asks for the default count."""
    choices: list[int] = []
    original = torch.set_num_threads

    def noted(count: int, /) -> None:
        original(count)
        choices.append(count)

    vars(torch)["set_num_threads"] = noted
    try:
        yield choices
    finally:
        vars(torch)["set_num_threads"] = original


def _size(part: object) -> int:
    """How many numbers an argument holds. A function or an experiment counts by its `model`."""
    if isinstance(part, Tensor):
        return part.numel()
    if isinstance(part, nn.Module):
        return _size([*part.parameters(), *part.buffers()])
    if isinstance(part, Mapping):
        return _size(list(part.values()))
    if isinstance(part, list | tuple):
        return sum(map(_size, part))
    if isinstance(part, int | float):
        return 1
    model = getattr(part, "model", None)
    return _size(model) if isinstance(model, nn.Module) else 0
