"""The search of any set for a batch of independent problems: sampling, and then ascent.

Points are in the coordinates u of the set's chart, with a row for each problem. The solver's own
search serves one function, and reads values on the host to steer. Here each row has a function of
its own, and only a chart with cuts or of a union makes the host wait for the device.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmmx._inner import member_gradients, with_gradients
from torchmmx._numerics import TINY32, seeded_generator
from torchmmx._sets import Chart, UncertaintySet, dtype_of, shuffled

from .region import keep_higher

RowValues = Callable[[Tensor], Tensor]
"""Maps points (B, m) to values (B,), each of which depends on its own row alone."""

_FEW_DIMENSIONS = 6  # up to here a sample comes near the worst case, and beyond only an ascent does
_COVERING_SAMPLE = 32  # from this size on, a chart's sample has the set's corners and its inside
_POOL = 1024  # points from which random draws are taken
_POOL_ENTRIES = 2**18  # in all, which makes the pool of a large set smaller
_LEAST_POOL = 16  # points, however large the set
# The pool is a sample that is stretched about its centre, and brought back into the set. In a box
# this factor puts half of all coordinates at a bound. With more, a model never learns the inside.
_STRETCH = 1.4

# Lengths of steps, as shares of the set's diameter.
_LOCAL_STEP = 0.1  # the first from a good sample in few dimensions: about the samples' spacing
_LONGEST_STEP = 4.0  # the projection of so long a step is a vertex, or nearly
# The next step's length, as a multiple of the last one's.
_MAX_GROWTH = 4.0  # after a kept step; two such lead from a local one across the set
_MAX_RETRY = 0.5  # after a failure
_MIN_SHRINK = 0.1  # after a failure, since a kink or a cliff misleads the estimate of the curvature
_MEMORY = 10  # a step is kept if it beats the lowest of this many last values
_MAX_GRADIENT = 1e15  # stands for an infinite entry; float32 holds its square


def y_dtype(y: UncertaintySet, otherwise: torch.dtype) -> torch.dtype:
    """The set's dtype if it has one, but at least float32, as a rounded y may be no member."""
    return torch.promote_types(dtype_of(y) or otherwise, torch.float32)


