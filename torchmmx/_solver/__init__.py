"""The interior-point method. `loop.py` holds the paper's algorithm, and calls on the rest."""

from torchmmx._pickles import moved, publish

from .iterate import Iterate
from .problem import (
    Affine,
    Options,
    Problem,
    Searched,
    Statement,
    VariableLayout,
    Variables,
    build_problem,
)
from .result import SUCCESS, Certificate, Record, Result, Status
from .run import Run
from .snapshot import Saved, UnusableSnapshotError
from .step import WeightProblem
from .worst_case import WorstCase, worst_case

publish("torchmmx", [Record, Result, WorstCase])
moved(f"{__name__}.certificate", Certificate=Certificate)
moved(f"{__name__}.record", Record=Record)
