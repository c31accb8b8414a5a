"""Charts of the sets whose projections have a closed form: box, 2-ball, 1-ball and simplex."""

from functools import partial

import torch
from torch import Generator, Tensor

from .chart import (
    OPEN_END,
    TOUCHING,
    Chart,
    Face,
    Place,
    onto_ball,
    onto_simplex,
    sample_cube,
    sample_edges,
    sample_normal,
    sample_vertices,
    shuffled,
    uniform,
)

# Maxima often lie on the boundary, so fixed shares of a sample go there.
_BOX_VERTICES = 1 / 8  # the share at a box's vertices
_BOX_EDGES = 3 / 8  # and on its edges, which takes more points since each edge is a line
_BOX_OVERHANG = 0.05  # the cube is stretched by this and clipped, which puts points on its faces
_SIMPLEX_VERTICES = 1 / 4  # the largest share at the vertices of a simplex
_SIMPLEX_STRETCH = 3  # points of a simplex that are scaled by this project onto its faces
_DIAMOND_INSIDE = 1 / 4  # the share of a 1-ball's sample that is off its boundary
_RADIAL_DIMENSIONS = 3  # radii are drawn as in at most so many, or all would be near 1
_BOUNDARY_ULPS = 16  # the error of a norm after a projection


class BoxChart(Chart):
    """The unit cube, stretched between two corners."""

    def __init__(self, lower: Tensor, upper: Tensor, place: Place) -> None:
        super().__init__(len(lower), place)
        self.lower, self.upper = place.put(lower), place.put(upper)
        self.wide = self.upper > self.lower  # the other coordinates are fixed, at u = 0
        self.diameter = self.dim**0.5

    def embed(self, u: Tensor) -> Tensor:
        return torch.lerp(self.lower, self.upper, u).to(self.place.dtype)

    def outline(self) -> list[object]:
        return [self.lower, self.upper]

    def sample(self, count: int, generator: Generator) -> Tensor:
        dim = self.dim
        corners = sample_vertices(max(2, int(count * _BOX_VERTICES)), dim, generator)
        edges = sample_edges(int(count * _BOX_EDGES) if dim > 1 else 0, dim, generator)
        rest = max(0, count - 1 - len(corners) - len(edges))
        # On a line or a plane, the vertices and edges are the whole boundary already.
        overhang = _BOX_OVERHANG if dim > 2 else 0.0
        inside = (sample_cube(rest, dim, generator) * (1 + 2 * overhang) - overhang).clamp(0, 1)
        center = corners.new_full((1, dim), 0.5)
        return self.place.put(torch.cat([center, corners, edges, inside])[:count]) * self.wide

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        """Each coordinate in turn at its far end, and then on a randomly shifted grid."""
        index = torch.arange(count, device=u.device)
        order = shuffled(torch.arange(self.dim, device=u.device), generator)
        axis = order[index % self.dim]
        turn = index // self.dim
        shifts = self.place.put(uniform(generator, self.dim))[axis]
        elsewhere = (turn + shifts - 1) / max(1, (count - 1) // self.dim)
        moved = torch.where(turn == 0, 1 - u[axis].round(), elsewhere)
        return u.repeat(count, 1).scatter_(1, axis[:, None], moved[:, None]) * self.wide

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        return Face(gradient, self.unblocked(u, gradient), lambda v: v.clamp(0, 1))

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        """A coordinate along which the model is concave goes to its top instead."""
        ends = (gradient + curvature * (1 - 2 * u) > 0).to(u.dtype)
        tops = (u - gradient / (2 * curvature)).clamp(0, 1)
        return ends.where(curvature >= 0, tops).where(self.wide & ~held, u)

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        return (u + gradient.sign()).clamp_(0, 1)

    def moving(self) -> list[int]:
        return self.wide.nonzero()[:, 0].tolist()

    @staticmethod
    def unblocked(u: Tensor, direction: Tensor) -> Tensor:
        """A mask of the coordinates that the cube's bounds let move along `direction`."""
        return torch.where(direction > 0, u < 1 - TOUCHING, u > TOUCHING)


class BallChart(Chart):
    """The unit 2-ball under y = center + shape u, where shape is a number or a matrix."""

    def __init__(self, center: Tensor, shape: Tensor, place: Place) -> None:
        super().__init__(len(center), place)
        self.center, self.shape = place.put(center), place.put(shape)

    def embed(self, u: Tensor) -> Tensor:
        offset = u @ self.shape.T if self.shape.ndim else u * self.shape
        return (self.center + offset).to(self.place.dtype)

    def outline(self) -> list[object]:
        return [self.center, self.shape]

    def sample(self, count: int, generator: Generator) -> Tensor:
        points = torch.nn.functional.normalize(sample_normal(count, self.dim, generator), dim=1)
        inside = count // 2
        exponent = 1 / min(self.dim, _RADIAL_DIMENSIONS)
        points[:inside] *= uniform(generator, inside, 1) ** exponent
        points[0] = 0
        return self.place.put(points)

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """The one constraint is ‖u‖²/2 <= 1/2, with normal u and multiplier u·gradient."""
        outward = (u * gradient).sum(1, keepdim=True)
        on_boundary = u.square().sum(1, keepdim=True) > 1 - _boundary_tolerance(u)
        active = on_boundary & (outward > 0)
        return Face(
            gradient,
            free=torch.ones_like(u, dtype=torch.bool),
            retract=partial(onto_ball, p=2),
            normals=(u * active)[:, None],
            curved_normals=u[:, None],
            multipliers=outward * active,
        )

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        length = gradient.norm(dim=1, keepdim=True)
        return torch.where(length > 0, gradient / length, u)


class DiamondChart(BallChart):
    """The unit 1-ball under y = center + radius u."""

    def sample(self, count: int, generator: Generator) -> Tensor:
        """Points of the simplex with random signs, and each sampled vertex beside its opposite."""
        points = _simplex_points(count, self.dim, generator)
        points *= 2 * uniform(generator, count, self.dim).round() - 1
        tips = min(self.dim, int(count * _SIMPLEX_VERTICES))
        points[1 + tips : 1 + 2 * tips] = -points[1 : 1 + tips]
        inside = int(count * _DIAMOND_INSIDE)
        points[count - inside :] *= uniform(generator, inside, 1)
        points[0] = 0
        return self.place.put(points)

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """On the boundary, a zero coordinate is free only if its gradient beats the multiplier."""
        support = u.abs() > TOUCHING
        signs = torch.where(support, u, gradient).sign()
        multiplier = _masked_mean(signs * gradient, support)
        on_boundary = u.abs().sum(1, keepdim=True) > 1 - _boundary_tolerance(u)
        active = on_boundary & (multiplier > 0)
        free = support | (gradient.abs() > multiplier) | ~active
        return Face(gradient, free, partial(onto_ball, p=1), _unit_normal(signs * free * active))

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        return _steepest_axis(gradient.abs()) * gradient.sign()


class SimplexChart(Chart):
    """The probability simplex itself."""

    def embed(self, u: Tensor) -> Tensor:
        return u.to(self.place.dtype)

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self.place.put(_simplex_points(count, self.dim, generator))

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        """A zero coordinate is free only if its gradient beats the multiplier of Σ u = 1."""
        support = u > TOUCHING
        free = support | (gradient > _masked_mean(gradient, support))
        return Face(gradient, free, onto_simplex, _unit_normal(free.to(u.dtype)))

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        return _steepest_axis(gradient)


def _steepest_axis(gradient: Tensor) -> Tensor:
    """For each row, the unit vector of its largest entry."""
    return torch.zeros_like(gradient).scatter_(1, gradient.argmax(1, keepdim=True), 1)


def _unit_normal(normal: Tensor) -> Tensor:
    """One normal (B, m) for each point, as the basis (B, 1, m) that a `Face` holds."""
    return torch.nn.functional.normalize(normal, dim=1)[:, None]


def _simplex_points(count: int, dim: int, generator: Generator) -> Tensor:
    """The centre, then vertices, then points on faces, then points inside."""
    # Exponential variates divided by their sum are uniform on the simplex.
    weights = -sample_cube(count, dim, generator).clamp_min(OPEN_END).log()
    points = weights / weights.sum(1, keepdim=True)
    points[: count // 2] = onto_simplex(_SIMPLEX_STRETCH * points[: count // 2])
    tips = shuffled(torch.arange(dim, device="cpu"), generator)
    tips = tips[: int(count * _SIMPLEX_VERTICES)]
    points[1 : 1 + len(tips)] = torch.zeros_like(points[: len(tips)]).scatter(1, tips[:, None], 1)
    points[0] = 1 / dim
    return points


def _masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp_min(1)


def _boundary_tolerance(u: Tensor) -> float:
    return max(TOUCHING, _BOUNDARY_ULPS * torch.finfo(u.dtype).eps)
