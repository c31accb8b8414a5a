"""The layout of a checkpoint, version 1: a run's whole state as plain data, and back.

Every stored key is spelled out here. Changing one needs a new version and a migration.
"""

from typing import Any

import torch
from torch import Tensor

from torchmmx._identity import SAME_DATA, Description, another_problem, difference
from torchmmx._inner import Cases, Maximizer, RowWise
from torchmmx._sets import Place

from .problem import Basis, Point, Problem, Scales, SparseRows
from .result import Record
from .state import Checks, Progress, SearchSchedule, Settings, State, Stuck
from .step import (
    DenseCurvature,
    LimitedCurvature,
    Restoration,
    SeparableCurvature,
    StepControl,
    SubspaceCurvature,
)

Saved = dict[str, Any]  # tensors, numbers, strings, and lists, tuples and dicts of them

_PARTS = {"problem", "state", "scales", "origin", "scale", "generator", "functions", "history"}
_HISTORY_COLUMNS = (
    "iteration value kkt_error violation barrier penalty primal_step dual_step maximizers f_calls "
    "seconds event"
)
# Stored as {"kind": name, key: value, ...}, where each key is also an attribute of the class.
# One that is None is left out.
_RECORDS: dict[str, tuple[type, str]] = {
    "Basis": (Basis, "triangle order mixed"),
    "Checks": (Checks, "whitened_at fruitless kink_tests fault"),
    "Cases": (Cases, "u value weight peak idle blur doubt memory"),
    "DenseCurvature": (DenseCurvature, "matrix fresh"),
    "LimitedCurvature": (LimitedCurvature, "pairs middle size capacity"),
    "Point": (
        Point,
        "x cases plain multipliers sizes levels violations value infeasibility jacobian skipped "
        "age",
    ),
    "SeparableCurvature": (SeparableCurvature, "general diagonal trusted"),
    "SparseRows": (SparseRows, "row column value shape"),
    "SubspaceCurvature": (SubspaceCurvature, "basis matrix size fresh"),
    "Scales": (Scales, "searched plain"),
}
# The attribute that holds a stored key, where the two are spelled differently.
_ATTRIBUTES = {"blur": "position_error", "doubt": "value_error", "kink_tests": "failed_kink_tests"}

_SAME_VALUE = 1e-4  # relative; an adaptive integrator's values depend a little on their batch
_SAME_DIGITS = 0.4  # the share of a coarse dtype's digits that must agree
_NEAR_ZERO = 1e-2  # of a function's scale, below which its values are compared absolutely
_NOISE_MARGIN = 1e4  # a function's declared noise is typical, not a bound


class UnusableSnapshotError(ValueError):
    """The snapshot is incomplete, or was taken of a different problem."""


def _other_problem(why: str) -> UnusableSnapshotError:
    return UnusableSnapshotError(f"it belongs to another problem ({why})")


def snapshot(problem: Problem, settings: Settings, state: State, history: list[Record]) -> Saved:
    columns = _HISTORY_COLUMNS.split()
    return {
        "problem": _outline(problem, settings),
        **warm_start(problem, state),
        "generator": problem.generator.get_state(),
        "functions": [_function_state(maximizer) for maximizer in problem.maximizers],
        **({} if problem.eq.may_be_linear else {"curved_eq": True}),
        **({} if problem.ineq.may_be_linear else {"curved_ineq": True}),
        "history": [[getattr(record, key) for key in columns] for record in history],
    }


def warm_start(problem: Problem, state: State) -> Saved:
    """The iterate and its scaling: the part of a snapshot from which another run can begin."""
    basis = problem.variables.basis
    return {
        **({} if basis is None else {"basis": _packed(basis)}),
        "state": _packed_state(state),
        "scales": _packed(problem.scales),
        "origin": problem.variables.origin,
        "scale": problem.variables.scale,
    }


def load_warm_start(problem: Problem, saved: Saved) -> State:
    """Give `problem` the saved scaling, and return the saved iterate."""
    place = problem.objective.chart.place
    basis = _unpacked(saved.get("basis"), place)
    problem.variables.set(place.put(saved["origin"]), place.put(saved["scale"]), basis)
    problem.scales = _unpacked(saved["scales"], place)
    return _unpacked_state({key: _unpacked(v, place) for key, v in saved["state"].items()})


def resume(problem: Problem, settings: Settings, saved: Saved) -> tuple[State, list[Record]]:
    """Put `problem` back as it was, after checking that it is the same problem."""
    outline = _outline(problem, settings)
    if not (saved.keys() >= _PARTS and saved["problem"].keys() >= outline.keys()):
        raise UnusableSnapshotError("it is damaged")
    if part := difference(outline, saved["problem"], rtol=SAME_DATA):
        raise UnusableSnapshotError(another_problem(part))
    state = load_warm_start(problem, saved)
    _load_functions(problem, saved["functions"])
    _check_values(problem, state.point)
    _load_functions(problem, saved["functions"])  # the check disturbs counters and warm starts
    problem.eq.may_be_linear = not saved.get("curved_eq")
    problem.ineq.may_be_linear = not saved.get("curved_ineq")
    problem.generator.set_state(saved["generator"].cpu())
    columns = _HISTORY_COLUMNS.split()
    return state, [Record(**dict(zip(columns, row, strict=True))) for row in saved["history"]]


