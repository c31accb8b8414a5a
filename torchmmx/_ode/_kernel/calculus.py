"""Derivatives of terms, as more terms.

At a kink they follow torch's conventions. A derivative that is singular where its function is
finite, as that of √y at 0, counts as zero: the sensitivity that it multiplies is zero there too.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from .foreign import TorchFunction
from .terms import Operand, Term, finite_or_zero, gated, needed_for, power, sign, where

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
