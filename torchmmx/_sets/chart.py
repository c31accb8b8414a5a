"""The chart of a set, which is all that the inner search knows of it.

A chart gives a set m coordinates u of order one. It maps them to the user's y, draws samples, and
tells an ascent which constraints are active and how to return to the set after a step. Points come
in batches of shape (B, m).

Below the interface are the samples and projections from which charts are built. Random numbers are
drawn on the CPU, so that a seed means the same on any device.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Generator, Tensor

TOUCHING = 1e-9  # a point this near a boundary lies on it
OPEN_END = 1e-12  # keeps a uniform number off 0 and 1, where quantile functions are infinite
_SOBOL_DIMENSIONS = 64  # beyond this, Sobol points cover no better than random ones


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
        """`tensor` on the device, in the working dtype."""
        # Autograd refuses a tensor that was made in inference mode, but not its copy.
        return tensor.to(dtype=self.working, copy=tensor.is_inference()).to(self.device)


@dataclass(frozen=True)
class Face:
    """The constraints of the set that are active at each of B points, for a given gradient of f.

    A point may ascend along its `free` coordinates, orthogonally to its `normals`.
    """

    gradient: Tensor  # (B, m): of f in u
    free: Tensor  # (B, m) bool: coordinates that no bound holds
    retract: Callable[[Tensor], Tensor]  # back into the set after a step; NaN if that fails
    normals: Tensor | None = None  # (B, k, m): orthonormal basis of active normals, zero-padded
    curved_normals: Tensor | None = None  # (B, j, m): normals of all curved constraints
    multipliers: Tensor | None = None  # (B, j): their Lagrange multipliers

    def gradient_change(self, earlier: "Face") -> Tensor:
        """The Lagrangian's gradient at an `earlier` point minus that here: y of a BFGS pair.

        That gradient is ∇f - Σ multiplier · normal, with this face's multipliers at both points.
        Flat constraints cancel in the difference.
        """
        change = earlier.gradient - self.gradient
        normals, earlier_normals = self.curved_normals, earlier.curved_normals
        if normals is None or earlier_normals is None or self.multipliers is None:
            return change
        return change + (self.multipliers[..., None] * (normals - earlier_normals)).sum(1)

    def projected_gradient(self) -> Tensor:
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
    """A set on one device, in coordinates u of order one. `embed` turns u into the user's y.

    A design's result holds a chart, so pickles name the charts' modules and attributes.
    """

    # The name under which checkpoints store the chart: the class's name, unless it sets its own.
    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)

    def __init__(self, dim: int, place: Place) -> None:
        self.dim = dim
        self.place = place
        self.diameter = 2.0  # of the continuous part
        self.choices = 1  # how many combinations the discrete coordinates have
        self.finite = False  # whether all coordinates are discrete
        self.slow = False  # whether returning to the set takes an iterative method, which may fail

    @abstractmethod
    def embed(self, u: Tensor) -> Tensor:
        """The y of each row of u, in the dtype that f expects."""

    @abstractmethod
    def sample(self, count: int, generator: Generator) -> Tensor:
        """At most `count` points that cover the set and its boundary, a central one first."""

    @abstractmethod
    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """The constraints that keep each row of u from moving along its row of `gradient`."""

    def retraction(self, u: Tensor) -> Callable[[Tensor], Tensor]:
        """The map back into the set after any step from u. It keeps u's discrete coordinates."""
        return self.face(u, torch.zeros_like(u)).retract

    def step_to(self, u: Tensor, aim: Tensor) -> Tensor:
        """Each row of `aim` brought into the set from its row of u. Where that fails, u stays.

        In a product, only the factor that fails stays.
        """
        reached = self.retraction(u)(aim)
        return reached.where(reached.isfinite(), u)

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        """At most `count` points that differ from the one point u in one part, by any distance.

        A part is a coordinate of a box, or a factor of a product. Other sets are sampled afresh.
        """
        return self.sample(count, generator)

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        """For each row of u, a vertex where Σ gradient·step + curvature·step² is about largest.

        All arguments have shape (B, m). The mask `held` marks coordinates that should stay, which
        a set with cuts need not obey. A set that has no vertices, or so few that a sample holds
        them, returns u.
        """
        return u

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        """For each row of u, the point with the same choice that lies farthest along `gradient`.

        None if the set is not convex, or if that point has no closed form.
        """
        return None

    def moving(self) -> list[int]:
        """The numbers of the coordinates that are neither discrete nor fixed."""
        return list(range(self.dim))

    def choice_of(self, u: Tensor) -> Tensor:
        """The number, below `choices`, of each row's combination of discrete coordinates."""
        return torch.zeros(len(u), dtype=torch.long, device=u.device)

    def sample_choices(self, numbers: Tensor, generator: Generator) -> Tensor:
        """A random point for each of the `numbers`, whose `choice_of` is that number."""
        points = self.sample(len(numbers), generator)
        return shuffled(repeated(points, len(numbers)), generator)

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:  # noqa: B027
        """Raise an error if the set's own shape may have stopped an ascent at the one point u.

        `gradient` gives that of f at u. It costs a call of f, so most charts never ask for it.
        """

    def outline(self) -> list[object]:
        """The numbers that define the set, to tell it from another."""
        return [self.dim, self.choices]

    def member(self, index: Tensor) -> Tensor:
        """The coordinates of the members of a finite set with the given numbers."""
        raise TypeError("only the members of a finite set have numbers")


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def permutation(count: int, generator: Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def shuffled(rows: Tensor, generator: Generator) -> Tensor:
    return rows.index_select(0, permutation(len(rows), generator).to(rows.device))


def repeated(rows: Tensor, count: int) -> Tensor:
    """`count` rows: these, over and over."""
    return rows[torch.arange(count, device=rows.device) % len(rows)]


def sample_cube(count: int, dim: int, generator: Generator) -> Tensor:
    """Evenly spread points of the unit cube: Sobol points under a random shift modulo 1."""
    if dim > _SOBOL_DIMENSIONS or count == 0:
        return uniform(generator, count, dim)
    return (_sobol(count, dim) + uniform(generator, dim)).frac_()


def sample_normal(count: int, dim: int, generator: Generator) -> Tensor:
    """Evenly spread points of the standard normal distribution."""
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
    total = dim * 2 ** (dim - 1)  # of edges
    if total <= count:
        edge = index % total
        ends = _bits(edge // dim, dim)
        per_edge = math.ceil(count / total)
        along = (index // total + uniform(generator, total)[edge]) / per_edge
    else:
        ends = uniform(generator, count, dim).round()
        along = uniform(generator, count)
    ends[:, -1] = along
    # Rolling each row by its own amount moves the free coordinate to every axis in turn.
    return ends.gather(1, (torch.arange(dim, device="cpu") + index[:, None]) % dim)


def _bits(numbers: Tensor, dim: int) -> Tensor:
    """The lowest `dim` binary digits of each number, as a row."""
    return ((numbers[:, None] >> torch.arange(dim, device="cpu")) & 1).double()


@lru_cache(maxsize=16)
def _sobol(count: int, dim: int) -> Tensor:
    with torch.device("cpu"):
        return torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)


def onto_simplex(rows: Tensor) -> Tensor:
    """The nearest points with non-negative entries that add to 1.

    Each is max(row - threshold, 0), with threshold = max over k of (Σ of the k largest - 1) / k.
    """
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
