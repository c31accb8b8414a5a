"""The checkpoint of a design run: its finished stages, and the state of the solve under way.

A stage depends only on the problem, the seed and the stages before it, and starts with fresh
engines. A resumed run therefore reads what is finished and goes on exactly as an unbroken one.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import torch

from torchmmx._inner import ranks
from torchmmx._monitor import CheckpointFile, unusable
from torchmmx._ode import FASTEST

from .._problem import Study, from_cube, seeded
from .._search import even_design

_MODEL = "the model, noise or prior"


class Journal:
    """Also the solver's `Store`, which keeps the solver's state inside the same atomic file."""

    def __init__(
        self, path: str | os.PathLike[str] | None, study: Study, distributed: bool
    ) -> None:
        self.file = None if path is None else CheckpointFile(path, kind="design")
        self.distributed, self.stage = distributed, ""
        self.state: dict[str, Any] = {"finished": {}, "solver": {}}
        if self.file is None:
            return
        saved = ranks.from_first(self.file.load, distributed)
        outline = _outline(study, FASTEST)
        if saved is not None and _difference(outline, saved["problem"]) == _MODEL:
            # Collocation may have written the file, and engines differ in entries that are noise.
            outline = _outline(study, "collocation")
        if saved is not None and (differs := _difference(outline, saved["problem"])):
            raise unusable(self, f"it belongs to another problem (it differs in {differs})")
        self.state = saved or self.state | {"problem": outline}

    def __str__(self) -> str:
        return str(self.file)

    def once(self, stage: str, compute: Callable[[], Any]) -> Any:
        """The outcome of a stage, as plain data. `compute` runs unless the stage is finished."""
        if stage not in self.state["finished"]:
            self.finish(stage, compute())
        return self.state["finished"][stage]

    def finished(self, stage: str) -> Any:
        """The outcome of a finished stage. If it is None, the stage becomes the current one."""
        self.stage = stage
        return self.state["finished"].get(stage)

    def finish(self, stage: str, outcome: Any) -> None:
        self.state["finished"][stage] = self.agreed(outcome)
        self.state["solver"].pop(stage, None)
        self._write()

    def agreed(self, value: Any) -> Any:
        """The first rank's value. All compute it, but rounding and clocks differ between them."""
        return ranks.from_first(lambda: value, self.distributed)

    def load(self) -> dict[str, Any] | None:
        return self.state["solver"].get(self.stage)

    def save(self, state: dict[str, Any]) -> None:
        self.state["solver"] = {self.stage: state}
        self._write()

    def _write(self) -> None:
        if self.file is not None and (not self.distributed or ranks.is_first()):
            self.file.save(self.state)


def _outline(study: Study, engine: str) -> dict[str, Any]:
    """What tells this problem from another. Models are compared by their sensitivities."""
    layout = study.layout
    values = layout.unpack(from_cube(layout, even_design(layout)))
    with torch.no_grad():
        rows = study.sensitivities(engine, 1e-7)(values, study.nominal[None])
    limits = [getattr(experiment, "limits", None) for experiment in study.experiments]
    return {
        "its limits": repr(
            [(s.block.key, s.block.lower, s.block.upper, s.block.gaps) for s in layout.slots]
        ),
        "the limits on states": repr(limits),
        "the criterion": [*vars(study.criterion).values()],
        "the set of theta": study.sample(16, seeded(0)).cpu(),
        _MODEL: rows[0].norm(dim=0).cpu(),
    }


def _difference(now: dict[str, Any], saved: dict[str, Any]) -> str | None:
    return next((name for name, value in now.items() if not _same(value, saved.get(name))), None)


def _same(now: Any, saved: Any) -> bool:
    if not isinstance(now, torch.Tensor):
        return bool(now == saved)
    return now.shape == saved.shape and now.allclose(saved, rtol=1e-5, atol=0, equal_nan=True)
