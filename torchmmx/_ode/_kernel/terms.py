"""A model as a graph of a few scalar primitives, in which equal terms are one node.

Truth values are the numbers 0 and 1.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from .._model import Untraceable

# LLVM takes a few seconds for this many, and cannot be interrupted.
MOST_TERMS = 60_000

# Primitives that can turn finite arguments into an infinity or a NaN.
_SINGULAR = {"div", "sqrt", "exp", "expm1", "log", "log1p", "pow", "libm", "torch"}


@dataclass(frozen=True, eq=False)
class Term:
    graph: Graph
    primitive: str
    args: tuple[Term, ...]
    detail: Hashable  # a constant's value, an input's name, or which function is called
    number: int  # every term's is higher than those of its arguments
    singular: bool  # whether finite inputs can make it infinite or NaN

    @property
    def constant(self) -> float | None:
        return self.detail if isinstance(self.detail, float) else None

    def apply(self, primitive: str, *others: Operand, detail: Hashable = None) -> Term:
        return self.graph.term(primitive, (self, *map(self.graph.of, others)), detail)

    def __add__(self, other: Operand) -> Term:
        a, b = self._ordered(other)
        if a.constant is not None and b.constant is not None:
            return self.graph.of(a.constant + b.constant)
        return b if a.constant == 0 else a if b.constant == 0 else a.apply("add", b)

    def __mul__(self, other: Operand) -> Term:
        a, b = self._ordered(other)
        if a.constant is not None and b.constant is not None:
            return self.graph.of(a.constant * b.constant)
        for factor, rest in ((a, b), (b, a)):
            if factor.constant in (0, 1, -1):
                return factor if factor.constant == 0 else rest if factor.constant == 1 else -rest
        return a.apply("mul", b)

    def __neg__(self) -> Term:
        if self.constant is not None:
            return self.graph.of(-self.constant)
        return self.args[0] if self.primitive == "neg" else self.apply("neg")

    def __truediv__(self, other: Operand) -> Term:
        return self if self.graph.of(other).constant == 1 else self.apply("div", other)

    def __sub__(self, other: Operand) -> Term:
        return self + -other

    def __rsub__(self, other: float) -> Term:
        return -self + other

    def __rtruediv__(self, other: float) -> Term:
        return self.graph.of(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> Term:
        return self.apply("abs")

    def __lt__(self, other: Operand) -> Term:
        return self.apply("less", other)

    def __le__(self, other: Operand) -> Term:
        return self.apply("at most", other)

    def __gt__(self, other: Operand) -> Term:
        return self.graph.of(other) < self

    def __ge__(self, other: Operand) -> Term:
        return self.graph.of(other) <= self

    def equals(self, other: Operand) -> Term:
        return self.apply("equal", other)

    def _ordered(self, other: Operand) -> tuple[Term, Term]:
        other = self.graph.of(other)
        return (self, other) if self.number < other.number else (other, self)


Operand = Term | float


class Graph:
    def __init__(self) -> None:
        self._terms: dict[Hashable, Term] = {}

    def of(self, value: Operand) -> Term:
        return value if isinstance(value, Term) else self.term("constant", (), float(value))

    def inputs(self, name: str, count: int) -> list[Term]:
        return [self.term("input", (), (name, index)) for index in range(count)]

    def term(self, primitive: str, args: tuple[Term, ...], detail: Hashable) -> Term:
        key = primitive, args, detail
        if key not in self._terms:
            if len(self._terms) >= MOST_TERMS:
                raise Untraceable(f"with its derivatives it has over {MOST_TERMS:,} operations")
            singular = primitive in _SINGULAR or any(arg.singular for arg in args)
            self._terms[key] = Term(self, primitive, args, detail, len(self._terms), singular)
        return self._terms[key]


def where(condition: Term, chosen: Operand, otherwise: Operand) -> Term:
    chosen, otherwise = condition.graph.of(chosen), condition.graph.of(otherwise)
    if condition.constant is not None:
        return chosen if condition.constant else otherwise
    return chosen if chosen is otherwise else condition.apply("where", chosen, otherwise)


def gated(factor: Term, term: Term) -> Term:
    """The product, which is zero wherever `factor` is, even if `term` is not finite there."""
    plain = factor.constant is not None or not term.singular
    return factor * term if plain else factor.apply("gated", term)


def finite_or_zero(term: Term) -> Term:
    return where(abs(term) < math.inf, term, 0) if term.singular else term


def sign(x: Term) -> Term:
    return (x > 0) - (x < 0)


def power(base: Term, exponent: Term) -> Term:
    # The logarithm is an argument so that all powers of one base share it.
    return base.apply("pow", exponent, abs(base).apply("log"))


def needed_for(results: Iterable[Term]) -> list[Term]:
    """The results and all that they depend on, each after its arguments."""
    found = set(pending := list(results))
    while pending:
        new = set(pending.pop().args) - found
        found |= new
        pending += new
    return sorted(found, key=lambda term: term.number)
