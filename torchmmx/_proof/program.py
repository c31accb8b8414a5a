"""A traced function as a list of instructions, which runs on the Taylor models of many boxes.

Each instruction computes a flat vector. The entries of all those vectors are numbered
consecutively, so any tensor of the function can be described by a tensor of entry numbers.
Indexing, reshaping and stacking act on these numbers while tracing, and need no instruction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from . import taylor
from .taylor import TaylorModel, concatenated

_MOST_NUMBERS = 2**26  # that one run of a program may hold at a time: 512 MiB
_PARTS = 7  # numbers in a Taylor model's entry, besides its coefficients
_TEMPORARIES = 6  # models of the size of its largest tensor that a rule holds at a time
_ROUNDING_UNITS = 16  # in the last place, by which torch's result of one operation may be off

Rule = Callable[..., TaylorModel]
"""Maps enclosures of an operation's arguments to an enclosure of its result."""


class NoEnclosure(ValueError):
    """The function does something that cannot be enclosed. The message says what."""


class TooLarge(NoEnclosure):
    def __init__(self) -> None:
        super().__init__(
            "it is too large for the memory that a proof may take. Use a smaller model, or compute "
            "outside the function what y does not enter"
        )


@dataclass(frozen=True, eq=False)
class Instruction:
    """rule(*operands), flattened. Its `size` entries are numbered from `first` on."""

    first: int
    size: int
    varies: bool  # with the input
    rule: Rule | None = None  # None for the input
    operands: tuple["Operand", ...] = ()
    refusal: str | None = None  # raised only if a result depends on this instruction
    infinite: bool = False  # whether an infinite constant may reach its result

    @property
    def sources(self) -> set["Instruction"]:
        return {source for operand in self.operands for source in operand.sources}

    @property
    def width(self) -> int:
        """The entries of the largest tensor in its rule. Constants count only if nothing varies."""
        own = [x.shape.numel() for x in self.operands if x.varies or not self.varies]
        if self.rule is taylor.matrix_product and all(x.varies for x in self.operands):
            own.append(self.size * self.operands[0].shape[-1])  # all the products, before the sums
        return max([self.size, *own])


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

    Those that do not vary with the input are run once, here. Raises NoEnclosure if that or a run on
    two boxes would not fit in memory, or if `strict` and the result depends on a refusal.

    Args:
        check: is called before each instruction runs, and may raise.

    Attributes:
        precision: float32 if the function rounds anything to less than float64.
        width: the most entries of any tensor that varies.
        monomials: as many as the dimension and the memory allow.
        inputs_read: for each use of the input, the indices that it reads, or None for all.
        size: the entries of the trace, as a measure of the memory that the program holds.
    """

    def __init__(
        self,
        instructions: Sequence[Instruction],
        result: Operand,
        precision: torch.dtype,
        check: Callable[[], None],
        strict: bool = True,
    ) -> None:
        self._input = instructions[0]
        self._result = result
        self._check = check
        self.precision = precision
        self.size = 0
        needed = _needed(instructions[1:], result)
        for instruction in needed:
            if strict and instruction.refusal:
                raise NoEnclosure(instruction.refusal)
        self._varying = [each for each in needed if each.varies]
        self._fixed = [each for each in needed if not each.varies]
        self._last_uses = _last_uses([*self._fixed, *self._varying], result)

        self.width = max(1, self._input.size, *(each.width for each in self._varying))
        self.inputs_read: list[Tensor | None] = []
        for operand in [result, *(x for each in self._varying for x in each.operands)]:
            self.inputs_read += [index for source, index in operand.parts if source is self._input]

        dim = self._input.size
        self._peak = 2 * dim + result.shape.numel() + self._peak_entries(self._varying)
        self.monomials = self._fitting_monomials(dim)
        if self._peak_entries(self._fixed) * _PARTS > _MOST_NUMBERS:
            raise TooLarge

        self._constants: dict[Instruction, TaylorModel] = {}
        self._run(self._fixed, self._constants)

    def __call__(self, v: TaylorModel) -> TaylorModel:
        """The enclosure of the result, from that of the input."""
        values = self._constants | {self._input: v}
        self._run(self._varying, values)
        return self._result.read(values)

    def enclose(
        self, lower: Tensor, upper: Tensor, monomials: int | None = None
    ) -> tuple[TaylorModel, Tensor, Tensor]:
        """The result on boxes with these ends, then their middle and radius, all (m, boxes)."""
        count = self.monomials if monomials is None else monomials
        v, middle, radius = taylor.coordinates(lower, upper, count)
        return self(v).expanded(v.boxes), middle, radius

    def as_rounded(self, points: Tensor) -> TaylorModel:
        """Intervals that hold the result at points (m, boxes) even if every operation rounds."""
        values = {self._input: _blurred(taylor.interval(points, points), self.precision)}
        self._run([*self._fixed, *self._varying], values, rounds=True)
        return self._result.read(values).expanded(points.shape[1])

    def most_boxes(self, monomials: int) -> int:
        """How many fit in memory in one run."""
        return _MOST_NUMBERS // (max(1, self._peak) * (_PARTS + monomials))

    def _fitting_monomials(self, dim: int) -> int:
        """All, only the linear ones, or none: the most with which both halves of a box fit."""
        most = taylor.monomial_count(dim)
        for count in (most, min(dim, most), 0):
            if self.most_boxes(count) >= 2:
                return count
        raise TooLarge

    def _peak_entries(self, instructions: Sequence[Instruction]) -> int:
        """The most entries that are held at a time while these run, for one box."""
        held = {each for each in instructions if each.operands}  # A plain constant is on the tape.
        live = peak = 0
        for instruction in instructions:
            if instruction in held:
                peak = max(peak, live + _TEMPORARIES * instruction.width)
                live += instruction.size
                live -= sum(each.size for each in self._last_uses[instruction] & held)
        return peak

    def _run(
        self,
        instructions: Sequence[Instruction],
        values: dict[Instruction, TaylorModel],
        rounds: bool = False,
    ) -> None:
        """Add their results to `values`, and delete each value after its last use.

        If `rounds`, each result is widened by what torch's rounding could do to it.
        """
        for instruction in instructions:
            self._check()
            assert instruction.rule is not None
            operands = [operand.read(values) for operand in instruction.operands]
            if rounds and instruction.rule in (taylor.summed, taylor.matrix_product):
                # A sum's rounding is relative to its terms, even to exact ones.
                operands = [_blurred(u, self.precision, even_exact=True) for u in operands]
            result = _flattened(instruction.rule(*operands), instruction.size)
            values[instruction] = _blurred(result, self.precision) if rounds else result
            for source in self._last_uses[instruction]:
                del values[source]


def _blurred(u: TaylorModel, precision: torch.dtype, even_exact: bool = False) -> TaylorModel:
    """An interval, widened by the rounding, underflow and overflow of a dtype.

    An end that float32 holds exactly stays, so that masks and whole exponents remain what they are.
    """
    limits = torch.finfo(precision)

    def error(end: Tensor) -> Tensor:
        size = end.abs()
        amount = _ROUNDING_UNITS * limits.eps * size + size.clamp_max(limits.tiny)
        amount = amount.where(size <= limits.max, math.inf)
        return amount if even_exact else amount.where(end != end.float(), 0)

    widened = taylor.interval(u.lower - error(u.lower), u.upper + error(u.upper))
    return taylor.select(u.lower.isinf(), u, widened)


def _needed(instructions: Sequence[Instruction], result: Operand) -> list[Instruction]:
    """Those that the result depends on, in order."""
    needed = set(result.sources)
    for instruction in reversed(instructions):
        if instruction in needed:
            needed.update(instruction.sources)
    return [each for each in instructions if each in needed]


def _last_uses(
    instructions: Sequence[Instruction], result: Operand
) -> dict[Instruction, set[Instruction]]:
    """For each instruction, its sources that neither a later one nor the result reads."""
    read_later = set(result.sources)
    last_uses = {}
    for instruction in reversed(instructions):
        last_uses[instruction] = instruction.sources - read_later
        read_later |= last_uses[instruction]
    return last_uses


def _flattened(u: TaylorModel, size: int) -> TaylorModel:
    dims = u.center.ndim
    return u.rearranged(lambda x: x.reshape(*x.shape[: x.ndim - dims], size, x.shape[-1]))
