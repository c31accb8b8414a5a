"""The compiled integrator: a traced model inside a stiff Runge-Kutta method, as machine code.

From the model to the machine:

    jit         notices a changed model, and finds or builds its kernel
    lowering    torch's operations as `terms`, a graph of a few scalar primitives with derivatives
    equations   the model's f, Jacobians and pullbacks, as the integrator calls them
    forward     the numerical method, with `esdirk`, `error_control` and `sparse`
    adjoint     its reverse
    lanes       the notation in which those are written, which emits LLVM's IR
    integration runs a batch through the machine code, and gives it to autograd
"""

from .integration import integrate
from .jit import Kernel, kernel_for
