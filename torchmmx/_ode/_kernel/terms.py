"""A model as a graph of a few scalar primitives, in which equal terms are one node.

Truth values are the numbers 0 and 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

from .._model import Untraceable
from .foreign import TorchFunction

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


# Finite at an infinite argument, where the slope is zero and the argument's own slope may be NaN.
_SATURATING = {"div", "exp", "expm1", "tanh", "sigmoid", "pow", "libm"}
_PIECEWISE_CONSTANT = {"less", "at most", "equal", "floor", "rint"}


def _libm(name: str, x: Term) -> Term:
    return x.apply("libm", detail=name)


def _of_power(result: Term, base: Term, exponent: Term, logarithm: Term) -> Sequence[Operand]:
    by_base = exponent * finite_or_zero(power(base, exponent - 1))
    return by_base, gated(result, logarithm), 0


def _of_arcsine(x: Term) -> Term:
    return finite_or_zero(1 / (1 - x * x).apply("sqrt"))


# The partial derivatives of each primitive, from its result and its arguments.
_PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda r, a, b: (1, 1),
    "neg": lambda r, x: (-1,),
    "mul": lambda r, a, b: (b, a),
    "gated": lambda r, a, b: (finite_or_zero(b), a),
    "div": lambda r, a, b: (1 / b, -r * (1 / b)),
    "abs": lambda r, x: (sign(x),),
    "sqrt": lambda r, x: (finite_or_zero(0.5 / r),),
    "exp": lambda r, x: (r,),
    "expm1": lambda r, x: (r + 1,),
    "log": lambda r, x: (1 / x,),
    "log1p": lambda r, x: (1 / (1 + x),),
    "tanh": lambda r, x: (1 - r * r,),
    "sigmoid": lambda r, x: (r * (1 - r),),
    "pow": _of_power,
    "sin": lambda r, x: (_libm("cos", x),),
    "cos": lambda r, x: (-_libm("sin", x),),
    "tan": lambda r, x: (1 + r * r,),
    "asin": lambda r, x: (_of_arcsine(x),),
    "acos": lambda r, x: (-_of_arcsine(x),),
    "atan": lambda r, x: (1 / (1 + x * x),),
    "asinh": lambda r, x: (1 / (x * x + 1).apply("sqrt"),),
    "acosh": lambda r, x: (finite_or_zero(1 / (x * x - 1).apply("sqrt")),),
    "erf": lambda r, x: ((-x * x).apply("exp") * (2 / math.sqrt(math.pi)),),
    "erfc": lambda r, x: ((-x * x).apply("exp") * (-2 / math.sqrt(math.pi)),),
    "atan2": lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "fmod": lambda r, a, b: (1, ((r - a) / b).apply("rint")),
}


def _partial(term: Term, place: int) -> Term:
    if isinstance(term.detail, TorchFunction):
        return term.graph.term("torch", term.args, term.detail.derivative(place))
    rule = _PARTIALS[str(term.detail) if term.primitive == "libm" else term.primitive]
    return term.graph.of(rule(term, *term.args)[place])


def _varying_places(term: Term) -> range:
    """The arguments through which a change reaches the term."""
    if term.primitive in _PIECEWISE_CONSTANT:
        return range(0)
    return range(term.primitive == "where", len(term.args) - (term.primitive == "pow"))


def _through_branch(term: Term, place: int, change: Term) -> Term:
    return where(term.args[0], change, 0) if place == 1 else where(term.args[0], 0, change)


def jacobian(results: Sequence[Term], inputs: Sequence[Term]) -> dict[tuple[int, int], Term]:
    """The entries (result, input) that are not always zero, in forward mode.

    Unlike reverse mode, this never lets a NaN out of the branch that `where` did not take.
    """
    tangents = {x: {column: x.graph.of(1)} for column, x in enumerate(inputs)}
    for term in needed_for(results):
        total = tangents.setdefault(term, {})
        for place in _varying_places(term):
            if not (incoming := tangents[term.args[place]]):
                continue
            partial = None if term.primitive == "where" else _partial(term, place)
            for column, tangent in incoming.items():
                if partial is None:
                    part = _through_branch(term, place, tangent)
                else:
                    saturates = term.primitive in _SATURATING
                    part = gated(partial, tangent) if saturates else partial * tangent
                total[column] = total[column] + part if column in total else part
    return {
        (row, column): entry
        for row, result in enumerate(results)
        for column, entry in sorted(tangents[result].items())
        if entry.constant != 0
    }


def pullback(weighted: Iterable[tuple[Term, Term]], inputs: Sequence[Term]) -> list[Term]:
    """The gradient of Σ weight · result for constant weights, in reverse mode."""
    zero = inputs[0].graph.of(0)
    adjoints: dict[Term, Term] = {}
    for weight, result in weighted:
        adjoints[result] = adjoints.get(result, zero) + weight
    terms, varying = needed_for(adjoints), set(inputs)
    for term in terms:
        if any(term.args[place] in varying for place in _varying_places(term)):
            varying.add(term)
    for term in reversed(terms):
        for place in _varying_places(term) if term in adjoints else ():
            if (arg := term.args[place]) not in varying:
                continue
            if term.primitive == "where":
                part = _through_branch(term, place, adjoints[term])
            else:
                part = gated(adjoints[term], _partial(term, place))
            adjoints[arg] = adjoints.get(arg, zero) + part
    return [adjoints.get(x, zero) for x in inputs]
