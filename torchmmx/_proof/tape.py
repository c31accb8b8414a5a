"""The instructions of a trace so far, and which of their entries each tensor holds."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torchmmx._trace import Shadow, StorageMap, fills_storage, storage_size, tensors_in

from . import taylor
from .program import Instruction, NoEnclosure, Operand, Program, Rule, TooLarge

MOST_ENTRIES = 2**24  # of a trace's results and indices; each takes up to 32 bytes, so 512 MiB
_INSTRUCTION_ENTRIES = 128  # take as much memory as the Python objects of one instruction


def reads_y(name: str) -> str:
    """The reason to refuse a function that takes values out of the trace by this operation."""
    how = "" if name == "_local_scalar_dense" else f", in {name.strip('_')}"
    return (
        f"it reads values that depend on y in Python, or selects by them{how}, as `if`, `float`, "
        "`math`, NumPy and y[mask] do. Write that part with torch.where, torch.stack and torch's "
        "other functions"
    )


class Tape:
    """Entry 0 is the number 0, and the entries of the input v come next.

    A tensor that is not tracked counts as exact, and becomes a constant when it is read. A complex
    tensor has the numbers of its real view, which has a last dimension of two.

    Attributes:
        precision: float32 once the function has rounded anything to less than float64.
        refusal: the first reason to refuse the function, kept in case that catches the error.
        shadow: the entry numbers of the tracked tensors.
        size: a measure of the memory that the trace takes, in entries.
    """

    def __init__(self, v: Tensor) -> None:
        self._device = v.device
        self._zero = Instruction(0, 1, varies=False, rule=partial(taylor.constant, v.new_zeros(1)))
        self._input = Instruction(1, v.numel(), varies=True)
        self._instructions = [self._zero, self._input]  # in the order of their entries
        self.shadow = Shadow(self._constant)
        self._dtypes: StorageMap[torch.dtype] = StorageMap()
        self.precision = torch.float64
        self.refusal: NoEnclosure | None = None
        self.size = 0
        self.write(v, self._numbers_of(self._input, v.shape))

    def program(self, numbers: Tensor, check: Callable[[], None], strict: bool = True) -> Program:
        """The program that gives these entries. Raises NoEnclosure if `strict` and one has none."""
        result = self._operand(numbers)
        instructions = [self._input, self._zero, *self._instructions[2:]]
        program = Program(instructions, result, self.precision, check, strict)
        program.size = self.size
        return program

    def tracks(self, tensor: Tensor) -> bool:
        return self.shadow.tracks(tensor)

    def varies(self, *values: object) -> bool:
        """Whether an entry of any tensor among them depends on the input."""
        tracked = filter(self.tracks, tensors_in(values))
        return any(self._varies(self.shadow.read(self._stored(x))) for x in tracked)

    def read(self, value: Tensor | float) -> Tensor:
        """The entry numbers of a tensor or a number."""
        if not isinstance(value, Tensor):
            dtype = torch.int64 if isinstance(value, int) else torch.float64
            value = torch.tensor(value, dtype=dtype, device=self._device)
        return self._signed(value, self.shadow.read(self._stored(value)))

    def write(self, tensor: Tensor, numbers: Tensor) -> None:
        stored = self._stored(tensor)
        if not self.tracks(stored):
            self._charge(storage_size(stored))
        self.shadow.write(stored, self._signed(tensor, numbers), fresh=fills_storage(stored))
        self._dtypes[stored] = stored.dtype

    def release(self, tensor: Tensor, name: str, is_copy: bool) -> None:
        """Let the function `name` take a tensor out of the trace, unless it depends on the input.

        Unless the function only copies the values, the whole storage is out of sight. What that
        holds counts as given numbers from now on.
        """
        with _disable_current_modes():  # The look at the tape is not part of the function.
            if not self.tracks(tensor):
                return
            if self.varies(tensor) or not (is_copy or self._is_fixed_storage(tensor)):
                self.refusal = self.refusal or NoEnclosure(reads_y(name))
                raise self.refusal
            if not is_copy:
                self.shadow.forget(tensor)

    def append(
        self,
        shape: torch.Size,
        rule: Rule,
        inputs: Sequence[Tensor] = (),
        refusal: str | None = None,
        infinite: bool = False,
    ) -> Tensor:
        """Add an instruction on the entry numbers `inputs`. Returns the numbers of its result."""
        self._require_room(shape.numel() + _INSTRUCTION_ENTRIES)
        self.size += _INSTRUCTION_ENTRIES
        operands = tuple(map(self._operand, inputs))
        varies = any(operand.varies for operand in operands)
        first = self._instructions[-1].first + self._instructions[-1].size
        new = Instruction(first, shape.numel(), varies, rule, operands, refusal, infinite)
        if new.size:
            self._instructions.append(new)
        return self._numbers_of(new, shape)

    def refusal_of(self, tensors: Sequence[Tensor]) -> str | None:
        """Why one of them has no enclosure, if it is the direct result of an operation without."""
        sources = (source for x in tensors for source in self._sources(self.read(x)))
        return next((source.refusal for source in sources if source.refusal), None)

    def may_be_infinite(self, numbers: Tensor) -> bool:
        """Whether an entry may be an infinity that the function holds on purpose, as in a mask."""
        return any(source.infinite for source in self._sources(numbers))

    def _require_room(self, entries: int) -> None:
        if self.size + entries > MOST_ENTRIES:
            raise TooLarge

    def _charge(self, entries: int) -> None:
        self._require_room(entries)
        self.size += entries

    def _stored(self, tensor: Tensor) -> Tensor:
        """The real entries that a tensor has in its storage."""
        if tensor.is_conj():
            tensor = tensor._conj()
        if tensor.is_neg():
            tensor = tensor._neg_view()
        stored = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        if self._dtypes.get(stored) not in (None, stored.dtype):
            raise NoEnclosure(
                "it reads a tensor's bits as another dtype, in view, deepcopy or the like. Convert "
                "with to, and copy with clone"
            )
        return stored

    def _signed(self, tensor: Tensor, numbers: Tensor) -> Tensor:
        """From a tensor's stored entries to its values, or back.

        They differ where torch conjugates or negates lazily, by a flag on a view.
        """
        if tensor.is_conj():
            numbers = torch.stack([numbers[..., 0], self._negated(numbers[..., 1])], -1)
        return self._negated(numbers) if tensor.is_neg() else numbers

    def _negated(self, numbers: Tensor) -> Tensor:
        return self.append(numbers.shape, taylor.TaylorModel.__neg__, [numbers])

    def _is_fixed_storage(self, tensor: Tensor) -> bool:
        return not self._varies(self.shadow.read_storage(tensor))

    def _varies(self, numbers: Tensor) -> bool:
        return any(source.varies for source in self._sources(numbers))

    def _constant(self, tensor: Tensor) -> Tensor:
        self._charge(tensor.numel())
        if tensor._is_zerotensor():
            return torch.zeros(tensor.shape, dtype=torch.long, device=self._device)
        values = tensor.detach().to(self._device, copy=True)
        infinite = bool(values.isinf().any())
        return self.append(tensor.shape, partial(taylor.constant, values), infinite=infinite)

    def _owner(self, number: int) -> int:
        return bisect_right(self._instructions, number, key=lambda each: each.first) - 1

    def _sources(self, numbers: Tensor) -> list[Instruction]:
        """The instructions that compute these entries, in order. Without entries, the zero."""
        if not numbers.numel():
            return [self._zero]
        least, most = (self._owner(int(end)) for end in numbers.aminmax())
        span = self._instructions[least : most + 1]
        if len(span) == 1:
            return span
        return [span[k] for k in _owners(numbers.flatten(), span).unique().tolist()]

    def _operand(self, numbers: Tensor) -> Operand:
        """Entry numbers, grouped by the instruction that computes them."""
        self._require_room(numbers.numel())
        flat, sources = numbers.flatten(), self._sources(numbers)
        groups, order = [flat], None
        if len(sources) > 1:
            owners = _owners(flat, sources)
            by_owner = owners.argsort(stable=True)
            groups = list(flat[by_owner].split(owners.bincount().tolist()))
            order = by_owner.argsort()
        parts = []
        for source, group in zip(sources, groups, strict=True):
            index = group - source.first
            is_entire = len(index) == source.size and bool((index.diff() == 1).all())
            self.size += 0 if is_entire else len(index)
            parts.append((source, None if is_entire else index))
        return Operand(numbers.shape, tuple(parts), order)

    def _numbers_of(self, instruction: Instruction, shape: torch.Size) -> Tensor:
        first = instruction.first
        return torch.arange(first, first + instruction.size, device=self._device).view(shape)


def _owners(numbers: Tensor, instructions: Sequence[Instruction]) -> Tensor:
    """For each entry number, the position of its instruction among these."""
    firsts = numbers.new_tensor([instruction.first for instruction in instructions])
    return torch.bucketize(numbers.contiguous(), firsts, right=True) - 1
