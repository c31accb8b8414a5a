"""Robust training of neural models."""

from torchmmx._pickles import publish

from ._attack import Evaluation, attack, evaluate, worst_cases
from ._board import TrainingCurves
from ._optimizer import MinimaxOptimizer
from ._released import register_released_modules
from ._training import AdversarialLoss, LoaderGroupLoss, LoaderLoss, WorstGroupLoss

__all__ = [
    "AdversarialLoss",
    "Evaluation",
    "LoaderGroupLoss",
    "LoaderLoss",
    "MinimaxOptimizer",
    "TrainingCurves",
    "WorstGroupLoss",
    "attack",
    "evaluate",
    "worst_cases",
]

publish(__name__, [globals()[name] for name in __all__])
register_released_modules()
