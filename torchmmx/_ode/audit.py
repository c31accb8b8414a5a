"""Checks the sensitivities of a model that may hide a jump, by finite differences of its solutions.

A jump that is not located leaves the states right and their sensitivities wrong, alike in every
engine. No list of the ways to write one is complete, so the check looks at the effect. It compares
θ ∂y/∂θ, which has the units of y whatever those of θ are.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ._events import Course, Doses
from .accuracy import STATE_FLOOR
from .engine import FASTEST, Engine
from .interrupts import poll

_TOLERANCE = 1e-7  # of the solutions that are differenced; far under the steps
# Relative changes of a parameter. One-sided differences of two sizes and both signs agree only
# where neither curvature, a kink in θ nor the error of integration disturbs them.
_STEPS = (-2e-3, -5e-4, 5e-4, 2e-3)
# The differences are trusted if their spread is under this fraction of the error that they show.
_AGREEMENT = 0.2
_LEAST_ERROR = 1e-2  # of a sensitivity's peak; a smaller error is not reported
_NOISE = 100  # an integration may be off by this many times its tolerance
_ROUNDING = 1e-15  # of the largest state or dose; a smaller error may be all rounding
_MOST_SOLUTIONS = 256  # bounds the cost of one check, unless a single member needs more
_MOST_RECHECKED = 4  # members that are solved again, more accurately, before an error is raised
_BACKOFF = 4  # calls 1, 4, 16, ... at each tolerance are checked, so a long run pays little


class _Solvable(Protocol):
    """What the audit uses of `System`, which imports this module."""

    engine: Engine

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Tensor, Tensor]: ...

    def states(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> Tensor: ...


class _Members(NamedTuple):
    """Some members of a batch, with the solution that is to be checked."""

    theta: Tensor  # (B, p)
    z: Tensor  # (B, S + 1, n, 1 + p)
    course: Course
    doses: Sequence[Doses]

    @property
    def claimed(self) -> Tensor:
        """θ ∂y/∂θ by the solution, (B, S + 1, n, p)."""
        return self.z[..., 1:] * self.theta[:, None, None]

    @property
    def largest(self) -> Tensor:
        """The size of each member's largest state or dose, (B, 1, 1, 1)."""
        amounts = [each.amount[:, :1] for each in self.doses]
        return torch.cat([self.z[..., 0].flatten(1), *amounts], 1).abs().amax(1).view(-1, 1, 1, 1)

    def select(self, rows: Tensor) -> _Members:
        doses = [each.select(rows) for each in self.doses]
        return _Members(self.theta[rows], self.z[rows], self.course.select(rows), doses)


