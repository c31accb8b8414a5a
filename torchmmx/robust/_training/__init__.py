"""Losses to train on: adversarial, for the worst group, and over a whole loader."""

from .adversarial import AdversarialLoss
from .loaders import LoaderGroupLoss, LoaderLoss, Passes
from .warm_starts import Memory, Pursuit
from .worst_group import WorstGroupLoss
