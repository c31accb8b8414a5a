"""Products with the Jacobian J, and solves with I - γhJ, on the entries that can be nonzero.

All lanes must run the same operations, so the pivots are the diagonal entries, in an order chosen
beforehand for little fill-in. The matrix tends to I as h shrinks: a member whose pivot is too small
takes a shorter step instead of another pivot.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from .._model import Untraceable
from .lanes import Array, Code, Indices, Integer, Lanes, Mask, at_most

# No change of the states' units alters a pivot. This one costs the solution two digits.
_LEAST_PIVOT = 1e-2
_MOST_UNROLLED = 500  # operations; larger matrices loop over tables, which compiles at once
_MOST_UPDATES = 1_000_000  # those of a dense matrix of about 140 states

Entry = tuple[int, int, int]  # row, column, and place in the array that holds the matrix


class Elimination:
    """The operations of an LDU factorisation, for a pattern of (row, column) pairs."""

    def __init__(self, n: int, pattern: Sequence[tuple[int, int]]) -> None:
        self.n = n
        self.places = {(i, i): i for i in range(n)}
        self.jacobian = [(i, j, place) for place, (i, j) in enumerate(pattern)]
        self.copies = [(self._place(i, j), place) for i, j, place in self.jacobian]
        self.order: list[int] = []
        # For each pivot in order: its column of L, its row of U, and (target, left, right).
        self.lower: list[list[Entry]] = []
        self.upper: list[list[Entry]] = []
        self.updates: list[list[tuple[int, int, int]]] = []
        self._eliminate(pattern)

    def _place(self, i: int, j: int) -> int:
        return self.places.setdefault((i, j), len(self.places))

    def _eliminate(self, pattern: Sequence[tuple[int, int]]) -> None:
        """By Markowitz's rule: next the pivot that needs the fewest updates."""
        rows: dict[int, set[int]] = {k: set() for k in range(self.n)}
        columns: dict[int, set[int]] = {k: set() for k in range(self.n)}
        for i, j in pattern:
            rows[j].add(i)
            columns[i].add(j)
        while rows:
            k = min(rows, key=lambda k: len(rows[k] - {k}) * len(columns[k] - {k}))
            below, beside = sorted(rows.pop(k) - {k}), sorted(columns.pop(k) - {k})
            for i in below:
                columns[i] = columns[i].union(beside) - {k}
            for j in beside:
                rows[j] = rows[j].union(below) - {k}
            lower = [(i, k, self._place(i, k)) for i in below]
            upper = [(k, j, self._place(k, j)) for j in beside]
            self.order.append(k)
            self.lower.append(lower)
            self.upper.append(upper)
            self.updates.append(
                [(self._place(i, j), a, b) for i, _, a in lower for _, j, b in upper]
            )
            if sum(map(len, self.updates)) > _MOST_UPDATES:
                raise Untraceable("its Jacobian is too large and dense to factor in the kernel")


class Linearization:
    """The code that works on one J: fill `jacobian`, `factor`, and then `solve` at will."""

    def __init__(self, code: Code, plan: Elimination) -> None:
        self._code, self._plan = code, plan
        self.jacobian = code.array(len(plan.jacobian))
        self._factors = code.array(len(plan.places))
        self._unrolled = len(plan.places) + sum(map(len, plan.updates)) <= _MOST_UNROLLED
        self._lower = [entry for column in plan.lower for entry in column]
        self._upper = [entry for row in plan.upper for entry in row]

    def entries(self) -> Iterator[Sequence[Integer]]:
        """The row, the column and the place in `jacobian` of each entry."""
        return self._over(self._plan.jacobian)

    def factor(self, gamma_h: Lanes) -> Mask:
        """I - γhJ = L D U, with D stored inverted. Returns who met a pivot that is too small."""
        code, plan, matrix = self._code, self._plan, self._factors
        for place in self._range(0, plan.n):
            matrix[place] = 1
        for place in self._range(plan.n, len(plan.places)):
            matrix[place] = 0
        for place, source in self._over(plan.copies):
            matrix[place] -= gamma_h * self.jacobian[source]
        least, order = code.variable(1), Indices(code, plan.order)
        for turn in self._range(0, plan.n):
            pivot = matrix[order[turn]]
            least.value = at_most(least.value, abs(pivot))
            matrix[order[turn]] = inverse = 1 / pivot
            for _, _, place in self._over_group(plan.lower, turn):
                matrix[place] *= inverse
            for target, left, right in self._over_group(plan.updates, turn):
                matrix[target] -= matrix[left] * matrix[right]
            for _, _, place in self._over_group(plan.upper, turn):
                matrix[place] *= inverse
        return least.value < _LEAST_PIVOT

    def solve(self, x: Array, transposed: bool = False) -> None:
        """Overwrite the right-hand side x with the solution."""
        first, second = self._lower, self._upper
        if transposed:
            first, second = ([(j, i, place) for i, j, place in part] for part in (second, first))
        for i, j, place in self._over(first):
            x[i] -= self._factors[place] * x[j]
        for i in self._range(0, self._plan.n):
            x[i] *= self._factors[i]
        for i, j, place in self._over(second[::-1]):
            x[i] -= self._factors[place] * x[j]

    def _range(self, start: Integer, stop: Integer) -> Iterator[Integer]:
        if self._unrolled and isinstance(start, int) and isinstance(stop, int):
            return iter(range(start, stop))
        return self._code.count(start, stop)

    def _over(self, rows: Sequence[Sequence[int]]) -> Iterator[Sequence[Integer]]:
        return self._over_group([rows], 0)

    def _over_group(
        self, groups: Sequence[Sequence[Sequence[int]]], which: Integer
    ) -> Iterator[Sequence[Integer]]:
        """A loop over the rows of one of several tables."""
        if self._unrolled and isinstance(which, int):
            yield from groups[which]
        elif any(groups):
            starts = Indices(self._code, [0, *accumulate(map(len, groups))])
            rows = (row for group in groups for row in group)
            columns = [Indices(self._code, column) for column in zip(*rows, strict=True)]
            for index in self._code.count(starts[which], starts[which + 1]):
                yield [column[index] for column in columns]
