"""A model with its doses, on an engine."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ._events import Clocked, Course, Doses, lay_out, pick
from ._model import Model
from .engine import make_engine


class System:
    def __init__(self, engine: str, model: Model, tolerance: float | None) -> None:
        self._model = model
        self._clocked: Clocked | None = None
        options = () if tolerance is None else (tolerance,)
        self.engine = make_engine(engine, self._rate, *options)

    def _rate(self, t: Tensor, y: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        return (self._clocked or self._model)(t, y, u, theta)

    def solve(
        self, theta: Tensor, y0: Tensor, s0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Tensor, Tensor]:
        if not doses:
            return self.engine.solve(theta, y0, s0, *course)
        course, given = self._laid_out(theta, y0, course, doses)
        y, s = self.engine.solve(theta, y0, s0, *course)
        return pick(y, given), pick(s, given)

    def states(self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]) -> Tensor:
        if not doses:
            return self.engine.states(theta, y0, *course)
        course, given = self._laid_out(theta, y0, course, doses)
        return pick(self.engine.states(theta, y0, *course), given)

    def _laid_out(
        self, theta: Tensor, y0: Tensor, course: Course, doses: Sequence[Doses]
    ) -> tuple[Course, Tensor]:
        self._clocked = Clocked(
            lambda t, y, u, theta, modes: self._model(t, y, u, theta),
            course.u_start.shape[2],
            y0.shape[1],
            doses,
            any(each.varies for each in doses),
        )
        return lay_out(self._clocked, course, theta, doses, None)
