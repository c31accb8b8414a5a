"""From a design and θ to its timeline, readings, information matrix and criterion."""

from torchmmx import _pickles

from .criteria import (
    UNIDENTIFIABLE,
    Criterion,
    Target,
    checked_target,
    covariance_root,
    inflation,
    scaled_qr_factor,
)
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
from .optimality import OPTIMALITIES, DOptimality
from .simulation import Dynamics, Regression

_pickles.moved(f"{__name__}.target", Target=Target)
