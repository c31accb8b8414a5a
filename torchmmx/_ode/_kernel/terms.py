"""A model as a graph of a few scalar primitives, and its derivatives as more of the same graph.

Equal terms are one node, and trivial ones such as x + 0 are simplified as they are built. Truth
values are the numbers 0 and 1.

At a kink, derivatives follow torch's conventions. A derivative that is singular where its function
is finite, as that of √y at 0, counts as zero: the sensitivity that it multiplies is zero there too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from .._model import Untraceable
from .foreign import TorchFunction

# LLVM takes a few seconds for this many, and cannot be interrupted.
MOST_TERMS = 60_000

# Primitives that can turn finite arguments into an infinity or a NaN.
_SINGULAR = {"div", "sqrt", "exp", "expm1", "log", "log1p", "pow", "libm", "torch"}


@dataclass(frozen=True, eq=False)
class Term:
    """A primitive applied to other terms. Python's operators build new terms."""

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
        if a.constant == 0:
            return b
        if b.constant == 0:
            return a
        return a.apply("add", b)

    def __mul__(self, other: Operand) -> Term:
        a, b = self._ordered(other)
        if a.constant is not None and b.constant is not None:
            return self.graph.of(a.constant * b.constant)
        for factor, rest in ((a, b), (b, a)):
            if factor.constant == 0:
                return factor
            if factor.constant == 1:
                return rest
            if factor.constant == -1:
                return -rest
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

    __radd__ = __add__
    __rmul__ = __mul__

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
        """The operands in a fixed order, so that a + b and b + a are one node."""
        other = self.graph.of(other)
        return (self, other) if self.number < other.number else (other, self)


Operand = Term | float


class Graph:
    def __init__(self) -> None:
        self._terms: dict[Hashable, Term] = {}

    def of(self, value: Operand) -> Term:
        """The value as a term: a number becomes a constant."""
        return value if isinstance(value, Term) else self.term("constant", (), float(value))

    def inputs(self, name: str, count: int) -> list[Term]:
        return [self.term("input", (), (name, index)) for index in range(count)]

    def term(self, primitive: str, args: tuple[Term, ...], detail: Hashable) -> Term:
        """The node with these parts, made if it is new. Raises Untraceable if there is no room."""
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
    if factor.constant is not None or not term.singular:
        return factor * term
    return factor.apply("gated", term)


def finite_or_zero(term: Term) -> Term:
    return where(abs(term) < math.inf, term, 0) if term.singular else term


def sign(x: Term) -> Term:
    return (x > 0) - (x < 0)


def power(base: Term, exponent: Term) -> Term:
    # The logarithm is an argument so that all powers of one base share it.
    return base.apply("pow", exponent, abs(base).apply("log"))


def needed_for(results: Iterable[Term]) -> list[Term]:
    """The results and all that they depend on, each after its arguments."""
    pending = list(results)
    found = set(pending)
    while pending:
        new = set(pending.pop().args) - found
        found |= new
        pending += new
    return sorted(found, key=lambda term: term.number)


# Derivatives

# These can be finite at an infinite argument. Their partial derivative is then zero, and must
# cancel the argument's own derivative, which may be NaN.
_SATURATING = {"div", "exp", "expm1", "tanh", "sigmoid", "pow", "libm"}
_PIECEWISE_CONSTANT = {"less", "at most", "equal", "floor", "rint"}


def _libm(name: str, x: Term) -> Term:
    return x.apply("libm", detail=name)


def _power_partials(result: Term, base: Term, exponent: Term, logarithm: Term) -> Sequence[Operand]:
    by_base = exponent * finite_or_zero(power(base, exponent - 1))
    return by_base, gated(result, logarithm), 0


def _arcsine_derivative(x: Term) -> Term:
    return finite_or_zero(1 / (1 - x * x).apply("sqrt"))


