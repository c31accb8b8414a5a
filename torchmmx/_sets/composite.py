"""Charts of finite sets, products and unions."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate

import torch
from torch import Generator, Tensor

from .chart import (
    Chart,
    Face,
    Place,
    shuffled,
)

# Few members are repeated up to this much of their share, to meet many partners in a product.
_FINITE_SHARE = 1 / 16
_OTHER_PARTS = 1 / 4  # of the variations of a point of a union, which come from all its parts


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
        order = shuffled(torch.arange(self.choices, device="cpu"), generator)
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
        self.slow = any(part.slow for part in parts)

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
            columns.append(torch.cat([points[:1], shuffled(points[1:], generator)]))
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

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        columns = (t.split(self.dims, 1) for t in (u, gradient, curvature, held))
        pieces = zip(self.parts, *columns, strict=True)
        return torch.cat([part.best_vertex(*own) for part, *own in pieces], 1)

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        for part, end in zip(self.parts, accumulate(self.dims), strict=True):
            own = slice(end - part.dim, end)
            part.verify(u[own], partial(_entries, gradient, own))

    def _stacked(self, rows: Sequence[Tensor | None]) -> Tensor | None:
        """The parts' rows (B, k, dim of the part), each in its own columns."""
        ends = accumulate(self.dims)
        padded = [
            torch.constant_pad_nd(part, (end - part.shape[2], self.dim - end))
            for part, end in zip(rows, ends, strict=True)
            if part is not None
        ]
        return torch.cat(padded, 1) if padded else None


class UnionChart(Chart):
    """The number of a part, which never moves, and then that part's coordinates, zero-padded."""

    def __init__(self, parts: Sequence[Chart], width: int, place: Place) -> None:
        """`width` is the number of entries of y."""
        super().__init__(1 + max(part.dim for part in parts), place)
        self.parts, self.width = parts, width
        self.diameter = max(part.diameter for part in parts)
        self.choices = sum(part.choices for part in parts)
        self.slow = any(part.slow for part in parts)

    def embed(self, u: Tensor) -> Tensor:
        y = u.new_zeros(len(u), self.width, dtype=self.place.dtype)
        for part, rows, own in self._groups(u):
            y = y.index_copy(0, rows, part.embed(u[rows, own]).reshape(len(rows), -1).to(y.dtype))
        return y

    def outline(self) -> list[object]:
        return [[part.kind, *part.outline()] for part in self.parts]

    def sample(self, count: int, generator: Generator) -> Tensor:
        """The parts take turns. A finite one gets room for all its members, if there is that."""
        share = math.ceil(count / len(self.parts))
        blocks = []
        for number, part in enumerate(self.parts):
            points = part.sample(max(share, min(part.choices, count)), generator)
            copies = math.ceil(_FINITE_SHARE * share / len(points))
            blocks.append(self._labelled(number, points.repeat(copies, 1)))
        turns = torch.cat([torch.arange(len(b), device=b.device) / len(b) for b in blocks])
        return torch.cat(blocks)[turns.argsort(stable=True)[:count]]

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        part, elsewhere = self.parts[int(u[0])], math.ceil(count * _OTHER_PARTS)
        own = part.variations(u[1 : 1 + part.dim], max(1, count - elsewhere), generator)
        return torch.cat([self._labelled(int(u[0]), own), self.sample(elsewhere, generator)])[
            :count
        ]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        groups = list(self._groups(u))
        faces = [part.face(u[rows, own], gradient[rows, own]) for part, rows, own in groups]

        def gathered(pieces: Sequence[Tensor], rest: Tensor) -> Tensor:
            for piece, (_, rows, own) in zip(pieces, groups, strict=True):
                rest[rows, own] = piece
            return rest

        def stacked(pieces: Sequence[Tensor | None]) -> Tensor | None:
            """The parts' rows of shape (B, k, dim of the part), padded to one shape."""
            heights = [piece.shape[1] for piece in pieces if piece is not None]
            whole = u.new_zeros(len(u), max(heights, default=0), self.dim)
            for piece, (_, rows, _) in zip(pieces, groups, strict=True):
                if piece is not None:
                    whole[rows, : piece.shape[1], 1 : 1 + piece.shape[2]] = piece
            return whole if heights else None

        def retract(v: Tensor) -> Tensor:
            pairs = zip(faces, groups, strict=True)
            return gathered([f.retract(v[rows, own]) for f, (_, rows, own) in pairs], u.clone())

        columns = [None if f.multipliers is None else f.multipliers[..., None] for f in faces]
        multipliers = stacked(columns)
        return Face(
            gathered([face.gradient for face in faces], torch.zeros_like(u)),
            gathered([face.free for face in faces], torch.zeros_like(u, dtype=torch.bool)),
            retract,
            stacked([face.normals for face in faces]),
            stacked([face.curved_normals for face in faces]),
            None if multipliers is None else multipliers[..., 1],
        )

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        best = u.clone()
        for part, rows, own in self._groups(u):
            best[rows, own] = part.best_vertex(
                *(t[rows, own] for t in (u, gradient, curvature, held))
            )
        return best

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        for part, _, own in self._groups(u[None]):
            part.verify(u[own], partial(_entries, gradient, own))

    def _groups(self, u: Tensor) -> Iterator[tuple[Chart, Tensor, slice]]:
        """Each part that has points in u, with their rows and its columns."""
        for number, part in enumerate(self.parts):
            rows = (u[:, 0] == number).nonzero()[:, 0]
            if len(rows):
                yield part, rows, slice(1, 1 + part.dim)

    def _labelled(self, number: int, points: Tensor) -> Tensor:
        padded = torch.constant_pad_nd(points, (1, self.dim - 1 - points.shape[1]))
        padded[:, 0] = number
        return padded


def union_chart(parts: Sequence[Chart], width: int, place: Place) -> Chart:
    """A union of finite sets is a finite set, which is scored whole."""
    if not all(part.finite for part in parts):
        return UnionChart(parts, width, place)
    members = [p.embed(p.member(torch.arange(p.choices, device=place.device))) for p in parts]
    if not any(points.is_floating_point() for points in members):
        return FiniteChart(max(map(len, members)), None, place)
    if len({points.shape[1:] for points in members}) > 1:
        members = [points.reshape(-1, width).to(place.dtype) for points in members]
    return FiniteChart(sum(map(len, members)), torch.cat(members), place)


def _entries(vector: Callable[[], Tensor], own: slice) -> Tensor:
    return vector()[own]
