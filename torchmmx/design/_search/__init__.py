"""Starts for the solver, and what else a design needs a search for, such as reference designs."""

from .race import MOST_HOPS, Pool, Search, first_unsolved
from .reference_designs import (
    LOCAL_DESIGNS,
    ThetaAndReference,
    _ReferenceChart,
    find_local_designs,
    with_reference_designs,
)
from .screening import ascend
from .start import as_start, choose_start, even_design, plain_start
from .support import on_fewest_points
