"""The model's right-hand side and its derivatives: as terms, and as code at one point."""

import operator
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from .._model import Expressions, Untraceable
from . import elementary
from .foreign import TorchFunction, libm_address
from .lanes import Array, Code, Lanes, where
from .lowering import lower
from .terms import Graph, Term, jacobian, needed_for, pullback


class Equations:
    """The terms of f(y, θ, drive) and its derivatives, for n states and p parameters.

    `results` are the expressions of `traced` that give f. The Jacobians hold only the entries that
    are not always zero, by (row, column).
    """

    def __init__(
        self, traced: Expressions, results: Sequence[int], n: int, p: int, drives: int
    ) -> None:
        self.n = n
        self.p = p
        self.drives = drives
        graph = Graph()
        self.y = graph.inputs("y", n)
        self.theta = graph.inputs("theta", p)
        self.drive = graph.inputs("drive", drives)
        self.inputs = inputs = [*self.y, *self.theta, *self.drive]
        self.rate = lower(traced, results, inputs)

        entries = jacobian(self.rate, inputs[: n + p])
        self.state_jacobian = {(i, j): entry for (i, j), entry in entries.items() if j < n}
        self.theta_jacobian = {(i, j - n): entry for (i, j), entry in entries.items() if j >= n}
        self.derivatives = [*self.state_jacobian.values(), *self.theta_jacobian.values()]

        # For the adjoint, the gradients in (y, θ, drive) of two weighted sums: `first_order` of the
        # rates, and `second_order` of the derivatives. The weights are further inputs.
        self.rate_weights = graph.inputs("weight of a rate", n)
        self.derivative_weights = graph.inputs("weight of a derivative", len(self.derivatives))
        self.first_order = pullback(zip(self.rate_weights, self.rate, strict=True), inputs)
        weighted = zip(self.derivative_weights, self.derivatives, strict=True)
        self.second_order = pullback(weighted, inputs)

        everything = [*self.rate, *self.derivatives, *self.first_order, *self.second_order]
        self.calls_torch = _try_torch_functions(needed_for(everything))


def _try_torch_functions(terms: Iterable[Term]) -> bool:
    """Whether any of the terms calls torch. Raises Untraceable if such a call does not run."""
    calls = [(t.detail, len(t.args)) for t in terms if isinstance(t.detail, TorchFunction)]
    for function, operands in calls:
        try:
            function(np.ones((operands, 1)))
        except Exception as error:  # torch has no one type for a missing derivative
            raise Untraceable(f"it uses {function.function}: {error}") from error
    return bool(calls)


# The code of each primitive, from that of its arguments.
_EMITTERS: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "abs": abs,
    "gated": lambda a, b: where(a.equals(0), 0, a * b),
    "less": lambda a, b: where(a < b, 1, 0),
    "at most": lambda a, b: where(a <= b, 1, 0),
    "equal": lambda a, b: where(a.equals(b), 1, 0),
    "where": lambda condition, a, b: where(condition.equals(0), b, a),
    **{name: operator.methodcaller("instruction", name) for name in ("sqrt", "floor", "rint")},
    "exp": elementary.exp,
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "tanh": elementary.tanh,
    "sigmoid": lambda x: 1 / (1 + elementary.exp(-x)),
    "pow": elementary.power,
}


class ModelPoint:
    """The model at one point: `point[term]` writes the term's code, once, and gives its value.

    A value is valid only in the loop or branch in which it was written. So `given` makes a new
    point for use inside a loop, and leaves this one valid after it.
    """

    def __init__(self, code: Code, known: dict[Term, Lanes] | None = None) -> None:
        self._code = code
        self._known = dict(known or {})

    def given(self, inputs: Sequence[Term], values: Array | Sequence[Lanes]) -> "ModelPoint":
        """A new point that knows the values of these inputs too."""
        return ModelPoint(self._code, self._known | {x: values[i] for i, x in enumerate(inputs)})

    def prepare(self, results: Sequence[Term]) -> None:
        """Write all that the results need and the known inputs allow, to hoist it out of a loop."""
        for term in needed_for(results):
            if term.primitive != "input" and all(arg in self._known for arg in term.args):
                self[term]

    def store(self, results: Iterable[Term], target: Array) -> None:
        for place, result in enumerate(results):
            target[place] = self[result]

    def __getitem__(self, result: Term) -> Lanes:
        pending = [result]
        while pending:  # not by recursion, which a long sum would exhaust
            term = pending.pop()
            if missing := [arg for arg in term.args if arg not in self._known]:
                pending += [term, *reversed(missing)]
            elif term not in self._known:
                self._known[term] = self._emit(term, [self._known[arg] for arg in term.args])
        return self._known[result]

    def _emit(self, term: Term, args: Sequence[Lanes]) -> Lanes:
        if term.constant is not None:
            return self._code.lanes(term.constant)
        if isinstance(term.detail, TorchFunction):
            return term.detail.emit(*args)
        if term.primitive == "libm":
            return args[0].lane_by_lane(libm_address(str(term.detail)), *args[1:])
        return _EMITTERS[term.primitive](*args)
