"""Turns a torch function into a `Program`, by watching it run once.

Every computed tensor has a shadow of the program's entry numbers. An operation is recorded in the
first of these ways that applies:

1. If it has complex or whole numbers, `complex` or `whole` rewrites it in real ones.
2. If it only rearranges entries, it is applied to their numbers.
3. If it is a primitive of `rules`, it becomes an instruction.
4. If it has a formula in simpler operations, that formula is run and recorded.
5. Otherwise it becomes a refusal, which is raised if the function's result depends on it.

Nothing that depends on y gets past unrecorded: a result that is no tensor, a shape that depends on
values and a write to anything but the operation's target are refused at once, and an `ExitGuard`
reports what avoids the dispatcher.

Arithmetic on x and on data is recorded too, since it rounds. Nothing is simplified: 0 · a is not 0
where a is undefined.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchmmx._trace import (
    INDEXING,
    MOVES,
    SHAPE_ONLY,
    Call,
    ExitGuard,
    Observer,
    overwrites_first,
    tensors_in,
)

from . import complex, infinities, rules, taylor, whole
from .program import NoEnclosure, Program
from .tape import Tape, reads_y

_MOVES = MOVES | {"select_scatter", "slice_scatter"}
_INDEXING = INDEXING | {"embedding", "take"}
_SHAPE_ONLY = SHAPE_ONLY | {"_has_same_storage_numel"}
# Operations whose result, for arguments that count as exact, counts as exact too.
_COPIES = _MOVES | _INDEXING | {"_to_copy", "constant_pad_nd"}
# The dtypes whose values float32 holds exactly.
_WITHIN_FLOAT32 = {torch.bool, torch.uint8, torch.int8, torch.int16, torch.float32}
# Views, although torch does not mark them so.
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
# Options of elementwise operations, with the values at which they change nothing.
_NEUTRAL_OPTIONS = (("alpha", 1), ("rounding_mode", None))
# Arguments that, when zero or false, keep an operation from drawing random numbers.
_RANDOM_SWITCHES = ("dropout_p", "train", "training")


class Step(NamedTuple):
    """A result that torch computed on the way through a function."""

    operation: str
    numbers: Tensor  # flat, as are the values
    values: Tensor


def trace(
    function: Callable[[Tensor], Tensor], v: Tensor, check: Callable[[], None] = lambda: None
) -> Program:
    """The program of a function of the float64 vector v. Raises NoEnclosure, with the reason.

    `check` is called before each operation, here and when the program runs. It may raise.
    """
    tape, result = _record(function, v, check, None)
    return tape.program(tape.read(result), check)


def trace_steps(
    function: Callable[[Tensor], Tensor], v: Tensor, check: Callable[[], None]
) -> tuple[Program, list[Step]]:
    """What torch computes at v, step by step, and a program that gives it all in one vector."""
    steps: list[Step] = []
    tape, _ = _record(function, v, check, steps)
    numbers = torch.cat([v.new_zeros(0, dtype=torch.long), *(step.numbers for step in steps)])
    return tape.program(numbers, check, strict=False), steps


def _record(
    function: Callable[[Tensor], Tensor],
    v: Tensor,
    check: Callable[[], None],
    steps: list[Step] | None,
) -> tuple[Tape, Tensor]:
    v = v.clone()
    tape = Tape(v)
    guard = ExitGuard(tape.shadow, tape.release)
    recorder = _Recorder(tape, guard, check, steps)
    try:
        with torch.enable_grad(), guard, recorder:
            result = function(v)
        guard.admit(result)
    except Exception:
        if tape.refusal is None:  # Otherwise this error is only a consequence of the refusal.
            raise
    if tape.refusal:
        raise tape.refusal
    if recorder.failed:  # The function has caught that error, so it may branch on y by it.
        raise NoEnclosure(
            f"it catches an error that may depend on y, in {recorder.failed}. Remove the try"
        )
    check()
    return tape, result


class _Recorder(Observer):
    """Runs each operation and puts it on the tape. What runs in `with self:` is recorded too."""

    def __init__(
        self, tape: Tape, guard: ExitGuard, check: Callable[[], None], steps: list[Step] | None
    ) -> None:
        super().__init__()
        self._tape = tape
        self._guard = guard
        self._check = check
        self._steps = steps
        self._running: list[str] = []  # the function's own operation, then those that it led to
        self._rewriting: list[object] = []  # operations whose formulas are running
        self.failed: str | None = None  # an operation on y that has raised an error
        self._truncations = 0  # how many conversions there have been from real to whole numbers

    def observe(self, call: Call) -> object:
        self._check()
        self._running.append(call.name.strip("_"))
        try:
            with torch._C.DisableTorchFunction():
                self._guard.note(call)
                return self._record(call)
        except NoEnclosure as refusal:
            self._tape.refusal = self._tape.refusal or refusal
            raise
        except Exception:
            if len(self._running) == 1 and self._tape.varies(call.tensors):
                self.failed = self._running[0]
            raise
        finally:
            self._running.pop()

    def _record(self, call: Call) -> object:
        func, args, kwargs = call
        name = call.name
        _require_no_side_effect(call)
        _require_dense(name, call.tensors)
        if func.namespace == "prims":  # torch's decompositions end in these
            with self:
                return func.impl_aten(*args, **kwargs)  # type: ignore[attr-defined]
        with self:  # An operation that torch itself defines by others, such as `linear`.
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        if func.namespace != "aten" and self._tape.varies(call.tensors):
            raise NoEnclosure(_no_rule(name))  # Its name and its schema promise nothing.
        if _changes_storage(call) and any(map(self._tape.tracks, call.tensors)):
            raise NoEnclosure(_no_rule(name))
        if call.is_view or name in _UNMARKED_VIEWS or name in _SHAPE_ONLY or not call.tensors:
            return call.run()
        if name == "_nested_tensor_from_mask_left_aligned" and not self._tape.varies(args[1:]):
            return call.run()  # A transformer checks its padding mask against its input's shape.
        # A batch norm that would write to its statistics has been refused above.
        if func._schema.is_mutable and "batch_norm" not in name:
            return self._in_place(call)
        return self._out_of_place(call if name == "clone" else self._resolved(call))

    def _resolved(self, call: Call) -> Call:
        """With lazy conjugates, negations and zeros written out, which torch does not do here."""

        def resolved(x: Tensor) -> Tensor:
            if x._is_zerotensor():
                return torch.zeros(x.shape, dtype=x.dtype, device=x.device)
            with self:
                return x.clone() if x.is_conj() or x.is_neg() else x

        if any(x.is_conj() or x.is_neg() or x._is_zerotensor() for x in call.tensors):
            return call._replace(args=tree_map_only(Tensor, resolved, call.args))
        return call

    def _in_place(self, call: Call) -> Tensor:
        """Record the same operation out of place, and copy its result to the target."""
        tape = self._tape
        target = call.kwargs["out"] if "out" in call.kwargs else call.args[0]
        written = [each.name for each in call.func._schema.arguments if each.is_out]
        has_one_target = written == ["out"] or (call.is_in_place and not written)
        if not (has_one_target and isinstance(target, Tensor)):
            raise NoEnclosure(_no_rule(call.name))
        with self:
            result = _new_contents(call, target).to(target.dtype)
        if "out" in call.kwargs and target.shape != result.shape:
            with self:
                target.resize_(result.shape)
        _require_no_overlap(call, target)
        is_shared = self._guard.is_shared(target)
        if is_shared and tape.varies(result):
            name = call.name.strip("_")
            raise NoEnclosure(reads_y(f"{name} to memory shared with NumPy or by DLPack"))
        if tape.tracks(target) or (tape.tracks(result) and not is_shared):
            tape.write(target, tape.read(result).clone())  # The two may overlap.
        return target.copy_(result)

    def _out_of_place(self, call: Call) -> object:
        """Run an operation that writes to no argument, and give its results their numbers."""
        result = call.run()
        outputs = tensors_in([result])
        _require_dense(call.name, outputs)
        # An operation without any result is there to raise an error for some values.
        if (not outputs or _has_python_values(result)) and self._tape.varies(call.tensors):
            raise NoEnclosure(self._tape.refusal_of(call.tensors) or reads_y(call.name))
        if self._is_exact(call, outputs):
            return result
        numbers = self._numbers(call, outputs)
        if not numbers and self._tape.varies(call.tensors) and not _has_fixed_shapes(call):
            raise NoEnclosure(reads_y(self._running[0]))
        if any(_rounds_coarsely(call, output) for output in outputs):
            self._tape.precision = torch.float32  # The audit excuses no coarser rounding than this.
        for k, output in enumerate(outputs):
            own = numbers[k] if k < len(numbers) else None
            self._write(output, self._refused(call, output) if own is None else own)
        return result

    def _is_exact(self, call: Call, outputs: Sequence[Tensor]) -> bool:
        """Whether the outputs count as given numbers, and so need no record.

        Copies of given numbers do, and so do whole numbers and truth values that y does not enter.
        """
        if call.name in _COPIES and not any(map(self._tape.tracks, call.tensors)):
            return True
        if any(output.is_meta for output in outputs):  # These hold no values at all.
            return True
        all_whole = all(whole.is_whole(output.dtype) for output in outputs)
        return all_whole and not self._tape.varies(call.tensors)

    def _write(self, output: Tensor, numbers: Tensor) -> None:
        self._tape.write(output, numbers)
        if self._steps is not None:
            values = torch.view_as_real(output) if output.is_complex() else output
            operation = ", in ".join(dict.fromkeys([self._running[-1], self._running[0]]))
            flat = values.flatten().to(numbers.device, torch.float64, copy=True)
            self._steps.append(Step(operation, self._tape.read(output).flatten().clone(), flat))

    def _refused(self, call: Call, output: Tensor) -> Tensor:
        """Entries that have no enclosure. That is harmless if they go unused."""
        tape = self._tape
        shape = torch.Size([*output.shape, 2]) if output.is_complex() else output.shape
        inputs = [tape.read(tensor) for tensor in call.tensors if tape.tracks(tensor)]
        rule = partial(taylor.undefined, shape, output.device)
        return tape.append(shape, rule, inputs, _no_rule(self._running[0]))

    def _numbers(self, call: Call, outputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        """The entry numbers of the first few outputs, with None for one that has no enclosure."""
        first = outputs[0]
        if call.name == "_to_copy":
            return [self._converted(call.args[0], first)]
        if call.name == "clone":
            return [self._tape.read(call.args[0])]
        if complex.is_involved(call, outputs):
            formula = complex.formula(call, self._tape.varies) or rules.decomposition(call)
            return self._rewritten(("complex", call.func), formula, outputs)
        if (moved := self._rearranged(call, first)) is not None:
            return [moved]
        if whole.is_involved(call):
            return self._with_whole_numbers(call, outputs)
        if (computed := self._primitive(call, first)) is not None:
            return [computed]
        return self._rewritten(call.func, rules.formula(call), outputs)

    def _with_whole_numbers(self, call: Call, outputs: Sequence[Tensor]) -> Sequence[Tensor | None]:
        """In real numbers, or else by torch's decomposition if that does not merely approximate."""
        if whole.has_real_form(call, outputs[0]):
            return self._rewritten(None, partial(whole.in_reals, call, outputs[0]), outputs)
        before = self._truncations
        numbers = self._rewritten(call.func, rules.decomposition(call), outputs)
        is_approximate = whole.is_whole(outputs[0].dtype) and self._truncations > before
        return [] if is_approximate else numbers

    def _converted(self, x: Tensor, result: Tensor) -> Tensor:
        """The numbers of x in the dtype of `result`. In real arithmetic, no rounding is done."""
        tape, dtype = self._tape, result.dtype
        if x.is_complex() != dtype.is_complex:
            with self:
                x = complex.converted(x, dtype)
        if not whole.is_whole(dtype) or x.dtype in (dtype, torch.bool):
            return tape.read(x)
        self._truncations += x.is_floating_point() and dtype != torch.bool
        with self:
            rounded = x != 0 if dtype == torch.bool else x.double().trunc()
        rule = partial(whole.wrapped, dtype, modular=whole.is_whole(x.dtype))
        return tape.append(x.shape, rule, [tape.read(rounded)])

    def _rearranged(self, call: Call, result: Tensor) -> Tensor | None:
        """The numbers of the result, if the operation only moves or picks entries."""
        func, args, kwargs = call
        name, tape = call.name, self._tape

        def read(x: Tensor | float) -> Tensor:
            if not isinstance(x, Tensor):
                return tape.read(result.new_full((), x))
            return self._converted(x, result)

        if name in _MOVES:
            return func(*tree_map_only(Tensor, read, args), **kwargs)
        if name == "constant_pad_nd":
            return func(read(args[0]), args[1], int(read(call.argument(2, default=0))))
        if name == "where" and not tape.varies(args[0]):
            return func(args[0], read(args[1]), read(args[2]))
        if name not in _INDEXING and name != "index_put":
            return None
        if tape.varies(args[1] if name == "index_put" else args[1:]):
            raise NoEnclosure(reads_y(self._running[0]))
        if name in _INDEXING:
            return func(read(args[0]), *args[1:], **kwargs)
        accumulates = call.argument(3, default=False)
        return None if accumulates else func(read(args[0]), args[1], read(args[2]))

    def _primitive(self, call: Call, result: Tensor) -> Tensor | None:
        """The numbers of the result, if the operation has a rule on Taylor models."""
        name, args, tape = call.name, call.args, self._tape
        if name in ("sum", "bmm") and not args[0].numel():
            return torch.zeros_like(result, dtype=torch.long)
        if name == "sum":
            dim, keepdim = call.argument(1, default=None), call.argument(2, default=False)
            terms = rules.reduced_last(tape.read(args[0]), dim, keepdim)
            return tape.append(result.shape, taylor.summed, [terms])
        if name == "bmm":
            return tape.append(result.shape, taylor.matrix_product, [*map(tape.read, args)])
        if name in rules.ELEMENTWISE and _is_plain(call):
            return self._elementwise(call, result)
        return None

    def _elementwise(self, call: Call, result: Tensor) -> Tensor:
        name, tape = call.name, self._tape
        # Coefficients have a dimension before the shape, so only shapes of one length broadcast.
        inputs = [x[(None,) * (result.ndim - x.ndim)] for x in map(tape.read, call.args)]
        if name == "mul" and torch.equal(*inputs):
            # As a square, a · a is known not to be negative.
            name, inputs[1] = "pow", tape.read(2).view([1] * result.ndim)
        if name in infinities.RULES and any(map(tape.may_be_infinite, inputs)):
            infinite = name not in infinities.FINITE
            return tape.append(result.shape, infinities.RULES[name], inputs, infinite=infinite)
        return tape.append(result.shape, rules.ELEMENTWISE[name], inputs)

    def _rewritten(
        self, key: object, formula: Callable[[], object] | None, outputs: Sequence[Tensor]
    ) -> Sequence[Tensor | None]:
        """The numbers of the outputs, recorded from a formula in simpler operations.

        A formula may lead back to itself, so it is not entered twice under one `key`.
        """
        if formula is None or (key is not None and key in self._rewriting):
            return []
        self._rewriting.append(key)
        try:
            with self:
                sources = tensors_in([formula()])
        except NoEnclosure:
            raise
        except Exception:
            return []  # The formula does not cover these arguments.
        finally:
            self._rewriting.pop()
        return [*map(self._as_output, sources, outputs)]

    def _as_output(self, source: Tensor, output: Tensor) -> Tensor | None:
        """The numbers of a formula's result, if that can stand for the operation's own."""
        tape = self._tape
        if source.shape != output.shape or source.is_complex() != output.is_complex():
            return None
        if whole.is_whole(output.dtype) and source.dtype not in (output.dtype, torch.bool):
            rule = partial(whole.wrapped, output.dtype)
            return tape.append(output.shape, rule, [tape.read(source)])
        return tape.read(source)


