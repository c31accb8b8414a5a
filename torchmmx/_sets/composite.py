"""Charts of finite sets, products and unions."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .chart import Chart, Face, Place, repeated, shuffled

# In the sample of a union, a part with few members repeats them until they fill this much of its
# share. Inside a product, each member then meets many points of the other factors.
_FINITE_SHARE = 1 / 16
_OTHER_PARTS = 1 / 4  # of the variations of a point of a union are fresh points of the whole union


class FiniteChart(Chart):
    """One coordinate, the number of a member. It never moves during an ascent."""

    def __init__(self, count: int, points: Tensor | None, place: Place) -> None:
        """Without `points`, y is the number itself."""
        super().__init__(1, place)
        self.points = None if points is None else points.to(place.dtype).to(place.device)
        self.choices = count
        self.finite = True
        self.diameter = 0.0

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

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        return u

    def moving(self) -> list[int]:
        return []

    def choice_of(self, u: Tensor) -> Tensor:
        return u[:, 0].long()

    def sample_choices(self, numbers: Tensor, generator: Generator) -> Tensor:
        return self.member(numbers)


class ProductChart(Chart):
    """The coordinates of several charts side by side."""

    def __init__(self, parts: Sequence[Chart], place: Place) -> None:
        self.parts = parts
        self.dims = [part.dim for part in parts]
        super().__init__(sum(self.dims), place)
        self.diameter = math.hypot(*(part.diameter for part in parts))
        self.choices = math.prod(part.choices for part in parts)
        self.finite = all(part.finite for part in parts)
        self.slow = any(part.slow for part in parts)

    def embed(self, u: Tensor) -> Tensor:
        blocks = [part.embed(v) for part, v in zip(self.parts, u.split(self.dims, 1), strict=True)]
        return torch.cat([y.reshape(len(u), -1).to(self.place.dtype) for y in blocks], 1)

    def outline(self) -> list[object]:
        return [part.outline() for part in self.parts]

    def member(self, index: Tensor) -> Tensor:
        return torch.cat([part.member(digit) for part, digit in self._digits(index)], 1)

    def moving(self) -> list[int]:
        return [own.start + axis for part, own in self._columns() for axis in part.moving()]

    def choice_of(self, u: Tensor) -> Tensor:
        number = super().choice_of(u)
        for part, own in self._columns():
            number = number * part.choices + part.choice_of(u[:, own])
        return number

    def sample_choices(self, numbers: Tensor, generator: Generator) -> Tensor:
        digits = self._digits(numbers)
        return torch.cat([part.sample_choices(digit, generator) for part, digit in digits], 1)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """The parts' samples, repeated up to `count` and paired at random, the centres first."""
        columns = []
        for part in self.parts:
            points = repeated(part.sample(count, generator), count)
            columns.append(torch.cat([points[:1], shuffled(points[1:], generator)]))
        return torch.cat(columns, 1)

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        blocks = []
        for part, columns in self._columns():
            varied = part.variations(u[columns], max(1, count * part.dim // self.dim), generator)
            block = u.repeat(len(varied), 1)
            block[:, columns] = varied
            blocks.append(block)
        return torch.cat(blocks)[:count]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        split = zip(self.parts, u.split(self.dims, 1), gradient.split(self.dims, 1), strict=True)
        faces = [part.face(v, g) for part, v, g in split]
        multipliers = [face.multipliers for face in faces if face.multipliers is not None]

        def retract(v: Tensor) -> Tensor:
            pairs = zip(faces, v.split(self.dims, 1), strict=True)
            return torch.cat([face.retract(block) for face, block in pairs], 1)

        return Face(
            torch.cat([face.gradient for face in faces], 1),
            torch.cat([face.free for face in faces], 1),
            retract,
            self._block_diagonal([face.normals for face in faces]),
            self._block_diagonal([face.curved_normals for face in faces]),
            torch.cat(multipliers, 1) if multipliers else None,
        )

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        blocks = [
            part.best_vertex(u[:, own], gradient[:, own], curvature[:, own], held[:, own])
            for part, own in self._columns()
        ]
        return torch.cat(blocks, 1)

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        blocks = _if_all(part.support(u[:, own], gradient[:, own]) for part, own in self._columns())
        return None if blocks is None else torch.cat(blocks, 1)

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        for part, columns in self._columns():
            part.verify(u[columns], partial(_entries, gradient, columns))

    def _digits(self, numbers: Tensor) -> list[tuple[Chart, Tensor]]:
        """Each part, with its digit of the numbers of choices. The last part's changes fastest."""
        digits = []
        for part in reversed(self.parts):
            digits.append((part, numbers % part.choices))
            numbers = numbers // part.choices
        return digits[::-1]

    def _columns(self) -> Iterator[tuple[Chart, slice]]:
        """Each part, with its columns of u."""
        for part, end in zip(self.parts, accumulate(self.dims), strict=True):
            yield part, slice(end - part.dim, end)

    def _block_diagonal(self, normals: Sequence[Tensor | None]) -> Tensor | None:
        """The parts' normals (B, k, dim of the part) as one tensor (B, Σ k, m), if any has some."""
        padded = [
            torch.constant_pad_nd(block, (columns.start, self.dim - columns.stop))
            for block, (_, columns) in zip(normals, self._columns(), strict=True)
            if block is not None
        ]
        return torch.cat(padded, 1) if padded else None


class _Group(NamedTuple):
    """The points of a batch that lie in one part of a union."""

    part: Chart
    rows: Tensor  # their indices in the batch
    columns: slice  # of u, which hold the part's coordinates

    def select(self, batch: Tensor) -> Tensor:
        return batch[self.rows, self.columns]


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
        for part, rows, columns in self._groups(u):
            block = part.embed(u[rows, columns]).reshape(len(rows), -1)
            y = y.index_copy(0, rows, block.to(y.dtype))
        return y

    def outline(self) -> list[object]:
        return [[part.kind, *part.outline()] for part in self.parts]

    def sample(self, count: int, generator: Generator) -> Tensor:
        """The parts take turns. A finite one offers all its members, if `count` allows."""
        share = math.ceil(count / len(self.parts))
        blocks = []
        for number, part in enumerate(self.parts):
            points = part.sample(max(share, min(part.choices, count)), generator)
            copies = math.ceil(_FINITE_SHARE * share / len(points))
            blocks.append(self._labelled(number, points.repeat(copies, 1)))
        turns = torch.cat([torch.arange(len(b), device=b.device) / len(b) for b in blocks])
        return torch.cat(blocks)[turns.argsort(stable=True)[:count]]

    def variations(self, u: Tensor, count: int, generator: Generator) -> Tensor:
        number = int(u[0])
        part = self.parts[number]
        fresh = math.ceil(count * _OTHER_PARTS)
        varied = part.variations(u[1 : 1 + part.dim], max(1, count - fresh), generator)
        points = torch.cat([self._labelled(number, varied), self.sample(fresh, generator)])
        return points[:count]

    def face(self, u: Tensor, gradient: Tensor) -> Face:
        groups = list(self._groups(u))
        faces = [group.part.face(group.select(u), group.select(gradient)) for group in groups]

        def retract(v: Tensor) -> Tensor:
            pairs = zip(faces, groups, strict=True)
            blocks = [face.retract(group.select(v)) for face, group in pairs]
            return _scatter(blocks, groups, u.clone())

        # Multipliers are padded like normals of one coordinate, which lands in column 1.
        as_normals = [None if f.multipliers is None else f.multipliers[..., None] for f in faces]
        multipliers = _scatter_normals(as_normals, groups, u)
        return Face(
            _scatter([face.gradient for face in faces], groups, torch.zeros_like(u)),
            _scatter([face.free for face in faces], groups, torch.zeros_like(u, dtype=torch.bool)),
            retract,
            _scatter_normals([face.normals for face in faces], groups, u),
            _scatter_normals([face.curved_normals for face in faces], groups, u),
            None if multipliers is None else multipliers[..., 1],
        )

    def best_vertex(self, u: Tensor, gradient: Tensor, curvature: Tensor, held: Tensor) -> Tensor:
        groups = list(self._groups(u))
        arguments = (u, gradient, curvature, held)
        blocks = [group.part.best_vertex(*map(group.select, arguments)) for group in groups]
        return _scatter(blocks, groups, u.clone())

    def support(self, u: Tensor, gradient: Tensor) -> Tensor | None:
        groups = list(self._groups(u))
        blocks = _if_all(g.part.support(g.select(u), g.select(gradient)) for g in groups)
        return None if blocks is None else _scatter(blocks, groups, u.clone())

    def moving(self) -> list[int]:
        return sorted({1 + axis for part in self.parts for axis in part.moving()})

    def choice_of(self, u: Tensor) -> Tensor:
        """The choices of the parts are numbered one after another."""
        firsts = u.new_tensor(self._first_choices(), dtype=torch.long)
        number = firsts[u[:, 0].long()]
        for group in self._groups(u):
            number[group.rows] += group.part.choice_of(group.select(u))
        return number

    def sample_choices(self, numbers: Tensor, generator: Generator) -> Tensor:
        u = numbers.new_zeros(len(numbers), self.dim, dtype=self.place.working)
        for label, (part, first) in enumerate(zip(self.parts, self._first_choices(), strict=True)):
            rows = ((numbers >= first) & (numbers < first + part.choices)).nonzero()[:, 0]
            if len(rows):
                points = part.sample_choices(numbers[rows] - first, generator)
                u[rows] = self._labelled(label, points)
        return u

    def _first_choices(self) -> list[int]:
        return [0, *accumulate(part.choices for part in self.parts[:-1])]

    def verify(self, u: Tensor, gradient: Callable[[], Tensor]) -> None:
        for part, _, columns in self._groups(u[None]):
            part.verify(u[columns], partial(_entries, gradient, columns))

    def _groups(self, u: Tensor) -> Iterator[_Group]:
        for number, part in enumerate(self.parts):
            rows = (u[:, 0] == number).nonzero()[:, 0]
            if len(rows):
                yield _Group(part, rows, slice(1, 1 + part.dim))

    def _labelled(self, number: int, points: Tensor) -> Tensor:
        """Points of the part with this number, in the coordinates of the union."""
        padded = torch.constant_pad_nd(points, (1, self.dim - 1 - points.shape[1]))
        padded[:, 0] = number
        return padded


def union_chart(parts: Sequence[Chart], width: int, place: Place) -> Chart:
    """A union of finite sets is a finite set, which is scored whole."""
    if not all(part.finite for part in parts):
        return UnionChart(parts, width, place)
    members = [p.embed(p.member(torch.arange(p.choices, device=place.device))) for p in parts]
    # Sets of indices all begin at 0, so the largest holds the others.
    if not any(points.is_floating_point() for points in members):
        return FiniteChart(max(map(len, members)), None, place)
    if len({points.shape[1:] for points in members}) > 1:
        members = [points.reshape(-1, width).to(place.dtype) for points in members]
    return FiniteChart(sum(map(len, members)), torch.cat(members), place)


def _if_all(blocks: Iterable[Tensor | None]) -> list[Tensor] | None:
    """The blocks, unless one of them is missing."""
    present = []
    for block in blocks:
        if block is None:
            return None
        present.append(block)
    return present


def _scatter(blocks: Sequence[Tensor], groups: Sequence[_Group], into: Tensor) -> Tensor:
    """Write each group's block to its rows and columns of `into`, and return that."""
    for block, group in zip(blocks, groups, strict=True):
        into[group.rows, group.columns] = block
    return into


def _scatter_normals(
    blocks: Sequence[Tensor | None], groups: Sequence[_Group], u: Tensor
) -> Tensor | None:
    """The groups' normals (rows, k, dim of the part), padded with zeros to (B, largest k, m)."""
    counts = [block.shape[1] for block in blocks if block is not None]
    if not counts:
        return None
    normals = u.new_zeros(len(u), max(counts), u.shape[1])
    for block, group in zip(blocks, groups, strict=True):
        if block is not None:
            normals[group.rows, : block.shape[1], 1 : 1 + block.shape[2]] = block
    return normals


def _entries(vector: Callable[[], Tensor], columns: slice) -> Tensor:
    return vector()[columns]
