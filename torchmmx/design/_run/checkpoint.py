"""The checkpoint of a design run: its finished stages, and the state of the solve under way.

A stage depends only on the problem, the seed and the stages before it, and starts with fresh
engines. A resumed run therefore reads what is finished and goes on exactly as an unbroken one.

The stored state is a dict of plain data. Files outlive releases, so no name here may change:

    "problem"   what tells this problem from another: see `_fingerprint`
    "parts"     the same, argument by argument: see `_parts`. The first release lacks it.
    "solver"    {stage: the solver's own state}, for the solve under way
    "finished"  {stage: its outcome}, where N is the number of a start or of all starts:
        "anchors"            the local designs of a standardized criterion
        "start 1"            (x, whether it is worth solving)
        "start N, hop K"     a `RoundState` with the tensors of a `Pool`; K is 0 for the race
        "start N, round K"   a `RoundState` of the first two releases' search, from K = 1. Its
                             tensors are the best designs z of the finished generations, an archive
                             of scenarios, the present designs z, their scenarios, and scores.
        "start N, addition K"
                             x with the points that a static design lacks, or None
        "parent", "solve N", "solve N, addition K", "polish N", "adjoint N"
                             a `SolveState`, or {} if the start could not be integrated
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NotRequired, TypedDict, TypeVar

import torch
from torch import Tensor

from torchmmx._identity import (
    Description,
    another_problem,
    describe,
    difference,
    require_no_difference,
    tabulate_cut,
    values_of,
)
from torchmmx._monitor import CheckpointFile, unusable
from torchmmx._ode import FASTEST
from torchmmx._ranks import Group
from torchmmx._sets import UncertaintySet
from torchmmx._solver import Record

from .._describe import placed
from .._problem import Study, from_cube, seeded
from .._search import even_design

T = TypeVar("T")

_MODEL = "the model, noise or prior"

# Stored fingerprints were made with these two, which therefore must not change.
_TOLERANCE = 1e-7  # of the integration
_THETAS = 16  # in the sample of the set

_MATCH = 1e-5  # relative; it allows for the integration error of another engine or machine

# The fields of an experiment that `_parts` leaves to `_fingerprint`.
_SEEN_IN_SENSITIVITIES = ("model", "observe")

_RECORD_FIELDS = (
    "iteration", "value", "kkt_error", "violation", "barrier", "penalty", "primal_step",
    "dual_step", "maximizers", "f_calls", "seconds", "event", "x", "points", "values",
)  # fmt: skip

RoundState = list[Any]
"""The tensors that a round of a search left, and last the row of its record."""


class SolveState(TypedDict):
    x: Tensor
    score: float
    worst: Tensor
    violation: float
    kkt_error: float
    status: str
    engine: str | None
    history: list[list[object]]  # a row for each record
    legacy: NotRequired[dict[str, Any] | None]  # `Outcome.warm_start`
    skipped_checks: NotRequired[bool]


def record_to_row(record: Record) -> list[object]:
    return [getattr(record, name) for name in _RECORD_FIELDS]


def record_from_row(row: Sequence[Any]) -> Record:
    return Record(**dict(zip(_RECORD_FIELDS, row, strict=False)))


def round_to_state(tensors: Sequence[Tensor], record: Record) -> RoundState:
    return [*tensors, record_to_row(record)]


def round_from_state(state: RoundState, like: Tensor) -> tuple[list[Tensor], Record]:
    return [tensor.to(like) for tensor in state[:-1]], record_from_row(state[-1])


class Checkpoint:
    """Remembers the stages of a run, and writes them to `path` if there is one.

    It is also the solver's `Store`, which keeps the solver's state inside the same atomic file.
    """

    def __init__(self, path: str | os.PathLike[str] | None, group: Group) -> None:
        self.file = None if path is None else CheckpointFile(path, kind="design")
        self._group = group
        self._stage = ""  # the one whose solver state `load` and `save` refer to
        self._own: dict[str, Description] = {}  # "problem" and "parts" of this rank's study
        self._state: dict[str, Any] = {"finished": {}, "solver": {}}

    def open(self, study: Study) -> None:
        """Read the first rank's file, if there is one, and check that it is of this study."""
        if self.file is None and self._group.alone:
            return
        saved = self._group.from_first(lambda: self.file.load() if self.file else None)
        problem = _fingerprint(study, FASTEST)
        parts = _parts(study)
        if saved is not None and _fingerprint_difference(problem, saved["problem"]) == _MODEL:
            # Collocation may have written the file, and engines differ in entries close to zero.
            problem = _fingerprint(study, "collocation")
        self._own = {"problem": problem, "parts": parts}
        if saved is not None and (differs := self._differs_from(saved)):
            raise unusable(self, another_problem(differs))
        self._state = self._own | (saved or self._state)

    def require_same_on_ranks(self) -> None:
        """Raise ValueError unless every rank has opened the first one's study."""
        if not self._group.alone:
            require_no_difference(self._group, self._differs_from(self._group.as_first(self._own)))

    def __str__(self) -> str:
        return str(self.file)

    def once(self, stage: str, compute: Callable[[], T]) -> T:
        """The outcome of a stage, as plain data. `compute` runs unless the stage is finished."""
        if stage not in self._state["finished"]:
            self.finish(stage, compute())
        return self._state["finished"][stage]

    def finished(self, stage: str) -> Any:
        """The outcome of a stage; None unless it is finished."""
        return self._state["finished"].get(stage)

    def has_begun(self, stage: str) -> bool:
        return stage in self._state["finished"] or stage in self._state["solver"]

    def enter(self, stage: str) -> Any:
        """Make this the stage whose solver state is loaded and saved. Its outcome, if finished."""
        self._stage = stage
        return self.finished(stage)

    def finish(self, stage: str, outcome: object) -> None:
        self._state["finished"][stage] = self._group.as_first(outcome)
        self._state["solver"].pop(stage, None)
        self._write()

    def load(self) -> dict[str, Any] | None:
        return self._state["solver"].get(self._stage)

    def save(self, state: dict[str, Any]) -> None:
        self._state["solver"] = {self._stage: state}
        self._write()

    def _differs_from(self, other: dict[str, Any]) -> str | None:
        differs = _fingerprint_difference(self._own["problem"], other["problem"])
        return differs or difference(self._own["parts"], other.get("parts", {}))

    def _write(self) -> None:
        if self.file is not None and self._group.is_first:
            self.file.save(self._state)