def _new_contents(call: Call, target: Tensor) -> Tensor:
    """What an operation in place leaves in its target, up to the dtype and to broadcasting."""
    if call.name in ("copy_", "fill_", "zero_"):
        value = call.argument(1, default=0)
        if isinstance(value, Tensor):
            return value
        return torch.full((), value, dtype=target.dtype, device=target.device)
    try:
        if "out" in call.kwargs:
            return _without_out(call)
        if out_of_place := call.out_of_place():
            return out_of_place.run()
    except RuntimeError as error:
        raise NoEnclosure(_no_rule(call.name)) from error
    raise NoEnclosure(_no_rule(call.name))


def _without_out(call: Call) -> Tensor:
    """The result of a call with `out=`, as a new tensor.

    An operation that takes a dtype, such as `sum` or `linspace`, computes in that of `out`. Any
    other computes as usual, and only its result is converted.
    """
    packet, options = call.func.overloadpacket, dict(call.kwargs)
    dtype = options.pop("out").dtype
    result = packet(*call.args, **options)
    schemas = (getattr(packet, overload)._schema for overload in packet.overloads())
    takes_dtype = any(each.name == "dtype" for schema in schemas for each in schema.arguments)
    if takes_dtype and result.dtype != dtype:
        return packet(*call.args, **options | {"dtype": dtype})
    return result


