"""Finished designs, and their layout as plain dicts and lists, which design.json stores."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmmx._arguments import as_number, as_numbers, whole

from .blocks import HORIZON, SAMPLES, WEIGHTS, Key, dose_key
from .variables import DOSE_PARTS

_DYNAMIC_KEYS = ("sample_times", "initial", "controls", "horizon", "doses")
_STATIC_KEYS = ("points", "weights")
_PROFILE_KEYS = ("levels", "switch_times")

_MISSPELLING_RATIO = 0.7
"""difflib's similarity from which a key counts as misspelt: "samples" does, for "sample_times"."""


@dataclass(frozen=True, eq=False)
class Design:
    """The schedule of a dynamic experiment. What the experiment fixes may be left out.

    `sample_times` is a tensor, or a dict with one for each response that has its own times.
    `controls` maps each name to {"levels": tensor, "switch_times": tensor}. `doses` has a dict for
    each `Dose` of the experiment, with those of "amount", "duration" and "lag" that are numbers.
    Lists are accepted for tensors, and the sample times are put in order.
    """

    sample_times: Any = None
    initial: Mapping[str, float] = field(default_factory=dict)
    controls: Mapping[str, Mapping[str, Tensor]] = field(default_factory=dict)
    horizon: float | None = None
    doses: Sequence[Mapping[str, float]] = ()

    def __post_init__(self) -> None:
        initial = {
            name: as_number(value, f"initial.{name}")
            for name, value in _mapping("initial", self.initial).items()
        }
        controls = {
            name: _profile(f"controls.{name}", profile)
            for name, profile in _mapping("controls", self.controls).items()
        }
        times: Tensor | dict[str, Tensor] | None = None
        if isinstance(self.sample_times, Mapping):
            times = {n: _times(f"sample_times.{n}", t) for n, t in self.sample_times.items()}
        elif self.sample_times is not None:
            times = _times("sample_times", self.sample_times)
        if not isinstance(self.doses, (list, tuple)):
            raise TypeError('doses must be a list with a dict for each dose, like [{"amount": 70}]')
        doses = tuple(_dose(index, dose) for index, dose in enumerate(self.doses))
        horizon = None if self.horizon is None else as_number(self.horizon, "horizon")
        # The class is frozen, so the converted fields are written past its __setattr__.
        vars(self).update(
            sample_times=times, initial=initial, controls=controls, horizon=horizon, doses=doses
        )


@dataclass(frozen=True, eq=False)
class StaticDesign:
    """Settings of a static experiment's inputs, and the share of the runs that each one gets."""

    points: Mapping[str, Tensor]
    weights: Tensor

    def __post_init__(self) -> None:
        weights = _vector("weights", self.weights)
        points = {
            name: _vector(f"points.{name}", column)
            for name, column in _mapping("points", self.points).items()
        }
        if not len(weights) or any(len(column) != len(weights) for column in points.values()):
            raise ValueError("points and weights must have the same number of entries, at least 1")
        vars(self).update(points=points, weights=weights)

    def counts(self, runs: int) -> Tensor:
        """Whole numbers of runs for the points, by Pukelsheim and Rieder's efficient rounding."""
        weights = self.weights.tolist()
        support = [index for index, weight in enumerate(weights) if weight > 0]
        # With fewer runs than points, the heaviest points are kept.
        support = sorted(support, key=lambda index: -weights[index])[: whole(runs, "runs", 1)]
        # Adams's apportionment: start from counts that cannot be too high, at least one for each
        # point. Then give each further run to the point with the fewest runs for its weight.
        multiplier = (runs - len(support)) / sum(weights[index] for index in support)
        counts = {index: max(1, int(multiplier * weights[index])) for index in support}
        for _ in range(runs - sum(counts.values())):
            counts[min(support, key=lambda index: counts[index] / weights[index])] += 1
        listed = [counts.get(index, 0) for index in range(len(weights))]
        return torch.tensor(listed, device=self.weights.device)


AnyDesign = Design | StaticDesign
Designs = AnyDesign | Mapping[str, object] | Sequence[AnyDesign | Mapping[str, object]]


def as_designs(given: object) -> tuple[AnyDesign, ...]:
    """One design for each experiment, from designs or from dicts laid out like design.json."""
    if isinstance(given, Mapping) and "experiments" in given:
        given = given["experiments"]
        if not isinstance(given, (list, tuple)) or not given:
            raise ValueError("experiments must be a list with one design for each experiment")
    return tuple(map(_as_design, given if isinstance(given, (list, tuple)) else [given]))


