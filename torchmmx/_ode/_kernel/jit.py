"""Compiles a model into a kernel, and keeps it in memory for as long as the model stays the same.

Nothing is stored on disk. No other module imports llvmlite.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Hashable
from functools import cache, cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Model, Untraceable, fingerprint, rate, record
from .adjoint import write_adjoint
from .agreement import require_agreement
from .equations import Equations
from .esdirk import BufferSizes
from .forward import write_forward
from .lanes import Code
from .sparse import Elimination

_AVX512_WIDTH = 8  # doubles in one register
# Where a register holds only two doubles, two registers hide each other's latency.
_LEAST_WIDTH = 4
_MOST_KERNELS = 16  # kept for later engines; a design run needs one for each experiment
# Distinct entries of a matrix in the model. The derivatives of more would pass the limit on terms.
_LARGEST_MATRIX = 10_000


class Host(NamedTuple):
    cpu: str
    features: str
    width: int  # members in a block


@cache
def host() -> Host:
    """This machine's processor. Raises Untraceable if nothing can be compiled for it."""
    try:
        from llvmlite import binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        features = llvm.get_host_cpu_features()
    except ImportError as error:
        raise Untraceable("llvmlite is not installed (pip install llvmlite)") from error
    except (OSError, RuntimeError) as error:
        raise Untraceable(f"llvmlite cannot run on this machine ({error})") from error
    width = _AVX512_WIDTH if features.get("avx512f") else _LEAST_WIDTH
    return Host(llvm.get_host_cpu_name(), features.flatten(), width)


class Compiled:
    """The machine code of a `Code`. It takes addresses, and releases the GIL while it runs."""

    def __init__(self, code: Code) -> None:
        from llvmlite import binding as llvm

        cpu, features, _ = host()  # first, since it registers the target
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu, features, opt=1, jit=True)
        # A context of its own, since the global one would keep every constant for ever.
        context = llvm.create_context()
        module = llvm.parse_assembly(code.text("kernel"), context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        # The code is already vectorised and inlined, and LLVM's full pipeline only costs time.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(code.arguments))
        self._function = signature(engine.get_function_address("kernel"))
        self.workspace = code.workspace  # entries of scratch memory that a call needs
        self._kept_alive = engine, code.referenced
        # The IR must be freed in this order, which the garbage collector would not keep.
        engine.remove_module(module)
        module.close()
        context.close()

    def __call__(self, *addresses: int) -> None:
        self._function(*addresses)


class Kernel:
    """The integrator of one model and its adjoint, each compiled on its first use."""

    def __init__(self, equations: Equations) -> None:
        self.sizes = BufferSizes(equations.n, equations.p, equations.drives)
        self.width = host().width
        self.equations = equations
        self._plan = Elimination(equations.n, list(equations.state_jacobian))
        self.calls_torch = equations.calls_torch

    @cached_property
    def forward(self) -> Compiled:
        return self._compiled(write_forward)

    @cached_property
    def adjoint(self) -> Compiled:
        return self._compiled(write_adjoint)

    def _compiled(self, write: Callable[[Code, Equations, Elimination], None]) -> Compiled:
        code = Code(self.width)
        write(code, self.equations, self._plan)
        return Compiled(code)


# By the model's fingerprint: its kernel, or why it has none. The one used last comes last.
_kernels: dict[Hashable, Kernel | str] = {}
_lock = threading.Lock()


def kernel_for(model: Model, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Kernel:
    """The model's kernel, from its arguments for a batch of one. Raises Untraceable if it has none.

    The model runs once on every call, to show all its operations and constants. A changed weight,
    attribute or global variable therefore leads to another kernel.
    """
    host()  # fails early where nothing can be compiled
    key = fingerprint(model, (t, y, u, theta))
    with _lock:
        found = _kernels.pop(key, None)
    if found is None:
        try:
            if fingerprint(model, (t, y, u, theta)) != key:
                raise Untraceable("it does not compute the same thing on every call")
            found = Kernel(equations_of(model, t, y, u, theta))
        except Untraceable as reason:
            found = str(reason)
    with _lock:
        _kernels[key] = found
        if len(_kernels) > _MOST_KERNELS:
            del _kernels[next(iter(_kernels))]
    if isinstance(found, str):
        raise Untraceable(found)
    return found


def equations_of(model: Model, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Equations:
    """The model as terms, which have been checked against it. Raises Untraceable."""
    examples = y.T, theta.T, torch.cat([t[None], u.T])
    traced, results = record(partial(rate, model), examples, _LARGEST_MATRIX)
    n, p, drives = map(len, examples)
    equations = Equations(traced, results.flatten().tolist(), n, p, drives)
    require_agreement(equations, model, examples, traced.precision)
    return equations
