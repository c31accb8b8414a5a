"""A traced function as a list of instructions, which runs on the Taylor models of many boxes.

Each instruction computes a flat vector. The entries of all those vectors are numbered
consecutively, so any tensor of the function can be described by a tensor of entry numbers.
Indexing, reshaping and stacking act on these numbers while tracing, and need no instruction.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .taylor import TaylorModel, concatenated

Rule = Callable[..., TaylorModel]
"""Maps enclosures of an operation's arguments to an enclosure of its result."""


class NoEnclosure(ValueError):
    """The function does something that cannot be enclosed. The message says what."""


@dataclass(frozen=True, eq=False)
class Instruction:
    """rule(*operands), flattened. Its `size` entries are numbered from `first` on."""

    first: int
    size: int
    varies: bool  # with the input
    rule: Rule | None = None  # None for the input, and where there is a refusal
    operands: tuple["Operand", ...] = ()
    refusal: str | None = None  # raised only if a result depends on this instruction


@dataclass(frozen=True)
class Operand:
    """A tensor made of the entries of earlier instructions."""

    shape: torch.Size
    parts: tuple[tuple[Instruction, Tensor | None], ...]  # which entries of each; None for all
    order: Tensor | None  # the permutation of the concatenated parts, if there are several

    @property
    def sources(self) -> list[Instruction]:
        return [source for source, _ in self.parts]

    @property
    def varies(self) -> bool:
        return any(source.varies for source in self.sources)

    def read(self, values: dict[Instruction, TaylorModel]) -> TaylorModel:
        parts = [_picked(values[source], index) for source, index in self.parts]
        flat = parts[0] if self.order is None else _picked(concatenated(parts), self.order)
        return flat.rearranged(lambda x: x.reshape(*x.shape[:-2], *self.shape, x.shape[-1]))


def _picked(u: TaylorModel, index: Tensor | None) -> TaylorModel:
    return u if index is None else u.rearranged(lambda x: x.index_select(-2, index))


class Program:
    """The instructions that a result depends on, of which the first given is the input.

    Those that do not vary with the input are run once, here. Raises NoEnclosure if the result
    depends on an instruction with a refusal.

    Attributes:
        width: the most entries of any tensor that varies.
        inputs_read: for each use of the input, the indices that it reads, or None for all.
    """

    def __init__(self, instructions: Sequence[Instruction], result: Operand) -> None:
        self._input = instructions[0]
        self._result = result
        self._uses = _count_uses(instructions, result)
        needed = [each for each in instructions if self._uses[each]]
        for instruction in needed:
            if instruction.refusal:
                raise NoEnclosure(instruction.refusal)

        self._varying = [each for each in needed if each.varies and each is not self._input]
        self._constants: dict[Instruction, TaylorModel] = {}
        self._run([each for each in needed if not each.varies], self._constants)

        self.width = max(1, self._input.size, *(each.size for each in self._varying))
        self.inputs_read: list[Tensor | None] = []
        for operand in [result, *(x for each in self._varying for x in each.operands)]:
            if operand.varies:
                self.width = max(self.width, operand.shape.numel())
            self.inputs_read += [index for source, index in operand.parts if source is self._input]

    def __call__(self, v: TaylorModel | None = None) -> TaylorModel:
        """The enclosure of the result, from that of the input. A constant result needs none."""
        values = self._constants | ({} if v is None else {self._input: v})
        self._run(self._varying, values)
        return self._result.read(values)

    def _run(
        self, instructions: Sequence[Instruction], values: dict[Instruction, TaylorModel]
    ) -> None:
        """Add their results to `values`, and delete each value after its last use."""
        uses_left = self._uses.copy()
        for instruction in instructions:
            assert instruction.rule is not None
            result = instruction.rule(*(operand.read(values) for operand in instruction.operands))
            values[instruction] = _flattened(result, instruction.size)
            for operand in instruction.operands:
                for source in operand.sources:
                    uses_left[source] -= 1
                    if not uses_left[source]:
                        del values[source]


def _count_uses(instructions: Sequence[Instruction], result: Operand) -> Counter[Instruction]:
    """How many operands read each instruction on the way to the result."""
    uses = Counter(result.sources)
    for instruction in reversed(instructions):
        if uses[instruction]:
            for operand in instruction.operands:
                uses.update(operand.sources)
    return uses


def _flattened(u: TaylorModel, size: int) -> TaylorModel:
    dims = u.center.ndim
    return u.rearranged(lambda x: x.reshape(*x.shape[: x.ndim - dims], size, x.shape[-1]))
