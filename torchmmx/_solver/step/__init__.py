"""One step of the method: the Newton direction, and how far to go along it.

`newton` states the system (6), from the H of `curvature` and the bounds of `barrier`. `weights`
solves its dual, problem (10), whose matrix `gram` factors. `line_search` chooses the step length,
and `restoration` takes over where the direction is of no use. Numbers in brackets are those of the
paper's equations.
"""

from .barrier import NEARBY, TO_BOUNDARY, Barrier, reduced
from .curvature import (
    DENSE_UP_TO,
    Curvature,
    DenseCurvature,
    LimitedCurvature,
    SeparableCurvature,
    SubspaceCurvature,
    Woodbury,
    identity,
    is_dense,
)
from .gram import Bands, least_norm_solver
from .line_search import LineSearch, NewCases, Step, StepControl, merit_for
from .newton import (
    LEAST_UNIT,
    Direction,
    Errors,
    NewtonSystem,
    full_duals,
    lagrangian_gradient,
    measure,
    unit_of,
)
from .restoration import Restoration
from .weights import WeightProblem
