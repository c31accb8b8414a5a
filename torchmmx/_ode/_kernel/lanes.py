"""A notation for vectorised numerical code, which writes LLVM's IR as it is executed.

A `Lanes` is one real number for each member of a block, and a `Mask` one truth value for each.
Members that disagree on a branch all take it, and `where` picks what each of them keeps. An `Index`
and a `Flag` are shared by the block, and only they can address memory or steer a loop.

Python's own `for` and `if` run while the code is written, and so unroll it. `Code.count`,
`Code.loop` and `Code.when` run on the machine. So this writes a loop that sums an array:

    total = code.variable(0)
    for i in code.count(0, size):
        total.value += array[i]
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

_LONGEST_UNROLLED = 12  # turns of a loop; beyond this the loop's own cost hardly shows
_LARGEST_ON_STACK = 64  # entries of an array; LLVM keeps these in registers where it can


@dataclass(frozen=True, eq=False)
class _Value:
    code: Code
    name: str  # in the IR: a register such as %n7, or a constant


class Flag(_Value):
    """One truth value for the whole block."""

    def __or__(self, other: Flag) -> Flag:
        return Flag(self.code, self.code.let(f"or i1 {self.name}, {other.name}"))

    def __invert__(self) -> Flag:
        return Flag(self.code, self.code.let(f"xor i1 {self.name}, true"))


class Index(_Value):
    """One 64-bit integer for the whole block."""

    def _binary(self, operation: str, other: Index | int) -> str:
        return self.code.let(f"{operation} i64 {self.name}, {_integer(other)}")

    def __add__(self, other: Index | int) -> Index:
        return Index(self.code, self._binary("add", other))

    def __sub__(self, other: Index | int) -> Index:
        return Index(self.code, self._binary("sub", other))

    def __rsub__(self, other: int) -> Index:
        return self * -1 + other

    def __mul__(self, other: Index | int) -> Index:
        return Index(self.code, self._binary("mul", other))

    def __ge__(self, other: Index | int) -> Flag:
        return Flag(self.code, self._binary("icmp sge", other))

    def __lt__(self, other: Index | int) -> Flag:
        return ~(self >= other)

    __radd__ = __add__
    __rmul__ = __mul__


Integer = Index | int


def _integer(value: Integer) -> str:
    return value.name if isinstance(value, Index) else str(int(value))


class Mask(_Value):
    """One truth value for each member."""

    def _binary(self, operation: str, other: str) -> Mask:
        return Mask(self.code, self.code.let(f"{operation} {self.code.mask} {self.name}, {other}"))

    def __and__(self, other: Mask) -> Mask:
        return self._binary("and", other.name)

    def __or__(self, other: Mask) -> Mask:
        return self._binary("or", other.name)

    def __invert__(self) -> Mask:
        return self._binary("xor", "splat (i1 true)")

    def any(self) -> Flag:
        code = self.code
        bits = code.let(f"bitcast {code.mask} {self.name} to i{code.width}")
        return Flag(code, code.let(f"icmp ne i{code.width} {bits}, 0"))


class Lanes(_Value):
    """One double for each member.

    Arithmetic follows IEEE 754, except that a product and a sum may fuse into one operation. Every
    comparison with NaN is false.
    """

    def _binary(self, operation: str, other: Real) -> str:
        code = self.code
        return code.let(f"{operation} {code.real} {self.name}, {code.lanes(other).name}")

    def __add__(self, other: Real) -> Lanes:
        return Lanes(self.code, self._binary("fadd contract", other))

    def __sub__(self, other: Real) -> Lanes:
        return Lanes(self.code, self._binary("fsub contract", other))

    def __mul__(self, other: Real) -> Lanes:
        return Lanes(self.code, self._binary("fmul contract", other))

    def __truediv__(self, other: Real) -> Lanes:
        return Lanes(self.code, self._binary("fdiv", other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Lanes:
        return self.code.lanes(other) - self

    def __rtruediv__(self, other: float) -> Lanes:
        return self.code.lanes(other) / self

    def __neg__(self) -> Lanes:
        return Lanes(self.code, self.code.let(f"fneg {self.code.real} {self.name}"))

    def __abs__(self) -> Lanes:
        return self.instruction("fabs")

    def __lt__(self, other: Real) -> Mask:
        return Mask(self.code, self._binary("fcmp olt", other))

    def __le__(self, other: Real) -> Mask:
        return Mask(self.code, self._binary("fcmp ole", other))

    def __gt__(self, other: Real) -> Mask:
        return self.code.lanes(other) < self

    def __ge__(self, other: Real) -> Mask:
        return self.code.lanes(other) <= self

    def equals(self, other: Real) -> Mask:
        return Mask(self.code, self._binary("fcmp oeq", other))

    def instruction(self, name: str, *others: Lanes) -> Lanes:
        """One of LLVM's vector intrinsics, such as sqrt or floor."""
        code = self.code
        function = f"{code.real} @llvm.{name}.v{code.width}f64"
        code.declarations.add(f"declare {function}({', '.join([code.real] * (1 + len(others)))})")
        arguments = ", ".join(f"{code.real} {x.name}" for x in (self, *others))
        return Lanes(code, code.let(f"call {function}({arguments})"))

    def bitwise(self, operation: str, operand: int) -> Lanes:
        """An integer operation (and, or, shl, lshr) on the 64 bits of each number."""
        code = self.code
        integers = f"<{code.width} x i64>"
        bits = code.let(f"bitcast {code.real} {self.name} to {integers}")
        bits = code.let(f"{operation} {integers} {bits}, splat (i64 {operand})")
        return Lanes(code, code.let(f"bitcast {integers} {bits} to {code.real}"))

    def lane_by_lane(self, address: int, *others: Lanes) -> Lanes:
        """Call the C function of doubles at `address`, once for each member."""
        code = self.code
        result = self.name
        for lane in range(code.width):
            entries = [
                code.let(f"extractelement {code.real} {x.name}, i32 {lane}")
                for x in (self, *others)
            ]
            arguments = ", ".join(f"double {entry}" for entry in entries)
            value = code.let(f"call double {_pointer(address)}({arguments})")
            result = code.let(f"insertelement {code.real} {result}, double {value}, i32 {lane}")
        return Lanes(code, result)


