"""The Jacobian of many constraints from few backward passes, where most of it is zero."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchmmx._inner import RowGradients

from .sparse import Jacobian, SparseRows, counts, crowded, grouped, matches

DENSEST = 0.1  # the largest share of entries with which a Jacobian counts as sparse
_MOST_CANDIDATES = 2**24  # bounds the memory of the search for a pattern
_SIEVES = 2  # random groupings of the rows; each leaves few of the false candidates
_GROUPS_AT_ONCE = 16  # bounds the memory of their gradients
_AGREEMENT = 100  # times eps, by which two ways to the same sum of gradients may differ
_BELOW_LEAST = 1e-6  # the size to assume for a row of zeros, relative to the least of the others


class Tape:
    """The values of a constraint function, with their graph back to `leaves`."""

    def __init__(self, values: Tensor, leaves: Sequence[Tensor], rows: RowGradients) -> None:
        self.values, self.leaves, self.rows = values, leaves, rows
        self.shape = len(values), sum(leaf.numel() for leaf in leaves)

    def gradients(self, seeds: Tensor) -> Tensor:
        return self.rows.seeded(self.values, self.leaves, seeds).to(self.values.dtype)

    def columns(self, index: Tensor) -> Tensor | None:
        """Whole columns of the Jacobian, as rows. None if the graph has no second derivative."""
        seed = torch.zeros_like(self.values, requires_grad=True)
        try:
            with torch.enable_grad():
                parts = torch.autograd.grad(
                    self.values, self.leaves, seed, create_graph=True, materialize_grads=True
                )
                flat = torch.cat([part.reshape(-1) for part in parts])
            return RowGradients(self.rows.name)(flat, [seed], index)
        except (RuntimeError, ValueError):
            return None


def irregular(like: Tensor) -> Tensor:
    """Fixed weights in [1, 2], with which the rows of a Jacobian do not cancel."""
    generator = torch.Generator("cpu").manual_seed(0)
    return 1 + torch.rand(len(like), generator=generator, dtype=like.dtype, device="cpu").to(like)


class Pattern:
    """The entries that may be other than zero. Rows that share no column share a backward pass."""

    def __init__(self, tape: Tape, entries: SparseRows) -> None:
        self.entries = entries
        full = crowded(entries.column, tape.shape[1])
        self._full = full.nonzero()[:, 0]  # columns that would give every row a pass of its own
        if len(self._full) and tape.columns(self._full[:1]) is None:
            full, self._full = torch.zeros_like(full), self._full[:0]
        self._in_full, self._rank = full[entries.column], (full.cumsum(0) - 1)[entries.column]
        colours = _colours(entries.only(~self._in_full))
        self._colour, self._passes = entries.row.new_tensor(colours), max(colours) + 1

    @staticmethod
    def found(tape: Tape, known: "Pattern | None") -> "Pattern | None":
        """The pattern at this x, joined with a `known` one. None if it is not sparse.

        The rows are laid out in a square. A column of the Jacobian can only have an entry where a
        line and a file of that square cross that both depend on it: about 4√rows passes in all.
        """
        height, width = tape.shape
        side, weights = math.isqrt(height) + 1, irregular(tape.values)
        numbers = torch.arange(height, device=weights.device)

        def depends(group: Tensor) -> Tensor:
            chunks = numbers[:side, None].split(_GROUPS_AT_ONCE)
            return torch.cat([tape.gradients((group == c) * weights) != 0 for c in chunks]).T

        column, line = depends(numbers // side).nonzero().T
        other, file = depends(numbers % side).nonzero().T
        if int(counts(other, width)[column].sum()) > min(_MOST_CANDIDATES, height * width // 2):
            return None
        i, j = matches(column, other, width)
        row, column = side * line[i] + file[j], column[i]
        possible = row < height
        for sieve in range(1, _SIEVES + 1):
            group = (weights * side**sieve).long() % side
            possible &= depends(group)[column, group[row.clamp_max(height - 1)]]
        places = (row * width + column)[possible]
        if known is not None:
            places = torch.cat([places, known.entries.row * width + known.entries.column])
        places = places.unique()
        if len(places) > DENSEST * height * width:
            return None
        ones = weights.new_ones(len(places))
        return Pattern(tape, SparseRows(places // width, places % width, ones, tape.shape))

    def jacobian(self, tape: Tape) -> SparseRows:
        row, column = self.entries.row, self.entries.column
        value, colour = torch.zeros_like(self.entries.value), self._colour[row]
        for first in range(0, self._passes, _GROUPS_AT_ONCE):
            last = min(first + _GROUPS_AT_ONCE, self._passes)
            seeds = self._colour == torch.arange(first, last, device=row.device)[:, None]
            sums = tape.gradients(seeds)
            value = sums[colour.clamp(first, last - 1) - first, column].where(
                colour >= first, value
            )
        if len(self._full) and (columns := tape.columns(self._full)) is not None:
            value = columns[self._rank, row].where(self._in_full, value)
        return replace(self.entries, value=value).only(value != 0)


def balanced(jacobian: Jacobian) -> Tensor:
    """Weights under which no row of the Jacobian is lost in the rounding of the others."""
    sizes = jacobian.abs().amax(1)
    least = sizes.where(sizes > 0, 1).min()
    return irregular(sizes) / sizes.where(sizes > 0, _BELOW_LEAST * least)


def is_whole(jacobian: SparseRows, tape: Tape) -> bool:
    """Whether one more pass agrees, as it does not once an entry lies outside the pattern."""
    weights = balanced(jacobian)
    error = (tape.gradients(weights[None])[0] - weights @ jacobian).abs()
    eps = max(torch.finfo(leaf.dtype).eps for leaf in tape.leaves)
    return bool((error <= _AGREEMENT * eps * (weights @ jacobian.abs())).all())


def _colours(entries: SparseRows) -> list[int]:
    """For each row the first colour that none of its columns has met."""
    met, colours = [0] * entries.shape[1], []  # a bit for each colour
    for columns in grouped(entries.row, entries.column, len(entries)):
        taken = 0
        for column in columns:
            taken |= met[column]
        bit = ~taken & (taken + 1)
        for column in columns:
            met[column] |= bit
        colours.append(bit.bit_length() - 1)
    return colours
