"""One gradient per output, from as few backward passes as the graph allows.

If each output depends on its own member of a batch alone, one pass on their sum gives all the
gradients: see `member_gradients`. Outputs that share their variables need `RowGradients`. There a
batched pass, through vmap, gives many rows of a Jacobian at once. Rows get a pass each if they are
few, if the graph's tensors are large, or if vmap cannot pass through some backward function.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Protocol

import torch
from torch import Tensor
from torch.autograd.graph import Node

_LOOP_UP_TO = 2  # so few passes cost less than setting up a batched one
_ROWS_PER_PASS = 64  # bounds the memory of a batched pass
_HEAVY = 2**13  # entries per operation, beyond which single passes are faster on a CPU
_MANY_VARIABLES = 256  # with fewer, a graph is seldom worth measuring
# The nodes of a matrix times a vector, and the attribute in which each saves its matrix.
_MATRICES = {"MvBackward0": "_saved_self", "AddmvBackward0": "_saved_mat"}
_AGREEMENT = 1e-4  # relative, of a batched pass with a single one; allows for float32


def member_gradients(values: Tensor, *leaves: Tensor) -> tuple[Tensor, ...]:
    """The gradient of each of the values, (B,), in its own row of each leaf, (B, ...).

    It is zero where autograd finds no path.
    """
    if not values.requires_grad:
        return tuple(torch.zeros_like(leaf) for leaf in leaves)
    return torch.autograd.grad(values.sum(), leaves, materialize_grads=True)


def with_gradients(function: Callable[..., Tensor], *batches: Tensor) -> tuple[Tensor, ...]:
    """`function(*batches)`, (B,), followed by its `member_gradients`. None keeps a graph."""
    with torch.enable_grad():
        leaves = [batch.detach().requires_grad_() for batch in batches]
        values = function(*leaves)
        return values.detach(), *member_gradients(values, *leaves)


def graph_nodes(tensor: Tensor, beyond: Callable[[str], bool] = lambda _: True) -> Iterator[Node]:
    """Each node of the graph behind `tensor`, once. The walk passes one if `beyond(its name)`."""
    waiting, seen = [tensor.grad_fn], set[Node]()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            if beyond(node.name()):
                waiting += [earlier for earlier, _ in node.next_functions]


class Argument(Protocol):
    """The solver's flat vector as the user's functions see it."""

    size: int

    def bind(self, x: Tensor) -> tuple[object, Sequence[Tensor]]:
        """The user's form of x, and the tensors in it to differentiate by.

        The same objects come back until another x is bound.
        """

    def pull_back(self, gradients: Tensor) -> Tensor:
        """Turn rows of gradients in those tensors, flattened, into gradients in x."""


class RowGradients:
    """Differentiates the outputs of one function, and remembers whether vmap passes through it."""

    def __init__(self, name: str, rows_per_pass: int = _ROWS_PER_PASS) -> None:
        self.name = name
        self.rows_per_pass = min(rows_per_pass, _ROWS_PER_PASS)
        self.batched: bool | None = None  # whether vmap passes; None until that has been tried
        self._heavy: dict[int, bool] = {}  # by the number of outputs

    def __call__(self, outputs: Tensor, leaves: Sequence[Tensor], rows: Tensor) -> Tensor:
        """The gradients of outputs[rows], shape (len(rows), entries of the leaves)."""
        numbers = torch.arange(len(outputs), device=rows.device)
        if len(rows) <= _ROWS_PER_PASS:
            return self.seeded(outputs, leaves, rows[:, None] == numbers)
        return torch.cat([self(outputs, leaves, part) for part in rows.split(_ROWS_PER_PASS)])

    def seeded(self, outputs: Tensor, leaves: Sequence[Tensor], seeds: Tensor) -> Tensor:
        """The gradients of seeds @ outputs, one row for each row of `seeds`."""
        if not outputs.requires_grad:
            raise self.cut_off("x")
        seeds = seeds.to(outputs.dtype)
        many = min(len(seeds), self.rows_per_pass) > _LOOP_UP_TO
        worth_batching = many and not self.is_heavy(outputs, leaves)
        if worth_batching and self.batched is None:
            self.batched = self._can_batch(outputs, leaves, seeds[:2])
        if worth_batching and self.batched:
            blocks = [self._pass(outputs, leaves, s) for s in seeds.split(self.rows_per_pass)]
        else:
            blocks = [self._pass(outputs, leaves, seed) for seed in seeds]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def cut_off(self, argument: str) -> ValueError:
        """The error for a function whose result has no gradient in `argument`."""
        return ValueError(
            f"{self.name} is cut off from autograd: its result has no gradient in {argument}. "
            f"Compute it from {argument} with torch operations, without detach(), item(), "
            "numpy(), torch.tensor(...) or no_grad()."
        )

    def is_heavy(self, outputs: Tensor, leaves: Sequence[Tensor]) -> bool:
        """Whether the graph's tensors are so large that a batch of them would leave the cache."""
        if len(outputs) not in self._heavy:
            large = outputs.is_cpu and sum(leaf.numel() for leaf in leaves) >= _MANY_VARIABLES
            self._heavy[len(outputs)] = large and _mean_entries(outputs) > _HEAVY
        return self._heavy[len(outputs)]

    def _can_batch(self, outputs: Tensor, leaves: Sequence[Tensor], seeds: Tensor) -> bool:
        # A custom backward may fail under vmap in any way, or mix the rows without failing.
        single = self._pass(outputs, leaves, seeds[-1])[0].nan_to_num(0, 0, 0)
        try:
            batched = self._pass(outputs, leaves, seeds)[-1].nan_to_num(0, 0, 0)
        except Exception:
            return False
        return bool((batched - single).norm() <= _AGREEMENT * single.norm())

    def _pass(self, outputs: Tensor, leaves: Sequence[Tensor], seeds: Tensor) -> Tensor:
        """One backward pass: a single one for a vector `seeds`, and a batched one for a matrix."""
        batched = seeds.ndim == 2
        parts: Sequence[Tensor | None]
        if batched:
            parts = torch.autograd.grad(
                outputs, leaves, seeds, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
        else:
            # Given a seed, autograd imports SymPy, which takes longer than many a whole solve.
            with torch.enable_grad():
                total = outputs.dot(seeds)
            parts = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
        if all(part is None for part in parts):
            raise self.cut_off("x")
        count = len(seeds) if batched else 1
        columns = [
            leaf.new_zeros(count, leaf.numel()) if part is None else _dense(part).reshape(count, -1)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)


def _mean_entries(outputs: Tensor) -> float:
    """The mean size of the gradients in a backward pass.

    This stands in for timing both kinds of pass. They round differently, so a choice by the clock
    would give different results from one run to the next.
    """
    nodes = list(graph_nodes(outputs))
    return sum(map(_entries, nodes)) / max(1, len(nodes))


def _entries(node: Node) -> int:
    """What a backward pass handles at this node, as far as autograd's private fields tell."""
    entries = 0
    # The fields vary with torch's version and with what was saved. A guess at speed must not fail.
    with suppress(Exception):
        entries += sum(math.prod(given.shape) for given in getattr(node, "_input_metadata", ()))
        # A batched pass copies the matrix of a product with a vector for every row.
        if matrix := _MATRICES.get(node.name()):
            entries += getattr(node, matrix).numel()
    return entries


def _dense(gradient: Tensor) -> Tensor:
    return gradient.to_dense() if gradient.is_sparse else gradient