def _rounds_coarsely(call: Call, output: Tensor) -> bool:
    """Whether the output may be rounded to less than float64. An exact copy is not."""
    if whole.is_whole(output.dtype) or output.dtype in (torch.float64, torch.complex128):
        return False
    sources = call.tensors[:1] if call.name in _INDEXING else call.tensors
    return not (
        call.name in _COPIES and all(x.dtype in _WITHIN_FLOAT32 for x in [*sources, output])
    )


def _changes_storage(call: Call) -> bool:
    """Whether it may swap or move a tensor's storage, although torch marks it as a view."""
    if call.name in ("resize_", "resize_as_"):
        tensor, size = call.args[:2]
        return math.prod(size.shape if isinstance(size, Tensor) else size) > tensor.numel()
    return call.name == "set_"


def _no_rule(name: str) -> str:
    remedy = "Write it in elementary operations, or outside the function if y does not enter it"
    return f"it uses torch's {name.strip('_')}, which has no enclosure. {remedy}"


def _require_no_side_effect(call: Call) -> None:
    """Refuse an operation that draws random numbers or updates running statistics."""
    name = call.name
    if call.is_random:
        arguments = call.named_arguments()
        if all(arguments.get(switch, True) not in (0, False) for switch in _RANDOM_SWITCHES):
            raise NoEnclosure(f"it draws random numbers, in {name}. Put a model in eval mode")
    if "batch_norm" in name and "backward" not in name:  # whose schemas do not all admit the write
        arguments = call.named_arguments()
        if (
            arguments.get("training", "with_update" in name)
            and arguments.get("running_mean") is not None
        ):
            raise NoEnclosure(f"it updates running statistics, in {name}. Put a model in eval mode")