# The partial derivatives of each primitive, from its result r and its arguments.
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
    "pow": _power_partials,
    "sin": lambda r, x: (_libm("cos", x),),
    "cos": lambda r, x: (-_libm("sin", x),),
    "tan": lambda r, x: (1 + r * r,),
    "asin": lambda r, x: (_arcsine_derivative(x),),
    "acos": lambda r, x: (-_arcsine_derivative(x),),
    "atan": lambda r, x: (1 / (1 + x * x),),
    "asinh": lambda r, x: (1 / (x * x + 1).apply("sqrt"),),
    "acosh": lambda r, x: (finite_or_zero(1 / (x * x - 1).apply("sqrt")),),
    "erf": lambda r, x: ((-x * x).apply("exp") * (2 / math.sqrt(math.pi)),),
    "erfc": lambda r, x: ((-x * x).apply("exp") * (-2 / math.sqrt(math.pi)),),
    "atan2": lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "fmod": lambda r, a, b: (1, ((r - a) / b).apply("rint")),
}


def _partial(term: Term, place: int) -> Term:
    """The derivative of the term in its argument at `place`."""
    if isinstance(term.detail, TorchFunction):
        return term.graph.term("torch", term.args, term.detail.derivative(place))
    rule = _PARTIALS[str(term.detail) if term.primitive == "libm" else term.primitive]
    return term.graph.of(rule(term, *term.args)[place])


def _varying_places(term: Term) -> range:
    """The arguments through which a change reaches the term."""
    if term.primitive in _PIECEWISE_CONSTANT:
        return range(0)
    if term.primitive == "where":  # not the condition
        return range(1, 3)
    if term.primitive == "pow":  # not the logarithm, which only repeats the base
        return range(2)
    return range(len(term.args))


def _through_branch(term: Term, place: int, change: Term) -> Term:
    """`change` where the `where` term takes its branch at `place`, and zero elsewhere."""
    return where(term.args[0], change, 0) if place == 1 else where(term.args[0], 0, change)


def jacobian(results: Sequence[Term], inputs: Sequence[Term]) -> dict[tuple[int, int], Term]:
    """The entries (result, input) that are not always zero, in forward mode.

    Unlike reverse mode, this never lets a NaN out of the branch that `where` did not take.
    """
    # Each term's derivatives, by the index of the input.
    tangents = {x: {column: x.graph.of(1)} for column, x in enumerate(inputs)}
    for term in needed_for(results):
        total = tangents.setdefault(term, {})
        for place in _varying_places(term):
            for column, part in _chain_rule(term, place, tangents[term.args[place]]):
                total[column] = total[column] + part if column in total else part
    return {
        (row, column): entry
        for row, result in enumerate(results)
        for column, entry in sorted(tangents[result].items())
        if entry.constant != 0
    }


def _chain_rule(term: Term, place: int, tangents: dict[int, Term]) -> Iterator[tuple[int, Term]]:
    """What each tangent of the argument at `place` adds to the term's own."""
    if not tangents:
        return
    partial = None if term.primitive == "where" else _partial(term, place)
    for column, tangent in tangents.items():
        if partial is None:
            yield column, _through_branch(term, place, tangent)
        elif term.primitive in _SATURATING:
            yield column, gated(partial, tangent)
        else:
            yield column, partial * tangent


def pullback(weighted: Iterable[tuple[Term, Term]], inputs: Sequence[Term]) -> list[Term]:
    """The gradient of Σ weight · result in the inputs, in reverse mode.

    `weighted` has the pairs (weight, result). The weights count as constants.
    """
    zero = inputs[0].graph.of(0)
    adjoints: dict[Term, Term] = {}
    for weight, result in weighted:
        adjoints[result] = adjoints.get(result, zero) + weight
    terms = needed_for(adjoints)
    varying = _varying_with(inputs, terms)
    for term in reversed(terms):
        if term not in adjoints:
            continue
        for place in _varying_places(term):
            if (arg := term.args[place]) not in varying:
                continue
            if term.primitive == "where":
                part = _through_branch(term, place, adjoints[term])
            else:
                part = gated(adjoints[term], _partial(term, place))
            adjoints[arg] = adjoints.get(arg, zero) + part
    return [adjoints.get(x, zero) for x in inputs]


def _varying_with(inputs: Sequence[Term], terms: Sequence[Term]) -> set[Term]:
    """The inputs, and those of the ordered `terms` that a change of the inputs reaches."""
    varying = set(inputs)
    for term in terms:
        if any(term.args[place] in varying for place in _varying_places(term)):
            varying.add(term)
    return varying
