"""The end of a run: the point that is reported, and the result that describes it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import Cases, describe_undefined, prune

from .iterate import Iterate
from .problem import Point
from .result import MESSAGES, SUCCESS, Record, Result, Status
from .step import Restoration

_DISTINCT = 1e-3  # reported maximisers are at least this far apart, in chart coordinates
_LEAST_WEIGHT = 1e-7  # a smaller β is rounding
_TIE = 100  # times the resolution: a case this near the worst is reported with it
_REPAIR_DAMPING = 0.1  # low, since the last iterate of a run is seldom far from feasible
_SHOWN = 8  # entries of y in a message


def move_to_best(current: Iterate, status: Status) -> None:
    """Move a run without success to its best point, and search Y there before it is reported."""
    thorough, repairable = status is not Status.INTERRUPTED, status is not Status.INFEASIBLE
    last, best = current.state.point, current.state.best
    if repairable:
        _make_feasible(current, best)
    if current.search(thorough) and repairable and _make_feasible(current, best):
        current.search(thorough)
    if best.x is not last.x:
        last = current.state.point
        # The earlier point may owe its rank to a case that was only found later.
        current.move_to(current.problem.with_cases_of(best, last) or best)
        current.search(thorough)
        current.move_to(min(last, current.state.point, key=current.rank))


def _make_feasible(current: Iterate, rival: Point) -> bool:
    """Restore the constraints near the iterate, while it may yet beat `rival`. Whether it moved."""
    problem, start, tol = current.problem, current.state.point, current.settings.tol
    point, restoration = start, Restoration(damping=_REPAIR_DAMPING)
    to_beat = rival.value if rival.infeasibility <= tol**2 and rival.x is not start.x else torch.inf
    for _ in range(problem.allowance.repairs):
        broken = max([point.infeasibility**0.5, *problem.violation(point).tolist()])
        if broken <= tol or point.value > to_beat:
            break
        if (better := restoration.step(problem, current.barrier, point)) is None:
            break
        point = better
    if point is not start:
        current.move_to(point)
    return point is not start


def result_of(current: Iterate, status: Status, history: list[Record]) -> Result:
    problem, point = current.problem, current.state.point
    objective, scales = problem.objective, problem.scales.searched
    if len(point.x):
        point = point.weighted(current.direction.weights)
    cases = active(point.cases[0], _TIE * current.resolution * scales[0])
    others = zip(problem.maximizers[1:], point.cases[1:], strict=True)
    violators = tuple(m.chart.embed(found.u[:1])[0] for m, found in others)
    return Result(
        x=problem.variables.export(point.x),
        value=objective.function.sign * float(point.cases[0].value[0]),
        maximizers=objective.chart.embed(cases.u),
        weights=cases.weight.to(objective.chart.place.dtype),
        status=status.value,
        message=MESSAGES[status] + _details(current, status, violators),
        iterations=len(history) - 1,
        kkt_error=current.errors.kkt if len(point.x) else 0.0,
        violation=max(problem.violation(point).tolist(), default=0.0),
        multipliers=_multipliers(current, point),
        violators=violators,
        f_calls=objective.function.calls,
        history=tuple(history),
    )


def active(cases: Cases, tie: float) -> Cases:
    """The cases that have weight or tie with the worst, each once."""
    cases = prune(
        replace(cases, position_error=cases.position_error.clamp_min(_DISTINCT)),
        len(cases),
        torch.inf,
    )
    cases = cases[(cases.weight > _LEAST_WEIGHT) | (cases.value >= cases.value[0] - tie)]
    weight = cases.weight.clone()
    weight[0] += weight.sum() == 0
    return replace(cases, weight=weight / weight.sum())


def _multipliers(current: Iterate, point: Point) -> dict[str, Any]:
    problem, dtype = current.problem, current.problem.objective.chart.place.dtype
    scale, *others = problem.scales.searched
    eq, ineq = (point.multipliers * scale / problem.scales.plain).to(dtype).split(point.sizes[1:3])
    totals = [c.weight.sum() * scale / s for c, s in zip(point.cases[1:], others, strict=True)]
    duals = current.state.duals + (current.direction.duals if len(point.x) else 0)
    lower, upper = (problem.variables.multipliers(side.clamp_min(0) * scale) for side in duals)
    for_all = torch.stack(totals).to(dtype) if totals else eq[:0]
    return {"eq": eq, "ineq": ineq, "for_all": for_all, "lower": lower, "upper": upper}


def _details(current: Iterate, status: Status, violators: tuple[Tensor, ...]) -> str:
    """Which function is to blame, and for which y."""
    maximizers, fault = current.problem.maximizers, current.state.checks.fault
    text = f" {fault}" if fault and status not in SUCCESS else ""
    if current.skipped and status in SUCCESS:
        text += f" Skipped: {current.skipped}."
    for maximizer in maximizers:
        if maximizer.undefined is not None:
            where = describe_undefined(maximizer)
            text += f" {maximizer.function.name} is not finite for {where}."
        if not maximizer.saturated:
            text += (
                f" The last search for the worst case of {maximizer.function.name} ended while it "
                "was still finding new maxima, so a worse case may exist: raise effort."
            )
    for maximizer, cases, y in zip(
        maximizers[1:], current.state.point.cases[1:], violators, strict=True
    ):
        excess = float(cases.value[0])
        if status is Status.INFEASIBLE and excess > current.settings.tol:
            shown = ", ".join(f"{entry:.6g}" for entry in y.flatten()[:_SHOWN].tolist())
            text += f" {maximizer.function.name} is broken by {excess:.3g} at y = ({shown})."
    return text
