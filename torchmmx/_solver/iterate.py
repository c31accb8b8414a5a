"""The current iterate: its state, the quantities derived from it, and its updates."""

import math
from dataclasses import replace
from functools import cached_property

from .problem import ABOVE_NOISE, COARSE, FINE, Point, Problem
from .result import Event, Status
from .state import FIRST_BARRIER, SearchSchedule, Settings, State
from .step import Bands, Barrier, Curvature, Direction, Errors, NewtonSystem, measure, unit_of

_LEAST_DIAGONAL = 1e-10  # keeps H + X⁻¹Z invertible where f is linear
_LEAST_CURVATURE = 1e-3  # of a restarted H, in units of Φ, lest the first step be huge
_BOUND_SHARE = 0.1  # of the tolerance, the most that the barrier of one bound may cost
_LEAST_BARRIER = 1e-14  # relative to Φ; a smaller μ is lost in rounding
_NEGLIGIBLE_BOUNDS = 50  # the barriers of this many bounds may together cost a negligible gain
_REOPENING = 1e-3  # μ rises to this share of what a new worst case adds, so that x can move again
_COSTLY_DIGIT = 10  # a costly f is searched only this much finer than the resolution


class Iterate:
    """The Newton system, the direction and the errors are derived from `state` on demand."""

    def __init__(self, problem: Problem, settings: Settings, state: State) -> None:
        self.problem, self.settings, self.state = problem, settings, state
        self.take_scaling()
        self._bands = Bands()
        self.iteration = 0  # the number of the last one recorded
        self.status: Status | None = None
        self.event, self.lengths = Event.SEARCH.value, (0.0, 0.0)  # of the latest iteration

    def take_scaling(self) -> None:
        """Read what depends on the problem's coordinates and scales."""
        self.barrier = Barrier(*self.problem.variables.limits())
        self.negligible = self.problem.objective.negligible / self.problem.scales.searched[0]

    @cached_property
    def system(self) -> NewtonSystem:
        system = self._system(self.state.curvature)
        if system is None:
            self.state.curvature = self.state.curvature.restarted(self.unit)
            system = self._system(self.state.curvature)
        assert system is not None
        return system

    @cached_property
    def direction(self) -> Direction:
        return self.system.direction(self.state.mu)

    @cached_property
    def errors(self) -> Errors:
        mu, point = self.state.mu, self.state.point
        errors = measure(self.problem, self.system, self.direction, mu)
        tol = self.settings.tol
        if errors.kkt > tol > errors.predicted_gain / errors.unit and len(point.levels) > 1:
            # At a corner of the max-function, an ill-conditioned H spoils the multipliers.
            plain = self._system(self.state.curvature.restarted(self.unit))
            if plain is not None:
                other = measure(self.problem, plain, plain.direction(mu), mu)
                return other if other.kkt <= tol else errors
        return errors

    def _system(self, curvature: Curvature) -> NewtonSystem | None:
        state = self.state
        floor = _LEAST_DIAGONAL * self.unit / (1 + self.extent) ** 2  # lets a diverging x speed up
        slack = self.barrier.slack(state.point.x)
        solve = curvature.factor((state.duals / slack).sum(0) + (floor + state.control.shift))
        bands = self._bands
        return solve and NewtonSystem(state.point, self.barrier, slack, state.duals, solve, bands)

    @property
    def extent(self) -> float:
        return self.state.point.extent

    @property
    def unit(self) -> float:
        return unit_of(self.problem, self.state.point)

    @property
    def resolution(self) -> float:
        """The least change of Φ that counts."""
        noise = self.problem.noise(self.state.point)
        return max(self.settings.tol * self.unit, ABOVE_NOISE * noise, self.negligible)

    def feasible(self) -> bool:
        return not self.state.point.infeasibility or self.errors.feasible(self.settings.tol)

    def least_barrier(self) -> float:
        """The μ at which all the bounds together cost less than the tolerance."""
        size = max(1.0, abs(self.state.point.value))
        share = min(_BOUND_SHARE, size / max(1, self.barrier.count))
        noise = self.problem.objective.noise(0) / self.problem.scales.searched[0]
        wanted = max(self.settings.tol * share, _LEAST_BARRIER) * self.unit
        return max(wanted, noise / ABOVE_NOISE, self.negligible / _NEGLIGIBLE_BOUNDS)

    def centered(self) -> bool:
        """Whether the inner loop is over: x is near the central path, optimal, or stuck."""
        if self.state.progress.stuck or self.errors.kkt <= self.settings.tol:
            return True
        if self.state.restoration.active or self.state.mu <= self.least_barrier():
            return False
        return self.errors.centered(self.state.mu)

    def set_barrier(self, mu: float) -> None:
        state = self.state
        state.mu = max(mu, self.least_barrier() / 2)
        state.control.watchdog = False
        state.progress.reset()
        if self.barrier.count:
            self._forget("direction", "errors")

    def move_to(self, point: Point) -> None:
        state = self.state
        state.point = point
        if self.barrier.count:
            state.duals = self.barrier.safeguard(point.x, state.duals, state.mu)
        self._forget("system", "direction", "errors")
        if state.best.x is point.x or self.rank(point) <= self.rank(state.best):
            state.best = point

    def restart_curvature(self, measured: Curvature | None = None) -> None:
        state = self.state
        size = min(1.0, max(self.errors.slope, _LEAST_CURVATURE * self.unit))
        state.curvature = measured or state.curvature.restarted(size)
        state.progress.restarted_at = state.point.value
        state.control.restart()
        self._forget("system", "direction", "errors")
        self.event += Event.RESTART

    def search(self, thorough: bool = False) -> bool:
        """Search every set afresh, and say whether Φ or the violation rose by enough to count."""
        state = self.state
        tolerance = self.resolution * FINE if thorough else max(self.resolution, state.mu * COARSE)
        if self.problem.objective.costly:
            tolerance = max(tolerance, self.resolution / _COSTLY_DIGIT)
        return self.adopt(self.problem.search(state.point, tolerance, thorough))

    def adopt(self, found: Point) -> bool:
        """Take up the same x with more cases, and say whether they count."""
        state, old = self.state, self.state.point
        point = self.problem.differentiate(found)
        state.schedule = SearchSchedule(extent=self.extent)
        if Event.SEARCH not in self.event:
            self.event += Event.SEARCH
        rise, breach = found.value - old.value, found.infeasibility**0.5 - old.infeasibility**0.5
        changed = rise > self.resolution or breach > self.settings.tol
        if changed:
            # Earlier iterates were judged without the new cases, and x has to move again.
            state.best = old
            self.set_barrier(max(state.mu, min(FIRST_BARRIER, _REOPENING * max(rise, breach))))
        if changed and point is None:
            # The new worst case has to be reported, though no step can follow from it.
            jacobian = self.problem.jacobian(found.x, found.cases).nan_to_num(0, 0, 0)
            point, self.status = replace(found, jacobian=jacobian), Status.NON_FINITE
        self.move_to(point or old)
        return changed

    def rank(self, point: Point) -> tuple[float, float]:
        """Lower is better: feasibility first, then the worst case."""
        violation = math.sqrt(point.infeasibility)
        return max(violation, self.settings.tol), point.value

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)
