"""The current iterate: its state, what follows from that, and the ways it can change."""

import math
from dataclasses import replace
from functools import cached_property

from .barrier import Barrier
from .curvature import Curvature
from .errors import Errors, measure, unit_of
from .kkt import Direction, NewtonSystem
from .merit import LEAST_PENALTY
from .point import Point
from .problem import Problem
from .state import FIRST_BARRIER, FIRST_RADIUS, Settings, State


class Iterate:
    """The Newton system, the direction and the errors are derived from `state` on demand."""

    def __init__(self, problem: Problem, settings: Settings, state: State) -> None:
        self.problem, self.settings, self.state = problem, settings, state
        self.barrier = Barrier(*problem.variables.limits())
        self.negligible = problem.objective.negligible / problem.scales.searched[0]
        self.status: str | None = None
        self.event, self.lengths = "g", (0.0, 0.0)  # of the latest iteration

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
        if errors.kkt > tol > errors.promise / errors.unit and len(point.levels) > 1:
            # At a corner of the max-function, an H that has run wild spoils the multipliers.
            plain = self._system(self.state.curvature.restarted(self.unit))
            if plain is not None:
                other = measure(self.problem, plain, plain.direction(mu), mu)
                return other if other.kkt <= tol else errors
        return errors

    def _system(self, curvature: Curvature) -> NewtonSystem | None:
        state = self.state
        # The floor keeps M invertible where f is linear, and falls as x runs away.
        floor = 1e-10 * self.unit / (1 + self.extent) ** 2
        slack = self.barrier.slack(state.point.x)
        solve = curvature.factor((state.duals / slack).sum(0) + (floor + state.shift))
        return solve and NewtonSystem(state.point, self.barrier, slack, state.duals, solve)

    @property
    def extent(self) -> float:
        """How far x is from the start."""
        return float(self.state.point.x.abs().max())

    @property
    def unit(self) -> float:
        return unit_of(self.problem, self.state.point)

    @property
    def resolution(self) -> float:
        """The least change of Φ that counts."""
        noise = self.problem.noise(self.state.point)
        return max(self.settings.tol * self.unit, 10 * noise, self.negligible)

    def feasible(self) -> bool:
        return not self.state.point.infeasibility or self.errors.feasible(self.settings.tol)

    def least_barrier(self) -> float:
        """The μ at which all the bounds together cost less than the tolerance."""
        size = max(1.0, abs(self.state.point.value))
        share = min(0.1, size / max(1, self.barrier.count))
        noise = self.problem.objective.noise(0) / self.problem.scales.searched[0]
        wanted = max(self.settings.tol * share, 1e-14) * self.unit
        return max(wanted, noise / 10, self.negligible / 50)

    def centered(self) -> bool:
        """Whether the inner loop is over, for better or worse."""
        if self.state.stuck or self.errors.kkt <= self.settings.tol:
            return True
        if self.state.restoring or self.state.mu <= self.least_barrier():
            return False
        return self.errors.centered(self.state.mu)

    def set_barrier(self, mu: float) -> None:
        state = self.state
        state.mu = max(mu, self.least_barrier() / 2)
        state.watching, state.stuck, state.gains = False, "", []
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

    def restart_curvature(self) -> None:
        state = self.state
        size = min(1.0, max(self.errors.slope, 1e-3 * self.unit))
        state.curvature, state.restarted_at = state.curvature.restarted(size), state.point.value
        state.radius, state.penalty, state.shift = FIRST_RADIUS, LEAST_PENALTY, 0.0
        self._forget("system", "direction", "errors")
        self.event += "h"

    def search(self, thorough: bool = False) -> bool:
        """Search every set afresh, and say whether that changed the picture."""
        state, old = self.state, self.state.point
        tolerance = self.resolution * 1e-3 if thorough else max(self.resolution, state.mu * 1e-2)
        if self.problem.objective.costly:
            tolerance = max(tolerance, self.resolution / 10)
        found = self.problem.search(old, tolerance, thorough)
        point = self.problem.differentiate(found)
        state.unsearched, state.searched_extent = 0, self.extent
        self.event += "" if "g" in self.event else "g"
        rise, breach = found.value - old.value, found.infeasibility**0.5 - old.infeasibility**0.5
        changed = rise > self.resolution or breach > self.settings.tol
        if changed:
            # Earlier iterates were judged without the new cases, and x has to move again.
            state.best = old
            self.set_barrier(max(state.mu, min(FIRST_BARRIER, 1e-3 * max(rise, breach))))
        if changed and point is None:
            # The new worst case has to be reported, though no step can follow from it.
            jacobian = self.problem.jacobian(found.x, found.cases).nan_to_num(0, 0, 0)
            point, self.status = replace(found, jacobian=jacobian), "non_finite"
        self.move_to(point or old)
        return changed

    def begin_restoration(self) -> None:
        self.state.restoring = max(1e-4 * self.state.point.infeasibility, 1e-300)
        self.state.damping, self.state.crawling = 1.0, 0

    def rank(self, point: Point) -> tuple[float, float]:
        """Lower is better: feasibility first, then the worst case."""
        violation = math.sqrt(point.infeasibility)
        return max(violation, self.settings.tol), point.value

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)
