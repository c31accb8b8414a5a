"""The current iterate: its state, the quantities derived from it, and every update of it.

Values of Φ here are those of the scaled problem: see `problem.Scales`.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .problem import ABOVE_NOISE, COARSE, Basis, Point, Problem
from .result import Event, Status
from .state import FIRST_BARRIER, SearchSchedule, Settings, State, Stuck
from .step import (
    Bands,
    Barrier,
    Curvature,
    DenseCurvature,
    Direction,
    Errors,
    LineSearch,
    NewtonSystem,
    Step,
    StepControl,
    full_duals,
    identity,
    lagrangian_gradient,
    measure,
    unit_of,
)

_LEAST_DIAGONAL = 1e-10  # keeps H + X⁻¹Z invertible where f is linear
_LEAST_CURVATURE = 1e-3  # of a restarted H, in units of Φ, lest the first step be huge
_BOUND_SHARE = 0.1  # of the tolerance, the most that the barrier of one bound may cost
_LEAST_BARRIER = 1e-14  # relative to Φ; a smaller μ is lost in rounding
_NEGLIGIBLE_BOUNDS = 50  # the barriers of this many bounds may together cost a negligible gain
_NEARLY_FEASIBLE = 100  # times tol: a violation that rounding may explain
_REOPENING = 1e-3  # μ rises to this share of what a new worst case adds, so that x can move again


class Iterate:
    """The state of a run, and what follows from it.

    The Newton system, the direction and the errors are derived from the state on demand, and are
    kept until an update makes them stale. So only this class assigns to the fields of `state`.

    Attributes:
        barrier: the bounds, in the present coordinates.
        negligible: the gain in Φ that f declares not worth having; zero for an ordinary f.
    """

    def __init__(
        self, problem: Problem, settings: Settings, state: State, iteration: int = 0
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.state = state
        self.iteration = iteration  # the number of the last one recorded
        self.status: Status | None = None
        self.event = ""  # the letters of `Event`, for the iteration under way
        self.lengths = (0.0, 0.0)  # of its primal and its dual step
        self.remarks: list[str] = []  # sentences from its checks, for the message of the result
        self._bands = Bands()
        self._may_call_f = True
        self._read_scaling()

    # What is derived from the state.

    @cached_property
    def system(self) -> NewtonSystem:
        system = self._system(self.state.curvature)
        if system is None:  # rounding has left H indefinite
            self.state.curvature = self.state.curvature.restarted(self.unit)
            system = self._system(self.state.curvature)
        assert system is not None
        return system

    @cached_property
    def direction(self) -> Direction:
        return self.system.direction(self.state.mu)

    @cached_property
    def errors(self) -> Errors:
        return measure(self.problem, self.system, self.direction, self.state.mu)

    @property
    def extent(self) -> float:
        """How far x is from its origin, in the maximum norm."""
        return self.state.point.extent

    @property
    def unit(self) -> float:
        """The size that errors in Φ are relative to."""
        return unit_of(self.problem, self.state.point)

    @property
    def resolution(self) -> float:
        """The least change of Φ that counts."""
        noise = self.problem.noise(self.state.point)
        return max(self.settings.tol * self.unit, ABOVE_NOISE * noise, self.negligible)

    def feasible(self) -> bool:
        return not self.state.point.infeasibility or self.errors.feasible(self.settings.tol)

    def nearly_feasible(self) -> bool:
        """Whether rounding may explain the violation."""
        return self.errors.feasible(_NEARLY_FEASIBLE * self.settings.tol)

    def peaks_lag(self) -> bool:
        """Whether Φ may rise by enough to count, once the known peaks have been climbed fully."""
        point = self.state.point.weighted(self.direction.weights)
        return self.problem.ascent_error(point) > self.resolution

    def active_bounds(self) -> Tensor:
        """A mask, (2, n), of the nearer bounds whose multipliers outweigh their slacks."""
        duals = full_duals(self.system, self.direction)
        slack = self.barrier.slack(self.state.point.x)
        return (duals > self.unit * slack) & (slack < slack.flip(0))

    def lagrangian_gradient(self) -> Tensor:
        """With the multipliers of a full step, which fit the point best."""
        duals = full_duals(self.system, self.direction)
        return lagrangian_gradient(self.state.point, self.barrier, self.direction.weights, duals)

    def gained_since_whitening(self) -> bool:
        return self.state.point.value < self.state.checks.whitened_at - self.resolution

    def least_barrier(self) -> float:
        """The μ at which all the bounds together cost less than the tolerance."""
        size = max(1.0, abs(self.state.point.value))
        share = min(_BOUND_SHARE, size / max(1, self.barrier.count))
        noise = self.problem.declared_noise()
        wanted = max(self.settings.tol * share, _LEAST_BARRIER) * self.unit
        return max(wanted, noise / ABOVE_NOISE, self.negligible / _NEGLIGIBLE_BOUNDS)

    def centered(self) -> bool:
        """Whether the inner loop is over: x is near the central path, optimal, or stuck."""
        if self.state.progress.stuck or self.errors.kkt <= self.settings.tol:
            return True
        if self.state.restoration.active or self.state.mu <= self.least_barrier():
            return False
        return self.errors.centered(self.state.mu)

    def rank(self, point: Point) -> tuple[float, float]:
        """Lower is better: feasibility first, then the worst case."""
        violation = math.sqrt(point.infeasibility)
        return max(violation, self.settings.tol), point.value

    # The record of the run.

    def note(self, event: str) -> None:
        self.event += event

    def note_once(self, event: Event) -> None:
        if event not in self.event:
            self.note(event)

    def remark(self, sentence: str) -> None:
        if sentence not in self.remarks:
            self.remarks.append(sentence)

    def begin_iteration(self, recorded: int) -> None:
        """Start afresh after the iteration with this number has been recorded."""
        self.iteration = recorded
        self.event = ""
        self.lengths = (0.0, 0.0)
        self.remarks = []

    def conclude(self, status: Status | None) -> None:
        """End the run if a phase has returned a status."""
        self.status = status or self.status

    def reopen(self) -> None:
        self.status = None

    def stop_calling_f(self) -> None:
        """From now on, what is derived from the state needs no call of the user's functions."""
        self._may_call_f = False

    # Updates.

    def set_barrier(self, mu: float) -> None:
        """Begin a new inner loop with this μ, or the least that is of any use."""
        state = self.state
        state.mu = max(mu, self.least_barrier() / 2)
        state.control.end_watchdog()
        state.progress.reset()
        if self.barrier.count:
            self._forget("direction", "errors")

    def move_to(self, point: Point) -> None:
        """`point` must have its Jacobian."""
        state = self.state
        state.point = point
        if self.barrier.count:
            state.duals = self.barrier.safeguard(point.x, state.duals, state.mu)
        self._forget("system", "direction", "errors")
        if state.best.x is point.x or self.rank(point) <= self.rank(state.best):
            state.best = point

    def complete_jacobian(self) -> None:
        """Give every row its own gradient, where the steps have made do with a stand-in."""
        point = self.state.point
        if point.skipped is not None:
            self.move_to(self.problem.differentiate(point) or point)

    def accept(self, step: Step, search: LineSearch) -> None:
        """Line 8 of the algorithm: take the step, and update H with the change of gradient."""
        state, old, new = self.state, search.start, step.point
        # If the step gains less than the maximisers' error, the change of gradient is mostly error.
        if search.ascent_error <= -step.primal * search.merit.slope:
            change = self._gradient_after(old, new) - old.weights @ old.jacobian
            state.curvature = state.curvature.updated(new.x - old.x, change)
        is_best = self.rank(new) < self.rank(state.best)
        state.control.update(step, search, self.settings.tol, is_best)
        state.duals = step.duals
        self.note(step.event)
        self.lengths = (step.primal, step.dual)
        self.move_to(new)

    def accept_restoration(self, point: Point) -> None:
        """Take a step of restoration, and return to Newton steps if it has done enough."""
        state = self.state
        self.lengths = (1.0, 0.0)
        self.move_to(point)
        if point.infeasibility <= state.restoration.target or self.feasible():
            state.restoration.end()
            # The multipliers and the curvature from before belong to another place.
            state.duals = self.barrier.first_duals(point.x, state.mu)
            self.move_to(point.weighted(0 * point.weights))
            self.restart_curvature()
            self.set_barrier(state.mu)

    def get_stuck(self, why: Stuck) -> None:
        self.state.progress.get_stuck(why)

    def restart_curvature(self, measured: Curvature | None = None) -> None:
        """Replace H by `measured`, or by the identity times the size of the gradients."""
        state = self.state
        size = min(1.0, max(self.errors.gradient_size, _LEAST_CURVATURE * self.unit))
        state.curvature = measured or state.curvature.restarted(size)
        state.progress.record_restart(state.point.value)
        state.control.restart()
        self._forget("system", "direction", "errors")
        self.note(Event.RESTART)

    def search(self, thorough: bool = False) -> bool:
        """Search every set afresh, and say whether Φ or the violation rose by enough to count."""
        if thorough:
            tolerance = self.resolution * self.problem.allowance.search_accuracy
        else:
            tolerance = max(self.resolution, self.state.mu * COARSE)
        return self.adopt(self.problem.search(self.state.point, tolerance, thorough))

    def adopt(self, found: Point) -> bool:
        """Take up the same x with more cases. Returns what `search` does."""
        state, old = self.state, self.state.point
        rise = found.value - old.value
        violation_rise = found.infeasibility**0.5 - old.infeasibility**0.5
        changed = rise > self.resolution or violation_rise > self.settings.tol
        if not len(found.x):  # the bounds fix every variable, so no step can follow
            state.point = state.best = found
            return changed
        point = self.problem.differentiate(found)
        state.schedule = SearchSchedule(extent=self.extent)
        self.note_once(Event.SEARCH)
        if changed:
            # Earlier iterates were judged without the new cases, and x has to move again.
            state.best = old
            raised = min(FIRST_BARRIER, _REOPENING * max(rise, violation_rise))
            self.set_barrier(max(state.mu, raised))
        if changed and point is None:
            # The new worst case has no finite gradient. It is reported, but no step can follow.
            point = self.problem.differentiate_regardless(found)
            self.conclude(Status.NON_FINITE)
        self.move_to(point or old)
        return changed

    def change_basis(self, basis: Basis, f_scale: float, mu: float) -> None:
        """Move the origin to the iterate, take up `basis`, and begin anew there with this μ.

        The scale of f is multiplied by `f_scale`, so Φ, μ and the multipliers are divided by it.
        """
        problem, state, old = self.problem, self.state, self.state.point
        problem.rebase(old.x, basis, f_scale)
        x = torch.zeros_like(old.x)
        cases = [old.cases[0], *(replace(c, weight=c.weight / f_scale) for c in old.cases[1:])]
        point = problem.assemble(x, cases, old.multipliers / f_scale)
        point = problem.differentiate_regardless(point)

        state.point = state.best = point
        state.first_value /= f_scale
        state.checks = replace(state.checks, whitened_at=state.checks.whitened_at / f_scale)
        state.curvature = identity(x, self.settings.dense)
        state.control = StepControl()
        state.schedule = SearchSchedule(state.schedule.steps)
        state.progress = replace(state.progress, least_error=math.inf, restarted_at=point.value)
        self._read_scaling()
        self.set_barrier(mu / f_scale)
        state.duals = self.barrier.first_duals(x, state.mu)
        self.move_to(point)
        self.note_once(Event.WHITENING)

    def rescale_constraints(self) -> None:
        """Take the constraints' scales from the iterate, and forget what rested on the old ones."""
        problem, state = self.problem, self.state
        if not problem.shrink_constraint_scales(state.point):
            return

        def rescaled(old: Point) -> Point:
            point = problem.assemble(old.x, old.cases, None)
            return problem.differentiate_regardless(point.weighted(torch.zeros_like(point.levels)))

        state.best = rescaled(state.best)
        state.restoration.end()
        self.move_to(rescaled(state.point))
        self.restart_curvature()
        self.set_barrier(state.mu)

    def _read_scaling(self) -> None:
        """Read what depends on the problem's coordinates and scales."""
        self.barrier = Barrier(*self.problem.variables.limits())
        self.negligible = self.problem.objective.negligible / self.problem.scales.of_f

    def _system(self, curvature: Curvature) -> NewtonSystem | None:
        """The system with H + X⁻¹Z + shift·I, or None if that cannot be factored."""
        state = self.state
        floor = _LEAST_DIAGONAL * self.unit / (1 + self.extent) ** 2  # lets a diverging x speed up
        slack = self.barrier.slack(state.point.x)
        if isinstance(curvature, DenseCurvature) and self._measures_movement(state.point):
            curvature = DenseCurvature(curvature.matrix + self.problem.movement(state.point))
        solve = curvature.factor((state.duals / slack).sum(0) + (floor + state.control.shift))
        if solve is None:
            return None
        return NewtonSystem(state.point, self.barrier, slack, state.duals, solve, self._bands)

    def _gradient_after(self, old: Point, new: Point) -> Tensor:
        """Rᵀw at the end of a step, from whose change H learns what `_system` does not add."""
        if isinstance(self.state.curvature, DenseCurvature) and self._measures_movement(old):
            return self.problem.gradient(new.x, old.cases, old.weights)
        # Each weight has passed to its maximiser's new position, so H learns their movement.
        return new.weights @ new.jacobian

    def _measures_movement(self, point: Point) -> bool:
        """Whether a dense H gets the curvature from moving peaks by further calls of f."""
        return self._may_call_f and self.problem.is_crowded(point)

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)
