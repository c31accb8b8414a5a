"""The forms that x can take: a tensor, a dict of tensors, or a module.

The solver sees the tensors of x end to end, as one flat vector of n entries. Of a module, only the
parameters that require grad are variables. `read_bounds` lays out the bounds in the same way.
"""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchmmx._arguments import as_host_tensor, as_sides, check_device
from torchmmx._remedies import warn_caller
from torchmmx._sets import Place

_FROM_SCIPY = "For one (low, high) for each variable, as in SciPy, pass bounds=tuple(zip(*pairs))."


class VariableLayout:
    """Turns the user's x into one flat vector and back.

    Attributes:
        given: x as the user passed it.
        tensors: its variables by name. A lone tensor has the name "".
        sizes: the number of entries in each.
        place: their device, and the coarsest of their dtypes.
    """

    def __init__(self, x: object, name: str = "x0") -> None:
        self.given = x
        self.tensors = _tensors(x, name)
        self.sizes = [tensor.numel() for tensor in self.tensors.values()]
        self.place = _place(x, self.tensors, name)

    def flat(self) -> Tensor:
        """The present values of the user's tensors, (n,), in the working dtype."""
        pieces = [tensor.detach().reshape(-1) for tensor in self.tensors.values()]
        return torch.cat(pieces).to(self.place.working)

    def shaped(self, flat: Tensor) -> Any:
        """A tensor like x, or for a dict or a module a dict of them, that shares no memory."""
        shaped = {}
        for (key, like), piece in zip(self.tensors.items(), flat.split(self.sizes), strict=True):
            shaped[key] = piece.reshape(like.shape).to(like.dtype, copy=True)
        return shaped[""] if isinstance(self.given, Tensor) else shaped

    def bind(self, flat: Tensor) -> tuple[Any, list[Tensor]]:
        """x in the user's form, and the tensors in it to differentiate by."""
        if isinstance(self.given, nn.Module):
            # Written in place, so that closures and torchdiffeq's adjoint see the trial values.
            parameters = list(self.tensors.values())
            with torch.no_grad():
                for parameter, piece in zip(parameters, flat.split(self.sizes), strict=True):
                    parameter.copy_(piece.view(parameter.shape))
            return self.given, parameters
        x = self.shaped(flat)
        leaves = [x] if isinstance(x, Tensor) else x.values()
        return x, [leaf.requires_grad_() for leaf in leaves]

    def export(self, flat: Tensor) -> Any:
        """x as a result holds it: the user's own module with these values, or else a copy."""
        return self.bind(flat)[0] if isinstance(self.given, nn.Module) else self.shaped(flat)

    def bound(self, value: object, name: str, absent: float) -> Tensor:
        """One side of `bounds` as a flat vector, (n,).

        `value` applies to every tensor of x, or is a dict by their names. A tensor that the dict
        leaves out gets the bound `absent`.
        """
        if not isinstance(value, Mapping):
            value = dict.fromkeys(self.tensors, value)
        unknown = [key for key in value if key not in self.tensors]
        if unknown:
            raise ValueError(
                f"{name} names {unknown[0]!r}, which is not a variable. "
                f"The variables are {list(self.tensors)}."
            )
        pieces = []
        for key, like in self.tensors.items():
            entry = value.get(key, absent)
            side = as_host_tensor(entry, name)
            if isinstance(entry, Tensor):
                check_device(entry.device, self.place.device, name)
            try:
                pieces.append(side.expand(like.shape).reshape(-1))
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(side.shape)}, but {key or 'x0'} has shape "
                    f"{tuple(like.shape)}. Give one number, or bounds shaped like x."
                ) from None
        return self.place.put(torch.cat(pieces))

    def warn_of_batch_statistics(self) -> None:
        """Name a layer that will answer otherwise in eval mode, from its running statistics."""
        layers = self.given.named_modules() if isinstance(self.given, nn.Module) else ()
        for name, layer in layers:
            if layer.training and getattr(layer, "track_running_stats", False):
                warn_caller(
                    f"The model's {type(layer).__name__} {name!r} is in training mode, so f uses "
                    "the statistics of each batch, and the model will not have the reported value "
                    "in eval mode. Call model.eval() first, or build the layer with "
                    "track_running_stats=False."
                )
                return

    @contextmanager
    def protected(self) -> Iterator[None]:
        """Give a module its buffers back afterwards, and after an error its parameters too."""
        module = self.given if isinstance(self.given, nn.Module) else nn.Module()
        buffers = {key: buffer.clone() for key, buffer in module.named_buffers()}
        parameters = [(p, p.detach().clone()) for p in module.parameters() if p.requires_grad]
        try:
            with _uncompiled():
                yield
        except BaseException:
            _restore(parameters)
            raise
        finally:
            _restore([(b, buffers[key]) for key, b in module.named_buffers() if key in buffers])


