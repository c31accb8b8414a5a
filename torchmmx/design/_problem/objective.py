"""The criterion as the solver sees it: the f(x, y) of the paper's max-min problem (15)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmmx._inner import RowWise
from torchmmx._ode import Engine

from .._describe import Values, repeated
from .._measure import Dynamics
from .cube import from_cube
from .study import Study

Unpack = Callable[[Tensor], list[Values]]
"""Turns a batch of x into the designs of each experiment."""

ROUGH = 1e-4
"""An integration tolerance that is enough to tell which points are worth a closer look."""

_ROUNDING = 1e-13  # the error of a score that needs no integration


def fixed_design(values: Sequence[Values]) -> Unpack:
    """Stands in for `Layout.unpack` where the design is given and only theta varies."""
    return lambda x: repeated(values, len(x))


class Integrated(RowWise):
    """A function that runs ODE engines, whose warm starts belong in a checkpoint."""

    engines: list[Engine]

    def state_dict(self) -> dict[str, Any]:
        return {"engines": [engine.state_dict() for engine in self.engines]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for engine, saved in zip(self.engines, state["engines"], strict=True):
            engine.load_state_dict(saved)


class Score(Integrated):
    """The criterion of design x at y = theta, times `sign`.

    For a standardized criterion y also holds a reference design, as a point of the unit cube,
    whose score is subtracted. The worst case over y then picks the best design for its theta,
    which gives the worst efficiency, on the scale of the score, with no nested optimisation.
    """

    def __init__(
        self,
        study: Study,
        engine: str,
        tolerance: float | None = None,
        unpack: Unpack | None = None,
        sign: float = 1.0,
    ) -> None:
        self.study = study
        self.unpack = unpack or study.layout.unpack
        self.sign = sign
        self.sensitivities = study.sensitivities(engine, tolerance)
        self.engines = list(self.sensitivities.engines)
        if study.criterion.standardized:
            # Engines start from their last solutions, so the reference designs get their own.
            self.reference = study.sensitivities(engine, tolerance)
            self.engines += self.reference.engines
        for each in self.engines:  # a score lasts for one stage, and no model changes within one
            each.fix_model()
        self.noise = max((engine.tolerance for engine in self.engines), default=_ROUNDING)
        self.undefined_at: Tensor | None = None  # the latest theta that gave NaN

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        theta = y[:, : len(self.study.names)]
        score = self.study.criterion.score(self.sensitivities(self.unpack(x), theta), theta)
        if self.study.criterion.standardized:
            score = score - self.reference_score(y)
        if (undefined := score.isnan()).any():
            self.undefined_at = theta.detach()[undefined][0]
        return score if self.sign > 0 else -score

    def rough(self, x: Tensor, y: Tensor) -> Tensor:
        """The score at a loose tolerance, or at the usual one if that gives NaN. Only the compiled
        engine is loosened: the others would spoil their warm starts.

        This pays on stiff models: `signalling` in experiments.ode.models is slower without it.
        """
        tolerances = [(e, e.tolerance) for e in self.engines if e.name == "compiled"]
        undefined_at = self.undefined_at
        try:
            for engine, tolerance in tolerances:
                engine.tolerance = max(tolerance, ROUGH)
            scores = self(x, y)
        finally:
            for engine, tolerance in tolerances:
                engine.tolerance = tolerance
        if not tolerances or self.undefined_at is undefined_at:
            return scores
        self.undefined_at = undefined_at
        return self(x, y)

    def reference_score(self, y: Tensor) -> Tensor:
        """The reference design's score, or zero if the criterion is not standardized."""
        criterion, layout = self.study.criterion, self.study.layout
        if not criterion.standardized:
            return torch.zeros_like(y[:, 0])
        count = len(self.study.names)
        designs = layout.unpack(from_cube(layout, y[:, count:]))
        return criterion.score(self.reference(designs, y[:, :count]), y[:, :count])

    def why_undefined(self) -> str | None:
        """Where and why the score was last NaN, if it ever was."""
        if self.undefined_at is None:
            return None
        simulations = self.sensitivities.simulations
        causes = [each.dosing.failure for each in simulations if isinstance(each, Dynamics)]
        causes += [engine.failure for engine in self.engines]
        otherwise = "a response or its derivative is not finite, or the noise is not positive"
        cause = next(filter(None, causes), otherwise)
        return f"at {self.study.describe(self.undefined_at.tolist())}, {cause}"
