"""The end of a run: the point that is reported, and the result that describes it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import Cases, Maximizer, describe_undefined, prune

from .iterate import Iterate
from .problem import Point
from .result import MESSAGES, SUCCESS, Record, Result, Status
from .step import Restoration

_DISTINCT = 1e-3  # reported maximisers are at least this far apart, in chart coordinates
_LEAST_WEIGHT = 1e-7  # a smaller β is a rounding error
_TIE = 100  # times the resolution: a case this near the worst is reported with it
_REPAIR_DAMPING = 0.1  # low, since the last iterate of a run is seldom far from feasible
_SHOWN = 8  # entries of y in a message


def move_to_best(current: Iterate, status: Status) -> None:
    """Move a run without success to the better of its last and its best point.

    Each of them gets a search of Y first, so that no reported worst case is out of date. The last
    point is also made feasible, if a few steps of restoration can do that.
    """
    thorough = status is not Status.INTERRUPTED
    repairable = status is not Status.INFEASIBLE
    best = current.state.best
    last_is_best = best.x is current.state.point.x
    if repairable:
        _make_feasible(current, best)
    found_worse_case = current.search(thorough)
    if found_worse_case and repairable and _make_feasible(current, best):
        current.search(thorough)
    if last_is_best:
        return
    last = current.state.point
    # The earlier point may only rank best because it lacks a case that was found later.
    current.move_to(current.problem.with_cases_of(best, last) or best)
    current.search(thorough)
    current.move_to(min(last, current.state.point, key=current.rank))


def _make_feasible(current: Iterate, best: Point) -> bool:
    """Take steps of restoration while the iterate may yet beat `best`. Returns whether it moved."""
    problem, tol = current.problem, current.settings.tol
    start = point = current.state.point
    has_feasible_rival = best.infeasibility <= tol**2 and best.x is not start.x
    to_beat = best.value if has_feasible_rival else torch.inf
    restoration = Restoration(damping=_REPAIR_DAMPING)
    for _ in range(problem.allowance.repairs):
        # Both the scaled violation and that in the user's units must be within tol.
        violation = max([point.infeasibility**0.5, *problem.violation(point).tolist()])
        if violation <= tol or point.value > to_beat:
            break
        better = restoration.step(problem, current.barrier, point)
        if better is None:
            break
        point = better
    if point is not start:
        current.move_to(point)
    return point is not start


def result_of(current: Iterate, status: Status, history: list[Record]) -> Result:
    """The iterate in the user's units, with the multipliers of a full step, which fit it best."""
    problem, point = current.problem, current.state.point
    objective = problem.objective
    has_variables = len(point.x) > 0  # the bounds may fix them all, and then there is no step
    if has_variables:
        point = point.weighted(current.direction.weights)
    f_cases, *for_all_cases = point.cases
    reported = active(f_cases, _TIE * current.resolution * problem.scales.of_f)
    violators = tuple(
        maximizer.chart.embed(cases.u[:1])[0]
        for maximizer, cases in zip(problem.maximizers[1:], for_all_cases, strict=True)
    )
    return Result(
        x=problem.variables.export(point.x),
        value=objective.function.sign * float(f_cases.value[0]),
        maximizers=objective.chart.embed(reported.u),
        weights=reported.weight.to(problem.dtype),
        status=status.value,
        message=_message(current, status, violators),
        iterations=len(history) - 1,
        kkt_error=current.errors.kkt if has_variables else 0.0,
        violation=max(problem.violation(point).tolist(), default=0.0),
        multipliers=_multipliers(current, point),
        violators=violators,
        f_calls=objective.function.calls,
        history=tuple(history),
    )


def active(cases: Cases, tie: float) -> Cases:
    """The distinct cases that have weight or are within `tie` of the worst. Weights sum to 1."""
    cases = replace(cases, position_error=cases.position_error.clamp_min(_DISTINCT))
    cases = prune(cases, spare=len(cases), patience=torch.inf)  # only merges near neighbours
    cases = cases[(cases.weight > _LEAST_WEIGHT) | (cases.value >= cases.value[0] - tie)]
    weight = cases.weight.clone()
    weight[0] += weight.sum() == 0  # if none has weight, the worst case gets it all
    return replace(cases, weight=weight / weight.sum())


def _multipliers(current: Iterate, point: Point) -> dict[str, Any]:
    """`Result.multipliers`: each weight, times the scale of f, over that of its own function.

    A for_all constraint gets the sum over its cases.
    """
    problem = current.problem
    f_scale, *for_all_scales = problem.scales.searched

    plain = (point.multipliers * f_scale / problem.scales.plain).to(problem.dtype)
    eq, ineq = plain.split([point.eq_count, point.ineq_count])
    totals = [
        cases.weight.sum() * f_scale / scale
        for cases, scale in zip(point.cases[1:], for_all_scales, strict=True)
    ]
    for_all = torch.stack(totals).to(problem.dtype) if totals else eq[:0]
    duals = current.state.duals + (current.direction.duals if len(point.x) else 0)
    lower, upper = (problem.variables.multipliers(side.clamp_min(0) * f_scale) for side in duals)
    return {"eq": eq, "ineq": ineq, "for_all": for_all, "lower": lower, "upper": upper}


def _message(current: Iterate, status: Status, violators: tuple[Tensor, ...]) -> str:
    """The message of the status, followed by what is known of its cause and of its limits."""
    sentences = [MESSAGES[status]]
    fault = current.state.checks.fault
    if fault and status not in SUCCESS:
        sentences.append(fault)
    sentences += current.remarks
    for maximizer in current.problem.maximizers:
        sentences += _search_notes(maximizer)
    if status is Status.INFEASIBLE:
        sentences += _broken_for_all(current, violators)
    return " ".join(sentences)


def _search_notes(maximizer: Maximizer) -> list[str]:
    """Sentences on where a search met undefined values, and on whether it ended too soon."""
    name = maximizer.function.name
    notes = []
    if maximizer.undefined is not None:
        notes.append(f"{name} is not finite for {describe_undefined(maximizer)}.")
    if not maximizer.saturated:
        notes.append(
            f"The last search for the worst case of {name} ended while it was still finding new "
            "maxima or signs of narrow ones, so a worse case may exist: raise effort."
        )
    if unvisited := maximizer.unvisited():
        notes.append(unvisited)
    return notes


def _broken_for_all(current: Iterate, violators: tuple[Tensor, ...]) -> list[str]:
    """A sentence for each for_all constraint that is broken, with its worst y."""
    maximizers = current.problem.maximizers[1:]
    working_sets = current.state.point.cases[1:]
    notes = []
    for maximizer, cases, y in zip(maximizers, working_sets, violators, strict=True):
        excess = float(cases.value[0])
        if excess > current.settings.tol:
            shown = ", ".join(f"{entry:.6g}" for entry in y.flatten()[:_SHOWN].tolist())
            notes.append(f"{maximizer.function.name} is broken by {excess:.3g} at y = ({shown}).")
    return notes
