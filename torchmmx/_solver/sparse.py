"""A Jacobian that is mostly zeros."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_CROWDED, _CROWDED_FACTOR = 32, 8  # entries, and times the median, that make a line a full one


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
