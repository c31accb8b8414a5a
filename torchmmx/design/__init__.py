"""Robust design of experiments: the design whose worst case over uncertain parameters is best."""

import os
from pathlib import Path
from typing import Any

from ._describe import (
    Design,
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
from ._measure import information
from ._optimize import optimize
from ._report import write_findings, write_plan
from ._run import Result

__all__ = [
    "Design",
    "Experiment",
    "Free",
    "Piecewise",
    "Result",
    "Samples",
    "StaticDesign",
    "StaticExperiment",
    "evaluate",
    "information",
    "load",
    "optimize",
    "report",
    "save",
]


def report(result: Result, folder: str | os.PathLike[str], log_dir: Any = None) -> str:
    """Write design.json, schedule.csv, design.png and report.txt, and return the report's text.

    A robust design is also compared with the design for the nominal theta, in the text and in
    comparison.png, which takes one more optimisation. With `log_dir`, a folder or a SummaryWriter,
    the pictures also go to TensorBoard. Ctrl-C or SIGTERM ends the report without the comparison.
    """
    write_plan(result, Path(folder))  # first, so that nothing that follows can cost it
    return write_findings(result, Path(folder), log_dir)
