"""Each set as boxes with cuts, for a proof that has to cover all of it. Charts only sample it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .chart import Place
from .public import (
    Ball,
    Box,
    Budget,
    Ellipsoid,
    Finite,
    Polytope,
    Product,
    Simplex,
    UncertaintySet,
    Union,
)


@dataclass(frozen=True)
class Piece:
    """The y = embed(v) for lower <= v <= upper and cuts(v) <= 0, on batches in float64.

    The first `equalities` cuts must be zero. A single point has no coordinates v.
    """

    lower: Tensor
    upper: Tensor
    embed: Callable[[Tensor], Tensor] = torch.clone
    cuts: Callable[[Tensor], Tensor] | None = None
    equalities: int = 0


def pieces_of(y: UncertaintySet, place: Place) -> Iterator[Piece]:
    """Pieces whose union is y. Each member of a finite set is a piece of its own."""
    put = Place(place.device, torch.float64).put
    match y:
        case Box(_ineq=None):
            yield Piece(put(y._lower), put(y._upper))
        case Box(_ineq=ineq) if ineq is not None:
            yield Piece(
                put(y._lower),
                put(y._upper),
                cuts=lambda v: ineq(v.to(place.dtype)).reshape(len(v), -1),
            )
        case Ball():
            yield _ball(put(y._center), put(y._radius), y._p)
        case Ellipsoid():
            yield _ball(put(y._center), put(y._shape), 2)
        case Budget():
            yield _ball(put(y._center), put(y._deviation), 1, float(y._budget))
        case Polytope():
            rows = put(torch.cat([y._A_eq, y._A]))
            limits = put(torch.cat([y._b_eq, y._b]))
            cuts = (lambda v: v @ rows.T - limits) if len(rows) else None
            yield Piece(put(y._lower), put(y._upper), cuts=cuts, equalities=len(y._b_eq))
        case Union():
            for part in y._sets:
                yield from pieces_of(part, place)
        case Simplex():
            ones = torch.ones(y._n, dtype=torch.float64, device=place.device)
            yield Piece(0 * ones, ones, cuts=lambda v: v.sum(1, keepdim=True) - 1, equalities=1)
        case Finite():
            rows = torch.arange(y._count, device="cpu")[:, None] if y._points is None else y._points
            yield from (_point(put(rows[k].to(place.dtype))) for k in range(len(rows)))
        case Product():
            yield from map(_product, _combinations(y._sets, place))
        case _:
            raise TypeError(f"certify does not cover the set {type(y).__name__}.")


def _combinations(sets: Sequence[UncertaintySet], place: Place) -> Iterator[list[Piece]]:
    """Each choice of one piece from every set. Unlike `itertools.product`, it builds none ahead."""
    if len(sets) == 1:
        yield from ([piece] for piece in pieces_of(sets[0], place))
        return
    half = len(sets) // 2
    for first in _combinations(sets[:half], place):
        yield from (first + second for second in _combinations(sets[half:], place))


def _point(y: Tensor) -> Piece:
    return Piece(y[:0], y[:0], lambda v: y.expand(len(v), -1))


def _ball(center: Tensor, scale: Tensor, p: float, radius: float = 1.0) -> Piece:
    """center + scale v for v in the cube [-1, 1]^m, with Σ |v|^p <= radius unless p is inf."""

    def embed(v: Tensor) -> Tensor:
        return center + (v @ scale.T if scale.ndim == 2 else v * scale)

    def cuts(v: Tensor) -> Tensor:
        return (v.square() if p == 2 else v.abs()).sum(1, keepdim=True) - radius

    ones = torch.ones_like(center)
    return Piece(-ones, ones, embed, None if p == math.inf else cuts)


def _product(parts: Sequence[Piece]) -> Piece:
    sizes = [len(part.lower) for part in parts]

    def embed(v: Tensor) -> Tensor:
        return torch.cat([p.embed(w) for p, w in zip(parts, v.split(sizes, 1), strict=True)], 1)

    def cuts(v: Tensor) -> Tensor:
        """The equalities of all the parts come first, as `Piece` requires."""
        equalities, inequalities = [], []
        for part, own in zip(parts, v.split(sizes, 1), strict=True):
            if part.cuts:
                zero, negative = part.cuts(own).double().tensor_split([part.equalities], 1)
                equalities.append(zero)
                inequalities.append(negative)
        return torch.cat(equalities + inequalities, 1)

    return Piece(
        lower=torch.cat([part.lower for part in parts]),
        upper=torch.cat([part.upper for part in parts]),
        embed=embed,
        cuts=cuts if any(part.cuts for part in parts) else None,
        equalities=sum(part.equalities for part in parts),
    )
