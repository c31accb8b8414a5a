"""A run's whole state as plain data (tensors, numbers, strings, lists and dicts), and back."""

from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import Cases, Maximizer, RowWise
from torchmmx._sets import Place

from .curvature import DenseCurvature, LimitedCurvature
from .point import Point
from .problem import Problem, Scales
from .record import Record
from .state import Settings, State

# The field names of these classes are part of the checkpoint format.
_KINDS = {
    kind.__name__: kind for kind in (Cases, DenseCurvature, LimitedCurvature, Point, Scales, State)
}


_PARTS = {"problem", "state", "scales", "origin", "scale", "generator", "functions", "history"}


class UnusableSnapshotError(ValueError):
    """The snapshot is incomplete, or was taken of a different problem."""


def _other_problem(why: str) -> UnusableSnapshotError:
    return UnusableSnapshotError(f"it belongs to another problem ({why})")


def snapshot(
    problem: Problem, settings: Settings, state: State, history: list[Record]
) -> dict[str, Any]:
    return {
        "problem": _outline(problem, settings),
        "state": _packed(state),
        "scales": _packed(problem.scales),
        "origin": problem.variables.origin,
        "scale": problem.variables.scale,
        "generator": problem.generator.get_state(),
        "functions": [_function_state(maximizer) for maximizer in problem.maximizers],
        "history": [list(vars(record).values())[:-3] for record in history],
    }


def resume(
    problem: Problem, settings: Settings, saved: dict[str, Any]
) -> tuple[State, list[Record]]:
    """Put `problem` back as it was, after checking that it is the same problem."""
    if not saved.keys() >= _PARTS:
        raise UnusableSnapshotError("it is damaged")
    for name, now in _outline(problem, settings).items():
        if not _same(now, saved["problem"][name]):
            raise _other_problem(f"it differs in {name}")
    place = problem.objective.chart.place
    problem.variables.set(place.put(saved["origin"]), place.put(saved["scale"]))
    problem.scales = _unpacked(saved["scales"], place)
    state: State = _unpacked(saved["state"], place)
    for check in (True, False):  # the check disturbs counters and warm starts, so load them again
        for maximizer, own in zip(problem.maximizers, saved["functions"], strict=True):
            maximizer.function.calls, maximizer.scouts = own["calls"], place.put(own["scouts"])
            maximizer.function.rows.batched = own["batched"]
            if isinstance(maximizer.function.f, RowWise):
                maximizer.function.f.load_state_dict(own["warm_starts"])
        if check:
            _check_values(problem, state.point)
    problem.generator.set_state(saved["generator"].cpu())
    return state, [Record(*row) for row in saved["history"]]


def _function_state(maximizer: Maximizer) -> dict[str, Any]:
    function = maximizer.function
    return {
        "calls": function.calls,
        "batched": function.rows.batched,
        "scouts": maximizer.scouts,
        "warm_starts": function.f.state_dict() if isinstance(function.f, RowWise) else {},
    }


def _outline(problem: Problem, settings: Settings) -> dict[str, Any]:
    layout, charts = problem.variables.layout, [m.chart for m in problem.maximizers]
    return {
        "the shape of x": [[str(key), *tensor.shape] for key, tensor in layout.tensors.items()],
        "the bounds": [problem.variables.lower, problem.variables.upper],
        "the sets": [[chart.kind, *chart.outline()] for chart in charts],
        "minimax or maximin": problem.objective.function.sign,
        "the method": settings.exchange,
    }


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        like = isinstance(b, Tensor) and a.shape == b.shape
        return like and torch.allclose(a.cpu().double(), b.cpu().double(), rtol=1e-6, atol=0)
    if isinstance(a, list):
        return isinstance(b, list) and len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b)


def _check_values(problem: Problem, point: Point) -> None:
    """Functions cannot be compared, but their values at the saved point can."""
    digits = max(1e-4, torch.finfo(problem.objective.chart.place.dtype).eps ** 0.4)
    for m, cases, scale in zip(
        problem.maximizers, point.cases, problem.scales.searched, strict=True
    ):
        allowed = digits * (cases.value.abs() + 1e-2 * scale) + 1e4 * m.noise(0)
        # An adaptive integrator's values depend a little on the batch that they are part of.
        if not ((m.function.values(point.x, cases.u) - cases.value).abs() <= allowed).all():
            raise _other_problem(f"{m.function.name} has other values at the saved point")
    plain = torch.cat([problem.eq.values(point.x), problem.ineq.values(point.x)])
    allowed = digits * (point.plain.abs() + 1e-2 * problem.scales.plain)
    if plain.shape != point.plain.shape or not ((plain - point.plain).abs() <= allowed).all():
        raise _other_problem("eq or ineq has other values at the saved point")


def _packed(value: Any) -> Any:
    if is_dataclass(value):
        fields = {name: _packed(entry) for name, entry in vars(value).items()}
        return {"kind": type(value).__name__, **fields}
    return tuple(map(_packed, value)) if isinstance(value, tuple) else value


def _unpacked(value: Any, place: Place) -> Any:
    if isinstance(value, dict):
        fields = {name: _unpacked(entry, place) for name, entry in value.items() if name != "kind"}
        return _KINDS[value["kind"]](**fields)
    if isinstance(value, Tensor):
        return place.put(value) if value.is_floating_point() else value.to(place.device)
    return tuple(_unpacked(entry, place) for entry in value) if isinstance(value, tuple) else value
