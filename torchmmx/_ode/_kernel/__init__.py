"""The compiled engine: a traced model inside a stiff Runge-Kutta method, as machine code.

The code integrates a *block* of 4 or 8 members at once, one in each SIMD lane. Functions that take
a `Code` or `Lanes` compute nothing: they run once, to write that code. Read `lanes` first.

From the model to the machine:

    lowering       restates torch's operations in a few scalar primitives
    terms          the graph of those primitives, and its derivatives
    equations      the model's f, Jacobians and pullbacks, as the integrator calls them
    agreement      checks those terms against the model, before they are compiled
    elementary     exp, log, pow and tanh for all lanes at once
    foreign        functions that are left to the C library or to torch
    esdirk         the method's coefficients, its stages, and the layout of its buffers
    sparse         the LU factorisation of a stage's matrix
    error_control  the allowed errors, and the length of the next step
    forward        the integrator
    adjoint        its reverse pass
    lanes          the notation in which all this is written, which emits LLVM's IR
    jit            compiles the IR, and keeps the kernels of recent models
    integration    runs a batch through a kernel, and gives the result to autograd
    field          the rates alone as machine code, for the adjoint engine
"""

from .field import compiled_field
from .integration import integrate
from .jit import Kernel, kernel_for
