"""Turns a torch function into a `Program`, by watching it run once.

Every computed tensor has a shadow of entry numbers, laid out like its storage, so views, indexing
and writes in place need no rules. Arithmetic on x and on data is recorded too, since it rounds. An
autograd call inside the function shows up as the operations of its backward pass.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from . import functions, rules, taylor
from .program import Instruction, NoEnclosure, Operand, Program
from .taylor import TaylorModel

# Operations that only move entries about, and fill the rest with zeros.
_MOVES = {"cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu", "diag_embed"}
_MOVES |= {"select_backward", "slice_backward", "diagonal_backward"}
_MOVES |= {"select_scatter", "slice_scatter"}
# Those of them whose later arguments say which entries.
_INDEXING = {"index", "index_select", "gather", "embedding", "take"}
_SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"}
_SHAPE_ONLY |= {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
_READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"}
_EXITS = {"tolist", "numpy", "__array__", "__dlpack__"}  # which torch's dispatcher does not see

_READS_Y = (
    "it reads values that depend on y in Python, or selects by them, as `if`, `float`, `math`, "
    "NumPy and y[mask] do. Write that part with torch.where and torch's own functions"
)


def _no_rule(name: str) -> str:
    remedy = "Write it in elementary operations, or outside the function if y does not enter it"
    return f"it uses torch's {name.strip('_')}, which has no enclosure. {remedy}"


def _check_kinds(name: str, tensors: Sequence[Tensor]) -> None:
    if any(x.layout != torch.strided or x.is_complex() for x in tensors):
        raise NoEnclosure(f"it has a sparse or complex tensor, in {name}. Use dense, real ones")


def _tensors(*values: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class _Entries:
    """The steps so far, and which of their entries each tensor holds. Entry 0 is the number 0."""

    def __init__(self, v: Tensor) -> None:
        self.steps, self._device = [Instruction(1, v.numel(), varies=True)], v.device
        self.refused: NoEnclosure | None = None  # kept, since the function may catch it
        self._zero = Instruction(0, 1, False, partial(taylor.constant, v.new_zeros(1)))
        # The tensor is kept so that no other takes over its address.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self.write(v, self._numbers(self.steps[0], v.shape))

    def program(self, result: Tensor) -> Program:
        operand = self.operand(self.read(result))
        return Program([self.steps[0], self._zero, *self.steps[1:]], operand)

    def tracks(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage().data_ptr() in self._shadows

    def varies(self, *values: object) -> bool:
        return any(self.tracks(x) and self.operand(self.read(x)).varies for x in _tensors(values))

    def read(self, value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=torch.float64, device=self._device)
        if self.tracks(value):
            shadow = self._shadows[value.untyped_storage().data_ptr()][1]
            return shadow.as_strided(value.shape, value.stride(), value.storage_offset())
        given = value.detach().to(self._device, copy=True)
        return self.add(value.shape, partial(taylor.constant, given))

    def write(self, tensor: Tensor, numbers: Tensor) -> None:
        if tensor.numel() and not self.tracks(tensor):
            storage = tensor.untyped_storage()
            whole = tensor.detach().as_strided((storage.nbytes() // tensor.itemsize,), (1,), 0)
            covered = whole.numel() == tensor.numel()
            shadow = numbers.new_empty(whole.shape) if covered else self.read(whole)
            self._shadows[storage.data_ptr()] = tensor, shadow
        self.read(tensor).copy_(numbers)

    def add(
        self,
        shape: torch.Size,
        rule: Callable[..., TaylorModel] | None,
        inputs: Sequence[Tensor] = (),
        refusal: str | None = None,
    ) -> Tensor:
        """A new step on the entries `inputs`. Returns its own."""
        operands, reduced_last = tuple(map(self.operand, inputs)), self.steps[-1]
        varies = any(operand.varies for operand in operands)
        step = Instruction(
            reduced_last.first + reduced_last.size, shape.numel(), varies, rule, operands, refusal
        )
        self.steps += [step] * bool(step.size)
        return self._numbers(step, shape)

    def operand(self, numbers: Tensor) -> Operand:
        flat, steps = numbers.flatten().contiguous(), [self._zero, *self.steps]
        firsts = flat.new_tensor([step.first for step in steps])
        owners = torch.bucketize(flat, firsts, right=True) - 1
        parts = []
        for owner in owners.unique().tolist() or [0]:
            step = steps[owner]
            index = flat[owners == owner] - step.first
            whole = torch.equal(index, torch.arange(step.size, device=flat.device))
            parts.append((step, None if whole else index))
        order = owners.argsort(stable=True).argsort() if len(parts) > 1 else None
        return Operand(numbers.shape, tuple(parts), order)

    def _numbers(self, step: Instruction, shape: torch.Size) -> Tensor:
        return torch.arange(step.first, step.first + step.size, device=self._device).view(shape)


class _Recorder(TorchDispatchMode):
    def __init__(self, entries: _Entries) -> None:
        super().__init__()
        self.entries = entries
        self._inside: list[str] = []  # the operations that are being taken apart

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call imports the compiler, which takes seconds.

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        try:
            return self._recorded(func, args, kwargs or {})
        except NoEnclosure as reason:
            self.entries.refused = reason
            raise

    def _recorded(self, func: OpOverload, args: tuple, kwargs: dict) -> object:
        name, entries = func.overloadpacket.__name__, self.entries
        tensors = _tensors(args, kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NoEnclosure(f"it draws random numbers, in {name}. Put a model in eval mode")
        _check_kinds(name, tensors)
        if func.namespace == "prims":
            with self:
                return func.impl_aten(*args, **kwargs)  # type: ignore[attr-defined]
        if name in _READS and entries.varies(args):
            raise NoEnclosure(_READS_Y)
        with self:
            if (whole := func.decompose(*args, **kwargs)) is not NotImplemented:
                return whole
        same_memory = func.is_view or torch.Tag.inplace_view in func.tags or name in _UNMARKED_VIEWS
        if same_memory and func._overloadname == "dtype" and entries.tracks(args[0]):
            raise NoEnclosure(_no_rule("view(dtype)"))
        if same_memory or name in _SHAPE_ONLY or not tensors:
            return func(*args, **kwargs)
        if name.endswith("_") or "out" in kwargs:
            return self._in_place(func, name, args, kwargs)
        return self._computed(func, name, args, kwargs)

    def _in_place(self, func: OpOverload, name: str, args: tuple, kwargs: dict) -> Tensor:
        target = kwargs.pop("out") if "out" in kwargs else args[0]
        if name in ("copy_", "fill_", "zero_"):
            source = [*args, 0][1]
            result = (
                torch.as_tensor(source, dtype=torch.float64)
                if isinstance(source, float | int)
                else source
            )
        elif packet := getattr(torch.ops.aten, name.removesuffix("_"), None):
            with self:
                result = packet(*args, **kwargs)
        else:
            raise NoEnclosure(_no_rule(name))
        if result.dtype != target.dtype:
            with self:
                result = result.to(target.dtype)
        if not target.numel():
            target.resize_(result.shape)
        if self.entries.tracks(result) or self.entries.tracks(target):
            self.entries.write(target, self.entries.read(result).clone())
        return target.copy_(result)

    def _computed(self, func: OpOverload, name: str, args: tuple, kwargs: dict) -> object:
        entries, result = self.entries, func(*args, **kwargs)
        outputs, tracked = _tensors(result), any(map(entries.tracks, _tensors(args, kwargs)))
        _check_kinds(name, outputs)
        copies = name in _MOVES | _INDEXING | {"_to_copy", "constant_pad_nd"}
        real = any(x.is_floating_point() for x in outputs)
        if (copies and not tracked) or not (real or entries.varies(args, kwargs)):
            return result  # given numbers, or whole ones that y does not enter
        numbers = self._numbers(func, name, args, kwargs, result) if len(outputs) == 1 else None
        if numbers is not None:
            entries.write(result, numbers)
        elif (parts := self._taken_apart(func, name, args, kwargs, result)) is not None:
            for output, part in zip(outputs, _tensors(parts), strict=False):
                if output.numel():
                    entries.write(output, entries.read(part).reshape(output.shape))
        else:
            inputs = [entries.read(x) for x in _tensors(args, kwargs)]
            refusal = _no_rule([*self._inside, name][0])
            for output in outputs:
                entries.write(output, entries.add(output.shape, None, inputs, refusal))
        if name not in _MOVES | _INDEXING:
            for output in outputs:
                if not output.is_floating_point() and output.dtype != torch.bool:
                    rule = partial(functions.wrapped, output.dtype)
                    entries.write(output, entries.add(output.shape, rule, [entries.read(output)]))
        return result

    def _numbers(
        self, func: OpOverload, name: str, args: tuple, kwargs: dict, result: Tensor
    ) -> Tensor | None:
        """The entries of a primitive's result; None for another operation."""
        entries, read = self.entries, self.entries.read
        if name in _MOVES:
            return func(*tree_map_only(Tensor, read, args), **kwargs)
        indices = args[1] if name == "index_put" else args[1:] if name in _INDEXING else ()
        if entries.varies(indices):
            raise NoEnclosure(_READS_Y)
        if name in _INDEXING:
            return func(read(args[0]), *args[1:], **kwargs)
        if name == "index_put" and not any(args[3:]):
            return func(read(args[0]), args[1], read(args[2]))
        if name == "constant_pad_nd":
            return func(read(args[0]), args[1], int(read([*args, 0][2])))
        if name == "_to_copy" and (result.is_floating_point() or args[0].dtype == torch.bool):
            return read(args[0])
        if name == "sum" and args[0].numel() and result.dtype != torch.bool:
            dim, keepdim = [*args, None][1], len(args) > 2 and args[2]
            return entries.add(
                result.shape, taylor.summed, [rules.reduced_last(read(args[0]), dim, keepdim)]
            )
        if name == "bmm" and args[0].numel():
            return entries.add(result.shape, taylor.matrix_product, [*map(read, args)])
        if name in rules.ELEMENTWISE and _is_plain(name, args, kwargs, result):
            inputs = [x[(None,) * (result.ndim - x.ndim)] for x in map(read, args)]
            if name == "mul" and torch.equal(*inputs):
                name, inputs[1] = "pow", read(2).view([1] * result.ndim)  # which is never negative
            return entries.add(result.shape, rules.ELEMENTWISE[name], inputs)
        return None

    def _taken_apart(
        self, func: OpOverload, name: str, args: tuple, kwargs: dict, result: object
    ) -> object:
        """The result again, from simpler operations; None if there is no way."""
        dtype = result.dtype if isinstance(result, Tensor) else torch.float64
        truth = dtype == torch.bool
        formula = rules.LOGICAL.get(name) if truth else None
        if name == "_to_copy":
            formula, kwargs = (lambda x: x != 0) if truth else (lambda x: x.double().trunc()), {}
        formula = formula or rules.COMPOSED.get(name) or _decomposition(func)
        if formula is None or name in self._inside:
            return None
        self._inside.append(name)
        try:
            with self:
                return formula(*args, **kwargs)
        except (
            AttributeError,
            RuntimeError,
            TypeError,
        ):  # arguments that the formula does not cover
            return None
        finally:
            self._inside.pop()


