"""The inner problem: the largest f(x, y) over y in Y, for one x.

A `Function` makes the calls of f. A `Maximizer` keeps the working set of `Cases`: it follows them
from one x to the next by local `ascent`, and now and then runs a global `search`, within the
budgets of `effort`. Points of Y are in the coordinates u of the set's chart throughout.
"""

from torchmmx._pickles import moved
from torchmmx._ranks import Collective

from . import mps
from .ascent import AscentGoal, climb
from .cases import Cases, distances, prune
from .checks import (
    check_start,
    describe_undefined,
    gradients_disagree,
    loses_gradient_in_y,
    lost_gradient,
)
from .effort import Sweep
from .function import (
    Function,
    Interruption,
    RowWise,
    RowWiseFunction,
    default_batch,
    one_value_each,
)
from .gradients import Argument, RowGradients, graph_nodes, member_gradients, with_gradients
from .maximizer import Maximizer, maximizer_for
from .starts import choose_starts

moved(f"{__name__}.unanimity", Collective=Collective)
