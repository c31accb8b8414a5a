"""Branch and bound over one piece of Y: the boxes that may still hold a worse case."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._sets import Piece

from .program import Program
from .taylor import EPS, TINY, Model, coordinates, exactly, pairs, terms_for

_BATCH_NUMBERS = 2**18  # in the widest step of a batch, which then stays in the processor's cache
_MOST_BOXES, _LEAST_BOXES = 4096, 256  # in a batch; fewer cost as much, so they are split further
_MOST_NUMBERS = 2**25  # that the open boxes may take: 256 MiB
_RESOLUTION = 2.0**-60  # of the piece's extent; a shorter side is not split
_CANDIDATES = 256  # points of a batch at which f is tried
_PROJECTIONS = 12  # Newton steps that bring those into Y
_ON_CUT = 8 * EPS  # of a point's size: this close to a cut, it is taken to be in Y
_SWEEPS = 2  # over the cuts, to choose their multipliers one at a time
_MOST_CUTS = 4  # with a multiplier on one box
_MARGIN = 1e-12  # of a box's radius, far more than the rounding of where it is trimmed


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


class Bounds(NamedTuple):
    """Each is (boxes,) or (m, boxes), with positions as t in [-1, 1]."""

    upper: Tensor  # inf if f may be undefined on the box, -inf if the box lies outside Y
    peak: Tensor  # where the polynomial is about highest
    kept: tuple[Tensor, Tensor]  # outside this part, f is below the level
    variation: Tensor  # of the polynomial along each coordinate
    error: Tensor


def bounds_of(results: Model, equalities: int, m: int, level: float) -> Bounds:
    """`results` are f, then cuts that are zero on Y, then cuts that are at most zero there."""
    f, cuts = results.moved(lambda x: x[..., 0, :]), results.moved(lambda x: x[..., 1:, :])
    outside = (cuts.lower > 0).any(0) | (cuts.upper[:equalities] < 0).any(0)
    u = _lagrangian(f, cuts, equalities) if len(cuts.center) and f.m else f
    linear, squares, crossed = _terms(u, m)

    # Each coordinate's own parabola is maximised exactly, and the mixed terms by their size.
    inside = linear.abs() < -2 * squares
    peak = torch.where(inside, linear / (-2 * squares), linear.sign())
    heights = torch.where(inside, linear * peak / 2, linear.abs() + squares)
    rounding = (len(u.slopes) + 8) * EPS * (u.size + u.error) + TINY
    top = u.center + u.error + heights.sum(0) + crossed.sum(0) / 2 + rounding
    upper = top.fmin(f.upper).where(~f.upper.isnan(), math.inf).where(~outside, -math.inf)

    # Where f rises along a coordinate, all of the box but the part near its high face goes.
    rest = top - heights + squares.clamp_min(0) + rounding + EPS * abs(level)
    start = ((level - rest) / linear.abs() - _MARGIN).nan_to_num(-1).clamp(-1, 1)
    kept = start.where(linear > 0, -1), (-start).where(linear < 0, 1)
    return Bounds(upper, peak, kept, linear.abs() + squares.abs() + crossed, u.error)


def _terms(u: Model, m: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each coordinate its linear term, its square's, and the size of its mixed terms."""
    zero = u.center.new_zeros(m, *u.center.shape)
    if len(u.slopes) <= m:
        return u.slopes if u.m else zero, zero, zero
    crossed, sizes = zero.clone(), u.slopes[2 * m :].abs()
    for index in pairs(m):
        crossed.index_add_(0, torch.tensor(index, dtype=torch.long, device=zero.device), sizes)
    return u.slopes[:m], u.slopes[m : 2 * m], crossed


def _lagrangian(f: Model, cuts: Model, equalities: int) -> Model:
    """f - Σ λ cut, which on Y is at least f, for λ that make its linear part least on the box.

    Without it a bound near the boundary of Y would close only as fast as the box shrinks.
    """
    m, count = f.m, len(cuts.center)
    signed = (torch.arange(count, device=f.center.device) < equalities)[:, None].expand_as(
        cuts.center
    )
    reach = (cuts.center / cuts.first).nan_to_num(-math.inf).where(~signed, math.inf)
    order = reach.topk(min(count, max(_MOST_CUTS, equalities + 1)), dim=0).indices
    cuts = cuts.moved(lambda x: x.gather(-2, order.expand(*x.shape[:-2], -1, -1)))
    signed, multipliers = signed.gather(0, order), torch.zeros_like(cuts.center)
    normals, offsets = cuts.slopes[:m].nan_to_num(0), cuts.center.nan_to_num(0)
    for k in list(range(len(order))) * (_SWEEPS if len(order) > 1 else 1):
        multipliers[k] = 0
        slope, normal = f.slopes[:m] - (normals * multipliers).sum(1), normals[:, k]
        # The bound is convex and piecewise linear in λ, so it is least where a slope vanishes.
        options = torch.cat([slope[:1] * 0, slope / normal]).nan_to_num(0, 0, 0)
        options = options.where(signed[k] | (options > 0), 0)
        doubt = (cuts.error[k] + cuts.second[k]).nan_to_num(0)
        heights = (slope - options[:, None] * normal).abs().sum(1) - options * offsets[k]
        multipliers[k] = options.gather(0, (heights + options.abs() * doubt).argmin(0)[None])[0]
    for k, multiplier in enumerate(multipliers):
        factor = exactly(multiplier).moved(lambda x: x[..., 0])
        f = f - cuts.moved(lambda x, k=k: x[..., k, :]) * factor  # type: ignore[misc]
    return f