def _require_no_overlap(call: Call, target: Tensor) -> None:
    """Refuse a write such as a[:, 1:] += a[:, :-1], which is not the same as out of place."""
    if overwrites_first(call, target):
        name = call.name.removesuffix("_")
        raise NoEnclosure(
            f"it overwrites entries that it has yet to read, in {name}. Clone the argument "
            "that overlaps the result"
        )


def _require_dense(name: str, tensors: Sequence[Tensor]) -> None:
    if any(x.layout != torch.strided or x.is_quantized or x.is_nested for x in tensors):
        raise NoEnclosure(f"it has a sparse, nested or quantized tensor, in {name}. Use dense ones")


def _has_python_values(result: object) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_has_python_values, result))
    return not (result is None or isinstance(result, Tensor))


def _has_fixed_shapes(call: Call) -> bool:
    """Whether torch can tell the shapes of the results without the values of the arguments."""
    args, kwargs = tree_map_only(Tensor, lambda x: x.to("meta"), (call.args, call.kwargs))
    try:
        call.func(*args, **kwargs)
    except Exception:
        return False
    return True


def _is_plain(call: Call) -> bool:
    """Whether an elementwise operation has no options."""
    has_options = any(option not in _NEUTRAL_OPTIONS for option in call.kwargs.items())
    return not (has_options or (call.name in ("add", "sub") and len(call.args) > 2))
