"""Calls the user's model during a search, and leaves the model as it was.

A model is an `nn.Module` or any function of a batch of inputs. A search needs it in eval mode, so
for a function `find_modules` first looks for the modules that it uses.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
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

from torchmmx._ranks import in_group

from .buffers import LentBuffers

Model = Callable[..., Any]
SideInputs = Mapping[str, Any] | None
"""Keyword arguments of the model that are not perturbed, such as an attention mask."""

ROW_ERRORS = (RuntimeError, ValueError, IndexError, AssertionError)
"""What a model may raise on a batch that it did not expect.

For example, a closure that holds a mask for one batch fails on a subset of the batch's rows.
"""

# References that `find_modules` follows in a row. This is enough for a lambda around a method of
# an object that holds the network.
_MAX_DEPTH = 4


@dataclass(frozen=True)
class Forward:
    """A model with the side inputs of one batch, as a function of the inputs alone."""

    model: Model
    dtype: torch.dtype  # of the user's inputs, to which perturbed inputs are cast
    batch_size: int
    side_inputs: dict[str, Any]
    buffers: Sequence[LentBuffers] = ()  # of a borrowed model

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

    @property
    def is_sharded(self) -> bool:
        """Whether FSDP2 holds the model, so that every rank must make the same passes."""
        roots = find_modules(self.model) if in_group() else []
        return any(hasattr(module, "unshard") for root in roots for module in root.modules())

    def __call__(self, inputs: Tensor) -> Any:
        for lent in self.buffers:
            lent.rewind()
        # A copy, since a first layer may work in place.
        outputs = self.model(inputs.to(self.dtype, copy=True), **self.side_inputs)
        if len(inputs) == 1 and isinstance(outputs, Tensor) and outputs.shape[:1] != (1,):
            return outputs[None]  # the model's squeeze() removed the batch dimension too
        return outputs

    def __getitem__(self, rows: Tensor) -> "Forward":
        """The same function for the examples numbered ``rows``.

        A side input with a row for each example is indexed. Any other is shared by all examples.
        """

        def select(side: Tensor) -> Tensor:
            has_rows = side.shape[:1] == (self.batch_size,)
            return side[rows.to(side.device)] if has_rows else side

        side_inputs = tree_map_only(Tensor, select, self.side_inputs)
        return replace(self, batch_size=len(rows), side_inputs=side_inputs)


@contextmanager
def borrowed(forward: Forward) -> Iterator[Forward]:
    """Yield the model for a search: in eval mode, local to this rank, and with autograd on."""
    with searchable(forward.model) as buffers:
        # Copies, since autograd cannot save a tensor that was made in inference mode.
        side = tree_map_only(Tensor, lambda each: each.detach().clone(), forward.side_inputs)
        yield replace(forward, model=without_ddp(forward.model), side_inputs=side, buffers=buffers)


@contextmanager
def searchable(model: Model) -> Iterator[list[LentBuffers]]:
    """`in_eval_mode`, with autograd on whatever the caller's mode is."""
    with in_eval_mode(model) as buffers, torch.inference_mode(False), torch.enable_grad():
        try:
            yield buffers
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            raise RuntimeError(
                "the search needs autograd, which cannot use a tensor that was made under "
                "inference_mode, and the model, loss, transform or f holds one; use no_grad "
                "instead (in Lightning, Trainer(inference_mode=False)), or clone() that tensor "
                "where it is used"
            ) from error
        finally:
            # Torch 2.4's autocast caches the weights that it cast in a pass without grad. The
            # training pass would reuse them, and no gradient would reach the parameters.
            torch.clear_autocast_cache()


@contextmanager
def in_eval_mode(model: Model) -> Iterator[list[LentBuffers]]:
    """Hold in eval mode every module that ``model`` is, refers to or calls, and then restore it.

    The modules work on copies of their buffers. The yielded list of these grows as more are found.
    """
    held: set[int] = set()
    buffers: list[LentBuffers] = []
    thread = threading.get_ident()

    def change(module: nn.Module, **settings: object) -> None:
        for name, value in settings.items():
            undo.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)

    def hold(root: nn.Module, _: object = None) -> None:
        # As a global hook, this also sees the modules that other threads call.
        if id(root) in held or threading.get_ident() != thread:
            return
        # Flags are set one by one because train() recurses, and subclasses give it side effects.
        for module in [each for each in root.modules() if id(each) not in held]:
            held.add(id(module))
            if isinstance(module, nn.RNNBase):
                # cuDNN differentiates a recurrent layer only in training mode.
                change(module, training=True, dropout=0.0)
            elif module.training:
                change(module, training=False)
            if isinstance(module, DistributedDataParallel):
                # Inside a function the wrapper cannot be bypassed, only kept from communicating.
                change(module, require_backward_grad_sync=False, require_forward_param_sync=False)
            if LentBuffers.applies_to(module):
                buffers.append(LentBuffers(module))
                undo.callback(buffers[-1].give_back)

    with ExitStack() as undo:
        modules = find_modules(model)
        for module in modules:
            hold(module)
        # A function can reach a module in ways that its code does not show. A global hook sees
        # those, but torch.compile warns of one.
        uses_compiled_module = any(hasattr(module, "_orig_mod") for module in modules)
        is_compiled = uses_compiled_module or hasattr(model, "get_compiler_config")
        if not isinstance(model, nn.Module) and not is_compiled:
            undo.enter_context(register_module_forward_pre_hook(hold))
        yield buffers


def device_of(model: Model) -> torch.device | None:
    """The device of the first tensor of the model's modules; None if there is none or several."""
    devices = set()
    for module in find_modules(model):
        first = next(chain(module.parameters(), module.buffers()), None)
        if first is not None:
            devices.add(first.device)
    return devices.pop() if len(devices) == 1 else None


def without_ddp(model: Model) -> Model:
    """The module inside a DDP wrapper, through which each pass would wait for the other ranks."""
    uncompiled = getattr(model, "_orig_mod", model)
    return uncompiled.module if isinstance(uncompiled, DistributedDataParallel) else model


def find_modules(model: object) -> list[nn.Module]:
    """The model if it is a module, or else those in its closure, its globals or its ``self``.

    This is a breadth-first search of Python's references, which does not look inside modules.
    """
    seen: dict[int, object] = {}
    used_names: set[str] = set()
    frontier = [model]
    for _ in range(1 + _MAX_DEPTH):
        unseen = [thing for thing in frontier if id(thing) not in seen]
        frontier = []
        for thing in unseen:
            seen[id(thing)] = thing
            if isinstance(thing, FunctionType):
                used_names.update(thing.__code__.co_names)
            frontier += _references(thing, used_names)
    return [thing for thing in seen.values() if isinstance(thing, nn.Module)]


def _references(thing: object, used_names: set[str]) -> list[object]:
    """The objects that ``thing`` refers to, and through which it may reach a module.

    An attribute counts if it is a module, or among the ``used_names`` of the code seen so far.
    """
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, FunctionType):
        return _function_references(thing)
    if isinstance(thing, nn.Module | type | ModuleType):
        return []
    attributes = getattr(thing, "__dict__", {}).items()
    return [
        value for name, value in attributes if name in used_names or isinstance(value, nn.Module)
    ]


def _function_references(function: FunctionType) -> list[object]:
    """The globals that a function uses, its default arguments and its closure."""
    scope = function.__globals__
    references = [scope[name] for name in function.__code__.co_names if name in scope]
    references += function.__defaults__ or ()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable is not assigned yet
            references.append(cell.cell_contents)
    return references
