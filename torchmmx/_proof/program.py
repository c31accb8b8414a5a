"""A traced function as a list of steps, which runs on the Taylor models of many boxes at once."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .taylor import Model, joined


class Unbounded(ValueError):
    """The function uses something that has no enclosure."""


@dataclass(frozen=True, eq=False)
class Step:
    """A vector of entries, which are numbered from `first` on. The input has no rule."""

    first: int
    size: int
    varies: bool  # with the input
    rule: Callable[..., Model] | None = None
    operands: tuple["Operand", ...] = ()
    refusal: str | None = None  # raised only if a result depends on this step


@dataclass(frozen=True)
class Operand:
    """A tensor made of the entries of earlier steps."""

    shape: torch.Size
    parts: tuple[tuple[Step, Tensor | None], ...]  # which entries of each step; None for all
    order: Tensor | None  # of the joined parts, if there are several

    @property
    def varies(self) -> bool:
        return any(step.varies for step, _ in self.parts)

    def read(self, values: dict[Step, Model]) -> Model:
        parts = [_picked(values[step], index) for step, index in self.parts]
        flat = parts[0] if self.order is None else _picked(joined(parts), self.order)
        return flat.moved(lambda x: x.reshape(*x.shape[:-2], *self.shape, x.shape[-1]))


def _picked(u: Model, index: Tensor | None) -> Model:
    return u if index is None else u.moved(lambda x: x.index_select(-2, index))


class Program:
    """Computes at once all that does not vary. Raises Unbounded for a step without a rule."""

    def __init__(self, steps: Sequence[Step], result: Operand) -> None:
        self._input, self._result = steps[0], result
        self._reads = Counter(step for step, _ in result.parts)
        for step in reversed(steps):
            if self._reads[step]:
                self._reads.update(source for x in step.operands for source, _ in x.parts)
        needed = [step for step in steps if self._reads[step]]
        if refusal := next((step.refusal for step in needed if step.refusal), None):
            raise Unbounded(refusal)
        self._steps = [step for step in needed if step.varies and step is not self._input]
        self._constants: dict[Step, Model] = {}
        self._run([step for step in needed if not step.varies], self._constants)
        operands = [result, *(x for step in self._steps for x in step.operands)]
        self.widest = max([1, self._input.size, *(x.shape.numel() for x in operands if x.varies)])
        self.widest = max([self.widest, *(step.size for step in self._steps)])
        self.inputs_read = [i for x in operands for step, i in x.parts if step is self._input]

    def __call__(self, v: Model | None = None) -> Model:
        """The enclosure of the results, for the input's; a program of constants needs none."""
        values = self._constants | ({} if v is None else {self._input: v})
        self._run(self._steps, values)
        return self._result.read(values)

    def _run(self, steps: Sequence[Step], values: dict[Step, Model]) -> None:
        unread = self._reads.copy()
        for step in steps:
            assert step.rule is not None
            result = step.rule(*(operand.read(values) for operand in step.operands))
            values[step] = _flat(result, step.size)
            for source, _ in (part for operand in step.operands for part in operand.parts):
                unread[source] -= 1
                if not unread[source]:
                    del values[source]


def _flat(u: Model, size: int) -> Model:
    dims = u.center.ndim
    return u.moved(lambda x: x.reshape(*x.shape[: x.ndim - dims], size, x.shape[-1]))
