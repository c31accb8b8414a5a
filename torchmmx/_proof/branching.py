"""Branch and bound over one piece of Y: the boxes that may still hold a worse case."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._sets import Piece

from .bounds import bounds_of
from .program import Program
from .rounding import EPS
from .taylor import coordinates, terms_for

_BATCH_NUMBERS = 2**18  # in the widest step of a batch, which then stays in the processor's cache
_MOST_BOXES, _LEAST_BOXES = 4096, 256  # in a batch; fewer cost as much, so they are split further
_MOST_NUMBERS = 2**25  # that the open boxes may take: 256 MiB
_RESOLUTION = 2.0**-60  # of the piece's extent; a shorter side is not split
_CANDIDATES = 256  # points of a batch at which f is tried
_PROJECTIONS = 12  # Newton steps that bring those into Y
_ON_CUT = 8 * EPS  # of a point's size: this close to a cut, it is taken to be in Y


class _Boxes(NamedTuple):
    lower: Tensor  # (m, boxes)
    upper: Tensor
    urgency: Tensor  # of splitting along each coordinate
    bound: Tensor  # (1, boxes)

    def only(self, mask: Tensor) -> "_Boxes":
        return _Boxes(*(x[:, mask] for x in self))

    def joined(self, other: "_Boxes") -> "_Boxes":
        return _Boxes(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))


class Branching:
    """`program` gives f and the piece's cuts. `upper` always bounds f on the piece."""

    def __init__(self, piece: Piece, program: Program) -> None:
        self._piece, self._program, self._m = piece, program, len(piece.lower)
        self._batch = max(
            2, min(_MOST_BOXES, _BATCH_NUMBERS // program.widest // (1 + terms_for(self._m)))
        )
        self._extent = (piece.upper - piece.lower)[:, None].clone()
        if all(index is not None for index in program.inputs_read):
            read = torch.zeros_like(piece.lower, dtype=torch.bool)
            for index in program.inputs_read:
                read[index] = True
            self._extent[~read] = 0  # never split along a coordinate that nothing reads
        root = piece.lower[:, None], piece.upper[:, None], torch.ones_like(self._extent)
        self._open = _Boxes(*root, self._extent.new_full((1, 1), math.inf))
        self._closed = -math.inf  # the highest bound of a box that is done with
        self._begun, self.open_bound = False, math.inf

    @property
    def upper(self) -> float:
        return max(self._closed, self.open_bound)

    @property
    def hopeless(self) -> bool:
        """Whether f has no finite bound, or the open boxes have filled their memory."""
        return self._closed == math.inf or sum(map(torch.numel, self._open)) > _MOST_NUMBERS

    def advance(self, level: float, attain: Callable[[Tensor], float]) -> None:
        """Split the highest boxes, and bound their parts.

        Points where f is below `level` are dropped. `attain` is offered points y of Y, and returns
        the bound under which a box needs no more work.
        """
        boxes = self._split() if self._begun else self._take(1)
        self._begun = True
        v, middle, radius = coordinates(boxes.lower, boxes.upper)
        results = self._program(v).moved(lambda x: x.expand(*x.shape[:-1], middle.shape[1]))
        found = bounds_of(results, self._piece.equalities, self._m, level)
        bound = torch.minimum(found.upper, boxes.bound)

        best = bound[0].topk(min(_CANDIDATES, bound.shape[1])).indices
        peaks = (middle + radius * found.peak.nan_to_num(0)).clamp(boxes.lower, boxes.upper)
        enough = attain(self._piece.embed(self._inside(peaks[:, best].T)))

        slack = 2 * EPS * (middle.abs() + radius)
        lower = (middle + radius * found.kept[0] - slack).clamp(boxes.lower, boxes.upper)
        upper = (middle + radius * found.kept[1] + slack).clamp(boxes.lower, boxes.upper)
        widths = self._widths(lower, upper)
        # The polynomial shows which side matters. Its error counts against the longest.
        shrunk = ((upper - lower) / (2 * radius)).nan_to_num(0)
        urgency = found.variation * shrunk + found.error * widths / widths.amax(0)
        urgency = urgency.where(urgency.isfinite().all(0) & (urgency.amax(0) > 0), widths)
        urgency = urgency.where(widths > 0, 0)
        boxes = self._open.joined(_Boxes(lower, upper, urgency, bound))
        done = (boxes.bound[0] <= enough) | (boxes.urgency.amax(0) == 0)
        self._closed = max(self._closed, _highest(boxes.bound[0, done]))
        self._open = boxes.only(~done)
        self.open_bound = _highest(self._open.bound[0])

    def _widths(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Relative to the piece, and zero for a side that cannot be split."""
        widths, middle = ((upper - lower) / self._extent).nan_to_num(0, 0, 0), lower / 2 + upper / 2
        return widths.where((widths > _RESOLUTION) & (lower < middle) & (middle < upper), 0)

    def _take(self, count: int) -> _Boxes:
        boxes, key = self._open, self._open.bound[0]
        if self.open_bound == math.inf and self._begun:
            # The smallest first, so that a point where f is undefined is soon reached.
            key = (-self._widths(boxes.lower, boxes.upper).sum(0)).where(key.isinf(), -math.inf)
        taken = torch.zeros_like(key, dtype=torch.bool)
        taken[key.topk(min(count, len(key))).indices] = True
        self._open = boxes.only(~taken)
        return boxes.only(taken)

    def _split(self) -> _Boxes:
        boxes = self._take(self._batch // 2)
        while True:
            lower, upper, urgency, bound = boxes
            side = torch.zeros_like(lower, dtype=torch.bool).scatter_(
                0, urgency.argmax(0)[None], True
            )
            middle, urgency = lower / 2 + upper / 2, urgency.where(~side, urgency / 3)
            halves = (lower, middle.where(side, upper)), (middle.where(side, lower), upper)
            boxes = _Boxes(*halves[0], urgency, bound).joined(_Boxes(*halves[1], urgency, bound))
            if 2 * boxes.bound.shape[1] > min(_LEAST_BOXES, self._batch):
                return boxes

    def _inside(self, v: Tensor) -> Tensor:
        """Those of the points (B, m) that Newton's method brings into the piece."""
        piece = self._piece
        if piece.cuts is None:
            return v
        for step in range(_PROJECTIONS + 1):
            worst, normal = _violation(piece.cuts, piece.equalities, v)
            inside = worst <= 0
            if step == _PROJECTIONS or inside.all():
                break
            blocked = torch.where(normal > 0, v <= piece.lower, v >= piece.upper)
            normal = normal.where(~blocked & ~inside[:, None], 0)
            move = normal * (worst / normal.square().sum(1))[:, None]
            v = (v - move.nan_to_num(0, 0, 0)).clamp(piece.lower, piece.upper)
        return v[inside]


def _violation(
    cuts: Callable[[Tensor], Tensor], equalities: int, v: Tensor
) -> tuple[Tensor, Tensor]:
    """For each point the worst cut that rounding does not explain, and its gradient."""
    with torch.enable_grad():
        values = cuts(leaf := v.detach().requires_grad_())
        signs = torch.ones_like(values)
        signs[:, :equalities] = values.detach()[:, :equalities].sign()
        excess = values * signs
        while True:
            worst, which = excess.max(1, keepdim=True)
            (normal,) = torch.autograd.grad(worst.sum(), leaf, retain_graph=True)
            worst = worst.detach()[:, 0]
            close = (worst > 0) & (worst <= _ON_CUT * (normal * v).abs().sum(1))
            if close.any():  # Beside a pole the slope is huge, yet no short step crosses the cut.
                across = cuts(v - 2 * _ON_CUT * v.abs() * normal.sign()) * signs
                close &= across.gather(1, which)[:, 0] <= 0
            if not close.any():
                return worst, normal
            explained = torch.zeros_like(excess, dtype=torch.bool).scatter_(
                1, which, close[:, None]
            )
            excess = excess.masked_fill(explained, 0)


def _highest(values: Tensor) -> float:
    return float(values.max()) if len(values) else -math.inf
