"""Finding the inputs, the targets and the side inputs in a loader's batch."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ._checks import unpacked
from ._model import Model, SideInputs, device_of, in_eval_mode, without_ddp

Unpack = Callable[[Any], tuple[Tensor, Tensor] | tuple[Tensor, Tensor, SideInputs]]

_TARGETS = ("labels", "label", "targets", "target", "y")
_INPUTS = ("pixel_values", "inputs_embeds", "input_values", "inputs", "input", "image", "x")
_REMEDY = "pass unpack=lambda batch: (inputs, targets, side_inputs)"


def read_batch(
    model: Model, batch: object, unpack: Unpack | None
) -> tuple[Model, Tensor, Tensor, SideInputs]:
    """The function to attack, and its inputs, targets and side inputs on the model's device."""
    device = device_of(model)

    def moved(tree: Any) -> Any:
        return tree_map_only(Tensor, lambda part: part.to(device), tree)

    if unpack is not None:
        # It may run a part of the model, such as an embedding with dropout.
        with in_eval_mode(model), in_eval_mode(unpack):
            parts = unpack(moved(batch))
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError(
                "unpack must return (inputs, targets) or (inputs, targets, side_inputs)"
            )
        inputs, targets, side_inputs = (*parts, None)[:3]
        side_inputs = dict(side_inputs) if isinstance(side_inputs, Mapping) else side_inputs
        return model, *moved((inputs, targets, side_inputs))
    if isinstance(batch, Mapping):
        return _read_dict(without_ddp(model), moved(dict(batch)))
    inputs, targets = unpacked(batch, ("inputs", "targets"), device)
    return model, inputs, targets, None


def _read_dict(model: Model, batch: dict[str, Any]) -> tuple[Model, Tensor, Tensor, SideInputs]:
    """The other entries are side inputs, as far as the model takes them."""
    target = next((key for key in _TARGETS if key in batch), None)
    rest = {key: value for key, value in batch.items() if key not in _TARGETS}
    floats = [
        k for k, value in rest.items() if isinstance(value, Tensor) and value.is_floating_point()
    ]
    named = [key for key in _INPUTS if key in floats] or floats
    if target is None or len(named) != 1:
        raise TypeError(f"cannot tell the inputs and the targets among {list(batch)}; {_REMEDY}")
    key, inputs = named[0], rest.pop(named[0])
    uncompiled = getattr(model, "_orig_mod", model)
    function = uncompiled.forward if isinstance(uncompiled, nn.Module) else uncompiled
    parameters = inspect.signature(function).parameters
    later = list(parameters)[1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    side_inputs = {
        name: value
        for name, value in rest.items()
        if name in later or (takes_any and isinstance(value, Tensor))
    }
    if key in later:  # as `inputs_embeds` is, after `input_ids`
        return (lambda x, **side: model(**{key: x}, **side)), inputs, batch[target], side_inputs
    return model, inputs, batch[target], side_inputs
