"""From LLVM's IR to a function in this process. No other module imports llvmlite."""

import ctypes
from functools import cache
from typing import NamedTuple

from .._model import Untraceable
from .lanes import Code

# Where a register holds only two numbers, two registers hide each other's latency.
_AVX512_WIDTH, _LEAST_WIDTH = 8, 4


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
        self.workspace = code.workspace
        self._alive = engine, code.referenced
        # In this order, which the garbage collector would not keep.
        engine.remove_module(module)
        module.close()
        context.close()

    def __call__(self, *addresses: int) -> None:
        self._function(*addresses)