class Members:
    """Draws the members of one set, and climbs among them."""

    def __init__(self, chart: Chart, seed: int) -> None:
        """``seed`` fixes the points from which all draws are taken."""
        self.chart = chart
        self.seed = seed

    @cached_property
    def dimensions(self) -> int:
        """The number of continuous coordinates."""
        return len(self.chart.moving())

    @property
    def has_few_dimensions(self) -> bool:
        return self.dimensions <= _FEW_DIMENSIONS

    def central(self, rows: int) -> Tensor:
        """One central point, repeated: (rows, m)."""
        return self._pool[:1].repeat(rows, 1)

    def draws(self, count: int, rows: int, generator: torch.Generator) -> Tensor:
        """At most ``count`` points for each row, (count, rows, m).

        Many points are one sample that covers the set, and is shared by the rows. A few are drawn
        for each row apart, mostly on the boundary, where worst cases tend to lie.
        """
        if count >= _COVERING_SAMPLE:
            return self._sample(count, seeded_generator(self.seed))[:, None].expand(-1, rows, -1)
        pool = self._pool
        first = torch.randint(len(pool), (rows,), generator=generator, device=pool.device)
        following = torch.arange(min(count, len(pool)), device=pool.device)
        return pool[(first + following[:, None]) % len(pool)]

    def can_move(self, u: Tensor) -> Tensor:
        """A mask (B,) of the rows of u that are no isolated members of the set."""
        leaf = u.detach().requires_grad_()
        y = self.chart.embed(leaf).reshape(len(u), -1)
        return member_gradients(y.sum(1), leaf)[0].any(1)

    def nearby(self, u: Tensor, share: float, generator: torch.Generator) -> Tensor:
        """Random points at about this ``share`` of the set's diameter from the rows of u."""
        size = share * self.chart.diameter / math.sqrt(max(1, self.dimensions))
        noise = torch.empty_like(u).normal_(generator=generator)
        return _or_else(self.chart.retraction(u)(u + size * noise), u)

    def climb(self, function: RowValues, u: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The best points, and their values, after ``steps`` steps of projected gradient ascent.

        Each row has its own step length: that to the top of the parabola through its last step,
        so the scale of the values has no effect. As in the spectral projected gradient method, a
        step may lose a little, which lets the ascent follow a narrow ridge. A step as long as the
        set goes to the vertex that the gradient points at, as in the Frank-Wolfe method, which is
        exact for a linear function.
        """
        chart = self.chart
        value, gradient = with_gradients(function, u)
        value = value.nan_to_num(-torch.inf, torch.inf, -torch.inf)
        best, best_value = u, value
        recent = deque([value], _MEMORY)
        first_length = chart.diameter * (_LOCAL_STEP if self.has_few_dimensions else 1.0)
        shortest = longest = torch.full_like(u[:, :1], first_length)
        curvature = torch.zeros_like(longest)
        for step in range(steps):
            gradient = gradient.nan_to_num(0, _MAX_GRADIENT, -_MAX_GRADIENT)
            face = chart.face(u, gradient)
            uphill = face.projected_gradient()
            slope = vector_norm(uphill, dim=1, keepdim=True).clamp_min(TINY32)
            length = (slope / curvature).where(curvature > 0, longest).clamp(shortest, longest)
            trial = _or_else(face.retract(u + length * (uphill / slope)), u)
            if (vertex := chart.support(u, gradient)) is not None:
                trial = vertex.where(length >= chart.diameter, trial)
            if step == steps - 1:  # no gradient is needed there
                return keep_higher(best, best_value, trial, function(trial).detach())

            trial_value, trial_gradient = with_gradients(function, trial)
            rise = (trial_value - value)[:, None]
            distance = vector_norm(trial - u, dim=1, keepdim=True)
            predicted = (uphill * (trial - u)).sum(1, keepdim=True)
            curvature = 2 * (predicted - rise) / distance.square()
            distance = distance.where(distance > 0, length)  # the return to the set may have failed
            kept = (trial_value > torch.stack(list(recent)).amin(0))[:, None]
            shortest = torch.where(kept, 0, _MIN_SHRINK * distance.minimum(length))
            longest = torch.where(kept, _MAX_GROWTH * length, _MAX_RETRY * distance)
            longest = longest.clamp_max(_LONGEST_STEP * chart.diameter)
            u, gradient = trial.where(kept, u), trial_gradient.where(kept, gradient)
            value = trial_value.where(kept[:, 0], value)
            recent.append(value)
            best, best_value = keep_higher(best, best_value, u, value)
        return best, best_value

    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        """The chart's sample, or every member of a finite set that has no more than ``count``."""
        chart = self.chart
        if chart.finite and chart.choices <= count:
            return chart.member(torch.arange(chart.choices, device=chart.place.device))
        return chart.sample(count, generator)

    @cached_property
    def _pool(self) -> Tensor:
        """A central point, and then points near the boundary in random order."""
        generator = seeded_generator(self.seed)
        count = min(_POOL, max(_LEAST_POOL, _POOL_ENTRIES // self.chart.dim))
        points = self._sample(count, generator)
        others = shuffled(points[1:], generator)
        if self.dimensions and len(others):
            stretched = self._centers(others).lerp(others, _STRETCH)
            others = _or_else(self.chart.retraction(others)(stretched), others)
        return torch.cat([points[:1], others])

    def _centers(self, points: Tensor) -> Tensor:
        """For each point, the mean of all with its discrete choice, such as a part of a union."""
        choices = self.chart.choice_of(points)
        alike = (choices[:, None] == choices).to(points.dtype)
        return alike @ points / alike.sum(1, keepdim=True)


def best_draws(draws: Tensor, values: Tensor, count: int) -> Tensor:
    """For each row, the ``count`` draws with the highest values, best first. A NaN comes last.

    ``draws`` is (n, B, m) and ``values`` is (n, B). The result is (min(count, n), B, m).
    """
    order = values.nan_to_num(-torch.inf).topk(min(count, len(draws)), dim=0).indices
    return draws[order, torch.arange(draws.shape[1], device=order.device)]


def _or_else(points: Tensor, fallback: Tensor) -> Tensor:
    """``points``, with ``fallback`` in the rows whose return to the set has failed."""
    return points.where(points.isfinite().all(1, keepdim=True), fallback)
