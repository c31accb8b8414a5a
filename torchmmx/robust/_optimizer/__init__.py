"""`MinimaxOptimizer`: Adam's step on a weighted sum of losses and constraints."""

from .estimates import RowGradients, RowValues, Schedule
from .optimizer import MinimaxOptimizer
from .unmet import UnmetConstraints
from .weighting import Model, Sizes, Weighting