def _uncompiled() -> AbstractContextManager[object]:
    """A context in which `torch.compile` has no effect.

    A compiled graph allows one backward pass, and the solver needs one for each row.
    """
    # Nothing has been compiled unless the compiler is loaded, and loading it takes seconds.
    loaded = "torch._dynamo" in sys.modules
    stance = getattr(torch.compiler, "set_stance", None)  # torch 2.4 has none
    return stance("force_eager") if loaded and stance else nullcontext()


def _restore(pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
    """Copy each saved value back into its tensor, if that has changed but kept its shape."""
    with torch.no_grad():
        for tensor, saved in pairs:
            if tensor.shape == saved.shape and not torch.equal(tensor, saved):
                tensor.copy_(saved)


def _tensors(x: object, name: str) -> dict[str, Tensor]:
    """The variables in x, by name."""
    if isinstance(x, Tensor):
        return {"": x}
    if isinstance(x, nn.Module):
        return {key: p for key, p in x.named_parameters() if p.requires_grad}
    if isinstance(x, Mapping) and all(isinstance(value, Tensor) for value in x.values()):
        return dict(x)
    kind = type(x).__name__ + (" with other values" if isinstance(x, Mapping) else "")
    raise TypeError(
        f"{name} must be a tensor, a dict of tensors or an nn.Module, not {kind}. "
        "Wrap numbers in torch.tensor(..., dtype=torch.float64)."
    )


def _place(x: object, tensors: dict[str, Tensor], name: str) -> Place:
    """The one device of the variables, and their coarsest dtype, which limits the accuracy."""
    found = list(tensors.values())
    if not found and isinstance(x, nn.Module):
        found = list(x.parameters())  # `worst_case` accepts a frozen module
    if not found:
        raise ValueError(f"{name} holds no variables: give it at least one tensor.")
    for key, tensor in zip(tensors or [name], found, strict=False):
        check_device(tensor.device, found[0].device, f"{name}[{key!r}]")
        if tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"{name} has dtype {tensor.dtype}, but the solver needs float32 or float64. "
                "Convert it with .double()."
            )
    if found[0].is_meta:
        raise ValueError(f"{name} is on the meta device, which holds no values: use a real device.")
    coarsest = max((t.dtype for t in found), key=lambda dtype: torch.finfo(dtype).eps)
    return Place(found[0].device, coarsest)


def read_bounds(layout: VariableLayout, bounds: Any) -> tuple[Tensor, Tensor]:
    """The argument `bounds` as two flat vectors, (n,), with ∓inf where x is free."""
    given_lower, given_upper = as_sides(bounds, "bounds", _FROM_SCIPY)
    if bounds is not None and sum(layout.sizes) == 2 and _looks_like_scipy(bounds):
        warn_caller(
            f"bounds={bounds} is read as (lower, upper): x lies between {bounds[0]} and "
            f"{bounds[1]}. {_FROM_SCIPY} To silence this warning, give the two sides as tensors."
        )
    lower = layout.bound(given_lower, "the lower side of bounds", -math.inf)
    upper = layout.bound(given_upper, "the upper side of bounds", math.inf)
    is_empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if is_empty.any():
        i = int(is_empty.nonzero()[0])
        raise ValueError(
            f"bounds are reversed at index {i}: no number lies between lower {float(lower[i])} "
            f"and upper {float(upper[i])}. Pass bounds=(lower, upper)."
        )
    return lower, upper


def _looks_like_scipy(bounds: Sequence[object]) -> bool:
    """Whether [(a, b), (c, d)] seems to mean a ≤ x₁ ≤ b and c ≤ x₂ ≤ d, as it would in SciPy.

    We read it as a ≤ x₁ ≤ c and b ≤ x₂ ≤ d. Only with two variables do both readings fit the shape.
    """
    ends = [end for side in bounds if isinstance(side, list | tuple) for end in side]
    if len(ends) != 4 or not all(end is None or isinstance(end, int | float) for end in ends):
        return False
    a, b, c, d = ends

    def ordered(low: float | None, high: float | None) -> bool:
        return low is None or high is None or low < high

    sensible_in_scipy = ordered(a, b) and ordered(c, d)
    sensible_here = ordered(a, c) and ordered(b, d)
    list_of_tuples = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    return sensible_in_scipy and (list_of_tuples or not sensible_here)
