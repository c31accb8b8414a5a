"""Sequential quadratic programming on many max-min problems at once, one for each design.

Every design carries its own scenarios, which move against it while it climbs: with fixed scenarios
a design soon fits them and fails in between. A step d of a design solves

    max t − dᵀH d / 2   subject to   t ≤ scoreₖ + gradientₖ · d   for each scenario k,

within the design's linear limits and a trust region. H is a damped BFGS matrix. One step of all
the designs takes one call of the criterion, and one batch of quadratic programs.

Scores are logarithms of efficiencies here, and each entry of a step is in units of its `spans`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchmmx._sets import Chart, permutation

from .._describe import WEIGHTS
from .._problem import Layout, repair

MOST_MOVING = 128
"""Entries that one climb moves. A longer design moves a random choice of them, to bound H."""

_TIME_SPAN = 0.2  # of the horizon: the most that a time spans, or it would jump its neighbours

_FIRST_CURVATURE = 0.75  # of H: a step over a whole span then loses about a third of the efficiency
_DAMPING = 0.2  # Powell's: an update leaves at least this share of the curvature along the step
_MOST_CHANGE = 10.0  # of H d in one update, since gradients jump where a sample meets a switch
_TINY = 1e-12  # keeps a step of no length from dividing by zero

_LEAST_RADIUS = 0.008  # a design on a kink must keep moving along it
_MOST_RADIUS = 0.4  # a longer step would leave the basin
_SHRINKING = 0.6  # of the radius, after a step that lost
_GROWTH = 1.6  # after a step that made half of its promised gain
_LEAST_PROMISE = 5e-4  # a smaller gain is lost in the error of the integration
_TOLERATED_LOSS = 0.06  # a step that loses less is kept, as its successor corrects it for free

# Each coordinate of a scenario has its own rate of descent, which adapts as in Rprop.
FIRST_RATE = 0.04
_LEAST_RATE = 0.004
_MOST_RATE = 0.2
_RATE_GROWTH = 1.4  # while the gradient keeps its sign
_RATE_CUT = 0.5  # when it turns
_LONGEST_DESCENT = 0.05  # in the chart, so that a scenario stays in its basin

_PATH_STEPS = 7  # of the interior-point method: about two digits, which is all that a step needs
_FIRST_SLACK = 0.03  # is added to each limit, so that the zero step is an interior point
_FIRST_MULTIPLIER = 0.12  # about a scenario's equal share, since theirs add up to 1
_CENTRING = 0.06  # each of its steps aims at this share of the present complementarity
_TO_BOUNDARY = 0.99  # the share of the way to a zero slack or multiplier that a step may go
_EQUALITY_PENALTY = 1e4  # the curvature that keeps the sum of a step's weights near zero

Evaluate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Maps designs (B, n) and scenarios (B, K, m) to scores (B, K) and their gradients in both."""


class Climbers(NamedTuple):
    """B designs on their way up, with K scenarios each."""

    x: Tensor  # (B, n)
    u: Tensor  # (B, K, m)
    scores: Tensor  # (B, K)
    weights: Tensor  # (B, K): the scenarios' recent multipliers
    rates: Tensor  # (B, K, m): of the scenarios' descent
    signs: Tensor  # (B, K, m): of their last gradients
    hessian: Tensor  # (B, ·, ·), in the entries that move
    radius: Tensor  # (B, 1)

    @classmethod
    def at(cls, x: Tensor, u: Tensor, radius: float) -> Climbers:
        """Designs that have taken no step, and whose scores are still to be found."""
        zeros = torch.zeros_like(u[..., 0])
        rates, signs = torch.full_like(u, FIRST_RATE), torch.zeros_like(u)
        return cls(
            x, u, zeros, zeros, rates, signs, _first_hessian(x), x.new_full((len(x), 1), radius)
        )

    def rows(self, index: Tensor) -> Climbers:
        return Climbers(*(each[index] for each in self))


class _Linearised(NamedTuple):
    x: Tensor
    u: Tensor
    scores: Tensor
    by_x: Tensor  # (B, K, ·), in the entries that move, in units of their spans
    by_u: Tensor


def spans(layout: Layout) -> Tensor:
    """For each entry of x, the change that makes another design of it: mostly its range."""
    widths = layout.upper - layout.lower
    for slot in layout.slots:
        if slot.block.gaps:
            widths[slot.where].clamp_max_(_TIME_SPAN * layout.upper[slot.horizon])
        elif slot.block.key == WEIGHTS:
            widths[slot.where] /= len(slot.block)
    return widths[layout.free]


