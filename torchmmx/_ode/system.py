"""A model as the user wrote it, with its doses, on an engine.

The engines need a right-hand side that takes a batch and is smooth on every segment. `System`
inspects the model once, and puts between the two only what that model needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchmmx._remedies import with_remedy

from ._events import (
    ClockedModel,
    Course,
    Doses,
    Kinks,
    Switches,
    Thresholds,
    TimedSwitches,
    find_nonsmooth_operations,
    find_sites,
    lay_out,
    pick,
    without_kinks,
)
from ._model import Model, batched, nonnegative_states
from .audit import Audit
from .engine import FASTEST, Engine
from .failures import NEGATIVE_ROOT

# A state that runs out may pass zero by this many times the tolerance, relative to its peak, from
# the error of integration alone.
_OVERSHOOT = 100


class System:
    """Solves a model that may have doses, jumps, kinks, and states under roots.

    The first call inspects the model, so later calls must have the same kinds of doses and
    controls. With `audited`, the sensitivities of a model that may hide a jump are checked.
    """

    def __init__(
        self, engine: str, model: Model, tolerance: float | None, audited: bool = True
    ) -> None:
        self._audited = audited
        self._given_model = model
        self._model = model  # after the inspection, in a form that takes a batch
        self._integrand = model  # what the engine integrates: the model, or a wrapper of it
        self._inspected = False
        # Each of these stays None unless the inspection finds a need for it.
        self._nonnegative: Tensor | None = None  # (n,): the states that may not turn negative
        self._clocked: ClockedModel | None = None
        self._timed: TimedSwitches | None = None
        self._thresholds: Thresholds | None = None
        self._kinks: Kinks | None = None
        self._audit: Audit | None = None
        options = () if tolerance is None else (tolerance,)
        self.engine = Engine(engine, lambda *point: self._integrand(*point), *options)

    def __reduce__(self) -> tuple[type[System], tuple]:
        """A pickle holds the arguments alone, and its first call inspects the model again.

        The rest is traces, machine code and closures, which cannot be pickled.
        """
        return System, (self.engine.name, self._given_model, self.engine.tolerance, self._audited)

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Tensor, Tensor]:
        """As `Engine.solve`. An edge at the moment of a bolus has the state from before it.

        A member that fails has a NaN gradient in its θ, since zero would pass for a result. In the
        other inputs, which members may share, the gradient is zero.
        """
        z = self._at_edges(theta, torch.cat([y0[..., None], s0], -1), course, doses)
        if self._audit is not None:
            self._audit.check(theta, z, course, doses, self.engine)
        if self.engine.failure and theta.requires_grad and (failed := z[:, -1, 0, 0].isnan()).any():
            z = z + (theta.sum(1) * torch.where(failed, torch.nan, 0.0))[:, None, None, None]
        return z[..., 0], z[..., 1:]

    def states(self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]) -> Tensor:
        """The states of `solve` alone, (B, S + 1, n)."""
        return self._at_edges(theta, y0[..., None], course, doses)[..., 0]

    def _at_edges(self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses]) -> Tensor:
        """z at every edge, (B, S + 1, n, columns), from z at the first: [y | S], or y alone."""
        if not len(theta) or course.edges.shape[1] < 2:
            return self._integrate(theta, z, course)
        self._inspect(theta, z[..., 0], course, doses)
        if self._kinks is None:
            return self._across_jumps(theta, z, course, doses)
        tolerance = self.engine.tolerance
        with self._scanner.engine.fixed_model():
            course, original_edges = self._kinks.add_edges(theta, z, course, doses, tolerance)
        return pick(self._across_jumps(theta, z, course, doses), original_edges)

    def _across_jumps(
        self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses]
    ) -> Tensor:
        """`_at_edges` for an inspected model, without regard to its kinks."""
        if self._clocked is None:
            return self._integrate(theta, z, course)
        end = course.edges[:, -1].detach()
        flips = None if self._timed is None else self._timed.flips(theta, end)
        course, original_edges = lay_out(self._clocked, course, theta, doses, flips)
        if self._thresholds is None:
            return pick(self._integrate(theta, z, course), original_edges)
        with self.engine.fixed_model():
            return pick(self._thresholds.solve(self._integrate, theta, z, course), original_edges)

    def _inspect(self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]) -> None:
        """Run the model about the first member's start, and set up what it turns out to need."""
        if self._inspected:
            return
        start = course.edges[:1, 0], y0[:1], course.u_start[:1, 0], theta[:1]
        member = [x.detach().nan_to_num(1.0) for x in start]
        model = self._model = batched(self._model, member)
        self._nonnegative = nonnegative_states(model, member)
        if self._nonnegative is not None:
            model = self._clamped_model
        with torch.no_grad(), with_remedy():
            sites = find_sites(self._model, member, ramps=course.u_end is not course.u_start)
            steps = Switches(model, [site for site in sites if site.is_step])
            switches = Switches(model, without_kinks(steps, member))
            if self._audited:
                operations = find_nonsmooth_operations(self._model, switches.sites, member)
                self._audit = Audit(self._unaudited, operations) if operations else None
        self._integrand = model
        self._inspected = True
        if kinks := [site for site in sites if site not in switches.sites]:
            self._kinks = Kinks(self._model, kinks, member, self._scanned_states)
        if doses or switches.sites:
            self._set_up_events(switches, doses, member)

    def _set_up_events(
        self, switches: Switches, doses: Sequence[Doses], member: Sequence[Tensor]
    ) -> None:
        _, y, u, _ = member
        depends_on_theta = switches.timed_by_theta or any(each.depends_on_theta for each in doses)
        self._clocked = ClockedModel(switches.rate, u.shape[1], y.shape[1], doses, depends_on_theta)
        self._integrand = self._clocked
        if switches.timed_count:
            self._timed = TimedSwitches(switches, y, u)
        if switches.threshold_count:
            self._thresholds = Thresholds(switches, self._clocked, self.engine)

    def _unaudited(self, engine: str, tolerance: float) -> System:
        return System(engine, self._model, tolerance, audited=False)

    @cached_property
    def _scanner(self) -> System:
        """Integrates the grids on which kinks are sought, and so spares our warm starts."""
        return self._unaudited(FASTEST, self.engine.tolerance)

    def _scanned_states(
        self, theta: Tensor, z: Tensor, course: Course, doses: Sequence[Doses], tolerance: float
    ) -> Tensor:
        """The states of `_at_edges` for `Kinks`, across the jumps alone."""
        scanner = self._scanner
        scanner.engine.tolerance = tolerance
        scanner.engine.clear_warm_starts()
        scanner._inspect(theta, z[..., 0], course, doses)
        return scanner._across_jumps(theta, z, course, doses)[..., 0]

    def _clamped_model(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        """The model with its states under roots clamped at zero, which a step may overshoot.

        The compiled engine guards against that by itself.
        """
        if self.engine.name != "compiled" and self._nonnegative is not None:
            y = torch.where(self._nonnegative, y.clamp_min(0), y)
        return self._model(t, y, u, theta)

    def _integrate(self, theta: Tensor, z: Tensor, course: Course) -> Tensor:
        """One call of the engine, with the shapes of `_at_edges`."""
        with with_remedy():
            solution = self.engine.at_edges(theta, z, *course)
        if self._nonnegative is None or self.engine.name == "compiled":
            return solution
        # The clamp must not hide a state that really turns negative, so such a member fails.
        y = solution[..., 0].detach()
        least = -_OVERSHOOT * self.engine.tolerance * y.abs().amax(1, keepdim=True)
        negative = ((y < least) & self._nonnegative).flatten(1).any(1)
        if negative.any():
            self.engine.failure = NEGATIVE_ROOT
        return solution.masked_fill(negative[:, None, None, None], torch.nan)
