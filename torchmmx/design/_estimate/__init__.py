"""From readings to an estimate of θ, its errors and its confidence region."""

from .columns import columns_of
from .dataset import Dataset
from .estimate import STARTS, estimate
from .least_squares import Bounds
from .result import Fit, data_of
from .verdict import judged
