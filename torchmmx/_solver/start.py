"""The first point of a run, and the scales and the curvature that it starts with."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmx._inner import Sweep, check_start

from .problem import Jacobian, Point, Problem, Scales, SparseRows, stacked
from .snapshot import Saved, load_warm_start
from .state import Checks, Settings, State
from .step import (
    DENSE_UP_TO,
    NEARBY,
    Barrier,
    Curvature,
    SeparableCurvature,
    SubspaceCurvature,
    identity,
)

_LARGE_UNIT = 1e3  # a variable's scale grows only if it looks wrong by more than this factor
_OWN_STEPS = 3  # a warm start takes at least this many before it may find that Φ is flat
_LIGHT = Sweep(pool=32, starts=3, steps=5, slack=1e-3)  # costs about as much as two steps
_SMALL_UNIT = 1e-2  # a variable's scale shrinks only if it looks this much too large
_DECADE = 10.0  # the test for a constant gradient reaches this much farther each time
_FARTHEST = 1e16  # beyond this, a step swallows all the digits of x
_STATIONARY = 1e-2  # a slope this much below that nearby marks a stationary start


def first_point(problem: Problem) -> Point:
    """Check the functions at x0, scale the variables and the functions, and evaluate them there."""
    x = torch.zeros_like(problem.variables.origin)
    cases = []
    for maximizer in problem.maximizers:
        maximizer.probe(x)
        cases.append(maximizer.search(x, None, None))
        check_start(maximizer, x, cases[-1])
    for constraint in (problem.eq, problem.ineq):
        if not constraint.values(x).isfinite().all():
            raise ValueError(
                f"{constraint.name} is not finite (NaN or infinite) at the start point. "
                "Choose an x0 at which it is defined, and keep x there with bounds."
            )
    point = _differentiated(problem, problem.assemble(x, cases, None))
    if not len(x):
        return point
    before = problem.variables.scale
    problem.variables.rescale(_variable_factors(problem, point))
    problem.forget()
    point = replace(point, jacobian=point.jacobian * (problem.variables.scale / before))
    problem.scales, rows = _function_scales(problem, point)
    return replace(problem.assemble(x, point.cases, None), jacobian=point.jacobian / rows[:, None])


def first_curvature(problem: Problem, point: Point, settings: Settings) -> Curvature:
    """The identity, of the kind that suits the problem."""
    x, dense, automatic = point.x, settings.dense, settings.automatic
    if isinstance(point.jacobian, SparseRows) and (automatic or not dense):
        # A dense H would fill in the zeros of the constraints.
        general = identity(x, dense and len(point.levels) <= DENSE_UP_TO)
        return SeparableCurvature(general, torch.ones_like(x))
    # On a plain vector f is often so cheap that the subspace would cost more than it saves.
    network = not isinstance(problem.variables.layout.given, Tensor)
    if automatic and network and not dense and SubspaceCurvature.fits(len(x)):
        return SubspaceCurvature.identity(x)
    return identity(x, dense)


def search_lightly(problem: Problem) -> None:
    """For a warm start, whose working set comes from a thorough search at almost the same x.
    The caller must search thoroughly again at the x that the run returns."""
    problem.objective.limit_effort(_LIGHT)


def inherited_state(problem: Problem, legacy: Saved) -> State:
    """Another run's last state, with every value and gradient computed afresh."""
    state = load_warm_start(problem, legacy)
    trial = problem.trial(state.point, state.point.x, max(state.mu, problem.noise(state.point)))
    if trial is None:
        raise ValueError("a function is not finite (NaN or infinite) at the start point.")
    point = _differentiated(problem, trial.point)
    state.point = state.best = point
    gains = state.progress.gains[_OWN_STEPS:]
    state.progress = replace(state.progress, stuck=None, gains=gains, perturbations=0)
    state.schedule.steps, state.checks = 0, Checks()
    return state


def _differentiated(problem: Problem, plain: Point) -> Point:
    point = problem.differentiate(plain)
    if point is None:
        raise ValueError(
            "a function or its gradient in x is not finite (NaN or infinite) at the start point, "
            "as happens with a root or a logarithm at zero. Choose another x0."
        )
    return point


def _variable_factors(problem: Problem, point: Point) -> Tensor:
    """Correct the scale of variables that are in units far from those of the others.

    A variable's natural unit is the distance over which it changes some function by that
    function's own size. This does not depend on the units of the functions. A long distance may
    be an accident of the start point, so it counts only as far as the gradient stays the same.
    """
    variables = problem.variables
    slopes = point.jacobian.abs()
    values = point.levels.clone()
    values[: point.sizes[0]] += point.value
    sizes = torch.maximum(
        values.abs(), (slopes * (variables.origin / variables.scale).abs()).amax(1)
    )
    sizes = _by_function(sizes, point)
    rates = (_slopes_by_function(slopes, point) / sizes[:, None]).nan_to_num(0, 0, 0)
    # One function may be near zero by accident, so all must agree that a variable's unit is small.
    longest = rates.reciprocal().nan_to_num(0, 0, 0).amax(0)
    factors = torch.where((longest > 0) & (longest < _SMALL_UNIT), longest, 1.0)
    lengths = rates.amax(0).reciprocal()

    barrier = Barrier(*variables.limits())
    long, reach = (lengths > _DECADE * _LARGE_UNIT) & lengths.isfinite(), _DECADE
    while long.any():
        step = barrier.clip(point.x, reach * long.to(lengths.dtype), 0.5)
        changes = (problem.jacobian(step, point.cases) - point.jacobian).abs()
        changes = changes.masked_fill(sizes[:, None] == 0, 0) / sizes.where(sizes > 0, 1)[:, None]
        long &= (changes.amax(0) <= rates.amax(0)) & (step == reach)
        confirmed = torch.minimum(lengths, step * _DECADE)
        factors = torch.where(long & (reach >= _LARGE_UNIT), confirmed, factors)
        reach *= _DECADE
        long &= (lengths >= reach) & (reach < _FARTHEST)
    return factors


def _function_scales(problem: Problem, point: Point) -> tuple[Scales, Tensor]:
    """Each function's largest slope, and the same for each row."""
    barrier = Barrier(*problem.variables.limits())
    here = _by_function(point.jacobian.abs().amax(1), point)
    # At a stationary start the slope says nothing of the function's size, but one nearby does.
    nearby = problem.jacobian(barrier.random_step(point.x, NEARBY, problem.generator), point.cases)
    nearby = _by_function(nearby.abs().amax(1).nan_to_num(0, 0), point)
    rows = torch.where(here < _STATIONARY * nearby, nearby, here)
    rows = rows.where(rows > 0, 1)
    first, eq, ineq, *others = rows.split(point.sizes)
    searched = tuple(float(block[0]) for block in (first, *others))
    return Scales(searched, torch.cat([eq, ineq])), rows


def _slopes_by_function(slopes: Jacobian, point: Point) -> Jacobian:
    first, eq, ineq, *others = slopes.split(point.sizes)
    first, *others = (block.amax(0).expand(block.shape) for block in (first, *others))
    return stacked([first, eq, ineq, *others])


def _by_function(sizes: Tensor, point: Point) -> Tensor:
    """Give all the rows of one searched function the largest of their sizes."""
    first, eq, ineq, *others = sizes.split(point.sizes)
    first, *others = (block.amax(0).expand_as(block) for block in (first, *others))
    return torch.cat([first, eq, ineq, *others])
