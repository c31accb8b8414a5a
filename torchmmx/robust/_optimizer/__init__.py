"""`MinimaxOptimizer`: Adam's step on a weighted sum of losses and constraints."""

from .estimates import GradientSketches, RowValues, TuningSchedule
from .optimizer import MinimaxOptimizer
from .unmet import UnmetConstraints
from .weighting import RowCounts, TunedProblem, Weighting
