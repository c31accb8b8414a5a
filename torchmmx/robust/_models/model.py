"""Borrowing the caller's model for a search, and handing it back as it was."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only

Model = Callable[..., Any]
SideInputs = Mapping[str, Any] | None

ROW_ERRORS = (RuntimeError, ValueError, IndexError, AssertionError)
"""What a model may raise if it holds a side input of its own, and is given other rows."""

_DEPTH = 4  # enough for a lambda around a method of an object that holds the network


@dataclass(frozen=True)
class Forward:
    """A model with the side inputs of one batch, as a function of the inputs alone."""

    model: Model
    dtype: torch.dtype
    count: int
    side_inputs: dict[str, Any]

    @classmethod
    def of(cls, model: Model, inputs: Tensor, side_inputs: SideInputs) -> "Forward":
        if not callable(model):
            raise TypeError(f"model must be an nn.Module or a function, not {type(model).__name__}")
        if not isinstance(side_inputs, Mapping | None):
            raise TypeError(
                "side_inputs must be a dict of the model's keyword arguments, such as "
                f'{{"attention_mask": mask}}, not {type(side_inputs).__name__}'
            )
        return cls(model, inputs.dtype, len(inputs), dict(side_inputs or {}))

    def __call__(self, inputs: Tensor) -> Any:
        # A copy, since a first layer may work in place.
        outputs = self.model(inputs.to(self.dtype, copy=True), **self.side_inputs)
        if len(inputs) == 1 and isinstance(outputs, Tensor) and outputs.shape[:1] != (1,):
            return outputs[None]  # squeeze() took the batch dimension too
        return outputs

    def __getitem__(self, rows: Tensor) -> "Forward":
        """The same for some rows. A side input with no row for each example is shared by all."""

        def follow(side: Tensor) -> Tensor:
            return side[rows.to(side.device)] if side.shape[:1] == (self.count,) else side

        side_inputs = tree_map_only(Tensor, follow, self.side_inputs)
        return replace(self, count=len(rows), side_inputs=side_inputs)


@contextmanager
def borrowed(forward: Forward) -> Iterator[Forward]:
    """Yield the model for a search: in eval mode, local to this rank, and with autograd on."""
    with in_eval_mode(forward.model), torch.inference_mode(False), torch.enable_grad():
        # Copies, since autograd cannot save a tensor that was made in inference mode.
        side = tree_map_only(Tensor, lambda each: each.detach().clone(), forward.side_inputs)
        try:
            yield replace(forward, model=without_ddp(forward.model), side_inputs=side)
        finally:
            # Torch 2.4 keeps the weights that a pass without grad has cast, and then trains none.
            torch.clear_autocast_cache()


@contextmanager
def in_eval_mode(model: Model) -> Iterator[None]:
    """Hold in eval mode every module that ``model`` is, names or calls."""
    held: set[int] = set()
    thread = threading.get_ident()

    def change(module: nn.Module, **settings: object) -> None:
        for name, value in settings.items():
            undo.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)

    def hold(root: nn.Module, _: object = None) -> None:
        if id(root) in held or threading.get_ident() != thread:
            return
        # Flags are set one by one because train() recurses, and subclasses give it side effects.
        for module in root.modules():
            held.add(id(module))
            if isinstance(module, nn.RNNBase):
                # cuDNN differentiates a recurrent layer only in training mode.
                change(module, training=True, dropout=0.0)
            elif module.training:
                change(module, training=False)
            if isinstance(module, DistributedDataParallel):
                # Inside a function the wrapper cannot be bypassed, only kept from communicating.
                change(module, require_backward_grad_sync=False, require_forward_param_sync=False)

    with ExitStack() as undo:
        named = find_modules(model)
        for module in named:
            hold(module)
        # A function can reach a module in ways that its code does not show. A global hook sees
        # those, but torch.compile warns of one.
        compiled = any(hasattr(module, "_orig_mod") for module in named)
        if not (isinstance(model, nn.Module) or compiled or hasattr(model, "get_compiler_config")):
            undo.enter_context(register_module_forward_pre_hook(hold))
        yield


def device_of(model: Model) -> torch.device | None:
    """Where the model's tensors are, or None if that is not known."""
    firsts = (next(chain(m.parameters(), m.buffers()), None) for m in find_modules(model))
    devices = {tensor.device for tensor in firsts if tensor is not None}
    return devices.pop() if len(devices) == 1 else None


def without_ddp(model: Model) -> Model:
    """A search is local to its rank: through DDP, each pass would wait for the other ranks."""
    uncompiled = getattr(model, "_orig_mod", model)
    return uncompiled.module if isinstance(uncompiled, DistributedDataParallel) else model


def find_modules(model: object) -> list[nn.Module]:
    """The model if it is a module, else those that it names: in a closure, a global or `self`."""
    seen: dict[int, object] = {}
    names: set[str] = set()
    level = [model]
    for _ in range(1 + _DEPTH):
        level = [thing for thing in level if id(thing) not in seen]
        seen |= {id(thing): thing for thing in level}
        level = [held for thing in level for held in _held_by(thing, names)]
    return [thing for thing in seen.values() if isinstance(thing, nn.Module)]


def _held_by(thing: object, names: set[str]) -> Iterator[object]:
    """What ``thing`` refers to. Of attributes, only those count that the code so far ``names``."""
    if isinstance(thing, MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, partial):
        yield from (thing.func, *thing.args, *thing.keywords.values())
    elif isinstance(thing, FunctionType):
        used = thing.__code__.co_names
        names.update(used)
        yield from (thing.__globals__[name] for name in used if name in thing.__globals__)
        yield from thing.__defaults__ or ()
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                yield cell.cell_contents
    elif not isinstance(thing, nn.Module | type | ModuleType):
        for name, value in getattr(thing, "__dict__", {}).items():
            if name in names or isinstance(value, nn.Module):
                yield value
