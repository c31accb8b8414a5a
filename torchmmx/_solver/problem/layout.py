"""The forms that x can take: a tensor, a dict of tensors, or a module."""

import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchmmx._sets import Place, check_device, numbers

_TO_CALLER = 6  # frames from `read_bounds` up to the call of `minimax`


class Layout:
    """Turns the user's x into one flat vector and back."""

    def __init__(self, x: object, name: str = "x0") -> None:
        self.given = x
        self.tensors = _tensors(x, name)
        self.sizes = [tensor.numel() for tensor in self.tensors.values()]
        self.place = _place(x, self.tensors, name)

    def flat(self) -> Tensor:
        pieces = [tensor.detach().reshape(-1) for tensor in self.tensors.values()]
        return torch.cat(pieces).to(self.place.working)

    def shaped(self, flat: Tensor) -> Any:
        """A tensor like x, or for a dict or a module a dict of them, that shares no memory."""
        pieces = zip(self.tensors.items(), flat.split(self.sizes), strict=True)
        shaped = {key: v.reshape(like.shape).to(like.dtype, copy=True) for (key, like), v in pieces}
        return shaped[""] if isinstance(self.given, Tensor) else shaped

    def bind(self, flat: Tensor) -> tuple[Any, list[Tensor]]:
        """x in the user's form, and the tensors in it to differentiate by."""
        if isinstance(self.given, nn.Module):
            # Written in place, so that closures and torchdiffeq's adjoint see the trial values.
            with torch.no_grad():
                for tensor, v in zip(self.tensors.values(), flat.split(self.sizes), strict=True):
                    tensor.copy_(v.view(tensor.shape))
            return self.given, list(self.tensors.values())
        x = self.shaped(flat)
        return x, [leaf.requires_grad_() for leaf in ([x] if isinstance(x, Tensor) else x.values())]

    def export(self, flat: Tensor) -> Any:
        return self.bind(flat)[0] if isinstance(self.given, nn.Module) else self.shaped(flat)

    def bound(self, value: object, name: str, absent: float) -> Tensor:
        """One side of `bounds` as a flat vector."""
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
            entry = value.get(key)
            side = numbers(_filled(entry, absent), name)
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
    """A compiled graph allows one backward pass, and the solver needs one for each row."""
    # Nothing has been compiled unless the compiler is loaded, and loading it takes seconds.
    loaded = "torch._dynamo" in sys.modules
    stance = getattr(torch.compiler, "set_stance", None)  # torch 2.4 has none
    return stance("force_eager") if loaded and stance else nullcontext()


def _restore(pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
    with torch.no_grad():
        for tensor, saved in pairs:
            if tensor.shape == saved.shape and not torch.equal(tensor, saved):
                tensor.copy_(saved)


def _filled(value: object, absent: float) -> object:
    if isinstance(value, list | tuple):
        return [_filled(entry, absent) for entry in value]
    return absent if value is None else value


def _tensors(x: object, name: str) -> dict[str, Tensor]:
    if isinstance(x, Tensor):
        return {"": x}
    if isinstance(x, nn.Module):
        return {key: p for key, p in x.named_parameters() if p.requires_grad}
    if isinstance(x, Mapping) and all(isinstance(value, Tensor) for value in x.values()):
        return dict(x)
    raise TypeError(
        f"{name} must be a tensor, a dict of tensors or an nn.Module, not {type(x).__name__}"
        f"{' with other values' if isinstance(x, Mapping) else ''}. "
        "Wrap numbers in torch.tensor(..., dtype=torch.float64)."
    )


def _place(x: object, tensors: dict[str, Tensor], name: str) -> Place:
    found = list(tensors.values()) or (list(x.parameters()) if isinstance(x, nn.Module) else [])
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


def _reads_as_pairs(bounds: Sequence[object]) -> bool:
    """Whether bounds on two variables look like SciPy's, which only then fit both readings."""
    ends = [end for side in bounds if isinstance(side, list | tuple) for end in side]
    if len(ends) != 4 or not all(end is None or isinstance(end, int | float) for end in ends):
        return False
    a, b, c, d = ends

    def ordered(low: float | None, high: float | None) -> bool:
        return low is None or high is None or low < high

    if not (ordered(a, b) and ordered(c, d)):
        return False
    usual_form = isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds)
    return usual_form or not (ordered(a, c) and ordered(b, d))


def read_bounds(layout: Layout, bounds: object) -> tuple[Tensor, Tensor]:
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper); use None for a side that is free. For one "
            "(low, high) for each variable, as in SciPy, pass bounds=tuple(zip(*pairs))."
        )
    if sum(layout.sizes) == 2 and _reads_as_pairs(bounds):
        warnings.warn(
            f"bounds={bounds} is read as (lower, upper): x lies between {bounds[0]} and "
            f"{bounds[1]}. For one (low, high) for each variable, as in SciPy, pass "
            "bounds=tuple(zip(*pairs)). To silence this warning, give the two sides as tensors.",
            stacklevel=_TO_CALLER,
        )
    lower = layout.bound(bounds[0], "the lower side of bounds", -math.inf)
    upper = layout.bound(bounds[1], "the upper side of bounds", math.inf)
    wrong = ((lower > upper) | (lower == math.inf) | (upper == -math.inf)).nonzero()[:, 0]
    if len(wrong):
        i = int(wrong[0])
        raise ValueError(
            f"bounds are reversed at index {i}: no number lies between lower {float(lower[i])} "
            f"and upper {float(upper[i])}. Pass bounds=(lower, upper)."
        )
    return lower, upper
