"""The constraints eq(x) = 0 and ineq(x) <= 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._arguments import check_device
from torchmmx._inner import RowGradients
from torchmmx._remedies import explain

from .sparse import DENSEST, Jacobian, Pattern, SparseRows, Tape, balanced, is_whole
from .variables import Variables

_MANY_ROWS = 128  # from here on, a search for the zeros of a Jacobian costs less than it may save
_FEW_ROWS = 2  # so few cost no more than the pass which shows that they have not changed


@dataclass(frozen=True, eq=False)
class Affine:
    """A constraint on a vector x whose Jacobian is known, so that it needs no backward pass."""

    matrix: Tensor
    offset: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmv(self.offset, self.matrix, x)


class _Constant(NamedTuple):
    """A Jacobian that has not been seen to change, and one weighted sum of its rows."""

    jacobian: Jacobian
    weights: Tensor
    gradient: Tensor


class Constraint:
    """One of the two functions, with its result as a vector. None stands for no constraint."""

    def __init__(self, g: Callable[[Any], Tensor] | None, name: str, variables: Variables) -> None:
        if g is not None and not callable(g):
            raise TypeError(f"{name} must be one function of x that returns a tensor, or None.")
        self.g, self.name, self.variables = g, name, variables
        self.count: int | None = 0 if g is None else None
        self.rows = RowGradients(name)
        self._tape: tuple[Sequence[Tensor], Tensor] | None = None
        self.may_be_linear = True
        # These only save passes: the Jacobian is the same without them, so no checkpoint has them.
        self._pattern: Pattern | None = None
        self._constant: _Constant | None = None
        self._may_be_sparse = True

    def values(self, x: Tensor) -> Tensor:
        if isinstance(self.g, Affine):
            return self.g(self.variables.flat(x))
        return self._taped(x)[1].detach() if self.g is not None else x[:0]

    @property
    def pays_by_the_row(self) -> bool:
        """Whether each row costs a backward pass at each x."""
        return not self.may_be_linear and (self.count or 0) < _MANY_ROWS

    def is_heavy(self, x: Tensor) -> bool:
        """Whether the graph is so large that its rows do not share a backward pass."""
        leaves, values = self._taped(x)
        return self.rows.is_heavy(values, leaves)

    def jacobian(self, x: Tensor, wanted: Tensor | None = None) -> Jacobian:
        """With zeros for the rows that are not `wanted`."""
        if self.count == 0:
            return x.new_zeros(0, len(x))
        if isinstance(self.g, Affine):
            return self.variables.pull_back(self.g.matrix)
        leaves, values = self._taped(x)
        if wanted is not None:
            index, whole = wanted.nonzero()[:, 0], x.new_zeros(len(values), len(x))
            if len(index):
                whole[index] = self.variables.pull_back(self.rows(values, leaves, index))
            return whole
        tape = Tape(values, leaves, self.rows)
        rows = self._unchanged(tape)
        if rows is None:
            rows = self._differentiated(tape)
            if self.may_be_linear and len(rows) > _FEW_ROWS:
                weights = balanced(rows)[None]
                self._constant = _Constant(rows, weights, tape.gradients(weights))
        if isinstance(rows, SparseRows):
            return self.variables.pull_back_sparse(rows)
        return self.variables.pull_back(rows)

    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """`weights @ jacobian(x)`, in one pass."""
        if isinstance(self.g, Affine):
            return weights @ self.jacobian(x)
        leaves, values = self._taped(x)
        return self.variables.pull_back(self.rows.seeded(values, leaves, weights[None]))[0]

    def _unchanged(self, tape: Tape) -> Jacobian | None:
        """The earlier Jacobian, if one pass gives the very same bits as it did then."""
        if self._constant is None:
            return None
        jacobian, weights, gradient = self._constant
        if torch.equal(tape.gradients(weights), gradient):
            return jacobian
        self._constant, self.may_be_linear = None, False
        return None

    def _differentiated(self, tape: Tape) -> Jacobian:
        many = len(tape.values) >= _MANY_ROWS
        if self._pattern is not None and is_whole(found := self._pattern.jacobian(tape), tape):
            return found
        if many and self._may_be_sparse:
            self._pattern = Pattern.found(tape, self._pattern)
            if self._pattern is not None:
                return self._pattern.jacobian(tape)
            self._may_be_sparse = False
        numbers = torch.arange(len(tape.values), device=tape.values.device)
        rows = self.rows(tape.values, tape.leaves, numbers).to(tape.values.dtype)
        sparse = many and rows.count_nonzero() <= DENSEST * rows.numel()
        return SparseRows.of(rows) if sparse else rows

    def _taped(self, x: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        assert self.g is not None
        argument, leaves = self.variables.bind(x)
        if self._tape is None or self._tape[0] is not leaves:
            with torch.enable_grad():
                try:
                    result = self.g(argument)
                except Exception as error:
                    explain(error, self.name)
                    raise
                self._tape = leaves, self._vector(result, x)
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
