"""Borrowing the caller's model for a search, and handing it back as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

Model = Callable[[Tensor], Any]


@contextmanager
def borrowed(model: Model, dtype: torch.dtype) -> Iterator[Model]:
    """Yield the model in eval mode, with autograd on, as a function that feeds it ``dtype``."""
    if not callable(model):
        raise TypeError(f"model must be an nn.Module or a function, not {type(model).__name__}")
    local = _without_ddp(model)
    modules = list(local.modules()) if isinstance(local, nn.Module) else []
    modes = [module.training for module in modules]
    try:
        # Flags are set one by one because train() recurses, and subclasses give it side effects.
        for module in modules:
            # cuDNN differentiates a recurrent layer only in training mode.
            module.training = isinstance(module, nn.RNNBase) and not module.dropout
        with torch.inference_mode(False), torch.enable_grad():
            # A copy, since a first layer may work in place.
            yield lambda inputs: local(inputs.to(dtype, copy=True))
    finally:
        # Torch 2.4 keeps the weights that a pass without grad has cast, and then trains none.
        torch.clear_autocast_cache()
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


def device_of(model: Model) -> torch.device | None:
    """Where the model's tensors are, or None if it has none."""
    tensors = chain(model.parameters(), model.buffers()) if isinstance(model, nn.Module) else ()
    return next((tensor.device for tensor in tensors), None)


def _without_ddp(model: Model) -> Model:
    """A search is local to its rank: through DDP, each pass would wait for the other ranks."""
    uncompiled = getattr(model, "_orig_mod", model)
    return uncompiled.module if isinstance(uncompiled, DistributedDataParallel) else model
