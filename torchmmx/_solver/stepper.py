"""One iteration of the inner loop: direction, step length, and the updates that follow."""

import math
from functools import cached_property

from .barrier import Barrier
from .curvature import Curvature
from .errors import Errors, measure, unit_of
from .kkt import Direction, NewtonSystem
from .line_search import Lesson, LineSearch, Step
from .merit import LEAST_PENALTY, Merit, merit_for
from .point import Point
from .problem import Problem
from .restoration import restore
from .state import FIRST_BARRIER, FIRST_RADIUS, Settings, State

_WINDOW = 10  # steps over which progress is judged
_LESSONS = 3  # per iteration
_DIVERGED = 1e13


class Stepper:
    """Moves a `State` on. The Newton system, direction and errors are derived from it on demand."""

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
        size = max(1.0, abs(self.state.point.value))
        share = min(0.1, size / max(1, self.barrier.count))
        noise = self.problem.objective.noise(0) / self.problem.scales.searched[0]
        return max(
            max(self.settings.tol * share, 1e-14) * self.unit, noise / 10, self.negligible / 50
        )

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
        rise = point.value - old.value if point else 0.0
        breach = point.infeasibility**0.5 - old.infeasibility**0.5 if point else 0.0
        changed = rise > self.resolution or breach > self.settings.tol
        if changed:
            # Earlier iterates were judged without the new cases, and x has to move again.
            state.best = old
            self.set_barrier(max(state.mu, min(FIRST_BARRIER, 1e-3 * max(rise, breach))))
        self.move_to(point or old)
        return changed

    def step(self) -> None:
        state = self.state
        self.lengths = (0.0, 0.0)
        if not state.restoring:
            self._newton_step()
        if state.restoring and not self.lengths[0]:
            self._restoration_step()
        state.unsearched += 1
        extent = self.extent
        if self._search_is_due(extent):
            self.search()
        if max(-state.point.value, extent) > _DIVERGED and state.point.value <= state.best.value:
            self.search()
            if self.feasible() and state.point.value < state.first_value:
                self.status = "unbounded"

    def begin_restoration(self) -> None:
        self.state.restoring = max(1e-4 * self.state.point.infeasibility, 1e-300)
        self.state.damping, self.state.crawling = 1.0, 0

    def _newton_step(self) -> None:
        state = self.state
        for lessons in range(_LESSONS + 1):
            merit = merit_for(self.system, self.direction, state.curvature, state.mu, state.penalty)
            if not merit.consistent and not self.feasible():
                return self.begin_restoration()
            search = LineSearch(self.problem, self.system, self.direction, merit)
            found = self._watchdog(search, merit) or search.armijo(state.radius, lessons < _LESSONS)
            if not isinstance(found, Lesson):
                break
            self.move_to(found.point)
        if isinstance(found, Step):
            self._accept(found, search, merit)
        elif self.feasible():
            state.stuck = "no step" if search.defined else "undefined"
        else:
            self.begin_restoration()

    def _watchdog(self, search: LineSearch, merit: Merit) -> Step | None:
        """Judge by ‖F‖² once g is nearly zero and (8) fails, or where Ψ is lost in rounding."""
        state = self.state
        state.watching |= merit.raised and state.point.infeasibility <= self.settings.tol
        if not (state.watching or -merit.slope < 10 * search.noise):
            return None
        found = search.watchdog(state.radius)
        state.watching &= found is not None
        return found

    def _accept(self, step: Step, search: LineSearch, merit: Merit) -> None:
        state, old, new = self.state, search.start, step.point
        moved = new.x - old.x
        # Each weight has passed to its maximiser's new position, so this includes their movement.
        change = new.weights @ new.jacobian - old.weights @ old.jacobian
        # After a step that small, the change shows how well the peaks were climbed and no more.
        if search.doubt <= -step.primal * merit.slope:
            state.curvature = state.curvature.updated(moved, change)
        state.radius = max(3 * step.primal * search.length, state.radius / 2, FIRST_RADIUS / 10)
        state.duals = step.duals
        state.shift = _next_shift(state.shift, step.primal / search.primal, search)
        if step.event != "w":
            state.penalty = merit.penalty
        self.event += step.event
        self.lengths = (step.primal, step.dual)
        self.move_to(new)

        futile = new.infeasibility > 0.8 * old.infeasibility and step.primal < 0.1
        state.crawling = state.crawling + 1 if futile and not self.feasible() else 0
        state.gains = [*state.gains[1 - _WINDOW :], step.gain]
        if self.errors.kkt < state.least_error / 4:
            state.gains, state.least_error = [], self.errors.kkt
        wanted = max(state.mu, 10 * search.noise, self.negligible)
        flat = len(state.gains) == _WINDOW and sum(state.gains) < wanted
        if state.crawling >= 4 or (flat and not self.feasible()):
            self.begin_restoration()
        elif flat:
            state.stuck = "flat"

    def _restoration_step(self) -> None:
        state = self.state
        found = restore(self.problem, self.barrier, state.point, state.damping)
        self.event += "r"
        if found is None:
            state.stuck, state.mu = "infeasible", min(state.mu, self.least_barrier())
            return
        point, state.damping = found
        self.lengths = (1.0, 0.0)
        self.move_to(point)
        if point.infeasibility <= state.restoring or self.feasible():
            state.restoring = 0.0
            state.duals = self.barrier.first_duals(point.x, state.mu)
            state.point = point.weighted(0 * point.weights)
            self.restart_curvature()
            self.set_barrier(state.mu)

    def _search_is_due(self, extent: float) -> bool:
        state, exchange = self.state, self.settings.exchange
        if not exchange and all(maximizer.chart.finite for maximizer in self.problem.maximizers):
            return False
        # An x that runs away may only be exploiting cases that are missing.
        if extent > 10 * max(10.0, state.searched_extent):
            return True
        period = self.problem.objective.effort.period
        return state.unsearched >= period and not exchange and not state.stuck

    def rank(self, point: Point) -> tuple[float, float]:
        violation = math.sqrt(point.infeasibility)
        return max(violation, self.settings.tol), point.value

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)


def _next_shift(shift: float, cut: float, search: LineSearch) -> float:
    """A step that was cut to a fraction shows that H is too low, by about that fraction.

    Shifting H turns the next step as a trust region would, which shortening alone does not.
    """
    if cut >= 0.5:
        return 0.3 * shift
    bend = -search.merit.slope / float(search.direction.x.square().sum())
    return max(shift, min(1.0, bend / max(cut, 1e-3)))