class BatchedSQP:
    def __init__(self, layout: Layout, chart: Chart, evaluate: Evaluate) -> None:
        self.layout = layout
        self.chart = chart
        self.evaluate = evaluate
        self.spans = spans(layout)
        self.limits = layout.constraints()

    def climb(self, climbers: Climbers, steps: int, generator: Generator) -> Climbers:
        """The designs after `steps` steps. Their scores allow for the scenarios' next descent."""
        x, u, _, weights, rates, signs, hessian, radius = climbers
        moving = torch.arange(x.shape[1], device=x.device)
        if len(moving) > MOST_MOVING:
            moving = permutation(len(moving), generator)[:MOST_MOVING].to(x.device)
            hessian = _first_hessian(x)
        here = self._linearised(x, u, moving)
        rates, signs = _adapted_rates(rates, signs, here.by_u)
        u, scores = self._descended(here, rates)
        for _ in range(steps):
            worst = scores.amin(1, keepdim=True)
            step, multipliers = self._step(here, scores - worst, hessian, radius, moving)
            promised = (scores + (here.by_x @ step[..., None])[..., 0]).amin(1, keepdim=True)
            x = repair(self.layout, here.x.index_add(1, moving, step * self.spans[moving]))
            there = self._linearised(x, u, moving)

            reached = there.scores.amin(1, keepdim=True)
            agreement = 1 - (promised - reached) / (promised - worst).clamp_min(_LEAST_PROMISE)
            radius = _next_radius(radius, step, agreement)
            change = (multipliers[:, None] @ (here.by_x - there.by_x))[:, 0]
            hessian = _bfgs_update(hessian, step, change)
            weights = weights + multipliers / steps

            here = _either(reached[:, 0] < worst[:, 0] - _TOLERATED_LOSS, here, there)
            rates, signs = _adapted_rates(rates, signs, here.by_u)
            u, scores = self._descended(here, rates)
        return Climbers(here.x, here.u, scores, weights, rates, signs, hessian, radius)

    def _linearised(self, x: Tensor, u: Tensor, moving: Tensor) -> _Linearised:
        scores, by_x, by_u = self.evaluate(x, u)
        return _Linearised(x, u, scores, (by_x * self.spans)[..., moving], by_u)

    def _descended(self, here: _Linearised, rates: Tensor) -> tuple[Tensor, Tensor]:
        """The scenarios after a step downhill, and the scores to expect if it ends at minima."""
        if self.chart.finite:
            return here.u, here.scores
        u = here.u.flatten(0, 1)
        face = self.chart.face(u, -here.by_u.flatten(0, 1))
        step = rates.flatten(0, 1) * face.projected_gradient()
        moved = face.retract(u + step.clamp(-_LONGEST_DESCENT, _LONGEST_DESCENT))
        moved = torch.where(moved.isnan(), u, moved).view_as(here.u)
        return moved, here.scores + (here.by_u * (moved - here.u)).sum(2).clamp_max(0) / 2

    @torch.inference_mode()  # which makes each of its many small operations cheaper
    def _step(
        self, here: _Linearised, margins: Tensor, hessian: Tensor, radius: Tensor, moving: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each design's step and its scenarios' multipliers, from their scores less the worst."""
        x, units = here.x, self.spans[moving]
        rows, slacks = torch.constant_pad_nd(-here.by_x, (0, 1), 1.0), margins
        if gaps := self.limits.get("ineq"):
            matrix = gaps.matrix[:, moving] * units
            touched = matrix.any(1)
            sizes = matrix[touched].abs().amax(1)
            shared = torch.constant_pad_nd(matrix[touched] / sizes[:, None], (0, 1))
            rows = torch.cat([rows, shared.expand(len(x), -1, -1)], dim=1)
            room = -(x @ gaps.matrix[touched].T + gaps.offset[touched]) / sizes
            slacks = torch.cat([slacks, room.clamp_min(0)], dim=1)
        if sums := self.limits.get("eq"):
            matrix = sums.matrix[:, moving] * units
            hessian = hessian + _EQUALITY_PENALTY * matrix.T @ matrix
        lower, upper = self.limits["bounds"]
        above, below = (
            (room[:, moving] / units).clamp_min(0).minimum(radius)
            for room in (upper - x, x - lower)
        )
        step, multipliers = solve_programs(hessian, rows, slacks, above, below)
        return step, multipliers[:, : margins.shape[1]]


def solve_programs(
    hessian: Tensor, rows: Tensor, limits: Tensor, above: Tensor, below: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise dᵀH d / 2 − t subject to rows · (d, t) ≤ limits and −below ≤ d ≤ above.

    Every argument has a batch first, and the last three are not negative. Returns d and the rows'
    multipliers, or zeros for a program that breaks down. This is primal-dual path following with a
    fixed number of steps, so that all the programs stay in one batch.
    """
    count, n = rows.shape[1], hessian.shape[1]
    sizes = [count, n, n]
    hessian = torch.constant_pad_nd(hessian, (0, 1, 0, 1))
    columns = rows.mT.contiguous()
    limits = torch.cat([limits, above, below], dim=1)[..., None]
    slacks = limits + _FIRST_SLACK
    multipliers = torch.full_like(limits, _FIRST_MULTIPLIER)
    residuals = torch.full_like(limits, _FIRST_SLACK)  # of constraints + slacks = limits
    point = limits.new_zeros(len(limits), n + 1, 1)
    along_t = point.clone()
    along_t[:, n] = 1
    for _ in range(_PATH_STEPS):
        # Newton's equations for `point` = (d, t), with the slacks and multipliers eliminated.
        ratios = multipliers / slacks
        aim = _CENTRING * (slacks * multipliers).mean(1, keepdim=True) / slacks
        of_rows, of_upper, of_lower = ratios.split_with_sizes(sizes, 1)
        matrix = torch.baddbmm(hessian, columns, of_rows * rows)
        matrix.diagonal(dim1=1, dim2=2)[:, :n].add_((of_upper + of_lower)[..., 0])
        of_rows, of_upper, of_lower = aim.addcmul(ratios, residuals).split_with_sizes(sizes, 1)
        right_side = along_t.baddbmm(hessian, point, alpha=-1).baddbmm_(columns, of_rows, alpha=-1)
        right_side[:, :n].add_(of_lower - of_upper)
        move = torch.cholesky_solve(right_side, torch.linalg.cholesky_ex(matrix).L)

        d = move[:, :n]
        slack_loss = torch.cat([rows @ move, d, -d], dim=1).add_(residuals)
        multiplier_loss = (multipliers - aim).addcmul_(ratios, slack_loss, value=-1)
        steepest = torch.maximum(slack_loss / slacks, multiplier_loss / multipliers)
        length = _TO_BOUNDARY / steepest.amax(1, keepdim=True).clamp_min_(_TO_BOUNDARY)
        point.addcmul_(length, move)
        slacks.addcmul_(length, slack_loss, value=-1)
        multipliers.addcmul_(length, multiplier_loss, value=-1)
        residuals.mul_(1 - length)
    return point[:, :n, 0].nan_to_num(0, 0, 0), multipliers[:, :count, 0].nan_to_num(0, 0, 0)


def _first_hessian(x: Tensor) -> Tensor:
    return x.new_full((len(x), min(x.shape[1], MOST_MOVING)), _FIRST_CURVATURE).diag_embed()


def _either(mask: Tensor, chosen: _Linearised, otherwise: _Linearised) -> _Linearised:
    pairs = zip(chosen, otherwise, strict=True)
    return _Linearised(*(a.where(mask.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


def _adapted_rates(rates: Tensor, signs: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The scenarios' rates after this gradient, and its signs."""
    turns = gradient.sign() * signs
    rates = torch.where(turns < 0, _RATE_CUT * rates, rates.where(turns == 0, _RATE_GROWTH * rates))
    return rates.clamp(_LEAST_RATE, _MOST_RATE), gradient.sign()


def _next_radius(radius: Tensor, step: Tensor, agreement: Tensor) -> Tensor:
    """`agreement` is the share of its promised gain that the step made."""
    length = step.abs().amax(1, keepdim=True)
    radius = torch.where(agreement > 0.5, radius.maximum(_GROWTH * length), radius)
    radius = torch.where(agreement < 0, _SHRINKING * length, radius)
    return radius.clamp(_LEAST_RADIUS, _MOST_RADIUS)


def _bfgs_update(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update for a step and the fall of the gradient along it, with Powell's damping."""
    expected = (hessian @ step[..., None])[..., 0]
    curvature = (step * expected).sum(1, keepdim=True) + _TINY
    seen = (step * change).sum(1, keepdim=True)
    damped = (1 - _DAMPING) * curvature / (curvature - seen)
    most = _MOST_CHANGE * expected.norm(dim=1) / (change.norm(dim=1) + _TINY)
    share = torch.where(seen < _DAMPING * curvature, damped, 1.0).minimum(most[:, None])
    change = expected.lerp(change, share)
    seen = (step * change).sum(1, keepdim=True) + _TINY
    hessian = hessian.addcmul(change[..., None], (change / seen)[:, None])
    return hessian.addcmul_(expected[..., None], (expected / curvature)[:, None], value=-1)
