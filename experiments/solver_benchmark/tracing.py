"""CasADi expressions from torch functions, so that each problem is written only once.

A symbolic tensor is a tensor of positions in a list of CasADi scalars. Operations that only move
elements about then run in torch unchanged, and only arithmetic needs translating.
"""

import operator
from dataclasses import dataclass

import casadi
import torch
from torch.fx import Interpreter
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

MOVES = {"alias", "cat", "expand", "index", "permute", "select", "slice", "stack", "unbind"}
MOVES |= {"unsqueeze", "view"}
ELEMENTWISE = {
    "add": operator.add,
    "sub": operator.sub,
    "rsub": lambda a, b: b - a,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "reciprocal": lambda a: 1 / a,
    "abs": casadi.fabs,
    "zeros_like": lambda a: 0,
    **{name: getattr(casadi, name) for name in ("cos", "exp", "log", "sin", "sinh", "sqrt", "tan")},
}


@dataclass
class Symbolic:
    positions: torch.Tensor


def trace(function, examples, symbols) -> casadi.SX:
    """``function(*examples)`` as a column, with symbols standing for the first arguments."""
    translator = _Translator(make_fx(function)(*examples))
    inputs = [
        translator.store(casadi.vertsplit(symbol), example.shape)
        for symbol, example in zip(symbols, examples, strict=False)
    ]
    output = translator.run(*inputs, *examples[len(symbols) :])
    return casadi.vertcat(*translator.fetch(output.positions))


class _Translator(Interpreter):
    def __init__(self, graph):
        super().__init__(graph)
        self._scalars = []

    def store(self, scalars, shape) -> Symbolic:
        first = len(self._scalars)
        self._scalars += scalars
        return Symbolic(torch.arange(first, len(self._scalars)).reshape(shape))

    def fetch(self, positions):
        return [self._scalars[i] for i in positions.flatten().tolist()]

    def call_function(self, target, args, kwargs):
        if target is operator.getitem or not any(
            isinstance(leaf, Symbolic) for leaf in tree_leaves(args)
        ):
            return target(*args, **kwargs)
        name = target.overloadpacket.__name__
        if name in MOVES:
            moved = target(*tree_map_only(Symbolic, lambda s: s.positions, args), **kwargs)
            return tree_map_only(torch.Tensor, Symbolic, moved)
        if name in ("dot", "mv"):
            return self._sum(self._elementwise(operator.mul, args), [-1])
        if name == "sum":
            return self._sum(*args)
        return self._elementwise(ELEMENTWISE[name], args)

    def _elementwise(self, operation, operands):
        positions = torch.broadcast_tensors(*[self._lift(a).positions for a in operands])
        return self.store(list(map(operation, *map(self.fetch, positions))), positions[0].shape)

    def _sum(self, operand, dims=None):
        terms = operand.positions.movedim(*dims, -1) if dims else operand.positions.flatten()
        rows = terms.reshape(-1, terms.shape[-1])
        return self.store([sum(self.fetch(row)) for row in rows], terms.shape[:-1])

    def _lift(self, operand):
        if isinstance(operand, Symbolic):
            return operand
        constant = torch.as_tensor(operand, dtype=torch.float64)
        return self.store(constant.flatten().tolist(), constant.shape)
