"""A design as the solver's x, f and constraints."""

from .cube import from_cube, in_order, repair, to_cube
from .layout import GAP_ROUNDING, Layout, Slot
from .objective import Score, fixed_design
from .state_limits import StateLimit, state_limits
from .study import Study, StudyOptions, chart_on, engine_name, make_study, seeded