class Audit:
    """Compares a model's sensitivities with finite differences, in a few of its calls.

    `build(engine, tolerance)` puts the model on a new engine, so that a check leaves the warm
    starts of the caller's engine alone. `operations` names those of the model that could jump.
    """

    def __init__(self, build: Callable[[str, float], _Solvable], operations: Sequence[str]) -> None:
        self._build = build
        self._operations = operations
        self._reference = build(FASTEST, _TOLERANCE)  # gives the solutions that are differenced
        # By tolerance: the calls so far, and the number of the next one to be checked.
        self._calls: Counter[float] = Counter()
        self._next_checked: dict[float, int] = {}

    @torch.no_grad()
    def check(
        self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses], engine: Engine
    ) -> None:
        """Raises ValueError if `z`, the engine's [y | S] at the edges, is clearly wrong."""
        if not self._is_due(engine.tolerance):
            return
        finite = z.isfinite().flatten(1).all(1).nonzero()[:, 0]
        p = theta.shape[1]
        if not len(finite) or not p:
            return
        count = min(len(finite), max(1, _MOST_SOLUTIONS // (len(_STEPS) * p)))
        sample = finite[torch.linspace(0, len(finite) - 1, count, device=finite.device).long()]
        members = _Members(theta, z, course, doses).select(sample)
        try:
            wrong, differenced = self._compare(members, engine.tolerance)
        except Exception:  # the model may refuse the shifted θ with any exception
            poll()  # raises again if the exception was an interruption
            return
        if not wrong.any():
            return
        rows = wrong.flatten(1).any(1).nonzero()[:_MOST_RECHECKED, 0]
        self._clear_or_refuse(members.select(rows), wrong[rows], differenced[rows], engine)

    def _clear_or_refuse(
        self, suspects: _Members, wrong: Tensor, differenced: Tensor, engine: Engine
    ) -> None:
        """Raises ValueError unless a more accurate solution clears what `_compare` found wrong.

        A state far under its peak is inexact by design, so these members may yet be right.
        """
        try:
            again, still_wrong, differenced_again = self._recheck(suspects, engine)
        except Exception as error:  # nothing has cleared them
            poll()
            raise ValueError(self._message(suspects, wrong, differenced)) from error
        if still_wrong.any():
            raise ValueError(self._message(again, still_wrong, differenced_again))
        # Where the second integration failed, only an error under the states' floor is excused.
        failed = ~(again.z[..., 1:] + differenced_again).isfinite()
        above_floor = (differenced - suspects.claimed).abs() > STATE_FLOOR * suspects.largest
        if (uncleared := wrong & failed & above_floor).any():
            raise ValueError(self._message(suspects, uncleared, differenced))

    def _is_due(self, tolerance: float) -> bool:
        """Count a call at this tolerance, and say whether it is one of those to check."""
        self._calls[tolerance] += 1
        if self._calls[tolerance] < self._next_checked.get(tolerance, 1):
            return False
        self._next_checked[tolerance] = _BACKOFF * self._calls[tolerance]
        return True

    def _recheck(self, members: _Members, engine: Engine) -> tuple[_Members, Tensor, Tensor]:
        """The members solved again, tightly and with the deep floor, and `_compare` for them."""
        system = self._build(FASTEST if engine.name == "compiled" else "collocation", _TOLERANCE)
        with system.engine.deep_floor(), self._reference.engine.deep_floor():
            theta, z, course, doses = members
            y, sensitivities = system.solve(theta, z[:, 0, :, 0], z[:, 0, :, 1:], course, doses)
            members = members._replace(z=torch.cat([y[..., None], sensitivities], -1))
            return members, *self._compare(members, _TOLERANCE)

    def _compare(self, members: _Members, tolerance: float) -> tuple[Tensor, Tensor]:
        """Where the sensitivities are wrong, and θ ∂y/∂θ by differences: both (B, S + 1, n, p)."""
        by_step = self._differences(members)
        differenced = by_step.mean(0)
        claimed = members.claimed
        error = (differenced - claimed).abs()

        spread = by_step.amax(0) - by_step.amin(0)
        steps_agree = spread < _AGREEMENT * error

        sensitivity_peak = claimed.abs().amax(1, keepdim=True)
        matters = error > max(_LEAST_ERROR, _NOISE * tolerance) * sensitivity_peak

        state_peak = members.z[..., :1].abs().amax(1, keepdim=True)
        noise = _NOISE * max(_TOLERANCE / _STEPS[-1], tolerance) * state_peak
        noise = noise + _ROUNDING * members.largest
        return steps_agree & matters & (error > noise), differenced

    def _differences(self, members: _Members) -> Tensor:
        """θ ∂y/∂θ by each of the steps, (steps, B, S + 1, n, p), from one batch of solutions."""
        count, p = members.theta.shape
        steps = members.theta.new_tensor(_STEPS)
        # Each member is solved at θ itself, and then for each step in each parameter.
        shifts = (steps[:, None, None] * torch.eye(p).to(steps)).flatten(0, 1)
        shifts = torch.constant_pad_nd(shifts, (0, 0, 1, 0))
        rows = torch.arange(count, device=steps.device).repeat_interleave(len(shifts))
        theta, z, course, doses = members._replace(z=members.z[:, :1]).select(rows)
        shifts = shifts.repeat(count, 1) * theta

        # The doses and y0 may depend on θ too. They follow it to first order.
        def shifted(quantity: Tensor) -> Tensor:
            value, gradient = quantity[:, :1], quantity[:, 1:]
            return value + (gradient * shifts[:, : gradient.shape[1]]).sum(1, keepdim=True)

        y0 = z[:, 0, :, 0] + (z[:, 0, :, 1:] * shifts[:, None]).sum(2)
        y = self._reference.states(
            theta + shifts, y0, course, [each.map(shifted) for each in doses]
        )
        y = y.unflatten(0, (count, -1))
        changes = (y[:, 1:] - y[:, :1]).unflatten(1, (len(steps), p))
        return (changes / steps[:, None, None, None]).permute(1, 0, 3, 4, 2)

    def _message(self, members: _Members, wrong: Tensor, differenced: Tensor) -> str:
        member, edge, state, parameter = wrong.nonzero()[0].tolist()
        claimed = members.z[member, edge, state, 1 + parameter]
        shown = differenced[member, edge, state, parameter] / members.theta[member, parameter]
        operations = ", ".join(f"`{name}`" for name in self._operations)
        return (
            "the model has a jump that cannot be located, or hides a derivative: at t = "
            f"{members.course.edges[member, edge]:.6g}, the sensitivity of y[{state}] to "
            f"theta[{parameter}] comes out as {claimed:.3g}, but nearby solutions show "
            f"{shown:.3g}. Look at its use of {operations}. Write a jump with < or >, "
            "as in torch.where(y > limit, a, b), or with torch.sign(y) for y / y.abs(). Keep "
            "it out of TorchScript, and do not detach what depends on y or theta."
        )
