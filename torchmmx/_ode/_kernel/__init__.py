"""The compiled integrator: a traced model inside a stiff Runge-Kutta method, as machine code.

From the model to the machine:

    cache       notices a changed model, and finds or builds its kernel
    lowering    torch's operations as `terms`, a graph of a few scalar primitives
    calculus    first and second derivatives of terms
    equations   the model's f, Jacobians and pullbacks, as the integrator calls them
    forward     the numerical method, with `tableau`, `control` and `sparse`; `adjoint` reverses it
    lanes       the notation in which those are written, which emits LLVM's IR; `jit` compiles it
    blocks      runs a batch through the machine code, and `integration` gives it to autograd
"""

from .cache import Kernel, kernel_for
from .integration import integrate
