"""Robust design of experiments: the design whose worst case over uncertain parameters is best."""

# The command also needs three private functions: it writes result.json between the two halves of a
# design's report, and takes a fit's starts from the problem's set of theta.
# ruff: noqa: F401

from torchmmx import _pickles

from . import _released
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
from ._fit import _default_starts, fit
from ._measure import information
from ._optimize import optimize
from ._report import _write_findings, _write_plan, report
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
_released.keep_pickles_loading()
