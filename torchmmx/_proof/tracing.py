"""Turns a torch function into a `Program`, by watching it run once.

Every computed tensor has a shadow of the program's entry numbers. An operation is recorded in the
first of these ways that applies:

1. If it only rearranges entries, it is applied to their numbers.
2. If it is a primitive of `rules`, it becomes an instruction.
3. If it has a formula in simpler operations, that formula is run and recorded.
4. Otherwise it becomes a refusal, which is raised if the function's result depends on it.

Arithmetic on x and on data is recorded too, since it rounds. Nothing is simplified: 0 · a is not 0
where a is undefined.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

from torchmmx._trace import (
    INDEXING,
    MOVES,
    READS,
    SHAPE_ONLY,
    Call,
    Exits,
    Observer,
    Shadow,
    fills_storage,
    tensors_in,
)

from . import functions, rules, taylor
from .program import Instruction, NoEnclosure, Operand, Program, Rule

_MOVES = MOVES | {"select_scatter", "slice_scatter"}
_INDEXING = INDEXING | {"embedding", "take"}
_READS = READS | {"masked_select", "_unique2"}
# Operations whose result, for arguments that count as exact, counts as exact too.
_COPIES = _MOVES | _INDEXING | {"_to_copy", "constant_pad_nd"}
# Views, although torch does not mark them so.
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
# Options of elementwise operations, with the values at which they change nothing.
_NEUTRAL_OPTIONS = (("alpha", 1), ("rounding_mode", None))

_READS_Y = (
    "it reads values that depend on y in Python, or selects by them, as `if`, `float`, `math`, "
    "NumPy and y[mask] do. Write that part with torch.where and torch's own functions"
)


def trace(function: Callable[[Tensor], Tensor], v: Tensor) -> Program:
    """The program of a function of the float64 vector v. Raises NoEnclosure, with the reason."""
    v = v.clone()
    tape = _ProgramTape(v)
    recorder = _ProgramRecorder(tape)
    with torch.enable_grad(), Exits(recorder.check_exit), recorder:
        result = function(v)
    if recorder.refusal:
        raise recorder.refusal
    return tape.program(result)


class _ProgramTape:
    """The instructions so far, and which of their entries each tensor holds.

    Entry 0 is the number 0, and the entries of the input v come next. A tensor that is not tracked
    counts as exact, and becomes a constant when it is read.
    """

    def __init__(self, v: Tensor) -> None:
        self._device = v.device
        self._zero = Instruction(0, 1, varies=False, rule=partial(taylor.constant, v.new_zeros(1)))
        self._input = Instruction(1, v.numel(), varies=True)
        self._instructions = [self._zero, self._input]  # in the order of their entries
        self._shadow = Shadow(self._constant)
        self.write(v, self._numbers_of(self._input, v.shape))

    def program(self, result: Tensor) -> Program:
        operand = self._operand(self.read(result))
        return Program([self._input, self._zero, *self._instructions[2:]], operand)

    def tracks(self, tensor: Tensor) -> bool:
        return self._shadow.tracks(tensor)

    def varies(self, *values: object) -> bool:
        """Whether an entry of any tensor among them depends on the input."""
        tracked = filter(self.tracks, tensors_in(values))
        return any(self._operand(self.read(tensor)).varies for tensor in tracked)

    def read(self, value: Tensor | float) -> Tensor:
        """The entry numbers of a tensor or a number."""
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=torch.float64, device=self._device)
        return self._shadow.read(value)

    def write(self, tensor: Tensor, numbers: Tensor) -> None:
        self._shadow.write(tensor, numbers, fresh=fills_storage(tensor))

    def append(
        self,
        shape: torch.Size,
        rule: Rule | None,
        inputs: Sequence[Tensor] = (),
        refusal: str | None = None,
    ) -> Tensor:
        """Add an instruction on the entry numbers `inputs`. Returns the numbers of its result."""
        operands = tuple(map(self._operand, inputs))
        varies = any(operand.varies for operand in operands)
        last = self._instructions[-1]
        new = Instruction(last.first + last.size, shape.numel(), varies, rule, operands, refusal)
        if new.size:
            self._instructions.append(new)
        return self._numbers_of(new, shape)

    def _constant(self, tensor: Tensor) -> Tensor:
        values = tensor.detach().to(self._device, copy=True)
        return self.append(tensor.shape, partial(taylor.constant, values))

    def _operand(self, numbers: Tensor) -> Operand:
        """Entry numbers, grouped by the instruction that computes them."""
        flat = numbers.flatten().contiguous()
        firsts = flat.new_tensor([instruction.first for instruction in self._instructions])
        owners = torch.bucketize(flat, firsts, right=True) - 1
        parts = []
        for owner in owners.unique().tolist() or [0]:  # An empty tensor is no entries of the zero.
            source = self._instructions[owner]
            index = flat[owners == owner] - source.first
            is_whole = torch.equal(index, torch.arange(source.size, device=flat.device))
            parts.append((source, None if is_whole else index))
        order = owners.argsort(stable=True).argsort() if len(parts) > 1 else None
        return Operand(numbers.shape, tuple(parts), order)

    def _numbers_of(self, instruction: Instruction, shape: torch.Size) -> Tensor:
        first = instruction.first
        return torch.arange(first, first + instruction.size, device=self._device).view(shape)


class _ProgramRecorder(Observer):
    """Runs each operation and puts it on the tape. What runs in `with self:` is recorded too."""

    def __init__(self, tape: _ProgramTape) -> None:
        super().__init__()
        self._tape = tape
        self._rewriting: list[str] = []  # operations whose formulas are running, outermost first
        self.refusal: NoEnclosure | None = None  # kept, since the function may catch it

    def check_exit(self, tensor: Tensor) -> None:
        with _disable_current_modes():  # The look at the tape is not part of the function.
            if self._tape.varies(tensor):
                self.refusal = NoEnclosure(_READS_Y)
                raise self.refusal

    def observe(self, call: Call) -> object:
        try:
            return self._record(call)
        except NoEnclosure as refusal:
            self.refusal = refusal
            raise

    def _record(self, call: Call) -> object:
        func, args, kwargs = call
        name, tensors = call.name, call.tensors
        if call.is_random:
            raise NoEnclosure(f"it draws random numbers, in {name}. Put a model in eval mode")
        _require_dense_and_real(name, tensors)
        if func.namespace == "prims":  # torch's decompositions end in these
            with self:
                return func.impl_aten(*args, **kwargs)  # type: ignore[attr-defined]
        if name in _READS and self._tape.varies(args):
            raise NoEnclosure(_READS_Y)
        with self:  # An operation that torch itself defines by others, such as `linear`.
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if call.is_view or name in _UNMARKED_VIEWS:
            return self._view(call)
        if name in SHAPE_ONLY or not tensors:
            return call.run()
        if call.is_in_place or "out" in kwargs:
            return self._in_place(call)
        return self._out_of_place(call)

    def _view(self, call: Call) -> object:
        """A view shares its base's shadow, which is wrong if it reinterprets the bits."""
        if call.func._overloadname == "dtype" and self._tape.tracks(call.args[0]):
            raise NoEnclosure(_no_rule("view(dtype)"))
        return call.run()

    def _in_place(self, call: Call) -> Tensor:
        """Record the same operation out of place, and copy its result to the target."""
        options = dict(call.kwargs)
        target = options.pop("out") if "out" in options else call.args[0]
        if call.name in ("copy_", "fill_", "zero_"):
            result = call.argument(1, default=0)
            if isinstance(result, float | int):
                result = torch.as_tensor(result, dtype=torch.float64)
        elif out_of_place := getattr(torch.ops.aten, call.name.removesuffix("_"), None):
            with self:
                result = out_of_place(*call.args, **options)
        else:
            raise NoEnclosure(_no_rule(call.name))
        if result.dtype != target.dtype:
            with self:
                result = result.to(target.dtype)
        if not target.numel():
            target.resize_(result.shape)
        if self._tape.tracks(result) or self._tape.tracks(target):
            self._tape.write(target, self._tape.read(result).clone())  # The two may overlap.
        return target.copy_(result)

    def _out_of_place(self, call: Call) -> object:
        result = call.run()
        outputs = tensors_in([result])
        _require_dense_and_real(call.name, outputs)
        if self._is_exact(call, outputs):
            return result
        if len(outputs) == 1 and (numbers := self._numbers(call, result)) is not None:
            self._tape.write(result, numbers)
        elif (rewritten := self._rewritten(call, result)) is not None:
            self._copy_numbers(tensors_in([rewritten]), outputs)
        else:
            self._defer_refusal(call, outputs)
        if call.name not in _MOVES | _INDEXING:
            self._wrap_whole_numbers(outputs)
        return result

    def _is_exact(self, call: Call, outputs: Sequence[Tensor]) -> bool:
        """Whether the outputs count as given numbers, and so need no record.

        Copies of given numbers do, and so do whole numbers and truth values that y does not enter.
        """
        if call.name in _COPIES and not any(map(self._tape.tracks, call.tensors)):
            return True
        any_real = any(output.is_floating_point() for output in outputs)
        return not any_real and not self._tape.varies(call.tensors)

    def _numbers(self, call: Call, result: Tensor) -> Tensor | None:
        """The entry numbers of the result of a rearrangement or a primitive, and otherwise None."""
        numbers = self._rearranged(call, result)
        return self._primitive(call, result) if numbers is None else numbers

    def _rearranged(self, call: Call, result: Tensor) -> Tensor | None:
        func, args, kwargs = call
        name, read = call.name, self._tape.read
        if name in _MOVES:
            return func(*tree_map_only(Tensor, read, args), **kwargs)
        if name in _INDEXING:
            self._require_fixed(args[1:])
            return func(read(args[0]), *args[1:], **kwargs)
        if name == "index_put":
            base, indices, values = args[:3]
            self._require_fixed(indices)
            accumulates = call.argument(3, default=False)
            return None if accumulates else func(read(base), indices, read(values))
        if name == "constant_pad_nd":
            return func(read(args[0]), args[1], int(read(call.argument(2, default=0))))
        if name == "_to_copy" and (result.is_floating_point() or args[0].dtype == torch.bool):
            return read(args[0])  # In real arithmetic, these conversions change no value.
        return None

    def _require_fixed(self, indices: Sequence) -> None:
        if self._tape.varies(indices):
            raise NoEnclosure(_READS_Y)

    def _primitive(self, call: Call, result: Tensor) -> Tensor | None:
        name, args, tape = call.name, call.args, self._tape
        if name == "sum" and args[0].numel() and result.dtype != torch.bool:
            dim, keepdim = call.argument(1, default=None), call.argument(2, default=False)
            terms = rules.reduced_last(tape.read(args[0]), dim, keepdim)
            return tape.append(result.shape, taylor.summed, [terms])
        if name == "bmm" and args[0].numel():
            return tape.append(result.shape, taylor.matrix_product, [*map(tape.read, args)])
        if name in rules.ELEMENTWISE and _is_plain(call, result):
            return self._elementwise(call, result)
        return None

    def _elementwise(self, call: Call, result: Tensor) -> Tensor:
        tape, rule = self._tape, rules.ELEMENTWISE[call.name]
        # Coefficients have a dimension before the shape, so only shapes of one length broadcast.
        inputs = [x[(None,) * (result.ndim - x.ndim)] for x in map(tape.read, call.args)]
        if call.name == "mul" and torch.equal(*inputs):
            # As a square, a · a is known not to be negative.
            rule = rules.ELEMENTWISE["pow"]
            inputs[1] = tape.read(2).view([1] * result.ndim)
        return tape.append(result.shape, rule, inputs)

    def _rewritten(self, call: Call, result: object) -> object:
        """The result again, recorded from simpler operations; None if no formula gives it."""
        formula = _formula(call, result)
        if formula is None or call.name in self._rewriting:  # A formula may lead back to itself.
            return None
        self._rewriting.append(call.name)
        try:
            with self:
                return formula()
        except (AttributeError, RuntimeError, TypeError):
            return None  # The formula does not cover these arguments.
        finally:
            self._rewriting.pop()

    def _copy_numbers(self, sources: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        for source, output in zip(sources, outputs, strict=False):
            if output.numel():
                self._tape.write(output, self._tape.read(source).reshape(output.shape))

    def _defer_refusal(self, call: Call, outputs: Sequence[Tensor]) -> None:
        """Record that the outputs have no enclosure. That is harmless if they go unused."""
        tape = self._tape
        inputs = [tape.read(tensor) for tensor in call.tensors]
        name_in_function = self._rewriting[0] if self._rewriting else call.name
        for output in outputs:
            tape.write(output, tape.append(output.shape, None, inputs, _no_rule(name_in_function)))

    def _wrap_whole_numbers(self, outputs: Sequence[Tensor]) -> None:
        """The rules compute in real numbers, whereas torch's integer dtypes overflow."""
        tape = self._tape
        for output in outputs:
            if not output.is_floating_point() and output.dtype != torch.bool:
                rule = partial(functions.wrapped, output.dtype)
                tape.write(output, tape.append(output.shape, rule, [tape.read(output)]))


def _no_rule(name: str) -> str:
    remedy = "Write it in elementary operations, or outside the function if y does not enter it"
    return f"it uses torch's {name.strip('_')}, which has no enclosure. {remedy}"


def _require_dense_and_real(name: str, tensors: Sequence[Tensor]) -> None:
    if any(x.layout != torch.strided or x.is_complex() for x in tensors):
        raise NoEnclosure(f"it has a sparse or complex tensor, in {name}. Use dense, real ones")


def _is_plain(call: Call, result: Tensor) -> bool:
    """Whether an elementwise operation has no options, and is arithmetic rather than logic."""
    has_options = any(option not in _NEUTRAL_OPTIONS for option in call.kwargs.items())
    has_positional_alpha = call.name in ("add", "sub") and len(call.args) > 2
    is_logic = call.name in rules.LOGICAL and result.dtype == torch.bool
    return not (has_options or has_positional_alpha or is_logic)


def _formula(call: Call, result: object) -> Callable[[], object] | None:
    """The call in terms of simpler operations, with its arguments bound."""
    is_boolean = isinstance(result, Tensor) and result.dtype == torch.bool
    if call.name == "_to_copy":  # to a truth value or a whole number
        (x,) = call.args
        return (lambda: x != 0) if is_boolean else (lambda: x.double().trunc())
    formula = rules.LOGICAL.get(call.name) if is_boolean else None
    formula = formula or rules.COMPOSED.get(call.name) or _decomposition(call.func)
    return None if formula is None else partial(formula, *call.args, **call.kwargs)


def _decomposition(func: OpOverload) -> Callable[..., object] | None:
    from torch._decomp import decomposition_table

    return decomposition_table.get(func)
