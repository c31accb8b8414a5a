"""A user's model as the engines need it: traced into expressions, or run through autograd."""

from . import rates
from .expressions import Expressions, Operation, Ref, Untraceable
from .field import Field, Formula, StaleTrace
from .fingerprint import fingerprint
from .rates import Model, gradients, jacobian, rate, with_sensitivities
from .styles import batched, under_roots, with_remedy
from .tracing import SHAPE_ONLY, Observer, plain_copies, record, tensors_in
