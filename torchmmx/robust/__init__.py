"""Robust training of neural models."""

from torchmmx._pickles import publish

from ._adversarial import AdversarialLoss
from ._attack import attack
from ._curves import TrainingCurves
from ._evaluate import Evaluation, evaluate
from ._full_batch import LoaderGroupLoss, LoaderLoss
from ._optimizer import MinimaxOptimizer
from ._worst_group import WorstGroupLoss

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
]

publish(__name__, [MinimaxOptimizer])
