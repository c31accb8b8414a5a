"""Where each example of a batch may be moved: what a search needs to know of a ball or a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

Objective = Callable[[Tensor], Tensor]
"""Maps perturbed inputs (B, ...) to one value per example (B,)."""


class ClippedInputs(NamedTuple):
    """A batch's clean inputs, in at least float32, and the limits on each of their components."""

    center: Tensor
    lower: Tensor
    upper: Tensor

    def select(self, examples: Tensor) -> "ClippedInputs":
        return ClippedInputs(*(part[examples] for part in self))


class Region(ABC):
    """One feasible set per example.

    A point is an *offset*: a (B, m) tensor with a row for each example, in coordinates of order
    one. `inputs` gives the perturbed inputs that it stands for.
    """

    contains_center: bool
    """Whether the clean inputs are known to be feasible."""

    def __init__(self, clean: ClippedInputs) -> None:
        self._clean = clean
        self.center = clean.center

    @abstractmethod
    def __getitem__(self, examples: Tensor) -> Self:
        """The region of the examples with these numbers."""

    @abstractmethod
    def inputs(self, offset: Tensor) -> Tensor:
        """The perturbed inputs that ``offset`` stands for."""

    @abstractmethod
    def differentiable_inputs(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The perturbed inputs, and the leaf of their graph in which an ascent differentiates."""

    @abstractmethod
    def training_inputs(self, offset: Tensor, given: Tensor) -> Tensor:
        """The perturbed inputs, through which a gradient reaches the user's ``given`` inputs."""

    @abstractmethod
    def origin(self) -> Tensor:
        """A central offset."""

    @abstractmethod
    def random(self, generator: torch.Generator) -> Tensor:
        """A random offset."""

    def can_move(self, offset: Tensor) -> Tensor:
        """A mask (B,) of the rows that are no isolated points, and so should have a gradient."""
        return torch.ones_like(offset[:, 0], dtype=torch.bool)

    def rounds_away(self, dtype: torch.dtype) -> bool:
        """Whether ``dtype`` is known to lose most of a perturbation."""
        return False


def value_at(objective: Objective, region: Region, offset: Tensor) -> Tensor:
    """The objective at ``offset``, with no graph."""
    # Not under no_grad: a model may differentiate inside, and attention takes another path there.
    return objective(region.inputs(offset)).detach()


def keep_higher(
    offset: Tensor, value: Tensor, trial: Tensor, trial_value: Tensor
) -> tuple[Tensor, Tensor]:
    """For each example, the offset with the higher value, and that value. A NaN trial loses."""
    higher = trial_value > value
    return torch.where(higher[:, None], trial, offset), torch.where(higher, trial_value, value)
