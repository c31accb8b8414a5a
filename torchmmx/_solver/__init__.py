"""The interior-point method. `loop.py` holds the paper's algorithm, and calls on the rest."""

from torchmmx._pickles import publish

from .build import Searched, SearchOptions, build_problem
from .certificate import Certificate
from .constraints import Affine
from .curvature import is_dense
from .iterate import Iterate
from .layout import Layout
from .problem import Problem
from .record import Record
from .result import Result
from .run import Run
from .snapshot import UnusableSnapshotError
from .state import Settings
from .status import SUCCESS, Status
from .variables import Variables
from .weights import WeightProblem
from .worst_case import WorstCase, worst_case

publish("torchmmx", [Record, Result, WorstCase])
