"""From readings to an estimate of θ, its errors and its confidence region."""

from .dataset import Dataset, columns_of
from .estimate import STARTS, estimate
from .least_squares import Bounds
from .noise_factors import with_estimated_noise
from .result import Fit, datasets_of, noise_factors_of
from .verdict import assess
