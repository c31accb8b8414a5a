"""What the inner search needs to know of a set."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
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


_SOBOL_DIMENSIONS = 64  # beyond this, Sobol points cover no better than random ones
OPEN_END = 1e-12  # keeps a uniform number off 0 and 1, where quantile functions are infinite


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def permutation(count: int, generator: Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def shuffled(rows: Tensor, generator: Generator) -> Tensor:
    return rows.index_select(0, permutation(len(rows), generator).to(rows.device))


def sample_cube(count: int, dim: int, generator: Generator) -> Tensor:
    """Evenly spread points of the unit cube, fresh at each call."""
    if dim > _SOBOL_DIMENSIONS or count == 0:
        return uniform(generator, count, dim)
    return (_sobol(count, dim) + uniform(generator, dim)).frac_()


def sample_normal(count: int, dim: int, generator: Generator) -> Tensor:
    return torch.special.ndtri(sample_cube(count, dim, generator).clamp(OPEN_END, 1 - OPEN_END))


def sample_vertices(count: int, dim: int, generator: Generator) -> Tensor:
    """All vertices of the unit cube if `count` allows, else both extremes and a random choice."""
    if 2**dim <= count:
        return _bits(torch.arange(2**dim, device="cpu"), dim)
    chosen = sample_cube(count, dim, generator).round()
    chosen[:1], chosen[1:2] = 0, 1
    return chosen


def sample_edges(count: int, dim: int, generator: Generator) -> Tensor:
    """Points on the edges of the unit cube, evenly along every edge if `count` allows."""
    index = torch.arange(count, device="cpu")
    total = dim * 2 ** (dim - 1)
    if total <= count:
        edge = index % total
        ends = _bits(edge // dim, dim)
        per_edge = math.ceil(count / total)
        along = (index // total + uniform(generator, total)[edge]) / per_edge
    else:
        ends, along = uniform(generator, count, dim).round(), uniform(generator, count)
    ends[:, -1] = along
    # Rolling each row by its own amount moves the free coordinate to every axis in turn.
    return ends.gather(1, (torch.arange(dim, device="cpu") + index[:, None]) % dim)


def _bits(numbers: Tensor, dim: int) -> Tensor:
    return ((numbers[:, None] >> torch.arange(dim, device="cpu")) & 1).double()


@lru_cache(maxsize=16)
def _sobol(count: int, dim: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)


def onto_simplex(rows: Tensor) -> Tensor:
    """The nearest points with non-negative entries that add to 1."""
    # The shift changes nothing but keeps the 1 from being lost beside huge entries.
    rows = rows - rows.amax(-1, keepdim=True)
    ordered = rows.sort(-1, descending=True).values
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    threshold = ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    return (rows - threshold).clamp_min(0)


def onto_ball(rows: Tensor, p: float) -> Tensor:
    """The nearest points of the unit ball of the 1-, 2- or infinity-norm."""
    if p == 2:
        return rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(1)
    if p == 1:
        outside = rows.abs().sum(-1, keepdim=True) > 1
        return torch.where(outside, rows.sign() * onto_simplex(rows.abs()), rows)
    return rows.clamp(-1, 1)
