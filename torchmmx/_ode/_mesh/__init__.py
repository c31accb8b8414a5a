"""The adjoint and collocation engines, which put time in the batch.

Stepping through time in Python costs far more than the arithmetic. So each member gets a mesh of
intervals, and Newton's method solves for the states on all intervals of all members at once.

    integrator     one call of an engine
    gradient       its backward pass
    warm_starts    first guesses from earlier calls
    guess          first guesses by stepping through time
    newton         the iteration and the refinement of meshes, for any `Scheme`
    shooting       the adjoint engine's scheme: multiple shooting with explicit steps
    sequential     the same steps one after another, with S in the state, for many states
    radau          the collocation engine's scheme: Radau IIA
    error_control  the scales of errors, and the meshes that they ask for
    path           meshes, the states on them, and the inputs of their intervals
    linalg         products, solves and linear recurrences of many small matrices

Tensors have their components first and the batch last. In shapes, N is the number of intervals of
all members together, and m the number of nodes in an interval.
"""

from .integrator import MeshIntegrator, TooStiff, keep_freed_memory
from .warm_starts import StoredPath
