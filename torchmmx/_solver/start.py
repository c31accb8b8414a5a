"""Lines 1 and 2 of the algorithm: the first point, its scaling, and the first H."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmx._inner import Sweep, check_start
from torchmmx._numerics import seeded_generator

from .problem import Jacobian, Point, Problem, Scales, SparseRows, stacked
from .snapshot import Saved, load_warm_start
from .state import FIRST_BARRIER, Checks, Settings, State
from .step import (
    DENSE_UP_TO,
    NEARBY,
    Barrier,
    Curvature,
    SeparableCurvature,
    StepControl,
    SubspaceCurvature,
    identity,
)
from .termination import gradient_fault

_SMALL_UNIT = 1e-2  # a variable's scale shrinks only if it looks this much too large
_LARGE_UNIT = 1e3  # and grows only if it looks too small by more than this factor
_DECADE = 10.0  # the test for a constant gradient reaches this much farther each time
_FARTHEST = 1e16  # beyond this, a step swallows all the digits of x
_STATIONARY = 1e-2  # a gradient this much below one nearby marks a stationary start

_OWN_STEPS = 1  # a warm start takes at least this many before it may find that Φ is flat
_LIGHT = Sweep(pool=4, starts=1, steps=2, slack=1e-3)  # does little but climb the known peaks


def first_state(problem: Problem, settings: Settings, closeness: float = 1.0) -> State:
    """Check the functions at x0, and scale the variables and the functions."""
    point = _first_point(problem)
    mu = closeness * FIRST_BARRIER
    duals = Barrier(*problem.variables.limits()).first_duals(point.x, mu)
    curvature = _first_curvature(problem, point, settings)
    checks = Checks(fault=gradient_fault(problem, point, aside=True, in_y=True))
    control = StepControl()
    control.radius *= closeness**0.5
    return State(point, duals, curvature, point, point.value, mu, control, checks=checks)


def search_lightly(problem: Problem) -> None:
    """Cut the searches of a warm start, whose working set comes from a thorough one nearby.

    The caller must search thoroughly again at the x that the run returns.
    """
    problem.objective.limit_effort(_LIGHT)


def warm_started_state(problem: Problem, warm_start: Saved) -> State:
    """Another run's last state, with every value and gradient computed afresh."""
    old = load_warm_start(problem, warm_start)
    trial = problem.trial(old.point, old.point.x, max(old.mu, problem.noise(old.point)))
    if trial is None:
        raise ValueError("a function is not finite (NaN or infinite) at the start point.")
    point = _differentiated(problem, trial.point)
    gains = old.progress.gains[_OWN_STEPS:]
    return replace(
        old,
        point=point,
        best=point,
        progress=replace(old.progress, stuck=None, gains=gains, perturbations=0, escapes=0),
        schedule=replace(old.schedule, steps=0),
        checks=Checks(),
    )


def _first_point(problem: Problem) -> Point:
    x = torch.zeros_like(problem.variables.origin)
    cases = []
    for maximizer in problem.maximizers:
        maximizer.probe(x)
        cases.append(maximizer.first_search(x))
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

    problem.scales, row_scales = _function_scales(problem, point)
    jacobian = point.jacobian / row_scales[:, None]
    return replace(problem.assemble(x, point.cases, None), jacobian=jacobian)


def _first_curvature(problem: Problem, point: Point, settings: Settings) -> Curvature:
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


def _differentiated(problem: Problem, plain: Point) -> Point:
    point = problem.differentiate(plain)
    if point is None:
        raise ValueError(
            "a function or its gradient in x is not finite (NaN or infinite) at the start point, "
            "as happens with a root or a logarithm at zero. Choose another x0."
        )
    return point


def _variable_factors(problem: Problem, point: Point) -> Tensor:
    """Factors, (n,), on the scales of variables whose units are far from those of the others.

    A variable's natural unit is the distance over which it changes some function by that
    function's own size, which does not depend on the units of the functions. A long distance may
    be an accident of the start point, so it counts only as far as the gradient stays the same.
    """
    variables = problem.variables
    magnitudes = point.jacobian.abs()
    values = point.levels.clone()
    values[point.f_rows] += point.value
    # A function's size is that of its value, or of its largest linear term if those cancel.
    terms = variables.linear_terms(point.x, point.jacobian)
    sizes = point.largest_by_function(torch.maximum(values.abs(), terms))
    rates = (_largest_rows_by_function(magnitudes, point) / sizes[:, None]).nan_to_num(0, 0, 0)

    # One function may be near zero by accident, so all must agree that a variable's unit is small.
    longest = rates.reciprocal().nan_to_num(0, 0, 0).amax(0)
    factors = torch.where((longest > 0) & (longest < _SMALL_UNIT), longest, 1.0)

    # Move the variables with long units a decade farther at a time, while their gradients hold.
    lengths = rates.amax(0).reciprocal()
    far_off = (lengths > _DECADE * _LARGE_UNIT) & lengths.isfinite()
    if not far_off.any():
        return factors
    long = (lengths > _LARGE_UNIT) & lengths.isfinite()
    # The other variables step aside, since a start such as zero hides their products with these.
    barrier = Barrier(*variables.limits())
    aside = barrier.random_step(point.x, NEARBY, seeded_generator()) * ~long
    before = problem.jacobian(aside, point.cases)
    confirmed = factors
    reach = _DECADE
    while long.any():
        step = barrier.clip(point.x, reach * long.to(lengths.dtype), 0.5)
        changes = (problem.jacobian(aside + step, point.cases) - before).abs()
        changes = changes.masked_fill(sizes[:, None] == 0, 0) / sizes.where(sizes > 0, 1)[:, None]
        long &= (changes.amax(0) <= rates.amax(0)) & (step == reach)
        confirmed = torch.where(long, torch.minimum(lengths, step * _DECADE), confirmed)
        reach *= _DECADE
        long &= (lengths >= reach) & (reach < _FARTHEST)
    # All of them grow or none does. Otherwise two like variables on either side of the threshold
    # would end up with very different scales.
    return confirmed if (far_off & (confirmed > _LARGE_UNIT)).any() else factors


def _function_scales(problem: Problem, point: Point) -> tuple[Scales, Tensor]:
    """The largest entry of each function's gradients: as `Scales`, and for each row."""
    barrier = Barrier(*problem.variables.limits())
    here = point.largest_by_function(point.jacobian.abs().amax(1))
    # At a stationary start the gradient says nothing of the function's size, but one nearby does.
    step = barrier.random_step(point.x, NEARBY, problem.generator)
    nearby = problem.jacobian(step, point.cases).abs().amax(1).nan_to_num(0, 0)
    nearby = point.largest_by_function(nearby)
    rows = torch.where(here < _STATIONARY * nearby, nearby, here)
    rows = rows.where(rows > 0, 1)
    of_f, eq, ineq, *for_all = rows.split(point.sizes)
    searched = tuple(float(block[0]) for block in (of_f, *for_all))
    return Scales(searched, torch.cat([eq, ineq])), rows


def _largest_rows_by_function(magnitudes: Jacobian, point: Point) -> Jacobian:
    """`Point.largest_by_function`, for each column of a matrix."""
    of_f, eq, ineq, *for_all = magnitudes.split(point.sizes)
    of_f, *for_all = (block.amax(0).expand(block.shape) for block in (of_f, *for_all))
    return stacked([of_f, eq, ineq, *for_all])
