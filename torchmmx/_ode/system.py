"""A model as a user wrote it, with its doses, on an engine."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ._events import (
    Clocked,
    Course,
    Doses,
    Switches,
    Thresholds,
    TimedSwitches,
    find_sites,
    find_suspects,
    lay_out,
    pick,
    without_kinks,
)
from ._model import Model, batched, under_roots, with_remedy
from .audit import Audit
from .engine import make_engine
from .failures import NEGATIVE_ROOT

_OVERSHOOT = 100  # tolerances of its peak, by which a state that runs out may pass zero


class System:
    """The first call surveys the model. Later ones have the same kinds of doses and controls.

    A model without jumps and doses goes straight to the engine.
    """

    def __init__(
        self, engine: str, model: Model, tolerance: float | None, audited: bool = True
    ) -> None:
        self._audited = audited
        self._model = self._integrand = model
        self._surveyed = self._plain = False
        self._rooted: Tensor | None = None
        self._clocked: Clocked | None = None
        self._timed: TimedSwitches | None = None
        self._thresholds: Thresholds | None = None
        self._audit: Audit | None = None
        options = () if tolerance is None else (tolerance,)
        self.engine = make_engine(engine, lambda *point: self._integrand(*point), *options)

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Tensor, Tensor]:
        """As `Engine.solve`. An edge at the moment of a bolus comes before it."""
        if self._plain:
            with with_remedy():
                return self.engine.solve(theta, y0, s0, *course)
        joint = self._at_edges(theta, _joined(y0, s0), course, doses)
        if self._audit is not None:
            self._audit.check(theta, joint, course, doses, self.engine)
        return joint[..., 0], joint[..., 1:]

    def states(self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]) -> Tensor:
        return self._at_edges(theta, y0[..., None], course, doses)[..., 0]

    def _at_edges(self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses]) -> Tensor:
        if not course.edges[:, 1:].numel():
            return self._smooth(theta, z, course)
        if not self._surveyed:
            self._survey(theta, z[..., 0], course, doses)
        if self._clocked is None:
            return self._smooth(theta, z, course)
        end = course.edges[:, -1].detach()
        flips = None if self._timed is None else self._timed.flips(theta, end)
        course, given = lay_out(self._clocked, course, theta, doses, flips)
        if self._thresholds is None:
            return pick(self._smooth(theta, z, course), given)
        with self.engine.unchanged():
            return pick(self._thresholds.solve(self._smooth, theta, z, course), given)

    def _survey(self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]) -> None:
        first = course.edges[:1, 0], y0[:1], course.u_start[:1, 0], theta[:1]
        member = [x.detach().nan_to_num(1.0) for x in first]
        model = self._model = batched(self._model, member)
        self._rooted = under_roots(model, member)
        if self._rooted is not None:
            model = self._floored
        with torch.no_grad(), with_remedy():
            sites = find_sites(model, member, ramps=course.u_end is not course.u_start)
            switches = Switches(model, without_kinks(Switches(model, sites), member))
            if self._audited and (suspects := find_suspects(self._model, switches.sites, member)):
                self._audit = Audit(self._unaudited, suspects)
        self._integrand, self._surveyed = model, True
        if not doses and not switches.sites:
            self._plain = self._rooted is None and self._audit is None
            return
        varies = switches.by_theta or any(each.varies for each in doses)
        sizes = course.u_start.shape[2], y0.shape[1]
        self._integrand = self._clocked = Clocked(switches.rate, *sizes, doses, varies)
        if switches.timed:
            self._timed = TimedSwitches(switches, *member[1:3])
        if switches.timed < len(switches.columns):
            self._thresholds = Thresholds(switches, self._clocked, self.engine)

    def _unaudited(self, engine: str, tolerance: float) -> System:
        return System(engine, self._model, tolerance, audited=False)

    def _floored(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        """Steps overshoot a state that runs out. The compiled engine sees to that by itself."""
        if self.engine.name != "compiled" and self._rooted is not None:
            y = torch.where(self._rooted, y.clamp_min(0), y)
        return self._model(t, y, u, theta)

    def _smooth(self, theta: Tensor, z: Tensor, course: Course) -> Tensor:
        with with_remedy():
            if z.shape[2] == 1:
                solution = self.engine.states(theta, z[..., 0], *course)[..., None]
            else:
                solution = _joined(*self.engine.solve(theta, z[..., 0], z[..., 1:], *course))
        if self._rooted is None or self.engine.name == "compiled":
            return solution
        y = solution[..., 0].detach()
        least = -_OVERSHOOT * self.engine.tolerance * y.abs().amax(1, keepdim=True)
        if (negative := ((y < least) & self._rooted).flatten(1).any(1)).any():
            self.engine.failure = NEGATIVE_ROOT
        return solution.masked_fill(negative[:, None, None, None], torch.nan)


def _joined(y: Tensor, sensitivities: Tensor) -> Tensor:
    return torch.cat([y[..., None], sensitivities], -1)