Real = Lanes | float


def where(mask: Mask, chosen: Real, otherwise: Real) -> Lanes:
    code = mask.code
    a, b = (f"{code.real} {code.lanes(x).name}" for x in (chosen, otherwise))
    return Lanes(code, code.let(f"select {code.mask} {mask.name}, {a}, {b}"))


def at_least(x: Lanes, bound: Real) -> Lanes:
    """max(x, bound). Here and in `at_most`, NaN in x stays NaN, and a NaN bound has no effect."""
    return where(x < bound, bound, x)


def at_most(x: Lanes, bound: Real) -> Lanes:
    return where(x > bound, bound, x)


def _pointer(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"


class Array(_Value):
    """Memory that holds `Lanes`."""

    def after(self, offset: Integer) -> Array:
        """The part from entry `offset` on."""
        place = f"getelementptr {self.code.real}, ptr {self.name}, i64 {_integer(offset)}"
        return Array(self.code, self.code.let(place))

    def __getitem__(self, index: Integer) -> Lanes:
        code = self.code
        return Lanes(code, code.let(f"load {code.real}, ptr {self.after(index).name}, align 8"))

    def __setitem__(self, index: Integer, value: Real) -> None:
        code = self.code
        place = self.after(index).name
        code.emit(f"store {code.real} {code.lanes(value).name}, ptr {place}, align 8")

    def hand_to(self, address: int) -> None:
        """Call the C function at `address`, with a pointer to this array."""
        self.code.emit(f"call void {_pointer(address)}(ptr {self.name})")


class Variable:
    """One `Lanes` that a loop or a branch can change."""

    def __init__(self, place: Array) -> None:
        self._place = place

    @property
    def value(self) -> Lanes:
        return self._place[0]

    @value.setter
    def value(self, value: Real) -> None:
        self._place[0] = value


class Counter(_Value):
    """One `Index` that a loop or a branch can change."""

    @property
    def value(self) -> Index:
        return Index(self.code, self.code.let(f"load i64, ptr {self.name}"))

    @value.setter
    def value(self, value: Integer) -> None:
        self.code.emit(f"store i64 {_integer(value)}, ptr {self.name}")


class Indices:
    """A constant list of integers, which an `Index` can look up on the machine."""

    def __init__(self, code: Code, entries: Sequence[int]) -> None:
        self._code = code
        self._entries = np.array(entries, dtype=np.int32)
        code.referenced.append(self._entries)

    def __getitem__(self, index: Integer) -> Integer:
        if isinstance(index, int):
            return int(self._entries[index])
        code = self._code
        start = _pointer(self._entries.ctypes.data)
        place = code.let(f"getelementptr i32, ptr {start}, i64 {index.name}")
        entry = code.let(f"load i32, ptr {place}")
        return Index(code, code.let(f"sext i32 {entry} to i64"))


@dataclass(frozen=True)
class Loop:
    code: Code
    after: str  # the label of the code that follows the loop

    def leave_if(self, flag: Flag) -> None:
        staying = self.code.fresh()
        self.code.branch(flag, self.after, staying)
        self.code.begin(staying)


class Code:
    """One function under construction.

    Its arguments are a workspace of `workspace` entries, then one pointer for each call of
    `array_argument` or `counter_argument`, in their order.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.real = f"<{width} x double>"  # the IR's type of a Lanes
        self.mask = f"<{width} x i1>"  # and of a Mask
        self.workspace = 0
        self.arguments = ["%workspace"]
        self.declarations: set[str] = set()
        self.referenced: list[object] = []  # keeps alive all whose address the code holds
        self._stack: list[str] = []  # allocations, which LLVM wants at the function's start
        self._lines: list[str] = []
        self._names = 0

    def text(self, name: str) -> str:
        """The IR of a module that holds the function under this name."""
        arguments = ", ".join(f"ptr noalias {argument}" for argument in self.arguments)
        body = [f"define void @{name}({arguments}) nounwind {{", *self._stack, *self._lines]
        return "\n".join([*sorted(self.declarations), *body, "ret void", "}"])

    # Values and memory

    def lanes(self, value: Real) -> Lanes:
        """The value as `Lanes`: a number becomes a constant in every lane."""
        if isinstance(value, Lanes):
            return value
        return Lanes(self, f"splat (double 0x{struct.pack('>d', value).hex()})")

    def array_argument(self) -> Array:
        self.arguments.append(f"%{self.fresh()}")
        return Array(self, self.arguments[-1])

    def counter_argument(self) -> Counter:
        return Counter(self, self.array_argument().name)

    def array(self, size: int) -> Array:
        """A scratch array. It is uninitialised, and the same memory in every turn of a loop."""
        if size <= _LARGEST_ON_STACK:
            return Array(self, self._on_stack(f"[{max(1, size)} x {self.real}]"))
        self.workspace += size
        return Array(self, "%workspace").after(self.workspace - size)

    def constants(self, entries: np.ndarray) -> Array:
        """A read-only array with the same entries in every lane."""
        table = np.repeat(entries.astype(np.float64), self.width)
        self.referenced.append(table)
        return Array(self, _pointer(table.ctypes.data))

    def variable(self, value: Real) -> Variable:
        variable = Variable(self.array(1))
        variable.value = value
        return variable

    def counter(self, value: Integer) -> Counter:
        counter = Counter(self, self._on_stack("i64"))
        counter.value = value
        return counter

    # Control flow

    @contextmanager
    def loop(self) -> Iterator[Loop]:
        """Repeats the body until `leave_if` ends it.

        Values that the body wrote before its first `leave_if` stay valid after the loop.
        """
        top = self.fresh()
        loop = Loop(self, after=self.fresh())
        self._jump(top, then=top)
        yield loop
        self._jump(top, then=loop.after)

    def count(self, start: Integer, stop: Integer) -> Iterator[Index]:
        """`range` on the machine."""
        counter = self.counter(start)
        with self.loop() as loop:
            index = counter.value
            loop.leave_if(index >= stop)
            yield index
            counter.value = index + 1

    def each(self, size: int) -> Iterator[Integer]:
        """`range(size)`: unrolled if it is short, and on the machine if not."""
        return iter(range(size)) if size <= _LONGEST_UNROLLED else self.count(0, size)

    @contextmanager
    def when(self, flag: Flag) -> Iterator[None]:
        """`if` on the machine."""
        inside, after = self.fresh(), self.fresh()
        self.branch(flag, inside, after)
        self.begin(inside)
        yield
        self._jump(after, then=after)

    # Instructions

    def fresh(self) -> str:
        """An unused name, for a register or a label."""
        self._names += 1
        return f"n{self._names}"

    def let(self, instruction: str) -> str:
        """Emit an instruction, and return the register that holds its result."""
        register = f"%{self.fresh()}"
        self.emit(f"{register} = {instruction}")
        return register

    def emit(self, instruction: str) -> None:
        self._lines.append(instruction)

    def branch(self, flag: Flag, taken: str, otherwise: str) -> None:
        self.emit(f"br i1 {flag.name}, label %{taken}, label %{otherwise}")

    def begin(self, label: str) -> None:
        self.emit(f"{label}:")

    def _jump(self, label: str, then: str) -> None:
        """End the current basic block with a jump to `label`, and begin the block `then`."""
        self.emit(f"br label %{label}")
        self.begin(then)

    def _on_stack(self, kind: str) -> str:
        register = f"%{self.fresh()}"
        self._stack.append(f"{register} = alloca {kind}")
        return register
