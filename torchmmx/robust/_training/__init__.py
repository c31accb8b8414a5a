"""Losses to train on: adversarial, for the worst group, and over a whole loader."""

from .adversarial import AdversarialLoss
from .loaders import LoaderGroupLoss, LoaderLoss, LoaderPasses
from .warm_starts import PerturbationCache, WarmStartedPGD
from .worst_group import WorstGroupLoss
