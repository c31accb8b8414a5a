"""Apple's MPS lacks some of torch's operations, such as `lu_solve`, and each release others."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


class HostFallback(TorchFunctionMode):
    """Runs on the CPU any operation that the device refuses."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        try:
            return func(*args, **kwargs or {})
        except NotImplementedError:
            if func in (torch.autograd.grad, Tensor.backward):  # their graphs cannot be moved
                raise
        moved, named = tree_map_only(Tensor, Tensor.cpu, (args, kwargs or {}))
        result = func(*moved, **named)
        if moved and result is moved[0]:  # it worked in place
            return args[0].copy_(result)
        return tree_map_only(Tensor, lambda tensor: tensor.to(self._device), result)


def completed(device: torch.device) -> AbstractContextManager[object]:
    """Inside this block, every operation works on `device`."""
    return HostFallback(device) if device.type == "mps" else nullcontext()
