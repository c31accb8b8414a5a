"""Products with the Jacobian J, and solves with I - γhJ, on the entries that can be nonzero.

All lanes must run the same operations, so the pivots are the diagonal entries, in an order chosen
beforehand for little fill-in. The matrix tends to I as h shrinks: a member whose pivot is too small
takes a shorter step instead of another pivot.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from .._model import Untraceable
from .lanes import Array, Code, Indices, Integer, Lanes, Mask, at_most

# A pivot this small costs the solution two digits. Pivots do not depend on the states' units.
_LEAST_PIVOT = 1e-2
_MOST_UNROLLED = 500  # operations; larger matrices loop over tables, which compiles at once
_MOST_UPDATES = 1_000_000  # those of a dense matrix of about 140 states

Entry = tuple[int, int, int]  # row, column, and place in the array that holds the matrix


class Elimination:
    """The operations of an LDU factorisation, for a J with the (row, column) pairs of `pattern`.

    J is stored in the order of `pattern`. The factors have an array of their own, with the diagonal
    first and with room for the fill-in.
    """

    def __init__(self, n: int, pattern: Sequence[tuple[int, int]]) -> None:
        self.n = n
        self.places = {(i, i): i for i in range(n)}  # of each entry in the factors' array
        self.jacobian: list[Entry] = [(i, j, place) for place, (i, j) in enumerate(pattern)]
        # For each entry of J: its place among the factors, and its place in J.
        self.copies = [(self._place(i, j), place) for i, j, place in self.jacobian]
        self.order: list[int] = []  # of the pivots
        # For each pivot in order: its column of L, its row of U, and the places in its updates
        # target -= left · right.
        self.lower: list[list[Entry]] = []
        self.upper: list[list[Entry]] = []
        self.updates: list[list[tuple[int, int, int]]] = []
        self._eliminate(pattern)

    def _place(self, i: int, j: int) -> int:
        return self.places.setdefault((i, j), len(self.places))

    def _eliminate(self, pattern: Sequence[tuple[int, int]]) -> None:
        """Choose the pivots by Markowitz's rule: next comes the one with the fewest updates."""
        # The pattern of the part not yet eliminated: the rows in each column, and the reverse.
        rows_in: dict[int, set[int]] = {k: set() for k in range(self.n)}
        columns_in: dict[int, set[int]] = {k: set() for k in range(self.n)}
        for i, j in pattern:
            rows_in[j].add(i)
            columns_in[i].add(j)
        while rows_in:
            k = min(rows_in, key=lambda k: len(rows_in[k] - {k}) * len(columns_in[k] - {k}))
            below = sorted(rows_in.pop(k) - {k})
            beside = sorted(columns_in.pop(k) - {k})
            for i in below:
                columns_in[i] = columns_in[i].union(beside) - {k}
            for j in beside:
                rows_in[j] = rows_in[j].union(below) - {k}
            self._add_pivot(k, below, beside)

    def _add_pivot(self, k: int, below: Sequence[int], beside: Sequence[int]) -> None:
        lower = [(i, k, self._place(i, k)) for i in below]
        upper = [(k, j, self._place(k, j)) for j in beside]
        self.order.append(k)
        self.lower.append(lower)
        self.upper.append(upper)
        self.updates.append(
            [(self._place(i, j), left, right) for i, _, left in lower for _, j, right in upper]
        )
        if sum(map(len, self.updates)) > _MOST_UPDATES:
            raise Untraceable("its Jacobian is too large and dense to factor in the kernel")


class StageMatrix:
    """Writes the code for I - γhJ. Fill `jacobian`, call `factor`, and then `solve` at will."""

    def __init__(self, code: Code, plan: Elimination) -> None:
        self._code = code
        self._plan = plan
        self.jacobian = code.array(len(plan.jacobian))
        self._factors = code.array(len(plan.places))
        self._unrolled = len(plan.places) + sum(map(len, plan.updates)) <= _MOST_UNROLLED
        self._lower = [entry for column in plan.lower for entry in column]
        self._upper = [entry for row in plan.upper for entry in row]

    def entries(self) -> Iterator[Sequence[Integer]]:
        """The row, the column and the place in `jacobian` of each entry."""
        return self._over(self._plan.jacobian)

    def factor(self, gamma_h: Lanes) -> Mask:
        """I - γhJ = L D U, with D stored inverted. Returns the members with too small a pivot."""
        code, plan, matrix = self._code, self._plan, self._factors
        for place in self._range(0, plan.n):
            matrix[place] = 1
        for place in self._range(plan.n, len(plan.places)):
            matrix[place] = 0
        for place, source in self._over(plan.copies):
            matrix[place] -= gamma_h * self.jacobian[source]
        least = code.variable(1)
        order = Indices(code, plan.order)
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
        """Overwrite the right-hand side x with the solution, by substitution in L, D and U."""
        first, second = self._lower, self._upper
        if transposed:
            first, second = _transposed(self._upper), _transposed(self._lower)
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
        """A loop over the rows of the table `groups[which]`: unrolled, or on the machine."""
        if self._unrolled and isinstance(which, int):
            yield from groups[which]
        elif any(groups):
            starts = Indices(self._code, [0, *accumulate(map(len, groups))])
            rows = (row for group in groups for row in group)
            columns = [Indices(self._code, column) for column in zip(*rows, strict=True)]
            for index in self._code.count(starts[which], starts[which + 1]):
                yield [column[index] for column in columns]


def _transposed(entries: Sequence[Entry]) -> list[Entry]:
    return [(j, i, place) for i, j, place in entries]
