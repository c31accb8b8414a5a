"""From readings to an estimate of θ, its errors and its confidence region."""

from .dataset import Dataset, columns_of
from .estimate import STARTS, estimate
from .least_squares import Bounds
from .result import Fit, datasets_of
from .verdict import assess