def _is_plain(name: str, args: tuple, kwargs: dict, result: Tensor) -> bool:
    """Whether an elementwise operation has no options, and is arithmetic rather than logic."""
    options = [
        pair for pair in kwargs.items() if pair not in (("alpha", 1), ("rounding_mode", None))
    ]
    scaled = name in ("add", "sub") and len(args) > 2
    return not (options or scaled or (name in rules.LOGICAL and result.dtype == torch.bool))


def _decomposition(func: OpOverload) -> Callable[..., object] | None:
    from torch._decomp import decomposition_table

    return decomposition_table.get(func)


class _Exits(TorchFunctionMode):
    def __init__(self, entries: _Entries) -> None:
        super().__init__()
        self._entries = entries

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if getattr(func, "__name__", "") in _EXITS:
            with torch.utils._python_dispatch._disable_current_modes():
                if self._entries.varies(args[0]):
                    self._entries.refused = NoEnclosure(_READS_Y)
                    raise self._entries.refused
        return func(*args, **kwargs or {})


def trace(function: Callable[[Tensor], Tensor], v: Tensor) -> Program:
    """The program of a function of the float64 vector v. Raises Unbounded, with the reason."""
    entries = _Entries(v := v.clone())
    with torch.enable_grad(), _Exits(entries), _Recorder(entries):
        result = function(v)
    if entries.refused:
        raise entries.refused
    return entries.program(result)