def _fingerprint(study: Study, engine: str) -> Description:
    """What tells this problem from another. Models are compared by their sensitivities."""
    layout = study.layout
    values = layout.unpack(from_cube(layout, even_design(layout)))
    with torch.no_grad():
        rows = study.sensitivities(engine, _TOLERANCE)(values, study.nominal[None])
    limits = [getattr(experiment, "limits", None) for experiment in study.experiments]
    return {
        "its limits": repr(
            [(s.block.key, s.block.lower, s.block.upper, s.block.gaps) for s in layout.slots]
        ),
        "the limits on states": repr(limits),
        "the criterion": study.criterion.fingerprint(study.nominal),
        "the set of theta": study.sample(_THETAS, seeded(0)).cpu(),
        _MODEL: rows[0].norm(dim=0).cpu(),
    }


def _parts(study: Study) -> Description:
    """Every attribute of the experiments, the criterion and the set of theta.

    This stores the names of the classes `Criterion` and `Target`, and those of their fields.
    """

    def tabulate(function: Callable[..., Any], owner: object) -> object:
        if isinstance(owner, UncertaintySet):
            return tabulate_cut(study.chart.place, function, owner)
        # Only functions of theta alone give values. The others show in the sensitivities.
        return values_of(lambda: placed(function, study.nominal)(study.nominal[None].clone()))

    parts = {
        "the number of experiments": len(study.experiments),
        "the set of theta": study.theta,
        "the criterion": [study.criterion, study.relative],
        "the prior": values_of(lambda: study.prior_root.mT @ study.prior_root),
    }
    described = {k: v if isinstance(v, Tensor) else describe(v, tabulate) for k, v in parts.items()}
    for number, experiment in enumerate(study.experiments, 1):
        for field in fields(experiment):
            if field.name not in _SEEN_IN_SENSITIVITIES:
                part = getattr(experiment, field.name)
                described[f"{field.name} of experiment {number}"] = describe(part, tabulate)
    return described


def _fingerprint_difference(now: Description, saved: Description) -> str | None:
    # Every release has stored all of these parts, so one that is missing counts as different.
    return difference(now, dict.fromkeys(now) | saved, rtol=_MATCH)
