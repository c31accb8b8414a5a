"""Checks the sensitivities of a model that may hide a jump, against differences of its solutions.

A jump that is not located leaves the states right and their sensitivities wrong, alike in every
engine. No list of the ways to write one is complete, so the check looks at the effect.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ._events import Course, Doses
from .engine import FASTEST, Engine
from .interrupts import poll

_TOLERANCE = 1e-7  # of the solutions that are differenced
# Shares of a parameter. The differences agree only where neither curvature, a kink in θ nor the
# error of integration disturbs them.
_STEPS = (-2e-3, -5e-4, 5e-4, 2e-3)
_AGREEMENT = 0.2  # their spread, as a share of the error that they show
_LEAST_ERROR = 1e-2  # of a sensitivity's peak
_NOISE = 100  # tolerances, by which an integration may be off
_SOLUTIONS = 256  # in one check, unless a single member needs more
_VANISHED = 1e-15  # of the largest state or dose: a smaller error may be all rounding
_RETRIED = 4  # members that get the closer look
_BACKOFF = 4  # calls 1, 4, 16, ... at each tolerance are checked, so a long run pays little


class _System(Protocol):
    engine: Engine

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Tensor, Tensor]: ...

    def states(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> Tensor: ...


class _Batch(NamedTuple):
    theta: Tensor
    z: Tensor
    course: Course
    doses: Sequence[Doses]

    def of(self, rows: Tensor) -> _Batch:
        edges, u_start, u_end = (x[rows] for x in self.course)
        constant = self.course.u_end is self.course.u_start
        course = Course(edges, u_start, u_start if constant else u_end)
        doses = _mapped(self.doses, lambda quantity: quantity[rows])
        return _Batch(self.theta[rows], self.z[rows], course, doses)


def _mapped(doses: Sequence[Doses], function: Callable[[Tensor], Tensor]) -> list[Doses]:
    return [
        each._replace(
            amount=function(each.amount),
            lag=function(each.lag),
            duration=None if each.duration is None else function(each.duration),
        )
        for each in doses
    ]


class Audit:
    """`build` gives the model on a new engine of that name, so that no result depends on the
    checks. `suspects` are the model's operations that could make a jump."""

    def __init__(self, build: Callable[[str, float], _System], suspects: Sequence[str]) -> None:
        self._build, self._suspects = build, suspects
        self._own = build(FASTEST, _TOLERANCE)
        self._calls: Counter[float] = Counter()
        self._due: dict[float, int] = {}

    @torch.no_grad()
    def check(
        self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses], engine: Engine
    ) -> None:
        """Raises ValueError if `z`, the engine's [y | S] at the edges, is clearly wrong."""
        tolerance = engine.tolerance
        self._calls[tolerance] += 1
        if self._calls[tolerance] < self._due.get(tolerance, 1):
            return
        self._due[tolerance] = _BACKOFF * self._calls[tolerance]
        some = z.isfinite().flatten(1).all(1).nonzero()[:, 0]
        if not len(some) or not theta.shape[1]:
            return
        count = min(len(some), max(1, _SOLUTIONS // (len(_STEPS) * theta.shape[1])))
        some = some[torch.linspace(0, len(some) - 1, count, device=some.device).long()]
        try:
            batch = _Batch(theta, z, course, doses).of(some)
            wrong, _ = self._compare(batch, tolerance)
            if not wrong.any():
                return
            # A state far under its peak is inexact by design, so the verdict needs a closer look.
            batch = batch.of(wrong.flatten(1).any(1).nonzero()[:_RETRIED, 0])
            again = self._build(FASTEST if engine.name == "compiled" else "collocation", _TOLERANCE)
            with again.engine.deep(), self._own.engine.deep():
                start = batch.z[:, 0]
                y, s = again.solve(batch.theta, start[..., 0], start[..., 1:], *batch[2:])
                batch = batch._replace(z=torch.cat([y[..., None], s], -1))
                wrong, actual = self._compare(batch, _TOLERANCE)
        except Exception:  # the model may refuse these θ in any way that it likes
            poll()
            return
        if wrong.any():
            member, edge, state, parameter = wrong.nonzero()[0].tolist()
            shown = actual[member, edge, state, parameter] / batch.theta[member, parameter]
            raise ValueError(
                "the model has a jump that cannot be located, or hides a derivative: at t = "
                f"{batch.course.edges[member, edge]:.6g}, the sensitivity of y[{state}] to "
                f"theta[{parameter}] comes out as {s[member, edge, state, parameter]:.3g}, but "
                f"nearby solutions show {shown:.3g}. Look at its use of "
                f"{', '.join(f'`{name}`' for name in self._suspects)}. Write a jump with < or >, "
                "as in torch.where(y > limit, a, b), or with torch.sign(y) for y / y.abs(). Keep "
                "it out of TorchScript, and do not detach what depends on y or theta."
            )

    def _compare(self, batch: _Batch, tolerance: float) -> tuple[Tensor, Tensor]:
        """Where the sensitivities are wrong, and θ ∂y/∂θ by differences: both (B, edges, n, p)."""
        slopes, claimed = self._differences(batch), batch.z[..., 1:] * batch.theta[:, None, None]
        actual, spread = slopes.mean(0), slopes.amax(0) - slopes.amin(0)
        error, peak = (actual - claimed).abs(), batch.z[..., :1].abs().amax(1, keepdim=True)
        least = max(_LEAST_ERROR, _NOISE * tolerance) * claimed.abs().amax(1, keepdim=True)
        noise = _NOISE * max(_TOLERANCE / _STEPS[-1], tolerance) * peak
        sizes = [peak.flatten(1), *(each.amount[:, :1].abs() for each in batch.doses)]
        noise = noise + _VANISHED * torch.cat(sizes, 1).amax(1)[:, None, None, None]
        return (spread < _AGREEMENT * error) & (error > least) & (error > noise), actual

    def _differences(self, batch: _Batch) -> Tensor:
        """θ ∂y/∂θ by each of the steps: (steps, B, edges, n, p)."""
        (count, p), steps = batch.theta.shape, batch.theta.new_tensor(_STEPS)
        shifts = (steps[:, None, None] * torch.eye(p).to(steps)).flatten(0, 1)
        shifts = torch.constant_pad_nd(shifts, (0, 0, 1, 0))  # the first row is θ itself
        rows = torch.arange(count, device=steps.device).repeat_interleave(len(shifts))
        theta, z, course, doses = batch._replace(z=batch.z[:, :1]).of(rows)
        shifts = shifts.repeat(count, 1) * theta

        def moved(quantity: Tensor) -> Tensor:
            value, slope = quantity[:, :1], quantity[:, 1:]
            return value + (slope * shifts[:, : slope.shape[1]]).sum(1, keepdim=True)

        y0 = z[:, 0, :, 0] + (z[:, 0, :, 1:] * shifts[:, None]).sum(2)
        y = self._own.states(theta + shifts, y0, course, _mapped(doses, moved))
        y = y.unflatten(0, (count, -1))
        changes = (y[:, 1:] - y[:, :1]).unflatten(1, (len(steps), p))
        return (changes / steps[:, None, None, None]).permute(1, 0, 3, 4, 2)
