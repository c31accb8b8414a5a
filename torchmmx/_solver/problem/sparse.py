"""A Jacobian that is mostly zeros.

The Jacobian of many constraints from few backward passes, where most of it is zero.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmmx._inner import RowGradients
from torchmmx._numerics import seeded_generator

_CROWDED, _CROWDED_FACTOR = 32, 8  # entries, and times the median, that make a line a full one

DENSEST = 0.1  # the largest share of entries with which a Jacobian counts as sparse
_MOST_CANDIDATES = 2**24  # bounds the memory of the search for a pattern
_SIEVES = 2  # random groupings of the rows; each leaves few of the false candidates
_GROUPS_AT_ONCE = 16  # bounds the memory of their gradients
_AGREEMENT = 100  # times eps, by which two ways to the same sum of gradients may differ
_BELOW_LEAST = 1e-6  # the size to assume for a row of zeros, relative to the least of the others


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix as a list of entries, with the methods of a tensor that the solver needs.

    torch's own sparse tensors have no maximum along a dimension, and do not broadcast.
    """

    row: Tensor  # (entries,) in ascending order
    column: Tensor  # (entries,)
    value: Tensor  # (entries,)
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: "Jacobian") -> "SparseRows":
        if isinstance(matrix, SparseRows):
            return matrix
        row, column = matrix.nonzero().T
        return SparseRows(row, column, matrix[row, column], (len(matrix), matrix.shape[1]))

    @property
    def dtype(self) -> torch.dtype:
        return self.value.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Tensor) -> Tensor:
        value = self.value if other.ndim == 1 else self.value[:, None]
        total = other.new_zeros(len(self), *other.shape[1:])
        return total.index_add_(0, self.row, other.index_select(0, self.column).mul_(value))

    def __rmatmul__(self, weights: Tensor) -> Tensor:
        terms = weights.index_select(0, self.row).mul_(self.value)
        return weights.new_zeros(self.shape[1]).index_add_(0, self.column, terms)

    def __mul__(self, factors: Tensor) -> "SparseRows":
        return replace(self, value=self.value * self.at_entries(factors))

    def __truediv__(self, divisors: Tensor) -> "SparseRows":
        return replace(self, value=self.value / self.at_entries(divisors))

    def __sub__(self, other: "Jacobian") -> "SparseRows":
        other, width = SparseRows.of(other), self.shape[1]
        places = torch.cat([self.row * width + self.column, other.row * width + other.column])
        places, index = places.unique(return_inverse=True)
        value = self.value.new_zeros(len(places))
        value.index_add_(0, index, torch.cat([self.value, -other.value]))
        return SparseRows(places // width, places % width, value, self.shape)

    def __rsub__(self, other: Tensor) -> "SparseRows":
        return SparseRows.of(other) - self

    def reciprocal(self) -> "SparseRows":
        """Of the entries; the zeros stay."""
        return replace(self, value=self.value.reciprocal())

    def abs(self) -> "SparseRows":
        return replace(self, value=self.value.abs())

    def nan_to_num(self, nan: float, posinf: float, neginf: float) -> "SparseRows":
        return replace(self, value=self.value.nan_to_num(nan, posinf, neginf))

    def masked_fill(self, mask: Tensor, value: float) -> "SparseRows":
        return replace(self, value=self.value.masked_fill(self.at_entries(mask), value))

    def sum(self, dim: int) -> Tensor:
        return self._reduced(dim, "sum")

    def amax(self, dim: int) -> Tensor:
        """At least zero, as if every line had a zero in it."""
        return self._reduced(dim, "amax")

    def to_dense(self) -> Tensor:
        return self.value.new_zeros(self.shape).index_put_((self.row, self.column), self.value)

    def at_entries(self, other: Tensor) -> Tensor:
        """What `other` broadcasts to at each entry."""
        return other.expand(self.shape)[self.row, self.column]

    def only(self, entries: Tensor) -> "SparseRows":
        """Without the entries at which the mask is false."""
        kept = entries.nonzero()[:, 0]
        return SparseRows(self.row[kept], self.column[kept], self.value[kept], self.shape)

    def select(self, dim: int, mask: Tensor) -> "SparseRows":
        """The rows (`dim` 0) or the columns at which the mask is true."""
        part, number = self.only(mask[self.column if dim else self.row]), mask.cumsum(0) - 1
        if dim:
            return replace(part, column=number[part.column], shape=(len(self), int(mask.sum())))
        return replace(part, row=number[part.row], shape=(int(mask.sum()), self.shape[1]))

    def split(self, sizes: Sequence[int]) -> list["SparseRows"]:
        numbers = torch.arange(len(self), device=self.row.device)
        return [self.select(0, torch.isin(numbers, part)) for part in numbers.split(list(sizes))]

    def _reduced(self, dim: int, how: str) -> Tensor:
        index = self.row if dim else self.column
        return self.value.new_zeros(self.shape[1 - dim]).scatter_reduce_(0, index, self.value, how)


Jacobian = Tensor | SparseRows


def stacked(blocks: Sequence[Jacobian]) -> Jacobian:
    """The blocks one above the other; sparse if any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    dense = [block for block in blocks if isinstance(block, Tensor)]
    if len(dense) == len(blocks):
        return torch.cat(dense)
    parts, rows, height = [SparseRows.of(block) for block in blocks], [], 0
    for part in parts:
        rows.append(part.row + height)
        height += len(part)
    column, value = torch.cat([p.column for p in parts]), torch.cat([p.value for p in parts])
    return SparseRows(torch.cat(rows), column, value, (height, parts[0].shape[1]))


def select_rows(jacobian: Jacobian, mask: Tensor) -> Jacobian:
    return jacobian[mask] if isinstance(jacobian, Tensor) else jacobian.select(0, mask)


def rows_beside(rows: Jacobian, column: Tensor, width: int) -> Jacobian:
    """`rows` with `width` more columns, in which row i has a single 1, at column[i]."""
    if isinstance(rows, Tensor):
        return torch.cat(
            [rows, rows.new_zeros(len(rows), width).scatter_(1, column[:, None], 1)], 1
        )
    numbers, shape = (
        torch.arange(len(rows), device=column.device),
        (len(rows), rows.shape[1] + width),
    )
    negated = SparseRows(numbers, rows.shape[1] + column, -rows.value.new_ones(len(rows)), shape)
    return replace(rows, shape=shape) - negated


def counts(index: Tensor, size: int) -> Tensor:
    """How often each of 0, ..., size - 1 occurs."""
    return index.new_zeros(size).index_add_(0, index, torch.ones_like(index))


def crowded(index: Tensor, size: int) -> Tensor:
    """Which lines have far more entries than most, given the line of each entry."""
    entries = counts(index, size)
    median = entries.float().masked_fill(entries == 0, torch.nan).nanmedian()
    return entries > (_CROWDED_FACTOR * median).clamp_min(_CROWDED)


def matches(left: Tensor, right: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """All pairs (i, j) with left[i] == right[j]. `right` ascends, and both are below `size`."""
    each = counts(right, size)
    first, partners = each.cumsum(0) - each, each[left]
    i = torch.repeat_interleave(partners)
    rank = torch.arange(len(i), device=i.device) - (partners.cumsum(0) - partners)[i]
    return i, first[left[i]] + rank


def grouped(keys: Tensor, members: Tensor, size: int) -> list[list[int]]:
    """The members that go with each key, on the host, for the graph algorithms."""
    groups: list[list[int]] = [[] for _ in range(size)]
    for key, member in zip(*torch.stack([keys, members]).tolist(), strict=True):
        groups[key].append(member)
    return groups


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
    generator = seeded_generator()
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