def _packed_state(state: State) -> Saved:
    return {
        "kind": "State",
        "point": _packed(state.point),
        "duals": state.duals,
        "curvature": _packed(state.curvature),
        "best": _packed(state.best),
        "first_value": state.first_value,
        "mu": state.mu,
        "penalty": state.control.penalty,
        "radius": state.control.radius,
        "shift": state.control.shift,
        "least_penalty": state.control.least_penalty,
        "watching": state.control.watchdog,
        "restoring": state.restoration.target,
        "damping": state.restoration.damping,
        "crawling": state.restoration.futile_steps,
        "gains": state.progress.gains,
        "least_error": state.progress.least_error,
        "stuck": str(state.progress.stuck or ""),
        "restarted_at": state.progress.restarted_at,
        "nudges": state.progress.perturbations,
        "escapes": state.progress.escapes,
        "unsearched": state.schedule.steps,
        "searched_extent": state.schedule.extent,
        **({} if state.checks == Checks() else {"checks": _packed(state.checks)}),
    }


def _unpacked_state(s: Saved) -> State:
    """The inverse of `_packed_state`. A key that older files lack has a default."""
    stuck = Stuck(s["stuck"]) if s["stuck"] else None
    return State(
        **{key: s[key] for key in ("point", "duals", "curvature", "best", "first_value", "mu")},
        control=StepControl(
            s["penalty"], s["radius"], s["shift"], s["watching"], s.get("least_penalty", 0.0)
        ),
        restoration=Restoration(s["restoring"], s["damping"], s["crawling"]),
        progress=Progress(
            s["gains"],
            s.get("least_error", torch.inf),
            stuck,
            s["restarted_at"],
            s["nudges"],
            s.get("escapes", 0),
        ),
        schedule=SearchSchedule(s["unsearched"], s["searched_extent"]),
        checks=s.get("checks", Checks()),
    )


def _load_functions(problem: Problem, saved: list[Saved]) -> None:
    for maximizer, own in zip(problem.maximizers, saved, strict=True):
        maximizer.function.calls = own["calls"]
        maximizer.function.rows.batched = own["batched"]
        maximizer.by_differences = own.get("by_differences", False)
        maximizer.sentinels = problem.objective.chart.place.put(own["scouts"])
        if isinstance(maximizer.function.f, RowWise):
            maximizer.function.f.load_state_dict(own["warm_starts"])


def _function_state(maximizer: Maximizer) -> Saved:
    function = maximizer.function
    return {
        "calls": function.calls,
        "batched": function.rows.batched,
        "by_differences": maximizer.by_differences,
        "scouts": maximizer.sentinels,
        "warm_starts": function.f.state_dict() if isinstance(function.f, RowWise) else {},
    }


def _outline(problem: Problem, settings: Settings) -> Description:
    """What must be the same for a saved state to fit the problem at all."""
    layout = problem.variables.layout
    charts = [maximizer.chart for maximizer in problem.maximizers]
    return {
        "the shape of x": [[str(key), *tensor.shape] for key, tensor in layout.tensors.items()],
        "the bounds": [problem.variables.lower, problem.variables.upper],
        "the sets": [[chart.kind, *chart.outline()] for chart in charts],
        "minimax or maximin": problem.objective.function.sign,
        "the method": settings.exchange,
    }


def _check_values(problem: Problem, point: Point) -> None:
    """Refuse a problem whose functions do not give the saved values at the saved point.

    This also covers files without a stamp of their problem, and a change far from its probe.
    """
    rtol = max(_SAME_VALUE, problem.eps**_SAME_DIGITS)
    searched = zip(problem.maximizers, point.cases, problem.scales.searched, strict=True)
    for maximizer, cases, scale in searched:
        function = maximizer.function
        # A file of the first release says nothing of a Box's ineq, but it holds points of the set.
        inside = maximizer.chart.face(cases.u, torch.zeros_like(cases.u)).retract(cases.u)
        if not _within(inside, cases.u, rtol):
            raise _other_problem(f"its worst cases lie outside the set of {function.name}")
        noise = _NOISE_MARGIN * maximizer.noise(0)
        allowed = rtol * (cases.value.abs() + _NEAR_ZERO * scale) + noise
        if not _within(function.values(point.x, cases.u), cases.value, allowed):
            raise _other_problem(f"{function.name} has other values at the saved point")
    plain = torch.cat([problem.eq.values(point.x), problem.ineq.values(point.x)])
    allowed = rtol * (point.plain.abs() + _NEAR_ZERO * problem.scales.plain)
    if not _within(plain, point.plain, allowed):
        raise _other_problem("eq or ineq has other values at the saved point")


def _within(now: Tensor, saved: Tensor, allowed: Tensor | float) -> bool:
    return now.shape == saved.shape and bool(((now - saved).abs() <= allowed).all())


def _packed(value: object) -> object:
    """`value`, with each of the `_RECORDS` in it as a dict."""
    for name, (kind, keys) in _RECORDS.items():
        if type(value) is kind:
            parts = {
                key: _packed(getattr(value, _ATTRIBUTES.get(key, key))) for key in keys.split()
            }
            return {"kind": name, **{key: v for key, v in parts.items() if v is not None}}
    return tuple(map(_packed, value)) if isinstance(value, tuple) else value


def _unpacked(value: object, place: Place) -> Any:
    if isinstance(value, dict):
        kind, keys = _RECORDS[value["kind"]]
        stored = {key: _unpacked(value[key], place) for key in keys.split() if key in value}
        return kind(**{_ATTRIBUTES.get(key, key): part for key, part in stored.items()})
    if isinstance(value, Tensor):
        return place.put(value) if value.is_floating_point() else value.to(place.device)
    return tuple(_unpacked(entry, place) for entry in value) if isinstance(value, tuple) else value
