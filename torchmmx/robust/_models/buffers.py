"""Keeps a search from changing a module's buffers.

Eval mode is not enough: a quantiser's observer, for one, moves its scale in every call.
"""

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


class LentBuffers:
    """Gives one module copies of its buffers to work on, until `give_back`.

    The originals are never written to, so a graph that has saved them stays valid. If the module
    changes a buffer, its plain attributes are put back too, since they may describe that buffer,
    as the length of a cache does.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._originals = dict(module._buffers.items())
        self._attributes = dict(vars(module))
        self._lent: dict[str, tuple[Tensor | None, int | None]] = {}
        self._lend()

    @staticmethod
    def applies_to(module: nn.Module) -> bool:
        """Whether it has buffers. Those of a lazy module are yet to be made, by its first call."""
        buffers = [buffer for _, buffer in module._buffers.items()]
        return bool(buffers) and not any(is_lazy(each) for each in buffers if each is not None)

    def rewind(self) -> None:
        """Undo what a call has changed, so that the next one meets the same module."""
        if self._has_changed():
            vars(self._module).update(self._attributes)
            self._lend()

    def give_back(self) -> None:
        if self._has_changed():
            vars(self._module).update(self._attributes)
        for name, original in self._originals.items():
            self._module._buffers[name] = original

    def _lend(self) -> None:
        for name, original in self._originals.items():
            with torch.inference_mode(False):  # a tensor made in that mode counts no writes
                copy = None if original is None else original.clone()
            self._module._buffers[name] = copy
            self._lent[name] = copy, _writes(copy)

    def _has_changed(self) -> bool:
        """Whether a buffer was replaced or written to. This does not wait for the device."""
        return any(
            self._module._buffers[name] is not copy or _writes(copy) != writes
            for name, (copy, writes) in self._lent.items()
        )


def _writes(buffer: Tensor | None) -> int | None:
    return None if buffer is None else buffer._version
