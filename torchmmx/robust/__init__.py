"""Robust training of neural models."""

from torchmmx.robust._adversarial import AdversarialLoss
from torchmmx.robust._attack import attack
from torchmmx.robust._curves import TrainingCurves
from torchmmx.robust._evaluate import Evaluation, evaluate
from torchmmx.robust._full_batch import LoaderGroupLoss, LoaderLoss
from torchmmx.robust._worst_group import WorstGroupLoss

__all__ = [
    "AdversarialLoss",
    "Evaluation",
    "LoaderGroupLoss",
    "LoaderLoss",
    "TrainingCurves",
    "WorstGroupLoss",
    "attack",
    "evaluate",
]
