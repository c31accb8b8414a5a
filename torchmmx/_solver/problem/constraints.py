"""The constraints eq(x) = 0 and ineq(x) <= 0: their values, and their Jacobians in few passes.

A Jacobian comes from the first of these that applies:

1. An `Affine` constraint states it.
2. A linear one keeps its first Jacobian, which one backward pass confirms at each x.
3. A sparse one takes a pass for each group of rows that share no variable: see `sparse.Pattern`.
4. Any other takes a pass for each row, batched where that pays.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmx._arguments import check_device, refuse_beyond_memory
from torchmmx._inner import RowGradients
from torchmmx._remedies import explain

from .sparse import DENSEST, Jacobian, Pattern, SparseRows, Tape, balancing_weights, is_complete
from .variables import Variables

_MANY_ROWS = 128  # from here on, a search for the zeros of a Jacobian costs less than it may save
_FEW_ROWS = 2  # up to here, the pass that confirms a linear constraint saves next to nothing


@dataclass(frozen=True, eq=False)
class Affine:
    """The constraint `matrix @ x + offset` on a vector x, which needs no backward pass."""

    matrix: Tensor
    offset: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmv(self.offset, self.matrix, x)


class _Constant(NamedTuple):
    """A Jacobian that has not been seen to change, and one weighted sum of its rows."""

    jacobian: Jacobian
    weights: Tensor  # (1, rows)
    gradient: Tensor  # weights @ jacobian, exactly as a backward pass gave it


class Constraint:
    """The function eq or ineq, with its result as one vector. A `g` of None has no rows.

    Values are in the user's units, and gradients are taken in the solver's x.

    Attributes:
        count: the number of rows; None until a g that is not `Affine` has been called.
        may_be_linear: True until the Jacobian has been seen to change.
    """

    def __init__(self, g: Callable[[Any], Tensor] | None, name: str, variables: Variables) -> None:
        if g is not None and not callable(g):
            raise TypeError(f"{name} must be one function of x that returns a tensor, or None.")
        self.g = g
        self.name = name
        self.variables = variables
        self.count: int | None = 0 if g is None else None
        if isinstance(g, Affine):
            self.count = len(g.offset)
        self.may_be_linear = True
        self._row_gradients = RowGradients(name)
        self._latest: tuple[Sequence[Tensor], Tensor] | None = None  # see `_taped`
        # These only save passes: the Jacobian is the same without them, so no checkpoint has them.
        self._pattern: Pattern | None = None
        self._constant: _Constant | None = None
        self._may_be_sparse = True

    @property
    def needs_a_pass_per_row(self) -> bool:
        """Whether it is known to be curved, and has too few rows for a search for sparsity."""
        return not self.may_be_linear and (self.count or 0) < _MANY_ROWS

    def is_heavy(self, x: Tensor) -> bool:
        """Whether the graph is so large that its rows do not share a batched backward pass."""
        leaves, values = self._taped(x)
        return self._row_gradients.is_heavy(values, leaves)

    def values(self, x: Tensor) -> Tensor:
        if self.g is None:
            return x[:0]
        if isinstance(self.g, Affine):
            return self.g(self.variables.flat(x))
        _, values = self._taped(x)
        return values.detach()

    def jacobian(self, x: Tensor, wanted: Tensor | None = None) -> Jacobian:
        """Shape (rows, n). Rows outside the mask `wanted` are zero, if they would cost a pass."""
        if self.count == 0:
            return x.new_zeros(0, len(x))
        if isinstance(self.g, Affine):
            return self.variables.pull_back(self.g.matrix)
        leaves, values = self._taped(x)
        if wanted is not None:
            index = wanted.nonzero()[:, 0]
            whole = x.new_zeros(len(values), len(x))
            if len(index):
                whole[index] = self.variables.pull_back(self._row_gradients(values, leaves, index))
            return whole
        tape = Tape(values, leaves, self._row_gradients)
        rows = self._unchanged(tape)
        if rows is None:
            rows = self._differentiated(tape)
            if self.may_be_linear and len(rows) > _FEW_ROWS:
                weights = balancing_weights(rows)[None]
                self._constant = _Constant(rows, weights, tape.gradients(weights))
        if isinstance(rows, SparseRows):
            return self.variables.pull_back_sparse(rows)
        return self.variables.pull_back(rows)

    def gradient(self, x: Tensor, weights: Tensor) -> Tensor:
        """`weights @ jacobian(x)`, in one pass."""
        if isinstance(self.g, Affine):
            return weights @ self.jacobian(x)
        leaves, values = self._taped(x)
        gradients = self._row_gradients.seeded(values, leaves, weights[None])
        return self.variables.pull_back(gradients)[0]

    def _unchanged(self, tape: Tape) -> Jacobian | None:
        """The earlier Jacobian, if one pass gives the very same bits as it did then."""
        if self._constant is None:
            return None
        jacobian, weights, gradient = self._constant
        if torch.equal(tape.gradients(weights), gradient):
            return jacobian
        self._constant = None
        self.may_be_linear = False
        return None

    def _differentiated(self, tape: Tape) -> Jacobian:
        """The Jacobian in the user's variables."""
        if self._pattern is not None:
            found = self._pattern.jacobian(tape)
            if is_complete(found, tape):
                return found
        many = len(tape.values) >= _MANY_ROWS
        if many and self._may_be_sparse:
            self._pattern = Pattern.detect(tape, self._pattern)
            if self._pattern is not None:
                return self._pattern.jacobian(tape)
            self._may_be_sparse = False
        if many:
            self._refuse_if_too_large(tape)
        every_row = torch.arange(len(tape.values), device=tape.values.device)
        rows = self._row_gradients(tape.values, tape.leaves, every_row).to(tape.values.dtype)
        # The search for a pattern may give up on a Jacobian that is sparse all the same.
        sparse = many and rows.count_nonzero() <= DENSEST * rows.numel()
        return SparseRows.of(rows) if sparse else rows

    def _refuse_if_too_large(self, tape: Tape) -> None:
        """Dense rows need their Jacobian, and a square matrix over those that can be active."""
        rows, n = tape.shape
        refuse_beyond_memory(
            rows * n + min(rows, n) ** 2,
            f"the dense Jacobian of {self.name}, with {rows:,} rows and {n:,} variables,",
            tape.values.device,
            "Use fewer rows, or write each with few variables, such as differences for a cumsum.",
        )

    def _taped(self, x: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        """The leaves at x, and the values with their autograd graph. The latest x is cached."""
        assert self.g is not None
        argument, leaves = self.variables.bind(x)
        if self._latest is None or self._latest[0] is not leaves:
            with torch.enable_grad():
                try:
                    result = self.g(argument)
                except Exception as error:
                    explain(error, self.name)
                    raise
                self._latest = leaves, self._vector(result, x)
        return self._latest

    def _vector(self, result: object, x: Tensor) -> Tensor:
        """What g returned, a tensor or a sequence of them, checked and joined into one vector."""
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
