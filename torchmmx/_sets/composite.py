"""Charts of finite sets and of products."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Generator, Tensor

from . import sampling
from .chart import Chart, Face, Place


class FiniteChart(Chart):
    """One coordinate, the number of a member. It never moves during an ascent."""

    def __init__(self, count: int, points: Tensor | None, place: Place) -> None:
        super().__init__(1, place)
        self.points = None if points is None else points.to(place.dtype).to(place.device)
        self.choices, self.finite, self.diameter = count, True, 0.0

    def embed(self, u: Tensor) -> Tensor:
        index = u[:, 0].long()
        return index if self.points is None else self.points[index]

    def member(self, index: Tensor) -> Tensor:
        return index[:, None].to(self.place.working)

    def sample(self, count: int, generator: Generator) -> Tensor:
        order = sampling.shuffled(torch.arange(self.choices, device="cpu"), generator)
        return self.place.put(order[:count, None])

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        return Face(torch.zeros_like(u), torch.zeros_like(u, dtype=torch.bool), lambda _: u)


class ProductChart(Chart):
    """The coordinates of several charts side by side."""

    def __init__(self, parts: Sequence[Chart], place: Place) -> None:
        self.parts, self.dims = parts, [part.dim for part in parts]
        super().__init__(sum(self.dims), place)
        self.diameter = math.hypot(*(part.diameter for part in parts))
        self.choices = math.prod(part.choices for part in parts)
        self.finite = all(part.finite for part in parts)

    def embed(self, u: Tensor) -> Tensor:
        pieces = (part.embed(v) for part, v in zip(self.parts, u.split(self.dims, 1), strict=True))
        return torch.cat([y.reshape(len(u), -1).to(self.place.dtype) for y in pieces], 1)

    def outline(self) -> list[object]:
        return [part.outline() for part in self.parts]

    def member(self, index: Tensor) -> Tensor:
        columns = []
        for part in reversed(self.parts):
            columns.append(part.member(index % part.choices))
            index = index // part.choices
        return torch.cat(columns[::-1], 1)

    def sample(self, count: int, generator: Generator) -> Tensor:
        columns = []
        for part in self.parts:
            points = part.sample(count, generator)
            points = points[torch.arange(count, device=points.device) % len(points)]
            columns.append(torch.cat([points[:1], sampling.shuffled(points[1:], generator)]))
        return torch.cat(columns, 1)

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        blocks = []
        for part, end in zip(self.parts, accumulate(self.dims), strict=True):
            own = slice(end - part.dim, end)
            varied = part.variations(u[own], max(1, count * part.dim // self.dim), generator)
            blocks.append(u.repeat(len(varied), 1))
            blocks[-1][:, own] = varied
        return torch.cat(blocks)[:count]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        split = zip(self.parts, u.split(self.dims, 1), gradient.split(self.dims, 1), strict=True)
        faces = [part.face(v, g) for part, v, g in split]
        multipliers = [face.multipliers for face in faces if face.multipliers is not None]

        def retract(v: Tensor) -> Tensor:
            pieces = zip(faces, v.split(self.dims, 1), strict=True)
            return torch.cat([face.retract(piece) for face, piece in pieces], 1)

        return Face(
            torch.cat([face.gradient for face in faces], 1),
            torch.cat([face.free for face in faces], 1),
            retract,
            self._stacked([face.normals for face in faces]),
            self._stacked([face.curved_normals for face in faces]),
            torch.cat(multipliers, 1) if multipliers else None,
        )

    def _stacked(self, rows: Sequence[Tensor | None]) -> Tensor | None:
        """The parts' rows (B, k, dim of the part), each in its own columns."""
        ends = accumulate(self.dims)
        padded = [
            torch.constant_pad_nd(part, (end - part.shape[2], self.dim - end))
            for part, end in zip(rows, ends, strict=True)
            if part is not None
        ]
        return torch.cat(padded, 1) if padded else None
