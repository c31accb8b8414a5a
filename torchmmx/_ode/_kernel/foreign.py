"""Functions with no code of their own in the kernel: the C library's, and torch's rarer ones."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._model import Ref, gradients
from .lanes import Lanes

# An exception cannot cross machine code, so it waits here until the kernel returns.
_raised = threading.local()


@cache
def libm_address(name: str) -> int:
    library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    return ctypes.cast(library[name], ctypes.c_void_p).value or 0


def raise_pending() -> None:
    """Raise the exception of a `TorchFunction` in this thread's last call of a kernel, if any."""
    if (error := vars(_raised).pop("error", None)) is not None:
        raise error


@dataclass(frozen=True)
class TorchFunction:
    """An elementwise function of torch's, such as a Bessel function, or a derivative of one.

    Each use is a call back into Python, which is many times slower than the kernel's own code.
    """

    function: Callable[..., Tensor]
    args: tuple[Hashable, ...]  # with Ref(k) for the k-th operand
    kwargs: tuple[tuple[str, Hashable], ...]
    differentiated: tuple[int, ...] = ()  # the operand of each derivative taken

    def derivative(self, operand: int) -> TorchFunction:
        return replace(self, differentiated=tuple(sorted((*self.differentiated, operand))))

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """The value in each lane, from the operands as (operands, lanes)."""
        with torch.inference_mode(False), torch.enable_grad():
            rows = [torch.from_numpy(row.copy()) for row in table]
            for operand in self.differentiated:
                rows[operand].requires_grad_()
            args = (rows[a.number] if isinstance(a, Ref) else a for a in self.args)
            result = self.function(*args, **dict(self.kwargs))
            for operand in self.differentiated:
                (result,) = gradients(result.sum(), [rows[operand]], keep_graph=True)
            return result.detach().numpy()

    def emit(self, *operands: Lanes) -> Lanes:
        """Write a callback, which gets the operands in an array and leaves its result first."""
        code = operands[0].code
        shape = len(operands), code.width
        exchanged = code.array(len(operands))

        @ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))
        def overwrite_first(pointer: ctypes._Pointer[ctypes.c_double]) -> None:
            table = np.ctypeslib.as_array(pointer, shape)
            try:
                table[0] = np.nan if hasattr(_raised, "error") else self(table)
            except BaseException as error:
                table[0] = np.nan
                _raised.error = error

        code.referenced.append(overwrite_first)
        for place, operand in enumerate(operands):
            exchanged[place] = operand
        exchanged.hand_to(ctypes.cast(overwrite_first, ctypes.c_void_p).value or 0)
        return exchanged[0]