def _as_design(given: object) -> AnyDesign:
    if isinstance(given, (Design, StaticDesign)):
        return given
    if not isinstance(given, Mapping):
        raise TypeError(
            f"a design must be a Design, a StaticDesign or a dict, not {type(given).__name__}"
        )
    static = "sample_times" not in given and any(key in given for key in _STATIC_KEYS)
    keys = _STATIC_KEYS if static else _DYNAMIC_KEYS
    _refuse_misspelt(given, keys)
    parts: dict[str, Any] = {key: given[key] for key in keys if key in given}
    if not static:
        return Design(**parts)
    # A single point has all the weight, and an input that the experiment fixes needs no points.
    return StaticDesign(parts.get("points", {}), parts.get("weights", [1.0]))


def _refuse_misspelt(given: Mapping[str, object], keys: Sequence[str]) -> None:
    """Other keys are the user's notes, unless they look like one that the design lacks. Since a
    fixed value may be left out, a misspelt key would otherwise pass for a choice of that value."""
    lacking = [key for key in keys if key not in given]
    for key, value in given.items():
        if key in (*keys, "format", "version"):
            continue
        if close := difflib.get_close_matches(str(key).lower(), lacking, 1, _MISSPELLING_RATIO):
            raise ValueError(f"a design has no key {key!r}; did you mean {close[0]!r}?")
        # Without "sample_times" or "points", any key that holds more than text may be meant for it.
        if keys[0] in lacking and not isinstance(value, str):
            raise ValueError(
                f'a design has no key {key!r}; it needs the key "sample_times", or the keys '
                '"points" and "weights", for times or points that it sets'
            )


def as_dict(design: AnyDesign) -> dict[str, Any]:
    """The design in the layout of design.json, whose keys keep this order."""
    if isinstance(design, StaticDesign):
        return {"points": _lists(design.points), "weights": design.weights.tolist()}
    document: dict[str, Any] = {"initial": dict(design.initial)}
    if (times := design.sample_times) is not None:
        document["sample_times"] = _lists(times) if isinstance(times, Mapping) else times.tolist()
    document["controls"] = {name: _lists(profile) for name, profile in design.controls.items()}
    if design.horizon is not None:
        document["horizon"] = design.horizon
    if design.doses:
        document["doses"] = [dict(dose) for dose in design.doses]
    return document


def entries(design: AnyDesign) -> dict[Key, list[float]]:
    """The numbers that a design sets, by block."""
    found: dict[Key, list[float]] = {}
    if isinstance(design, StaticDesign):
        for name, column in design.points.items():
            found["points", name] = column.tolist()
        found[WEIGHTS] = design.weights.tolist()
        return found
    if isinstance(design.sample_times, Mapping):
        for name, times in design.sample_times.items():
            found[*SAMPLES, name] = times.tolist()
    elif design.sample_times is not None:
        found[SAMPLES] = design.sample_times.tolist()
    for index, dose in enumerate(design.doses):
        for part, value in dose.items():
            found[dose_key(index, part)] = [value]
    for name, value in design.initial.items():
        found["initial", name] = [value]
    for name, profile in design.controls.items():
        for part, numbers in profile.items():
            found["controls", name, part] = numbers.tolist()
    if design.horizon is not None:
        found[HORIZON] = [design.horizon]
    return found


def _lists(tensors: Mapping[str, Tensor]) -> dict[str, list[float]]:
    return {name: tensor.tolist() for name, tensor in tensors.items()}


def _times(name: str, value: object) -> Tensor:
    if not len(times := _vector(name, value)):
        raise ValueError(f"{name} is empty; a design needs at least one sample")
    return times.sort().values


def _dose(index: int, dose: object) -> dict[str, float]:
    name = f"doses.{index + 1}"
    given = _mapping(name, dose)
    if unknown := [part for part in given if part not in DOSE_PARTS]:
        raise ValueError(f"{name} sets {unknown}, but a design can set only {list(DOSE_PARTS)}")
    return {part: as_number(value, f"{name}.{part}") for part, value in given.items()}


def _profile(name: str, profile: object) -> dict[str, Tensor]:
    given = _mapping(name, profile)
    if unknown := [key for key in given if key not in _PROFILE_KEYS]:
        raise ValueError(f"{name} sets {unknown}, but a control has only {list(_PROFILE_KEYS)}")
    keys = [key for key in _PROFILE_KEYS if key in given]
    return {key: _vector(f"{name}.{key}", given[key]) for key in keys}


def _mapping(name: str, value: object) -> Mapping[str, object]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must map names to values, but is a {type(value).__name__}")
    return value


def _vector(name: str, value: object) -> Tensor:
    device = value.device if isinstance(value, Tensor) else torch.device("cpu")
    return torch.tensor(as_numbers(value, name), dtype=torch.float64, device=device)
