"""A user's model as the engines need it: traced into expressions, or run through autograd.

styles        makes a model work on batches, however it was written
rates         the right-hand side and its derivatives, as formulas that a `field` runs
tracing       turns a formula into scalar `expressions`, by the `rules` for torch's operations
fingerprint   tells whether a model still computes what it did
"""

from . import rates
from .expressions import Expressions, Operation, Ref, Untraceable
from .field import AnyField, Field, Formula, StaleTrace, agrees
from .fingerprint import fingerprint
from .rates import Model, gradients, jacobian, rate, with_sensitivities
from .styles import batched, nonnegative_states
from .tracing import plain_copies, record
