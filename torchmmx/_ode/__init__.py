"""Solves batches of ODE models dy/dt = f(t, y, u, θ), with the sensitivities S = ∂y/∂θ.

    system      a model as the user wrote it, with its doses and jumps
    _events     restates doses and jumps as problems that are smooth on every segment
    audit       checks the sensitivities of a model that may hide a jump
    engine      one interface to the three integrators of smooth problems
    differences gives the gradient where an engine's own would be wrong
    _kernel     the compiled engine
    _mesh       the adjoint and collocation engines
    _model      traces and differentiates the model

The whole package uses these words:

    member      one of the B independent problems of a batch, with n states and p parameters
    segment     a stretch of time on which the q controls u are linear; no step crosses its edges
    drive       the time followed by the controls, 1 + q numbers
    z           the states beside their sensitivities, [y | S], an n × (1 + p) matrix
    J           the Jacobian ∂f/∂y

In a shape such as (B, S + 1), S is the number of segments.
"""

from ._events import Course, Doses, bolus_times, pick
from .accuracy import STATE_FLOOR
from .engine import ENGINES, FASTEST, Engine
from .interrupts import interruptible, poll
from .system import System
