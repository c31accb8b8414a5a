"""Branch and bound over one piece of Y, on batches of boxes.

A piece is a box of coordinates v, with cuts that are zero or at most zero inside Y. Each round

1. bisects the open boxes that have the highest bounds;
2. bounds f on each part, from the Taylor model of a Lagrangian of f and the cuts;
3. tries f at the most promising points, where it must agree with those models, and may raise the
   incumbent: the largest f so far;
4. contracts each box to the part where f may exceed the incumbent, and closes the boxes whose bound
   is low enough.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmmx._numerics import seeded_generator
from torchmmx._sets import Piece

from .audit import Audit, Sample
from .program import Program
from .taylor import EPS, UNDERFLOW, TaylorModel, constant, mixed_pairs

_BATCH_NUMBERS = 2**18  # in a batch's largest tensor, which then stays in the processor's cache
_MOST_BOXES = 4096  # in a batch, however small the program is
_LEAST_BOXES = 256  # a smaller batch takes as long, so its boxes are bisected again
_RESOLUTION = 2.0**-60  # of the piece's extent; a shorter side is not bisected
_PRIORITY_DECAY = 3  # on bisection a side's linear term falls by 2, and its square by 4

_PROBES = 64  # boxes on which the program is compared with f at the start, if a batch holds as many
_PROBE_SIZES = (0, 1e-6, 1e-3, 0.1)  # of those boxes in turn, as shares of the piece's sides
_PROBE_OVERSHOOT = 0.1  # of each side; the probes that are drawn beyond it land on the faces

_CANDIDATES = 256  # points of a batch at which f is tried
_PROJECTION_STEPS = 12  # of Newton's method, to bring those points into Y
_ON_CUT = 8 * EPS  # of a point's size: this close to a cut, it is taken to be in Y

_MULTIPLIER_SWEEPS = 2  # over the cuts, whose multipliers are chosen one at a time
_MOST_CUTS = 4  # with a multiplier on one box, unless the equalities need more
_CONTRACTION_MARGIN = 1e-12  # of a box's radius, far more than the rounding of its new ends


class _Boxes(NamedTuple):
    lower: Tensor  # (m, boxes)
    upper: Tensor  # (m, boxes)
    priority: Tensor  # (m, boxes) of bisecting each side; zero for one that cannot be
    bound: Tensor  # (1, boxes) on f

    def only(self, mask: Tensor) -> _Boxes:
        return _Boxes(*(x[:, mask] for x in self))

    def joined(self, other: _Boxes) -> _Boxes:
        return _Boxes(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True)))

    def bisected(self) -> _Boxes:
        """Both halves of each box, across its side of the highest priority."""
        lower, upper, priority, bound = self
        chosen = torch.zeros_like(lower, dtype=torch.bool)
        chosen.scatter_(0, priority.argmax(0)[None], True)
        middle = lower / 2 + upper / 2
        priority = priority.where(~chosen, priority / _PRIORITY_DECAY)
        below = _Boxes(lower, middle.where(chosen, upper), priority, bound)
        above = _Boxes(middle.where(chosen, lower), upper, priority, bound)
        return below.joined(above)


class Branching:
    """The boxes of one piece that may still hold a worse case.

    `program` gives f and then the piece's cuts. `upper` bounds f on the piece at all times, except
    where f is below an incumbent that `advance` was given. `f` maps a batch of points y to values.
    Raises NoEnclosure, here or later, if those disagree with the program.
    """

    def __init__(
        self, piece: Piece, program: Program, audit: Audit, f: Callable[[Tensor], Tensor]
    ) -> None:
        self._piece = piece
        self._program = program
        self.audit = audit
        self._f = f
        self._dim = len(piece.lower)
        fitting = _BATCH_NUMBERS // program.width // (1 + program.monomials)
        self._batch_size = max(2, min(_MOST_BOXES, fitting, program.most_boxes(program.monomials)))

        self._extent = (piece.upper - piece.lower)[:, None].clone()
        if all(index is not None for index in program.inputs_read):
            read = torch.zeros_like(piece.lower, dtype=torch.bool)
            for index in program.inputs_read:
                read[index] = True
            self._extent[~read] = 0  # A coordinate that nothing reads is never bisected.

        self._open = _Boxes(
            lower=piece.lower[:, None],
            upper=piece.upper[:, None],
            priority=torch.ones_like(self._extent),
            bound=self._extent.new_full((1, 1), math.inf),
        )
        self._started = False
        self.open_bound = math.inf  # the highest bound of an open box
        self._closed_bound = -math.inf  # and that of a closed one
        self._probe()

    @property
    def upper(self) -> float:
        return math.inf if self.hopeless else max(self._closed_bound, self.open_bound)

    @property
    def hopeless(self) -> bool:
        """Whether `upper` is infinite for good: on a closed box, or since the audit is in doubt."""
        return self._closed_bound == math.inf or self.audit.in_doubt

    @property
    def stored_numbers(self) -> int:
        """How many the open boxes hold."""
        return sum(map(torch.numel, self._open))

    @property
    def program_size(self) -> int:
        return self._program.size

    def advance(self, incumbent: float, offer: Callable[[Tensor, Tensor], float]) -> None:
        """Do one round. The first bounds the whole piece as one box.

        Args:
            incumbent: a value that f attains. The parts of boxes where f is lower are dropped.
            offer: takes points y of Y and f there, and returns the bound up to which boxes close.
        """
        boxes = self._next_batch() if self._started else self._take(1)
        self._started = True
        results, middle, radius = self._program.enclose(boxes.lower, boxes.upper)
        found = bound_boxes(results, self._piece.equalities, self._dim, incumbent)
        bound = torch.minimum(found.upper, boxes.bound)

        highest = bound[0].topk(min(_CANDIDATES, bound.shape[1])).indices
        peaks = (middle + radius * found.peak.nan_to_num(0)).clamp(boxes.lower, boxes.upper)
        threshold = offer(*self._try(peaks, highest, boxes, results))

        rounding = 2 * EPS * (middle.abs() + radius)
        lower = (middle + radius * found.kept[0] - rounding).clamp(boxes.lower, boxes.upper)
        upper = (middle + radius * found.kept[1] + rounding).clamp(boxes.lower, boxes.upper)
        priority = self._priority(found, lower, upper, radius, bound[0] - threshold)
        self._close(self._open.joined(_Boxes(lower, upper, priority, bound)), threshold)

    def _probe(self) -> None:
        """Compare the program with f at single points and on small boxes, all over the piece."""
        piece = self._piece
        lower, upper = piece.lower[:, None], piece.upper[:, None]
        count = max(len(_PROBE_SIZES), min(_PROBES, self._batch_size))
        shape, generator = (3, self._dim, count), seeded_generator()
        draws = torch.rand(shape, generator=generator, dtype=lower.dtype, device=generator.device)
        shares, below, above = draws.to(lower.device)
        shares = shares * (1 + 2 * _PROBE_OVERSHOOT) - _PROBE_OVERSHOOT
        points, inside = _projected(piece, lower.lerp(upper, shares).clamp(lower, upper).T)
        sides = (upper - lower) * lower.new_tensor(_PROBE_SIZES).repeat(count)[:count]
        starts = (points.T - below * sides).clamp(lower, upper)
        ends = (points.T + above * sides).clamp(lower, upper)
        for index in inside.nonzero()[:, 0].split(self._batch_size):
            values = self._values(points[index])[1]
            self.audit.compare(Sample(starts[:, index], ends[:, index], points[index].T, values))

    def _try(
        self, peaks: Tensor, chosen: Tensor, boxes: _Boxes, results: TaylorModel
    ) -> tuple[Tensor, Tensor]:
        """The points y for the peaks of the chosen boxes, and f there, which is audited."""
        v, inside = _projected(self._piece, peaks[:, chosen].T)
        v, chosen = v[inside], chosen[inside]
        y, values = self._values(v)
        sample = Sample(boxes.lower[:, chosen], boxes.upper[:, chosen], v.T, values)
        if self._piece.cuts is not None:  # The projection may have moved a point out of its box.
            stays = ((sample.lower <= v.T) & (sample.upper >= v.T)).all(0)
            self.audit.compare_later(v[~stays].T, values[:, ~stays])
            sample, chosen = sample.only(stays), chosen[stays]
        self.audit.compare(sample, results.rearranged(lambda x: x.index_select(-1, chosen)))
        return y, values[0]

    def _values(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """For points (B, m) their y, and what the program stands for there, as (outputs, B)."""
        y, cuts = self._piece.embed(v), self._piece.cuts
        if not len(v):
            return y, v.new_zeros(1, 0)
        values = self._f(y)[None]
        return y, values if cuts is None else torch.cat([values, cuts(v).T.double()])

    def _priority(
        self, found: BoxBounds, lower: Tensor, upper: Tensor, radius: Tensor, gap: Tensor
    ) -> Tensor:
        """How much each side of the contracted boxes adds to their bounds, as (m, boxes).

        The polynomial's variation is known for each side. Its error is not, and is charged to the
        sides by their lengths. So is the part of the `gap` to the threshold that neither explains:
        a Lagrangian can be flat along a side that must shrink before a point comes near the cut.
        Where nothing tells, the longest side comes first. `radius` is that before the contraction.
        """
        widths = self._widths(lower, upper)
        share_kept = ((upper - lower) / (2 * radius)).nan_to_num(0)
        unexplained = gap - 2 * (found.variation.sum(0) + found.error)
        error = found.error + unexplained.nan_to_num(0, 0, 0).clamp_min(0)
        priority = found.variation * share_kept + error * widths / widths.amax(0)
        informative = priority.isfinite().all(0) & (priority.amax(0) > 0)
        return priority.where(informative, widths).where(widths > 0, 0)

    def _close(self, boxes: _Boxes, threshold: float) -> None:
        """Leave open only those of the boxes that lie above the threshold and can be bisected."""
        closed = (boxes.bound[0] <= threshold) | (boxes.priority.amax(0) == 0)
        self._closed_bound = max(self._closed_bound, _highest(boxes.bound[0, closed]))
        self._open = boxes.only(~closed)
        self.open_bound = _highest(self._open.bound[0])

    def _widths(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The sides relative to the piece's, and zero for one that cannot be bisected."""
        widths = ((upper - lower) / self._extent).nan_to_num(0, 0, 0)
        middle = lower / 2 + upper / 2
        return widths.where((widths > _RESOLUTION) & (lower < middle) & (middle < upper), 0)

    def _take(self, count: int) -> _Boxes:
        """Remove the open boxes with the highest bounds, and return them."""
        boxes = self._open
        key = boxes.bound[0]
        if self.open_bound == math.inf and self._started:
            # Of the boxes without a bound the smallest go first, so that a point where f is
            # undefined is soon reached.
            sizes = self._widths(boxes.lower, boxes.upper).sum(0)
            key = (-sizes).where(key.isinf(), -math.inf)
        taken = torch.zeros_like(key, dtype=torch.bool)
        taken[key.topk(min(count, len(key))).indices] = True
        self._open = boxes.only(~taken)
        return boxes.only(taken)

    def _next_batch(self) -> _Boxes:
        boxes = self._take(self._batch_size // 2).bisected()
        while 2 * boxes.bound.shape[1] <= min(_LEAST_BOXES, self._batch_size):
            boxes = boxes.bisected()
        return boxes


def _highest(values: Tensor) -> float:
    return float(values.max()) if len(values) else -math.inf


class BoxBounds(NamedTuple):
    """What the Taylor models say about each box. Positions are given as t in [-1, 1]^m."""

    upper: Tensor  # (boxes,) on f; inf if f may be undefined, and -inf if the box lies outside Y
    peak: Tensor  # (m, boxes) about where the polynomial is highest
    kept: tuple[Tensor, Tensor]  # (m, boxes) each; outside these ends, f is below the incumbent
    variation: Tensor  # (m, boxes) of the polynomial along each coordinate
    error: Tensor  # (boxes,) of the polynomial


def bound_boxes(results: TaylorModel, equalities: int, dim: int, incumbent: float) -> BoxBounds:
    """`results` are f, then the `equalities` cuts that are zero on Y, then those at most zero."""
    f, cuts = results.entry(0), results.entry(slice(1, None))
    outside = (cuts.lower > 0).any(0) | (cuts.upper[:equalities] < 0).any(0)
    u = _lagrangian(f, cuts, equalities) if len(cuts.center) and f.dim else f
    linear, squares, mixed = _by_coordinate(u, dim)

    # Each coordinate's parabola, linear t + squares t², is maximised exactly. A mixed term counts
    # by its size, and appears in `mixed` for both its coordinates.
    interior = linear.abs() < -2 * squares
    peak = torch.where(interior, linear / (-2 * squares), linear.sign())
    heights = torch.where(interior, linear * peak / 2, linear.abs() + squares)
    rounding = (len(u.coefficients) + 8) * EPS * (u.magnitude + u.error) + UNDERFLOW
    top = u.center + u.error + heights.sum(0) + mixed.sum(0) / 2 + rounding
    upper = top.fmin(f.upper).where(~f.upper.isnan(), math.inf).where(~outside, -math.inf)

    # For each coordinate f <= rest + linear t. With a positive linear term, f is therefore below
    # the incumbent for t < start, and with a negative one for t > -start.
    rest = top - heights + squares.clamp_min(0) + rounding + EPS * abs(incumbent)
    start = ((incumbent - rest) / linear.abs() - _CONTRACTION_MARGIN).nan_to_num(-1).clamp(-1, 1)
    kept = start.where(linear > 0, -1), (-start).where(linear < 0, 1)
    return BoxBounds(upper, peak, kept, linear.abs() + squares.abs() + mixed, u.error)


def _by_coordinate(u: TaylorModel, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each i the coefficients of tᵢ and tᵢ², and Σⱼ |that of tᵢ tⱼ|, each as (m, boxes)."""
    zero = u.center.new_zeros(dim, *u.center.shape)
    if not u.dim:
        return zero, zero, zero
    if len(u.coefficients) == dim:
        return u.coefficients, zero, zero
    mixed, sizes = zero.clone(), u.coefficients[2 * dim :].abs()
    for index in mixed_pairs(dim):
        mixed.index_add_(0, torch.tensor(index, dtype=torch.long, device=zero.device), sizes)
    return u.coefficients[:dim], u.coefficients[dim : 2 * dim], mixed


def _lagrangian(f: TaylorModel, cuts: TaylorModel, equalities: int) -> TaylorModel:
    """f - Σₖ λₖ cutₖ, which on Y is at least f if the λ of each inequality is nonnegative.

    Without it a bound near the boundary of Y would close only as fast as the box shrinks. Each box
    has its own λ, for the equalities and the inequalities that are nearest to being violated.
    """
    count = len(cuts.center)
    is_equality = torch.arange(count, device=f.center.device) < equalities
    is_equality = is_equality[:, None].expand_as(cuts.center)
    nearness = (cuts.center / cuts.linear_bound).nan_to_num(-math.inf).where(~is_equality, math.inf)
    chosen = nearness.topk(min(count, max(_MOST_CUTS, equalities + 1)), dim=0).indices
    cuts = cuts.rearranged(lambda x: x.gather(-2, chosen.expand(*x.shape[:-2], -1, -1)))

    multipliers = _multipliers(f, cuts, is_equality.gather(0, chosen))
    for k, multiplier in enumerate(multipliers):
        factor = constant(multiplier).rearranged(lambda x: x[..., 0])  # its entries become boxes
        f = f - cuts.entry(k) * factor
    return f


def _multipliers(f: TaylorModel, cuts: TaylorModel, is_equality: Tensor) -> Tensor:
    """λ, as (cuts, boxes), by coordinate descent on an estimate of the Lagrangian's bound.

    For the gradient g of the Lagrangian without cut k, and that cut's center c, gradient n and
    nonlinear part e, the estimate is ‖g - λₖ n‖₁ - λₖ c + |λₖ| e. It is convex and piecewise linear
    in λₖ, so its kinks are the candidates: zero, and each gᵢ / nᵢ.
    """
    multipliers = torch.zeros_like(cuts.center)
    normals = cuts.coefficients[: f.dim].nan_to_num(0)
    centers = cuts.center.nan_to_num(0)
    nonlinear = (cuts.error + cuts.quadratic_bound).nan_to_num(0)
    for _ in range(_MULTIPLIER_SWEEPS if len(multipliers) > 1 else 1):
        for k in range(len(multipliers)):
            multipliers[k] = 0
            gradient = f.coefficients[: f.dim] - (normals * multipliers).sum(1)
            normal = normals[:, k]
            candidates = torch.cat([gradient[:1] * 0, gradient / normal]).nan_to_num(0, 0, 0)
            candidates = candidates.where(is_equality[k] | (candidates > 0), 0)
            norms = (gradient - candidates[:, None] * normal).abs().sum(1)
            estimates = norms - candidates * centers[k] + candidates.abs() * nonlinear[k]
            multipliers[k] = candidates.gather(0, estimates.argmin(0)[None])[0]
    return multipliers


def _projected(piece: Piece, v: Tensor) -> tuple[Tensor, Tensor]:
    """The points (B, m) moved into the piece, by Newton's method on each one's most violated cut.

    Also returns which of them got there.
    """
    if piece.cuts is None:
        return v, torch.ones(len(v), dtype=torch.bool, device=v.device)
    for step in range(_PROJECTION_STEPS + 1):
        violation, normal = _largest_violation(piece.cuts, piece.equalities, v)
        inside = violation <= 0
        if step == _PROJECTION_STEPS or inside.all():
            break
        at_bound = torch.where(normal > 0, v <= piece.lower, v >= piece.upper)
        normal = normal.where(~at_bound & ~inside[:, None], 0)
        move = normal * (violation / normal.square().sum(1))[:, None]
        v = (v - move.nan_to_num(0, 0, 0)).clamp(piece.lower, piece.upper)
    return v, inside


def _largest_violation(
    cuts: Callable[[Tensor], Tensor], equalities: int, v: Tensor
) -> tuple[Tensor, Tensor]:
    """For points (B, m), the largest violation that rounding does not explain, and its gradient.

    Rounding explains a violation if a move by a few units in the point's last place removes it.
    Such a cut is set aside, and the next largest is looked at.
    """
    with torch.enable_grad():
        leaf = v.detach().requires_grad_()
        values = cuts(leaf)
        signs = torch.ones_like(values)
        signs[:, :equalities] = values.detach()[:, :equalities].sign()
        violations = values * signs
        while True:
            largest, which = violations.max(1, keepdim=True)
            (normal,) = torch.autograd.grad(largest.sum(), leaf, retain_graph=True)
            largest = largest.detach()[:, 0]
            explained = (largest > 0) & (largest <= _ON_CUT * (normal * v).abs().sum(1))
            if explained.any():
                # The move is tried, since beside a pole the gradient is huge but misleading.
                after_move = cuts(v - 2 * _ON_CUT * v.abs() * normal.sign()) * signs
                explained &= after_move.gather(1, which)[:, 0] <= 0
            if not explained.any():
                return largest, normal
            set_aside = torch.zeros_like(violations, dtype=torch.bool)
            set_aside.scatter_(1, which, explained[:, None])
            violations = violations.masked_fill(set_aside, 0)
