"""What the inner search needs to know of a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

TOUCHING = 1e-9  # a point this near a boundary lies on it
TINY = 1e-30  # the least length to divide by; float32 holds it too


@dataclass(frozen=True)
class Place:
    """The device of a problem, and the dtype in which its functions are called."""

    device: torch.device
    dtype: torch.dtype

    @property
    def working(self) -> torch.dtype:
        """The dtype of the solver's own arithmetic. MPS has no float64."""
        return torch.float32 if self.device.type == "mps" else torch.float64

    def put(self, tensor: Tensor) -> Tensor:
        # Autograd refuses a tensor that was made in inference mode, but not its copy.
        return tensor.to(dtype=self.working, copy=tensor.is_inference()).to(self.device)


@dataclass(frozen=True)
class Face:
    """The active constraints at each of B points, which fix the directions it may ascend in."""

    gradient: Tensor  # (B, m)
    free: Tensor  # (B, m) bool: coordinates that no bound holds
    retract: Callable[[Tensor], Tensor]  # back into the set after a step; NaN if that fails
    normals: Tensor | None = None  # (B, k, m): orthonormal basis of active normals, zero-padded
    curved_normals: Tensor | None = None  # (B, j, m): normals of all curved constraints
    multipliers: Tensor | None = None  # (B, j): their Lagrange multipliers

    def gradient_change(self, earlier: "Face") -> Tensor:
        """The Lagrangian's gradient at an `earlier` point minus that here: y of a BFGS pair."""
        change = earlier.gradient - self.gradient
        if (
            self.curved_normals is None
            or earlier.curved_normals is None
            or self.multipliers is None
        ):
            return change
        return change + (
            self.multipliers[..., None] * (self.curved_normals - earlier.curved_normals)
        ).sum(1)

    def slope(self) -> Tensor:
        """The gradient projected onto the face."""
        if self.normals is None:
            return self.gradient * self.free
        return self.restrict(self.gradient.unsqueeze(1)).squeeze(1)

    def restrict(self, vectors: Tensor) -> Tensor:
        """Project (B, j, m) vectors onto the face."""
        vectors = vectors * self.free.unsqueeze(1)
        if self.normals is None:
            return vectors
        return vectors - (vectors @ self.normals.mT) @ self.normals


class Chart(ABC):
    """A set on one device, in coordinates u of order one. `embed` turns u into the user's y."""

    # The name under which checkpoints store the chart: the class's name, unless it sets its own.
    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)

    def __init__(self, dim: int, place: Place) -> None:
        self.dim = dim
        self.place = place
        self.diameter = 2.0  # of the continuous part
        self.choices = 1  # how many combinations the discrete coordinates have
        self.finite = False
        self.slow = False  # whether coming back into the set takes an iteration, which may fail

    @abstractmethod
    def embed(self, u: Tensor) -> Tensor:
        """The y of each row of u, in the dtype that f expects."""

    @abstractmethod
    def sample(self, count: int, generator: Generator) -> Tensor:
        """At most `count` points that cover the set and its boundary, a central one first."""

    @abstractmethod
    def face(self, u: Tensor, gradient: Tensor) -> Face: ...

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        """At most `count` points that differ from the one point u in one part, by any distance."""
        return self.sample(count, generator)

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        """For each row of u, a vertex where Σ gradient·step + curvature·step² is about largest.

        The coordinates in the mask `held` should rather stay.
        A set whose vertices are few enough to be sampled, or which has none, returns u.
        """
        return u

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:  # noqa: B027
        """Raise an error if the set's own shape may have stopped an ascent at the one point u."""

    def outline(self) -> list[object]:
        """The numbers that define the set, to tell it from another."""
        return [self.dim, self.choices]

    def member(self, index: Tensor) -> Tensor:
        """The coordinates of the members of a finite set with the given numbers."""
        raise TypeError("only the members of a finite set have numbers")
