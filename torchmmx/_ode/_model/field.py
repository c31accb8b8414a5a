"""Runs formulas of a model: as traced scalar programs where it can, and by autograd where not."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from .rates import Model, gradients, linearize, rate
from .tracing import trace

# formula(model, state, theta, ...): the state has the whole batch shape, to which the other inputs
# broadcast, and theta has a single dimension before it.
Formula = Callable[..., Tensor]

_CHECKED_POINTS = 256  # at most, at which a trace is compared with its model in one call
_ROUNDING_ULPS = 100  # by which a trace may differ from its model, since it reorders the terms


class StaleTrace(Exception):
    """The traced programs did not agree with the model. They are gone: solve again."""


def pullback(formula: Formula, count: int, model: Model, *inputs: Tensor) -> Tensor:
    """The gradients of ⟨weights, formula⟩ in the formula's first `count` inputs.

    `inputs` are the formula's and then the weights. The result is (components, *batch), with the
    components of those inputs one after another.
    """
    *point, weights = inputs
    batch_dims = point[1].dim() - 1  # theta has one dimension of components
    batch = weights.shape[-batch_dims:]
    with torch.enable_grad():
        leaves = [x.expand(*x.shape[:-batch_dims], *batch).requires_grad_() for x in point[:count]]
        total = (formula(model, *leaves, *point[count:]) * weights).sum()
        by_input = gradients(total, leaves, keep_graph=False)
        return torch.cat([x.flatten(0, -batch_dims - 1) for x in by_input])


def _eagerly(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Run a formula as it is written. It may use autograd, which inference tensors do not allow."""
    with torch.inference_mode(False), torch.no_grad():
        return function(*(x.clone() for x in inputs))


class AnyField(Protocol):
    """A `Field`, or the machine code that can stand in for one."""

    def __call__(self, formula: Formula, *inputs: Tensor) -> Tensor: ...

    def vjp(self, formula: Formula, count: int, *inputs: Tensor, weights: Tensor) -> Tensor: ...


class Field:
    """A model's vector field. `field(formula, *inputs)` gives `formula(model, *inputs)`.

    If `traceable`, each formula is traced on its first use. The caller must `confirm` the traces at
    the points of a solution before relying on it.
    """

    def __init__(self, model: Model, traceable: bool) -> None:
        self._model = model
        self._programs: dict[Hashable, Callable[..., Tensor]] = {}
        self._confirmed = False  # whether the present traces have ever agreed with the model
        self._traceable = traceable

    def __call__(self, formula: Formula, *inputs: Tensor) -> Tensor:
        return self._run(formula, formula, inputs)

    def vjp(self, formula: Formula, count: int, *inputs: Tensor, weights: Tensor) -> Tensor:
        """Gradients of ⟨weights, formula⟩ in the first `count` inputs, as (components, *batch).

        Singular derivatives count as zero. They arise for powers of a state that rests at zero,
        where the sensitivity that they multiply is zero too.
        """
        pulled = self._run((formula, count), partial(pullback, formula, count), (*inputs, weights))
        return pulled.nan_to_num_(0, 0, 0)

    def _run(self, name: Hashable, formula: Formula, inputs: tuple[Tensor, ...]) -> Tensor:
        key = (name, inputs[0].dtype, inputs[0].device, *(x.shape[0] for x in inputs))
        if key not in self._programs:
            self._programs[key] = self._program(partial(formula, self._model), inputs)
        return self._programs[key](*inputs)

    def _program(self, function: Callable, inputs: tuple[Tensor, ...]) -> Callable[..., Tensor]:
        if self._traceable:
            batch_dims = inputs[1].dim() - 1
            examples = [x.flatten(-batch_dims)[..., :1] for x in inputs]
            # Any failure falls back on autograd. If the fault is the model's, it is raised there.
            with suppress(Exception), torch.inference_mode(False), torch.no_grad():
                return trace(function, examples)
        return partial(_eagerly, function)

    def confirm(self, y: Tensor, theta: Tensor, drive: Tensor) -> None:
        """Raise StaleTrace unless the model agrees with its trace at these (components, N) points.

        A trace freezes the model's constants, which its owner may change, and cannot see data that
        leaves torch.
        """
        if not self._traceable:
            return
        if not agrees(self, self._model, y, theta, drive):
            # If the traces once agreed, the model has changed and is traced again. If they never
            # did, tracing is given up.
            self._traceable = self._confirmed
            self._confirmed = False
            self._programs.clear()
            raise StaleTrace
        self._confirmed = True


def agrees(field: AnyField, model: Model, y: Tensor, theta: Tensor, drive: Tensor) -> bool:
    """Whether the field has the model's rates, to rounding, at these (components, N) points."""
    stride = 1 + y.shape[1] // _CHECKED_POINTS
    y, theta, drive = (x[:, ::stride] for x in (y, theta, drive))
    linear = field(linearize, y, theta, drive)
    traced = linear[:, len(y)]
    actual = _eagerly(partial(rate, model), y, theta, drive)
    # The size of f's terms, which may cancel, is about |∂f/∂y| |y| + |f| + |∂f/∂θ| |θ|.
    factors = torch.cat([y, torch.ones_like(y[:1]), theta])
    rounding = _ROUNDING_ULPS * torch.finfo(y.dtype).eps * (linear * factors).abs_().sum(1)
    differs = ((traced - actual).abs() > rounding) | (traced.isnan() != actual.isnan())
    return not differs.any()
