"""The checkpoint of a design run: its finished stages, and the state of the solve under way.

A stage depends only on the problem, the seed and the stages before it, and starts with fresh
engines. A resumed run therefore reads what is finished and goes on exactly as an unbroken one.

The stored state is a dict of plain data. Files outlive releases, so no name here may change:

    "problem"   what tells this problem from another: see `_fingerprint`
    "solver"    {stage: the solver's own state}, for the solve under way
    "finished"  {stage: its outcome}, where N is the number of a start or of all starts:
        "anchors"            the local designs of a standardized criterion
        "start 1"            (x, whether it is worth solving)
        "start N, round K"   a `RoundState`
        "parent", "solve N", "polish N", "adjoint N"
                             a `SolveState`, or {} if the start could not be integrated
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, NotRequired, TypedDict, TypeVar

import torch
from torch import Tensor

from torchmmx._inner import ranks
from torchmmx._monitor import CheckpointFile, unusable
from torchmmx._ode import FASTEST
from torchmmx._solver import Record

from .._problem import Study, from_cube, seeded
from .._search import Population, even_design

T = TypeVar("T")

_MODEL = "the model, noise or prior"

# Stored fingerprints were made with this integration tolerance and this many thetas. The match
# allows for the integration error of another engine or machine.
_TOLERANCE, _THETAS, _MATCH = 1e-7, 16, 1e-5

_RECORD_FIELDS = (
    "iteration", "value", "kkt_error", "violation", "barrier", "penalty", "primal_step",
    "dual_step", "maximizers", "f_calls", "seconds", "event", "x", "points", "values",
)  # fmt: skip

RoundState = list[Any]
"""The tensors of a `Population`, and last the row of the round's record."""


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


def record_to_row(record: Record) -> list[object]:
    return [getattr(record, name) for name in _RECORD_FIELDS]


def record_from_row(row: Sequence[Any]) -> Record:
    return Record(**dict(zip(_RECORD_FIELDS, row, strict=False)))


def round_to_state(population: Population, record: Record) -> RoundState:
    return [*population, record_to_row(record)]


def round_from_state(state: RoundState, like: Tensor) -> tuple[Population, Record]:
    return Population(*(tensor.to(like) for tensor in state[:-1])), record_from_row(state[-1])


class Checkpoint:
    """Also the solver's `Store`, which keeps the solver's state inside the same atomic file."""

    def __init__(
        self, path: str | os.PathLike[str] | None, study: Study, distributed: bool
    ) -> None:
        self.file = None if path is None else CheckpointFile(path, kind="design")
        self.distributed, self._stage = distributed, ""
        self._state: dict[str, Any] = {"finished": {}, "solver": {}}
        if self.file is None:
            return
        saved = ranks.from_first(self.file.load, distributed)
        problem = _fingerprint(study, FASTEST)
        if saved is not None and _difference(problem, saved["problem"]) == _MODEL:
            # Collocation may have written the file, and engines differ in entries close to zero.
            problem = _fingerprint(study, "collocation")
        if saved is not None and (differs := _difference(problem, saved["problem"])):
            raise unusable(self, f"it belongs to another problem (it differs in {differs})")
        self._state = saved or self._state | {"problem": problem}

    def __str__(self) -> str:
        return str(self.file)

    def once(self, stage: str, compute: Callable[[], T]) -> T:
        """The outcome of a stage, as plain data. `compute` runs unless the stage is finished."""
        if stage not in self._state["finished"]:
            self.finish(stage, compute())
        return self._state["finished"][stage]

    def enter(self, stage: str) -> Any:
        """Make this the stage whose solver state is loaded and saved. Its outcome, if finished."""
        self._stage = stage
        return self._state["finished"].get(stage)

    def finish(self, stage: str, outcome: object) -> None:
        self._state["finished"][stage] = self.agreed(outcome)
        self._state["solver"].pop(stage, None)
        self._write()

    def agreed(self, value: T) -> T:
        """The first rank's value. All compute it, but rounding and clocks differ between them."""
        return ranks.from_first(lambda: value, self.distributed)

    def load(self) -> dict[str, Any] | None:
        return self._state["solver"].get(self._stage)

    def save(self, state: dict[str, Any]) -> None:
        self._state["solver"] = {self._stage: state}
        self._write()

    def _write(self) -> None:
        if self.file is not None and (not self.distributed or ranks.is_first()):
            self.file.save(self._state)


def _fingerprint(study: Study, engine: str) -> dict[str, object]:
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
        "the criterion": [*vars(study.criterion).values()],
        "the set of theta": study.sample(_THETAS, seeded(0)).cpu(),
        _MODEL: rows[0].norm(dim=0).cpu(),
    }


def _difference(now: dict[str, object], saved: dict[str, object]) -> str | None:
    return next((name for name, value in now.items() if not _same(value, saved.get(name))), None)


def _same(now: object, saved: Any) -> bool:
    if not isinstance(now, Tensor):
        return bool(now == saved)
    return now.shape == saved.shape and now.allclose(saved, rtol=_MATCH, atol=0, equal_nan=True)
