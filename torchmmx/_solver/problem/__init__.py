"""The user's problem as the solver sees it: one scaled vector x, and one list of rows."""

from .build import Options, Searched, Statement, build_maximizer, build_problem
from .constraints import Affine
from .layout import VariableLayout
from .point import Point, violations
from .problem import ABOVE_NOISE, COARSE, FINE, Problem, Scales, Trial
from .screening import differentiate_after, near_active, overlooked, renewed
from .sparse import (
    Jacobian,
    SparseRows,
    crowded,
    grouped,
    matches,
    rows_beside,
    select_rows,
    stacked,
)
from .variables import Basis, Variables
