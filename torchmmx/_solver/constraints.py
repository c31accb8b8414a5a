"""The constraints eq(x) = 0 and ineq(x) <= 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import RowGradients
from torchmmx._sets import check_device

from .variables import Variables


@dataclass(frozen=True, eq=False)
class Affine:
    """A constraint on a vector x whose Jacobian is known, so that it needs no backward pass."""

    matrix: Tensor
    offset: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmv(self.offset, self.matrix, x)


class Constraint:
    """One of the two functions, with its result as a vector. None stands for no constraint."""

    def __init__(self, g: Callable[[Any], Tensor] | None, name: str, variables: Variables) -> None:
        if g is not None and not callable(g):
            raise TypeError(f"{name} must be one function of x that returns a tensor, or None.")
        self.g, self.name, self.variables = g, name, variables
        self.count: int | None = 0 if g is None else None
        self._rows = RowGradients(name)
        self._tape: tuple[Sequence[Tensor], Tensor] | None = None

    def values(self, x: Tensor) -> Tensor:
        if isinstance(self.g, Affine):
            return self.g(self.variables.flat(x))
        return self._taped(x)[1].detach() if self.g is not None else x[:0]

    def jacobian(self, x: Tensor) -> Tensor:
        if self.count == 0:
            return x.new_zeros(0, len(x))
        if isinstance(self.g, Affine):
            return self.variables.pull_back(self.g.matrix)
        leaves, values = self._taped(x)
        rows = torch.arange(len(values), device=x.device)
        return self.variables.pull_back(self._rows(values, leaves, rows))

    def _taped(self, x: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        assert self.g is not None
        argument, leaves = self.variables.bind(x)
        if self._tape is None or self._tape[0] is not leaves:
            with torch.enable_grad():
                self._tape = leaves, self._vector(self.g(argument), x)
        return self._tape

    def _vector(self, result: object, x: Tensor) -> Tensor:
        parts = result if isinstance(result, list | tuple) and result else [result]
        pieces = []
        for part in parts:
            if not isinstance(part, Tensor) or not part.is_floating_point():
                found = part.dtype if isinstance(part, Tensor) else type(part).__name__
                raise TypeError(
                    f"{self.name} must return a floating-point tensor, not {found}. Return the "
                    "values that are compared with zero, computed with torch operations."
                )
            check_device(part.device, x.device, f"the result of {self.name}")
            pieces.append(part.reshape(-1))
        values = torch.cat(pieces).to(x.dtype)
        if self.count not in (None, len(values)):
            raise ValueError(
                f"{self.name} returned {len(values)} values after {self.count} before. "
                "Return the same shape at every x."
            )
        self.count = len(values)
        return values
