"""The kernel of a model as it is now, compiled at most once for as long as it stays so."""

import threading
from collections.abc import Callable, Hashable
from functools import cached_property, partial

import torch
from torch import Tensor

from .._model import Model, Untraceable, fingerprint, rate, record
from .adjoint import write_adjoint
from .equations import Equations
from .forward import write_forward
from .jit import Compiled, host
from .lanes import Code
from .sparse import Elimination
from .storage import Sizes

_MOST_KERNELS = 16  # kept for later engines; a design run needs one for each experiment
_LARGEST_MATRIX = 10_000  # distinct entries; its derivatives would pass the limit on terms


class Kernel:
    def __init__(self, equations: Equations) -> None:
        self.sizes, self.width = Sizes(equations.n, equations.p, equations.drives), host().width
        self._equations, self._plan = equations, Elimination(equations.n, list(equations.by_state))
        self.calls_torch = equations.calls_torch

    @cached_property
    def forward(self) -> Compiled:
        return self._compiled(write_forward)

    @cached_property
    def adjoint(self) -> Compiled:
        return self._compiled(write_adjoint)

    def _compiled(self, write: Callable[[Code, Equations, Elimination], None]) -> Compiled:
        code = Code(self.width)
        write(code, self._equations, self._plan)
        return Compiled(code)


_kernels: dict[Hashable, Kernel | str] = {}  # or why there is none; the latest used comes last
_lock = threading.Lock()


def kernel_for(model: Model, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Kernel:
    """From the model's arguments for a batch of one. Raises Untraceable if there is none.

    The model runs once on every call, to show all its operations and constants. A changed weight,
    attribute or global variable therefore leads to another kernel.
    """
    host()
    key = fingerprint(model, (t, y, u, theta))
    with _lock:
        found = _kernels.pop(key, None)
    if found is None:
        try:
            if fingerprint(model, (t, y, u, theta)) != key:
                raise Untraceable("it does not compute the same thing on every call")
            examples = y.T, theta.T, torch.cat([t[None], u.T])
            traced, results = record(partial(rate, model), examples, _LARGEST_MATRIX)
            found = Kernel(Equations(traced, results.flatten().tolist(), *map(len, examples)))
        except Untraceable as reason:
            found = str(reason)
    with _lock:
        _kernels[key] = found
        if len(_kernels) > _MOST_KERNELS:
            del _kernels[next(iter(_kernels))]
    if isinstance(found, str):
        raise Untraceable(found)
    return found
