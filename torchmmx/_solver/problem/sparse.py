"""Sparse Jacobians: how they are stored, and how they are found in few backward passes.

`SparseRows` stands in for a dense matrix wherever the solver takes a `Jacobian`.

A backward pass gives any one weighted sum of the rows. If those rows share no column, each of
their entries can be read off that sum. So `Pattern` colours the rows such that no two of one colour
share a column, and spends one pass on each colour (Curtis, Powell and Reid, 1974, transposed).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmmx._inner import RowGradients
from torchmmx._numerics import seeded_generator

DENSEST = 0.1  # the largest share of entries with which a Jacobian counts as sparse

# A row or a column is *crowded* if it has more entries than both of these.
_CROWDED_ENTRIES = 32  # fewer cost little, whether as colours or as the width of a band
_CROWDED_FACTOR = 8  # times the median, so that a pattern that is evenly full has no crowded line

_MOST_CANDIDATES = 2**24  # bounds the memory of the search for a pattern
_SIEVES = 2  # random groupings of the rows; each leaves few of the false candidates
_GROUPS_AT_ONCE = 16  # bounds the memory of their gradients
_AGREEMENT = 100  # times eps, by which two ways to the same sum of gradients may differ
_BELOW_LEAST = 1e-6  # the size to assume for a row of zeros, relative to the least of the others


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A matrix in coordinate form, with the methods of a tensor that the solver needs.

    Elementwise methods act on the stored entries alone, so the zeros stay zero. torch's own
    sparse tensors have no maximum along a dimension, and do not broadcast.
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

    @staticmethod
    def at_places(places: Tensor, value: Tensor, shape: tuple[int, int]) -> "SparseRows":
        """The matrix with these `places`, which must ascend."""
        _, width = shape
        return SparseRows(places // width, places % width, value, shape)

    @property
    def places(self) -> Tensor:
        """The index of each entry in the flattened matrix."""
        return self.row * self.shape[1] + self.column

    @property
    def dtype(self) -> torch.dtype:
        return self.value.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, other: Tensor) -> Tensor:
        """The product with a vector or with a dense matrix."""
        value = self.value if other.ndim == 1 else self.value[:, None]
        total = other.new_zeros(len(self), *other.shape[1:])
        return total.index_add_(0, self.row, other.index_select(0, self.column).mul_(value))

    def __rmatmul__(self, weights: Tensor) -> Tensor:
        """The sum of the rows under a vector of `weights`."""
        terms = weights.index_select(0, self.row).mul_(self.value)
        return weights.new_zeros(self.shape[1]).index_add_(0, self.column, terms)

    def __mul__(self, factors: Tensor) -> "SparseRows":
        return replace(self, value=self.value * self.at_entries(factors))

    def __truediv__(self, divisors: Tensor) -> "SparseRows":
        return replace(self, value=self.value / self.at_entries(divisors))

    def __sub__(self, other: "Jacobian") -> "SparseRows":
        other = SparseRows.of(other)
        places, index = torch.cat([self.places, other.places]).unique(return_inverse=True)
        value = self.value.new_zeros(len(places))
        value.index_add_(0, index, torch.cat([self.value, -other.value]))
        return SparseRows.at_places(places, value, self.shape)

    def __rsub__(self, other: Tensor) -> "SparseRows":
        return SparseRows.of(other) - self

    def reciprocal(self) -> "SparseRows":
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
        """At least zero, as if every row and column had a zero in it."""
        return self._reduced(dim, "amax")

    def to_dense(self) -> Tensor:
        return self.value.new_zeros(self.shape).index_put_((self.row, self.column), self.value)

    def at_entries(self, other: Tensor) -> Tensor:
        """`other`, broadcast to the shape of the matrix, at each stored entry."""
        return other.expand(self.shape)[self.row, self.column]

    def only(self, entries: Tensor) -> "SparseRows":
        """The same shape, with only the entries at which this mask, (entries,), is true."""
        kept = entries.nonzero()[:, 0]
        return SparseRows(self.row[kept], self.column[kept], self.value[kept], self.shape)

    def take_rows(self, mask: Tensor) -> "SparseRows":
        """Like `matrix[mask]`."""
        part = self.only(mask[self.row])
        new_index = mask.cumsum(0) - 1
        return replace(part, row=new_index[part.row], shape=(int(mask.sum()), self.shape[1]))

    def take_columns(self, mask: Tensor) -> "SparseRows":
        """Like `matrix[:, mask]`."""
        part = self.only(mask[self.column])
        new_index = mask.cumsum(0) - 1
        return replace(part, column=new_index[part.column], shape=(len(self), int(mask.sum())))

    def split(self, sizes: Sequence[int]) -> list["SparseRows"]:
        rows = torch.arange(len(self), device=self.row.device)
        return [self.take_rows(torch.isin(rows, part)) for part in rows.split(list(sizes))]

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
    parts = [SparseRows.of(block) for block in blocks]
    rows, height = [], 0
    for part in parts:
        rows.append(part.row + height)
        height += len(part)
    column = torch.cat([part.column for part in parts])
    value = torch.cat([part.value for part in parts])
    return SparseRows(torch.cat(rows), column, value, (height, parts[0].shape[1]))


def select_rows(jacobian: Jacobian, mask: Tensor) -> Jacobian:
    """`jacobian[mask]`, for either kind."""
    return jacobian[mask] if isinstance(jacobian, Tensor) else jacobian.take_rows(mask)


def rows_beside(rows: Jacobian, column: Tensor, width: int) -> Jacobian:
    """[rows, E], where E has `width` columns, and its row i has a single 1, at column[i]."""
    height, old_width = rows.shape
    if isinstance(rows, Tensor):
        ones = rows.new_zeros(height, width).scatter_(1, column[:, None], 1)
        return torch.cat([rows, ones], 1)
    shape = height, old_width + width
    every_row = torch.arange(height, device=column.device)
    minus_ones = SparseRows(every_row, old_width + column, -rows.value.new_ones(height), shape)
    return replace(rows, shape=shape) - minus_ones  # subtraction merges the entries in order


# Tools for patterns, which the band of `step.gram` uses too.


def counts(index: Tensor, size: int) -> Tensor:
    """How often each of 0, ..., size - 1 occurs in `index`."""
    return index.new_zeros(size).index_add_(0, index, torch.ones_like(index))


def crowded(index: Tensor, size: int) -> Tensor:
    """A mask, (size,), of the rows that have far more entries than most, given each entry's row.

    Given each entry's column, it marks columns.
    """
    entries = counts(index, size)
    median = entries.float().masked_fill(entries == 0, torch.nan).nanmedian()
    return entries > (_CROWDED_FACTOR * median).clamp_min(_CROWDED_ENTRIES)


def matches(left: Tensor, right: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """All pairs (i, j) with left[i] == right[j]. `right` ascends, and both are below `size`."""
    # Equal values form a run in `right`. Each i is repeated once for each member of its run.
    run_lengths = counts(right, size)
    run_starts = run_lengths.cumsum(0) - run_lengths
    partners = run_lengths[left]
    i = torch.repeat_interleave(partners)
    within_run = torch.arange(len(i), device=i.device) - (partners.cumsum(0) - partners)[i]
    return i, run_starts[left[i]] + within_run


def grouped(keys: Tensor, members: Tensor, size: int) -> list[list[int]]:
    """For each key below `size`, the members that go with it: adjacency lists, on the host."""
    groups: list[list[int]] = [[] for _ in range(size)]
    for key, member in zip(*torch.stack([keys, members]).tolist(), strict=True):
        groups[key].append(member)
    return groups


# The Jacobian from few passes.


class Tape:
    """The values of a constraint function, with their autograd graph back to `leaves`.

    `shape` is that of their Jacobian J, whose columns are all the user's variables.
    """

    def __init__(self, values: Tensor, leaves: Sequence[Tensor], passes: RowGradients) -> None:
        self.values = values
        self.leaves = leaves
        self.shape = len(values), sum(leaf.numel() for leaf in leaves)
        self._passes = passes

    def gradients(self, seeds: Tensor) -> Tensor:
        """`seeds` @ J, at one backward pass for each row of `seeds`."""
        return self._passes.seeded(self.values, self.leaves, seeds).to(self.values.dtype)

    def columns(self, index: Tensor) -> Tensor | None:
        """J[:, index]ᵀ. None if autograd cannot differentiate the backward pass.

        That pass gives Jᵀs for a seed s, and the gradient of its entry j in s is column j of J.
        """
        seed = torch.zeros_like(self.values, requires_grad=True)
        try:
            with torch.enable_grad():
                parts = torch.autograd.grad(
                    self.values, self.leaves, seed, create_graph=True, materialize_grads=True
                )
                flat = torch.cat([part.reshape(-1) for part in parts])
            return RowGradients(self._passes.name)(flat, [seed], index)
        except (RuntimeError, ValueError):
            return None


class Pattern:
    """The entries of a Jacobian that may be other than zero, and a colouring of its rows.

    A crowded column would give each of its rows a colour of its own. So such *full* columns are
    left out of the colouring, and are computed whole by `Tape.columns`, where that works.
    """

    def __init__(self, tape: Tape, entries: SparseRows) -> None:
        self.entries = entries
        is_full = crowded(entries.column, tape.shape[1])
        self._full = is_full.nonzero()[:, 0]
        if len(self._full) and not _columns_are_right(tape, self._full):
            is_full = torch.zeros_like(is_full)
            self._full = self._full[:0]
        # For each entry, whether it lies in a full column, and if so in which of them.
        self._in_full = is_full[entries.column]
        self._which_full = (is_full.cumsum(0) - 1)[entries.column]
        colours = _colours(entries.only(~self._in_full))
        self._row_colour = entries.row.new_tensor(colours)
        self._colour_count = max(colours) + 1

    @staticmethod
    def detect(tape: Tape, known: "Pattern | None") -> "Pattern | None":
        """The pattern at this x, joined with a `known` one. None if it is not found to be sparse.

        An entry that happens to be zero here is missed. `is_complete` shows that at a later x.
        """
        weights = _random_weights(tape.values)
        places = _possible_places(tape, weights)
        if places is None:
            return None
        if known is not None:
            places = torch.cat([places, known.entries.places])
        places = places.unique()
        height, width = tape.shape
        if len(places) > DENSEST * height * width:
            return None
        ones = weights.new_ones(len(places))
        return Pattern(tape, SparseRows.at_places(places, ones, tape.shape))

    def jacobian(self, tape: Tape) -> SparseRows:
        """The Jacobian, at one pass for each colour and each full column. Zeros are not stored."""
        row, column = self.entries.row, self.entries.column
        colour = self._row_colour[row]
        value = torch.zeros_like(self.entries.value)
        for first in range(0, self._colour_count, _GROUPS_AT_ONCE):
            stop = min(first + _GROUPS_AT_ONCE, self._colour_count)
            seeds = self._row_colour == torch.arange(first, stop, device=row.device)[:, None]
            sums = tape.gradients(seeds)
            # The entries of later colours get wrong values here, which their own turn replaces.
            read_off = sums[colour.clamp(first, stop - 1) - first, column]
            value = read_off.where(colour >= first, value)
        if len(self._full) and (columns := tape.columns(self._full)) is not None:
            value = columns[self._which_full, row].where(self._in_full, value)
        return replace(self.entries, value=value).only(value != 0)


def _columns_are_right(tape: Tape, index: Tensor) -> bool:
    """Whether `Tape.columns` agrees with a backward pass.

    A function that is marked `once_differentiable` silently drops out of the columns.
    """
    columns = tape.columns(index)
    if columns is None:
        return False
    weights = _random_weights(tape.values)
    columns = columns.to(weights.dtype)
    error = (columns @ weights - tape.gradients(weights[None])[0, index]).abs()
    eps = max(torch.finfo(leaf.dtype).eps for leaf in tape.leaves)
    return bool((error <= _AGREEMENT * eps * (columns.abs() @ weights)).all())


def _possible_places(tape: Tape, weights: Tensor) -> Tensor | None:
    """The `places` of all nonzero entries, and of a few zeros. None if there are too many.

    This is group testing, in about 4√rows passes. One pass shows on which variables a whole group
    of rows depends, and entry (i, j) can be nonzero only if every group with row i depends on
    variable j. The rows are grouped by the quotient of i and √rows, and by its remainder, which
    together identify i. Two random groupings then sieve out most of the false candidates.
    """
    height, width = tape.shape
    groups = math.isqrt(height) + 1
    rows = torch.arange(height, device=weights.device)

    def dependence(group_of_row: Tensor) -> Tensor:
        """A mask, (variables, groups), of the variables on which each group depends."""
        chunks = rows[:groups, None].split(_GROUPS_AT_ONCE)
        masks = [tape.gradients((group_of_row == chunk) * weights) != 0 for chunk in chunks]
        return torch.cat(masks).T

    quotient_column, quotient = dependence(rows // groups).nonzero().T
    remainder_column, remainder = dependence(rows % groups).nonzero().T
    candidates = int(counts(remainder_column, width)[quotient_column].sum())
    if candidates > min(_MOST_CANDIDATES, height * width // 2):
        return None
    i, j = matches(quotient_column, remainder_column, width)
    row = groups * quotient[i] + remainder[j]
    column = quotient_column[i]
    possible = row < height
    for digit in range(1, _SIEVES + 1):
        # The digits of the random weights, in base `groups`, serve as random group numbers.
        group_of_row = (weights * groups**digit).long() % groups
        possible &= dependence(group_of_row)[column, group_of_row[row.clamp_max(height - 1)]]
    return (row * width + column)[possible]


def _colours(entries: SparseRows) -> list[int]:
    """Greedy colouring: each row gets the first colour that no row with a shared column has."""
    colours = []
    used_in = [0] * entries.shape[1]  # for each column, a bit for each colour among its rows
    for columns in grouped(entries.row, entries.column, len(entries)):
        taken = 0
        for column in columns:
            taken |= used_in[column]
        lowest_free = ~taken & (taken + 1)
        for column in columns:
            used_in[column] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return colours


def is_complete(jacobian: SparseRows, tape: Tape) -> bool:
    """Whether one more pass confirms `jacobian`. An entry outside its pattern makes that fail."""
    weights = balancing_weights(jacobian)
    error = (tape.gradients(weights[None])[0] - weights @ jacobian).abs()
    eps = max(torch.finfo(leaf.dtype).eps for leaf in tape.leaves)
    return bool((error <= _AGREEMENT * eps * (weights @ jacobian.abs())).all())


def balancing_weights(jacobian: Jacobian) -> Tensor:
    """Weights, (rows,), under which no row cancels another or is lost in the rounding of a sum."""
    sizes = jacobian.abs().amax(1)
    least = sizes.where(sizes > 0, 1).min()
    return _random_weights(sizes) / sizes.where(sizes > 0, _BELOW_LEAST * least)


def _random_weights(like: Tensor) -> Tensor:
    """A vector in [1, 2], the same at each call, under which rows do not cancel by symmetry."""
    generator = seeded_generator()
    return 1 + torch.rand(len(like), generator=generator, dtype=like.dtype, device="cpu").to(like)
