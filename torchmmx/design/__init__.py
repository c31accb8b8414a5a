"""Robust design of experiments: the design whose worst case over uncertain parameters is best."""

from torchmmx import _pickles

from ._describe import (
    Design,
    Dose,
    Experiment,
    Free,
    Piecewise,
    Samples,
    StaticDesign,
    StaticExperiment,
    load,
    save,
)
from ._evaluate import evaluate
from ._fit import fit
from ._measure import information
from ._optimize import optimize
from ._report import report
from ._run import Result

__all__ = [
    "Design",
    "Dose",
    "Experiment",
    "Free",
    "Piecewise",
    "Result",
    "Samples",
    "StaticDesign",
    "StaticExperiment",
    "evaluate",
    "fit",
    "information",
    "load",
    "optimize",
    "report",
    "save",
]

_pickles.publish(__name__, [globals()[name] for name in __all__])
_pickles.moved(f"{__name__}._designs", Design=Design, StaticDesign=StaticDesign)
_pickles.moved(f"{__name__}._experiment", Experiment=Experiment, StaticExperiment=StaticExperiment)
_pickles.moved(f"{__name__}._variables", Free=Free, Piecewise=Piecewise, Samples=Samples)
