"""From a design and θ to its timeline, readings, information matrix and criterion."""

from .criteria import UNIDENTIFIABLE, Criterion, covariance_root, inflation, triangle
from .information import (
    TIGHT,
    Sensitivities,
    as_experiments,
    float64_on,
    information,
    parameter_names,
    prior_root,
    refuse_zeros,
)
from .simulation import Dynamics, Regression

__all__ = [
    "Criterion",
    "Dynamics",
    "Regression",
    "Sensitivities",
    "TIGHT",
    "UNIDENTIFIABLE",
    "as_experiments",
    "covariance_root",
    "float64_on",
    "inflation",
    "information",
    "parameter_names",
    "prior_root",
    "refuse_zeros",
    "triangle",
]
