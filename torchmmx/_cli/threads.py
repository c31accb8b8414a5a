"""How many threads torch gets during a command."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .loading import Arguments

VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")

LARGE = 10_000
"""Numbers in x0, or in a network, from which a problem keeps all of torch's threads. In a smaller
one they have little to share, and spin while they wait, which on a busy machine stalls the run."""


@contextmanager
def with_threads(build: Callable[[], Arguments]) -> Iterator[Arguments]:
    """Yield a problem's arguments, with one thread if it is small and the user has not chosen.

    The choice rests on no timing, so a resumed run makes it again and rounds as the first did.
    """
    before = torch.get_num_threads()
    try:
        with _noting_choices() as choices:
            arguments = build()
        chosen = choices or any(os.environ.get(name) for name in VARIABLES)
        if not chosen and _size([arguments.get(key) for key in ("x0", "f", "experiment")]) < LARGE:
            torch.set_num_threads(1)
        yield arguments
    finally:
        if torch.get_num_threads() != before:
            torch.set_num_threads(before)


@contextmanager
def _noting_choices() -> Iterator[list[int]]:
    """Record calls of torch.set_num_threads: one that sets the default count leaves no trace."""
    choices, original = list[int](), torch.set_num_threads

    def noted(count: int, /) -> None:
        original(count)
        choices.append(count)

    vars(torch)["set_num_threads"] = noted
    try:
        yield choices
    finally:
        vars(torch)["set_num_threads"] = original


def _size(part: object) -> int:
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
