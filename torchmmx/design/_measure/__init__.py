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
from .target import checked_target
